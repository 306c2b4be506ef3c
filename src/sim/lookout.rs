//! Raises the model's alarms for a step that passes over a narrow feature.

use super::motion::Motion;
use crate::expr::{Lane, Mask};
use crate::model::Model;

/// The share of a step that is tried after an alarm.
pub const RETREAT: f64 = 0.25;
/// A pole that the solution really passes is crossed by a step of this share of the horizon.
const SHORTEST_STEP: f64 = 1e-15;

/// What the alarms need of the last step's end, set aside until the step is accepted.
pub struct Lookout(Vec<Lane>);

impl Lookout {
    pub fn new(model: &Model) -> Lookout {
        Lookout(vec![Lane::ZERO; model.lookout.memory.len()])
    }

    #[inline(always)]
    fn look(&mut self, motion: &mut Motion) {
        motion.compiled.lookout.run(&mut motion.system.registers);
        for (value, &(node, _)) in self.0.iter_mut().zip(&motion.compiled.model.lookout.memory) {
            *value = motion.system.registers[node];
        }
    }

    /// The lanes whose step is too long. The system must be at the step's end.
    #[inline(always)]
    pub fn alarmed(&mut self, motion: &mut Motion, lanes: Mask) -> Mask {
        if self.0.is_empty() || lanes.none() {
            return Mask::NONE;
        }
        self.look(motion);
        let mut worst = Lane::ZERO;
        for &alarm in &motion.compiled.model.lookout.alarms {
            worst = worst.max(motion.system.registers[alarm]);
        }
        let shortest = motion.horizon.length * SHORTEST_STEP + motion.step.t.abs() * (16.0 * f64::EPSILON);
        lanes & Lane::ZERO.below(worst) & shortest.below(motion.step.h)
    }

    /// Makes the end of the step the start of the next.
    #[inline(always)]
    pub fn move_on(&self, motion: &mut Motion, lanes: Mask) {
        for (value, &(_, before)) in self.0.iter().zip(&motion.compiled.model.lookout.memory) {
            motion.system.registers[before].set(lanes, *value);
        }
    }

    /// After a jump. The system must be at the current point.
    #[inline(always)]
    pub fn resume(&mut self, motion: &mut Motion, lanes: Mask) {
        self.look(motion);
        self.move_on(motion, lanes);
    }
}
