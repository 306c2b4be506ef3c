//! Solvers of quadratic programmes.

mod active_set;
mod ocp;

pub use active_set::{Constraint, Qp, QpSolution};
pub use ocp::{Inequality, OcpQpIpm, Riccati};
