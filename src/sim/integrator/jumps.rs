//! Settles lanes wherever something may jump: at the start, a crossing, a tick or a delayed break.

use super::Integrator;
use crate::expr::{Lane, Mask, simd};
use crate::sim::accuracy::Accuracy;
use crate::sim::observers::recorder::Action;
use crate::sim::ode_state::IntegratorState;
use crate::sim::schedule::capture;
use crate::sim::switching::Moment;

impl Integrator<'_> {
    pub fn settle(&mut self, lanes: Mask, moment: Moment) {
        self.switching.settle(&mut self.ode_state, &mut self.recorder, lanes, moment);
    }

    /// Prepares to step on from a point where anything may have jumped.
    #[inline(always)]
    pub fn restart(&mut self, accuracy: &Accuracy, lanes: Mask) {
        if lanes.none() {
            return;
        }
        if !self.ode_state.system.memory.is_empty() {
            let IntegratorState { system, step, horizon, .. } = &mut self.ode_state;
            system.memory.note_break(step.t, lanes, false);
            system.memory.pass(step.t + horizon.shortest, lanes);
        }
        self.resume(accuracy, lanes);
    }

    #[inline(always)]
    fn resume(&mut self, accuracy: &Accuracy, lanes: Mask) {
        if (lanes & self.fresh).some() {
            self.widen_edges(accuracy, lanes & self.fresh);
            self.take_up(lanes & self.fresh);
        }
        if !self.switching.is_empty() {
            self.settle(lanes & self.ode_state.system.alive & !self.switching.events.ended, Moment::Within);
            self.ode_state.system.apply_modes();
        }
        let mut broken = self.take_first_samples(lanes);
        if broken.some() {
            broken = self.forgive(accuracy, broken);
        }
        self.recorder.checkpoint(&self.ode_state, lanes, Action::Restart);
        if broken.some() {
            self.ode_state.diagnose(broken);
        }
        let alive = lanes & self.ode_state.system.alive;
        self.recorder.row(&mut self.ode_state, alive, Mask::ALL);
    }

    #[inline(never)]
    fn forgive(&mut self, accuracy: &Accuracy, lanes: Mask) -> Mask {
        self.widen_edges(accuracy, lanes);
        // A branch may also be undefined on its very edge, as `x * ln(x)` is in `if(x > 0, x * ln(x), 0)`.
        let broken = self.take_first_samples(lanes);
        self.ode_state.system.loose |= broken;
        self.ode_state.system.apply_modes();
        self.take_first_samples(broken)
    }

    /// Evaluates all that the next step starts from. Returns the lanes in which some of that is not finite.
    #[inline(always)]
    fn take_first_samples(&mut self, lanes: Mask) -> Mask {
        let ode_state = &mut self.ode_state;
        ode_state.load_here();
        ode_state.system.evaluate_rates();
        ode_state.system.anchor_unknowns(lanes);
        ode_state.fail_unsolved(lanes);
        let mut poison = Lane::ZERO;
        for (rate, component) in ode_state.step.rate_from.iter_mut().zip(&ode_state.compiled.model.components) {
            rate.set(lanes, ode_state.system.registers[component.rate]);
            poison += *rate * 0.0;
        }
        self.step_limiter.resume(ode_state, lanes);
        if !self.peaks.is_empty() || self.switching.has_guards() {
            ode_state.system.evaluate_probe();
            poison += self.peaks.resume(ode_state, lanes);
            self.switching.crossings.resume(ode_state, lanes);
        }
        lanes & !poison.finite() & !self.switching.events.ended
    }

    #[inline(never)]
    pub(super) fn restart_after_crossing(&mut self, accuracy: &Accuracy, lanes: Mask) {
        self.effort += 2.0;
        simd!(self.ode_state.compiled.isa, self.restart(accuracy, lanes))
    }

    /// Deals with the ticks and delayed breaks that lanes have reached within an interval, and returns where they must stop next.
    #[inline(always)]
    pub fn pass_stops(&mut self, accuracy: &Accuracy, lanes: Mask, until: Lane) -> Lane {
        if self.clocks.is_empty() && self.ode_state.system.memory.is_empty() {
            until
        } else {
            self.pass_own_stops(accuracy, lanes, until)
        }
    }

    #[inline(never)]
    fn pass_own_stops(&mut self, accuracy: &Accuracy, lanes: Mask, until: Lane) -> Lane {
        // A stop that only rounding sets apart from the interval's end is at that end.
        let last = until - self.ode_state.horizon.shortest;
        let lanes = lanes & self.ode_state.step.t.below(last);
        let (set, IntegratorState { system, step, horizon, .. }) = (self.arrive(lanes), &mut self.ode_state);
        let delayed = system.memory.pass(step.t + horizon.shortest, lanes);
        system.memory.note_break(step.t, delayed, true);
        system.memory.note_break(step.t, set, false);
        if (set | delayed).some() {
            simd!(self.ode_state.compiled.isa, self.resume(accuracy, set | delayed));
        }
        self.leave_ticks(accuracy, lanes);
        let next = self.clocks.next().min(self.ode_state.system.memory.next());
        next.if_below(last, next, until)
    }

    /// Hands the sampled states their new values, in the lanes that have reached a tick, and returns those.
    #[inline(always)]
    pub fn arrive(&mut self, lanes: Mask) -> Mask {
        if self.clocks.is_empty() {
            Mask::NONE
        } else {
            self.clocks.arrive(&mut self.ode_state, &mut self.recorder, lanes)
        }
    }

    /// Returns the lanes in which an event fired.
    fn leave_ticks(&mut self, accuracy: &Accuracy, lanes: Mask) -> Mask {
        let mut fired = Mask::NONE;
        for (index, timer) in self.ode_state.compiled.model.hybrid.timers.iter().enumerate() {
            let alive = lanes & self.ode_state.system.alive & !self.switching.events.ended;
            let left = self.clocks.leave(index, &mut self.ode_state, &mut self.recorder, alive);
            // Nothing reads a sampled state's next value before the next tick.
            if left.some() && timer.on_arrival.is_empty() {
                self.restart_after_crossing(accuracy, left & self.ode_state.system.alive);
                fired |= left;
            }
        }
        fired
    }

    /// At the end of a horizon, after `arrive` has `set` some lanes. Events that are due fire, in those that `close` there.
    /// Returns the lanes whose state has changed.
    pub fn finish_ticks(&mut self, accuracy: &Accuracy, set: Mask, close: Mask) -> Mask {
        if set.some() {
            self.restart_after_crossing(accuracy, set & self.ode_state.system.alive);
        }
        set | self.leave_ticks(accuracy, close)
    }

    /// The first instant of a simulation.
    #[inline(never)]
    fn take_up(&mut self, lanes: Mask) {
        let model = &self.ode_state.compiled.model;
        self.fresh.remove(lanes);
        let starting = lanes & self.ode_state.step.t.equals(self.ode_state.horizon.start);
        if self.ode_state.compiled.reads_forces_at_instants {
            self.switching.settle_modes(&mut self.ode_state, starting, Moment::Start);
        }
        for index in (0..model.outputs.captures.len())
            .filter(|&index| model.outputs.captures[index].time.is_none() && starting.some())
        {
            // A closed loop's horizon may have begun before this simulation did.
            let known = self.ode_state.system.registers[model.outputs.captures[index].leaf].finite();
            capture(&mut self.ode_state, &mut self.recorder, index, starting & !known);
        }
        if !self.switching.is_empty() {
            self.recorder.row(
                &mut self.ode_state,
                if model.hybrid.events.is_empty() { Mask::NONE } else { starting },
                Mask::ALL,
            );
            self.settle(lanes, Moment::Start);
        }
    }
}
