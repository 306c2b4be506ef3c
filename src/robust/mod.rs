//! Plans that hold over whole ranges of constants, by local reduction (Zagorowska, Falugi, O'Dwyer and Kerrigan,
//! arXiv 2204.14145): solve at a few points, search the ranges for worse ones, add those, and repeat.

mod adversary;
mod cases;
mod climb;
mod dispatch;
mod envelope;
mod probe;
mod reduction;

pub use adversary::{Adversary, Findings};
pub use cases::Cases;
pub use probe::Probe;
pub use reduction::{replay, solve};
