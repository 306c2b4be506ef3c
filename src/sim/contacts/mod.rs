//! Decides at each restart which contacts are closed, from the state alone, and makes the state jump where it must.
//!
//! A gap below 0 is opened to 0, an approach at a gap of 0 is an impact, and the contacts that are then at rest are
//! closed if they need a force. Between restarts a closed contact is an implicit equation, and each has a guard.

mod coupling;
mod friction;
mod impact;
mod lcp;
mod redundant;
mod tolerances;

use super::accuracy::Accuracy;
use super::failure::Cause;
use super::ode_state::IntegratorState;
use super::system::GUARD_ROUNDING;
use crate::expr::{Lane, Mask};
use crate::model::{Complementarity, Model, Order};
use coupling::{Coupling, Demand, Level};
use impact::{Impact, Target};
use redundant::RedundantFriction;
use tolerances::{Margin, Tolerances};

/// A closed contact may drift by this many tolerances between two restarts, and still count as closed.
const DRIFT: f64 = 100.0;
/// The most Newton steps that bring a state out of curved gaps, and the most rounds of jumps or of choosing forces.
const MOST_ROUNDS: usize = 50;
/// A force is resolved to this share of one that would move its gap by the tolerance over the whole horizon.
const FORCE_RESOLUTION: f64 = 0.01;

/// One contact at the current instant.
#[derive(Clone, Default)]
struct ContactState {
    gap: Lane,
    gap_margin: Margin,
    /// The value that an impulse acts on: the gap's rate, or at first order the gap again.
    speed: Lane,
    speed_margin: Margin,
    /// The lanes in which the last step ended where the gap closes, and those in which the gap is 0 or below.
    reached: Mask,
    touching: Mask,
    /// When its force last fell to 0. It is not closed again at that time, when only rounding could decide so.
    released_at: Lane,
}

pub struct Contacts {
    states: Vec<ContactState>,
    tolerances: Tolerances,
    coupling: Coupling,
    impact: Impact,
    redundant: RedundantFriction,
    /// The lanes that start from the file's own state, which must not be inside a gap.
    pub strict: Mask,
}

fn contacts_of<'a>(ode_state: &IntegratorState<'a>) -> &'a [Complementarity] {
    &ode_state.compiled.model.contacts.exact
}

impl ContactState {
    /// The lanes in which a flight that starts at this speed would not rise above the gap's tolerance.
    fn cannot_rise(&self, speed: Lane, acceleration: Lane) -> Mask {
        speed.at_most(self.speed_margin.tolerance)
            | (speed * speed).at_most(acceleration * self.gap_margin.tolerance * -2.0)
    }

    /// The response that would move the gap by its tolerance over the whole horizon, and so needs no force.
    fn idle_response(&self, model: &Model, order: Order) -> Lane {
        self.gap_margin.tolerance / model.longest_span().powi(if order == Order::First { 1 } else { 2 })
    }
}

impl Contacts {
    pub fn new(model: &Model) -> Contacts {
        Contacts {
            states: vec![ContactState::default(); model.contacts.exact.len()],
            tolerances: Tolerances::new(model.components.len()),
            coupling: Coupling::new(model),
            impact: Impact::new(model),
            redundant: RedundantFriction::new(model),
            strict: Mask::NONE,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.states.is_empty()
    }

    pub fn begin(&mut self, accuracy: &Accuracy) {
        if !self.is_empty() {
            self.tolerances.adopt(accuracy);
            self.forget();
        }
    }

    pub fn forget(&mut self) {
        self.states.iter_mut().for_each(|state| state.released_at = Lane::NAN);
    }

    /// The other switches must agree with the state, and the system be evaluated. Returns the lanes in which the state
    /// or a force may have changed.
    #[inline(never)]
    pub fn settle(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        self.note_crossings(ode_state, lanes);
        let touching = self.measure(ode_state, lanes);
        self.refuse_strict_starts(ode_state, lanes);
        let opened = self.open_parted(ode_state, lanes);
        self.redundant.group(ode_state, &self.tolerances, lanes);
        let mut changed = opened;
        if (touching | opened).some() {
            changed |= self.jump(ode_state, touching);
            self.open_parted(ode_state, changed);
            changed |= self.choose_forces(ode_state, touching & ode_state.system.alive);
            changed |= self.remove_drift(ode_state, touching & ode_state.system.alive);
            self.redundant.group(ode_state, &self.tolerances, changed);
        }
        self.set_guards(ode_state, lanes);
        changed
            | self
                .states
                .iter()
                .fold(Mask::NONE, |found, state| found | (lanes & state.released_at.equals(ode_state.step.t)))
    }

    fn note_crossings(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        for (index, (state, contact)) in self.states.iter_mut().zip(contacts_of(ode_state)).enumerate() {
            let (closed, switch) = (ode_state.system.closed(index), &mut ode_state.system.switches[contact.switch]);
            let arrived = switch.arrived & lanes;
            switch.arrived.remove(arrived);
            state.reached = arrived & !closed;
            state.released_at.set(arrived & closed, ode_state.step.t);
            ode_state.system.set_closed(index, closed & !arrived);
        }
    }

    /// Evaluates the gaps and their rates. Returns the lanes in which any contact touches.
    fn measure(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        ode_state.system.apply_modes();
        ode_state.load_here();
        ode_state.system.evaluate_contacts();
        let mut touching = Mask::NONE;
        for (index, (state, own)) in self.states.iter_mut().zip(contacts_of(ode_state)).enumerate() {
            [state.gap, state.speed] =
                [own.position.value, own.impact.value].map(|node| ode_state.system.registers[node]);
            state.gap_margin = self.tolerances.margin(ode_state, &own.position.gradient);
            state.speed_margin = self.tolerances.margin(ode_state, &own.impact.gradient);
            if own.contact.order == Order::Second {
                // A speed that takes the whole horizon to cross the gap's tolerance is none.
                let idle = state.gap_margin.tolerance / ode_state.compiled.model.longest_span();
                state.speed_margin.widen(idle);
            }
            let reach =
                state.gap_margin.tolerance * ode_state.system.closed(index).select(Lane::splat(DRIFT), Lane::ONE);
            state.touching = state.reached | state.gap.at_most(reach);
            touching |= state.touching;
            ode_state.fail(lanes & !state.gap.finite(), |_| Cause::NotFinite(own.contact.key.join("gap").to_string()));
        }
        touching & lanes & ode_state.system.alive
    }

    fn refuse_strict_starts(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        for (contact, state) in self.states.iter().enumerate().filter(|_| (self.strict & lanes).some()) {
            let inside = lanes & self.strict & state.gap.below(state.gap_margin.tolerance * -DRIFT);
            ode_state.fail(inside, |lane| Cause::StartsInside { contact, gap: state.gap[lane] });
        }
        self.strict.remove(lanes);
    }

    /// Opens the contacts that a jump has parted or set moving apart, and returns the lanes that had any.
    fn open_parted(&self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        let mut opened = Mask::NONE;
        for (index, state) in self.states.iter().enumerate() {
            let closed = ode_state.system.closed(index);
            let parted = lanes & closed & (!state.touching | (state.speed_margin.tolerance * DRIFT).below(state.speed));
            ode_state.system.set_closed(index, closed & !parted);
            opened |= parted;
        }
        opened
    }

    /// Projects the state out of the gaps and applies impulses, for as long as either calls for the other.
    /// Returns the lanes that jumped.
    fn jump(&mut self, ode_state: &mut IntegratorState, mut lanes: Mask) -> Mask {
        let mut jumped = Mask::NONE;
        for _ in 0..MOST_ROUNDS {
            let (mut inside, mut approaching) = (Mask::NONE, Mask::NONE);
            for (state, own) in self.states.iter().zip(contacts_of(ode_state)) {
                inside |= if own.contact.order == Order::Second {
                    state.gap.below(-state.gap_margin.precision)
                } else {
                    Mask::NONE
                };
                approaching |= state.touching & state.speed.below(-state.speed_margin.precision);
            }
            lanes = lanes & (inside | approaching) & ode_state.system.alive;
            if lanes.none() {
                return jumped;
            }
            jumped |= lanes;
            if (lanes & inside).some() {
                self.project(ode_state, lanes & inside);
                self.measure(ode_state, lanes);
            }
            if (lanes & !inside).some() {
                self.aim_impact(ode_state);
                self.impact.apply(ode_state, &mut self.coupling, &self.tolerances, lanes & !inside);
                self.measure(ode_state, lanes);
            }
        }
        for (index, state) in self.states.iter().enumerate() {
            ode_state.fail(lanes & state.gap.below(state.gap_margin.tolerance * -DRIFT), |_| Cause::CannotOpen(index));
        }
        jumped
    }

    /// One Newton step out of the gaps, which moves the positions as an impulse would move the velocities.
    fn project(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        for ((row, state), own) in self.coupling.rows.iter_mut().zip(&mut self.states).zip(contacts_of(ode_state)) {
            row.lanes = if own.contact.order == Order::Second { state.touching } else { Mask::NONE };
            (row.value, row.applied, row.allowance) = (state.gap, Lane::ZERO, Lane::ZERO);
            // The step may leave a curved gap a little open, and what approaches it must still have its impact.
            state.reached |= lanes & row.lanes & state.gap.below(Lane::ZERO);
        }
        self.displace(ode_state, Level::Position, Demand::Complementarity, lanes);
    }

    fn displace(&mut self, ode_state: &mut IntegratorState, level: Level, demand: Demand, lanes: Mask) {
        self.coupling.read_directions(ode_state, level);
        self.coupling.solve(ode_state, level, demand, lanes);
        self.coupling.add_change(
            &ode_state.compiled.model,
            level,
            lanes & ode_state.system.alive,
            &mut ode_state.step.from,
        );
    }

    /// Newton's law of restitution. A bounce too low to resolve is left out, which ends those that accumulate.
    fn aim_impact(&mut self, ode_state: &mut IntegratorState) {
        let (contacts, system) = (contacts_of(ode_state), &mut ode_state.system);
        for ((target, state), own) in self.impact.targets.iter_mut().zip(&self.states).zip(contacts) {
            let rebound = system.registers[own.contact.restitution].max(Lane::ZERO) * (-state.speed).max(Lane::ZERO);
            let precision = state.speed_margin.precision + state.speed.abs() * (16.0 * f64::EPSILON);
            *target = Target { lanes: state.touching, value: rebound, precision };
        }
        if self.impact.targets.iter().any(|target| (target.lanes & Lane::ZERO.below(target.value)).some()) {
            system.evaluate_all();
            for ((target, state), own) in self.impact.targets.iter_mut().zip(&self.states).zip(contacts) {
                target.value.set(state.cannot_rise(target.value, system.registers[own.contact.response]), Lane::ZERO);
            }
            system.apply_modes();
            system.evaluate_contacts();
        }
    }

    /// Closes the contacts at rest that need a force, and opens those whose force is negative. Returns the lanes changed.
    fn choose_forces(&mut self, ode_state: &mut IntegratorState, mut lanes: Mask) -> Mask {
        let mut changed = Mask::NONE;
        for _ in 0..MOST_ROUNDS {
            lanes = lanes & self.pose_forces(ode_state);
            if lanes.none() {
                break;
            }
            ode_state.system.apply_modes();
            ode_state.system.evaluate_contacts();
            self.coupling.read_directions(ode_state, Level::Impact);
            self.coupling.solve(ode_state, Level::Impact, Demand::UniqueComplementarity, lanes);
            let mut exchanged = Mask::NONE;
            for (index, row) in self.coupling.rows.iter().enumerate() {
                let (before, after) = (ode_state.system.closed(index), row.lanes & Lane::ZERO.below(row.amount));
                exchanged |= lanes & ((before & !after) | (after & !before));
                ode_state.system.set_closed(index, (before & !lanes) | (after & lanes));
            }
            lanes = exchanged & ode_state.system.alive;
            changed |= lanes;
        }
        changed
    }

    /// Evaluates the forces and the responses into the rows. Returns the lanes in which any has the wrong sign.
    fn pose_forces(&mut self, ode_state: &mut IntegratorState) -> Mask {
        ode_state.system.apply_modes();
        ode_state.system.evaluate_all();
        let (model, system, mut wrong) = (&ode_state.compiled.model, &ode_state.system, Mask::NONE);
        for (index, (row, state)) in self.coupling.rows.iter_mut().zip(&self.states).enumerate() {
            let (contact, closed) = (&model.contacts.exact[index].contact, system.closed(index));
            (row.value, row.applied) = (system.registers[contact.response], system.registers[contact.force]);
            row.allowance = state.idle_response(model, contact.order);
            let at_rest =
                if contact.order == Order::First { Mask::ALL } else { state.cannot_rise(state.speed, row.value) };
            row.lanes = closed | (state.touching & at_rest & !state.released_at.equals(ode_state.step.t));
            wrong |= (closed & row.applied.below(Lane::ZERO)) | (row.lanes & !closed & row.value.below(-row.allowance));
        }
        wrong
    }

    /// Makes the gaps of the closed contacts, and their rates, exactly 0. Returns the lanes in which that moved the state.
    fn remove_drift(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        let mut moved = Mask::NONE;
        for level in [Level::Position, Level::Impact] {
            let mut drifted = Mask::NONE;
            for (index, (row, state)) in self.coupling.rows.iter_mut().zip(&self.states).enumerate() {
                let (value, margin) = if level == Level::Position {
                    (state.gap, state.gap_margin)
                } else {
                    (state.speed, state.speed_margin)
                };
                (row.lanes, row.value, row.applied, row.allowance) =
                    (ode_state.system.closed(index), value, Lane::ZERO, Lane::ZERO);
                drifted |= lanes & row.lanes & margin.precision.below(value.abs());
            }
            if drifted.some() {
                ode_state.system.apply_modes();
                ode_state.system.evaluate_contacts();
                self.displace(ode_state, level, Demand::Equality, drifted);
                self.measure(ode_state, drifted);
                moved |= drifted;
            }
        }
        moved
    }

    /// Sets the range in which each guard must stay, and the size that gives its rounding error.
    fn set_guards(&self, ode_state: &mut IntegratorState, lanes: Mask) {
        let (model, system) = (&ode_state.compiled.model, &mut ode_state.system);
        for (index, (state, own)) in self.states.iter().zip(&model.contacts.exact).enumerate() {
            let (closed, order) = (system.closed(index), own.contact.order);
            // A gap that opens without speed is at first smaller than its own error, which must not close it again.
            let is_leaving =
                if order == Order::Second { state.speed_margin.tolerance.below(state.speed) } else { Mask::NONE };
            let leeway = (state.touching & !is_leaving).select(state.gap_margin.tolerance, Lane::ZERO);
            let gain = system.registers[own.contact.gain].abs();
            let resolution = coupling::or_zero(state.idle_response(model, order) / gain) * FORCE_RESOLUTION;
            let switch = &mut system.switches[own.switch];
            switch.low.set(lanes, closed.select(Lane::ZERO, state.gap.min(Lane::ZERO) - leeway));
            switch.high.set(lanes, Lane::splat(f64::INFINITY));
            switch.mode.set(lanes, Lane::ONE);
            let size = closed.select(resolution / GUARD_ROUNDING, state.gap_margin.magnitude);
            system.registers[model.hybrid.switches[own.switch].operand].set(lanes, size);
        }
    }
}
