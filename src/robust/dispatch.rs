//! Solving and simulating: over the ranges if the problem has any, and else in its scenarios.

use crate::error::{Error, Result};
use crate::optim::Progress;
use crate::robust;
use crate::solution::{Solution, StoredPlan};
use crate::solve::{Options, Problem};
use crate::timings;
use std::path::Path;

impl Problem {
    /// Searches for the best plan. An infeasible result is not an error: see [`Solution::feasible`].
    pub fn solve(&self, options: &Options) -> std::result::Result<Solution, Error> {
        self.solve_observed(options, &mut |_| {})
    }

    /// Simulates a solution's plan on this problem, or else the guess.
    pub fn simulate(&self, plan: Option<&Solution>, options: &Options) -> std::result::Result<Solution, Error> {
        self.replay(plan.map(Solution::plan).as_ref().map(|plan| (plan, Path::new("the plan"))), options)
    }

    pub(crate) fn solve_observed(&self, options: &Options, observer: &mut dyn FnMut(&Progress)) -> Result<Solution> {
        let (solved, timings) = timings::record(|| match self.model().constants.has_ranges() {
            true => robust::solve(self, options, observer),
            false => self.solve_listed(options, observer),
        });
        solved.map(|solution| Solution { timings: Some(timings), ..solution })
    }

    pub(crate) fn replay(&self, stored: Option<(&StoredPlan, &Path)>, options: &Options) -> Result<Solution> {
        if self.model().constants.has_ranges() {
            robust::replay(self, stored, options)
        } else {
            self.replay_listed(stored, options)
        }
    }
}
