//! What a run has shown about the optimality of its best point.

use super::oracle::Trial;

/// A constraint's Lagrange multiplier, in units of the cost for each unit of a row of the function's results.
#[derive(Clone, Copy, Debug)]
pub struct Multiplier {
    /// The row is counted from the first of this scenario's.
    pub scenario: usize,
    pub row: usize,
    /// For a row that is a peak over time: the shares of the horizon between which this multiplier acts.
    pub within: Option<(f64, f64)>,
    pub value: f64,
}

/// A point at which an SQP found the first-order conditions to hold.
#[derive(Clone)]
pub struct StationaryPoint {
    pub trial: Trial,
    pub multipliers: Option<Vec<Multiplier>>,
}

/// Whether finite differences can see all of the cost. A term that is ten million times another hides that one, and a descent
/// then looks stationary as soon as the large term is at its least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CostResolution {
    /// The cost is not that far below its spread, or a descent from elsewhere has ended at the same cost.
    #[default]
    Resolved,
    Untested,
    /// No descent from elsewhere has.
    Disputed,
}

#[derive(Clone, Debug, Default)]
pub struct Evidence {
    pub resolution: CostResolution,
    /// Whether the first-order conditions hold there, in the continuous unknowns.
    pub is_stationary: bool,
    pub multipliers: Option<Vec<Multiplier>>,
    /// Whether an SQP ended while its derivatives still predicted a reduction.
    pub has_stalled: bool,
    /// Whether the polls tried a positive spanning set, so that their failure says something.
    pub is_poll_complete: bool,
    /// Whether the point is better than the start.
    pub has_descended: bool,
    /// Whether the effort's limit ended the searches, and not their own rules.
    pub is_out_of_work: bool,
    /// As `Oracle::relaxed_cost`.
    pub relaxed_cost: Option<f64>,
}
