//! Path and boundary constraints, and their residuals.

use super::analysis::Kink;
use crate::expr::Id;
use crate::problem::Barrier;

pub const TOLERANCE: f64 = 1e-6;

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: String,
    /// As the file has it.
    pub text: String,
    /// The names in it, for explaining a violation that has no two sides.
    pub names: Vec<(String, Id)>,
    pub barrier: Barrier,
    pub weight: f64,
    pub tolerance: f64,
    /// Whether the file leaves the tolerance to us, so that it may follow the quantity's range.
    pub has_default_tolerance: bool,
    /// Whether it is an input's `max_change`.
    pub limits_moves: bool,
    /// Whether it is the `min_hold` of a discrete input, which the schedule keeps and no SQP can change.
    pub is_dwell_time: bool,
    pub parts: Vec<Part>,
    /// The reading that enters H: the violation's integral along a path, or its size at the boundary.
    pub amount: usize,
    /// The component that accumulates a path constraint's violation.
    pub component: Option<usize>,
    /// For plots.
    pub limits: Vec<Limit>,
}

/// What a path constraint compares a name with, and while what holds.
#[derive(Clone, Debug)]
pub struct Limit {
    pub name: String,
    pub node: Id,
    pub gate: Option<Id>,
}

/// What a watch of a constraint with `when` reads at an instant at which that condition is on its edge.
#[derive(Clone, Debug)]
pub struct InstantWatch {
    pub watch: usize,
    pub node: Id,
}

/// One comparison, as `left <= right` or `left == right`.
#[derive(Clone, Debug)]
pub struct Part {
    pub is_equality: bool,
    pub sides: Sides,
    /// The reading of the signed residual, as the format defines it. Along a path, its peak.
    pub residual: usize,
    /// The reading that the search models: zero where the residual is, but with a steadier scale.
    pub row: usize,
    pub kinks: Vec<Kink>,
    pub watch: Option<usize>,
    /// The nodes of the row and the residual, where no simulation is needed to evaluate them.
    pub screen: Option<(Id, Id)>,
}

impl Part {
    pub fn violation(&self, residual: f64) -> f64 {
        if self.is_equality { residual.abs() } else { residual }
    }
}

/// What is compared: `lesser <= greater`, or `==`.
#[derive(Clone, Copy, Debug)]
pub struct Sides {
    pub lesser: Id,
    pub greater: Id,
    pub written: Written,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    InOrder,
    /// With `>` or `>=`.
    Reversed,
    /// As logic, of which `lesser` is the margin.
    Otherwise,
}

impl Constraint {
    /// Whether the stages take it as it stands, as a function of their states.
    pub fn is_staged(&self) -> bool {
        self.barrier.is_enforced() && !self.limits_moves && !self.is_dwell_time
    }

    pub fn new(name: String, text: &str) -> Constraint {
        Constraint {
            name,
            barrier: Barrier::Progressive,
            weight: 1.0,
            tolerance: TOLERANCE,
            has_default_tolerance: true,
            limits_moves: false,
            is_dwell_time: false,
            text: text.into(),
            names: Vec::new(),
            parts: Vec::new(),
            amount: 0,
            component: None,
            limits: Vec::new(),
        }
    }
}
