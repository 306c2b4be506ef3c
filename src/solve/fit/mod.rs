//! Fits the variables to data.

mod search;
mod statistics;

pub use search::fit;
pub use statistics::describe_fit;
