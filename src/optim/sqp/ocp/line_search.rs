//! Finds how much of a step to take, and bends it back onto the constraints.

use super::iterate::Descent;
use crate::optim::linalg::add_scaled;
use crate::optim::nlp::{Chain, Link, Links};
use crate::optim::oracle::{Budgeted, Meter};

/// The share of its promise that a step must keep to be taken, and to be called good.
const FAIR: f64 = 0.02;
pub const GOOD: f64 = 0.6;
const MOST_HALVINGS: usize = 8;
const SHORTENING: f64 = 0.4;
/// Corrections go on while each leaves no more than this share of what the last one missed.
const MOST_CORRECTIONS: usize = 4;
const LEAST_PROGRESS: f64 = 0.7;
/// A state that is not weighed by the merit could otherwise run away. No step opens a gap past this many units.
const WIDEST_GAP: f64 = 1.0;
/// The margin by which relief must outweigh its cost, and the most that the penalties are raised for that.
const EMPHASIS: (f64, f64) = (1.2, 100.0);

/// The share of a step that is taken, and the share of its promise that it kept.
#[derive(Clone, Copy, Debug)]
pub struct Landing {
    pub length: f64,
    pub kept: f64,
}

/// Moves controls by `step`, but each by no more than most of the way to its bound.
pub fn move_inside(links: &Links, variables: &mut [f64], step: &[f64]) {
    for ((variable, change), (lower, upper)) in variables.iter_mut().zip(step).zip(&links.bounds) {
        *variable += change.max(0.9 * (lower - *variable)).min(0.9 * (upper - *variable));
    }
}

fn half_curvature(link: &Link, bends: &[f64], step: &[f64]) -> f64 {
    let step = &step[link.variables()];
    let term = |i: usize| {
        let row = &bends[link.bend + i * link.width..][..=i];
        step[i] * (row[..i].iter().zip(step).map(|(a, b)| a * b).sum::<f64>() + 0.5 * row[i] * step[i])
    };
    (0..link.size).map(term).sum()
}

impl<C: Chain + ?Sized> Descent<C> {
    /// What the quadratic predicts for a share of the step: the variables go to `trial` and the outputs to `wanted`.
    fn predict(&mut self, length: f64) {
        self.trial.variables.copy_from_slice(&self.at.variables);
        add_scaled(&mut self.trial.variables, length, &self.programme.step);
        self.wanted.copy_from_slice(&self.at.outputs);
        add_scaled(&mut self.wanted, length, &self.programme.changes);
    }

    /// Where it lands, if anywhere, and the whole step's promise.
    pub(super) fn follow(&mut self, meter: &mut dyn Meter) -> Budgeted<(Option<Landing>, f64)> {
        let (cost, penalty) = self.merit.of(&self.links, &self.at.variables, &self.at.outputs);
        let bend: f64 =
            self.links.links.iter().map(|link| half_curvature(link, &self.at.bends, &self.programme.step)).sum();
        let (mut length, mut first_promise, mut emphasis) = (1.0, f64::NAN, 1.0f64);
        for _ in 0..MOST_HALVINGS {
            self.predict(length);
            let predicted = self.merit.of(&self.links, &self.trial.variables, &self.wanted);
            let (gain, relief) = (cost - predicted.0 - length * length * bend, penalty - predicted.1);
            if length == 1.0 && relief > 0.0 {
                // Meeting the constraints may cost more than their multipliers say, but must never look like a loss.
                emphasis = (-EMPHASIS.0 * gain.min(cost - predicted.0) / relief).clamp(1.0, EMPHASIS.1);
            }
            let promise = gain + emphasis * relief;
            first_promise = if length == 1.0 { promise } else { first_promise };
            let slack = self.indifference;
            if promise + slack > 0.0 {
                let kept =
                    |merit: (f64, f64)| (cost - merit.0 + emphasis * (penalty - merit.1) + slack) / (promise + slack);
                let kept = match self.try_trial(meter, kept)? {
                    poor if poor <= FAIR && self.terrain.may_jump => self.try_rolling(meter, length, kept)?,
                    fair => fair,
                };
                if kept > FAIR {
                    return Ok((Some(Landing { length, kept }), first_promise));
                }
            }
            if meter.is_late() {
                break;
            }
            length *= SHORTENING;
        }
        Ok((None, first_promise))
    }

    /// An event that moves into another stage leaves a gap as wide as its jump, which only a simulation in turn avoids.
    fn try_rolling(&mut self, meter: &mut dyn Meter, length: f64, kept: impl Fn((f64, f64)) -> f64) -> Budgeted<f64> {
        self.predict(length);
        meter.spend(1)?;
        let rolled = self.chain.roll(&mut self.trial.variables, &mut |_, _| {}, &mut self.trial.outputs);
        Ok(rolled.map_or(f64::NEG_INFINITY, |()| {
            kept(self.merit.of(&self.links, &self.trial.variables, &self.trial.outputs))
        }))
    }

    /// Evaluates the trial, and bends it back to the outputs that were wanted for as long as that pays.
    fn try_trial(&mut self, meter: &mut dyn Meter, kept: impl Fn((f64, f64)) -> f64) -> Budgeted<f64> {
        self.links.joints().for_each(|(output, variable)| self.wanted[output] -= self.trial.variables[variable]);
        let mut last = f64::NEG_INFINITY;
        let widest_gap = self.shortfall(&self.at.variables, &self.at.outputs).0.max(WIDEST_GAP);
        for correction in 0..=MOST_CORRECTIONS {
            meter.spend(1)?;
            if self.chain.evaluate(&self.trial.variables, &mut self.trial.outputs).is_none() {
                break;
            }
            let is_wild = self.shortfall(&self.trial.variables, &self.trial.outputs).0 > widest_gap;
            let now = kept(self.merit.of(&self.links, &self.trial.variables, &self.trial.outputs));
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
            self.links.joints().for_each(|(output, variable)| self.errors[output] -= self.trial.variables[variable]);
            move_inside(
                &self.links,
                &mut self.trial.variables,
                self.programme.correction(&self.links, &self.at.slopes, &self.errors),
            );
        }
        std::mem::swap(&mut self.trial, &mut self.spare);
        Ok(last)
    }
}
