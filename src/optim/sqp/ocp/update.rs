//! After each step: the next damping, price and weight of the barrier, and whether the descent is over.

use super::iterate::Descent;
use super::line_search::{GOOD, Landing};
use crate::optim::linalg::largest;
use crate::optim::nlp::Chain;
use crate::optim::sqp::verdict::Verdict;

/// The barrier's gap follows this share of what the last step promised, but keeps at least this share of itself.
const GAP_PER_PROMISE: f64 = 0.1;
const STEEPEST_FALL: f64 = 0.02;
/// A programme counts as solved once it has gone this share of the way.
const SOLVED: f64 = 0.9;
/// The price rises by a factor when a multiplier is at this share of it and a step would leave this share of the violation.
const STRAIN: f64 = 0.9;
const STUBBORN: f64 = 0.5;
const PRICE_RISE: f64 = 4.0;
/// At the highest price, a descent is stuck once steps relieve less than this share of the violation.
const LEAST_RELIEF: f64 = 1e-3;
/// A violation below this is within the tolerance.
const MET: f64 = 1e-7;
/// The damping's factor after a good step, and its least value.
const EASING: (f64, f64) = (0.2, 1e-10);
/// The least damping after a shortened step. After a failure: its factor, and its least value.
const DAMPING_WHEN_SHORT: f64 = 1e-4;
const DAMPING_ON_FAILURE: (f64, f64) = (30.0, 1e-2);
/// Failures are forgiven after a step of at least this length.
const MOST_FAILURES: usize = 5;
const REAL_STEP: f64 = 0.05;
/// Gaps wider than this may be more than an unstable plant can close at once. The share that is asked for then changes
/// by these factors, down to the last. If the damping grows regardless, the guess cannot be followed.
const WIDE_GAP: f64 = 1e-2;
const CLOSING: (f64, f64, f64) = (2.0, 0.3, 0.02);
const HOPELESS_DAMPING: f64 = 1e8;
/// Where a peak wanders between the nodes, the last digits come slowly. So a descent also ends when it has promised no
/// more than this many times its precision, this many times in a row: undamped, and damped.
const IDLE: (f64, usize, usize) = (100.0, 3, 9);
/// After so many steps that were cut short, the curvature is suspected of being too rough.
const SHORT_STEPS: usize = 2;
/// The first blur, its factor after every few poor steps, and the least.
const BLUR: (f64, f64, f64) = (2e-2, 0.25, 1e-5);
const POOR_STEPS: usize = 4;
/// A descent that ends under more damping than this, among corners, has not shown an optimum.
const JAMMED: f64 = 1e3;
/// A promise this far below the precision is rounding, whatever the damping.
const NOTHING: f64 = 1e-3;

/// What came of a step.
pub struct Report {
    /// The share of its programme that was solved.
    pub solved: f64,
    /// The violation before it, and what it was predicted to leave.
    pub violation: (f64, f64),
    pub landing: Option<Landing>,
    /// The gain that is no longer pursued, in units of the scaled cost.
    pub enough: f64,
}

impl<C: Chain + ?Sized> Descent<C> {
    pub(super) fn steer(&mut self, Report { solved, violation: (before, left), landing, enough }: Report) -> Verdict {
        let has_corners = self.terrain.has_corners;
        let is_strained = self.programme.limits.strain() > STRAIN && left > MET;
        let is_undamped = self.is_undamped() || self.promise < NOTHING * enough;
        let is_whole = landing.is_some_and(|landing| landing.length == 1.0);
        let (gap, violation) = self.shortfall(&self.at.variables, &self.at.outputs);
        let is_gaping = gap > WIDE_GAP;
        self.streaks.short += usize::from(!is_whole && !is_gaping && violation < MET);
        if self.streaks.short == SHORT_STEPS {
            self.chain.sharpen();
        }
        if is_gaping && self.programme.damping > HOPELESS_DAMPING {
            return Verdict::Stalled;
        }
        let asks_too_much = is_gaping && (solved < SOLVED || (!is_whole && largest(&self.programme.step) > 1.0));
        self.programme.closing =
            (self.programme.closing * if asks_too_much { CLOSING.1 } else { CLOSING.0 }).clamp(CLOSING.2, 1.0);
        self.kept = landing.filter(|_| is_whole && solved > SOLVED).map(|landing| landing.kept);
        let is_good = is_whole && landing.is_some_and(|landing| landing.kept > GOOD);
        let is_poor = !(is_gaping || is_strained || is_good);
        self.streaks.poor += usize::from(is_poor && has_corners);
        let is_blurred = self.blur > 0.0;
        if self.streaks.poor == POOR_STEPS || (is_blurred && self.promise <= enough) {
            self.refocus();
        }
        match landing {
            Some(landing) => {
                self.land(landing.length);
                self.damp(landing);
            }
            None if self.promise <= enough => {}
            None => return self.fail(),
        }
        if is_strained && solved > SOLVED && (is_whole || landing.is_none()) && left > STUBBORN * before {
            if self.programme.limits.price >= self.highest_price {
                let is_stuck = self.promise < LEAST_RELIEF * self.programme.limits.price * left;
                return if is_stuck { Verdict::Stalled } else { Verdict::Unfinished };
            }
            self.programme.limits.set_price(PRICE_RISE * self.programme.limits.price);
        }
        let gap = self.barrier * self.programme.terms();
        if solved > SOLVED {
            let wanted = (GAP_PER_PROMISE * self.promise).max(gap * STEEPEST_FALL).max(0.5 * enough);
            self.barrier = gap.min(wanted) / self.programme.terms();
        }
        let doubt = gap.max(self.promise);
        self.streaks.idle = if doubt <= IDLE.0 * enough { self.streaks.idle + 1 } else { 0 };
        let is_idle = self.streaks.idle >= if is_undamped { IDLE.1 } else { IDLE.2 };
        let is_exact = doubt <= enough && (is_undamped || landing.is_none());
        match !is_strained && !is_blurred && (is_idle || is_exact) {
            // Corners that are still in the way drive the damping up until every step is tiny, optimum or not.
            true if has_corners && !is_undamped && self.programme.damping > JAMMED => Verdict::Stalled,
            true => Verdict::Stationary,
            false => Verdict::Unfinished,
        }
    }

    /// Whether the last promise was the model's own, and not what the damping left of it.
    pub fn is_undamped(&self) -> bool {
        self.programme.damped() <= 0.5 * self.promise
    }

    /// A corner inside a stage is invisible to a fine difference until a step runs into it. So where steps keep doing
    /// poorly, the differences become wide, and then ever narrower again.
    fn refocus(&mut self) {
        let is_first = !std::mem::replace(&mut self.streaks.has_blurred, true);
        self.streaks.poor = 0;
        if is_first || self.blur > 0.0 {
            self.blur =
                Some(if is_first { BLUR.0 } else { self.blur * BLUR.1 }).filter(|&blur| blur >= BLUR.2).unwrap_or(0.0);
            self.chain.blur(self.blur);
            (self.programme.damping, self.streaks.failures, self.is_linearised) =
                (self.programme.damping.min(1.0), 0, false);
        }
    }

    fn damp(&mut self, Landing { length, kept }: Landing) {
        let damping = &mut self.programme.damping;
        if length < 1.0 {
            *damping = damping.max(DAMPING_WHEN_SHORT) / length;
        } else if kept > GOOD {
            *damping = (*damping * EASING.0).max(EASING.1);
        }
        self.streaks.failures *= usize::from(length < REAL_STEP);
    }

    fn fail(&mut self) -> Verdict {
        self.streaks.failures += 1;
        self.programme.damping = (DAMPING_ON_FAILURE.0 * self.programme.damping).max(DAMPING_ON_FAILURE.1);
        // The first curvature was taken with no multipliers.
        if self.steps == 1 {
            self.take_multipliers(1.0);
        }
        if self.streaks.failures > MOST_FAILURES { Verdict::Stalled } else { Verdict::Unfinished }
    }
}
