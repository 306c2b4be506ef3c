//! Fits the variables to data.

mod comparison;
mod readings;
mod search;
mod statistics;

pub use search::fit;
pub use statistics::describe_fit;
