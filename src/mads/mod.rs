//! Mesh Adaptive Direct Search with a progressive barrier, on any function.
//!
//! ```
//! use nmpc_mads::mads::{Minimizer, Outputs};
//!
//! // The point of the unit disc that is nearest to (2, 2) in the 1-norm.
//! let found = Minimizer::new(&[0.0, 0.0]).bounds(&[-5.0, -5.0], &[5.0, 5.0]).minimize(|x| {
//!     Outputs::cost((x[0] - 2.0).abs() + (x[1] - 2.0).abs()).at_most_zero(x[0].hypot(x[1]) - 1.0)
//! })?;
//! assert!(found.feasible);
//! assert!((found.cost - (4.0 - 2f64.sqrt())).abs() < 1e-5);
//! # Ok::<(), nmpc_mads::Error>(())
//! ```

mod barrier;
mod blackbox;
mod cache;
mod chain;
mod closure;
pub(crate) mod dense;
mod driver;
mod engine;
mod frame;
mod least_squares;
mod oracle;
#[cfg(test)]
mod paper;
mod poll;
mod qp;
mod random;
mod search;
mod settings;
mod space;
mod tail;
#[cfg(test)]
mod tests;
mod trial;

pub use crate::halt::Stop;
pub use closure::{Minimizer, Minimum, Outputs};
pub use settings::{Poll, Search};

pub(crate) use crate::halt::Halt;
pub(crate) use barrier::Outcome;
pub(crate) use blackbox::{Blackbox, Composite, Condition, Evaluation, Kink, Preference, Purpose, Sparsity, Structure};
pub(crate) use chain::{Chain, Cut, Link, Links, Origin, Placement, Tree, Trunk};
pub(crate) use driver::{Iteration, Memory, run};
pub(crate) use least_squares::{LeastSquares, Resolution, Squares};
pub(crate) use oracle::{Budgeted, Meter, Progress};
pub(crate) use random::Random;
pub(crate) use search::{COVARIANCE_UNKNOWNS, Pursuit, Terrain, Verdict};
pub(crate) use settings::Settings;
pub(crate) use space::{Axis, Space};
pub(crate) use tail::tail_mean;
