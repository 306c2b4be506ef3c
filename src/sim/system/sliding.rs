//! Filippov sliding: on a surface that attracts from both sides, the two sides' rates mix so as to stay on it.
//!
//! With several surfaces, each gets its own share, which is right when their effects add.

use super::newton::Newton;
use super::switch_state::{SwitchState, lead_followers};
use crate::expr::{Lane, Mask, Registers};
use crate::sim::compiled::Compiled;
use crate::sim::numerics::linear::LaneLu;

#[derive(Default)]
pub struct FilippovMix {
    /// The switches that slide in any lane.
    active: Vec<usize>,
    /// Every blended value with all of them below their edges, then its change when each alone is above.
    base: Vec<Lane>,
    changes: Vec<Lane>,
    shares: Vec<Lane>,
    lu: LaneLu,
}

/// The system, as far as it takes to evaluate it on either side of its surfaces.
pub struct Surfaces<'s> {
    pub compiled: &'s Compiled,
    pub registers: &'s mut Registers,
    pub switches: &'s mut [SwitchState],
    pub newton: &'s mut Newton,
    pub alive: Mask,
}

impl Surfaces<'_> {
    fn evaluate_unblended(&mut self) {
        self.newton.evaluate_all(self.compiled, self.registers, self.alive);
    }

    fn put_on_side(&mut self, index: usize, above: bool) {
        let (state, mode) = (&self.switches[index], self.compiled.model.hybrid.switches[index].mode);
        self.registers[mode].set(state.sliding, if above { state.above } else { state.below });
        lead_followers(&self.compiled.model, self.switches, self.registers, index);
    }

    pub fn evaluate(&mut self, blend: &mut FilippovMix) {
        let compiled = self.compiled;
        let outputs = &compiled.blended;
        blend.active.clear();
        blend.active.extend((0..self.switches.len()).filter(|&index| self.switches[index].sliding.some()));
        let count = blend.active.len();
        let slope = |system: &Surfaces, index: usize| {
            compiled.model.hybrid.switches[index].slope.map_or(Lane::ZERO, |id| system.registers[id])
        };
        blend.active.iter().for_each(|&index| self.put_on_side(index, false));
        self.evaluate_unblended();
        blend.base.clear();
        blend.base.extend(outputs.iter().map(|&id| self.registers[id]));
        blend.shares.clear();
        blend.shares.extend(
            blend.active.iter().map(|&index| self.switches[index].sliding.select(-slope(self, index), Lane::ZERO)),
        );
        blend.changes.clear();
        blend.lu.resize(count);
        for (column, &index) in blend.active.iter().enumerate() {
            self.put_on_side(index, true);
            self.evaluate_unblended();
            self.put_on_side(index, false);
            blend.changes.extend(outputs.iter().zip(&blend.base).map(|(&id, base)| self.registers[id] - *base));
            for (row, &other) in blend.active.iter().enumerate() {
                let both = self.switches[other].sliding & self.switches[index].sliding;
                let effect = slope(self, other) + blend.shares[row];
                blend.lu.entries[row * count + column] = both.select(effect, Lane::splat(f64::from(row == column)));
            }
            // A surface that has no pull and needs none, such as friction without load or force, can have any share.
            let pull = &mut blend.lu.entries[column * count + column];
            self.switches[index].pull = *pull;
            pull.set(pull.equals(Lane::ZERO), Lane::splat(-1e-100));
        }
        blend.lu.factor(compiled.isa, None);
        blend.lu.solve(compiled.isa, &mut blend.shares);
        for (at, &id) in outputs.iter().enumerate() {
            let mut value = blend.base[at];
            for (column, &index) in blend.active.iter().enumerate() {
                let change = blend.changes[column * outputs.len() + at];
                value.set(
                    self.switches[index].sliding & !change.equals(Lane::ZERO),
                    value + blend.shares[column] * change,
                );
            }
            // Rates that cancel on the surface must be exactly zero, or a body at rest would creep.
            self.registers[id] = value.abs().if_below(blend.base[at].abs() * 1e-15, Lane::ZERO, value);
        }
        for (&index, share) in blend.active.iter().zip(&blend.shares) {
            self.switches[index].share = *share;
        }
    }

    pub fn ambiguous(&mut self, blend: &mut FilippovMix) -> Mask {
        let (mut one, mut several) = (Mask::NONE, Mask::NONE);
        for switch in self.switches.iter() {
            several |= one & switch.sliding;
            one |= switch.sliding;
        }
        if several.none() {
            return several;
        }
        self.evaluate(blend);
        let compiled = self.compiled;
        blend.active.iter().for_each(|&index| self.put_on_side(index, true));
        self.evaluate_unblended();
        let mut ambiguous = blend.shares.iter().fold(Mask::NONE, |found, share| found | !share.finite());
        for state in &compiled.model.components[..compiled.model.states.len()] {
            let Ok(at) = compiled.blended.binary_search(&state.rate) else { continue };
            let (mut sum, mut size) = (blend.base[at], blend.base[at].abs());
            for change in blend.changes.iter().skip(at).step_by(compiled.blended.len()) {
                sum += *change;
                size += change.abs();
            }
            ambiguous |= (size * 1e-8).below((sum - self.registers[state.rate]).abs());
        }
        ambiguous & several
    }
}
