//! The optimal control problem as an NLP of stages, for the stage-wise SQP.

mod assembler;
mod block;
mod branches;
mod build;
mod constant_hessian;
mod context;
mod differences;
mod expansion;
mod grid;
mod hessian_refresh;
mod placement;
mod receding;
mod requests;
mod runner;
mod schedule_layout;
mod shift;
mod stage_function;
mod stages;
mod state_guess;
mod step_work;
mod unknowns;
mod widths;

pub use branches::tree;
pub use context::{ShootingContext, StateSize};
pub use expansion::StageExpander;
pub use grid::has_preliminary_form;
pub use receding::{Receding, receding};
pub use shift::places;
pub use stages::MultipleShooting;
pub use state_guess::guessed;
pub use step_work::StepWork;
