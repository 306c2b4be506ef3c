//! Sequential quadratic programming on finite differences, dense or stage by stage.

mod dense;
mod ocp;
mod verdict;

pub use dense::DenseSqp;
pub use ocp::{OcpSqpStart, Regularity, SHAKING, TrackingSqp, finds_no_rival, search};
pub use verdict::Verdict;
