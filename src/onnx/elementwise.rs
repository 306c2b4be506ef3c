//! Operators that act on each element alone: arithmetic, tests and activations.

use super::Result;
use super::attributes::{Call, unsupported};
use super::messages::data_type;
use super::tensor::{Arithmetic, Tensor, Value};
use crate::expr::{Binary, Stair, Unary};
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

/// The factor of the cube in the approximation of GELU by `tanh`.
const GELU_CUBIC: f64 = 0.044_715;

/// A function of one element, which may have two parameters.
#[derive(Clone, Copy)]
pub enum Function {
    Plain(Unary),
    Stair(Stair),
    /// With the usual values of those parameters.
    Composed(fn(&mut Arithmetic, Value, [f64; 2]) -> Value, [f32; 2]),
}

impl Function {
    pub fn usual_parameters(self) -> [f32; 2] {
        if let Function::Composed(_, usual) = self { usual } else { [0.0; 2] }
    }

    pub fn apply(self, arithmetic: &mut Arithmetic, x: Value, parameters: [f64; 2]) -> Value {
        match self {
            Function::Plain(op) => arithmetic.unary(op, x),
            Function::Stair(stair) => arithmetic.stair(stair, x),
            Function::Composed(function, _) => function(arithmetic, x, parameters),
        }
    }
}

/// By `tanh`, which cannot overflow.
fn sigmoid(arithmetic: &mut Arithmetic, x: Value) -> Value {
    let half = arithmetic.mul(x, 0.5);
    let tanh = arithmetic.unary(Unary::Tanh, half);
    arithmetic.affine(0.5, tanh, 0.5)
}

/// With one corner, where an `if` would look like a jump.
fn leaky(arithmetic: &mut Arithmetic, x: Value, slope: Value) -> Value {
    let (above, below) = (arithmetic.binary(Binary::Max, x, 0.0), arithmetic.mul(x, slope));
    let further = arithmetic.binary(Binary::Sub, 1.0, slope);
    arithmetic.affine(further, above, below)
}

/// `x` above 0, and `height * (exp(x / width) - 1)` below.
fn exponential_unit(arithmetic: &mut Arithmetic, x: Value, height: f64, width: f64) -> Value {
    let (above, below) = (arithmetic.binary(Binary::Max, x, 0.0), arithmetic.binary(Binary::Min, x, 0.0));
    let exponent = arithmetic.binary(Binary::Div, below, width);
    let power = arithmetic.unary(Unary::Exp, exponent);
    let tail = arithmetic.affine(height, power, -height);
    arithmetic.add(above, tail)
}

fn hard_sigmoid(arithmetic: &mut Arithmetic, x: Value, [slope, middle]: [f64; 2]) -> Value {
    let line = arithmetic.affine(slope, x, middle);
    arithmetic.clamp(line, 0.0, 1.0)
}

fn selu(arithmetic: &mut Arithmetic, x: Value, [alpha, gamma]: [f64; 2]) -> Value {
    let unit = exponential_unit(arithmetic, x, alpha, 1.0);
    arithmetic.mul(unit, gamma)
}

fn hard_swish(arithmetic: &mut Arithmetic, x: Value, _: [f64; 2]) -> Value {
    let gate = hard_sigmoid(arithmetic, x, [1.0 / 6.0, 0.5]);
    arithmetic.mul(x, gate)
}

fn swish(arithmetic: &mut Arithmetic, x: Value, [alpha, _]: [f64; 2]) -> Value {
    let scaled = arithmetic.mul(x, alpha);
    let gate = sigmoid(arithmetic, scaled);
    arithmetic.mul(x, gate)
}

fn mish(arithmetic: &mut Arithmetic, x: Value, _: [f64; 2]) -> Value {
    let soft = arithmetic.unary(Unary::Softplus, x);
    let gate = arithmetic.unary(Unary::Tanh, soft);
    arithmetic.mul(x, gate)
}

fn softsign(arithmetic: &mut Arithmetic, x: Value, _: [f64; 2]) -> Value {
    let size = arithmetic.unary(Unary::Abs, x);
    let denominator = arithmetic.add(size, 1.0);
    arithmetic.binary(Binary::Div, x, denominator)
}

pub fn function(name: &str) -> Option<Function> {
    use Function::{Composed, Plain};
    let none = [0.0; 2];
    Some(match name {
        "Abs" | "Acos" | "Acosh" | "Asin" | "Asinh" | "Atan" | "Atanh" | "Cos" | "Cosh" | "Exp" | "Log" | "Sin"
        | "Sinh" | "Sqrt" | "Tan" | "Tanh" => Plain(Unary::named(&name.to_lowercase())?),
        "Erf" => Plain(Unary::Erf),
        "Neg" => Plain(Unary::Neg),
        "Not" => Plain(Unary::Not),
        "Softplus" => Plain(Unary::Softplus),
        "Ceil" => Function::Stair(Stair::Ceil),
        "Floor" => Function::Stair(Stair::Floor),
        "Sign" => Function::Stair(Stair::Sign),
        "Celu" => Composed(|arithmetic, x, [alpha, _]| exponential_unit(arithmetic, x, alpha, alpha), [1.0, 0.0]),
        "Elu" => Composed(|arithmetic, x, [alpha, _]| exponential_unit(arithmetic, x, alpha, 1.0), [1.0, 0.0]),
        "HardSigmoid" => Composed(hard_sigmoid, [0.2, 0.5]),
        "HardSwish" => Composed(hard_swish, none),
        "LeakyRelu" => Composed(|arithmetic, x, [alpha, _]| leaky(arithmetic, x, alpha.into()), [0.01, 0.0]),
        "Mish" => Composed(mish, none),
        "Reciprocal" => Composed(|arithmetic, x, _| arithmetic.binary(Binary::Div, 1.0, x), none),
        "Relu" => Composed(|arithmetic, x, _| arithmetic.binary(Binary::Max, x, 0.0), none),
        "Selu" => Composed(selu, [1.673_263_2, 1.050_701]),
        "Sigmoid" => Composed(|arithmetic, x, _| sigmoid(arithmetic, x), none),
        "Softsign" => Composed(softsign, none),
        "Swish" => Composed(swish, [1.0, 0.0]),
        _ => return None,
    })
}

pub fn unary(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let function = function(call.operator()).ok_or("it is no function")?;
    let ([alpha, beta], second) =
        (function.usual_parameters(), if call.operator() == "Selu" { "gamma" } else { "beta" });
    let parameters = [call.float("alpha", alpha), call.float(second, beta)];
    arithmetic.each(&[call.operand(0)?], |arithmetic, own| function.apply(arithmetic, own[0], parameters))
}

/// An operation, and whether it takes its operands the other way round.
pub fn operation(name: &str) -> Option<(Binary, bool)> {
    let op = match name {
        "Add" | "Sum" => Binary::Add,
        "And" => Binary::And,
        "Div" => Binary::Div,
        "Equal" => Binary::Equal,
        "Less" | "Greater" => Binary::Less,
        "LessOrEqual" | "GreaterOrEqual" => Binary::AtMost,
        "Max" => Binary::Max,
        "Min" => Binary::Min,
        "Mul" => Binary::Mul,
        "Or" => Binary::Or,
        "Pow" => Binary::Pow,
        "Sub" => Binary::Sub,
        _ => return None,
    };
    Some((op, name.starts_with("Greater")))
}

pub fn binary(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let ((op, is_reversed), mut operands) =
        (operation(call.operator()).ok_or("it is no operation")?, call.all_operands()?);
    if operands.len() != 2 && !matches!(call.operator(), "Sum" | "Max" | "Min") {
        return Err(format!("it takes two inputs, not {}", operands.len()));
    } else if is_reversed {
        operands.reverse();
    }
    let result = arithmetic.each(&operands, |arithmetic, own| arithmetic.fold(op, own, 0.0))?;
    if op == Binary::Div && result.is_whole { truncated(arithmetic, &result) } else { Ok(result) }
}

fn truncated(arithmetic: &mut Arithmetic, x: &Tensor) -> Result<Tensor> {
    arithmetic.each(&[x], |arithmetic, own| arithmetic.stair(Stair::Truncate, own[0]))
}

pub fn mean(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let sum = arithmetic.each(&call.all_operands()?, |arithmetic, own| arithmetic.fold(Binary::Add, own, 0.0))?;
    arithmetic.combine(Binary::Div, &sum, &Tensor::scalar(call.operands.len() as f64))
}

pub fn prelu(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    arithmetic.each(&[call.operand(0)?, call.operand(1)?], |arithmetic, own| leaky(arithmetic, own[0], own[1]))
}

pub fn choose(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let operands = [call.operand(0)?, call.operand(1)?, call.operand(2)?];
    arithmetic.each(&operands, |arithmetic, own| arithmetic.select(own[0], own[1], own[2]))
}

pub fn gelu(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let is_exact = match call.text("approximate", "none") {
        kind @ ("none" | "tanh") => kind == "none",
        other => return Err(unsupported("approximate", other)),
    };
    arithmetic.each(&[call.operand(0)?], |arithmetic, own| {
        let (x, square) = (own[0], arithmetic.mul(own[0], own[0]));
        let (op, factor) = match is_exact {
            true => (Unary::Erf, FRAC_1_SQRT_2.into()),
            false => (Unary::Tanh, arithmetic.affine(GELU_CUBIC * FRAC_2_PI.sqrt(), square, FRAC_2_PI.sqrt())),
        };
        let argument = arithmetic.mul(x, factor);
        let sign = arithmetic.unary(op, argument);
        let gate = arithmetic.affine(0.5, sign, 0.5);
        arithmetic.mul(x, gate)
    })
}

pub fn clip(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let mut x = call.operand(0)?.clone();
    for (index, name, op) in [(1, "min", Binary::Max), (2, "max", Binary::Min)] {
        let written = call.attribute(name).map(|own| Tensor::scalar(own.f.into()));
        if let Some(bound) = call.optional(index).or(written.as_ref()) {
            x = arithmetic.combine(op, &x, bound)?;
        }
    }
    Ok(x)
}

/// Between floats it changes nothing, since all is evaluated in 64 bits.
pub fn cast(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let like = call.optional(1).map(|own| if own.is_whole { data_type::INT64 } else { data_type::DOUBLE });
    let (x, to) = (call.operand(0)?, like.unwrap_or(call.integer("to", 0) as i32));
    let result = match to {
        data_type::FLOAT | data_type::DOUBLE => return Ok(Tensor { is_whole: false, ..x.clone() }),
        data_type::BOOL => arithmetic.combine(Binary::Unequal, x, &Tensor::scalar(0.0))?,
        data_type::INT32 | data_type::INT64 if x.is_whole => x.clone(),
        data_type::INT32 | data_type::INT64 => truncated(arithmetic, x)?,
        _ => return Err(unsupported("to", to)),
    };
    Ok(Tensor { is_whole: true, ..result })
}
