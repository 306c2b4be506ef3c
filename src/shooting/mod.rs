//! The paper's Algorithm 2: from a point to a plan, through simulation, to the cost F and the violation H.

mod chain;
mod check;
mod depth;
mod describe;
mod encoding;
mod explain;
mod fleet;
mod gauge;
mod helpers;
mod judge;
mod prediction;
mod reach;
mod rearrange;
mod scaling;
mod screen;
mod search;
mod settings;
mod solve;
mod stored;
mod structure;
mod tracker;
mod transcription;

pub use chain::tracking_effort;
pub use check::{Checked, check, check_with};
pub use describe::{columns, trajectory_rows};
pub use encoding::{Encoding, Window};
pub use explain::Scene;
pub use fleet::{Fleet, Sampler};
pub use judge::{Judge, worst_cases};
pub use prediction::Prediction;
pub use scaling::survey;
pub use search::{Scales, Search};
pub use settings::{segments_for, settings};
pub use solve::{Attempt, guess, simulate, solve};
pub use stored::{replay, resample, value_at, warm_start};
pub use tracker::{Moment, Start, Tracker, may_be_tracked};
