//! Model predictive control: a warm-started controller, and a closed loop around a simulated plant.

mod closed_loop;
mod controller;
mod past;
mod plant;
mod shift;

pub use closed_loop::closed_loop;
pub use controller::Controller;
