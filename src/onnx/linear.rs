//! Dense layers, linear regressions and scalers.

use super::Result;
use super::attributes::Call;
use super::tensor::{Arithmetic, Tensor, Value, common_dims, count_of};
use crate::expr::{Binary, Id, Matrix};
use std::sync::Arc;

fn dot(arithmetic: &mut Arithmetic, a: &[Value], b: &[Value]) -> Result<Value> {
    let pairs = a.iter().zip(b).filter(|(a, b)| a.number() != Some(0.0) && b.number() != Some(0.0));
    let terms: Vec<Value> = pairs.map(|(&a, &b)| arithmetic.mul(a, b)).collect();
    let sum = arithmetic.fold(Binary::Add, &terms, 0.0);
    arithmetic.spend(0).map(|()| sum)
}

/// Each row of a matrix times a vector that is not empty.
pub fn times(arithmetic: &mut Arithmetic, matrix: &[Value], vector: &[Value]) -> Result<Vec<Value>> {
    arithmetic.spend(matrix.len())?;
    let entries = matrix.iter().map(|entry| entry.number()).collect::<Option<Arc<[f64]>>>();
    match entries.filter(|entries| Matrix::suits(entries) && vector.iter().any(|own| own.number().is_none())) {
        Some(entries) if matrix.len() > vector.len() => {
            let vector: Vec<Id> = vector.iter().map(|&own| arithmetic.node(own)).collect();
            Ok(arithmetic.graph.product(&entries, &vector).into_iter().map(Value::Node).collect())
        }
        _ => matrix.chunks(vector.len()).map(|row| dot(arithmetic, row, vector)).collect(),
    }
}

fn with_last_axes_swapped(x: &Tensor) -> Result<Tensor> {
    let rank = x.dims.len();
    x.transposed(&(0..rank - 2).chain([rank - 1, rank - 2]).collect::<Vec<usize>>())
}

/// As NumPy's: a vector gains an axis for the product, and leading axes spread.
pub fn matmul(arithmetic: &mut Arithmetic, a: &Tensor, b: &Tensor) -> Result<Tensor> {
    let misfit = || format!("the shapes do not fit for a product: {:?} with {:?}", a.dims, b.dims);
    let left = if let [size] = a.dims[..] { vec![1, size] } else { a.dims.clone() };
    let right = if let [size] = b.dims[..] { vec![size, 1] } else { b.dims.clone() };
    let ([outer_left @ .., rows, inner], [outer_right @ .., other, columns]) = (&left[..], &right[..]) else {
        return Err(misfit());
    };
    let (rows, inner, columns, outer) = (*rows, *inner, *columns, common_dims(&[outer_left, outer_right])?);
    if inner != *other || a.values.is_empty() || b.values.is_empty() {
        return Err(misfit());
    }
    let full = |last: [usize; 2]| [&outer[..], &last].concat();
    count_of(&full([rows, columns]))?;
    let left = a.reshaped(left.clone())?.spread(&full([rows, inner]))?;
    let right = with_last_axes_swapped(&b.reshaped(right.clone())?.spread(&full([inner, columns]))?)?;
    let mut values = Vec::new();
    for (left, right) in left.values.chunks(rows * inner).zip(right.values.chunks(columns * inner)) {
        if columns == 1 {
            values.extend(times(arithmetic, left, right)?);
        } else {
            left.chunks(inner).try_for_each(|row| times(arithmetic, right, row).map(|own| values.extend(own)))?;
        }
    }
    let kept = [(rows, a), (columns, b)].into_iter().filter(|(_, own)| own.dims.len() > 1).map(|(size, _)| size);
    Ok(Tensor::new(outer.iter().copied().chain(kept).collect(), values))
}

pub fn gemm(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let factor =
        |index: usize, name: &str| call.operand(index)?.transposed(if call.is_set(name) { &[1, 0] } else { &[0, 1] });
    let (product, alpha) =
        (matmul(arithmetic, &factor(0, "transA")?, &factor(1, "transB")?)?, call.float("alpha", 1.0));
    let (bias, beta) =
        (call.optional(2).unwrap_or(&Tensor::scalar(0.0)).spread(&product.dims)?, call.float("beta", 1.0));
    arithmetic.each(&[&product, &bias], |arithmetic, own| {
        let offset = arithmetic.mul(own[1], beta);
        arithmetic.affine(alpha, own[0], offset)
    })
}

/// One row for each sample.
pub fn samples(x: &Tensor) -> Result<Tensor> {
    match x.dims[..] {
        [features] if features > 0 => x.reshaped(vec![1, features]),
        [_, _] if !x.values.is_empty() => Ok(x.clone()),
        _ => Err(format!("it takes rows of features, not the shape {:?}", x.dims)),
    }
}

pub fn linear_regressor(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    call.require_text("post_transform", "NONE")?;
    let (x, targets) = (samples(call.operand(0)?)?, usize::try_from(call.integer("targets", 1)).unwrap_or(0));
    let weights = Tensor::vector(&call.floats("coefficients")).reshaped(vec![targets, x.dims[1]])?;
    let product = matmul(arithmetic, &x, &weights.transposed(&[1, 0])?)?;
    match &call.floats("intercepts")[..] {
        [] => Ok(product),
        intercepts => arithmetic.combine(Binary::Add, &product, &Tensor::vector(intercepts).spread(&product.dims)?),
    }
}

pub fn scaler(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    let mut x = call.operand(0)?.clone();
    for (name, op) in [("offset", Binary::Sub), ("scale", Binary::Mul)] {
        x = arithmetic.combine(op, &x, &Tensor::vector(&call.floats(name)).spread(&x.dims)?)?;
    }
    Ok(x)
}
