//! Which side of its edges each switch is on: modes are chosen, and sliding starts or stops.

use crate::expr::{Cells, LANES, Lane, Mask, simd};
use crate::model::{Event, Model, Role, Switch};
use crate::problem::Key;
use crate::sim::failure::Cause;
use crate::sim::ode_state::IntegratorState;
use crate::sim::system::switch_state::{SwitchState, lead_followers};

/// Rounds of changes at one instant, after which they are taken to go on for ever.
pub const MOST_ROUNDS: usize = 100;

/// A crossing is located to within a few instants.
const INSTANTS_OF_REACH: f64 = 4.0;

/// Which instant of a simulation is being settled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    /// A condition that already holds does not fire.
    Start,
    Within,
    /// Nothing lies beyond, so no side is chosen.
    End,
}

/// Which way to leave an edge.
enum Choice {
    Side(f64),
    Stay,
    Slide,
}

/// `slopes` are the guard's with the switch below the edge, on it and above it.
fn choose([below, on, above]: [f64; 3], heading: f64, was_on: bool, tests_equality: bool) -> Choice {
    let heading = if heading == 0.0 && on != 0.0 && !on.is_nan() { on.signum() } else { heading };
    let ahead = if heading > 0.0 { above } else { below };
    if heading == 0.0 || (on == 0.0 && !was_on && (tests_equality || ahead == 0.0)) {
        Choice::Stay
    } else if below > 0.0 && above < 0.0 {
        Choice::Slide
    } else {
        Choice::Side(if ahead * heading < 0.0 { -heading } else { heading })
    }
}

/// How near an edge a guard counts as on it. A jump in what it reads can leave it an instant away, and so can the start
/// or the end of a simulation.
#[inline(always)]
fn reach_of_edges(ode_state: &IntegratorState, index: usize, moment: Moment) -> Lane {
    let (model, system) = (&ode_state.compiled.model, &ode_state.system);
    let switch = &model.hybrid.switches[index];
    let is_boundary = moment == Moment::End || (moment == Moment::Start && model.role != Role::OpenLoop);
    match switch.slope.filter(|_| switch.is_dependent || switch.is_condition || is_boundary) {
        Some(slope) => {
            let moved = system.registers[slope].abs() * ode_state.horizon.instant * INSTANTS_OF_REACH;
            moved.finite().select(moved, Lane::ZERO) + system.guard_noise(index)
        }
        None => Lane::ZERO,
    }
}

/// A switch's guard at the current time.
struct Reading<'m> {
    switch: &'m Switch,
    knots: &'m Cells,
    guard: Lane,
    now: Lane,
}

impl Reading<'_> {
    /// After a located crossing. A jump stays on its edge until a side is chosen, and a corner moves on.
    fn arrive(&self, state: &mut SwitchState, was_on: &mut Mask, lane: usize) {
        let (stair, guard) = (self.switch.stair, self.guard[lane]);
        let (heading, (low, high)) = (state.heading[lane], stair.edges(state.mode[lane], self.knots));
        state.decided_at[lane] = self.now[lane];
        if !state.sliding.has(lane) {
            state.touch(lane, if heading > 0.0 { high } else { low }, guard, stair, self.knots);
            *was_on = (*was_on & !Mask::only(lane)) | if low == high { Mask::only(lane) } else { Mask::NONE };
        }
        if state.sliding.has(lane) || self.switch.slope.is_none() {
            state.hold(lane, state.side(lane, heading), guard, stair, self.knots);
            state.touching.remove(Mask::only(lane));
        }
    }

    /// Puts a jump on any edge that is within reach, and returns whether there is one.
    fn touch_within(&self, state: &mut SwitchState, lane: usize, reach: f64) -> bool {
        let (stair, guard) = (self.switch.stair, self.guard[lane]);
        let (low, high) = stair.edges(stair.apply(guard, self.knots), self.knots);
        let edge = [low, high].into_iter().find(|edge| (guard - edge).abs() <= reach);
        let Some(edge) = edge.filter(|_| self.switch.slope.is_some()) else { return false };
        state.touch(lane, edge, guard, stair, self.knots);
        (state.heading[lane], state.decided_at[lane]) = (0.0, self.now[lane]);
        true
    }

    /// On a corner either side is right, so there the switch follows its guard until that has moved off.
    fn hold_own_mode(&self, state: &mut SwitchState, lane: usize, moment: Moment) {
        let (stair, guard) = (self.switch.stair, self.guard[lane]);
        let mode = stair.apply(guard, self.knots);
        let (low, high) = stair.edges(mode, self.knots);
        let is_on_corner = (low == high || guard.abs() < state.blur[lane]) && moment != Moment::End;
        state.hold(lane, if is_on_corner { f64::NAN } else { mode }, guard, stair, self.knots);
    }
}

pub struct Sides<'a> {
    /// Per switch: where it reached its edge from the mode that lies on it, and its guard and slope before a reset.
    was_on: Vec<Mask>,
    before_reset: Vec<[Lane; 2]>,
    /// The lanes whose modes changed last, and what to blame if they never stop.
    pub restless: Mask,
    pub last_switch: [&'a Key; LANES],
}

impl<'a> Sides<'a> {
    pub fn new(model: &'a Model) -> Sides<'a> {
        Sides {
            // The last switches are those of the contacts, which choose their own modes.
            was_on: vec![Mask::NONE; model.hybrid.switches.len() - model.contacts.exact.len()],
            before_reset: vec![[Lane::ZERO; 2]; model.hybrid.switches.len()],
            restless: Mask::NONE,
            last_switch: [&model.outputs.readings[0].0; LANES],
        }
    }

    pub fn note_before_reset(&mut self, ode_state: &IntegratorState) {
        for (before, switch) in self.before_reset.iter_mut().zip(&ode_state.compiled.model.hybrid.switches) {
            *before = [switch.guard, switch.slope.unwrap_or(switch.guard)].map(|node| ode_state.system.registers[node]);
        }
    }

    /// Repeats until nothing changes, since a guard can depend on other modes. Leaves the system evaluated.
    /// Returns the lanes that never come to rest.
    pub fn classify(&mut self, ode_state: &mut IntegratorState<'a>, lanes: Mask, moment: Moment) -> Mask {
        for _ in 0..MOST_ROUNDS {
            ode_state.evaluate_here();
            let mut changed = Mask::NONE;
            simd!(
                ode_state.compiled.isa,
                for index in 0..self.was_on.len() {
                    changed |= self.classify_switch(ode_state, index, lanes, moment);
                }
            );
            if changed.none() {
                return Mask::NONE;
            }
            self.restless = changed;
        }
        self.restless
    }

    #[inline(always)]
    fn classify_switch(
        &mut self,
        ode_state: &mut IntegratorState<'a>,
        index: usize,
        lanes: Mask,
        moment: Moment,
    ) -> Mask {
        let model = &ode_state.compiled.model;
        let (switch, noise) = (&model.hybrid.switches[index], ode_state.system.guard_noise(index));
        let (guard, reach) = (ode_state.system.registers[switch.guard], reach_of_edges(ode_state, index, moment));
        let state = &mut ode_state.system.switches[index];
        let arrived = state.arrived & lanes;
        let outside = lanes
            & !arrived
            & !((state.low - noise).at_most(guard)
                & guard.at_most(state.high + noise)
                & state.blur.at_most(guard.abs()));
        let on_bound = (guard - state.low).abs().at_most(reach) | (guard - state.high).abs().at_most(reach);
        let resting = lanes
            & on_bound
            & !(arrived | outside | state.sliding | state.touching | state.decided_at.equals(ode_state.step.t));
        if (arrived | outside | resting).none() {
            return Mask::NONE;
        }
        let before = state.mode;
        let reading = Reading { switch, knots: model.graph.knots(switch.stair), guard, now: ode_state.step.t };
        state.arrived.remove(arrived);
        arrived.into_iter().for_each(|lane| reading.arrive(state, &mut self.was_on[index], lane));
        state.sliding.remove(arrived | outside);
        state.touching.remove(outside);
        for lane in outside | resting {
            if !reading.touch_within(state, lane, reach[lane]) && outside.has(lane) {
                reading.hold_own_mode(state, lane, moment);
            }
        }
        let changed = lanes & !before.equals(state.mode) & (before.equals(before) | state.mode.equals(state.mode));
        (changed | arrived).into_iter().for_each(|lane| self.last_switch[lane] = &switch.key);
        changed | arrived
    }

    /// The guard's slope with the switch held at `mode`, and all other sliding going on.
    fn slope_with(&mut self, ode_state: &mut IntegratorState<'a>, index: usize, lanes: Mask, mode: Lane) -> Lane {
        let switch = &ode_state.compiled.model.hybrid.switches[index];
        ode_state.system.apply_modes();
        ode_state.system.free_dependents(index, lanes);
        ode_state.system.registers[switch.mode].set(lanes, mode);
        lead_followers(&ode_state.compiled.model, &ode_state.system.switches, &mut ode_state.system.registers, index);
        ode_state.system.evaluate_all();
        switch.slope.map_or(Lane::ZERO, |slope| ode_state.system.registers[slope])
    }

    pub fn choose_side(&mut self, ode_state: &mut IntegratorState<'a>, index: usize, lanes: Mask) {
        let model = &ode_state.compiled.model;
        ode_state.system.apply_modes();
        let (switch, state) = (&model.hybrid.switches[index], &ode_state.system.switches[index]);
        let slopes = if switch.steers_itself || ode_state.system.sliding.some() {
            [state.below, state.mode, state.above].map(|mode| self.slope_with(ode_state, index, lanes, mode))
        } else {
            [self.slope_with(ode_state, index, lanes, state.mode); 3]
        };
        let (guard, state) = (ode_state.system.registers[switch.guard], &mut ode_state.system.switches[index]);
        // The side that another switch has just taken may have moved this guard off, which is for `classify` to see.
        let guard = guard.max(state.low).min(state.high);
        state.touching.remove(lanes);
        for lane in lanes {
            match choose(
                slopes.map(|slope| slope[lane]),
                state.heading[lane],
                self.was_on[index].has(lane),
                switch.tests_equality,
            ) {
                Choice::Side(heading) => {
                    state.heading[lane] = heading;
                    state.hold(
                        lane,
                        state.side(lane, heading),
                        guard[lane],
                        switch.stair,
                        model.graph.knots(switch.stair),
                    );
                }
                Choice::Stay => state.heading[lane] = 0.0,
                Choice::Slide => {
                    state.sliding |= Mask::only(lane);
                    (state.low[lane], state.high[lane], state.heading[lane]) = (guard[lane], guard[lane], 0.0);
                }
            }
        }
    }

    /// Ends, in each lane, the sliding that is furthest from being possible. Returns the lanes where any ended.
    pub fn release(&mut self, ode_state: &mut IntegratorState<'a>, lanes: Mask) -> Mask {
        ode_state.system.apply_modes();
        if (ode_state.system.sliding & lanes).none() {
            return Mask::NONE;
        }
        ode_state.system.evaluate_all();
        let mut worst = [(1e-9, None); LANES];
        for (index, state) in ode_state.system.switches.iter().enumerate() {
            for lane in state.sliding & lanes {
                let (share, repels) = (state.share[lane], state.pull[lane] > 0.0);
                let excess = if repels { f64::MAX } else { (share - 1.0).max(-share) };
                if excess > worst[lane].0 {
                    worst[lane] = (excess, Some((index, if (share > 0.5) != repels { 1.0 } else { -1.0 })));
                }
            }
        }
        let released = Mask::from_fn(|lane| worst[lane].1.is_some());
        for (lane, (index, heading)) in worst.iter().enumerate().filter_map(|(lane, found)| Some((lane, found.1?))) {
            ode_state.system.switches[index].arrived |= Mask::only(lane);
            ode_state.system.switches[index].heading[lane] = heading;
        }
        let ambiguous = ode_state.system.ambiguous_sliding() & lanes & !released;
        ode_state.fail(ambiguous, |_| Cause::SeveralSurfaces);
        released
    }

    /// Puts a guard back on the edge that it has just crossed, if the reset stopped it, reversed it or set it there.
    pub fn turn_back(&mut self, ode_state: &mut IntegratorState<'a>, lanes: Mask, event: &Event) {
        let model = &ode_state.compiled.model;
        ode_state.load_here();
        ode_state.system.evaluate_all();
        for (index, switch) in model.hybrid.switches.iter().enumerate() {
            let Some(slope) = switch.slope.map(|slope| ode_state.system.registers[slope]) else { continue };
            let (guard, noise) = (ode_state.system.registers[switch.guard], ode_state.system.guard_noise(index));
            let state = &mut ode_state.system.switches[index];
            let just_crossed = lanes & state.decided_at.equals(ode_state.step.t) & !state.heading.equals(Lane::ZERO);
            let [guard_before, slope_before] = self.before_reset[index];
            let reach = noise + (guard_before - state.edge).abs() * 2.0;
            let turned = (slope * state.heading).at_most(Lane::ZERO) & !slope.equals(slope_before);
            let is_reset = event.resets.iter().any(|(state, _)| switch.states.contains(state));
            let (stair, knots) = (switch.stair, model.graph.knots(switch.stair));
            // The allowance for rounding at the last crossing means nothing once the guard has been moved.
            for lane in lanes & !state.sliding & state.low.below(state.high) & noise.below((guard - guard_before).abs())
            {
                (state.low[lane], state.high[lane]) = stair.edges(state.mode[lane], knots);
            }
            for lane in
                just_crossed & (if is_reset { Mask::ALL } else { turned }) & (guard - state.edge).abs().at_most(reach)
            {
                state.touch(lane, state.edge[lane], guard[lane], stair, knots);
                state.heading[lane] = 0.0;
            }
        }
    }
}
