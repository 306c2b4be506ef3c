//! Raises the model's alarms for a step that passes over a narrow feature.

use super::ode_state::IntegratorState;
use crate::expr::{Lane, Mask};
use crate::model::Model;

/// The share of a step that is tried after an alarm.
pub const RETREAT: f64 = 0.25;
/// A pole that the solution really passes is crossed by a step of this share of the horizon.
const SHORTEST_STEP: f64 = 1e-15;

/// What the alarms need of the last step's end, set aside until the step is accepted.
pub struct StepLimiter(Vec<Lane>);

impl StepLimiter {
    pub fn new(model: &Model) -> StepLimiter {
        StepLimiter(vec![Lane::ZERO; model.hybrid.narrow_features.memory.len()])
    }

    #[inline(always)]
    fn look(&mut self, ode_state: &mut IntegratorState) {
        ode_state.compiled.step_limiter.run(&mut ode_state.system.registers);
        for (value, &(node, _)) in self.0.iter_mut().zip(&ode_state.compiled.model.hybrid.narrow_features.memory) {
            *value = ode_state.system.registers[node];
        }
    }

    /// The lanes whose step is too long. The system must be at the step's end.
    #[inline(always)]
    pub fn alarmed(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        if self.0.is_empty() || lanes.none() {
            return Mask::NONE;
        }
        self.look(ode_state);
        let mut worst = Lane::ZERO;
        for &alarm in &ode_state.compiled.model.hybrid.narrow_features.alarms {
            worst = worst.max(ode_state.system.registers[alarm]);
        }
        let shortest = ode_state.horizon.length * SHORTEST_STEP + ode_state.step.t.abs() * (16.0 * f64::EPSILON);
        lanes & Lane::ZERO.below(worst) & shortest.below(ode_state.step.h)
    }

    /// Makes the end of the step the start of the next.
    #[inline(always)]
    pub fn move_on(&self, ode_state: &mut IntegratorState, lanes: Mask) {
        for (value, &(_, before)) in self.0.iter().zip(&ode_state.compiled.model.hybrid.narrow_features.memory) {
            ode_state.system.registers[before].set(lanes, *value);
        }
    }

    /// After a jump. The system must be at the current point.
    #[inline(always)]
    pub fn resume(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        self.look(ode_state);
        self.move_on(ode_state, lanes);
    }
}
