//! The sizes of the states, unknowns, cost and constraints, found by simulation.

mod depth;
mod factors;
mod ranges;
mod unknowns;

pub use depth::deepen;
pub use factors::Gauge;
pub use ranges::{error_growth, fill_joints, sample_plans, state_sizes, survey, surveyed_sizes};
pub use unknowns::find_scales;
