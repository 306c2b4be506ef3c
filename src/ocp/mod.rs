//! Transcriptions of the optimal control problem: from a point to a plan, and through simulation to the cost F and the
//! violation H, as in the paper's Algorithm 2.

mod encoding;
mod multiple_shooting;
mod objective;
mod prediction;
mod scaling;
mod screen;
mod single_shooting;
mod stored;

pub use encoding::{Encoding, Window};
pub use multiple_shooting::{Receding, ShootingContext, StateSize, StepWork, places, receding};
pub use objective::{Objective, worst_cases};
pub use prediction::Prediction;
pub use scaling::{
    Scaling, deepen, error_growth, estimate_from_guesses, estimate_ranges, estimated_state_sizes, fill_node_states,
    find_scales, find_tiny_scales, leave_plateaus, sample_plans, state_sizes, widen_by_pushing,
};

pub use single_shooting::{SingleShooting, structure};
pub use stored::{replay, resample, warm_start};
