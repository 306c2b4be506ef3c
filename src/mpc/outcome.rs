//! What a step's search is asked, and what came of it, whichever search that was.

use crate::error::Error;
use crate::halt::Stop;
use crate::model::Model;
use crate::ocp::Window;
use crate::sim::Snapshot;
use crate::solve::Moment;
use std::time::Instant;

/// What a controller knows at the start of a step.
#[derive(Clone, Copy)]
pub struct Present<'a> {
    pub time: f64,
    /// `None` while the measurement has yet to come.
    pub snapshot: Option<&'a Snapshot>,
    /// The value that each input last had.
    pub applied: &'a [Option<f64>],
    /// Their earlier values, as a plan holds them.
    pub past: &'a [f64],
    pub window: Window,
    /// Whether the state breaks a path constraint already.
    pub is_outside: bool,
    /// A cost below this counts as this, in judging a gain.
    pub least_cost: f64,
}

impl<'a> Present<'a> {
    /// With no measurement yet, and nothing known of the limits or the cost.
    pub fn at(time: f64, window: Window, applied: &'a [Option<f64>], past: &'a [f64]) -> Present<'a> {
        Present { time, snapshot: None, applied, past, window, is_outside: false, least_cost: 0.0 }
    }

    pub fn moment(&self) -> Moment<'a> {
        Moment {
            time: self.time,
            state: self.snapshot.map(|snapshot| &snapshot.states[..]),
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

    /// What is left of it, with one simulation at least.
    pub fn after(&self, spent: u64) -> Allowance {
        let simulations = if spent == 0 { self.simulations } else { self.simulations.saturating_sub(spent).max(1) };
        Allowance { simulations, ..*self }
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

#[derive(Clone, Copy)]
pub struct Cost {
    /// To be minimised.
    pub total: f64,
    /// The part of it that no plan changes.
    pub fixed: f64,
}

impl Cost {
    /// What a gain is measured against.
    pub fn size(self) -> f64 {
        (self.total - self.fixed).abs()
    }
}

pub struct LoopOutcome {
    pub standing: Standing,
    pub cost: Option<Cost>,
    pub stop: Stop,
    pub simulations: u64,
    pub shortage: Option<Shortage>,
}

/// A budget that was too small for one SQP iteration, and about how much that needs.
#[derive(Clone, Copy)]
pub enum Shortage {
    Simulations(u64),
    Seconds(f64),
}
