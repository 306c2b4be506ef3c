//! One Newton step on an NLP, along the central path of a barrier whose weight falls as the steps' predicted reduction does.

use super::iterate::OcpSqp;
use super::update::StepReport;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::nlp::OcpNlp;
use crate::optim::sqp::verdict::Verdict;
use crate::timings::Phase;

/// Enough for a QP that has had to start again. One that is still unsolved gives a shorter step.
const INTERIOR_ITERATIONS: usize = 35;

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// One step. `precision` is the relative gain that is no longer pursued.
    pub fn step(&mut self, meter: &mut dyn Meter, precision: f64) -> Budgeted<Verdict> {
        if !self.linearise(meter)? {
            return Ok(Verdict::Stalled);
        }
        let timed = Phase::Subproblems.begin();
        let solved = self.qp.solve(&self.dims, &self.at, self.barrier, (INTERIOR_ITERATIONS, meter.halt()));
        drop(timed);
        meter.spend(0)?;
        let Some(solved) = solved else { return Ok(Verdict::Stalled) };
        self.merit.update(&self.dims, &self.qp, self.at.cost_weight, self.barrier);
        let before = self.qp.inequalities.violation(|output| self.at.outputs[output]);
        let left = self.qp.inequalities.violation(|output| self.at.outputs[output] + self.qp.changes[output]);
        let (accepted, predicted_reduction) = self.line_search(meter)?;
        self.account(meter);
        (self.steps, self.predicted_reduction) = (self.steps + 1, predicted_reduction.abs());
        Ok(self.update_parameters(StepReport {
            solved,
            violation: (before, left),
            accepted,
            enough: precision * self.size(),
        }))
    }
}
