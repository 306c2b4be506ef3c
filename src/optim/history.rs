//! The record of a run: what it has spent, and a row for each iteration.

use super::budget::Progress;
use super::oracle::IterationOutcome;

/// Past this many rows, every other one is dropped, so that memory stays bounded.
const MOST_ROWS: usize = 200_000;

/// The step of an iteration that found its point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    DenseSqp,
    StagewiseSqp,
    Continuation,
    Schedule,
    Discrete,
    Intervals,
    Covariance,
    Sampling,
    Restart,
    Surrogate,
    Poll,
}

impl Step {
    /// The `step` of `history.csv`, which names the two SQPs as `solver.searches` does.
    pub fn search_name(self) -> &'static str {
        match self {
            Step::DenseSqp | Step::StagewiseSqp => "model",
            Step::Surrogate => "samples",
            other => other.name(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Step::DenseSqp => "dense_sqp",
            Step::StagewiseSqp => "stagewise_sqp",
            Step::Continuation => "continuation",
            Step::Schedule => "schedule",
            Step::Discrete => "discrete",
            Step::Intervals => "intervals",
            Step::Covariance => "covariance",
            Step::Sampling => "sampling",
            Step::Restart => "restart",
            Step::Surrogate => "surrogate",
            Step::Poll => "poll",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Iteration {
    pub number: u64,
    pub simulations: u64,
    pub outcome: IterationOutcome,
    /// The step that succeeded, if one did.
    pub step: Option<Step>,
    pub frame: f64,
    pub mesh: f64,
    pub feasible_cost: Option<f64>,
    /// The infeasible incumbent's cost and H.
    pub infeasible: Option<(f64, f64)>,
    pub eta: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    pub progress: Progress,
    pub iterations: u64,
    pub rows: Vec<Iteration>,
    /// How often the rows have been thinned out.
    halvings: u32,
}

impl Record {
    pub fn new(progress: Progress, iterations: u64, rows: Vec<Iteration>) -> Record {
        Record { progress, iterations, rows, halvings: 0 }
    }

    pub fn push(&mut self, row: Iteration) {
        // The latest row is always kept, until the next replaces it.
        self.rows.pop_if(|last| last.number % (1 << self.halvings) != 0);
        self.rows.push(row);
        self.iterations += 1;
        if self.rows.len() > MOST_ROWS {
            self.halvings += 1;
            self.rows.retain(|kept| kept.number % (1 << self.halvings) == 0 || kept.number == row.number);
        }
    }

    /// Continues with a later search, whose costs were counted from `origin`.
    pub fn append(&mut self, later: Record, origin: f64) {
        let continued = |row: Iteration| Iteration {
            number: self.iterations + row.number,
            simulations: self.progress.simulations + row.simulations,
            feasible_cost: row.feasible_cost.map(|cost| cost + origin),
            infeasible: row.infeasible.map(|(cost, violation)| (cost + origin, violation)),
            ..row
        };
        let rows: Vec<Iteration> = later.rows.into_iter().map(continued).collect();
        self.rows.extend(rows);
        self.progress = self.total(&later.progress, origin);
        self.iterations += later.iterations;
    }

    /// The progress in all, while such a search is under way.
    pub fn total(&self, now: &Progress, origin: f64) -> Progress {
        self.progress.then(Progress { best: now.best.map(|(cost, is_feasible)| (cost + origin, is_feasible)), ..*now })
    }
}
