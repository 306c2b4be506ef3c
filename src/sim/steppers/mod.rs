//! The methods that take one step, and the control of its length.

pub mod explicit;
mod frozen_factors;
pub mod frozen_steps;
pub mod implicit;
pub mod sketch;
pub mod step;
pub mod step_control;
