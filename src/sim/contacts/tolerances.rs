//! How well the integrator knows a function of the state, such as a gap.

use super::coupling::or_zero;
use crate::expr::Lane;
use crate::model::Entry;
use crate::sim::accuracy::Accuracy;
use crate::sim::ode_state::IntegratorState;

/// A jump is computed to this share of the tolerance, so that finite differences see no noise from it.
const PRECISION: f64 = 1e-6;
const ROUNDING: f64 = 16.0 * f64::EPSILON;

#[derive(Clone, Copy, Default)]
pub struct Margin {
    /// How far the errors of the states can move it.
    pub tolerance: Lane,
    /// How near a jump must bring it to its target.
    pub precision: Lane,
    /// The size of its terms, which sets its rounding error.
    pub magnitude: Lane,
}

impl Margin {
    pub fn widen(&mut self, tolerance: Lane) {
        self.tolerance += tolerance;
        self.precision += tolerance * PRECISION;
    }
}

/// The part of an `Accuracy` that concerns the components.
pub struct Tolerances {
    rtol: f64,
    floors: Vec<f64>,
    caps: Vec<f64>,
}

impl Tolerances {
    pub fn new(components: usize) -> Tolerances {
        Tolerances { rtol: ROUNDING, floors: vec![0.0; components], caps: vec![f64::INFINITY; components] }
    }

    pub fn adopt(&mut self, accuracy: &Accuracy) {
        self.rtol = accuracy.rtol;
        for (i, (floor, cap)) in self.floors.iter_mut().zip(&mut self.caps).enumerate() {
            (*floor, *cap) = (accuracy.atol[i] + accuracy.rtol * accuracy.typical[i], accuracy.cap[i]);
        }
    }

    pub fn of_component(&self, component: usize, value: Lane) -> Lane {
        value.abs().min(Lane::splat(self.caps[component])) * self.rtol + self.floors[component]
    }

    /// The gradient must have been evaluated.
    pub fn margin(&self, ode_state: &IntegratorState, gradient: &[Entry]) -> Margin {
        let (mut tolerance, mut magnitude) = (Lane::ZERO, Lane::ZERO);
        for entry in gradient {
            let (slope, value) =
                (or_zero(ode_state.system.registers[entry.node]).abs(), ode_state.step.from[entry.component]);
            tolerance += slope * self.of_component(entry.component, value);
            magnitude += slope * value.abs();
        }
        let rounding = magnitude * ROUNDING;
        Margin { tolerance: tolerance + rounding, precision: tolerance * PRECISION + rounding, magnitude }
    }
}
