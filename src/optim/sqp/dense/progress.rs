//! When a dense descent is no longer worth its steps.

use super::DenseSqp;
use crate::optim::linalg::distance;
use crate::optim::oracle::Oracle;
use crate::optim::sqp::verdict::Verdict;

/// Progress is judged over this many steps.
pub const WINDOW: usize = 12;
/// Over those, it creeps if it gains less than this share of its penalty, or this many times its precision.
const CREEPING: (f64, f64) = (1e-2, 100.0);
/// The most steps, and how many more for each unknown: alone, and as one of many.
const MOST_STEPS: (usize, usize) = (500, 5);
const ROUGH_STEPS: (usize, usize) = (100, 2);
/// One of many ends this near the best point, or once it predicts this share of its lag after so many steps.
const SAME_POINT: f64 = 0.01;
const HOPELESS: (f64, usize) = (1e-4, 3);
/// A descent that creeps with a relative predicted reduction below this has arrived.
const NEARLY_NOTHING: f64 = 1e-5;

impl DenseSqp {
    /// Ends a descent that only creeps, has gone on too long, or is heading for the optimum already known.
    pub(super) fn judge_progress(&self, oracle: &Oracle, predicted_reduction: f64, precision: f64) -> Verdict {
        let Some(current) = &self.current else { return Verdict::Blind };
        let is_feasible = current.result.is_feasible();
        let known = oracle.barriers[0].feasible.as_ref().filter(|_| self.is_rough && !oracle.is_relaxed);
        if let Some(known) = known.filter(|known| known.result.cost < current.result.cost) {
            let gap = (current.result.cost - known.result.cost) / known.result.cost.abs();
            if distance(&known.point, &current.point) < SAME_POINT
                || (predicted_reduction < HOPELESS.0 * gap && self.steps > HOPELESS.1)
            {
                return Verdict::Stationary;
            }
        }
        let most_steps = if self.is_rough { ROUGH_STEPS } else { MOST_STEPS };
        let most_steps = most_steps.0 + most_steps.1 * self.axes.len();
        let (merit, size) = (self.merit(current), self.terms.cost(&self.recent[self.recent.len() - 1]).abs());
        let gained = self.terms.merit(&self.recent[0], &self.penalty.penalties) - merit;
        let creeps = self.recent.len() == WINDOW
            && gained
                < if self.penalty.was_elastic {
                    CREEPING.0 * (merit - current.result.cost)
                } else {
                    CREEPING.1 * precision * size
                };
        match creeps || self.steps >= most_steps {
            true if is_feasible && predicted_reduction < NEARLY_NOTHING && self.trust_region.is_roomy() => {
                Verdict::Stationary
            }
            true => Verdict::Stalled,
            false => Verdict::Unfinished,
        }
    }
}
