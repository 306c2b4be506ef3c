//! The widths of a smooth form's jumps and corners, and the ranges of their guards.

use super::stage_function::Kind;
use super::stages::MultipleShooting;
use crate::expr::Lane;
use crate::sim::NOISE_LEVEL;

/// A guard that stays at 0 has no range to go by, and is taken to be of order 1.
const RANGE_AT_REST: f64 = 1.0;
/// While the ranges are unknown, a corner keeps this width, so that its root has a slope.
const SHARP: f64 = 1e-9;

impl MultipleShooting<'_> {
    /// An infinite width replaces a jump by its mean, and leaves a corner as it is.
    pub(super) fn load_widths(&mut self, widths: impl Iterator<Item = f64>) {
        for (transition, width) in self.compiled.model.forms.transitions.iter().zip(widths) {
            let width = if transition.is_jump || width.is_finite() { width } else { SHARP };
            self.runner.simulator.registers()[transition.width] = Lane::splat(width);
        }
        self.runner.simulator.prepare_run();
    }

    /// The furthest that each guard is from 0, at any node.
    pub(super) fn measure_guards(&mut self, variables: &[f64]) -> Vec<f64> {
        let transitions = &self.compiled.model.forms.transitions;
        let mut ranges = vec![0.0f64; transitions.len()];
        for block in self.assembly.blocks.iter().filter(|block| block.kind != Kind::Start) {
            block.gather(variables, &mut self.arguments);
            self.runner.take_guards((&self.functions[block.kind as usize], block), &self.arguments);
            for (range, transition) in ranges.iter_mut().zip(transitions) {
                let guard = self.runner.simulator.registers()[transition.guard];
                *range = block.lanes.into_iter().fold(*range, |most, lane| most.max(guard[lane].abs()));
            }
        }
        let usable = |range: f64| if range > NOISE_LEVEL && range.is_finite() { range } else { RANGE_AT_REST };
        ranges.into_iter().zip(transitions).map(|(range, own)| usable(range).min(own.largest_range)).collect()
    }
}
