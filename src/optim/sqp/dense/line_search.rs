//! Tries several lengths of a step at once, then corrects it back onto the constraints and tries again.

use super::DenseSqp;
use super::differences::Linearisation;
use super::subproblem::Step;
use crate::optim::budget::Budgeted;
use crate::optim::linalg::{add_scaled, distance, dot, largest};
use crate::optim::oracle::{Oracle, Trial};

/// In order of preference. Later batches take only what is shorter than all that has failed.
const LENGTHS: [f64; 16] = [1.0, 0.45, 0.2, 1.8, 0.07, 0.7, 1.35, 0.02, 0.3, 2.8, 0.12, 0.005, 0.85, 4.5, 1e-3, 1e-4];
const MOST_CORRECTIONS: usize = 3;

pub struct AcceptedStep {
    pub trial: Trial,
    pub merit: f64,
    pub length: f64,
}

impl DenseSqp {
    /// The best point along `length * direction + length² * correction`, and the one at full length.
    fn try_lengths(
        &self,
        oracle: &mut Oracle,
        from: &Trial,
        curve: (&[f64], &[f64]),
        lengths: &[f64],
    ) -> Budgeted<(AcceptedStep, Trial)> {
        let place = |&length: &f64| {
            let mut point = from.point.clone();
            self.axes.iter().enumerate().for_each(|(j, &i)| point[i] += length * (curve.0[j] + length * curve.1[j]));
            point
        };
        let trials = oracle.search(lengths.iter().map(place).collect())?;
        let mut best = AcceptedStep { trial: trials[0].clone(), merit: self.merit(&trials[0]), length: lengths[0] };
        for (trial, &length) in trials.iter().zip(lengths).skip(1) {
            let merit = self.merit(trial);
            // The penalties are only known to be large enough for the step that the model proposed.
            let overreaches =
                length > 1.0 && trial.result.violation > from.result.violation.max(trials[0].result.violation);
            if merit < best.merit && !overreaches {
                best = AcceptedStep { trial: trial.clone(), merit, length };
            }
        }
        Ok((best, trials[0].clone()))
    }

    /// A point whose merit is lower by a fair share of `predicted_reduction`, if there is one.
    pub(super) fn line_search(
        &self,
        oracle: &mut Oracle,
        from: &Trial,
        linear: &Linearisation,
        step: &Step,
        predicted_reduction: f64,
    ) -> Budgeted<Option<AcceptedStep>> {
        let (before, batch) = (self.merit(from), oracle.structure().batch.min(LENGTHS.len()));
        let is_enough =
            |accepted: &AcceptedStep| accepted.merit < before - 1e-3 * accepted.length.min(1.0) * predicted_reduction;
        let mut correction = vec![0.0; self.axes.len()];
        let (mut best, mut full) = self.try_lengths(oracle, from, (&step.direction, &correction), &LENGTHS[..batch])?;
        let mut bent = correction.clone();
        for round in 0..MOST_CORRECTIONS {
            let Some(reached) = self.terms.of(&full.result.rows) else { break };
            // Once the step has done its work, only a small one is worth making feasible too.
            let is_good = best.merit < before - 0.7 * predicted_reduction;
            let is_small = predicted_reduction < 1e-3 * before.abs();
            if is_good && (best.trial.result.is_feasible() || !is_small) {
                break;
            }
            let mut whole = step.direction.clone();
            add_scaled(&mut whole, 1.0, &correction);
            let model_error = |(term, value): (usize, &f64)| match step.weights[term] {
                0.0 => 0.0,
                _ => value - linear.values[term] - dot(linear.gradient(term), &whole),
            };
            let previous = std::mem::replace(
                &mut correction,
                step.correction(&reached.iter().enumerate().map(model_error).collect::<Vec<_>>()),
            );
            let change = distance(&previous, &correction);
            if change <= 1e-11 || change > largest(if round == 0 { &step.direction } else { &previous }) * 2.0 {
                break;
            }
            let corrected;
            (corrected, full) = self.try_lengths(oracle, from, (&step.direction, &correction), &LENGTHS[..batch])?;
            if corrected.merit >= best.merit {
                break;
            }
            let gained = best.merit - corrected.merit;
            (best, bent) = (corrected, correction.clone());
            if !is_small && gained < 0.2 * predicted_reduction {
                break;
            }
        }
        let mut shortest = LENGTHS[..batch].iter().copied().fold(1.0, f64::min);
        while !is_enough(&best) {
            let shorter: Vec<f64> =
                LENGTHS.iter().copied().filter(|&length| length < 0.5 * shortest).take(batch).collect();
            let is_lost_in_noise =
                oracle.noise.is_some_and(|noise| shortest * predicted_reduction < 10.0 * noise * before.abs());
            if shorter.is_empty() || is_lost_in_noise {
                return Ok(None);
            }
            shortest = shorter.iter().copied().fold(1.0, f64::min);
            best = self.try_lengths(oracle, from, (&step.direction, &bent), &shorter)?.0;
        }
        Ok(Some(best))
    }
}
