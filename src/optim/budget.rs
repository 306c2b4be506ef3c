//! The count of simulations that every search pays from.

use crate::halt::{Halt, Stop};

/// Anything that evaluates points can be cut short by a budget.
pub type Budgeted<T> = Result<T, Stop>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub simulations: u64,
    pub failed: u64,
    /// Steps of the SQP.
    pub steps: u64,
    /// The best point's cost, and whether it is feasible.
    pub best: Option<(f64, bool)>,
}

impl Progress {
    /// The total, once a later search has made this progress of its own.
    pub fn then(self, later: Progress) -> Progress {
        Progress {
            simulations: self.simulations + later.simulations,
            failed: self.failed + later.failed,
            steps: self.steps + later.steps,
            best: later.best.or(self.best),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// The most simulations.
    pub limit: u64,
    pub spent: Progress,
}

impl Budget {
    pub fn new(limit: u64) -> Budget {
        Budget { limit, spent: Progress::default() }
    }

    pub fn left(&self) -> u64 {
        self.limit.saturating_sub(self.spent.simulations)
    }

    /// Pays in advance, and keeps one simulation in hand for the result.
    pub fn spend(&mut self, simulations: u64) -> Budgeted<()> {
        if simulations > 0 && simulations >= self.left() {
            return Err(Stop::MaxSimulations);
        }
        self.spent.simulations += simulations;
        Ok(())
    }
}

/// Where a search pays for simulations that it runs itself.
pub trait Meter {
    /// As `Budget::spend`.
    fn spend(&mut self, simulations: u64) -> Budgeted<()>;

    /// In the units of `Blackbox::work`.
    fn add_work(&mut self, work: f64);

    /// Cuts a subproblem short.
    fn halt(&self) -> &Halt;

    /// Whether to make do with the trials so far.
    fn is_late(&self) -> bool {
        false
    }
}
