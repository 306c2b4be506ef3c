//! From noisy measurements to a state: an unscented filter, and moving-horizon estimation. Neither needs derivatives.

mod belief;
mod estimator;
mod gate;
mod image;
mod observer;
mod visibility;
mod window;

pub use estimator::{Estimator, Knowledge};
pub use observer::Drive;
