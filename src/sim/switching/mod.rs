//! Jumps, corners and events: where a step must end, and what happens there.

mod crossings;
mod events;
mod instants;
mod sides;

pub use instants::Instants;
pub use sides::Moment;

use super::contacts::Contacts;
use super::failure::Cause;
use super::observers::recorder::{Action, Recorder};
use super::ode_state::IntegratorState;
use crate::expr::{Lane, Mask, simd};
use crate::model::Model;
use crossings::{Crossings, GuardTrace};
use events::{Events, reset_states};
use sides::{MOST_ROUNDS, Sides};

/// This many jumps within this share of the horizon are taken to go on without end.
const MOST_CROWDED_JUMPS: f64 = 300.0;
const CROWDED_SHARE: f64 = 1e-7;
/// An event that fired within this share of the horizon is blamed for jumps that never end.
const RECENT: f64 = 1e-4;

#[derive(Default)]
struct Jumps {
    total: Lane,
    /// Those since a recent time, and that time.
    crowd: Lane,
    crowd_since: Lane,
}

pub struct Switching<'a> {
    pub crossings: Crossings,
    pub events: Events<'a>,
    pub instants: Instants,
    pub contacts: Contacts,
    sides: Sides<'a>,
    jumps: Jumps,
}

impl<'a> Switching<'a> {
    pub fn new(model: &'a Model) -> Switching<'a> {
        let crossings = Crossings { guards: vec![GuardTrace::default(); model.hybrid.switches.len()] };
        Switching {
            crossings,
            events: Events::new(model),
            instants: Instants::new(model),
            contacts: Contacts::new(model),
            sides: Sides::new(model),
            jumps: Jumps::default(),
        }
    }

    pub fn begin(&mut self, ode_state: &IntegratorState) {
        self.events.begin();
        self.instants.pending = Mask::NONE;
        self.jumps = Jumps { crowd_since: ode_state.horizon.start, ..Jumps::default() };
    }

    #[inline(always)]
    pub fn has_guards(&self) -> bool {
        !self.crossings.guards.is_empty()
    }

    /// Whether the model has nothing to settle.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        !self.has_guards() && self.events.due.is_empty()
    }

    /// The jumps that each lane has stopped at.
    pub fn jumps(&self) -> Lane {
        self.jumps.total
    }

    /// Brings the modes into agreement with the state, and fires the events whose conditions that turns true.
    pub fn settle(
        &mut self,
        ode_state: &mut IntegratorState<'a>,
        recorder: &mut Recorder,
        mut lanes: Mask,
        mut moment: Moment,
    ) {
        let model = &ode_state.compiled.model;
        for _ in 0..MOST_ROUNDS {
            self.events.due.fill(Mask::NONE);
            let starting = if moment == Moment::Start { lanes } else { Mask::NONE };
            self.classify(ode_state, recorder, lanes, moment, starting);
            if moment != Moment::End || model.role.is_driven() {
                // The simulation that this one continues has dealt with what time and state do at this instant.
                self.leave_edges(ode_state, recorder, lanes, moment, starting & self.events.continued);
            }
            self.events.compare_with_the_past(starting);
            lanes = self.fire_events(ode_state, recorder) & ode_state.system.alive & !self.events.ended;
            if lanes.none() {
                return;
            }
            moment = if moment == Moment::End { moment } else { Moment::Within };
        }
        self.fail_endless(ode_state, lanes);
    }

    /// Brings the modes and the contacts into agreement with the state, and leaves the system evaluated.
    pub fn settle_modes(&mut self, ode_state: &mut IntegratorState<'a>, lanes: Mask, moment: Moment) {
        let mut restless = self.sides.classify(ode_state, lanes, moment);
        if !self.contacts.is_empty() {
            let changed = self.contacts.settle(ode_state, lanes & ode_state.system.alive);
            restless |= self.sides.classify(ode_state, changed & ode_state.system.alive, moment);
        }
        self.fail_endless(ode_state, restless);
    }

    fn classify(
        &mut self,
        ode_state: &mut IntegratorState<'a>,
        recorder: &mut Recorder,
        lanes: Mask,
        moment: Moment,
        silently: Mask,
    ) {
        self.settle_modes(ode_state, lanes, moment);
        self.events.read_conditions(ode_state, lanes, silently);
        self.instants.read(ode_state, recorder, lanes);
    }

    fn leave_edges(
        &mut self,
        ode_state: &mut IntegratorState<'a>,
        recorder: &mut Recorder,
        lanes: Mask,
        moment: Moment,
        silently: Mask,
    ) {
        for _ in 0..MOST_ROUNDS {
            let mut changed = Mask::NONE;
            for (index, switch) in ode_state.compiled.model.hybrid.switches.iter().enumerate() {
                let mut touching = ode_state.system.switches[index].touching & lanes & ode_state.system.alive;
                // A condition that would begin to hold just after the final time never does.
                if switch.is_condition {
                    touching.remove(!self.instants.continuing & ode_state.horizon.end.at_most(ode_state.step.t));
                }
                if touching.some() {
                    self.sides.choose_side(ode_state, index, touching);
                    changed |= touching;
                }
            }
            changed |= self.sides.release(ode_state, lanes & ode_state.system.alive);
            if changed.none() {
                return;
            }
            self.classify(ode_state, recorder, changed, moment, silently);
        }
        self.fail_endless(ode_state, lanes & self.sides.restless);
    }

    /// Applies the due events in their written order, and returns the lanes where any fired.
    fn fire_events(&mut self, ode_state: &mut IntegratorState<'a>, recorder: &mut Recorder) -> Mask {
        let mut fired = Mask::NONE;
        for (index, event) in ode_state.compiled.model.hybrid.events.iter().enumerate() {
            let lanes = self.events.due[index] & ode_state.system.alive;
            if lanes.none() {
                continue;
            }
            fired |= lanes;
            lanes.into_iter().for_each(|lane| self.events.last_event[lane] = Some(&event.key));
            if event.ends_simulation {
                self.events.ended |= lanes;
                continue;
            }
            let too_soon = self.events.note_reset(ode_state, index, lanes);
            self.fail_endless(ode_state, too_soon);
            ode_state.system.apply_modes();
            ode_state.load_here();
            ode_state.system.evaluate_all();
            recorder.checkpoint(ode_state, lanes, Action::Event(index));
            self.sides.note_before_reset(ode_state);
            reset_states(ode_state, event, lanes);
            self.sides.turn_back(ode_state, lanes, event);
        }
        fired
    }

    /// Ends the step at the crossing, and marks every switch that reaches its edge there.
    pub fn cut_short(&mut self, ode_state: &mut IntegratorState, lanes: Mask, span: Lane) {
        simd!(ode_state.compiled.isa, {
            let (step, jumps) = (&mut ode_state.step, &mut self.jumps);
            let (instant, mut jumped) = (ode_state.horizon.instant, Mask::NONE);
            let inside = lanes & instant.below(step.h * (Lane::ONE - span));
            for (to, dense) in step.to.iter_mut().zip(&step.dense) {
                to.set(inside, dense.at(span));
            }
            step.end.set(inside, (step.t + step.h * span).min(step.end));
            for ((trace, state), switch) in self
                .crossings
                .guards
                .iter()
                .zip(&mut ode_state.system.switches)
                .zip(&ode_state.compiled.model.hybrid.switches)
            {
                let arrived = lanes & trace.crosses & ((trace.at - span) * step.h).at_most(instant);
                state.arrived |= arrived;
                state.heading.set(arrived, trace.heading);
                jumped |= if switch.slope.is_some() { arrived } else { Mask::NONE };
            }
            let calm = jumped & (ode_state.horizon.length * CROWDED_SHARE).below(step.end - jumps.crowd_since);
            jumps.crowd_since.set(calm, step.end);
            jumps.crowd.set(jumped, calm.select(Lane::ZERO, jumps.crowd + 1.0));
            jumps.total.set(jumped, jumps.total + 1.0);
        });
        self.fail_endless(ode_state, lanes & Lane::splat(MOST_CROWDED_JUMPS).below(self.jumps.crowd));
    }

    /// Moves on past an accepted step. Returns the lanes whose modes have changed or are not held.
    #[inline(always)]
    pub fn follow(&mut self, ode_state: &mut IntegratorState, lanes: Mask, crossed: Mask) -> Mask {
        let mut unsettled = crossed | (lanes & ode_state.system.loose);
        for ((trace, state), switch) in self
            .crossings
            .guards
            .iter_mut()
            .zip(&ode_state.system.switches)
            .zip(&ode_state.compiled.model.hybrid.switches)
        {
            let guard = trace.samples[4];
            trace.samples[0].set(lanes, guard);
            let still_on_corner = if switch.slope.is_none() { guard.abs().at_most(state.blur) } else { Mask::NONE };
            let (is_held, is_defined) = (state.mode.equals(state.mode), guard.equals(guard));
            unsettled |= lanes & trace.leaps;
            unsettled |= lanes & ((is_held & !is_defined) | (!is_held & is_defined & !still_on_corner));
        }
        if (lanes & ode_state.system.sliding).some() {
            follow_drift(ode_state, lanes);
        }
        ode_state.system.loose.remove(unsettled);
        unsettled
    }

    pub fn fail_endless(&self, ode_state: &mut IntegratorState, lanes: Mask) {
        if lanes.some() {
            let recent = (ode_state.step.t - self.events.fired_at).below(ode_state.horizon.length * RECENT);
            let (events, switches) = (self.events.last_event, self.sides.last_switch);
            ode_state.fail(lanes, |lane| match events[lane].filter(|_| recent.has(lane)) {
                Some(key) => Cause::Endless(key.to_string()),
                None => Cause::Endless(format!("a switch in {}", switches[lane])),
            });
        }
    }
}

/// A curved surface is followed only to the tolerance, and that drift must not look like a jump off it.
#[inline(never)]
fn follow_drift(ode_state: &mut IntegratorState, lanes: Mask) {
    ode_state.evaluate_here();
    for (state, switch) in ode_state.system.switches.iter_mut().zip(&ode_state.compiled.model.hybrid.switches) {
        state.low.set(lanes & state.sliding, ode_state.system.registers[switch.guard]);
        state.high.set(lanes & state.sliding, ode_state.system.registers[switch.guard]);
    }
}
