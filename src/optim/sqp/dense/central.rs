//! Central differences for a noisy function, once forward ones have stopped paying. Each length follows its own curvature.

use super::differences::Linearisation;
use super::terms::Terms;
use crate::optim::blackbox::Purpose;
use crate::optim::budget::Budgeted;
use crate::optim::oracle::{Oracle, Trial};

/// A second difference of the cost should be this many times its noise. Then the derivatives' noise costs a small part of that.
const SIGNAL: f64 = 30.0;
/// The first length and the longest, and the factors by which one may change at a time.
const FIRST_LENGTH: f64 = 0.01;
const LONGEST: f64 = 0.2;
const LEAST_FACTOR: f64 = 0.05;
const LARGEST_FACTOR: f64 = 3.0;
/// A descent goes on again after a stall if it has gained this many times the noise since the last.
const WORTH_RESUMING: f64 = 5.0;

pub struct Central {
    lengths: Vec<f64>,
    /// The cost's second derivative along each axis.
    pub hessian_diagonal: Vec<f64>,
    /// The cost's noise, as a share of it, and the cost at the last stall.
    noise: f64,
    stalled_at: f64,
}

impl Central {
    pub fn new(size: usize, noise: f64) -> Central {
        Central {
            lengths: vec![FIRST_LENGTH; size],
            hessian_diagonal: vec![0.0; size],
            noise,
            stalled_at: f64::INFINITY,
        }
    }

    pub fn is_worth_resuming(&mut self, cost: f64) -> bool {
        std::mem::replace(&mut self.stalled_at, cost) - cost > WORTH_RESUMING * self.noise * cost.abs()
    }

    /// One-sided at a bound, or where a simulation fails.
    pub fn linearise(
        &mut self,
        oracle: &mut Oracle,
        terms: &Terms,
        axes: &[usize],
        centre: &Trial,
    ) -> Budgeted<Option<Linearisation>> {
        let Some(values) = terms.of(&centre.result.rows) else { return Ok(None) };
        let moved = |(j, side): (usize, f64)| {
            let mut point = centre.point.clone();
            point[axes[j]] += side * self.lengths[j] * point[axes[j]].abs().max(1.0);
            point
        };
        let points = (0..axes.len()).flat_map(|j| [(j, 1.0), (j, -1.0)]).map(moved).collect();
        let (trials, cost) = (oracle.evaluate(points, Purpose::Difference)?, terms.cost(&values));
        let mut jacobian = vec![0.0; values.len() * axes.len()];
        for (j, pair) in trials.chunks_exact(2).enumerate() {
            let side = |trial: &Trial| {
                terms
                    .of(&trial.result.rows)
                    .map_or((0.0, values.clone()), |own| (trial.point[axes[j]] - centre.point[axes[j]], own))
            };
            let ((ahead, up), (behind, down)) = (side(&pair[0]), side(&pair[1]));
            for term in (0..values.len()).filter(|_| ahead > behind) {
                jacobian[term * axes.len() + j] = (up[term] - down[term]) / (ahead - behind);
            }
            if ahead > 0.0 && behind < 0.0 {
                self.hessian_diagonal[j] =
                    2.0 * ((terms.cost(&up) - cost) / ahead - (terms.cost(&down) - cost) / behind) / (ahead - behind);
                let wanted = (SIGNAL * self.noise * cost.abs() / self.hessian_diagonal[j].abs().max(f64::MIN_POSITIVE))
                    .sqrt()
                    / ahead.max(-behind);
                self.lengths[j] = (self.lengths[j] * wanted.clamp(LEAST_FACTOR, LARGEST_FACTOR)).min(LONGEST);
            }
        }
        Ok(Some(Linearisation::new(values, jacobian, axes.len())))
    }
}
