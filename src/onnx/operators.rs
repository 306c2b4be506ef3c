//! The operators that are supported, by name.

use super::attributes::Call;
use super::messages::NodeProto;
use super::tensor::{Arithmetic, Tensor};
use super::{Result, elementwise, linear, recurrent, reductions, shapes, trees};

pub const MACHINE_LEARNING: &str = "ai.onnx.ml";

#[derive(Clone, Copy)]
pub enum Operator {
    One(fn(&mut Arithmetic, &Call) -> Result<Tensor>),
    /// With several outputs.
    Several(fn(&mut Arithmetic, &Call) -> Result<Vec<Tensor>>),
    /// With no arithmetic.
    Rearranging(fn(&Call) -> Result<Tensor>),
}

pub fn is_default_domain(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

impl Operator {
    pub fn of(node: &NodeProto) -> Option<Operator> {
        use Operator::{One, Rearranging, Several};
        let name = node.op_type.as_str();
        if node.domain == MACHINE_LEARNING {
            return Some(match name {
                "ArrayFeatureExtractor" => Rearranging(shapes::extract_features),
                "LinearRegressor" => One(linear::linear_regressor),
                "Scaler" => One(linear::scaler),
                "TreeEnsemble" => One(trees::ensemble),
                "TreeEnsembleRegressor" => One(trees::regressor),
                _ => return None,
            });
        }
        is_default_domain(&node.domain).then_some(())?;
        Some(match name {
            "BatchNormalization" => One(reductions::batch_normalization),
            "Cast" | "CastLike" => One(elementwise::cast),
            "Clip" => One(elementwise::clip),
            "Concat" => Rearranging(shapes::concat),
            "Constant" => Rearranging(shapes::constant),
            "ConstantOfShape" => Rearranging(shapes::constant_of_shape),
            "Dropout" | "Identity" => Rearranging(shapes::identity),
            "Expand" => Rearranging(shapes::expand),
            "Flatten" => Rearranging(shapes::flatten),
            "GRU" | "LSTM" | "RNN" => Several(recurrent::run),
            "Gather" => Rearranging(shapes::gather),
            "Gelu" => One(elementwise::gelu),
            "Gemm" => One(linear::gemm),
            "LayerNormalization" => Several(reductions::layer_normalization),
            "LogSoftmax" | "Softmax" => One(reductions::softmax),
            "MatMul" => One(|arithmetic, call| linear::matmul(arithmetic, call.operand(0)?, call.operand(1)?)),
            "Mean" => One(elementwise::mean),
            "PRelu" => One(elementwise::prelu),
            "RMSNormalization" => One(reductions::rms_normalization),
            "Reshape" => Rearranging(shapes::reshape),
            "Shape" => Rearranging(shapes::shape),
            "Slice" => Rearranging(shapes::slice),
            "Split" => Several(|_, call| shapes::split(call)),
            "Squeeze" => Rearranging(shapes::squeeze),
            "Tile" => Rearranging(shapes::tile),
            "Transpose" => Rearranging(shapes::transpose),
            "Unsqueeze" => Rearranging(shapes::unsqueeze),
            "Where" => One(elementwise::choose),
            _ if elementwise::function(name).is_some() => One(elementwise::unary),
            _ if elementwise::operation(name).is_some() => One(elementwise::binary),
            _ if reductions::reduction(name).is_some() => One(reductions::reduce),
            _ => return None,
        })
    }

    pub fn run(self, arithmetic: &mut Arithmetic, call: &Call) -> Result<Vec<Tensor>> {
        let results = match self {
            Operator::One(operator) => vec![operator(arithmetic, call)?],
            Operator::Several(operator) => operator(arithmetic, call)?,
            Operator::Rearranging(operator) => vec![operator(call)?],
        };
        arithmetic.spend(results.iter().map(|own| 1 + own.values.len()).sum()).map(|()| results)
    }
}
