//! The clock of a closed loop: which times are one instant, and which side of a jump a reading sees.
//!
//! What coincides at a control instant happens in this order:
//!
//! 1. All that time alone does: sampled states take their new values, and delayed jumps arrive.
//! 2. The sensors are read. They see the inputs of the period that has just ended.
//! 3. The new inputs are applied. Then come the events that they fire, the timed events, and the next `[updates]`.

use crate::model::{Input, Model, Plan, StateKind};
use crate::problem::{Horizon, InputKind};

/// Times that differ by less than this share of the period, or of their own size, differ by rounding alone.
const SHARE_OF_PERIOD: f64 = 1e-9;
const SHARE_OF_SIZE: f64 = 32.0 * f64::EPSILON;
/// A measurement that misses a tick by no more than this share of the period is taken at that tick. It is small, because
/// continuous states move in the meantime.
const JITTER: f64 = 0.02;
/// The same where every state is sampled, so that nothing moves between the ticks.
const SAMPLED_JITTER: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: f64,
    pub period: f64,
}

impl Clock {
    pub fn of(model: &Model) -> Clock {
        Clock { origin: model.start, period: model.default_period() }
    }

    /// The time of a control step, counted from 0.
    pub fn instant(&self, step: f64) -> f64 {
        self.origin + step * self.period
    }

    fn nearest_instant(&self, time: f64) -> f64 {
        self.instant(((time - self.origin) / self.period).round())
    }

    /// The steps that begin within a span.
    pub fn steps_in(&self, span: f64) -> f64 {
        ((span - self.tolerance(self.origin + span)) / self.period).ceil().max(1.0)
    }

    /// How far from `time` another may be, and still be the same instant.
    pub fn tolerance(&self, time: f64) -> f64 {
        (SHARE_OF_PERIOD * self.period).max(SHARE_OF_SIZE * time.abs().max(self.origin.abs()))
    }

    pub fn coincide(&self, time: f64, other: f64) -> bool {
        (time - other).abs() <= self.tolerance(time)
    }

    pub fn is_before(&self, time: f64, other: f64) -> bool {
        self.just_after(time) < other
    }

    /// Before all that happens at an instant.
    pub fn just_before(&self, time: f64) -> f64 {
        time - self.tolerance(time)
    }

    /// After all that happens at an instant.
    pub fn just_after(&self, time: f64) -> f64 {
        time + self.tolerance(time)
    }

    /// Puts the nodes that coincide with an end of an interval exactly on it, so that none acts for a mere rounding error.
    pub fn snap_nodes(&self, input: &Input, plan: &mut Plan, ends: [f64; 2]) {
        for time in plan.numbers[input.times.clone()].iter_mut().filter(|_| input.kind != InputKind::Polynomial) {
            *time = ends.into_iter().find(|&end| self.coincide(end, *time)).unwrap_or(*time);
        }
    }

    fn is_within_jitter(&self, model: &Model, time: f64, tick: f64) -> bool {
        let sampled = model.states.iter().filter(|state| matches!(state.kind, StateKind::Next(_))).count();
        let share = if sampled > 0 && sampled == model.written_states().len() { SAMPLED_JITTER } else { JITTER };
        let shortest = model.hybrid.timers.iter().map(|timer| timer.every).fold(self.period, f64::min);
        (time - tick).abs() <= share * shortest + self.tolerance(time)
    }

    /// The time at which a measurement counts as taken: the control instant that it only just misses, if a timer's nearest
    /// tick is a control instant too, or a shrinking horizon has a node there. Any other time stays as it is.
    pub fn snap(&self, model: &Model, time: f64) -> f64 {
        let instant = self.nearest_instant(time);
        let ticks = model.hybrid.timers.iter().any(|timer| {
            let nearest = |first: f64| first + ((instant - first) / timer.every).round().max(0.0) * timer.every;
            model
                .graph
                .literal(timer.first)
                .map(nearest)
                .is_some_and(|tick| self.coincide(tick, self.nearest_instant(tick)))
        });
        let has_node = |input: &Input| {
            let until = input.until.unwrap_or(model.end.latest());
            let is_fixed = !input.free_switching && input.kind != InputKind::Polynomial;
            is_fixed && (0..input.nodes.len()).any(|i| self.coincide(instant, input.node_time(i, model.start, until)))
        };
        let is_shrinking = model.settings.mpc.horizon == Horizon::Shrinking;
        let is_on_grid = ticks || (is_shrinking && model.end.is_static() && model.inputs.iter().any(has_node));
        let has_time_left = !is_shrinking || self.is_before(instant, model.end.latest());
        if is_on_grid && has_time_left && self.is_within_jitter(model, time, instant) { instant } else { time }
    }

    /// For samples that are counted from `origin`: the one at which a measurement counts as taken, if there is one.
    pub fn sample_near(&self, model: &Model, origin: f64, time: f64) -> Option<f64> {
        let step = model.sample_timer()?.every;
        Some(origin + ((time - origin) / step).round() * step).filter(|&tick| self.is_within_jitter(model, time, tick))
    }
}
