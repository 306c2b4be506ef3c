//! Long work on a thread of its own, while the caller's thread waits without the interpreter's lock and obeys Ctrl-C.

use nmpc_mads::embed::ProgressCallback;
use nmpc_mads::{Error, ErrorKind};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
/// What the command's own thread has, and more, since a simulator in Python runs on it too.
const STACK_BYTES: usize = 32 << 20;

pyo3::import_exception!(nmpc_mads._errors, InvalidError);
pyo3::import_exception!(nmpc_mads._errors, SimulationError);
pyo3::import_exception!(nmpc_mads._errors, WriteError);

pub fn raised(error: Error) -> PyErr {
    match error.kind() {
        ErrorKind::Simulation => SimulationError::new_err(error.to_string()),
        ErrorKind::Write => WriteError::new_err(error.to_string()),
        _ => InvalidError::new_err(error.to_string()),
    }
}

/// An exception from a signal or from `show` sets `interrupt`, and is returned beside what the work then gives.
pub fn supervise<T: Send>(
    py: Python,
    interrupt: &AtomicBool,
    show: Option<&Py<PyAny>>,
    work: impl FnOnce(&ProgressCallback) -> T + Send,
) -> PyResult<(T, Option<PyErr>)> {
    let (on_progress, (alive, ended)) = (&ProgressCallback::default(), channel::<()>());
    let (ended, mut pending) = (Mutex::new(ended), None);
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, move || {
            let _alive = alive;
            work(on_progress)
        })?;
        while py.detach(|| {
            ended.lock().is_ok_and(|ended| ended.recv_timeout(BETWEEN_LOOKS) == Err(RecvTimeoutError::Timeout))
        }) {
            if pending.is_none() {
                pending = py
                    .check_signals()
                    .and_then(|()| show.map_or(Ok(()), |show| show.call1(py, on_progress.read()).map(drop)))
                    .err();
                interrupt.store(pending.is_some(), Ordering::Relaxed);
            }
        }
        let result = py
            .detach(|| thread.join())
            .map_err(|_| PyRuntimeError::new_err("nmpc-mads has met a fault of its own; please report it"))?;
        interrupt.store(false, Ordering::Relaxed);
        Ok((result, pending))
    })
}
