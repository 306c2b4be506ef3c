//! Finds how much of a step to take, and corrects it back onto the constraints.

use super::iterate::OcpSqp;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::linalg::add_scaled;
use crate::optim::nlp::{OcpDims, OcpNlp, StageDims};

/// The share of its predicted reduction that a step must keep to be taken, and to be called good.
const FAIR: f64 = 0.02;
pub const GOOD: f64 = 0.6;
const MOST_HALVINGS: usize = 8;
const SHORTENING: f64 = 0.4;
/// Corrections go on while each leaves no more than this share of what the last one missed.
const MOST_CORRECTIONS: usize = 4;
const LEAST_PROGRESS: f64 = 0.7;
/// A state that is not weighed by the merit could otherwise run away. No step opens a gap past this many units.
const LARGEST_DEFECT: f64 = 1.0;
/// The margin by which relief must outweigh its cost, and the most that the penalties are raised for that.
const RELIEF_MARGIN: f64 = 1.2;
const MOST_EMPHASIS: f64 = 100.0;

/// The share of a step that is taken, and the share of its predicted reduction that it kept.
#[derive(Clone, Copy, Debug)]
pub struct AcceptedStep {
    pub length: f64,
    pub reduction_ratio: f64,
}

/// Moves controls by `step`, but each by no more than most of the way to its bound.
pub fn move_inside(dims: &OcpDims, variables: &mut [f64], step: &[f64]) {
    for ((variable, change), (lower, upper)) in variables.iter_mut().zip(step).zip(&dims.bounds) {
        *variable += change.max(0.9 * (lower - *variable)).min(0.9 * (upper - *variable));
    }
}

fn half_curvature(stage: &StageDims, hessian: &[f64], step: &[f64]) -> f64 {
    let step = &step[stage.variables()];
    let term = |i: usize| {
        let row = &hessian[stage.hessian + i * stage.width..][..=i];
        step[i] * (row[..i].iter().zip(step).map(|(a, b)| a * b).sum::<f64>() + 0.5 * row[i] * step[i])
    };
    (0..stage.size).map(term).sum()
}

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// What the quadratic predicts for a share of the step: the variables go to `trial` and the outputs to `wanted`.
    fn predict(&mut self, length: f64) {
        self.trial.variables.copy_from_slice(&self.at.variables);
        add_scaled(&mut self.trial.variables, length, &self.qp.step);
        self.wanted.copy_from_slice(&self.at.outputs);
        add_scaled(&mut self.wanted, length, &self.qp.changes);
    }

    /// Where it lands, if anywhere, and the whole step's predicted reduction.
    pub(super) fn line_search(&mut self, meter: &mut dyn Meter) -> Budgeted<(Option<AcceptedStep>, f64)> {
        let (cost, penalty) = self.merit.of(&self.dims, &self.at.variables, &self.at.outputs);
        let curvature = self.qp.hessian_share
            * self.dims.stages.iter().map(|stage| half_curvature(stage, &self.at.hessian, &self.qp.step)).sum::<f64>();
        let (mut length, mut first_prediction, mut emphasis) = (1.0, f64::NAN, 1.0f64);
        for _ in 0..MOST_HALVINGS {
            self.predict(length);
            let predicted = self.merit.of(&self.dims, &self.trial.variables, &self.wanted);
            let (gain, relief) = (cost - predicted.0 - length * length * curvature, penalty - predicted.1);
            if length == 1.0 && relief > 0.0 {
                // Meeting the constraints may cost more than their multipliers say, but must never look like a loss.
                emphasis = (-RELIEF_MARGIN * gain.min(cost - predicted.0) / relief).clamp(1.0, MOST_EMPHASIS);
            }
            let predicted_reduction = gain + emphasis * relief;
            first_prediction = if length == 1.0 { predicted_reduction } else { first_prediction };
            let slack = self.indifference;
            if predicted_reduction + slack > 0.0 {
                let reduction_ratio = |merit: (f64, f64)| {
                    (cost - merit.0 + emphasis * (penalty - merit.1) + slack) / (predicted_reduction + slack)
                };
                let reduction_ratio = match self.try_trial(meter, reduction_ratio)? {
                    poor if poor <= FAIR && self.regularity.may_jump => {
                        self.try_rolling(meter, length, reduction_ratio)?
                    }
                    fair => fair,
                };
                if reduction_ratio > FAIR {
                    return Ok((Some(AcceptedStep { length, reduction_ratio }), first_prediction));
                }
            }
            if meter.is_late() {
                break;
            }
            length *= SHORTENING;
        }
        Ok((None, first_prediction))
    }

    /// An event that moves into another stage leaves a gap as wide as its jump, which only a simulation in turn avoids.
    fn try_rolling(
        &mut self,
        meter: &mut dyn Meter,
        length: f64,
        reduction_ratio: impl Fn((f64, f64)) -> f64,
    ) -> Budgeted<f64> {
        self.predict(length);
        meter.spend(1)?;
        let rolled = self.nlp.roll(&mut self.trial.variables, &mut |_, _| {}, &mut self.trial.outputs);
        Ok(rolled.map_or(f64::NEG_INFINITY, |()| {
            reduction_ratio(self.merit.of(&self.dims, &self.trial.variables, &self.trial.outputs))
        }))
    }

    /// Evaluates the trial, and corrects it towards the outputs that were wanted for as long as that pays.
    fn try_trial(&mut self, meter: &mut dyn Meter, reduction_ratio: impl Fn((f64, f64)) -> f64) -> Budgeted<f64> {
        self.dims.continuity().for_each(|(output, variable)| self.wanted[output] -= self.trial.variables[variable]);
        let mut last = f64::NEG_INFINITY;
        let largest_defect = self.shortfall(&self.at.variables, &self.at.outputs).0.max(LARGEST_DEFECT);
        for correction in 0..=MOST_CORRECTIONS {
            meter.spend(1)?;
            if self.nlp.evaluate(&self.trial.variables, &mut self.trial.outputs).is_none() {
                break;
            }
            let is_wild = self.shortfall(&self.trial.variables, &self.trial.outputs).0 > largest_defect;
            let now = reduction_ratio(self.merit.of(&self.dims, &self.trial.variables, &self.trial.outputs));
            if is_wild {
                break;
            }
            if now > GOOD {
                return Ok(now);
            } else if now <= last || now.is_nan() {
                break;
            }
            self.spare.take_from(&self.trial.variables, &self.trial.outputs);
            let before = std::mem::replace(&mut last, now);
            if (correction > 0 && 1.0 - now > LEAST_PROGRESS * (1.0 - before)) || meter.is_late() {
                break;
            }
            self.errors
                .iter_mut()
                .zip(self.trial.outputs.iter().zip(&self.wanted))
                .for_each(|(error, (is, wanted))| *error = is - wanted);
            self.dims.continuity().for_each(|(output, variable)| self.errors[output] -= self.trial.variables[variable]);
            move_inside(
                &self.dims,
                &mut self.trial.variables,
                self.qp.correction(&self.dims, &self.at.jacobian, &self.errors),
            );
        }
        std::mem::swap(&mut self.trial, &mut self.spare);
        Ok(last)
    }
}
