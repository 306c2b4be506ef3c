//! A search that has nothing more to give waits for another to find a better point.

use crate::optim::multistart::is_same_optimum;
use crate::optim::oracle::{Oracle, Trial};

/// The wait doubles with each failure, this many times at most.
const MOST_DOUBLINGS: u32 = 12;

#[derive(Default)]
pub struct Rest {
    /// The best point when the search last ended.
    pub at: Option<Trial>,
    failures: u32,
    skipped: u32,
}

impl Rest {
    pub fn is_over(&mut self, oracle: &mut Oracle) -> bool {
        let Some((best, at)) = oracle.best().zip(self.at.as_ref()) else { return true };
        // A poll may still spend the constraints' tolerance, which is no reason to go over a long horizon again.
        let is_marginal = oracle.sqp.is_stagewise_first()
            && at.result.is_feasible()
            && is_same_optimum(at.result.cost, best.result.cost, 0.0);
        self.skipped += 1;
        !is_marginal && oracle.barrier().is_gain(&best, at) && self.skipped >= 1 << self.failures.min(MOST_DOUBLINGS)
    }

    pub fn begin(&mut self, oracle: &mut Oracle) {
        self.failures = if oracle.barrier().dominating().is_some() { 0 } else { self.failures + 1 };
        (self.at, self.skipped) = (oracle.best(), 0);
    }

    pub fn wake(&mut self) {
        self.failures = 0;
    }
}
