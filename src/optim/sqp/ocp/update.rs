//! After each step: the next regularisation, penalty and weight of the barrier, and whether the descent is over.

use super::iterate::OcpSqp;
use super::line_search::{AcceptedStep, GOOD};
use crate::optim::linalg::largest;
use crate::optim::nlp::OcpNlp;
use crate::optim::sqp::verdict::Verdict;

/// The barrier's gap follows this share of what the last step predicted, but keeps at least this share of itself.
const GAP_PER_REDUCTION: f64 = 0.1;
const STEEPEST_FALL: f64 = 0.02;
/// A QP counts as solved once it has gone this share of the way.
const SOLVED: f64 = 0.9;
/// The penalty rises by a factor when a multiplier is at this share of it and a step would leave this share of the violation.
const STRAIN: f64 = 0.9;
const STUBBORN: f64 = 0.5;
const PENALTY_RISE: f64 = 4.0;
/// At the highest penalty, a descent is stuck once steps relieve less than this share of the violation.
const LEAST_RELIEF: f64 = 1e-3;
/// A violation below this is within the tolerance.
const MET: f64 = 1e-7;
/// The regularisation's factor after a good step and after one that did as predicted, and its least value.
const EASING: f64 = 0.2;
const EASING_WHEN_EXACT: f64 = 0.04;
const LEAST_REGULARISATION: f64 = 1e-10;
/// The least regularisation after a shortened step. After a failure: its factor, and its least value.
const REGULARISATION_WHEN_SHORT: f64 = 1e-4;
const FACTOR_ON_FAILURE: f64 = 30.0;
const LEAST_AFTER_FAILURE: f64 = 1e-2;
/// Failures are forgiven after a step of at least this length.
const MOST_FAILURES: usize = 5;
const REAL_STEP: f64 = 0.05;
/// Defects wider than this may be more than an unstable plant can close at once. The share that is asked for then changes
/// by these factors, down to the last. If the regularisation grows regardless, the guess cannot be followed.
const LARGE_DEFECT: f64 = 1e-2;
const CLOSING_RISE: f64 = 2.0;
const CLOSING_FALL: f64 = 0.3;
const LEAST_CLOSING: f64 = 0.02;
const HOPELESS_REGULARISATION: f64 = 1e8;
/// Where a peak wanders between the nodes, the last digits come slowly. So a descent also ends when it has predicted no
/// more than this many times its precision, this many times in a row: unregularised, and damped.
const IDLE_PRECISIONS: f64 = 100.0;
const IDLE_STEPS: usize = 3;
const IDLE_STEPS_IF_REGULARISED: usize = 9;
/// After so many steps that were cut short, the curvature is suspected of being too rough.
const SHORT_STEPS: usize = 2;
/// The first blur, its factor after every few poor steps, and the least.
const FIRST_BLUR: f64 = 2e-2;
const BLUR_FACTOR: f64 = 0.25;
const LEAST_BLUR: f64 = 1e-5;
const POOR_STEPS: usize = 4;
/// A descent that ends under more regularisation than this, among corners, has not shown an optimum.
const JAMMED: f64 = 1e3;
/// A predicted reduction this far below the precision is rounding, whatever the regularisation.
const NOTHING: f64 = 1e-3;

/// A step has done as predicted if it has missed that by less than this share.
const MOST_MISFIT: f64 = 0.1;

/// What came of a step.
pub struct StepReport {
    /// The share of its QP that was solved.
    pub solved: f64,
    /// The violation before it, and what it was predicted to leave.
    pub violation: (f64, f64),
    pub accepted: Option<AcceptedStep>,
    /// The gain that is no longer pursued, in units of the scaled cost.
    pub enough: f64,
}

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    pub(super) fn update_parameters(
        &mut self,
        StepReport { solved, violation: (before, left), accepted, enough }: StepReport,
    ) -> Verdict {
        let has_corners = self.regularity.has_corners;
        let is_strained = self.qp.inequalities.strain() > STRAIN && left > MET;
        let is_unregularised = self.is_unregularised() || self.predicted_reduction < NOTHING * enough;
        let is_whole = accepted.is_some_and(|accepted| accepted.length == 1.0);
        let (defect, violation) = self.shortfall(&self.at.variables, &self.at.outputs);
        let has_large_defects = defect > LARGE_DEFECT;
        self.streaks.short += usize::from(!is_whole && !has_large_defects && violation < MET);
        if self.streaks.short == SHORT_STEPS {
            self.nlp.sharpen();
        }
        if has_large_defects && self.qp.regularisation > HOPELESS_REGULARISATION {
            return Verdict::Stalled;
        }
        let asks_too_much = has_large_defects && (solved < SOLVED || (!is_whole && largest(&self.qp.step) > 1.0));
        self.qp.closing =
            (self.qp.closing * if asks_too_much { CLOSING_FALL } else { CLOSING_RISE }).clamp(LEAST_CLOSING, 1.0);
        self.reduction_ratio =
            accepted.filter(|_| is_whole && solved > SOLVED).map(|accepted| accepted.reduction_ratio);
        let is_good = is_whole && accepted.is_some_and(|accepted| accepted.reduction_ratio > GOOD);
        let is_poor = !(has_large_defects || is_strained || is_good);
        self.streaks.poor += usize::from(is_poor && has_corners);
        let is_blurred = self.blur > 0.0;
        if self.streaks.poor == POOR_STEPS || (is_blurred && self.predicted_reduction <= enough) {
            self.refocus();
        }
        match accepted {
            Some(accepted) => {
                self.accept(accepted.length);
                self.regularise(accepted);
            }
            None if self.predicted_reduction <= enough => {}
            None => return self.fail(),
        }
        if is_strained && solved > SOLVED && (is_whole || accepted.is_none()) && left > STUBBORN * before {
            if self.qp.inequalities.penalty >= self.highest_penalty {
                let is_stuck = self.predicted_reduction < LEAST_RELIEF * self.qp.inequalities.penalty * left;
                return if is_stuck { Verdict::Stalled } else { Verdict::Unfinished };
            }
            self.qp.inequalities.set_penalty(PENALTY_RISE * self.qp.inequalities.penalty);
        }
        let gap = self.barrier * self.qp.terms();
        if solved > SOLVED {
            let wanted = (GAP_PER_REDUCTION * self.predicted_reduction).max(gap * STEEPEST_FALL).max(0.5 * enough);
            self.barrier = gap.min(wanted) / self.qp.terms();
        }
        let optimality_gap = gap.max(self.predicted_reduction);
        self.streaks.idle = if optimality_gap <= IDLE_PRECISIONS * enough { self.streaks.idle + 1 } else { 0 };
        let is_idle = self.streaks.idle >= if is_unregularised { IDLE_STEPS } else { IDLE_STEPS_IF_REGULARISED };
        let is_exact = optimality_gap <= enough && (is_unregularised || accepted.is_none());
        match !is_strained && !is_blurred && (is_idle || is_exact) {
            true if !is_unregularised && self.is_jammed() => Verdict::Stalled,
            true => Verdict::Stationary,
            false => Verdict::Unfinished,
        }
    }

    fn has_done_as_predicted(&self) -> bool {
        self.regularity.is_smooth && self.reduction_ratio.is_some_and(|ratio| (ratio - 1.0).abs() < MOST_MISFIT)
    }

    pub fn breaks_a_limit(&self) -> bool {
        self.shortfall(&self.at.variables, &self.at.outputs).1 > MET
    }

    /// Corners that are still in the way drive the regularisation up until every step is tiny, optimum or not.
    pub fn is_jammed(&self) -> bool {
        self.regularity.has_corners && self.qp.regularisation > JAMMED
    }

    /// Whether the last predicted reduction was the model's own, and not what the regularisation left of it.
    pub fn is_unregularised(&self) -> bool {
        self.qp.regularisation_term() <= 0.5 * self.predicted_reduction
    }

    /// A corner inside a stage is invisible to a fine difference until a step runs into it. So where steps keep doing
    /// poorly, the differences become wide, and then ever narrower again.
    fn refocus(&mut self) {
        let is_first = !std::mem::replace(&mut self.streaks.has_blurred, true);
        self.streaks.poor = 0;
        if is_first || self.blur > 0.0 {
            self.blur = Some(if is_first { FIRST_BLUR } else { self.blur * BLUR_FACTOR })
                .filter(|&blur| blur >= LEAST_BLUR)
                .unwrap_or(0.0);
            self.nlp.blur(self.blur);
            (self.qp.regularisation, self.streaks.failures, self.is_linearised) =
                (self.qp.regularisation.min(1.0), 0, false);
        }
    }

    fn regularise(&mut self, AcceptedStep { length, reduction_ratio }: AcceptedStep) {
        let easing = if self.has_done_as_predicted() { EASING_WHEN_EXACT } else { EASING };
        let regularisation = &mut self.qp.regularisation;
        if length < 1.0 {
            *regularisation = regularisation.max(REGULARISATION_WHEN_SHORT) / length;
        } else if reduction_ratio > GOOD {
            *regularisation = (*regularisation * easing).max(LEAST_REGULARISATION);
        }
        self.streaks.failures *= usize::from(length < REAL_STEP);
    }

    fn fail(&mut self) -> Verdict {
        self.streaks.failures += 1;
        self.qp.regularisation = (FACTOR_ON_FAILURE * self.qp.regularisation).max(LEAST_AFTER_FAILURE);
        // The first curvature was taken with no multipliers.
        if self.steps == 1 {
            self.take_multipliers(1.0);
        }
        if self.streaks.failures > MOST_FAILURES { Verdict::Stalled } else { Verdict::Unfinished }
    }
}
