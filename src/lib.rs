//! Derivative-free optimal control and nonlinear MPC.
//!
//! A problem is a TOML file of dynamics, costs and constraints, which need not be smooth. It is compiled into an
//! augmented ODE, and optimised by Mesh Adaptive Direct Search.
//!
//! ```
//! use nmpc_mads::{Options, Problem};
//!
//! // Move a mass 4 m in 5 s, from rest to rest, on the least fuel.
//! let mut problem = Problem::parse(r#"
//!     time.end = 5
//!     states = { x = 0, v = 0 }
//!     inputs.u = { kind = "hold", intervals = 5, min = -1, max = 1 }
//!     dynamics = { x = "v", v = "u" }
//!     cost.running = "abs(u)"
//!     constraints.boundary = { there = "x == 4", still = "v == 0" }
//! "#)?;
//! let solution = problem.solve(&Options::default())?;
//! assert!(solution.feasible && (solution.cost - 2.0).abs() < 1e-4);
//!
//! // The same plan misses the mark if there is drag.
//! problem.set("dynamics.v", "u - 0.1 * v")?;
//! assert!(!problem.simulate(Some(&solution), &Options::default())?.feasible);
//! # Ok::<(), nmpc_mads::Error>(())
//! ```
//!
//! [`Controller`] closes the loop, and [`mads`] minimises any closure.

#![warn(missing_docs)]
// Batches, baselines and the host of FMUs are reached from the command line alone.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
mod batch;
mod error;
mod estimate;
#[allow(missing_docs)]
mod export;
mod expr;
mod external;
mod halt;
mod model;
mod mpc;
mod ocp;
mod onnx;
mod optim;
mod output;
mod problem;
mod robust;
mod sim;
mod solution;
mod solve;
mod timings;

// Not part of the API: these are here for the project's own binary, benchmarks, Python package and C library.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub use api::{embed, harness};

pub use api::mads;
pub use error::{Error, ErrorKind};
pub use halt::Stop;
pub use mpc::{Controller, Measurement};
pub use problem::{Barrier, InputKind};
pub use solution::{
    ConstraintResult, ControlStep, Fit, Noise, Optimality, PlannedInput, ResidualSize, ScenarioResult, Shooting,
    Solution, StrategySummary, Uncertainty,
};
pub use solve::{Options, Problem};
pub use timings::Timings;
