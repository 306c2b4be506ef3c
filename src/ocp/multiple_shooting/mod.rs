//! The optimal control problem as an NLP of stages, for the stage-wise SQP.

mod assembler;
mod block;
mod branches;
mod build;
mod choice;
mod differences;
mod grid;
mod hessian_refresh;
mod placement;
mod requests;
mod runner;
mod shift;
mod stage_function;
mod stages;
mod state_guess;

pub use branches::tree;
pub use build::ShootingContext;
pub use choice::{is_dense_possible, preference, tracking_effort};
pub use shift::places;
pub use stages::MultipleShooting;
pub use state_guess::guessed;
