//! How far an external model's samples can be trusted, and what that means for the cost and each constraint.

use super::evaluator::{Assessment, Surrogate};
use super::linear_model::Sampled;
use crate::error::quoted;
use crate::model::{Constraint, Model};
use crate::optim::linalg::norm;
use crate::optim::noise;
use crate::optim::{Budgeted, Random};
use crate::sim::Samples;
use crate::solution::{Noise, Solution};
use std::sync::Arc;

/// The spacing of the fresh simulations, as a share of each range: wide enough to change a rounded digit, and too narrow for
/// a third difference to show anything but noise.
const SPACING: f64 = 1e-3;
const FRESH: u32 = 5;
const SHUFFLES: usize = 6;
/// The margin is this many standard deviations, and this many times what the samples may have missed between them.
const MARGIN_IN_DEVIATIONS: f64 = 3.0;
const MARGIN_PER_MISS: f64 = 1.5;
/// Below this share of the cost, noise is the rounding of a sound model.
const CLEAN: f64 = 1e-7;
/// The highest difference of a smooth function is below this share of its third.
const SMOOTH: f64 = 0.03;

#[derive(Clone)]
pub struct NoiseEstimate {
    /// The standard deviation of the cost, and the largest relative one of the cost or an enforced constraint.
    pub cost: f64,
    pub level: f64,
    /// For each constraint: the standard deviation of its residual, and the margin that it needs.
    constraints: Vec<(f64, f64)>,
    /// The widest of those margins among the inequalities that come near it, in the units of their tolerances.
    pub margin: f64,
}

/// Samples halfway between those given, on a parabola with the milder of the two curvatures nearby, so that a corner stays one.
fn refined(samples: &Samples) -> Samples {
    let times = &samples.times;
    let doubled = |values: &[f64], middle: &dyn Fn(usize) -> f64| {
        (0..2 * values.len() - 1).map(|at| if at % 2 == 0 { values[at / 2] } else { middle(at / 2) }).collect()
    };
    let bent = |values: &Vec<f64>| {
        let slope = |k: usize| (values[k + 1] - values[k]) / (times[k + 1] - times[k]);
        let bend = |k: usize| {
            (k > 0 && k + 1 < times.len()).then(|| 2.0 * (slope(k) - slope(k - 1)) / (times[k + 1] - times[k - 1]))
        };
        doubled(values, &|k| {
            let milder =
                [bend(k), bend(k + 1)].into_iter().flatten().min_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0);
            (values[k] + values[k + 1]) / 2.0 - milder * (times[k + 1] - times[k]).powi(2) / 8.0
        })
    };
    Samples {
        times: doubled(times, &|k| (times[k] + times[k + 1]) / 2.0),
        outputs: samples.outputs.iter().map(bent).collect(),
        held: samples.held.iter().map(|values| doubled(values, &|k| values[k])).collect(),
        fault: None,
    }
}

/// From fresh simulations along a line. `None` if too few of them can be compared.
pub fn assess(surrogate: &mut Surrogate, centre: &Sampled) -> Budgeted<Option<NoiseEstimate>> {
    let (mut random, axes) = (Random::new(surrogate.settings.seed), surrogate.axes());
    let points = noise::line(&surrogate.space, (&axes, &centre.point), FRESH, SPACING, &mut random);
    let count = centre.values().count();
    let all = [Some(centre.clone())].into_iter().chain(surrogate.sample(points)?).zip(0..);
    let line: Vec<(f64, Vec<f64>)> = all
        .filter_map(|(own, k)| Some((f64::from(k), own?.values().collect::<Vec<f64>>())))
        .filter(|own| own.1.len() == count)
        .collect();
    let draw = |points: &[(f64, Vec<f64>)]| {
        let weights = noise::weights(&points.iter().map(|own| own.0).collect::<Vec<f64>>());
        (0..count)
            .map(|at| points.iter().zip(&weights).map(|(own, weight)| weight * own.1[at]).sum::<f64>())
            .collect::<Vec<f64>>()
    };
    // Noise is as large in a difference of any order, where a smooth function's die away.
    let is_smooth = line.len() > 4 && norm(&draw(&line)) < SMOOTH * norm(&draw(&line[..4]));
    let assessment = |own: &Sampled| surrogate.assessment((own, &[]), &centre.point);
    // So few draws may happen to cancel in a sum. With signs at random there are more, of a noise that has no memory.
    let mut shaken = [Vec::new(), Vec::new()];
    for noise in line.windows(if is_smooth { line.len() } else { 4 }).map(draw) {
        shaken[0].extend(
            [1.0, -1.0].into_iter().filter_map(|side| assessment(&centre.moved(noise.iter().map(|own| side * own)))),
        );
        shaken[1].extend(
            (0..SHUFFLES).filter_map(|_| assessment(&centre.moved(noise.iter().map(|own| random.sign() * own)))),
        );
    }
    let finer = Sampled {
        point: centre.point.clone(),
        samples: centre.samples.iter().map(|own| Arc::new(refined(own))).collect(),
    };
    Ok(assessment(centre).zip(assessment(&finer)).filter(|_| shaken.iter().all(|own| !own.is_empty())).map(
        |(plain, finer)| {
            let noise_estimate = NoiseEstimate::of(surrogate, &plain, &shaken, &finer);
            NoiseEstimate { level: if is_smooth { 0.0 } else { noise_estimate.level }, ..noise_estimate }
        },
    ))
}

impl NoiseEstimate {
    fn of(
        surrogate: &Surrogate,
        plain: &Assessment,
        shaken: &[Vec<Assessment>; 2],
        finer: &Assessment,
    ) -> NoiseEstimate {
        let deviation = |of: &dyn Fn(&Assessment) -> f64| {
            let variance = |draws: &Vec<Assessment>| {
                draws.iter().map(|own| (of(own) - of(plain)).powi(2)).sum::<f64>() / draws.len() as f64
            };
            shaken.iter().map(variance).fold(0.0, f64::max).sqrt()
        };
        let needed = |of: &dyn Fn(&Assessment) -> f64| {
            MARGIN_IN_DEVIATIONS * deviation(of) + MARGIN_PER_MISS * (of(finer) - of(plain)).max(0.0)
        };
        let (cost, all) = (deviation(&|own| own.cost), &surrogate.batch.compiled.model.constraints);
        let inequalities = all
            .iter()
            .enumerate()
            .filter(|(_, own)| own.barrier.is_enforced() && !own.parts.iter().any(|part| part.is_equality));
        let margins =
            inequalities.map(|(i, own)| (needed(&|own| own.residuals[i].1), plain.residuals[i].1, own.tolerance));
        NoiseEstimate {
            cost,
            level: (0..all.len())
                .filter(|&i| all[i].barrier.is_enforced())
                .map(|i| deviation(&|own| own.residuals[i].0))
                .fold(cost / surrogate.size(plain).max(f64::MIN_POSITIVE), f64::max),
            constraints: (0..all.len())
                .map(|i| (deviation(&|own| own.residuals[i].0), needed(&|own| own.residuals[i].0)))
                .collect(),
            margin: margins
                .filter(|&(needed, residual, tolerance)| {
                    needed > tolerance / 2.0 && residual + 2.0 * needed > tolerance
                })
                .map(|own| own.0)
                .fold(0.0, f64::max),
        }
    }

    pub fn is_noisy(&self) -> bool {
        self.level > CLEAN
    }

    /// The enforced constraints that hold by less than they need.
    pub fn unsure<'m>(
        &self,
        model: &'m Model,
        results: &indexmap::IndexMap<String, crate::ConstraintResult>,
    ) -> Vec<&'m str> {
        let is_unsure = |(own, (_, needed)): &(&Constraint, &(f64, f64))| {
            results.get(&own.name).is_some_and(|found| {
                own.barrier.is_enforced()
                    && found.satisfied
                    && found.residual - found.margin + 0.9 * needed > own.tolerance
            })
        };
        model.constraints.iter().zip(&self.constraints).filter(is_unsure).map(|own| own.0.name.as_str()).collect()
    }

    pub fn report(&self, model: &Model, solution: &mut Solution) {
        let constraints =
            model.constraints.iter().zip(&self.constraints).map(|(own, found)| (own.name.clone(), found.0)).collect();
        solution.noise = Some(Noise { cost: self.cost, constraints });
        let unsure = self.unsure(model, &solution.constraints);
        solution.warnings.extend((!unsure.is_empty()).then(|| {
            format!(
                "the external model's noise, or what it does between samples, is larger than the room left in {}, so a flawless \
                 model may break that; give it a wider tolerance, or the model more digits or a shorter step",
                quoted(unsure.into_iter())
            )
        }));
    }
}
