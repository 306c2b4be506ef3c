//! The sizes of the states, unknowns, cost and constraints, found by simulation.

mod depth;
mod factors;
mod ranges;
mod unknowns;

pub use depth::deepen;
pub use factors::Scaling;
pub use ranges::{
    error_growth, estimate_from_guesses, estimate_ranges, estimated_state_sizes, fill_node_states, sample_plans,
    state_sizes, widen_by_pushing,
};
pub use unknowns::{find_scales, find_tiny_scales, leave_plateaus};
