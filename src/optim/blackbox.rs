//! What the engine asks of a function, and what the function may tell it about its results.

use super::nlp::{Discretisation, OcpNlp, Placement, Schedule};
use super::space::Space;
use crate::halt::Halt;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Evaluation {
    /// F. Infinite where it is unknown.
    pub cost: f64,
    /// H: 0 exactly at a feasible point, and infinite at a failed one.
    pub violation: f64,
    /// The violation of the constraints under the extreme barrier.
    pub extreme: f64,
    /// The separate results that `Structure` describes. Empty where there are none.
    pub rows: Vec<f64>,
    /// False for a point that was rejected, or skipped, without running the function.
    pub simulated: bool,
}

impl Evaluation {
    pub fn failed(simulated: bool) -> Evaluation {
        Evaluation { cost: f64::INFINITY, violation: f64::INFINITY, extreme: 0.0, rows: Vec::new(), simulated }
    }

    pub fn has_failed(&self) -> bool {
        self.violation == f64::INFINITY
    }

    pub fn is_feasible(&self) -> bool {
        self.violation == 0.0 && self.extreme == 0.0
    }

    /// Orders points by feasibility first, then by cost.
    pub fn rank(&self) -> (bool, f64, f64, f64) {
        (self.has_failed(), self.extreme, self.violation, self.cost)
    }
}

/// `weight * max(rows)`, with a positive weight.
#[derive(Clone, Debug)]
pub struct Kink {
    pub weight: f64,
    pub rows: Vec<usize>,
}

/// A weighted sum of rows that is known to contain these kinks. With no rows in `total`, it is the kinks' sum.
#[derive(Clone, Debug, Default)]
pub struct Composite {
    pub total: Vec<(usize, f64)>,
    pub kinks: Vec<Kink>,
}

#[derive(Clone, Debug)]
pub enum Condition {
    /// A row, times a scale, is zero.
    Zero(usize, f64),
    /// A composite is at most a limit. One with no `total` must have a single kink.
    AtMost(Composite, f64),
}

/// An unknown affects a row only where their ranges of stages overlap.
#[derive(Clone, Debug)]
pub struct Sparsity {
    pub axes: Vec<Range<usize>>,
    pub rows: Vec<Range<usize>>,
}

#[derive(Clone, Debug, Default)]
pub struct Structure {
    /// The cost is the largest of these.
    pub costs: Vec<Composite>,
    /// If there are any, the costs come in groups of as many, and it is the largest `tail_mean` with these shares.
    pub tail: Vec<f64>,
    pub conditions: Vec<Condition>,
    /// Runs of unknowns that sample one signal in time order.
    pub sequences: Vec<Range<usize>>,
    /// Runs of continuous unknowns that are off outside these ranges, and at which the results jump.
    pub on_ranges: Vec<(Range<usize>, (f64, f64))>,
    /// Unknowns that follow from the others through equalities, and that restarts leave alone.
    pub dependent: Range<usize>,
    pub sparsity: Option<Sparsity>,
    /// Whether the results may jump as the unknowns vary.
    pub may_jump: bool,
    /// Whether they are known to have no corners either.
    pub is_smooth: bool,
    /// A row that is smooth and least where H is, for a problem that has no feasible point.
    pub violation_row: Option<usize>,
    /// The rounding error of the results as a share of their range, where an offset makes that unusually large.
    pub rounding: f64,

    /// How many points cost little more than one.
    pub batch: usize,
    /// Whether evaluations are expensive and perhaps noisy, so that none is spent on speculation.
    pub is_expensive: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Candidate,
    /// A tiny step from a candidate, which must be simulated even if it just breaks a constraint on the unknowns.
    Difference,
}

pub trait Blackbox {
    fn structure(&self) -> &Structure;

    /// One evaluation per point, in order. Once `halt` gives a reason, the rest may be skipped.
    fn evaluate(&mut self, points: &[Vec<f64>], purpose: Purpose, halt: &Halt) -> Vec<Evaluation>;

    /// A repeatable estimate of the nanoseconds spent so far, which lets restarts stop the same way on any machine.
    /// It is a whole number, so that its differences are exact.
    fn work(&self) -> f64;

    /// One copy for each thread that may run a search of its own. None if there is one thread.
    fn forks<'a>(&self) -> Vec<Box<dyn Blackbox + Send + 'a>>
    where
        Self: 'a,
    {
        Vec::new()
    }

    /// The function as an NLP of stages, in which `axes` move from a scaled point.
    fn ocp_nlp<'a>(
        &self,
        _space: &Space,
        _from: (&[usize], &[f64]),
        _cut: Discretisation,
        _halt: &Halt,
    ) -> Option<(Box<dyn OcpNlp + 'a>, Placement<'a>)>
    where
        Self: 'a,
    {
        None
    }

    /// The same NLP, for a search that tries its stages one at a time.
    fn schedule_nlp<'a>(&self, _space: &Space, _from: (&[usize], &[f64]), _halt: &Halt) -> Option<Schedule<'a>>
    where
        Self: 'a,
    {
        None
    }

    /// Moves a point towards the constraints that need no simulation. Returns whether it moved.
    fn repair(&mut self, _point: &mut [f64]) -> bool {
        false
    }

    /// Points that describe nearly the same thing with the unknowns put to other uses, most promising first.
    fn rearrangements(&self, _point: &[f64]) -> Vec<Vec<f64>> {
        Vec::new()
    }
}
