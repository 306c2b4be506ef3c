//! A primal-dual interior-point method for the quadratic programme of an NLP.
//!
//! The method stops on the central path, at a given barrier weight, and the next QP starts from there.

use super::inequalities::{Inequalities, Inequality};
use super::riccati::{Riccati, Stiffness};
use crate::halt::Halt;
use crate::optim::kernels::dot;
use crate::optim::linalg;
use crate::optim::linalg::add_scaled;
use crate::optim::nlp::{OcpDims, QpData};

/// The share of the way to a bound that one step may go.
const TO_THE_BOUND: f64 = 0.995;
/// Bounds a constraint's stiffness, so that the recursion keeps enough digits for the rest of the curvature.
const LEAST_GIVE: f64 = 1e-10;
/// Each step aims at this share of the present complementarity, or at the target.
const CENTRING: f64 = 0.1;
/// A short step is corrected to keep each product within this factor of its aim over a step that is this much longer.
const SPREAD: f64 = 10.0;
const AMBITION: f64 = 0.4;
const MOST_CORRECTIONS: usize = 2;
/// A solution is blocked if after this many iterations this share of the way remains.
const BLOCKED_AFTER: usize = 8;
const BLOCKED_SHARE: f64 = 0.5;
/// Without convexity the regularisation grows by this factor, from at least this much.
const REGULARISATION_RISE: f64 = 4.0;
const LEAST_CONVEXIFICATION: f64 = 1e-5;
/// Multipliers as high as this belong to constraints that are broken or degenerate. A regularisation that outweighed their
/// curvature would stop all progress, so past the cost's own size, the curvature gives way instead, down to this share.
const HIGH_PENALTY: f64 = 100.0;
const LEAST_HESSIAN_SHARE: f64 = 1e-3;

/// A final time that collapses takes all control with it, so its relative change weighs this much more than a state's.
const FIRMNESS: f64 = 10.0;

/// A direction for the step, and for the slack and the multiplier of each complementary pair.
#[derive(Clone)]
struct Direction {
    step: Vec<f64>,
    changes: Vec<f64>,
    slacks: Vec<f64>,
    duals: Vec<f64>,
    lengths: (f64, f64),
}

pub struct OcpQpIpm {
    pub inequalities: Inequalities,
    /// Copies of the constraints that are in the working set, and their numbers.
    working: Vec<Inequality>,
    numbers: Vec<usize>,
    /// The pairs: each such constraint's `below`, then each one's `above`, then the bounds.
    slacks: Vec<f64>,
    duals: Vec<f64>,
    aims: Vec<f64>,
    /// The weight of the step's squared length, per unit of the horizon.
    pub regularisation: f64,
    /// The share of the stages' curvature that the last QP took.
    pub hessian_share: f64,

    /// The share of the defects that the step is asked to close. No regularisation can shorten that part of it.
    pub closing: f64,
    /// After this many iterations, it ends as soon as the step meets its constraints, whatever the multipliers.
    pub patience: usize,
    /// The solution so far, how it changes each output, and each output's multiplier.
    pub step: Vec<f64>,
    pub changes: Vec<f64>,
    pub weights: Vec<f64>,
    /// Factorisations and solves so far.
    pub effort: (f64, f64),
    pub riccati: Riccati,
    direction: Direction,
    spare: Direction,
    /// What the regularisation weighs each variable's squared move by.
    metric: Vec<f64>,
    diagonal: Vec<f64>,
    stiffness: Vec<f64>,
    gradient: Vec<f64>,
    pulls: Vec<f64>,
    defects: Vec<f64>,
}

fn longest(values: &[f64], changes: &[f64]) -> f64 {
    let fall = values
        .iter()
        .zip(changes)
        .fold(0.0, |most, (value, change)| if -change > most * value { -change / value } else { most });
    (TO_THE_BOUND / fall).min(1.0)
}

impl OcpQpIpm {
    pub fn new(dims: &OcpDims) -> OcpQpIpm {
        let (inequalities, end) = (Inequalities::new(dims), dims.end());
        let (count, pairs) =
            (inequalities.constraints.len(), 2 * inequalities.constraints.len() + inequalities.bounds.len());
        let [step, diagonal, metric, gradient] = [(); 4].map(|()| vec![0.0; end.variable]);
        let [changes, weights, pulls, defects] = [(); 4].map(|()| vec![0.0; end.output]);
        let [slacks, duals, aims] = [(); 3].map(|()| vec![0.0; pairs]);
        let direction = Direction {
            step: step.clone(),
            changes: changes.clone(),
            slacks: slacks.clone(),
            duals: duals.clone(),
            lengths: (0.0, 0.0),
        };
        OcpQpIpm {
            working: inequalities.constraints.clone(),
            numbers: (0..count).collect(),
            stiffness: vec![0.0; count],
            riccati: Riccati::new(dims),
            spare: direction.clone(),
            regularisation: 0.0,
            hessian_share: 1.0,

            closing: 1.0,
            patience: usize::MAX,
            effort: (0.0, 0.0),
            inequalities,
            slacks,
            duals,
            aims,
            step,
            changes,
            weights,
            direction,
            metric,
            diagonal,
            gradient,
            pulls,
            defects,
        }
    }

    /// How many barrier terms hold a solution away from the optimum, each by the barrier's weight.
    pub fn terms(&self) -> f64 {
        (self.working.len() + self.inequalities.bounds.len()).max(1) as f64
    }

    /// Starts the QP again, exactly on the central path, at a weight as large as its violations. That takes some
    /// iterations to come down from, but none of them is blocked, however many constraints must change sides.
    fn recentre(&mut self, at: &QpData, barrier: f64) {
        let count = self.working.len();
        let weight = barrier
            .max(self.inequalities.penalty * self.inequalities.violation(|output| at.outputs[output]) / self.terms())
            .max(self.complementarity());
        for (j, constraint) in self.working.iter().enumerate() {
            let penalty =
                constraint.penalty(self.inequalities.penalty) * if constraint.is_equality { 2.0 } else { 1.0 };
            let pull = at.outputs[constraint.output] * penalty / weight;
            let lesser = 2.0 * penalty / (2.0 + pull.abs() + pull.hypot(2.0));
            (self.duals[j], self.duals[count + j]) =
                if pull > 0.0 { (penalty - lesser, lesser) } else { (lesser, penalty - lesser) };
            (self.slacks[j], self.slacks[count + j]) = (weight / self.duals[j], weight / self.duals[count + j]);
        }
        for (t, bound) in (2 * count..).zip(&self.inequalities.bounds) {
            self.slacks[t] = bound.room(&at.variables);
            self.duals[t] = weight / self.slacks[t];
        }
        self.step.fill(0.0);
        self.changes.fill(0.0);
    }

    /// Takes up a new QP, with the multipliers of the last.
    fn resume(&mut self, dims: &OcpDims, at: &QpData, barrier: f64) {
        let Inequalities { constraints, bounds, bound_duals, .. } = &self.inequalities;
        self.numbers.clear();
        self.numbers.extend((0..constraints.len()).filter(|&number| constraints[number].is_working));
        self.working.clear();
        self.working.extend(self.numbers.iter().map(|&number| constraints[number]));
        let count = self.working.len();
        let OcpQpIpm { slacks, duals, aims, direction, spare, .. } = self;
        for pairs in
            [slacks, duals, aims, &mut direction.slacks, &mut direction.duals, &mut spare.slacks, &mut spare.duals]
        {
            pairs.resize(2 * count + bounds.len(), 0.0);
        }
        for (j, Inequality { slacks, duals, output, is_equality, .. }) in self.working.iter().enumerate() {
            self.slacks[j] = if *is_equality { slacks[0] } else { slacks[0].max(-at.outputs[*output]) };
            (self.slacks[count + j], self.duals[j], self.duals[count + j]) = (slacks[1], duals[0], duals[1]);
        }
        for (t, bound) in (2 * count..).zip(bounds) {
            let slack = bound.room(&at.variables);
            (self.slacks[t], self.duals[t]) =
                (slack, bound_duals[bound.slot()].clamp(barrier / slack / 1e2, barrier / slack * 1e8));
        }
        self.step.fill(0.0);
        self.changes.fill(0.0);
        dims.continuity().for_each(|(output, variable)| {
            self.defects[output] = self.closing * (at.outputs[output] - at.variables[variable])
        });
    }

    fn keep_multipliers(&mut self) {
        let count = self.working.len();
        for (j, &number) in self.numbers.iter().enumerate() {
            let constraint = &mut self.inequalities.constraints[number];
            (constraint.slacks, constraint.duals) =
                ([self.slacks[j], self.slacks[count + j]], [self.duals[j], self.duals[count + j]]);
        }
        for (bound, dual) in self.inequalities.bounds.iter().zip(&self.duals[2 * count..]) {
            self.inequalities.bound_duals[bound.slot()] = *dual;
        }
    }

    /// Works out what the step does to the inactive constraints. If it breaks one, adds all that it comes near.
    fn activate_violated(&mut self, dims: &OcpDims, at: &QpData, barrier: f64) -> bool {
        let mut is_broken = false;
        for stage in dims.stages.iter().filter(|_| self.working.len() < self.inequalities.constraints.len()) {
            for constraint in self.inequalities.constraints[stage.constraint..][..stage.constraints]
                .iter()
                .filter(|own| !own.is_working)
            {
                self.changes[constraint.output] = dot(constraint.row(&at.jacobian), &self.step[stage.variables()]);
                is_broken |= at.outputs[constraint.output] + self.changes[constraint.output] > 0.0;
            }
        }
        for constraint in self.inequalities.constraints.iter_mut().filter(|own| is_broken && !own.is_working) {
            if at.outputs[constraint.output] + 2.0 * self.changes[constraint.output].abs() > 0.0 {
                constraint.activate(at.outputs[constraint.output], self.inequalities.penalty, barrier);
            }
        }
        is_broken
    }

    /// A state that has outgrown its unit may move in proportion, and a final time moves by shares of itself.
    fn measure(&mut self, dims: &OcpDims, variables: &[f64]) {
        let (weight, stages) = (1.0 / dims.stages.len() as f64, &dims.stages[1..]);
        self.metric.fill(weight);
        for state in 0..dims.own_states {
            let size = stages.iter().fold(1.0f64, |most, stage| most.max(variables[stage.variable + state].abs()));
            stages.iter().for_each(|stage| self.metric[stage.variable + state] = weight / (size * size));
        }
        for &(variable, nothing) in &dims.stretches {
            self.metric[variable] += FIRMNESS / (variables[variable] - nothing).powi(2);
        }
    }

    /// What the regularisation adds to the curvature along the step.
    pub fn regularisation_term(&self) -> f64 {
        self.regularisation * self.step.iter().zip(&self.metric).map(|(step, weight)| step * step * weight).sum::<f64>()
    }

    fn factor(&mut self, dims: &OcpDims, at: &QpData) -> Option<()> {
        let count = self.working.len();
        for (j, (stiffness, constraint)) in self.stiffness.iter_mut().zip(&self.working).enumerate() {
            let give = self.slacks[j] / self.duals[j] + self.slacks[count + j] / self.duals[count + j];
            *stiffness = 1.0 / (give + LEAST_GIVE * constraint.size * constraint.size);
        }
        while self.regularisation < 1e20 {
            self.diagonal
                .iter_mut()
                .zip(&self.metric)
                .for_each(|(entry, weight)| *entry = self.regularisation * weight);
            for (t, bound) in (2 * count..).zip(&self.inequalities.bounds) {
                self.diagonal[bound.variable] += self.duals[t] / self.slacks[t];
            }
            self.effort.0 += 1.0;
            let stiffness = Stiffness {
                hessian: &at.hessian,
                hessian_share: self.hessian_share,

                diagonal: &self.diagonal,
                constraints: &self.working,
                weights: &self.stiffness,
            };
            if self.riccati.factor(dims, &at.jacobian, &stiffness).is_some() {
                return Some(());
            }
            let is_inflated = self.inequalities.penalty >= HIGH_PENALTY && self.regularisation >= 1.0;
            if is_inflated && self.hessian_share > LEAST_HESSIAN_SHARE {
                self.hessian_share /= REGULARISATION_RISE;
            } else {
                self.regularisation = (REGULARISATION_RISE * self.regularisation).max(LEAST_CONVEXIFICATION);
            }
        }
        None
    }

    /// The Newton direction towards each pair's aim, left in `spare`.
    fn aim(&mut self, dims: &OcpDims, at: &QpData) {
        let (count, slacks, duals, aims) = (self.working.len(), &self.slacks, &self.duals, &self.aims);
        let offset =
            |j: usize, output: usize| at.outputs[output] + aims[j] / duals[j] - aims[count + j] / duals[count + j];
        for (j, constraint) in self.working.iter().enumerate() {
            let multiplier = if constraint.is_equality { (duals[j] - duals[count + j]) / 2.0 } else { duals[j] };
            self.pulls[constraint.output] = multiplier + self.stiffness[j] * offset(j, constraint.output);
        }
        dims.stages.iter().for_each(|stage| self.pulls[stage.cost()] = at.cost_weight);
        self.gradient.fill(0.0);
        for (t, bound) in (2 * count..).zip(&self.inequalities.bounds) {
            self.gradient[bound.variable] += (bound.side * aims[t] - duals[t] * self.step[bound.variable]) / slacks[t];
        }
        let new = &mut self.spare;
        self.riccati.solve(
            dims,
            (&at.jacobian, &self.working),
            (&self.gradient, &self.pulls, &self.defects),
            &mut new.step,
            &mut new.changes,
        );
        self.effort.1 += 1.0;
        for (j, constraint) in self.working.iter().enumerate() {
            let rise = self.stiffness[j] * (offset(j, constraint.output) + new.changes[constraint.output]);
            for (t, rise) in [(j, rise), (count + j, -rise)] {
                (new.duals[t], new.slacks[t]) = (rise, (aims[t] - slacks[t] * rise) / duals[t] - slacks[t]);
            }
        }
        for (t, bound) in (2 * count..).zip(&self.inequalities.bounds) {
            new.slacks[t] = bound.side * (self.step[bound.variable] - new.step[bound.variable]);
            new.duals[t] = (aims[t] - duals[t] * new.slacks[t]) / slacks[t] - duals[t];
        }
        new.lengths = (longest(slacks, &new.slacks), longest(duals, &new.duals));
    }

    /// Gondzio's correction: moves the aims of the pairs that would stop a longer step.
    fn correct_aims(&mut self, target: f64) {
        let Direction { slacks, duals, lengths, .. } = &self.direction;
        let (primal, dual) = ((lengths.0 + AMBITION).min(1.0), (lengths.1 + AMBITION).min(1.0));
        for t in 0..self.aims.len() {
            let product = (self.slacks[t] + primal * slacks[t]) * (self.duals[t] + dual * duals[t]);
            self.aims[t] += (product.clamp(target / SPREAD, target * SPREAD) - product).max(-target * SPREAD);
        }
    }

    fn complementarity(&self) -> f64 {
        linalg::dot(&self.slacks, &self.duals) / self.slacks.len().max(1) as f64
    }

    /// Solves the QP at this weight of the barrier. Returns the share of the defects that the step closes, which is
    /// less than 1 if the iterations or the time ran out.
    pub fn solve(&mut self, dims: &OcpDims, at: &QpData, barrier: f64, effort: (usize, &Halt)) -> Option<f64> {
        self.hessian_share = 1.0;
        self.inequalities.screen(&at.outputs, barrier);
        self.measure(dims, &at.variables);
        let solved = loop {
            self.resume(dims, at, barrier);
            let solved = self.iterate(dims, at, barrier, effort)?;
            self.keep_multipliers();
            if !self.activate_violated(dims, at, barrier) || effort.1.reason().is_some() {
                break solved;
            }
        };
        self.inequalities
            .constraints
            .iter()
            .for_each(|constraint| self.weights[constraint.output] = constraint.multiplier());
        dims.stages.iter().for_each(|stage| self.weights[stage.cost()] = at.cost_weight);
        self.step.iter().chain(&self.weights).all(|value| value.is_finite()).then_some(solved)
    }

    fn iterate(
        &mut self,
        dims: &OcpDims,
        at: &QpData,
        barrier: f64,
        (most_iterations, halt): (usize, &Halt),
    ) -> Option<f64> {
        let (mut open, mut was_last_refused) = (1.0, false);
        for iteration in 0..most_iterations {
            if iteration == BLOCKED_AFTER && open > BLOCKED_SHARE {
                self.recentre(at, barrier);
                open = 1.0;
            }
            self.factor(dims, at)?;
            let target = barrier.max(CENTRING * self.complementarity());
            self.aims.fill(target);
            for correction in 0..=MOST_CORRECTIONS {
                self.aim(dims, at);
                let worth = |direction: &Direction| direction.lengths.0 + direction.lengths.1;
                was_last_refused = correction > 0 && worth(&self.spare) < 1.02 * worth(&self.direction);
                if was_last_refused {
                    break;
                }
                std::mem::swap(&mut self.direction, &mut self.spare);
                if worth(&self.direction) > 2.0 - AMBITION / 2.0 {
                    break;
                }
                self.correct_aims(target);
            }
            let Direction { step, changes, slacks, duals, lengths: (primal, dual) } = &self.direction;
            self.step
                .iter_mut()
                .zip(step)
                .chain(self.changes.iter_mut().zip(changes))
                .for_each(|(old, new)| *old += primal * (new - *old));
            add_scaled(&mut self.slacks, *primal, slacks);
            add_scaled(&mut self.duals, *dual, duals);
            open *= 1.0 - primal;
            let is_solved = open < 1e-3 && *primal > 0.9 && *dual > 0.5 && self.complementarity() < 3.0 * barrier;
            if is_solved || (iteration + 1 >= self.patience && open < 0.02) || halt.reason().is_some() {
                break;
            }
        }
        self.riccati.costates(
            dims,
            if was_last_refused { &self.spare.step } else { &self.direction.step },
            &mut self.weights,
        );
        Some(1.0 - open)
    }

    /// Factors again, so that corrections hold the constraints that these outputs break, whether or not the last solution did.
    /// Returns whether there were any that they did not hold.
    pub fn hold(&mut self, dims: &OcpDims, at: &QpData, outputs: &[f64]) -> bool {
        let (count, mut has_changed) = (self.working.len(), false);
        for j in (0..count).filter(|&j| outputs[self.working[j].output] > 0.0 && !self.working[j].is_equality) {
            has_changed |= self.slacks[j] > 0.0;
            (self.slacks[j], self.slacks[count + j]) = (0.0, 0.0);
        }
        has_changed && self.factor(dims, at).is_some()
    }

    /// The least change, by the last factors, that takes these errors out of the outputs.
    pub fn correction(&mut self, dims: &OcpDims, jacobian: &[f64], errors: &[f64]) -> &[f64] {
        self.pulls.fill(0.0);
        for (constraint, stiffness) in self.working.iter().zip(&self.stiffness) {
            self.pulls[constraint.output] = stiffness * errors[constraint.output];
        }
        self.gradient.fill(0.0);
        let new = &mut self.spare;
        self.riccati.solve(
            dims,
            (jacobian, &self.working),
            (&self.gradient, &self.pulls, errors),
            &mut new.step,
            &mut new.changes,
        );
        self.effort.1 += 1.0;
        &new.step
    }

    /// Fills in how a stage's controls should change, given how its states have.
    pub fn feed_back(&self, dims: &OcpDims, stage: usize, change: &mut [f64]) {
        self.riccati.feed_back(&dims.stages[stage], change);
    }
}
