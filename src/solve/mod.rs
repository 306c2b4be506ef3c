//! A whole solve: the strategy, the searches that it names, and the check of the answer.

mod driver;
mod fit;
mod opening;
mod problem;
mod search;
mod settings;
mod surrogate;
mod tracker;
mod verify;

pub use driver::{guess, simulate, solve};
pub use problem::{Options, Problem};
pub use search::{Scales, Search};
pub use settings::{segments_for, settings};
pub use tracker::{Moment, Start, Tracker, may_be_tracked};
pub use verify::{Checked, Overlays, Scene, check_with, columns, trajectory_rows};
