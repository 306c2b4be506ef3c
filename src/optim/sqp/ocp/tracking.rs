//! A descent that follows an optimum as its problem moves on, as a controller's does from step to step.

use super::drift::Drift;
use super::initialisation::Initialisation;
use super::iterate::{self, OcpSqp, Regularity};
use super::projection::growth;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::linalg::{dot, largest};
use crate::optim::nlp::{OcpDims, OcpNlp};
use crate::optim::qp::Inequality;
use crate::optim::sqp::verdict::Verdict;

/// A constraint with more room than this share of its size is left out.
const REACH: f64 = 0.003;
/// The penalty is this many times the largest multiplier at the initialisation, and may rise by this factor within a step.
const PENALTY_PER_MULTIPLIER: f64 = 10.0;
const MOST_PENALTY_RISE: f64 = 16.0;
/// How much more expensive a constraint is that the plan would keep as it is.
const FIRMNESS: f64 = 100.0;
/// A constraint that a new state moves by less than this share of its size is not broken by that state.
const PUSH: f64 = 1e-5;
/// The least penalty, once it has arrived. It must outweigh any gain from staying outside a limit.
const LEAST_PENALTY: f64 = 300.0;
/// A Newton step leaves about the square of its error. It is taken to leave at least this share of its predicted reduction.
const LEAST_LEFT: f64 = 1e-3;
/// Defects are closed to this before a whole simulation is tried, and violations to this.
const CLOSED_DEFECT: f64 = 2e-8;
const CLOSED_VIOLATION: f64 = 2e-7;
/// The derivatives are trusted to tell the effect of defects only while no state strays further than this, in its unit.
const MOST_STRAY: f64 = 1e-2;
const HASTY_ITERATIONS: usize = 3;
/// A violation below this is within the tolerance.
const MET: f64 = 5e-7;
/// The regularisation is made for a scaled cost of order 1, and can swamp one that is below this.
const SMALL_COST: f64 = 0.01;

pub struct TrackingSqp<C: ?Sized> {
    sqp: OcpSqp<C>,
    drift: Drift,
    /// The relative gain that is no longer pursued.
    precision: f64,
    penalty: f64,
    /// Whether it has reached an optimum yet. Until then, its barrier is still falling.
    has_arrived: bool,
}

impl<C: OcpNlp + ?Sized> TrackingSqp<C> {
    /// `None` if the start cannot be evaluated.
    pub fn new(
        meter: &mut dyn Meter,
        nlp: Box<C>,
        regularity: Regularity,
        (precision, is_warm): (f64, bool),
    ) -> Budgeted<Option<Self>> {
        let initialisation = if is_warm { Initialisation::nearby(&*nlp) } else { Initialisation::cold(&*nlp) };
        Ok(OcpSqp::new(meter, nlp, initialisation, regularity)?.map(|sqp| TrackingSqp {
            drift: Drift::new(&sqp.dims),
            sqp,
            precision,
            penalty: LEAST_PENALTY,
            has_arrived: false,
        }))
    }

    pub fn has_arrived(&self) -> bool {
        self.has_arrived
    }

    pub fn nlp(&self) -> &C {
        &self.sqp.nlp
    }

    /// The most that an error grows along the plan.
    pub fn growth(&self) -> f64 {
        growth(&self.sqp.dims, &self.sqp.at.jacobian)
    }

    pub fn cost(&self) -> f64 {
        self.sqp.cost()
    }

    /// The NLP, its variables and their outputs. Whoever changes one keeps the others true, or calls `evaluate`.
    pub fn parts(&mut self) -> (&mut C, &mut [f64], &mut [f64]) {
        (&mut self.sqp.nlp, &mut self.sqp.at.variables, &mut self.sqp.at.outputs)
    }

    /// Gives each stage the controls, multipliers and curvature of its `source`, a later one.
    pub fn shift(&mut self, source: impl Fn(&C, usize) -> usize) {
        let OcpSqp { nlp, dims, at, qp, weights, merit, .. } = &mut self.sqp;
        for (index, to) in dims.stages.iter().enumerate() {
            let from = &dims.stages[source(nlp, index)];
            if from.variable > to.variable && from.has_shape_of(to) {
                at.variables.copy_within(from.variable + from.states..from.variables().end, to.variable + to.states);
                at.hessian.copy_within(from.hessian_range(), to.hessian);
                weights.copy_within(from.outputs(), to.output);
                merit.copy_stage(from, to);
                qp.inequalities.copy_stage(from, to);
            }
        }
    }

    /// Before a shift by a whole step, and after it.
    pub fn learn_drift(&mut self) {
        self.drift.learn(&self.sqp.dims, &self.sqp.at.variables);
    }

    pub fn add_drift(&mut self) {
        self.drift.add(&self.sqp.dims, &mut self.sqp.at.variables);
    }

    /// The share of its predicted reduction that the last step kept, if it was taken whole.
    pub fn reduction_ratio(&self) -> Option<f64> {
        self.sqp.reduction_ratio
    }

    /// Whether the last step could not be taken at all.
    pub fn is_stuck(&self) -> bool {
        self.sqp.streaks.failures > 0
    }

    /// From now on, a QP whose step is there leaves the rest of its multipliers to the next.
    pub fn hasten(&mut self) {
        self.sqp.qp.patience = HASTY_ITERATIONS;
    }

    /// With `differences`, the derivatives are taken too. Returns whether the stages could be simulated.
    pub fn evaluate(&mut self, meter: &mut dyn Meter, differences: bool) -> Budgeted<bool> {
        let sqp = &mut self.sqp;
        meter.spend(1)?;
        sqp.is_linearised &= !differences;
        let is_defined = sqp.nlp.evaluate(&sqp.at.variables, &mut sqp.at.outputs).is_some();
        Ok(is_defined && (!differences || sqp.linearise(meter)?))
    }

    /// Takes up the next problem. One that `must_violate` its constraints gets no higher penalty for that.
    pub fn begin(&mut self, least_cost: f64, must_violate: bool) {
        let sqp = &mut self.sqp;
        sqp.regularity.least_cost = least_cost;
        sqp.indifference = self.precision * sqp.size();
        let floor = 0.5 * sqp.indifference / sqp.qp.terms();
        if self.has_arrived {
            sqp.qp.inequalities.set_penalty(self.penalty);
            (sqp.barrier, sqp.qp.closing) = (floor, 1.0);
            // What the last problem's final digits needed would make any start of this one look stationary.
            if sqp.qp.patience == usize::MAX && sqp.size() < SMALL_COST {
                sqp.qp.regularisation = sqp.qp.regularisation.min(sqp.size());
            }
            (sqp.streaks.failures, sqp.streaks.idle, sqp.streaks.short) = (0, 0, 0);
        }
        sqp.highest_penalty =
            if must_violate && self.has_arrived { self.penalty } else { MOST_PENALTY_RISE * self.penalty };
        if self.has_arrived || must_violate {
            self.rank_constraints();
        }
    }

    /// One Newton step. `Stationary` says that another would not pay.
    pub fn step(&mut self, meter: &mut dyn Meter) -> Budgeted<Verdict> {
        let sqp = &mut self.sqp;
        let verdict = sqp.step(meter, self.precision)?;
        let enough = self.precision * sqp.size();
        let left = sqp.reduction_ratio.map_or(1.0, |reduction_ratio| (1.0 - reduction_ratio).powi(2).max(LEAST_LEFT))
            * sqp.predicted_reduction;
        let is_calm = sqp.barrier * sqp.qp.terms() <= 2.0 * enough && sqp.blur == 0.0;
        let is_penalised = sqp.qp.inequalities.strain() < 0.9 || sqp.qp.inequalities.penalty >= sqp.highest_penalty;
        let has_settled =
            is_calm && is_penalised && left <= enough && (sqp.is_unregularised() || sqp.predicted_reduction <= enough);
        let verdict = if has_settled { Verdict::Stationary } else { verdict };
        if verdict == Verdict::Stationary && !self.has_arrived {
            let inequalities = &mut sqp.qp.inequalities;
            self.penalty = (PENALTY_PER_MULTIPLIER * inequalities.strain() * inequalities.penalty)
                .min(sqp.highest_penalty)
                .max(LEAST_PENALTY);
            (inequalities.reach, self.has_arrived) = (REACH, true);
        }
        Ok(verdict)
    }

    /// For an optimum that has moved too far for a low barrier to follow it: goes on as a descent from nearby begins.
    pub fn start_again(&mut self) {
        let sqp = &mut self.sqp;
        let Initialisation { gap, penalty, regularisation, .. } = Initialisation::refined(&sqp.dims, &sqp.at.variables);
        let inequalities = &mut sqp.qp.inequalities;
        inequalities.constraints.iter_mut().for_each(|constraint| constraint.firmness = constraint.usual_firmness);
        (inequalities.penalty, inequalities.reach, sqp.qp.regularisation) = (penalty, iterate::REACH, regularisation);
        (sqp.barrier, sqp.qp.closing, self.has_arrived) = (gap / sqp.qp.terms(), 1.0, false);
        sqp.qp.inequalities.begin(&sqp.at, sqp.barrier);
    }

    /// The stages in which a constraint is broken.
    pub fn violated_stages(&self) -> impl Iterator<Item = usize> {
        let (OcpDims { stages, is_equality, .. }, outputs) = (&self.sqp.dims, &self.sqp.at.outputs);
        (0..stages.len()).filter(move |&index| {
            let mut own = outputs[stages[index].cost() + 1..stages[index].outputs().end]
                .iter()
                .zip(&is_equality[stages[index].constraint..]);
            own.any(|(&value, &is_equality)| value > MET || (is_equality && value < -MET))
        })
    }

    /// Whether the last QP could not meet its constraints at any penalty that it was allowed.
    pub fn is_strained(&self) -> bool {
        self.sqp.qp.inequalities.strain() > 0.9 && self.violated_stages().next().is_some()
    }

    /// Closes the defects, so that one whole simulation does what the stages say. Each `attempt` closes them further.
    pub fn close_defects(&mut self, meter: &mut dyn Meter, attempt: i32) -> Budgeted<()> {
        let sqp = &mut self.sqp;
        sqp.close_defects(meter, CLOSED_DEFECT * 0.1f64.powi(attempt), CLOSED_VIOLATION)?;
        std::mem::swap(&mut sqp.at.variables, &mut sqp.trial.variables);
        std::mem::swap(&mut sqp.at.outputs, &mut sqp.trial.outputs);
        Ok(())
    }

    /// Hands each constraint to `visit`, with what the defects before it add to its value, where that could break it. Returns
    /// the furthest that they take any state.
    fn propagate_defects(&mut self, mut visit: impl FnMut(&mut Inequality, f64, f64)) -> f64 {
        let OcpSqp { dims, at, spare, qp, .. } = &mut self.sqp;
        let (strays, mut furthest) = (&mut spare.variables, 0.0f64);
        strays.fill(0.0);
        for stage in dims.stages.iter().filter(|_| !dims.is_equality.is_empty()) {
            let (own, later) = strays[stage.variable..].split_at_mut(stage.width);
            let (effect, stray) = (|output: usize| dot(&at.jacobian[stage.jacobian_row(output)], own), largest(own));
            for (k, next) in later[..stage.next].iter_mut().enumerate() {
                *next = at.outputs[stage.output + k] - at.variables[stage.variables().end + k] + effect(k);
            }
            for constraint in &mut qp.inequalities.constraints[stage.constraint..][..stage.constraints] {
                let value = at.outputs[constraint.output];
                let is_far = !constraint.is_equality && value + 20.0 * constraint.size * stray < 0.0;
                visit(constraint, value, if is_far { 0.0 } else { effect(constraint.output - stage.output) });
            }
            furthest = furthest.max(stray);
        }
        furthest
    }

    /// Whether every constraint holds with room for twice what the defects between the stages could do to it.
    pub fn is_clear(&mut self) -> bool {
        let mut holds = true;
        let stray = self.propagate_defects(|constraint, value, effect| {
            holds &= (if constraint.is_equality { value.abs() - MET } else { value }) + 2.0 * effect.abs() <= 0.0;
        });
        holds && stray < MOST_STRAY
    }

    /// A limit that the plan would keep as it is must not be given up to relieve one that the new state breaks.
    fn rank_constraints(&mut self) {
        let penalty = self.sqp.qp.inequalities.penalty;
        self.propagate_defects(|constraint, value, effect| {
            let old = constraint.penalty(penalty);
            let is_excused =
                constraint.firmness <= constraint.usual_firmness || effect > value.max(PUSH * constraint.size);
            constraint.firmness = constraint.usual_firmness
                * if constraint.is_equality || (is_excused && value + effect > MET) { 1.0 } else { FIRMNESS };
            if constraint.is_working {
                constraint.change_penalty(old, constraint.penalty(penalty));
            }
        });
    }
}
