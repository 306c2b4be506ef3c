//! Many runs: sweeps and samples, on one machine or a cluster, and comparison with baselines.

mod baseline;
mod campaign;
mod cases;
mod recipe;
mod records;
pub mod slurm;

pub use baseline::{Tolerance, check_problem};
pub use campaign::{Campaign, Shard};
pub use cases::{Cases, Draw, Sweep};
pub use recipe::Recipe;
