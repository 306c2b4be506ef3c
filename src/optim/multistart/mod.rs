//! Descents from other starting points, and when to stop making them.

mod descents;
mod restarts;
mod starts;
mod stopping;

pub use descents::Descend;
pub use restarts::RESOLVED_SHARE;
pub use restarts::{Multistart, is_allowed, rearrange};
pub use starts::{far, find_start};
pub use stopping::{Census, Finding, StoppingRule, is_same_optimum, is_same_rough_optimum};
