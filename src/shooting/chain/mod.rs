//! The optimal control problem as a chain of stages, for the stage-wise search.

mod block;
mod branches;
mod build;
mod choice;
mod course;
mod differences;
mod moving;
mod placement;
mod requests;
mod runner;
mod stages;
mod station;
mod stops;
mod turns;
mod wiring;

pub use branches::tree;
pub use build::Setting;
pub use choice::{is_dense_possible, preference, tracking_effort};
pub use course::guessed;
pub use moving::places;
pub use stages::Stages;
