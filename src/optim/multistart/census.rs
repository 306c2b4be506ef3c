//! The optima that stage-wise restarts have found, and what they say about the chance of a better one.

use crate::optim::oracle::Trial;

/// Costs within this share of each other count as one optimum.
pub const SAME: f64 = 1e-4;
/// The best point is settled once this many restarts from afar have found it again, and one more for every two rivals.
const CONFIRMATIONS: usize = 2;
/// With this many rivals, they also go on while the chance of a new optimum is above this.
const MANY: (usize, f64) = (6, 0.08);
/// Failing that, restarts may come to nothing this many times: at first, for each rival, and while none is feasible.
const PATIENCE: (usize, usize, usize) = (6, 16, 40);
/// The work that they may take, as `Oracle::work` counts it: at first, for each rival, and at most.
const WORK: (f64, f64, f64) = (2e9, 5e8, 8e9);
/// A rival within this share of the best says that little is left to gain, and buys only this share of its work.
const CLOSE: (f64, f64) = (0.01, 0.25);

#[derive(Default)]
pub struct Census {
    /// Each optimum's cost, and how many restarts from afar have found it again.
    optima: Vec<(f64, usize)>,
}

fn is_within(share: f64, cost: f64, other: f64) -> bool {
    (cost - other).abs() <= share * cost.abs().min(other.abs())
}

impl Census {
    /// Counts a restart that ended at an optimum, while `best` was the best point.
    pub fn note(&mut self, optimum: Option<f64>, is_from_afar: bool, best: &Trial, least_gain: f64) {
        let known = best.result.is_feasible().then_some((best.result.cost, false));
        for (cost, counts) in known.into_iter().chain(optimum.map(|cost| (cost, is_from_afar))) {
            match self
                .optima
                .iter_mut()
                .find(|seen| is_within(SAME, cost, seen.0) || (cost - seen.0).abs() <= least_gain)
            {
                Some(seen) => seen.1 += usize::from(counts),
                None => self.optima.push((cost, 0)),
            }
        }
    }

    /// Whether to go on, after so many fruitless restarts and their work.
    pub fn is_open(&self, best: &Trial, (fruitless, work): (usize, f64)) -> bool {
        if !best.result.is_feasible() {
            return fruitless < PATIENCE.2 && work < WORK.2 / 2.0;
        }
        let Some(&(least, confirmations)) = self.optima.iter().min_by(|a, b| a.0.total_cmp(&b.0)) else { return true };
        let (rivals, others) = (self.optima.len() - 1, self.optima.iter().filter(|seen| seen.0 > least));
        let worth: f64 = others.map(|seen| if is_within(CLOSE.0, seen.0, least) { CLOSE.1 } else { 1.0 }).sum();
        // Good and Turing: the share of restarts whose optimum was seen only once is the chance that the next is new.
        let (singles, all) = self
            .optima
            .iter()
            .fold((0, 0), |(singles, all), seen| (singles + usize::from(seen.1 == 0), all + seen.1 + 1));
        let is_rich = rivals >= MANY.0 && singles as f64 > MANY.1 * all as f64;
        (is_rich || confirmations < CONFIRMATIONS + rivals.div_ceil(2))
            && fruitless < PATIENCE.0 + PATIENCE.1 * rivals
            && work < (WORK.0 + WORK.1 * worth).min(WORK.2)
    }
}
