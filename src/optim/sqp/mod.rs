//! Sequential quadratic programming on finite differences, dense or stage by stage.

mod dense;
mod ocp;
mod verdict;

pub use dense::ModelSearch;
pub use ocp::{Brief, Pursuit, SHAKING, Terrain, finds_no_rival, search};
pub use verdict::Verdict;
