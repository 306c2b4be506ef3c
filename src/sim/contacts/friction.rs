//! Friction during an impact: a slip that reaches 0 stays there for as long as friction can hold it, as in Routh's method.

use super::coupling::{Coupling, Level, or_zero, slope_along};
use super::tolerances::Tolerances;
use crate::expr::{Lane, Mask};
use crate::model::{Model, Slip, SlipKind};
use crate::sim::ode_state::IntegratorState;

/// A length is brought to 0 by steps of this share of the way, since its direction turns round beyond that.
const TOWARDS_REST: f64 = 0.9;
/// A floor under a length that makes any vector which is divided by it vanish.
const NO_DIRECTION: f64 = 1e300;
/// A change in a share below this is none.
const SETTLED: f64 = 1e-13;

#[derive(Clone, Default)]
struct SlipState {
    stuck: Mask,
    /// While stuck: the weight of the side above the edge, and what that side adds to each contact's direction.
    share: Lane,
    changes: Vec<Vec<Lane>>,
    /// The lanes in which that share can keep the slip at 0.
    is_held: Mask,
    /// Its value at the start of a segment, how near an edge counts as on it, and how fast it moves.
    value: Lane,
    precision: Lane,
    speed: Lane,
    /// A length's floor before the impact.
    floor: Lane,
}

pub struct Friction {
    slips: Vec<SlipState>,
    /// Each contact's direction with every stuck slip below its edge.
    base: Vec<Vec<Lane>>,
    /// One per component.
    effect: Vec<Lane>,
}

fn edges(ode_state: &IntegratorState, switch: usize) -> [Lane; 2] {
    let (model, mode) = (&ode_state.compiled.model, ode_state.system.switches[switch].mode);
    let stair = model.hybrid.switches[switch].stair;
    let edges = |lane: usize| stair.edges(mode[lane], model.graph.knots(stair));
    [Lane::from_fn(|lane| edges(lane).0), Lane::from_fn(|lane| edges(lane).1)]
}

/// Puts a switch on an edge, where the simulator will choose its side.
fn touch(ode_state: &mut IntegratorState, switch: usize, edge: Lane, lanes: Mask) {
    let (model, state) = (&ode_state.compiled.model, &mut ode_state.system.switches[switch]);
    let (stair, guard) =
        (model.hybrid.switches[switch].stair, ode_state.system.registers[model.hybrid.switches[switch].guard]);
    lanes.into_iter().for_each(|lane| state.touch(lane, edge[lane], guard[lane], stair, model.graph.knots(stair)));
    state.sliding.remove(lanes);
    state.leader.set(lanes, Lane::NAN);
    state.heading.set(lanes, Lane::ZERO);
}

fn slips_of<'a>(ode_state: &IntegratorState<'a>) -> &'a [Slip] {
    &ode_state.compiled.model.contacts.slips
}

impl Friction {
    pub fn new(model: &Model) -> Friction {
        let base: Vec<Vec<Lane>> =
            model.contacts.exact.iter().map(|own| vec![Lane::ZERO; own.impact.direction.len()]).collect();
        let slips = vec![SlipState { changes: base.clone(), ..SlipState::default() }; model.contacts.slips.len()];
        Friction { effect: vec![Lane::ZERO; if slips.is_empty() { 0 } else { model.components.len() }], slips, base }
    }

    pub fn begin(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        for (own, slip) in self.slips.iter_mut().zip(slips_of(ode_state)) {
            (own.stuck, own.share) = (Mask::NONE, Lane::splat(0.5));
            match slip.kind {
                SlipKind::Length { floor } => own.floor = ode_state.system.registers[floor],
                SlipKind::Switch(index) => {
                    let ([low, high], state) = (edges(ode_state, index), &ode_state.system.switches[index]);
                    own.stuck = lanes & (state.sliding | state.touching | low.equals(high));
                    let edge = (state.sliding | state.touching).select(state.edge, low);
                    touch(ode_state, index, edge, own.stuck);
                }
            }
        }
    }

    /// The contacts must have been evaluated at the state after the impact.
    pub fn finish(&self, ode_state: &mut IntegratorState) {
        for (own, slip) in self.slips.iter().zip(slips_of(ode_state)) {
            match slip.kind {
                SlipKind::Length { floor } => ode_state.system.registers[floor] = own.floor,
                SlipKind::Switch(index) => touch(ode_state, index, ode_state.system.switches[index].edge, own.stuck),
            }
        }
        ode_state.system.apply_modes();
    }

    /// Sets the modes, with every stuck slip below its edge but the one that is `raised`.
    fn set_modes(&self, ode_state: &mut IntegratorState, raised: Option<usize>) {
        let (model, system) = (&ode_state.compiled.model, &mut ode_state.system);
        system.apply_modes();
        model
            .contacts
            .corners
            .iter()
            .for_each(|&index| system.registers[model.hybrid.switches[index].mode] = Lane::NAN);
        for (number, (own, slip)) in self.slips.iter().zip(&model.contacts.slips).enumerate() {
            match slip.kind {
                SlipKind::Length { floor } => {
                    system.registers[floor] = own.stuck.select(Lane::splat(NO_DIRECTION), own.floor)
                }
                SlipKind::Switch(index) => {
                    let state = &system.switches[index];
                    let side = if raised == Some(number) { state.above } else { state.below };
                    system.registers[model.hybrid.switches[index].mode].set(own.stuck, side);
                }
            }
        }
    }

    /// Evaluates the contacts at a point, on both sides of each stuck slip.
    pub fn evaluate(&mut self, ode_state: &mut IntegratorState, point: &[Lane]) {
        let contacts = &ode_state.compiled.model.contacts.exact;
        let read = |ode_state: &IntegratorState, directions: &mut [Vec<Lane>]| {
            let entries = contacts.iter().flat_map(|own| &own.impact.direction);
            let values = entries.map(|entry| or_zero(ode_state.system.registers[entry.node]));
            directions.iter_mut().flatten().zip(values).for_each(|(slot, value)| *slot = value);
        };
        ode_state.system.load(ode_state.step.t, point);
        for (number, slip) in slips_of(ode_state).iter().enumerate() {
            if self.slips[number].stuck.some() && matches!(slip.kind, SlipKind::Switch(_)) {
                self.set_modes(ode_state, Some(number));
                ode_state.system.evaluate_contacts();
                read(ode_state, &mut self.slips[number].changes);
            }
        }
        self.set_modes(ode_state, None);
        ode_state.system.evaluate_contacts();
        read(ode_state, &mut self.base);
        for (own, slip) in self.slips.iter_mut().zip(slips_of(ode_state)) {
            let stuck = if matches!(slip.kind, SlipKind::Switch(_)) { own.stuck } else { Mask::NONE };
            for (change, base) in own.changes.iter_mut().flatten().zip(self.base.iter().flatten()) {
                *change = stuck.select(*change - *base, Lane::ZERO);
            }
        }
    }

    /// Sets the directions for the present shares, and `motion` to what the rest of the impulses would do.
    pub fn motion(&self, model: &Model, coupling: &mut Coupling, motion: &mut [Lane]) {
        for (index, row) in coupling.rows.iter_mut().enumerate() {
            for (at, (value, &base)) in row.direction.iter_mut().zip(&self.base[index]).enumerate() {
                *value = self.slips.iter().fold(base, |sum, own| sum + own.share * own.changes[index][at]);
            }
        }
        motion.fill(Lane::ZERO);
        coupling.add_change(model, Level::Impact, Mask::ALL, motion);
    }

    /// Moves each share to where it keeps its slip at 0, or as near as it can. Returns the lanes in which any moved.
    pub fn balance(
        &mut self,
        ode_state: &IntegratorState,
        coupling: &Coupling,
        motion: &mut [Lane],
        lanes: Mask,
    ) -> Mask {
        let (model, registers, mut moved) = (&ode_state.compiled.model, &ode_state.system.registers, Mask::NONE);
        for (own, slip) in
            self.slips.iter_mut().zip(&model.contacts.slips).filter(|(own, _)| (own.stuck & lanes).some())
        {
            self.effect.fill(Lane::ZERO);
            for ((contact, row), changes) in model.contacts.exact.iter().zip(&coupling.rows).zip(&own.changes) {
                for (entry, &change) in contact.impact.direction.iter().zip(changes) {
                    self.effect[entry.component] += row.lanes.select(change * (row.amount - row.applied), Lane::ZERO);
                }
            }
            let [speed, pull] =
                [&*motion, &self.effect[..]].map(|vector| slope_along(registers, &slip.gradient, vector));
            let needed = own.share - speed / pull;
            let wanted = needed.finite().select(needed.max(Lane::ZERO).min(Lane::ONE), own.share);
            own.is_held = (own.is_held & !lanes) | (lanes & needed.equals(wanted));
            let change = (lanes & own.stuck).select(wanted - own.share, Lane::ZERO);
            own.share += change;
            motion.iter_mut().zip(&self.effect).for_each(|(value, &effect)| *value += effect * change);
            moved |= Lane::splat(SETTLED).below(change.abs());
        }
        moved
    }

    /// Frees the slips that cannot be held. Returns the share of `motion` after which the first of the others would stop.
    pub fn first_stop(
        &mut self,
        ode_state: &mut IntegratorState,
        tolerances: &Tolerances,
        motion: &[Lane],
        lanes: Mask,
    ) -> Lane {
        let (model, mut first) = (&ode_state.compiled.model, Lane::ONE);
        for (own, slip) in self.slips.iter_mut().zip(&model.contacts.slips) {
            own.value = ode_state.system.registers[slip.value];
            own.speed = slope_along(&ode_state.system.registers, &slip.gradient, motion);
            own.precision = tolerances.margin(ode_state, &slip.gradient).precision + own.speed.abs() * SETTLED;
            let SlipKind::Switch(index) = slip.kind else {
                let share = own.value / -own.speed * TOWARDS_REST;
                first.set(!own.stuck & Lane::ZERO.below(share), first.min(share));
                continue;
            };
            let freed = lanes & own.stuck & !own.is_held & own.precision.below(own.speed.abs());
            let (stair, state) = (model.hybrid.switches[index].stair, &mut ode_state.system.switches[index]);
            for lane in freed {
                state.hold(lane, state.side(lane, own.speed[lane]), own.value[lane], stair, model.graph.knots(stair));
            }
            state.touching.remove(freed);
            own.stuck.remove(freed);
            let [low, high] = edges(ode_state, index);
            let share = ((Lane::ZERO.if_below(own.speed, high, low) - own.value) / own.speed).max(Lane::ZERO);
            first.set(!own.stuck & !own.speed.equals(Lane::ZERO) & share.finite(), first.min(share));
        }
        first
    }

    /// The share of the last segment before a slip passed an edge, or 1. The contacts must be evaluated at its end.
    pub fn overshoot(&self, ode_state: &IntegratorState) -> Lane {
        let mut first = Lane::ONE;
        for (own, slip) in self.slips.iter().zip(slips_of(ode_state)) {
            let SlipKind::Switch(index) = slip.kind else { continue };
            let ([low, high], value) = (edges(ode_state, index), ode_state.system.registers[slip.value]);
            // One that has only just left its edge may still be behind it, by its drift.
            let edge = value.max(low.min(own.value)).min(high.max(own.value));
            let passed = !own.stuck & own.precision.below((value - edge).abs());
            first.set(passed, first.min(or_zero((edge - own.value) / (value - own.value)).max(Lane::ZERO)));
        }
        first
    }

    /// Ends the friction of the lengths that are 0 to within their error. The contacts must have been evaluated.
    pub fn stop_lengths(&mut self, ode_state: &IntegratorState, tolerances: &Tolerances, lanes: Mask) {
        let lengths = self
            .slips
            .iter_mut()
            .zip(slips_of(ode_state))
            .filter(|(_, slip)| matches!(slip.kind, SlipKind::Length { .. }));
        for (own, slip) in lengths {
            own.stuck |= lanes
                & ode_state.system.registers[slip.value]
                    .at_most(tolerances.margin(ode_state, &slip.gradient).tolerance);
        }
    }

    /// Holds the slips that have come to rest in a segment. The contacts must be evaluated at its end.
    pub fn stop(&mut self, ode_state: &mut IntegratorState, tolerances: &Tolerances, lanes: Mask) {
        self.stop_lengths(ode_state, tolerances, lanes);
        for (own, slip) in self.slips.iter_mut().zip(slips_of(ode_state)) {
            let SlipKind::Switch(index) = slip.kind else { continue };
            let ([low, high], value) = (edges(ode_state, index), ode_state.system.registers[slip.value]);
            let (edge, heading) = (Lane::ZERO.if_below(own.speed, high, low), own.speed.map(f64::signum));
            let stopped =
                lanes & !own.stuck & !own.speed.equals(Lane::ZERO) & ((edge - value) * heading).at_most(own.precision);
            touch(ode_state, index, edge, stopped);
            own.stuck |= stopped;
            own.share.set(stopped, Lane::splat(0.5));
        }
    }
}
