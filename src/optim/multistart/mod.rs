//! Descents from other starting points, and when to stop making them.

mod census;
mod descents;
mod restarts;
mod starts;

pub use descents::Descend;
pub use restarts::{Restarts, are_affordable, rearrange};
pub use starts::{far, find_start};
