//! Passes a simulator's arrays to `_simulator.Bridge` and back, as the bytes of doubles.

use nmpc_mads::embed::{Arrays, Simulate};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyTuple};
use std::sync::{Arc, OnceLock};

pub fn bytes_of<'py>(py: Python<'py>, numbers: &[f64]) -> Bound<'py, PyByteArray> {
    PyByteArray::new(py, numbers.iter().map(|number| number.to_ne_bytes()).collect::<Vec<_>>().as_flattened())
}

/// The names of the first request, and the same for Python. Later ones seldom have others.
type Names = ([Vec<String>; 4], Py<PyTuple>);

fn ask(py: Python, bridge: &Py<PyAny>, known: &OnceLock<Names>, arrays: &Arrays) -> PyResult<Result<Vec<f64>, String>> {
    let names = match known.get().filter(|(names, _)| names.iter().eq(&arrays.names)) {
        Some((_, names)) => names.clone_ref(py),
        None => {
            let names = PyTuple::new(py, &arrays.names)?.unbind();
            let owned = arrays.names.each_ref().map(|own| own.iter().map(|name| name.to_string()).collect());
            let _ = known.set((owned, names.clone_ref(py)));
            names
        }
    };
    let answer = bridge.bind(py).call1((names, arrays.points, arrays.times, bytes_of(py, &arrays.numbers)))?;
    Ok(match answer.cast::<PyBytes>() {
        Ok(bytes) => Ok(bytes.as_bytes().as_chunks().0.iter().copied().map(f64::from_ne_bytes).collect()),
        Err(_) => Err(answer.extract()?),
    })
}

pub fn bridged(bridge: Py<PyAny>) -> Simulate {
    let known = OnceLock::new();
    Arc::new(move |arrays| {
        Python::attach(|py| ask(py, &bridge, &known, arrays).unwrap_or_else(|error| Err(error.to_string())))
    })
}
