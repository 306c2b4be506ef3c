//! What a step's search is asked, and what came of it, whichever search that was.

use crate::error::Error;
use crate::halt::Stop;
use crate::model::{Model, Trace};
use crate::ocp::Window;
use crate::solve::Moment;
use std::sync::Arc;
use std::time::Instant;

/// What a controller knows at the start of a step.
#[derive(Clone, Copy)]
pub struct Present<'a> {
    pub time: f64,
    pub state: &'a [f64],
    /// The value that each input last had.
    pub applied: &'a [Option<f64>],
    /// Their earlier values as a plan holds them, and the past of the delayed lines.
    pub past: &'a [f64],
    pub traces: Option<&'a Arc<[Trace]>>,
    pub window: Window,
    /// Whether the state breaks a path constraint already.
    pub is_outside: bool,
    /// A cost below this counts as this, in judging a gain.
    pub least_cost: f64,
}

impl<'a> Present<'a> {
    pub fn moment(&self) -> Moment<'a> {
        Moment {
            time: self.time,
            state: Some(self.state).filter(|state| !state.is_empty()),
            applied: self.applied,
            past: self.past,
        }
    }
}

/// What a step may spend.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub began: Instant,
    pub seconds: Option<f64>,
    pub simulations: u64,
    pub iterations: Option<u64>,
}

impl Allowance {
    pub fn new(model: &Model, began: Instant, is_first: bool) -> Allowance {
        let (mpc, solver) = (&model.settings.mpc, &model.settings.solver);
        let (seconds, simulations) = match mpc.first.filter(|_| is_first) {
            Some(first) => (first.max_time, first.max_simulations),
            None => (mpc.max_time.or(solver.max_time), mpc.max_simulations.or(solver.max_simulations)),
        };
        let iterations = mpc.iterations.filter(|_| !is_first).map(|most| most.0);
        Allowance { began, seconds, simulations: simulations.map_or(u64::MAX, |most| most.0), iterations }
    }

    pub fn seconds_left(&self) -> f64 {
        self.seconds.map_or(f64::INFINITY, |seconds| seconds - self.began.elapsed().as_secs_f64())
    }
}

/// What is known of a step's plan.
pub enum Standing {
    Feasible,
    /// There was no whole simulation. Its stages may still show it to be clear of every limit.
    Unchecked {
        is_clear: bool,
    },
    /// It breaks these constraints.
    Broken(String),
    Failed(Error),
}

pub struct LoopOutcome {
    pub standing: Standing,
    /// To be minimised, and the part of it that no plan changes.
    pub cost: Option<(f64, f64)>,
    pub stop: Stop,
    pub simulations: u64,
    /// If the budget was too small for one model step: its key, and about what that needs.
    pub shortage: Option<(&'static str, f64)>,
}
