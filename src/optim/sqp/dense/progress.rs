//! When a dense descent is no longer worth its steps.

use super::DenseSqp;
use crate::optim::linalg::distance;
use crate::optim::oracle::Oracle;
use crate::optim::sqp::verdict::Verdict;

/// Progress is judged over this many steps.
pub const WINDOW: usize = 12;
/// Over those, it creeps if it gains less than this share of its penalty, or this many times its precision.
const CREEPING_SHARE_OF_PENALTY: f64 = 1e-2;
const CREEPING_PRECISIONS: f64 = 100.0;
/// The most steps, and how many more for each unknown: alone, and as one of many.
const MOST_STEPS: usize = 500;
const MOST_STEPS_PER_UNKNOWN: usize = 5;
const ROUGH_STEPS: usize = 100;
const ROUGH_STEPS_PER_UNKNOWN: usize = 2;
/// One of many ends this near the best point, or once it predicts this share of its lag after so many steps.
const SAME_POINT: f64 = 0.01;
const HOPELESS_SHARE: f64 = 1e-4;
const STEPS_BEFORE_GIVING_UP: usize = 3;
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
                || (predicted_reduction < HOPELESS_SHARE * gap && self.steps > STEPS_BEFORE_GIVING_UP)
            {
                return Verdict::Stationary;
            }
        }
        let (most_steps, per_unknown) =
            if self.is_rough { (ROUGH_STEPS, ROUGH_STEPS_PER_UNKNOWN) } else { (MOST_STEPS, MOST_STEPS_PER_UNKNOWN) };
        let most_steps = most_steps + per_unknown * self.axes.len();
        let (merit, size) = (self.merit(current), self.terms.cost(&self.recent[self.recent.len() - 1]).abs());
        let gained = self.terms.merit(&self.recent[0], &self.penalty.penalties) - merit;
        let creeps = self.recent.len() == WINDOW
            && gained
                < if self.penalty.was_elastic {
                    CREEPING_SHARE_OF_PENALTY * (merit - current.result.cost)
                } else {
                    CREEPING_PRECISIONS * precision * size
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
