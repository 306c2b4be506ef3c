//! Fits the variables to data.

mod comparison;
mod doubts;
mod readings;
mod search;
mod statistics;

pub use search::{Outcome, fit};
pub use statistics::{describe_fit, shared_values};
