//! The ticks of the model's timers, in each lane.

use super::failure::Cause;
use super::motion::Motion;
use super::observers::recorder::{Action, Recorder};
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
fn set_states(motion: &mut Motion, timer: usize, resets: &[(usize, Id)], lanes: Mask) {
    let model = &motion.compiled.model;
    for &(state, value) in resets {
        let value = motion.system.registers[value];
        motion.step.from[state].set(lanes, value);
        motion.fail(lanes & !value.finite(), |_| {
            Cause::NotFinite(format!("{} (for {})", model.timers[timer].key, model.states[state].name))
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
    pub fn begin(&mut self, motion: &Motion) {
        for (clock, timer) in self.0.iter_mut().zip(&motion.compiled.model.timers) {
            let (first, now, slack) = (motion.system.registers[timer.first], motion.step.t, motion.horizon.shortest);
            let count = ((now - slack - first) / timer.every).map(f64::ceil).max(Lane::ZERO);
            let next = first + count * timer.every;
            *clock = Clock { count, next, arrived: next.at_most(now + slack) };
        }
    }

    pub fn next(&self) -> Lane {
        self.0.iter().fold(Lane::splat(f64::INFINITY), |next, clock| next.min(clock.next))
    }

    /// Returns the lanes in which a state was set.
    pub fn arrive(&mut self, motion: &mut Motion, recorder: &mut Recorder, lanes: Mask) -> Mask {
        let mut set = Mask::NONE;
        for (index, (clock, timer)) in self.0.iter_mut().zip(&motion.compiled.model.timers).enumerate() {
            let due = lanes & !clock.arrived & clock.next.at_most(motion.step.t + motion.horizon.shortest);
            clock.arrived |= due;
            if due.some() && !timer.on_arrival.is_empty() {
                motion.load_here();
                recorder.checkpoint(motion, due, Action::Arrival(index));
                set_states(motion, index, &timer.on_arrival, due);
                set |= due;
            }
        }
        set
    }

    /// Leaves one timer's tick, in the lanes that are at it, and returns those. The modes must be settled.
    pub fn leave(&mut self, index: usize, motion: &mut Motion, recorder: &mut Recorder, lanes: Mask) -> Mask {
        let (clock, timer) = (&mut self.0[index], &motion.compiled.model.timers[index]);
        let due = lanes & clock.arrived;
        if due.some() {
            clock.arrived.remove(due);
            clock.count.set(due, clock.count + 1.0);
            clock.next = motion.system.registers[timer.first] + clock.count * timer.every;
            // A test of time that turns at this tick must have turned, whatever the rounding.
            motion.system.load(motion.step.t + motion.horizon.instant * 4.0, &motion.step.from);
            motion.system.evaluate_all();
            recorder.checkpoint(motion, due, Action::Leaving(index));
            set_states(motion, index, &timer.on_leaving, due);
        }
        due
    }
}
