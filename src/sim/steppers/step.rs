//! One step in every lane, and what a stepper must do with it.

use crate::expr::{Lane, Mask};
use crate::sim::accuracy::Accuracy;
use crate::sim::numerics::quartic::Quartic;
use crate::sim::system::System;

/// Vectors have one entry per component of the augmented ODE.
pub struct Step {
    pub t: Lane,
    /// Zero in lanes that stand still.
    pub h: Lane,
    /// `t + h`, but exactly on a breakpoint where the step ends at one.
    pub end: Lane,
    pub from: Vec<Lane>,
    pub to: Vec<Lane>,
    pub rate_from: Vec<Lane>,
    pub rate_to: Vec<Lane>,
    pub dense: Vec<Quartic>,
}

impl Step {
    pub fn new(components: usize) -> Step {
        let [from, to, rate_from, rate_to] = [(); 4].map(|()| vec![Lane::ZERO; components]);
        let dense = vec![Quartic::default(); components];
        Step { t: Lane::ZERO, h: Lane::ZERO, end: Lane::ZERO, from, to, rate_from, rate_to, dense }
    }

    /// The error that a component may have.
    #[inline(always)]
    pub fn tolerance(&self, component: usize, accuracy: &Accuracy) -> Lane {
        let size = self.from[component].abs().max(self.to[component].abs());
        size.min(Lane::splat(accuracy.cap[component])) * accuracy.rtol + accuracy.atol[component]
    }
}

pub trait Stepper {
    /// Forgets the last simulation.
    fn begin(&mut self) {}

    /// Fills in `to` and `rate_to`, leaving the system evaluated there. Returns the error, where 1 is the
    /// tolerance, or NaN where the step met a value that is not finite.
    fn attempt(&mut self, system: &mut System, step: &mut Step, accuracy: &Accuracy, lanes: Mask) -> Lane;

    /// The work of the last attempt, as a share of the usual.
    fn share_of_effort(&self) -> f64 {
        1.0
    }

    /// Fills in the dense output of the last attempt, for some components.
    fn interpolate(&self, system: &System, step: &mut Step, components: &[usize]);

    /// The last attempt's length times the rate of the fastest mode that it stirred, if that can limit the stepper.
    fn stiffness(&self, _system: &System, _step: &Step, _accuracy: &Accuracy) -> Lane {
        Lane::ZERO
    }
}
