//! Where the time of a solve goes. A profile cannot tell, since nearly all of it is under one dispatch symbol.

use serde::{Deserialize, Serialize};
use std::cell::Cell;
use std::time::Instant;

/// Seconds of wall-clock time. None is counted twice: what a restart or the check simulates belongs to that alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Timings {
    /// Simulating trial points, and finding the model's scales.
    pub simulation: f64,
    /// The finite differences for Jacobians and Hessians.
    pub differences: f64,
    /// The quadratic programmes.
    pub subproblems: f64,
    /// Descents from other starting points.
    pub restarts: f64,
    /// The final check.
    pub check: f64,
}

#[derive(Clone, Copy)]
pub enum Phase {
    Simulation,
    Differences,
    Subproblems,
    Restarts,
    Check,
}

thread_local! {
    /// `None` outside `record`, and while a phase is being timed.
    static OPEN: Cell<Option<Timings>> = const { Cell::new(None) };
}

/// Times the phases of `work` that run on this thread.
pub fn record<R>(work: impl FnOnce() -> R) -> (R, Timings) {
    let outer = OPEN.replace(Some(Timings::default()));
    let result = work();
    (result, OPEN.replace(outer).unwrap_or_default())
}

/// Counts the time until it is dropped.
pub struct Stopwatch(Option<(Phase, Timings, Instant)>);

impl Phase {
    /// Does not read the clock outside `record`, or within another phase.
    #[must_use]
    pub fn begin(self) -> Stopwatch {
        Stopwatch(OPEN.take().map(|timings| (self, timings, Instant::now())))
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        let Some((phase, mut timings, began)) = self.0 else { return };
        *match phase {
            Phase::Simulation => &mut timings.simulation,
            Phase::Differences => &mut timings.differences,
            Phase::Subproblems => &mut timings.subproblems,
            Phase::Restarts => &mut timings.restarts,
            Phase::Check => &mut timings.check,
        } += began.elapsed().as_secs_f64();
        OPEN.set(Some(timings));
    }
}
