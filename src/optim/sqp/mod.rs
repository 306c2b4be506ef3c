//! Sequential quadratic programming on finite differences, dense or stage by stage.

mod dense;
mod ocp;
mod verdict;

pub use dense::DenseSqp;
pub use ocp::{OcpSqpStart, Regularity, Relaxation, TrackingSqp, finds_no_rival, random_perturbation, relax, search};
pub use verdict::Verdict;
