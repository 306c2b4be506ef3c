//! Operators over whole axes: reductions, normalisations and softmax.

use super::Result;
use super::attributes::Call;
use super::shapes::flattened;
use super::tensor::{Arithmetic, Tensor, Value};
use crate::expr::{Binary, Unary};

/// Before this version, softmax is taken over all axes from the given one on.
const SOFTMAX_ON_ONE_AXIS: i64 = 13;
const USUAL_EPSILON: f32 = 1e-5;

type Reduction = fn(&mut Arithmetic, &[Value]) -> Value;

fn sum(arithmetic: &mut Arithmetic, values: &[Value]) -> Value {
    arithmetic.fold(Binary::Add, values, 0.0)
}

fn mean(arithmetic: &mut Arithmetic, values: &[Value]) -> Value {
    let sum = sum(arithmetic, values);
    arithmetic.binary(Binary::Div, sum, values.len() as f64)
}

fn sum_of_squares(arithmetic: &mut Arithmetic, values: &[Value]) -> Value {
    let squares: Vec<Value> = values.iter().map(|&own| arithmetic.mul(own, own)).collect();
    sum(arithmetic, &squares)
}

fn largest(arithmetic: &mut Arithmetic, values: &[Value]) -> Value {
    arithmetic.fold(Binary::Max, values, f64::NEG_INFINITY)
}

/// Pair by pair, as ln(e^a + e^b) = a + softplus(b - a). That cannot overflow, and has no corner as taking out the largest has.
fn log_sum_exp(arithmetic: &mut Arithmetic, values: &[Value]) -> Value {
    let pair = |a: Value, b: Value| {
        let lead = arithmetic.binary(Binary::Sub, b, a);
        let further = arithmetic.unary(Unary::Softplus, lead);
        arithmetic.add(a, further)
    };
    values.iter().copied().reduce(pair).unwrap_or(f64::NEG_INFINITY.into())
}

pub fn reduction(name: &str) -> Option<Reduction> {
    Some(match name {
        "ReduceL2" => |arithmetic, values| {
            let squares = sum_of_squares(arithmetic, values);
            arithmetic.unary(Unary::Sqrt, squares)
        },
        "ReduceLogSumExp" => log_sum_exp,
        "ReduceMax" => largest,
        "ReduceMean" => mean,
        "ReduceMin" => |arithmetic, values| arithmetic.fold(Binary::Min, values, f64::INFINITY),
        "ReduceProd" => |arithmetic, values| arithmetic.fold(Binary::Mul, values, 1.0),
        "ReduceSum" => sum,
        "ReduceSumSquare" => sum_of_squares,
        _ => return None,
    })
}

/// The axes stay, with a size of 1.
fn reduced(arithmetic: &mut Arithmetic, x: &Tensor, axes: &[usize], reduction: Reduction) -> Result<Tensor> {
    let (last, first): (Vec<usize>, Vec<usize>) = (0..x.dims.len()).partition(|axis| axes.contains(axis));
    let length = Some(last.iter().map(|&axis| x.dims[axis]).product())
        .filter(|length| *length > 0)
        .ok_or("it has no elements")?;
    let mut values = Vec::new();
    for group in x.transposed(&[first, last].concat())?.values.chunks(length) {
        values.push(reduction(arithmetic, group));
        arithmetic.spend(length)?;
    }
    let dims = (0..x.dims.len()).map(|axis| if axes.contains(&axis) { 1 } else { x.dims[axis] }).collect();
    Ok(Tensor { is_whole: x.is_whole, ..Tensor::new(dims, values) })
}

pub fn reduce(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let (x, reduction) = (call.operand(0)?, reduction(call.operator()).ok_or("it is no reduction")?);
    let mut axes =
        call.setting("axes", 1)?.into_iter().flatten().map(|axis| x.axis(axis)).collect::<Result<Vec<usize>>>()?;
    if axes.is_empty() && !call.is_set("noop_with_empty_axes") {
        axes.extend(0..x.dims.len());
    }
    let is_kept = |axis: &usize| call.integer("keepdims", 1) != 0 || !axes.contains(axis);
    let result = reduced(arithmetic, x, &axes, reduction)?;
    result.reshaped((0..x.dims.len()).filter(is_kept).map(|axis| result.dims[axis]).collect())
}

pub fn softmax(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let given = call.operand(0)?;
    let (x, axis) = match call.version >= SOFTMAX_ON_ONE_AXIS {
        true => (given.clone(), given.axis(call.integer("axis", -1))?),
        false => (flattened(given, call.integer("axis", 1))?, 1),
    };
    let total = reduced(arithmetic, &x, &[axis], log_sum_exp)?;
    let logarithm = arithmetic.combine(Binary::Sub, &x, &total)?.reshaped(given.dims.clone())?;
    if call.operator() == "LogSoftmax" { Ok(logarithm) } else { arithmetic.map(Unary::Exp, &logarithm) }
}

fn inverse_deviation(arithmetic: &mut Arithmetic, call: &Call, variance: &Tensor) -> Result<Tensor> {
    let padded = arithmetic.combine(Binary::Add, variance, &Tensor::scalar(call.float("epsilon", USUAL_EPSILON)))?;
    let deviation = arithmetic.map(Unary::Sqrt, &padded)?;
    arithmetic.combine(Binary::Div, &Tensor::scalar(1.0), &deviation)
}

/// `x` over its root mean square along some axes and times the scale, and the inverse of that root.
fn normalised(arithmetic: &mut Arithmetic, call: &Call, x: &Tensor, axes: &[usize]) -> Result<(Tensor, Tensor)> {
    let squares = arithmetic.combine(Binary::Mul, x, x)?;
    let variance = reduced(arithmetic, &squares, axes, mean)?;
    let inverse = inverse_deviation(arithmetic, call, &variance)?;
    let factors = [x, &inverse, &call.operand(1)?.spread(&x.dims)?];
    Ok((arithmetic.each(&factors, |arithmetic, own| arithmetic.fold(Binary::Mul, own, 1.0))?, inverse))
}

fn normalised_axes(call: &Call) -> Result<Vec<usize>> {
    let x = call.operand(0)?;
    Ok((x.axis(call.integer("axis", -1))?..x.dims.len()).collect())
}

pub fn layer_normalization(arithmetic: &mut Arithmetic, call: &Call) -> Result<Vec<Tensor>> {
    let (x, axes) = (call.operand(0)?, normalised_axes(call)?);
    let centre = reduced(arithmetic, x, &axes, mean)?;
    let centred = arithmetic.combine(Binary::Sub, x, &centre)?;
    let (scaled, inverse) = normalised(arithmetic, call, &centred, &axes)?;
    let bias = call.optional(2).unwrap_or(&Tensor::scalar(0.0)).spread(&x.dims)?;
    Ok(vec![arithmetic.combine(Binary::Add, &scaled, &bias)?, centre, inverse])
}

pub fn rms_normalization(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    Ok(normalised(arithmetic, call, call.operand(0)?, &normalised_axes(call)?)?.0)
}

pub fn batch_normalization(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    call.require("training_mode", 0)?;
    let x = call.operand(0)?;
    let channels = x.dims[x.axis(1)?];
    let of =
        |index: usize| call.operand(index)?.reshaped([channels].into_iter().chain(vec![1; x.dims.len() - 2]).collect());
    let inverse = inverse_deviation(arithmetic, call, &of(4)?)?;
    let (factor, centred) =
        (arithmetic.combine(Binary::Mul, &of(1)?, &inverse)?, arithmetic.combine(Binary::Sub, x, &of(3)?)?);
    arithmetic.each(&[&factor, &centred, &of(2)?], |arithmetic, own| arithmetic.affine(own[0], own[1], own[2]))
}
