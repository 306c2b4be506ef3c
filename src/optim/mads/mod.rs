//! Mesh Adaptive Direct Search with a progressive barrier: search, poll and update.

mod discrete;
mod driver;
mod engine;
mod local;
mod memory;
mod minimizer;
#[cfg(test)]
mod paper;
mod poll;
mod rest;
mod search;
#[cfg(test)]
mod tests;

pub use discrete::{refine, round_by_sums};
pub use driver::run;
pub use memory::Memory;
pub use minimizer::{Minimizer, Minimum, Outputs};
