//! What other programs use: MADS on a closure, and the doors of the Python package and the benchmarks.

#[doc(hidden)]
pub mod embed;
#[doc(hidden)]
pub mod harness;
pub mod mads;
