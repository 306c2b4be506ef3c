//! What other programs use: MADS on a closure, and what the Python package, the C library and the benchmarks need.

#[doc(hidden)]
pub mod embed;
#[doc(hidden)]
pub mod harness;
pub mod mads;
