//! Friction at several points that slip as one, as the corners of a box on a floor do.
//!
//! Their sliding surfaces coincide, so the share that each takes is not unique, although the motion is. One switch of
//! such a group leads, and the others take its mode until the next restart.

use super::DRIFT;
use super::coupling::or_zero;
use super::tolerances::Tolerances;
use crate::expr::{Lane, Mask, NO_CELLS, Stair};
use crate::model::{Model, Slip, SlipKind};
use crate::sim::ode_state::IntegratorState;
use crate::sim::system::switch_state::SwitchState;

/// Two gradients are parallel if each entry agrees to this share, or matters less than the second share of the whole.
const PARALLEL: f64 = 1e-3;
const NEGLIGIBLE: f64 = 1e-9;

/// A slip whose friction is the sign of a guard.
struct Member {
    slip: usize,
    switch: usize,
    /// The contacts whose forces it acts with, and the lanes in which any of those is closed.
    contacts: Vec<usize>,
    loaded: Mask,
    /// How near 0 its guard counts as 0.
    reach: Lane,
    /// The lanes in which it has been found to follow another, and to lead one.
    follows: Mask,
    leads: Mask,
}

pub struct RedundantFriction {
    members: Vec<Member>,
    /// The components that the forces act on.
    velocities: Vec<usize>,
}

fn touch(state: &mut SwitchState, guard: Lane, lanes: Mask) {
    lanes.into_iter().for_each(|lane| state.touch(lane, 0.0, guard[lane], Stair::Sign, &NO_CELLS));
    state.sliding.remove(lanes);
    state.heading.set(lanes, Lane::ZERO);
}

impl RedundantFriction {
    pub fn new(model: &Model) -> RedundantFriction {
        let contacts = &model.contacts.exact;
        let member = |(slip, own): (usize, &Slip)| {
            let SlipKind::Switch(switch) = own.kind else { return None };
            let (contacts, zero) = (own.contacts.clone(), Mask::NONE);
            let member = Member { slip, switch, contacts, loaded: zero, reach: Lane::ZERO, follows: zero, leads: zero };
            (model.hybrid.switches[switch].stair == Stair::Sign).then_some(member)
        };
        let mut velocities: Vec<usize> =
            contacts.iter().flat_map(|own| &own.impact.direction).map(|entry| entry.component).collect();
        velocities.sort_unstable();
        velocities.dedup();
        RedundantFriction { members: model.contacts.slips.iter().enumerate().filter_map(member).collect(), velocities }
    }

    /// The first slip as a multiple of the second, where both change alike with the velocities, and else NaN.
    fn ratio(&self, ode_state: &IntegratorState, tolerances: &Tolerances, slips: [&Slip; 2]) -> Lane {
        let entries = || {
            self.velocities.iter().map(|&component| {
                let weight = or_zero(tolerances.of_component(component, ode_state.step.from[component]));
                slips.map(|slip| {
                    let entry = slip.gradient.iter().find(|entry| entry.component == component);
                    entry.map_or(Lane::ZERO, |entry| ode_state.system.registers[entry.node] * weight)
                })
            })
        };
        let [overlap, square, size] = entries()
            .fold([Lane::ZERO; 3], |[overlap, square, size], [a, b]| [overlap + a * b, square + b * b, size + a.abs()]);
        let ratio = overlap / square;
        let agrees = |[a, b]: [Lane; 2]| (a - b * ratio).abs().at_most(a.abs() * PARALLEL + size * NEGLIGIBLE);
        entries().fold(Lane::ZERO.below(size), |all, pair| all & agrees(pair)).select(ratio, Lane::NAN)
    }

    /// Groups the slips that are at 0 together. The contacts must have been evaluated.
    pub fn group(&mut self, ode_state: &mut IntegratorState, tolerances: &Tolerances, lanes: Mask) {
        let (count, slips) = (self.members.len(), &ode_state.compiled.model.contacts.slips);
        if count < 2 {
            return;
        }
        for own in &mut self.members {
            own.loaded =
                own.contacts.iter().fold(Mask::NONE, |found, &contact| found | ode_state.system.closed(contact));
            own.reach = tolerances.margin(ode_state, &slips[own.slip].gradient).tolerance * DRIFT;
            (own.follows, own.leads) = (Mask::NONE, Mask::NONE);
        }
        (0..count).for_each(|index| self.release(ode_state, index, lanes));
        for (leader, follower) in (0..count).flat_map(|leader| (0..count).map(move |follower| (leader, follower))) {
            let (first, second, switches) =
                (&self.members[leader], &self.members[follower], &ode_state.system.switches);
            let on_edge = |own: &Member| switches[own.switch].mode.equals(Lane::ZERO);
            let free = lanes
                & first.loaded
                & !(first.follows | second.follows | second.leads)
                & (on_edge(first) | on_edge(second));
            if leader != follower && free.some() {
                let ratio = self.ratio(ode_state, tolerances, [&slips[second.slip], &slips[first.slip]]);
                let [own, other] = [second, first].map(|own| ode_state.system.registers[slips[own.slip].value]);
                self.link(
                    ode_state,
                    [leader, follower],
                    ratio,
                    free & (own - other * ratio).abs().at_most(second.reach),
                );
            }
        }
        ode_state.system.apply_modes();
    }

    /// Gives a follower a mode of its own: that of its guard, or near 0, that of its leader.
    fn release(&self, ode_state: &mut IntegratorState, index: usize, lanes: Mask) {
        let (own, system) = (&self.members[index], &mut ode_state.system);
        let guard = system.registers[ode_state.compiled.model.contacts.slips[own.slip].value];
        for lane in lanes & system.switches[own.switch].leader.finite() {
            let state = &system.switches[own.switch];
            let led = system.switches[state.leader[lane] as usize].mode[lane] * state.sense[lane];
            let (mode, state) = (
                if guard[lane].abs() > own.reach[lane] { guard[lane].signum() } else { led },
                &mut system.switches[own.switch],
            );
            state.leader[lane] = f64::NAN;
            if mode == 0.0 {
                touch(state, guard, Mask::only(lane));
            } else {
                state.hold(lane, mode, guard[lane], Stair::Sign, &NO_CELLS);
            }
        }
    }

    fn link(&mut self, ode_state: &mut IntegratorState, [leader, follower]: [usize; 2], ratio: Lane, lanes: Mask) {
        let (hybrid, system) = (&ode_state.compiled.model.hybrid, &mut ode_state.system);
        let (first, second) = (self.members[leader].switch, self.members[follower].switch);
        let off_edge = lanes & !system.switches[first].mode.equals(Lane::ZERO);
        touch(&mut system.switches[first], system.registers[hybrid.switches[first].guard], off_edge);
        let state = &mut system.switches[second];
        touch(state, Lane::ZERO, lanes);
        state.touching.remove(lanes);
        state.leader.set(lanes, Lane::splat(first as f64));
        state.sense.set(lanes, ratio.map(f64::signum));
        state.low.set(lanes, Lane::LOWEST);
        state.high.set(lanes, -Lane::LOWEST);
        self.members[leader].leads |= lanes;
        self.members[follower].follows |= lanes;
    }
}
