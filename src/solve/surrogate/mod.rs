//! With an external model, only its samples are expensive. What the file makes of them is cheap, so it can be asked freely.

mod descent;
mod evaluator;
mod linear_model;
mod noise;

pub use descent::{Ending, descend, suits};
pub use evaluator::Surrogate;
pub use noise::{NoiseEstimate, assess};
