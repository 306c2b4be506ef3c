//! From noisy measurements to a state: an unscented filter, and moving-horizon estimation. Neither needs derivatives.

mod belief;
mod estimator;
mod gate;
mod image;
mod knowledge;
mod observer;
mod readings;
mod unknowns;
mod visibility;
mod window;

pub use estimator::{Estimator, Models};
pub use knowledge::Knowledge;

/// A quantity counts as varying by at least this share of its value. A millionth of that is still above rounding.
const RESOLVED: f64 = 1e-6;
