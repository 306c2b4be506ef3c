//! An impact: the state follows the forces' directions while time stands still, until each contact is at its target.
//!
//! Each segment of that path takes the impulses that would finish the impact if the directions stayed as they are,
//! and goes as far as they do.

use super::coupling::{Coupling, Demand, Level, or_zero};
use super::friction::Friction;
use super::tolerances::Tolerances;
use crate::expr::{Lane, Mask};
use crate::model::Model;
use crate::sim::failure::Cause;
use crate::sim::ode_state::IntegratorState;
use crate::sim::steppers::explicit::{ERROR, STAGES};
use crate::sim::steppers::step_control::growth;

/// Enough for friction that is smoothed over a ten-thousandth of the impact, which makes the path stiff.
const MOST_SEGMENTS: usize = 20_000;
/// Whole segments are steps of Newton's method, so after this many only rounding is left.
const MOST_WHOLE_SEGMENTS: f64 = 12.0;
/// Rounds between the impulses and the friction that holds slips at rest. One contact needs two.
const MOST_BALANCING_ROUNDS: usize = 200;

/// What an impact must bring a contact's value to, unless others leave it above that.
#[derive(Clone, Copy, Default)]
pub struct Target {
    pub lanes: Mask,
    pub value: Lane,
    pub precision: Lane,
}

pub struct Impact {
    pub targets: Vec<Target>,
    friction: Friction,
    /// The motion of every component at each stage of a segment, and the point of the current stage.
    stages: [Vec<Lane>; STAGES.len()],
    point: Vec<Lane>,
}

impl Impact {
    pub fn new(model: &Model) -> Impact {
        let point = vec![Lane::ZERO; if model.contacts.exact.is_empty() { 0 } else { model.components.len() }];
        let targets = vec![Target::default(); model.contacts.exact.len()];
        Impact { targets, friction: Friction::new(model), stages: std::array::from_fn(|_| point.clone()), point }
    }

    /// Leaves the contacts evaluated at the state after the impact.
    pub fn apply(
        &mut self,
        ode_state: &mut IntegratorState,
        coupling: &mut Coupling,
        tolerances: &Tolerances,
        lanes: Mask,
    ) {
        for (row, target) in coupling.rows.iter_mut().zip(&self.targets) {
            (row.lanes, row.applied, row.allowance) = (target.lanes & lanes, Lane::ZERO, Lane::ZERO);
        }
        self.friction.begin(ode_state, lanes);
        self.friction.stop_lengths(ode_state, tolerances, lanes);
        let (mut open, mut longest, mut whole) = (lanes, Lane::ONE, Lane::ZERO);
        for _ in 0..MOST_SEGMENTS {
            self.point.copy_from_slice(&ode_state.step.from);
            self.friction.evaluate(ode_state, &self.point);
            open = open & self.unfinished(ode_state, coupling) & whole.below(Lane::splat(MOST_WHOLE_SEGMENTS));
            self.find_impulses(ode_state, coupling, open);
            open = open & ode_state.system.alive;
            if open.none() {
                break;
            }
            let share = open.select(
                self.friction.first_stop(ode_state, tolerances, &self.stages[0], open).min(longest),
                Lane::ZERO,
            );
            let error = self.attempt(ode_state, coupling, tolerances, share);
            let before_edge = self.friction.overshoot(ode_state);
            let accepted = open & error.at_most(Lane::ONE) & before_edge.equals(Lane::ONE);
            ode_state.step.from.iter_mut().zip(&self.point).for_each(|(value, &end)| value.set(accepted, end));
            coupling
                .rows
                .iter_mut()
                .for_each(|row| row.applied.set(accepted, row.applied + (row.amount - row.applied) * share));
            self.friction.stop(ode_state, tolerances, accepted);
            whole.set(accepted & share.equals(Lane::ONE), whole + 1.0);
            // After an accepted segment, shares count against what is left.
            let grown =
                (share * error.map(growth)).max(share.if_below(longest, longest, Lane::ZERO)) / (Lane::ONE - share);
            longest = accepted.select(grown, share * error.map(growth).min(before_edge)).min(Lane::ONE);
        }
        self.friction.finish(ode_state);
        let first = |lane: usize| self.targets.iter().position(|target| target.lanes.has(lane)).unwrap_or(0);
        ode_state.fail(open, |lane| Cause::EndlessImpact(first(lane)));
    }

    /// Sets each row's distance from its target. Returns the lanes in which any is short, or has been pushed too far.
    fn unfinished(&self, ode_state: &IntegratorState, coupling: &mut Coupling) -> Mask {
        let (contacts, mut lanes) = (&ode_state.compiled.model.contacts.exact, Mask::NONE);
        for ((row, target), contact) in coupling.rows.iter_mut().zip(&self.targets).zip(contacts) {
            row.value = ode_state.system.registers[contact.impact.value] - target.value;
            let is_over = Lane::ZERO.below(row.applied) & target.precision.below(row.value);
            lanes |= row.lanes & (row.value.below(-target.precision) | is_over);
        }
        lanes
    }

    /// Finds the total impulses, and leaves what the rest of them would do in the first stage.
    fn find_impulses(&mut self, ode_state: &mut IntegratorState, coupling: &mut Coupling, mut lanes: Mask) {
        let (model, motion) = (&ode_state.compiled.model, &mut self.stages[0]);
        for _ in 0..MOST_BALANCING_ROUNDS {
            if lanes.none() {
                break;
            }
            self.friction.motion(model, coupling, motion);
            coupling.solve(ode_state, Level::Impact, Demand::Complementarity, lanes);
            self.friction.motion(model, coupling, motion);
            lanes = self.friction.balance(ode_state, coupling, motion, lanes & ode_state.system.alive);
        }
        self.friction.motion(model, coupling, motion);
    }

    /// Takes `point` a share of the way, and evaluates the contacts there. Returns the error, where 1 is the tolerance.
    fn attempt(
        &mut self,
        ode_state: &mut IntegratorState,
        coupling: &mut Coupling,
        tolerances: &Tolerances,
        share: Lane,
    ) -> Lane {
        let model = &ode_state.compiled.model;
        if model.contacts.has_straight_impulses {
            self.point.iter_mut().zip(&self.stages[0]).for_each(|(value, &motion)| *value += motion * share);
            self.friction.evaluate(ode_state, &self.point);
            return Lane::ZERO;
        }
        let combine = |stages: &[Vec<Lane>], weights: &[f64], i: usize| {
            stages.iter().zip(weights).fold(Lane::ZERO, |sum, (stage, &weight)| sum + stage[i] * weight) * share
        };
        for (number, stage) in STAGES.iter().enumerate().skip(1) {
            for (i, value) in self.point.iter_mut().enumerate() {
                *value = ode_state.step.from[i] + combine(&self.stages, stage.weights, i);
            }
            self.friction.evaluate(ode_state, &self.point);
            self.friction.motion(model, coupling, &mut self.stages[number]);
        }
        let error = |i: usize| {
            let size = self.point[i].abs().max(ode_state.step.from[i].abs());
            or_zero(combine(&self.stages, &ERROR, i).abs() / tolerances.of_component(i, size))
        };
        (0..self.point.len()).fold(Lane::ZERO, |worst, i| worst.max(error(i)))
    }
}
