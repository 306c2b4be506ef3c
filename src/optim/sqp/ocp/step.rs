//! One Newton step on an NLP, along the central path of a barrier whose weight falls as the steps' predicted reduction does.

use super::iterate::OcpSqp;
use super::update::StepReport;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::nlp::OcpNlp;
use crate::optim::sqp::verdict::Verdict;
use crate::timings::Phase;

/// Enough for a QP that has had to start again. One that is still unsolved gives a shorter step.
const INTERIOR_ITERATIONS: usize = 35;

/// Defects below this may be the integrator's error, if a step misses its prediction by more than this share.
const NOISY_DEFECT: f64 = 1e-6;
const MOST_NOISY_MISFIT: f64 = 0.3;
/// Closing them also changes the cost.
const NOISE_MARGIN: f64 = 3.0;

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// What the merit function stands to gain from defects that are within the integrator's own error. A change in its steps
    /// reopens them, so a descent that fails to close them has nothing more to gain than this.
    fn noise(&self) -> f64 {
        if self.infeasibility() < NOISY_DEFECT {
            NOISE_MARGIN * self.merit.of_defects(&self.dims, &self.at)
        } else {
            0.0
        }
    }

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
        let noise = self.noise();
        let (accepted, predicted_reduction) = self.line_search(meter)?;
        let has_met_noise =
            accepted.is_none_or(|own| own.length < 1.0 || own.reduction_ratio < 1.0 - MOST_NOISY_MISFIT);
        self.account(meter);
        (self.steps, self.predicted_reduction) = (self.steps + 1, predicted_reduction.abs());
        Ok(self.update_parameters(StepReport {
            solved,
            violation: (before, left),
            accepted,
            enough: (precision * self.size()).max(if has_met_noise { noise } else { 0.0 }),
        }))
    }
}
