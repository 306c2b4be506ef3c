//! A whole solve: the strategy, the searches that it names, and the check of the answer.

mod driver;
mod fit;
mod opening;
mod problem;
mod scales;
mod search;
mod status;
mod strategy;
mod surrogate;
mod tracker;
mod verify;

pub use driver::{guess, simulate, solve};
pub use problem::{Options, Problem};
pub use scales::Scales;
pub use search::{Found, Search};
pub use strategy::{
    StepStart, Strategy, Task, may_be_tracked, segments_for, starts_quickly, tracking_cost, wants_reviews,
};
pub use tracker::{Moment, Start, Tracker};
pub use verify::{Checked, Overlays, Scene, check_with, columns, explain, judge, trajectory_rows};
