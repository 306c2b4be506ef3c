//! Where an NLP's numbers lie, and what the stage-wise SQP asks of an NLP.

use crate::optim::evidence::Multiplier;
use crate::optim::kernels::padded;
use std::ops::Range;

/// One stage. Its variables are the states that it is handed, then its own controls. Its outputs are the next stage's
/// states, its cost, then its constraints, each of which must be at most 0, or 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct StageDims {
    pub states: usize,
    pub size: usize,
    pub next: usize,
    pub constraints: usize,
    /// `size`, padded to whole vectors. It is the length of each row of derivatives and curvature.
    pub width: usize,
    /// Where it starts among all variables, outputs, constraints, derivatives and curvatures.
    pub variable: usize,
    pub output: usize,
    pub constraint: usize,
    pub jacobian: usize,
    pub hessian: usize,
}

impl StageDims {
    pub fn variables(&self) -> Range<usize> {
        self.variable..self.variable + self.width
    }

    pub fn cost(&self) -> usize {
        self.output + self.next
    }

    pub fn outputs(&self) -> Range<usize> {
        self.output..self.cost() + 1 + self.constraints
    }

    /// The derivatives of one of its outputs, counted from its first.
    pub fn jacobian_row(&self, output: usize) -> Range<usize> {
        self.jacobian + output * self.width..self.jacobian + (output + 1) * self.width
    }

    pub fn hessian_range(&self) -> Range<usize> {
        self.hessian..self.hessian + self.size * self.width
    }

    pub fn has_shape_of(&self, other: &StageDims) -> bool {
        (self.states, self.size, self.next, self.constraints)
            == (other.states, other.size, other.next, other.constraints)
    }

    /// The stage that would follow it, with nothing in it yet.
    fn after(&self) -> StageDims {
        StageDims {
            states: self.next,
            variable: self.variables().end,
            output: self.outputs().end,
            constraint: self.constraint + self.constraints,
            jacobian: self.jacobian + self.outputs().len() * self.width,
            hessian: self.hessian + self.size * self.width,
            ..StageDims::default()
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct OcpDims {
    pub stages: Vec<StageDims>,
    /// One per variable. States have no bounds.
    pub bounds: Vec<(f64, f64)>,
    /// One per constraint.
    pub is_equality: Vec<bool>,
    /// One per stage: what the penalty of its constraints is multiplied by.
    pub firmness: Vec<f64>,
    /// The variables that multiply every rate, as a final time does, each with the value at which it would be nothing.
    pub stretches: Vec<(usize, f64)>,
    /// How many of a stage's states move with time. The rest are unknowns that it carries.
    pub own_states: usize,
    /// For each stage after the first: the share of the horizon before it. Empty if the stages are not in the order of time.
    pub shares: Vec<f64>,
}

impl OcpDims {
    /// Its offsets are the totals.
    pub fn end(&self) -> StageDims {
        self.stages.last().map(StageDims::after).unwrap_or_default()
    }

    /// Adds a stage, given its controls' bounds and which of its constraints are equalities.
    pub fn push(&mut self, controls: &[(f64, f64)], next: usize, is_equality: &[bool]) -> StageDims {
        let (start, free) = (self.end(), (f64::NEG_INFINITY, f64::INFINITY));
        let size = start.states + controls.len();
        let stage = StageDims { size, next, constraints: is_equality.len(), width: padded(size), ..start };
        self.bounds.resize(stage.variable + stage.states, free);
        self.bounds.extend(controls);
        self.bounds.resize(stage.variables().end, free);
        self.is_equality.extend(is_equality);
        self.firmness.push(1.0);
        self.stages.push(stage);
        stage
    }

    /// For each constraint, its position among the outputs.
    pub fn constraint_outputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.stages.iter().flat_map(|stage| stage.cost() + 1..stage.outputs().end)
    }

    /// For each state that is handed on, its position among the outputs and among the variables.
    pub fn continuity(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.stages.iter().flat_map(|stage| (stage.output..stage.cost()).zip(stage.variables().end..))
    }

    pub fn cost(&self, outputs: &[f64]) -> f64 {
        self.stages.iter().map(|stage| outputs[stage.cost()]).sum()
    }
}

/// The NLP about the present variables.
pub struct QpData {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
    pub jacobian: Vec<f64>,
    pub hessian: Vec<f64>,
    /// What the cost is multiplied by.
    pub cost_weight: f64,
}

/// Where the states of a descent start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Where the user guessed them, and else as `Simulation`.
    Guess,
    /// Where the point's controls take them.
    Simulation,
    /// Where the user guessed them, and else on a line between their known ends.
    Line,
}

/// What an NLP stands for. A function need not have any but the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Exact,
    /// Neighbouring stages are merged, and simulated loosely.
    Coarse,
    /// Jumps and corners are spread out.
    Smoothed,
    /// An easier problem, whose optimum only shows where to start.
    Preliminary,
    /// Each stage takes a mixture of its modes.
    Relaxed,
}

/// How a function is made into an NLP.
#[derive(Clone, Copy, Debug)]
pub struct Discretisation {
    pub form: Form,
    pub origin: Origin,
    /// Whether corners become unknowns.
    pub is_lifted: bool,
    /// The most work that one step of the SQP can be worth. A stage that would take more than its share of that fails.
    pub most_work: f64,
}

impl Discretisation {
    pub fn of(form: Form, origin: Origin) -> Discretisation {
        Discretisation { form, origin, is_lifted: true, most_work: f64::INFINITY }
    }
}

/// The scaled point of the search space that an NLP's variables stand for.
pub type Placement<'a> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'a>;

/// Variables are scaled to change by about 1. Constraints are scaled so that 1e-6 is their tolerance.
pub trait OcpNlp {
    fn dims(&self) -> &OcpDims;

    /// The variables to start from.
    fn start(&self) -> &[f64];

    /// Every stage from its own state. `None` if one fails.
    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()>;

    /// Every stage from the end of the one before. `feedback` may change a stage's controls once its states are known.
    fn roll(
        &mut self,
        variables: &mut [f64],
        feedback: &mut dyn FnMut(usize, &mut [f64]),
        outputs: &mut [f64],
    ) -> Option<()>;

    /// The derivatives of the outputs, and the lower triangles of the curvature of their weighted sum.
    fn differentiate(&mut self, variables: &[f64], jacobian: &mut [f64], weights: (&[f64], &mut [f64])) -> Option<()>;

    /// The multipliers of the function's own rows, given one for each output.
    fn multipliers(&self, weights: &[f64]) -> Vec<Multiplier>;

    /// From now on, takes the curvature as accurately as the derivatives.
    fn sharpen(&mut self);

    /// From now on, takes the derivatives as accurately as the values.
    fn tighten(&mut self);

    /// From now on, takes the differences in the controls this far to either side, or as usual for 0.
    fn blur(&mut self, width: f64);

    /// How many passes over all stages `differentiate` takes.
    fn passes(&self) -> u64;

    /// The work since the last call, as `Blackbox::work` counts it.
    fn take_work(&mut self) -> f64;

    /// In a smooth form: how far the guard of each jump and corner gets from 0.
    fn guard_ranges(&mut self, variables: &[f64]) -> Vec<f64>;

    /// Spreads each over a width, in its guard's unit. At first, all are infinite.
    fn set_widths(&mut self, widths: &[f64]);

    fn may_jump(&self) -> bool;

    fn has_corners(&self) -> bool;

    /// Whether corners have been replaced by unknowns, so that a solution may not be one of the function itself.
    fn is_lifted(&self) -> bool;
}
