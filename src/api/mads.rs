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

pub use crate::halt::Stop;
pub use crate::optim::{Minimizer, Minimum, Outputs, Poll, Search};
