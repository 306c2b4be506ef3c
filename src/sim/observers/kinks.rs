//! Each interval's share of the running cost's kinks.

use crate::expr::Lane;
use crate::sim::ode_state::IntegratorState;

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
    pub fn close_interval(&mut self, ode_state: &IntegratorState, interval: usize, results: &mut [Lane]) {
        let mut rows = ode_state.compiled.shape.kink_pieces(interval);
        for (kink, before) in ode_state.compiled.model.cost.running_kinks.iter().zip(&mut self.0) {
            let weight =
                ode_state.step.from[kink.component] - std::mem::replace(before, ode_state.step.from[kink.component]);
            for (&piece, row) in kink.pieces.iter().zip(&mut rows) {
                let value = ode_state.system.registers[piece] * weight;
                results[row] = value.finite().select(value, Lane::ZERO);
            }
        }
    }
}
