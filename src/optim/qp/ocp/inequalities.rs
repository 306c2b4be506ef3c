//! The constraints and bounds of an NLP's QP, with the slacks and multipliers that one solve leaves to the next.
//!
//! Every constraint is elastic: `value + below - above = 0`, where `above` has a penalty, and for an equality `below`
//! too. So there is always a solution.

use crate::optim::kernels::dot;
use crate::optim::nlp::{OcpDims, QpData, StageDims};

#[derive(Clone, Copy)]
pub struct Inequality {
    pub output: usize,
    /// Where its derivatives start, and how many they are.
    pub jacobian: (usize, usize),
    pub is_equality: bool,
    /// How much it changes over a unit of the variables, which its penalty is for.
    pub size: f64,
    /// What its penalty is multiplied by, and what the NLP says of that.
    pub firmness: f64,
    pub usual_firmness: f64,
    /// Whether it takes part in the iterations. The others are only looked at afterwards.
    pub is_working: bool,
    /// Of `below` and of `above`.
    pub slacks: [f64; 2],
    pub duals: [f64; 2],
}

impl Inequality {
    pub fn row<'s>(&self, jacobian: &'s [f64]) -> &'s [f64] {
        &jacobian[self.jacobian.0..][..self.jacobian.1]
    }

    pub fn multiplier(&self) -> f64 {
        match (self.is_working, self.is_equality) {
            (false, _) => 0.0,
            (_, true) => (self.duals[0] - self.duals[1]) / 2.0,
            _ => self.duals[0],
        }
    }

    /// What a unit of its violation costs.
    pub fn penalty(&self, penalty: f64) -> f64 {
        penalty * self.firmness / self.size
    }

    /// Keeps its multiplier, unless the new penalty cannot bear that.
    pub fn change_penalty(&mut self, old: f64, new: f64) {
        let [below, above] = self.duals;
        let kept = [if self.is_equality { below + new - old } else { below }, above + new - old];
        self.duals = if kept[0].min(kept[1]) > 0.0 { kept } else { [below, above].map(|dual| dual * new / old) };
    }

    /// Puts it on the central path, as far as its value allows.
    pub fn activate(&mut self, value: f64, penalty: f64, barrier: f64) {
        let (penalty, room) = (self.penalty(penalty), (-value).max(barrier.sqrt() * self.size));
        let dual = (barrier / room).min(penalty / 2.0);
        self.duals = if self.is_equality { [penalty; 2] } else { [dual, penalty - dual] };
        (self.slacks, self.is_working) = (self.duals.map(|dual| barrier / dual), true);
    }
}

pub struct Bound {
    pub variable: usize,
    /// 1 for an upper bound and -1 for a lower one.
    pub side: f64,
    limit: f64,
}

impl Bound {
    pub fn room(&self, variables: &[f64]) -> f64 {
        (self.side * (self.limit - variables[self.variable])).max(f64::EPSILON)
    }

    /// Its place among `Inequalities::bound_duals`.
    pub fn slot(&self) -> usize {
        2 * self.variable + usize::from(self.side > 0.0)
    }
}

pub struct Inequalities {
    pub constraints: Vec<Inequality>,
    pub bounds: Vec<Bound>,
    /// Two per variable.
    pub bound_duals: Vec<f64>,
    pub penalty: f64,
    /// A constraint with more room than this many times its size is left out, until a step would break it.
    pub reach: f64,
}

impl Inequalities {
    pub fn new(dims: &OcpDims) -> Inequalities {
        let sides = dims.bounds.iter().enumerate().flat_map(|(variable, &(lower, upper))| {
            [Bound { variable, side: -1.0, limit: lower }, Bound { variable, side: 1.0, limit: upper }]
        });
        let constraint = |(stage, j, firmness): (&StageDims, usize, f64)| Inequality {
            output: stage.cost() + 1 + j,
            jacobian: (stage.jacobian_row(stage.next + 1 + j).start, stage.width),
            is_equality: dims.is_equality[stage.constraint + j],
            size: 1.0,
            firmness,
            usual_firmness: firmness,
            is_working: true,
            slacks: [0.0; 2],
            duals: [0.0; 2],
        };
        let places = dims
            .stages
            .iter()
            .zip(&dims.firmness)
            .flat_map(|(stage, &firmness)| (0..stage.constraints).map(move |j| (stage, j, firmness)));
        Inequalities {
            constraints: places.map(constraint).collect(),
            bounds: sides.filter(|bound| bound.limit.is_finite()).collect(),
            bound_duals: vec![0.0; 2 * dims.bounds.len()],
            penalty: 1.0,
            reach: f64::INFINITY,
        }
    }

    pub fn penalty_of(&self, constraint: usize) -> f64 {
        self.constraints[constraint].penalty(self.penalty)
    }

    /// Starts on the central path, as far as the variables allow.
    pub fn begin(&mut self, at: &QpData, barrier: f64) {
        for constraint in &mut self.constraints {
            let (row, value) = (constraint.row(&at.jacobian), at.outputs[constraint.output]);
            let size = dot(row, row).sqrt().max(value.abs() / 10.0);
            constraint.size = if size > 1e-6 { size } else { 1.0 };
            constraint.activate(value, self.penalty, barrier);
        }
        self.bounds.iter().for_each(|bound| self.bound_duals[bound.slot()] = barrier / bound.room(&at.variables));
    }

    /// Adds the constraints that have come within reach, and lets the others sleep.
    pub fn screen(&mut self, outputs: &[f64], barrier: f64) {
        for constraint in &mut self.constraints {
            let value = outputs[constraint.output];
            // One that the last solve left without room is about to be needed, wherever its value is now.
            let room = if constraint.is_working { constraint.slacks[0].min(-value) } else { -value };
            if !constraint.is_equality && room > self.reach * constraint.size {
                constraint.is_working = false;
            } else if !constraint.is_working {
                constraint.activate(value, self.penalty, barrier);
            }
        }
    }

    pub fn set_penalty(&mut self, penalty: f64) {
        for constraint in
            self.constraints.iter_mut().filter(|constraint| constraint.is_working && penalty != self.penalty)
        {
            constraint.change_penalty(constraint.penalty(self.penalty), constraint.penalty(penalty));
        }
        self.penalty = penalty;
    }

    /// The largest multiplier, as a share of its penalty.
    pub fn strain(&self) -> f64 {
        let weight = |constraint: &Inequality| constraint.multiplier().abs() * constraint.size / constraint.firmness;
        self.constraints.iter().map(weight).fold(0.0, f64::max) / self.penalty
    }

    /// The sum of the constraints' violations, each relative to its size.
    pub fn violation(&self, value: impl Fn(usize) -> f64) -> f64 {
        let excess =
            |own: &Inequality| (if own.is_equality { value(own.output).abs() } else { value(own.output) }, own.size);
        self.constraints
            .iter()
            .map(excess)
            .filter(|(excess, _)| *excess > 0.0)
            .map(|(excess, size)| excess / size)
            .sum()
    }

    /// Gives a stage what another of the same shape has.
    pub fn copy_stage(&mut self, from: &StageDims, to: &StageDims) {
        self.bound_duals.copy_within(2 * from.variable..2 * from.variables().end, 2 * to.variable);
        for j in 0..to.constraints {
            let Inequality { output, jacobian, is_equality, .. } = self.constraints[to.constraint + j];
            self.constraints[to.constraint + j] =
                Inequality { output, jacobian, is_equality, ..self.constraints[from.constraint + j] };
        }
    }
}
