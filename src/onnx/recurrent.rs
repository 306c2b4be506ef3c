//! Recurrent cells: RNN, GRU and LSTM, forwards and on one sample.

use super::Result;
use super::attributes::{Call, unsupported};
use super::elementwise::{self, Function};
use super::linear::times;
use super::tensor::{Arithmetic, Tensor, Value};
use crate::expr::Binary;

/// The places of the operands.
const WEIGHTS: usize = 1;
const RECURRENCE: usize = 2;
const BIASES: usize = 3;
const LENGTHS: usize = 4;
const INITIAL_HIDDEN: usize = 5;
const INITIAL_CELL: usize = 6;
const PEEPHOLES: usize = 7;

struct Cell<'c> {
    call: &'c Call<'c>,
    hidden: usize,
    /// Each has the rows of one gate after another. The biases are those of the weights, then those of the recurrence.
    weights: Tensor,
    recurrence: Tensor,
    biases: Tensor,
    activations: Vec<(Function, [f64; 2])>,
}

/// An operand of exactly this shape, or zeros if it is left out.
fn shaped(call: &Call, index: usize, dims: &[usize]) -> Result<Tensor> {
    match call.optional(index) {
        Some(own) if own.dims == dims => Ok(own.clone()),
        Some(own) => Err(format!("its input {} has the shape {:?}, not {dims:?}", index + 1, own.dims)),
        None => Tensor::scalar(0.0).spread(dims),
    }
}

/// Each takes the next of the listed parameters, if it has any.
fn activations(call: &Call, usual: &[&str]) -> Result<Vec<(Function, [f64; 2])>> {
    let names = Some(call.texts("activations")).filter(|names| !names.is_empty()).unwrap_or(usual.to_vec());
    let mut given = ["activation_alpha", "activation_beta"].map(|name| call.floats(name).into_iter());
    let activation = |name: &&str| {
        let function = elementwise::function(name).ok_or_else(|| unsupported("activations", name))?;
        let usual = function.usual_parameters();
        Ok((function, [0, 1].map(|k| (usual[k] != 0.0).then(|| given[k].next()).flatten().unwrap_or(usual[k].into()))))
    };
    names.get(..usual.len()).ok_or("it has too few activations")?.iter().map(activation).collect()
}

fn pairwise(arithmetic: &mut Arithmetic, op: Binary, a: &[Value], b: &[Value]) -> Vec<Value> {
    a.iter().zip(b).map(|(&a, &b)| arithmetic.binary(op, a, b)).collect()
}

impl Cell<'_> {
    /// One gate's rows of the weights, or of the recurrence, times a vector and with their biases.
    fn part(&self, arithmetic: &mut Arithmetic, matrix: usize, gate: usize, vector: &[Value]) -> Result<Vec<Value>> {
        let (rows, skipped) =
            if matrix == WEIGHTS { (&self.weights, 0) } else { (&self.recurrence, self.weights.dims[1]) };
        let entries = self.hidden * vector.len();
        let product = times(arithmetic, &rows.values[gate * entries..][..entries], vector)?;
        Ok(pairwise(arithmetic, Binary::Add, &product, &self.biases.values[skipped + gate * self.hidden..]))
    }

    fn sum(&self, arithmetic: &mut Arithmetic, gate: usize, x: &[Value], h: &[Value]) -> Result<Vec<Value>> {
        let (own, recurrent) = (self.part(arithmetic, WEIGHTS, gate, x)?, self.part(arithmetic, RECURRENCE, gate, h)?);
        Ok(pairwise(arithmetic, Binary::Add, &own, &recurrent))
    }

    fn apply(&self, arithmetic: &mut Arithmetic, activation: usize, values: &[Value]) -> Vec<Value> {
        let (function, parameters) = self.activations[activation];
        values.iter().map(|&own| function.apply(arithmetic, own, parameters)).collect()
    }

    /// The same for a gate, whose argument may be clipped.
    fn open(&self, arithmetic: &mut Arithmetic, activation: usize, mut sum: Vec<Value>) -> Vec<Value> {
        if let Some(most) = self.call.attribute("clip").map(|own| f64::from(own.f)) {
            sum.iter_mut().for_each(|own| *own = arithmetic.clamp(*own, -most, most));
        }
        self.apply(arithmetic, activation, &sum)
    }

    fn rnn(&self, arithmetic: &mut Arithmetic, x: &[Value], h: &[Value]) -> Result<Vec<Value>> {
        self.sum(arithmetic, 0, x, h).map(|sum| self.open(arithmetic, 0, sum))
    }

    /// Its gates are the update, the reset and the candidate.
    fn gru(&self, arithmetic: &mut Arithmetic, x: &[Value], h: &[Value]) -> Result<Vec<Value>> {
        let mut gate = |gate: usize| self.sum(arithmetic, gate, x, h).map(|sum| self.open(arithmetic, 0, sum));
        let (update, reset) = (gate(0)?, gate(1)?);
        let sum = if self.call.is_set("linear_before_reset") {
            let (own, recurrent) = (self.part(arithmetic, WEIGHTS, 2, x)?, self.part(arithmetic, RECURRENCE, 2, h)?);
            let kept = pairwise(arithmetic, Binary::Mul, &reset, &recurrent);
            pairwise(arithmetic, Binary::Add, &own, &kept)
        } else {
            let kept = pairwise(arithmetic, Binary::Mul, &reset, h);
            self.sum(arithmetic, 2, x, &kept)?
        };
        let candidate = self.open(arithmetic, 1, sum);
        let lead = pairwise(arithmetic, Binary::Sub, h, &candidate);
        Ok((0..self.hidden).map(|i| arithmetic.affine(update[i], lead[i], candidate[i])).collect())
    }

    /// Its gates are the input, the output, forgetting and the candidate. `c` is advanced in place.
    fn lstm(&self, arithmetic: &mut Arithmetic, x: &[Value], h: &[Value], c: &mut Vec<Value>) -> Result<Vec<Value>> {
        let peepholes = shaped(self.call, PEEPHOLES, &[1, 3 * self.hidden])?;
        let gate = |arithmetic: &mut Arithmetic, gate: usize, c: &[Value]| -> Result<Vec<Value>> {
            let mut sum = self.sum(arithmetic, gate, x, h)?;
            if self.call.optional(PEEPHOLES).is_some() {
                let seen = pairwise(arithmetic, Binary::Mul, c, &peepholes.values[gate * self.hidden..]);
                sum = pairwise(arithmetic, Binary::Add, &sum, &seen);
            }
            Ok(self.open(arithmetic, 0, sum))
        };
        let input = gate(arithmetic, 0, c)?;
        let forget = match self.call.is_set("input_forget") {
            true => input.iter().map(|&own| arithmetic.binary(Binary::Sub, 1.0, own)).collect(),
            false => gate(arithmetic, 2, c)?,
        };
        let candidate = self.sum(arithmetic, 3, x, h).map(|sum| self.open(arithmetic, 1, sum))?;
        let added = pairwise(arithmetic, Binary::Mul, &input, &candidate);
        *c = (0..self.hidden).map(|i| arithmetic.affine(forget[i], c[i], added[i])).collect();
        let (output, shown) = (gate(arithmetic, 1, c)?, self.apply(arithmetic, 2, c));
        Ok(pairwise(arithmetic, Binary::Mul, &output, &shown))
    }
}

/// The hidden state after each step, and after the last, and then the cell's own.
pub fn run(arithmetic: &mut Arithmetic, call: &Call) -> Result<Vec<Tensor>> {
    call.require_text("direction", "forward")?;
    let (x, recurrence, is_batch_first) = (call.operand(0)?, call.operand(RECURRENCE)?, call.is_set("layout"));
    let (steps, inputs) = match (&x.dims[..], is_batch_first) {
        (&[1, steps, inputs], true) | (&[steps, 1, inputs], false) if !x.values.is_empty() => (steps, inputs),
        _ => return Err(format!("it takes a sequence for one sample, not the shape {:?}", x.dims)),
    };
    if call.optional(LENGTHS).map(Tensor::integers).transpose()?.is_some_and(|lengths| lengths != [steps as i64]) {
        return Err("`sequence_lens` is not the length of its sequence".into());
    }
    let (gates, usual): (usize, &[&str]) = match call.operator() {
        "RNN" => (1, &["Tanh"]),
        "GRU" => (3, &["Sigmoid", "Tanh"]),
        _ => (4, &["Sigmoid", "Tanh", "Tanh"]),
    };
    let hidden = call.operand(WEIGHTS).map(|_| recurrence.dims.last().copied().unwrap_or(0).max(1))?;
    let cell = Cell {
        call,
        hidden,
        weights: shaped(call, WEIGHTS, &[1, gates * hidden, inputs])?,
        recurrence: shaped(call, RECURRENCE, &[1, gates * hidden, hidden])?,
        biases: shaped(call, BIASES, &[1, 2 * gates * hidden])?,
        activations: activations(call, usual)?,
    };
    let initial = |index: usize| shaped(call, index, &[1, 1, hidden]).map(|own| own.values.to_vec());
    let (mut h, mut c, mut all) = (initial(INITIAL_HIDDEN)?, initial(INITIAL_CELL)?, Vec::new());
    for x in x.values.chunks(inputs) {
        h = match call.operator() {
            "RNN" => cell.rnn(arithmetic, x, &h)?,
            "GRU" => cell.gru(arithmetic, x, &h)?,
            _ => cell.lstm(arithmetic, x, &h, &mut c)?,
        };
        all.extend_from_slice(&h);
    }
    let dims = if is_batch_first { vec![1, steps, 1, hidden] } else { vec![steps, 1, 1, hidden] };
    let last =
        [h].into_iter().chain((call.operator() == "LSTM").then_some(c)).map(|own| Tensor::new(vec![1, 1, hidden], own));
    Ok([Tensor::new(dims, all)].into_iter().chain(last).collect())
}
