//! Turns a descent's variables into a point that one whole simulation finds feasible.

use super::iterate::{Iterate, OcpSqp};
use super::line_search::move_inside;
use crate::optim::blackbox::Purpose;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::linalg::{dot, largest};
use crate::optim::nlp::{OcpDims, OcpNlp, Placement, StageDims};
use crate::optim::oracle::{Oracle, Trial};

/// Defects and violations are closed to this before a whole simulation is tried.
const CLOSED_DEFECT: f64 = 1e-10;
const CLOSED_VIOLATION: f64 = 5e-8;
/// Corrections go on while each leaves no more than this share.
const LEAST_PROGRESS: f64 = 0.7;
const MOST_CORRECTIONS: usize = 12;
const MOST_ROLLS: usize = 4;
/// Each retreat: the share of the cost that it gives up, and its regularisation.
const RETREATS: [(f64, f64); 3] = [(1e-6, 1e-1), (1e-5, 1e1), (1e-4, 1e3)];
/// The most steps in each, and its factor on the penalty.
const MOST_RETREATING_STEPS: usize = 8;
const RETREATING_PENALTY: f64 = 10.0;
/// The growth of errors over the horizon that makes a plant unstable, and the units that it has then gone if it has run away.
const UNSTABLE: f64 = 1e6;
const RUNAWAY: f64 = 1e3;

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// Corrects the trial towards closed defects and met constraints, with the derivatives and factors at hand.
    fn project(&mut self) {
        let Iterate { variables, outputs } = &mut self.trial;
        self.dims
            .continuity()
            .for_each(|(output, variable)| self.errors[output] = outputs[output] - variables[variable]);
        for (output, &is_equality) in self.dims.constraint_outputs().zip(&self.dims.is_equality) {
            self.errors[output] = if is_equality { outputs[output] } else { 1.5 * outputs[output].max(0.0) };
        }
        move_inside(&self.dims, variables, self.qp.correction(&self.dims, &self.at.jacobian, &self.errors));
    }

    /// Makes the trial a copy of the present variables, corrected until its defects and violations are within these limits.
    pub(super) fn close_defects(
        &mut self,
        meter: &mut dyn Meter,
        most_defect: f64,
        most_violation: f64,
    ) -> Budgeted<()> {
        self.trial.take_from(&self.at.variables, &self.at.outputs);
        let distance = |own: &Self| {
            let (defect, violation) = own.shortfall(&own.trial.variables, &own.trial.outputs);
            (defect / most_defect).max(violation / most_violation)
        };
        let mut least = distance(self);
        for _ in 0..MOST_CORRECTIONS {
            if least <= 1.0 || meter.is_late() {
                break;
            }
            meter.spend(1)?;
            self.spare.take_from(&self.trial.variables, &self.trial.outputs);
            self.project();
            let now = self.nlp.evaluate(&self.trial.variables, &mut self.trial.outputs).map(|()| distance(self));
            if let Some(now) = now.filter(|&now| now < LEAST_PROGRESS * least) {
                least = now;
                continue;
            }
            std::mem::swap(&mut self.trial, &mut self.spare);
            // A peak that wanders can break a limit that the QP saw no need to hold.
            let is_broken = self.shortfall(&self.trial.variables, &self.trial.outputs).1 > most_violation;
            let mut hold = |outputs: &[f64]| self.qp.hold(&self.dims, &self.at, outputs);
            if !(is_broken && (hold(&self.trial.outputs) || (now.is_some() && hold(&self.spare.outputs)))) {
                break;
            }
        }
        Ok(())
    }

    /// Simulates the stages in turn, with feedback towards the states that were planned.
    fn roll(&mut self) -> Option<()> {
        let (dims, qp, place) = (&self.dims, &self.qp, &mut self.trial);
        let planned = place.variables.clone();
        let mut change = Vec::new();
        let mut feedback = |index: usize, variables: &mut [f64]| {
            let stage = &dims.stages[index];
            change.clear();
            change.extend(stage.variables().map(|at| variables[at] - planned[at]));
            qp.feed_back(dims, index, &mut change);
            for at in stage.variable + stage.states..stage.variable + stage.size {
                variables[at] = (planned[at] + change[at - stage.variable]).clamp(dims.bounds[at].0, dims.bounds[at].1);
            }
        };
        self.nlp.roll(&mut place.variables, &mut feedback, &mut place.outputs)
    }

    /// Offers the present variables to the barrier. Unless it `insists`, it does so only if they are nearly feasible.
    pub fn project_and_offer(
        &mut self,
        oracle: &mut Oracle,
        place: &Placement,
        insists: bool,
    ) -> Budgeted<Option<Trial>> {
        self.close_defects(oracle, CLOSED_DEFECT, CLOSED_VIOLATION)?;
        let (defect, violation) = self.shortfall(&self.trial.variables, &self.trial.outputs);
        let is_near = defect < 1e-6 && violation < 8.0 * CLOSED_VIOLATION;
        let mut offered = None;
        for roll in 0..if is_near { MOST_ROLLS } else { 2 * usize::from(insists) } {
            if roll > 0 {
                if roll > 1 {
                    self.project();
                }
                oracle.spend(1)?;
                if self.roll().is_none() {
                    break;
                }
            }
            let trial = oracle.evaluate(vec![place(&self.trial.variables)], Purpose::Candidate)?.swap_remove(0);
            let is_faithful = self.is_faithful(oracle, &trial);
            offered = Some(trial);
            if is_faithful {
                break;
            }
        }
        self.account(oracle);
        Ok(offered)
    }

    /// Where peaks wander, a descent may end just outside its limits. Short steps behind a higher barrier bring it inside.
    pub fn retreat(&mut self, oracle: &mut Oracle, place: &Placement) -> Budgeted<Option<Trial>> {
        for (gap, regularisation) in RETREATS {
            // Where a state starts on its limit, a violation's derivative vanishes with it, so no usual penalty removes it.
            let penalty = (RETREATING_PENALTY * self.qp.inequalities.penalty).min(self.highest_penalty);
            self.qp.inequalities.set_penalty(penalty);
            for step in 0..MOST_RETREATING_STEPS {
                if step > 0 && !self.breaks_a_limit() {
                    break;
                }
                self.barrier = self.barrier.max(gap * self.size() / self.qp.terms());
                self.qp.regularisation = self.qp.regularisation.max(regularisation);
                self.step(oracle, gap)?;
            }
            if let Some(end) = self.project_and_offer(oracle, place, false)?.filter(|end| self.is_faithful(oracle, end))
            {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// Whether the plant is so unstable where it starts that its course under the guess is chance.
    pub fn starts_off_balance(&self) -> bool {
        let first = std::iter::repeat_n(&self.dims.stages[1], self.dims.stages.len() - 2);
        self.dims.own_states > 0 && growth_over(first, &self.at.jacobian) > UNSTABLE
    }

    /// Whether a simulated start has gone too far to be a guide to where the states should be.
    pub fn has_run_away(&self) -> bool {
        largest(&self.at.variables) > RUNAWAY && growth(&self.dims, &self.at.jacobian) > UNSTABLE
    }

    /// Whether a whole simulation is feasible, and costs what the stages said.
    pub fn is_faithful(&self, oracle: &Oracle, trial: &Trial) -> bool {
        let allowed = (10.0 * self.optimality_gap() + 1e-5) * (self.cost().abs() + 1e-6 / self.at.cost_weight);
        trial.result.is_feasible()
            && (oracle.structure().costs.is_empty() || trial.result.cost <= self.cost() + allowed)
    }
}

/// The most that an error in a state at the start grows in that same state, by the end.
pub fn growth(dims: &OcpDims, jacobian: &[f64]) -> f64 {
    growth_over(dims.stages[1..dims.stages.len() - 1].iter(), jacobian)
}

fn growth_over<'s>(stages: impl Iterator<Item = &'s StageDims> + Clone, jacobian: &[f64]) -> f64 {
    let count = stages.clone().map(|stage| stage.states.min(stage.next)).min().unwrap_or(0);
    let grown = |state: usize| {
        let (mut error, mut next): (Vec<f64>, _) =
            ((0..count).map(|i| f64::from(i == state)).collect(), vec![0.0; count]);
        for stage in stages.clone() {
            next.iter_mut()
                .enumerate()
                .for_each(|(i, next)| *next = dot(&jacobian[stage.jacobian_row(i)], &error).clamp(-1e100, 1e100));
            std::mem::swap(&mut error, &mut next);
        }
        error[state].abs()
    };
    (0..count).map(grown).fold(0.0, f64::max)
}
