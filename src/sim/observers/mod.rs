//! What watches a simulation without changing its course.

pub mod kinks;
pub mod misfit;
pub mod peaks;
pub mod recorder;
pub mod sizes;
