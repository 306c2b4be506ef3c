//! Simulates many plans at once, on several threads.

mod simulator;
mod threads;

pub use simulator::{BatchSimulator, Ending, Sampler, StageSampler};
