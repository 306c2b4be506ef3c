//! Model predictive control: a warm-started controller, and a closed loop around a simulated plant.

mod answer;
mod closed_loop;
mod controller;
mod history;
mod outcome;
mod past;
mod planner;
mod plant;
mod predictions;
mod replanning;
mod sentry;
mod shift;
mod tracking;

pub use closed_loop::closed_loop;
pub use controller::Controller;
