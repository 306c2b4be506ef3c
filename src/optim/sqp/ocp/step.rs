//! One Newton step on a chain, along the central path of a barrier whose weight falls as the steps' promise does.

use super::iterate::Descent;
use super::update::Report;
use crate::optim::nlp::Chain;
use crate::optim::oracle::{Budgeted, Meter};
use crate::optim::sqp::verdict::Verdict;

/// Enough for a programme that has had to start again. One that is still unsolved gives a shorter step.
const INTERIOR_ITERATIONS: usize = 35;

impl<C: Chain + ?Sized> Descent<C> {
    /// One step. `precision` is the relative gain that is no longer pursued.
    pub fn step(&mut self, meter: &mut dyn Meter, precision: f64) -> Budgeted<Verdict> {
        if !self.linearise(meter)? {
            return Ok(Verdict::Stalled);
        }
        let solved = self.programme.solve(&self.links, &self.at, self.barrier, (INTERIOR_ITERATIONS, meter.halt()));
        meter.spend(0)?;
        let Some(solved) = solved else { return Ok(Verdict::Stalled) };
        self.merit.update(&self.links, &self.programme, self.at.cost_weight, self.barrier);
        let before = self.programme.limits.violation(|output| self.at.outputs[output]);
        let left = self.programme.limits.violation(|output| self.at.outputs[output] + self.programme.changes[output]);
        let (landing, promise) = self.follow(meter)?;
        self.account(meter);
        (self.steps, self.promise) = (self.steps + 1, promise.abs());
        Ok(self.steer(Report { solved, violation: (before, left), landing, enough: precision * self.size() }))
    }
}
