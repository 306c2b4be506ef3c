//! The controller and its answers, as Python holds them.

use crate::supervise::{InvalidError, raised, supervise};
use crate::values::{from_json, to_json};
use nmpc_mads::{ControlStep, Error, Measurement, embed};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat, PyString};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

#[pyclass(frozen, module = "nmpc_mads._native")]
pub struct Controller {
    pub inner: Mutex<nmpc_mads::Controller>,
    pub interrupt: Arc<AtomicBool>,
}

impl Controller {
    /// Waiting for the lock could deadlock, if it is a simulator that asks from inside a step.
    fn with<T>(&self, work: impl FnOnce(&mut nmpc_mads::Controller) -> Result<T, Error>) -> PyResult<T> {
        let mut inner =
            self.inner.try_lock().map_err(|_| InvalidError::new_err("this controller is in the middle of a step"))?;
        work(&mut inner).map_err(raised)
    }
}

#[pymethods]
impl Controller {
    /// Answers a line of `control`. A step that `may_be_long` can be interrupted, at the price of starting a thread.
    fn step(&self, py: Python, line: &Bound<PyAny>, may_be_long: bool) -> PyResult<Answer> {
        let line = to_json(line, 0)?;
        let work = || self.with(|inner| embed::step(inner, line));
        let (answer, pending) =
            if may_be_long { supervise(py, &self.interrupt, None, |_| work())? } else { (py.detach(work), None) };
        pending.map_or(answer, Err).map(Answer)
    }

    /// The usual step, with no line in between. It does nothing, and returns `None`, unless all is plain floats.
    fn step_plainly(
        &self,
        py: Python,
        t: &Bound<PyAny>,
        values: &Bound<PyAny>,
        is_state: bool,
    ) -> PyResult<Option<Answer>> {
        let (Ok(t), Ok(values)) = (t.cast::<PyFloat>(), values.cast::<PyDict>()) else { return Ok(None) };
        let entries: Vec<_> = values.iter().collect();
        let Some(values) = entries.iter().map(|(name, value)| plain_entry(name, value)).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let now = Measurement::at(t.value());
        let now = if is_state { now.state(&values) } else { now.measured(&values) };
        py.detach(|| self.with(|inner| inner.observe(&now).cloned())).map(|step| Some(Answer(step)))
    }

    fn reading_names(&self) -> PyResult<[Vec<String>; 2]> {
        self.with(|inner| Ok(embed::reading_names(inner)))
    }

    fn prepare(&self, py: Python) -> PyResult<()> {
        py.detach(|| {
            self.with(|inner| {
                inner.prepare();
                Ok(())
            })
        })
    }

    fn predicted(&self, state: &str) -> PyResult<Option<Vec<(f64, f64)>>> {
        self.with(|inner| Ok(inner.predicted(state)))
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.with(|inner| inner.save(path)))
    }

    fn resume(&self, py: Python, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.with(|inner| inner.resume(path)))
    }
}

/// A name with a space, such as `x[1, 2]`, needs the reading that a line gets.
fn plain_entry<'e>(name: &'e Bound<PyAny>, value: &Bound<PyAny>) -> Option<(&'e str, f64)> {
    let name = name.cast::<PyString>().ok()?.to_str().ok().filter(|name| !name.contains(' '))?;
    Some((name, value.cast::<PyFloat>().ok()?.value()))
}

/// What a loop reads at every step is at hand, and the rest is converted when it is asked for.
#[pyclass(frozen, module = "nmpc_mads._native")]
pub struct Answer(ControlStep);

#[pymethods]
impl Answer {
    /// Puts the inputs in a dict, and returns `feasible`, `latency` and whether there are warnings.
    fn gist(&self, inputs: &Bound<PyDict>) -> PyResult<(bool, f64, bool)> {
        self.0.inputs.iter().try_for_each(|(name, value)| inputs.set_item(name, value))?;
        Ok((self.0.feasible, self.0.latency, !self.0.warnings.is_empty()))
    }

    fn to_dict<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        from_json(py, &serde_json::json!(self.0))
    }
}
