//! Tensors whose elements are numbers or nodes, and the arithmetic on those elements.

use super::Result;
use crate::expr::{Binary, Graph, Id, Node, Stair, Unary};
use crate::problem::limits;
use std::sync::Arc;

/// No model of a plant has more, and each costs a step of every index.
const MOST_DIMENSIONS: usize = 8;
/// The elements that one call may visit, which bounds its time and its memory.
const MOST_WORK: usize = 8 * limits::WEIGHTS;

/// A weight stays a number, and so takes no node, unless it meets one outside a product.
#[derive(Clone, Copy, Debug)]
pub enum Value {
    Number(f64),
    Node(Id),
}

impl Value {
    pub fn number(self) -> Option<f64> {
        if let Value::Number(number) = self { Some(number) } else { None }
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Value {
        Value::Number(number)
    }
}

#[derive(Clone, Debug)]
pub struct Tensor {
    pub dims: Vec<usize>,
    /// With the last index running fastest.
    pub values: Arc<[Value]>,
    /// Whether its type is one of integers, which divide without a fraction.
    pub is_whole: bool,
}

/// The elements of a shape, if it is within the limits.
pub fn count_of(dims: &[usize]) -> Result<usize> {
    let extent = dims.iter().fold(1usize, |count, &size| count.saturating_mul(size.max(1)));
    if dims.len() > MOST_DIMENSIONS {
        Err(format!("a tensor has more dimensions than the limit of {MOST_DIMENSIONS}"))
    } else if extent > limits::WEIGHTS {
        Err(format!("the shape {dims:?} has more elements than the limit of {}", limits::WEIGHTS))
    } else {
        Ok(dims.iter().product())
    }
}

/// A place among `count`, which is counted from the end if it is negative.
pub fn place(index: i64, count: usize, what: &str) -> Result<usize> {
    let at = if index < 0 { index.saturating_add(count as i64) } else { index };
    usize::try_from(at).ok().filter(|&at| at < count).ok_or_else(|| format!("there is no {what} {index} among {count}"))
}

/// The shape to which all of these spread, by NumPy's rule.
pub fn common_dims(all: &[&[usize]]) -> Result<Vec<usize>> {
    let mut common = vec![1; all.iter().map(|dims| dims.len()).max().unwrap_or(0)];
    for dims in all {
        for (size, &own) in common.iter_mut().rev().zip(dims.iter().rev()).filter(|(_, own)| **own != 1) {
            if ![1, own].contains(&std::mem::replace(size, own)) {
                return Err(format!("the shapes do not fit: {all:?}"));
            }
        }
    }
    count_of(&common).map(|_| common)
}

impl Tensor {
    pub fn new(dims: Vec<usize>, values: impl IntoIterator<Item = Value>) -> Tensor {
        Tensor { dims, values: values.into_iter().collect(), is_whole: false }
    }

    pub fn vector(numbers: &[f64]) -> Tensor {
        Tensor::new(vec![numbers.len()], numbers.iter().copied().map(Value::Number))
    }

    pub fn scalar(number: f64) -> Tensor {
        Tensor::new(Vec::new(), [number.into()])
    }

    pub fn numbers(&self) -> Result<Vec<f64>> {
        let numbers = self.values.iter().map(|value| value.number()).collect::<Option<_>>();
        numbers.ok_or_else(|| "a shape, an index or a setting depends on the model's arguments".into())
    }

    pub fn integers(&self) -> Result<Vec<i64>> {
        Ok(self.numbers()?.into_iter().map(|number| number as i64).collect())
    }

    pub fn axis(&self, axis: i64) -> Result<usize> {
        place(axis, self.dims.len(), "axis")
    }

    pub fn reshaped(&self, dims: Vec<usize>) -> Result<Tensor> {
        match count_of(&dims)? == self.values.len() {
            true => Ok(Tensor { dims, ..self.clone() }),
            false => Err(format!("the shape {:?} cannot become {dims:?}", self.dims)),
        }
    }

    /// How far apart the elements along each axis lie.
    pub fn strides(&self) -> Vec<usize> {
        (0..self.dims.len()).map(|axis| self.dims[axis + 1..].iter().product()).collect()
    }

    /// A tensor whose element at each index lies at the sum of what `offset` gives for each axis and its own index.
    pub fn picked(&self, dims: Vec<usize>, offset: impl Fn(usize, usize) -> usize) -> Result<Tensor> {
        let mut places = if count_of(&dims)? == 0 { Vec::new() } else { vec![0] };
        for (axis, &size) in dims.iter().enumerate() {
            let offset = &offset;
            places = places.into_iter().flat_map(|at| (0..size).map(move |index| at + offset(axis, index))).collect();
        }
        Ok(Tensor { dims, values: places.into_iter().map(|at| self.values[at]).collect(), is_whole: self.is_whole })
    }

    pub fn spread(&self, dims: &[usize]) -> Result<Tensor> {
        if self.dims == dims {
            return Ok(self.clone());
        } else if common_dims(&[&self.dims, dims])? != dims {
            return Err(format!("the shape {:?} does not spread to {dims:?}", self.dims));
        }
        let (strides, added) = (self.strides(), dims.len() - self.dims.len());
        self.picked(dims.to_vec(), |axis, index| {
            axis.checked_sub(added).map_or(0, |own| index % self.dims[own] * strides[own])
        })
    }

    pub fn transposed(&self, order: &[usize]) -> Result<Tensor> {
        if order.len() != self.dims.len() || !(0..order.len()).all(|axis| order.contains(&axis)) {
            return Err(format!("{order:?} is no order of the axes of {:?}", self.dims));
        }
        let strides = self.strides();
        self.picked(order.iter().map(|&axis| self.dims[axis]).collect(), |axis, index| index * strides[order[axis]])
    }

    /// The given places along one axis.
    pub fn along(&self, axis: usize, places: &[usize]) -> Result<Tensor> {
        let (mut dims, strides) = (self.dims.clone(), self.strides());
        dims[axis] = places.len();
        self.picked(dims, |own, index| strides[own] * if own == axis { places[index] } else { index })
    }
}

/// Computes with numbers where it can, and otherwise adds to the graph.
pub struct Arithmetic<'g> {
    pub graph: &'g mut Graph,
    work: usize,
}

impl<'g> Arithmetic<'g> {
    pub fn new(graph: &'g mut Graph) -> Arithmetic<'g> {
        Arithmetic { graph, work: 0 }
    }

    /// Called for each piece of work, so that no file can take unbounded time or memory.
    pub fn spend(&mut self, work: usize) -> Result<()> {
        self.work = self.work.saturating_add(work);
        if self.graph.size() > limits::OPERATIONS {
            Err(format!("the model grows past the limit of {} operations", limits::OPERATIONS))
        } else if self.work > MOST_WORK {
            Err(format!("it takes more steps to read than the limit of {MOST_WORK}"))
        } else {
            Ok(())
        }
    }

    pub fn node(&mut self, value: Value) -> Id {
        match value {
            Value::Number(number) => self.graph.number(number),
            Value::Node(id) => id,
        }
    }

    pub fn value(&self, id: Id) -> Value {
        self.graph.literal(id).map_or(Value::Node(id), Value::Number)
    }

    pub fn unary(&mut self, op: Unary, a: Value) -> Value {
        match a {
            Value::Number(a) => op.apply(a).into(),
            Value::Node(a) => Value::Node(self.graph.unary(op, a)),
        }
    }

    pub fn binary(&mut self, op: Binary, a: impl Into<Value>, b: impl Into<Value>) -> Value {
        match (a.into(), b.into()) {
            (Value::Number(a), Value::Number(b)) => op.apply(a, b).into(),
            (a, b) => {
                let (a, b) = (self.node(a), self.node(b));
                Value::Node(self.graph.binary(op, a, b))
            }
        }
    }

    pub fn add(&mut self, a: Value, b: impl Into<Value>) -> Value {
        self.binary(Binary::Add, a, b)
    }

    pub fn mul(&mut self, a: Value, b: impl Into<Value>) -> Value {
        self.binary(Binary::Mul, a, b)
    }

    /// `factor * a + offset`.
    pub fn affine(&mut self, factor: impl Into<Value>, a: Value, offset: impl Into<Value>) -> Value {
        let product = self.mul(a, factor);
        self.add(product, offset)
    }

    pub fn clamp(&mut self, a: Value, low: f64, high: f64) -> Value {
        let raised = self.binary(Binary::Max, a, low);
        self.binary(Binary::Min, raised, high)
    }

    pub fn stair(&mut self, stair: Stair, a: Value) -> Value {
        let a = self.node(a);
        let id = self.graph.insert(Node::Stair(stair, a));
        self.value(id)
    }

    pub fn select(&mut self, test: Value, then: Value, otherwise: Value) -> Value {
        let Value::Node(test) = test else { return if test.number() == Some(0.0) { otherwise } else { then } };
        let (test, then, otherwise) = (self.graph.truth(test), self.node(then), self.node(otherwise));
        Value::Node(if then == otherwise { then } else { self.graph.select(test, then, otherwise) })
    }

    pub fn fold(&mut self, op: Binary, values: &[Value], empty: f64) -> Value {
        values.iter().copied().reduce(|a, b| self.binary(op, a, b)).unwrap_or(empty.into())
    }

    /// A function of the operands' elements, at each index of the shape to which they spread.
    pub fn each(&mut self, operands: &[&Tensor], function: impl Fn(&mut Self, &[Value]) -> Value) -> Result<Tensor> {
        let dims = common_dims(&operands.iter().map(|own| &own.dims[..]).collect::<Vec<_>>())?;
        let count: usize = dims.iter().product();
        self.spend(count.saturating_mul(operands.len()))?;
        let spread = operands.iter().map(|own| own.spread(&dims)).collect::<Result<Vec<Tensor>>>()?;
        let (mut values, mut arguments) = (Vec::with_capacity(count), Vec::new());
        for at in 0..count {
            arguments.clear();
            arguments.extend(spread.iter().map(|own| own.values[at]));
            values.push(function(self, &arguments));
            self.spend(0)?;
        }
        Ok(Tensor { dims, values: values.into(), is_whole: operands.iter().all(|own| own.is_whole) })
    }

    pub fn combine(&mut self, op: Binary, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        self.each(&[a, b], |arithmetic, own| arithmetic.binary(op, own[0], own[1]))
    }

    pub fn map(&mut self, op: Unary, a: &Tensor) -> Result<Tensor> {
        self.each(&[a], |arithmetic, own| arithmetic.unary(op, own[0]))
    }
}
