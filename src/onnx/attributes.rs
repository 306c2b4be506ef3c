//! One use of an operator: its operands and its attributes.

use super::Result;
use super::file::TensorReader;
use super::messages::{AttributeProto, NodeProto};
use super::tensor::Tensor;
use std::collections::HashMap;

/// A node of the file, with the tensors among its attributes read.
#[derive(Debug)]
pub struct Operation {
    pub node: NodeProto,
    tensors: HashMap<String, Tensor>,
}

impl Operation {
    pub fn new(mut node: NodeProto, reader: &mut TensorReader) -> Result<Operation> {
        let tensors = node.attribute.iter_mut().filter_map(|own| Some((own.name.clone(), own.t.take()?)));
        let tensors = tensors.map(|(name, tensor)| Ok((name, reader.read(&tensor)?))).collect::<Result<_>>()?;
        Ok(Operation { node, tensors })
    }
}

pub struct Call<'c> {
    pub operation: &'c Operation,
    pub operands: Vec<Option<&'c Tensor>>,
    /// Of the default set of operators.
    pub version: i64,
}

impl<'c> Call<'c> {
    pub fn operator(&self) -> &'c str {
        &self.operation.node.op_type
    }

    pub fn optional(&self, index: usize) -> Option<&'c Tensor> {
        self.operands.get(index).copied().flatten()
    }

    pub fn operand(&self, index: usize) -> Result<&'c Tensor> {
        self.optional(index).ok_or_else(|| format!("its input {} is missing", index + 1))
    }

    /// One at least.
    pub fn all_operands(&self) -> Result<Vec<&'c Tensor>> {
        (0..self.operands.len().max(1)).map(|index| self.operand(index)).collect()
    }

    pub fn attribute(&self, name: &str) -> Option<&'c AttributeProto> {
        self.operation.node.attribute.iter().find(|own| own.name == name)
    }

    pub fn float(&self, name: &str, usual: f32) -> f64 {
        self.attribute(name).map_or(usual, |own| own.f).into()
    }

    pub fn integer(&self, name: &str, usual: i64) -> i64 {
        self.attribute(name).map_or(usual, |own| own.i)
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.integer(name, 0) != 0
    }

    pub fn text(&self, name: &str, usual: &'c str) -> &'c str {
        self.attribute(name).map_or(usual, |own| std::str::from_utf8(&own.s).unwrap_or("?"))
    }

    pub fn texts(&self, name: &str) -> Vec<&'c str> {
        let all = self.attribute(name).into_iter().flat_map(|own| &own.strings);
        all.map(|bytes| std::str::from_utf8(bytes).unwrap_or("?")).collect()
    }

    pub fn integers(&self, name: &str) -> &'c [i64] {
        self.attribute(name).map_or(&[], |own| &own.ints)
    }

    pub fn tensor(&self, name: &str) -> Option<&'c Tensor> {
        self.operation.tensors.get(name)
    }

    /// A list of floats, or the tensor that may stand for it to give more digits.
    pub fn floats(&self, name: &str) -> Vec<f64> {
        let tensor = self.tensor(name).or_else(|| self.tensor(&format!("{name}_as_tensor")));
        let listed = || self.attribute(name).iter().flat_map(|own| &own.floats).copied().map(f64::from).collect();
        tensor.and_then(|tensor| tensor.numbers().ok()).unwrap_or_else(listed)
    }

    /// Integers that were an attribute in early versions, and are an operand in later ones.
    pub fn setting(&self, name: &str, index: usize) -> Result<Option<Vec<i64>>> {
        match self.optional(index) {
            Some(operand) => operand.integers().map(Some),
            None => Ok(self.attribute(name).map(|own| own.ints.clone())),
        }
    }

    /// Refuses any but the usual value of an attribute.
    pub fn require(&self, name: &str, usual: i64) -> Result<()> {
        let value = self.integer(name, usual);
        if value == usual { Ok(()) } else { Err(unsupported(name, value)) }
    }

    pub fn require_text(&self, name: &str, usual: &'c str) -> Result<()> {
        let value = self.text(name, usual);
        if value == usual { Ok(()) } else { Err(unsupported(name, value)) }
    }
}

pub fn unsupported(attribute: &str, value: impl std::fmt::Display) -> String {
    format!("`{attribute} = {value}` is not supported")
}
