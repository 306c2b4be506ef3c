//! Each interval's share of the running cost's kinks.

use crate::expr::Lane;
use crate::sim::motion::Motion;

/// Each kink's weight, integrated up to the start of the interval.
pub struct Kinks(Vec<Lane>);

impl Kinks {
    pub fn new(count: usize) -> Kinks {
        Kinks(vec![Lane::ZERO; count])
    }

    pub fn begin(&mut self) {
        self.0.fill(Lane::ZERO);
    }

    #[inline(always)]
    pub fn close_interval(&mut self, motion: &Motion, interval: usize, results: &mut [Lane]) {
        let mut rows = motion.compiled.shape.kink_pieces(interval);
        for (kink, before) in motion.compiled.model.running_kinks.iter().zip(&mut self.0) {
            let weight = motion.step.from[kink.component] - std::mem::replace(before, motion.step.from[kink.component]);
            for (&piece, row) in kink.pieces.iter().zip(&mut rows) {
                let value = motion.system.registers[piece] * weight;
                results[row] = value.finite().select(value, Lane::ZERO);
            }
        }
    }
}
