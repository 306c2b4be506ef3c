//! The right-hand side as the steppers see it: implicit equations solved, modes held, sliding blended.

mod memory;
mod newton;
mod sliding;
pub mod switch_state;

use super::compiled::Compiled;
use crate::expr::{Lane, Mask, Registers};
use memory::Memory;
use newton::Newton;
use sliding::{FilippovMix, Surfaces};
use switch_state::SwitchState;

/// The rounding error of a guard, as a share of its operand.
pub const GUARD_ROUNDING: f64 = 8.0 * f64::EPSILON;

pub struct System<'a> {
    pub compiled: &'a Compiled,
    pub registers: Registers,
    pub switches: Vec<SwitchState>,
    /// The lanes that have not failed.
    pub alive: Mask,
    /// The lanes that slide along any surface.
    pub sliding: Mask,
    /// The lanes whose switches follow their guards for one step, because a held branch was undefined ahead.
    pub loose: Mask,
    pub newton: Newton,
    pub memory: Memory,
    blend: FilippovMix,
}

impl<'a> System<'a> {
    pub fn new(compiled: &'a Compiled) -> System<'a> {
        System {
            compiled,
            registers: Registers::new(&compiled.model.graph),
            switches: vec![SwitchState::default(); compiled.model.hybrid.switches.len()],
            alive: Mask::ALL,
            sliding: Mask::NONE,
            loose: Mask::NONE,
            newton: Newton::new(&compiled.equation_band),
            memory: Memory::new(&compiled.model),
            blend: FilippovMix::default(),
        }
    }

    pub fn reset(&mut self, lanes: Mask) {
        (self.alive, self.sliding, self.loose) = (lanes, Mask::NONE, Mask::NONE);
        self.forget_modes(Mask::ALL);
        self.newton.start(self.compiled, &self.registers);
        (0..self.compiled.model.contacts.exact.len()).for_each(|contact| self.set_closed(contact, Mask::NONE));
    }

    /// The lanes in which a contact is closed.
    pub fn closed(&self, contact: usize) -> Mask {
        Lane::ZERO.below(self.registers[self.compiled.model.contacts.exact[contact].closed])
    }

    pub fn set_closed(&mut self, contact: usize, lanes: Mask) {
        self.registers[self.compiled.model.contacts.exact[contact].closed] = lanes.select(Lane::ONE, Lane::ZERO);
    }

    /// Evaluates the gaps, their gradients and the directions of the forces, with the modes as they stand.
    pub fn evaluate_contacts(&mut self) {
        if self.compiled.contacts_read_unknowns {
            self.solve_unknowns();
        } else {
            self.recall();
        }
        self.compiled.contacts.run(&mut self.registers);
    }

    /// Leaves every switch to be classified afresh.
    pub fn forget_modes(&mut self, lanes: Mask) {
        for switch in &mut self.switches {
            for value in
                [&mut switch.mode, &mut switch.low, &mut switch.high, &mut switch.decided_at, &mut switch.leader]
            {
                value.set(lanes, Lane::NAN);
            }
            for set in [&mut switch.arrived, &mut switch.touching, &mut switch.sliding] {
                set.remove(lanes);
            }
        }
        self.apply_modes();
    }

    /// Writes the modes to the registers.
    pub fn apply_modes(&mut self) {
        let switches = &self.compiled.model.hybrid.switches;
        self.sliding = Mask::NONE;
        for (switch, state) in switches.iter().zip(&self.switches) {
            self.registers[switch.mode] =
                if self.loose.some() { self.loose.select(Lane::NAN, state.mode) } else { state.mode };
            self.sliding |= state.sliding;
        }
        for index in 0..if self.sliding.some() { switches.len() } else { 0 } {
            self.free_dependents(index, self.switches[index].sliding);
        }
    }

    /// Lets the switches whose guards depend on this one follow it from side to side.
    pub fn free_dependents(&mut self, index: usize, lanes: Mask) {
        let switches = &self.compiled.model.hybrid.switches;
        for &dependent in &switches[index].dependents {
            self.registers[switches[dependent].mode].set(lanes, Lane::NAN);
        }
    }

    #[inline(always)]
    pub fn load(&mut self, time: Lane, values: &[Lane]) {
        let model = &self.compiled.model;
        self.registers[model.clock.now] = time;
        for (state, value) in model.components.iter().zip(&values[..model.states.len()]) {
            self.registers[state.leaf] = *value;
        }
    }

    #[inline(always)]
    pub fn read_rates(&self, rates: &mut [Lane]) {
        for (rate, component) in rates.iter_mut().zip(&self.compiled.model.components) {
            *rate = self.registers[component.rate];
        }
    }

    #[inline(always)]
    pub fn evaluate_rates(&mut self) {
        if self.sliding.some() {
            return self.evaluate_sliding();
        }
        self.solve_unknowns();
        self.compiled.rates.run(&mut self.registers);
    }

    /// Evaluates the watches and the guards.
    #[inline(always)]
    pub fn evaluate_probe(&mut self) {
        if self.sliding.some() {
            return self.evaluate_sliding();
        }
        if self.compiled.probes_unknowns {
            self.solve_unknowns();
        } else {
            self.recall();
        }
        self.compiled.probe.run(&mut self.registers);
    }

    pub fn evaluate_all(&mut self) {
        if self.sliding.some() { self.evaluate_sliding() } else { self.evaluate_unblended() }
    }

    /// Evaluates everything with the modes as they stand in the registers.
    pub fn evaluate_unblended(&mut self) {
        self.recall();
        self.newton.evaluate_all(self.compiled, &mut self.registers, self.alive);
    }

    #[inline(always)]
    fn recall(&mut self) {
        if !self.memory.is_empty() {
            self.memory.recall(&self.compiled.model, &mut self.registers);
        }
    }

    /// And first reads the delayed signals.
    #[inline(always)]
    pub fn solve_unknowns(&mut self) {
        self.recall();
        self.newton.solve(self.compiled, &mut self.registers, self.alive);
    }

    /// Makes the last solution the start of later solves.
    #[inline(always)]
    pub fn anchor_unknowns(&mut self, lanes: Mask) {
        self.newton.anchor(self.compiled, &self.registers, lanes);
    }

    fn surfaces(&mut self) -> (Surfaces<'_>, &mut FilippovMix) {
        self.recall();
        let System { compiled, registers, switches, newton, alive, blend, .. } = self;
        (Surfaces { compiled, registers, switches, newton, alive: *alive }, blend)
    }

    #[inline(never)]
    fn evaluate_sliding(&mut self) {
        let (mut surfaces, blend) = self.surfaces();
        surfaces.evaluate(blend);
    }

    /// The lanes that slide along several surfaces whose effects do not add, or cannot be told apart.
    pub fn ambiguous_sliding(&mut self) -> Mask {
        let (mut surfaces, blend) = self.surfaces();
        surfaces.ambiguous(blend)
    }

    /// What must stay within a switch's bounds: its guard, or the share while it slides.
    #[inline(always)]
    pub fn watched(&self, index: usize) -> Lane {
        let (state, guard) = (&self.switches[index], self.registers[self.compiled.model.hybrid.switches[index].guard]);
        if state.sliding.some() { state.sliding.select(state.share, guard) } else { guard }
    }

    /// How far rounding alone can move a guard.
    #[inline(always)]
    pub fn guard_noise(&self, index: usize) -> Lane {
        self.registers[self.compiled.model.hybrid.switches[index].operand].abs() * GUARD_ROUNDING
    }
}
