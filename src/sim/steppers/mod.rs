//! The methods that take one step, and the control of its length.

pub mod explicit;
pub mod implicit;
pub mod pace;
pub mod script;
pub mod sketch;
pub mod step;
