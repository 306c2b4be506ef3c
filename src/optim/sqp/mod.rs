//! Sequential quadratic programming on finite differences, dense or stage by stage.

mod dense;
mod ocp;
mod verdict;

pub use dense::DenseSqp;
pub use ocp::{OcpSqpStart, Regularity, TrackingSqp, finds_no_rival, random_perturbation, search};
pub use verdict::Verdict;
