//! The native part of the Python package. Its docstrings and conveniences are in `nmpc_mads/`.

mod classes;
mod controller;
mod simulator;
mod supervise;
mod values;

use pyo3::prelude::*;
use std::ffi::OsString;
use std::path::PathBuf;

/// Runs the command line, and returns its exit code.
#[pyfunction]
fn main(py: Python, words: Vec<OsString>, launcher: Option<PathBuf>, package: PathBuf) -> u8 {
    py.detach(|| nmpc_mads::cli::run(words, launcher, Some(package)))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<classes::Problem>()?;
    module.add_class::<classes::RunOutcome>()?;
    module.add_class::<controller::Controller>()?;
    module.add_class::<controller::Answer>()?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
