//! The ticks of the model's timers, in each lane.

use super::failure::Cause;
use super::observers::recorder::{Action, Recorder};
use super::ode_state::IntegratorState;
use crate::expr::{Id, Lane, Mask};

#[derive(Clone, Copy, Default)]
struct Clock {
    /// The number and the time of the next tick to leave, and the lanes that have arrived at it.
    count: Lane,
    next: Lane,
    arrived: Mask,
}

pub struct Clocks(Vec<Clock>);

/// The system must have been evaluated, or the values be leaves of states.
fn set_states(ode_state: &mut IntegratorState, timer: usize, resets: &[(usize, Id)], lanes: Mask) {
    let model = &ode_state.compiled.model;
    for &(state, value) in resets {
        let value = ode_state.system.registers[value];
        ode_state.step.from[state].set(lanes, value);
        ode_state.fail(lanes & !value.finite(), |_| {
            Cause::NotFinite(format!("{} (for {})", model.hybrid.timers[timer].key, model.states[state].name))
        });
    }
}

impl Clocks {
    pub fn new(count: usize) -> Clocks {
        Clocks(vec![Clock::default(); count])
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A tick at the very start has been arrived at by whatever came before.
    pub fn begin(&mut self, ode_state: &IntegratorState) {
        for (clock, timer) in self.0.iter_mut().zip(&ode_state.compiled.model.hybrid.timers) {
            let (first, now, slack) =
                (ode_state.system.registers[timer.first], ode_state.step.t, ode_state.horizon.shortest);
            let count = ((now - slack - first) / timer.every).map(f64::ceil).max(Lane::ZERO);
            let next = first + count * timer.every;
            *clock = Clock { count, next, arrived: next.at_most(now + slack) };
        }
    }

    pub fn next(&self) -> Lane {
        self.0.iter().fold(Lane::splat(f64::INFINITY), |next, clock| next.min(clock.next))
    }

    /// Returns the lanes in which a state was set.
    pub fn arrive(&mut self, ode_state: &mut IntegratorState, recorder: &mut Recorder, lanes: Mask) -> Mask {
        let mut set = Mask::NONE;
        for (index, (clock, timer)) in self.0.iter_mut().zip(&ode_state.compiled.model.hybrid.timers).enumerate() {
            let due = lanes & !clock.arrived & clock.next.at_most(ode_state.step.t + ode_state.horizon.shortest);
            clock.arrived |= due;
            if due.some() && !timer.on_arrival.is_empty() {
                ode_state.load_here();
                recorder.checkpoint(ode_state, due, Action::Arrival(index));
                set_states(ode_state, index, &timer.on_arrival, due);
                set |= due;
            }
        }
        set
    }

    /// Leaves one timer's tick, in the lanes that are at it, and returns those. The modes must be settled.
    pub fn leave(
        &mut self,
        index: usize,
        ode_state: &mut IntegratorState,
        recorder: &mut Recorder,
        lanes: Mask,
    ) -> Mask {
        let (clock, timer) = (&mut self.0[index], &ode_state.compiled.model.hybrid.timers[index]);
        let due = lanes & clock.arrived;
        if due.some() {
            clock.arrived.remove(due);
            clock.count.set(due, clock.count + 1.0);
            clock.next = ode_state.system.registers[timer.first] + clock.count * timer.every;
            // A test of time that turns at this tick must have turned, whatever the rounding.
            ode_state.system.load(ode_state.step.t + ode_state.horizon.instant * 4.0, &ode_state.step.from);
            ode_state.system.evaluate_all();
            recorder.checkpoint(ode_state, due, Action::Leaving(index));
            set_states(ode_state, index, &timer.on_leaving, due);
        }
        due
    }
}
