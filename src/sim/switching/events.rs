//! Which events' conditions hold, and their resets.

use crate::expr::{LANES, Lane, Mask};
use crate::model::{Event, Model};
use crate::problem::Key;
use crate::sim::failure::Cause;
use crate::sim::ode_state::IntegratorState;

/// An event that recurs within this share of the horizon is about to recur faster than time can be resolved.
const UNRESOLVED_GAP: f64 = 1e-12;

pub struct Events<'a> {
    /// Per event: where its condition held when last read, where it has turned true since, and when it last fired.
    pub holding: Vec<Mask>,
    pub due: Vec<Mask>,
    /// The lanes that continue an earlier simulation, and per event, those in which its condition failed just before.
    pub continued: Mask,
    pub failed_before: Vec<Mask>,
    last_fired: Vec<Lane>,
    pub last_event: [Option<&'a Key>; LANES],
    /// When an event last reset the state.
    pub fired_at: Lane,
    /// The lanes whose end event has fired.
    pub ended: Mask,
}

impl<'a> Events<'a> {
    pub fn new(model: &Model) -> Events<'a> {
        let count = model.hybrid.events.len();
        Events {
            holding: vec![Mask::NONE; count],
            due: vec![Mask::NONE; count],
            continued: Mask::NONE,
            failed_before: vec![Mask::NONE; count],
            last_fired: vec![Lane::NAN; count],
            last_event: [None; LANES],
            fired_at: Lane::NAN,
            ended: Mask::NONE,
        }
    }

    pub fn begin(&mut self) {
        self.last_fired.fill(Lane::NAN);
        (self.last_event, self.fired_at, self.ended) = ([None; LANES], Lane::NAN, Mask::NONE);
    }

    /// Notes the conditions that have turned true. In the lanes of `silently`, they are only remembered.
    pub fn read_conditions(&mut self, ode_state: &mut IntegratorState, lanes: Mask, silently: Mask) {
        for (index, event) in ode_state.compiled.model.hybrid.events.iter().enumerate() {
            let condition = ode_state.system.registers[event.condition];
            let holds = lanes & Lane::ZERO.below(condition);
            self.due[index] |= holds & !self.holding[index] & !silently;
            self.holding[index] = (self.holding[index] & !lanes) | holds;
            let undefined = lanes & !condition.finite();
            ode_state.fail_unsolved(undefined);
            ode_state.fail(undefined, |_| Cause::NotFinite(format!("{}.when", event.key)));
        }
    }

    /// A new plan can turn a condition true at the very start, by the input that it applies.
    pub fn compare_with_the_past(&mut self, lanes: Mask) {
        for ((due, holding), failed) in self.due.iter_mut().zip(&self.holding).zip(&self.failed_before) {
            *due |= lanes & *holding & *failed;
        }
    }

    /// Notes that an event resets the state now, and returns the lanes in which it did so a mere instant ago.
    pub fn note_reset(&mut self, ode_state: &IntegratorState, index: usize, lanes: Mask) -> Mask {
        let too_soon =
            lanes & (ode_state.step.t - self.last_fired[index]).below(ode_state.horizon.length * UNRESOLVED_GAP);
        self.fired_at.set(lanes, ode_state.step.t);
        self.last_fired[index].set(lanes, ode_state.step.t);
        too_soon
    }
}

/// The system must have been evaluated at the state before the event.
pub fn reset_states(ode_state: &mut IntegratorState, event: &Event, lanes: Mask) {
    let model = &ode_state.compiled.model;
    for &(state, value) in &event.resets {
        let value = ode_state.system.registers[value];
        ode_state.step.from[state].set(lanes, value);
        ode_state.fail(lanes & !value.finite(), |_| {
            Cause::NotFinite(format!("{}.set.{}", event.key, model.states[state].name))
        });
    }
}
