//! The controller of nmpc-mads for C and C++. `include/nmpc_mads.h` is generated from the functions that begin with `nmpc_`.
//! Those that begin with `fmi` make the same library the binary of an exported FMU.

mod block;
mod boundary;
mod controller;
/// cbindgen:ignore
mod fmi;
mod problem;
mod solution;
mod status;

pub use boundary::{nmpc_last_error, nmpc_version};
pub use controller::*;
pub use problem::*;
pub use solution::*;
pub use status::*;
