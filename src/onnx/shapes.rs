//! Operators that make, pick or rearrange elements, and compute nothing.

use super::Result;
use super::attributes::Call;
use super::tensor::{Tensor, Value, common_dims, count_of, place};

fn sizes(integers: Vec<i64>) -> Result<Vec<usize>> {
    integers.into_iter().map(|size| usize::try_from(size).map_err(|_| format!("{size} is no size"))).collect()
}

fn whole(dims: Vec<usize>, integers: impl IntoIterator<Item = i64>) -> Tensor {
    Tensor { is_whole: true, ..Tensor::new(dims, integers.into_iter().map(|own| Value::Number(own as f64))) }
}

pub fn identity(call: &Call) -> Result<Tensor> {
    match call.optional(2).map(Tensor::integers).transpose()? {
        Some(is_training) if is_training != [0] => Err("it was exported in training mode".into()),
        _ => call.operand(0).cloned(),
    }
}

pub fn constant(call: &Call) -> Result<Tensor> {
    let attribute = call.operation.node.attribute.first().ok_or("it has no value")?;
    match attribute.name.as_str() {
        "value" => call.tensor("value").cloned().ok_or_else(|| "it has no value".into()),
        "value_float" => Ok(Tensor::scalar(attribute.f.into())),
        "value_floats" => Ok(Tensor::vector(&call.floats("value_floats"))),
        "value_int" => Ok(whole(Vec::new(), [attribute.i])),
        "value_ints" => Ok(whole(vec![attribute.ints.len()], attribute.ints.iter().copied())),
        other => Err(format!("`{other}` is not supported")),
    }
}

pub fn constant_of_shape(call: &Call) -> Result<Tensor> {
    let value = call.tensor("value").map_or(Ok(Tensor::scalar(0.0)), |value| value.reshaped(Vec::new()))?;
    value.spread(&sizes(call.operand(0)?.integers()?)?)
}

pub fn shape(call: &Call) -> Result<Tensor> {
    let dims = &call.operand(0)?.dims;
    let kept = range(call.integer("start", 0), call.integer("end", i64::MAX), 1, dims.len())?;
    Ok(whole(vec![kept.len()], kept.into_iter().map(|axis| dims[axis] as i64)))
}

pub fn reshape(call: &Call) -> Result<Tensor> {
    let (x, mut wanted) = (call.operand(0)?, call.operand(1)?.integers()?);
    for (size, &own) in wanted.iter_mut().zip(&x.dims).filter(|(size, _)| **size == 0 && !call.is_set("allowzero")) {
        *size = own as i64;
    }
    if let Some(open) = wanted.iter().position(|&size| size == -1) {
        wanted[open] = 1;
        wanted[open] = (x.values.len() / count_of(&sizes(wanted.clone())?)?.max(1)) as i64;
    }
    x.reshaped(sizes(wanted)?)
}

/// As a matrix, whose rows begin at an axis.
pub fn flattened(x: &Tensor, axis: i64) -> Result<Tensor> {
    let (before, after) = x.dims.split_at(if axis == x.dims.len() as i64 { x.dims.len() } else { x.axis(axis)? });
    x.reshaped(vec![before.iter().product(), after.iter().product()])
}

pub fn flatten(call: &Call) -> Result<Tensor> {
    flattened(call.operand(0)?, call.integer("axis", 1))
}

pub fn squeeze(call: &Call) -> Result<Tensor> {
    let x = call.operand(0)?;
    let axes = match call.setting("axes", 1)?.filter(|axes| !axes.is_empty()) {
        Some(axes) => axes.into_iter().map(|axis| x.axis(axis)).collect::<Result<Vec<usize>>>()?,
        None => (0..x.dims.len()).filter(|&axis| x.dims[axis] == 1).collect(),
    };
    x.reshaped((0..x.dims.len()).filter(|axis| !axes.contains(axis)).map(|axis| x.dims[axis]).collect())
}

pub fn unsqueeze(call: &Call) -> Result<Tensor> {
    let (x, axes) = (call.operand(0)?, call.setting("axes", 1)?.ok_or("it has no axes")?);
    let mut dims = vec![None; x.dims.len() + axes.len()];
    for axis in axes {
        let at = place(axis, dims.len(), "axis")?;
        dims[at].replace(1).map_or(Ok(()), |_| Err(format!("the axis {axis} is named twice")))?;
    }
    let mut own = x.dims.iter().copied();
    x.reshaped(dims.into_iter().filter_map(|size| size.or_else(|| own.next())).collect())
}

pub fn transpose(call: &Call) -> Result<Tensor> {
    let x = call.operand(0)?;
    match call.integers("perm") {
        [] => x.transposed(&(0..x.dims.len()).rev().collect::<Vec<usize>>()),
        order => x.transposed(&sizes(order.to_vec())?),
    }
}

pub fn expand(call: &Call) -> Result<Tensor> {
    let x = call.operand(0)?;
    x.spread(&common_dims(&[&x.dims, &sizes(call.operand(1)?.integers()?)?])?)
}

pub fn tile(call: &Call) -> Result<Tensor> {
    let (x, repeats) = (call.operand(0)?, sizes(call.operand(1)?.integers()?)?);
    if repeats.len() != x.dims.len() {
        return Err(format!("it has {} repeats for the shape {:?}", repeats.len(), x.dims));
    }
    let (dims, strides) =
        (x.dims.iter().zip(repeats).map(|(size, times)| size.saturating_mul(times)).collect(), x.strides());
    x.picked(dims, |axis, index| index % x.dims[axis] * strides[axis])
}

pub fn concat(call: &Call) -> Result<Tensor> {
    let parts = call.all_operands()?;
    let (axis, mut dims) = (parts[0].axis(call.attribute("axis").ok_or("it has no axis")?.i)?, parts[0].dims.clone());
    let fits = |own: &[usize]| own.len() == dims.len() && (0..own.len()).all(|at| at == axis || own[at] == dims[at]);
    if let Some(other) = parts.iter().find(|part| !fits(&part.dims)) {
        return Err(format!("the shapes do not fit: {dims:?} with {:?}", other.dims));
    }
    dims[axis] = parts.iter().map(|part| part.dims[axis]).sum();
    let (mut values, blocks) = (Vec::with_capacity(count_of(&dims)?), dims[..axis].iter().product());
    let filled: Vec<&Tensor> = parts.iter().copied().filter(|part| !part.values.is_empty()).collect();
    for (block, part) in (0..blocks).flat_map(|block| filled.iter().map(move |part| (block, part))) {
        let length = part.values.len() / blocks;
        values.extend_from_slice(&part.values[block * length..][..length]);
    }
    Ok(Tensor { is_whole: parts[0].is_whole, ..Tensor::new(dims, values) })
}

pub fn split(call: &Call) -> Result<Vec<Tensor>> {
    let (x, count) = (call.operand(0)?, call.operation.node.output.len().max(1));
    let axis = x.axis(call.integer("axis", 0))?;
    let (size, even) = (x.dims[axis], x.dims[axis].div_ceil(count));
    let lengths = match call.setting("split", 1)? {
        Some(lengths) => sizes(lengths)?,
        None => (0..count).map(|part| even.min(size.saturating_sub(part * even))).collect(),
    };
    if lengths.len() != count || lengths.iter().try_fold(0usize, |sum, &own| sum.checked_add(own)) != Some(size) {
        return Err(format!("the lengths {lengths:?} do not split {size} into {count} parts"));
    }
    let mut places = 0..size;
    lengths.into_iter().map(|length| x.along(axis, &places.by_ref().take(length).collect::<Vec<usize>>())).collect()
}

/// The places of a slice along an axis of this size.
fn range(start: i64, end: i64, step: i64, size: usize) -> Result<Vec<usize>> {
    let size = size as i64;
    let within = |end: i64, least: i64, most: i64| (if end < 0 { end + size } else { end }).max(least).min(most);
    let every = usize::try_from(step.unsigned_abs()).unwrap_or(usize::MAX);
    match step {
        0 => Err("a step is 0".into()),
        1.. => Ok((within(start, 0, size)..within(end, 0, size)).step_by(every).map(|at| at as usize).collect()),
        _ => {
            let places = within(end, -1, size - 1) + 1..=within(start, 0, size - 1);
            Ok(places.rev().step_by(every).map(|at| at as usize).collect())
        }
    }
}

pub fn slice(call: &Call) -> Result<Tensor> {
    let mut x = call.operand(0)?.clone();
    let (starts, ends) =
        call.setting("starts", 1)?.zip(call.setting("ends", 2)?).ok_or("it has no starts or no ends")?;
    let axes = call.setting("axes", 3)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let steps = call.setting("steps", 4)?.unwrap_or_else(|| vec![1; starts.len()]);
    if [ends.len(), axes.len(), steps.len()] != [starts.len(); 3] || starts.len() > x.dims.len() {
        return Err("its starts, ends, axes and steps differ in number, or outnumber the dimensions".into());
    }
    for at in 0..starts.len() {
        let axis = x.axis(axes[at])?;
        x = x.along(axis, &range(starts[at], ends[at], steps[at], x.dims[axis])?)?;
    }
    Ok(x)
}

fn at_indices(x: &Tensor, axis: usize, indices: &Tensor) -> Result<Tensor> {
    let places = indices.integers()?.into_iter().map(|index| place(index, x.dims[axis], "index"));
    x.along(axis, &places.collect::<Result<Vec<usize>>>()?)
}

pub fn gather(call: &Call) -> Result<Tensor> {
    let (x, indices) = (call.operand(0)?, call.operand(1)?);
    let axis = x.axis(call.integer("axis", 0))?;
    at_indices(x, axis, indices)?.reshaped([&x.dims[..axis], &indices.dims, &x.dims[axis + 1..]].concat())
}

pub fn extract_features(call: &Call) -> Result<Tensor> {
    let x = call.operand(0)?;
    let x = if let [features] = x.dims[..] { &x.reshaped(vec![1, features])? } else { x };
    at_indices(x, x.axis(-1)?, call.operand(1)?)
}
