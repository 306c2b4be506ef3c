//! Step-size control: how long each lane's next step is, and when to give up on the explicit stepper.

use super::frozen_steps::FrozenSteps;
use super::step::Stepper;
use crate::expr::{LANES, Lane, Mask};
use crate::problem::Method;
use crate::sim::accuracy::Accuracy;
use crate::sim::failure::Cause;
use crate::sim::ode_state::IntegratorState;

/// The explicit stepper gives up after this many stiff steps, if the rest would cost more than starting again.
const STIFF_STEPS: f64 = 15.0;
/// The steps to expect of the implicit stepper: in all, and for the transient that each interval starts.
const IMPLICIT_STEPS: f64 = 55.0;
const IMPLICIT_STEPS_PER_INTERVAL: f64 = 8.0;
/// The share of a delay that a step may take, and the share of the horizon that it may take regardless.
const SHARE_OF_A_LAG: f64 = 0.97;
const SHARE_DESPITE_A_LAG: f64 = 2e-4;
/// Explicit steps that stay within this factor of a short delay are limited by the stability of reading ahead.
const NEAR_A_LAG: f64 = 4.0;
const STEPS_BEFORE_STIFFNESS: f64 = 50.0;
/// Accuracy alone keeps a step's stiffness well below this at the tolerances in use, unless a fast mode has decayed.
const STIFF: f64 = 1.5;
/// At the edge of its stability, 3.3, the explicit stepper no longer damps the fast modes, so differences on its steps are
/// wrong. After their first few, frozen steps are kept to this stiffness, at which it damps them best.
const MOST_FROZEN_STIFFNESS: f64 = 2.0;
const FIRST_FROZEN_STEPS: f64 = 2.0;
/// An interval that takes more of those than this is quicker on the implicit stepper's frozen factors.
const MOST_FROZEN_STEPS: f64 = 40.0;

#[derive(Default)]
pub struct StepController {
    /// The step that each lane would like to take next.
    pub h: Lane,
    pub frozen_steps: FrozenSteps,
    longest: Lane,
    pub steps: Lane,
    pub is_implicit: bool,
    pub may_turn_implicit: bool,
    /// The work of one step, in explicit steps.
    pub step_effort: f64,
    stiff_steps: Lane,
    /// The lanes whose step ends at their next stop, and those whose last step ended almost where it began.
    ends_at_stop: Mask,
    stuck: Mask,
}

/// About 0.9 / error^(1/5), within 0.1 and 5, from the bits of the exponent. Step control needs no better.
#[inline(always)]
pub fn growth(error: f64) -> f64 {
    const fn fifth(bits: u64) -> u64 {
        (bits >> 2) - (bits >> 4) + (bits >> 6)
    }
    let bounded = if error < 1e6 { error.abs() } else { 1e6 };
    let factor = 0.86 * f64::from_bits(1f64.to_bits() + fifth(1f64.to_bits()) - fifth(bounded.to_bits()));
    factor.clamp(0.1, 5.0)
}

impl StepController {
    pub fn begin(&mut self, ode_state: &IntegratorState, accuracy: &Accuracy, is_implicit: bool) {
        let longest = (ode_state.horizon.length * (1.0 / accuracy.fewest_steps)).min(Lane::splat(accuracy.max_step));
        let may_turn_implicit = accuracy.method == Method::Auto;
        let step_effort = if is_implicit { ode_state.compiled.implicit_effort } else { 1.0 };
        (self.h, self.longest, self.steps, self.stiff_steps, self.stuck) =
            (longest, longest, Lane::ZERO, Lane::ZERO, Mask::NONE);
        (self.is_implicit, self.may_turn_implicit, self.step_effort) = (is_implicit, may_turn_implicit, step_effort);
    }

    /// A step must not outrun the past that it reads, unless the delay is too short to matter.
    pub fn stay_within(&mut self, lag: Lane, ode_state: &IntegratorState) {
        self.longest = self.longest.min((lag * SHARE_OF_A_LAG).max(ode_state.horizon.length * SHARE_DESPITE_A_LAG));
        self.h = self.longest;
    }

    pub fn forget(&mut self, lanes: Mask) {
        self.h.set(lanes, self.longest);
    }

    /// Equal steps to the next stop: nearby points then share one sequence, which keeps their differences clean.
    #[inline(always)]
    pub fn aim(&mut self, ode_state: &mut IntegratorState, stop: Lane, lanes: Mask) {
        let step = &mut ode_state.step;
        let count = self.frozen_steps.direct(((stop - step.t) / self.h - 0.02).map(f64::ceil));
        self.ends_at_stop = count.at_most(Lane::ONE);
        step.end = lanes.select(self.ends_at_stop.select(stop, step.t + (stop - step.t) / count), step.t);
        step.h = step.end - step.t;
        self.steps.set(lanes, self.steps + 1.0);
    }

    /// Chooses the next step from the error of this one, where 1 is the tolerance. It is no longer than `limit`.
    #[inline(always)]
    pub fn adapt(&mut self, h: Lane, error: Lane, limit: Lane, (lanes, accepted): (Mask, Mask)) {
        self.frozen_steps.note(lanes, accepted);
        let wanted = h * error.map(growth);
        // A step that was shortened to land on a stop says little about how long the next may be.
        let wanted = (accepted & self.ends_at_stop & h.below(wanted)).select(wanted.max(self.h), wanted);
        self.h.set(lanes, wanted.min(limit).min(self.longest));
    }

    /// A shorter step resolves what happens right after a crossing, if that is another crossing.
    #[inline(always)]
    pub fn note_crossings(&mut self, ode_state: &IntegratorState, (accepted, crossed): (Mask, Mask), span: Lane) {
        let stuck = if crossed.some() { crossed & span.below(Lane::splat(1e-4)) } else { Mask::NONE };
        if (stuck & self.stuck).some() {
            self.h.set(stuck & self.stuck, (ode_state.step.h * 0.1).max(ode_state.horizon.shortest));
        }
        self.stuck = (self.stuck & !accepted) | stuck;
    }

    /// Fails the lanes that the implicit stepper should take over.
    #[inline(always)]
    pub fn detect_stiffness(
        &mut self,
        ode_state: &mut IntegratorState,
        stepper: &dyn Stepper,
        accuracy: &Accuracy,
        accepted: Mask,
    ) {
        if self.frozen_steps.is_writing() && !self.is_implicit {
            return self.stay_stable(ode_state, stepper, accuracy, accepted);
        }
        let lanes = accepted & Lane::splat(STEPS_BEFORE_STIFFNESS).below(self.steps);
        if !self.may_turn_implicit || self.is_implicit || lanes.none() {
            return;
        }
        let shape = &ode_state.compiled.shape;
        let implicit_steps = IMPLICIT_STEPS + IMPLICIT_STEPS_PER_INTERVAL * shape.intervals as f64 + shape.knots as f64;
        let affordable = implicit_steps * ode_state.compiled.implicit_effort;
        let slow = lanes
            & (ode_state.step.h * affordable).below(ode_state.horizon.end - ode_state.step.t)
            & (self.h * 2.0).below(self.longest);
        if slow.some() {
            let (h, lag) = (ode_state.step.h, ode_state.system.memory.shortest_lag());
            let held_by_a_delay = lag.below(h * NEAR_A_LAG) & h.below(lag * NEAR_A_LAG);
            let stiff = Lane::splat(STIFF).below(stepper.stiffness(&ode_state.system, &ode_state.step, accuracy))
                | held_by_a_delay;
            let count = stiff.select(self.stiff_steps + 1.0, Lane::ZERO.max(self.stiff_steps - 0.5));
            self.stiff_steps.set(slow, count);
            ode_state.fail(slow & Lane::splat(STIFF_STEPS).at_most(count), |_| Cause::Stiff);
        }
    }

    /// For explicit steps that are being frozen.
    #[inline(never)]
    fn stay_stable(
        &mut self,
        ode_state: &mut IntegratorState,
        stepper: &dyn Stepper,
        accuracy: &Accuracy,
        accepted: Mask,
    ) {
        let lanes = accepted & Lane::splat(FIRST_FROZEN_STEPS).below(self.steps);
        if lanes.none() {
            return;
        }
        let stiffness = stepper.stiffness(&ode_state.system, &ode_state.step, accuracy);
        let stiff = lanes & Lane::splat(STIFF).below(stiffness) & stiffness.finite();
        // A step that was accepted was at most a little past the edge, so a larger estimate is rounding.
        let share = (Lane::splat(MOST_FROZEN_STIFFNESS) / stiffness).max(Lane::splat(0.5));
        self.longest.set(stiff & self.stiff_steps.equals(Lane::ZERO), self.longest.min(ode_state.step.h * share));
        self.stiff_steps.set(stiff, self.stiff_steps + 1.0);
        self.h = self.h.min(self.longest);
        let is_slow = Lane::ZERO.below(self.stiff_steps) & Lane::splat(MOST_FROZEN_STEPS).below(self.steps);
        if self.may_turn_implicit && (lanes & is_slow).some() {
            ode_state.fail(lanes & is_slow, |_| Cause::Stiff);
        }
    }

    #[inline(always)]
    pub fn exhausted(&self, accuracy: &Accuracy) -> Mask {
        Lane::splat(accuracy.most_steps).below(self.steps)
    }

    /// The lanes whose next step would be too short to advance time.
    pub fn stalled(&self, ode_state: &IntegratorState) -> Mask {
        self.h.below(ode_state.step.t.abs() * (2.0 * f64::EPSILON) + ode_state.horizon.length * 1e-40)
    }
}

/// Fails lanes that cannot go on, and blames the component that changes fastest.
pub fn give_up(ode_state: &mut IntegratorState, accuracy: &Accuracy, stalled: Mask, exhausted: Mask) {
    let (model, step) = (&ode_state.compiled.model, &ode_state.step);
    let fastest: [usize; LANES] = std::array::from_fn(|lane| {
        let speed = |i: &usize| {
            step.rate_from[*i][lane].abs() / (step.from[*i][lane].abs() * accuracy.rtol + accuracy.atol[*i])
        };
        (0..model.components.len()).rev().max_by(|a, b| speed(a).total_cmp(&speed(b))).unwrap_or(0)
    });
    ode_state.fail(stalled, |lane| Cause::Stalled(model.components[fastest[lane]].key.to_string()));
    ode_state.fail(exhausted, |lane| Cause::TooManySteps(model.components[fastest[lane]].key.to_string()));
}
