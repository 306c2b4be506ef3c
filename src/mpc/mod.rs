//! Model predictive control: a warm-started controller, and a closed loop around a simulated plant.

mod answer;
mod changes;
mod closed_loop;
mod controller;
mod forecasts;
mod history;
mod intake;
mod line;
mod measurement;
mod memory;
mod monitor;
mod outcome;
mod planner;
mod plant;
#[allow(missing_docs)]
mod ports;
mod predictions;
mod ranges;
mod replanning;
mod review;
mod saved;
mod sensing;
mod shift;
mod tracking;

pub use closed_loop::closed_loop;
pub use controller::Controller;
pub use line::Line;
pub use measurement::{InOrder, Measurement};
pub use ports::{Port, Ports};
