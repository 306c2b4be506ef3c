//! Where a chain's numbers lie, and what the stage-wise search asks of a chain.

use crate::optim::kernels::padded;
use std::ops::Range;

/// One stage. Its variables are the states that it is handed, then its own controls. Its outputs are the next stage's
/// states, its cost, then its constraints, each of which must be at most 0, or 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub states: usize,
    pub size: usize,
    pub next: usize,
    pub constraints: usize,
    /// `size`, padded to whole vectors. It is the length of each row of slopes and curvature.
    pub width: usize,
    /// Where it starts among all variables, outputs, constraints, slopes and curvatures.
    pub variable: usize,
    pub output: usize,
    pub constraint: usize,
    pub slope: usize,
    pub bend: usize,
}

impl Link {
    pub fn variables(&self) -> Range<usize> {
        self.variable..self.variable + self.width
    }

    pub fn cost(&self) -> usize {
        self.output + self.next
    }

    pub fn outputs(&self) -> Range<usize> {
        self.output..self.cost() + 1 + self.constraints
    }

    /// The slopes of one of its outputs, counted from its first.
    pub fn slopes_of(&self, output: usize) -> Range<usize> {
        self.slope + output * self.width..self.slope + (output + 1) * self.width
    }

    pub fn bends(&self) -> Range<usize> {
        self.bend..self.bend + self.size * self.width
    }

    pub fn has_shape_of(&self, other: &Link) -> bool {
        (self.states, self.size, self.next, self.constraints)
            == (other.states, other.size, other.next, other.constraints)
    }

    /// The link that would follow it, with nothing in it yet.
    fn after(&self) -> Link {
        Link {
            states: self.next,
            variable: self.variables().end,
            output: self.outputs().end,
            constraint: self.constraint + self.constraints,
            slope: self.slope + self.outputs().len() * self.width,
            bend: self.bend + self.size * self.width,
            ..Link::default()
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Links {
    pub links: Vec<Link>,
    /// One per variable. States have no bounds.
    pub bounds: Vec<(f64, f64)>,
    /// One per constraint.
    pub is_equality: Vec<bool>,
    /// One per link: what the price of its constraints is multiplied by.
    pub firmness: Vec<f64>,
    /// The variables that multiply every rate, as a final time does, each with the value at which it would be nothing.
    pub stretches: Vec<(usize, f64)>,
    /// How many of a link's states move with time. The rest are unknowns that it carries.
    pub own_states: usize,
}

impl Links {
    /// Its offsets are the totals.
    pub fn end(&self) -> Link {
        self.links.last().map(Link::after).unwrap_or_default()
    }

    /// Adds a stage, given its controls' bounds and which of its constraints are equalities.
    pub fn push(&mut self, controls: &[(f64, f64)], next: usize, is_equality: &[bool]) -> Link {
        let (start, free) = (self.end(), (f64::NEG_INFINITY, f64::INFINITY));
        let size = start.states + controls.len();
        let link = Link { size, next, constraints: is_equality.len(), width: padded(size), ..start };
        self.bounds.resize(link.variable + link.states, free);
        self.bounds.extend(controls);
        self.bounds.resize(link.variables().end, free);
        self.is_equality.extend(is_equality);
        self.firmness.push(1.0);
        self.links.push(link);
        link
    }

    /// For each constraint, its position among the outputs.
    pub fn constraint_outputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.links.iter().flat_map(|link| link.cost() + 1..link.outputs().end)
    }

    /// For each state that is handed on, its position among the outputs and among the variables.
    pub fn joints(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.links.iter().flat_map(|link| (link.output..link.cost()).zip(link.variables().end..))
    }

    pub fn cost(&self, outputs: &[f64]) -> f64 {
        self.links.iter().map(|link| outputs[link.cost()]).sum()
    }
}

/// The chain about the present variables.
pub struct Quadratic {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
    pub slopes: Vec<f64>,
    pub bends: Vec<f64>,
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

/// How a function is made into a chain.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub origin: Origin,
    /// Whether corners become unknowns.
    pub is_lifted: bool,
    /// Whether neighbouring stages are merged, and simulated loosely. A short chain has no such form.
    pub is_coarse: bool,
}

/// The scaled point of the search space that a chain's variables stand for.
pub type Placement<'a> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'a>;

/// Variables are scaled to change by about 1. Constraints are scaled so that 1e-6 is their tolerance.
pub trait Chain {
    fn links(&self) -> &Links;

    /// The variables to start from.
    fn start(&self) -> &[f64];

    /// Every stage from its own state. `None` if one fails.
    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()>;

    /// Every stage from the end of the one before. `steer` may change a stage's controls once its states are known.
    fn roll(
        &mut self,
        variables: &mut [f64],
        steer: &mut dyn FnMut(usize, &mut [f64]),
        outputs: &mut [f64],
    ) -> Option<()>;

    /// The slopes of the outputs, and the lower triangles of the curvature of their weighted sum.
    fn differentiate(&mut self, variables: &[f64], slopes: &mut [f64], weights: (&[f64], &mut [f64])) -> Option<()>;

    /// From now on, takes the curvature as accurately as the slopes.
    fn sharpen(&mut self);

    /// From now on, takes the differences in the controls this far to either side, or as usual for 0.
    fn blur(&mut self, width: f64);

    /// How many passes over all stages `differentiate` takes.
    fn passes(&self) -> u64;

    /// The work since the last call, as `Blackbox::work` counts it.
    fn take_work(&mut self) -> f64;

    /// Whether corners have been replaced by unknowns, so that a solution may not be one of the function itself.
    fn is_lifted(&self) -> bool;
}
