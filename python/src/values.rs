//! Python's values as TOML and JSON, and back.

use crate::supervise::InvalidError;
use nmpc_mads::embed::toml;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyMapping, PyString, PyTuple};
use serde_json::Value;

/// No file is nested this deep, and a list that holds itself is.
const DEEPEST: usize = 32;

/// What arrays, dates and paths come down to.
enum Plain<'py> {
    Nothing,
    Truth(bool),
    Whole(i64),
    Number(f64),
    Text(String),
    List(Vec<Bound<'py, PyAny>>),
    Table(Vec<(String, Bound<'py, PyAny>)>),
}

fn plain<'py>(value: &Bound<'py, PyAny>, depth: usize) -> PyResult<Plain<'py>> {
    if depth > DEEPEST {
        return Err(InvalidError::new_err("a value is nested too deeply"));
    }
    Ok(if value.is_instance_of::<PyFloat>() {
        Plain::Number(value.extract()?)
    } else if let Ok(table) = value.cast::<PyDict>() {
        Plain::Table(table.iter().map(|(key, item)| Ok((key.str()?.to_string(), item))).collect::<PyResult<_>>()?)
    } else if value.is_none() {
        Plain::Nothing
    } else if value.is_instance_of::<PyBool>() {
        Plain::Truth(value.extract()?)
    } else if value.is_instance_of::<PyInt>() {
        value.extract().map(Plain::Whole).or_else(|_| value.extract().map(Plain::Number))?
    } else if value.is_instance_of::<PyString>() {
        Plain::Text(value.extract()?)
    } else if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() || value.hasattr("stop")? {
        Plain::List(value.try_iter()?.collect::<PyResult<_>>()?)
    } else if value.hasattr("dtype")?
        && value.getattr("dtype")?.getattr("kind")?.eq("M")?
        && !value.hasattr("iloc")?
        && value.hasattr("flags")?
    {
        // NumPy would give its finest dates as counts of nanoseconds.
        return plain(&value.call_method1("astype", ("datetime64[us]",))?.call_method0("tolist")?, depth + 1);
    } else if let Ok(table) = value.cast::<PyMapping>() {
        return plain(&value.py().get_type::<PyDict>().call1((table,))?, depth + 1);
    } else {
        for conversion in ["tolist", "isoformat", "__fspath__"] {
            if value.hasattr(conversion)? {
                return plain(&value.call_method0(conversion)?, depth + 1);
            }
        }
        return Err(InvalidError::new_err(format!(
            "expected a number, text, an array or a dict, not a value of type `{}`",
            value.get_type().name()?
        )));
    })
}

/// An entry of a dict that is `None` is left out.
pub fn to_toml(value: &Bound<PyAny>, depth: usize) -> PyResult<toml::Value> {
    Ok(match plain(value, depth)? {
        Plain::Nothing => return Err(InvalidError::new_err("`None` is no value for a list or an override")),
        Plain::Truth(truth) => truth.into(),
        Plain::Whole(whole) => whole.into(),
        Plain::Number(number) => number.into(),
        Plain::Text(text) => text.into(),
        Plain::List(items) => items.iter().map(|item| to_toml(item, depth + 1)).collect::<PyResult<Vec<_>>>()?.into(),
        Plain::Table(entries) => {
            let given = entries.into_iter().filter(|(_, item)| !item.is_none());
            toml::Value::Table(given.map(|(key, item)| Ok((key, to_toml(&item, depth + 1)?))).collect::<PyResult<_>>()?)
        }
    })
}

/// What is not finite becomes text, as it does in a line of `control`.
pub fn to_json(value: &Bound<PyAny>, depth: usize) -> PyResult<Value> {
    Ok(match plain(value, depth)? {
        Plain::Nothing => Value::Null,
        Plain::Truth(truth) => u8::from(truth).into(),
        Plain::Whole(whole) => whole.into(),
        Plain::Number(number) if number.is_finite() => number.into(),
        Plain::Number(number) => number.to_string().into(),
        Plain::Text(text) => text.into(),
        Plain::List(items) => items.iter().map(|item| to_json(item, depth + 1)).collect::<PyResult<_>>()?,
        Plain::Table(entries) => Value::Object(
            entries.into_iter().map(|(key, item)| Ok((key, to_json(&item, depth + 1)?))).collect::<PyResult<_>>()?,
        ),
    })
}

pub fn from_json<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Null => py.None().into_bound_py_any(py),
        Value::Bool(truth) => truth.into_bound_py_any(py),
        Value::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().into_bound_py_any(py), |whole| whole.into_bound_py_any(py))
        }
        Value::String(text) => text.into_bound_py_any(py),
        Value::Array(items) => {
            items.iter().map(|item| from_json(py, item)).collect::<PyResult<Vec<_>>>()?.into_bound_py_any(py)
        }
        Value::Object(entries) => {
            let table = PyDict::new(py);
            entries.iter().try_for_each(|(key, item)| table.set_item(key, from_json(py, item)?))?;
            Ok(table.into_any())
        }
    }
}
