//! Optimisation that knows no ODE: MADS, its search steps, and the QP solvers under them.

mod blackbox;
mod cma_es;
mod cvar;
mod kernels;
mod least_squares;
pub mod linalg;
mod mads;
mod multistart;
mod nlp;
mod oracle;
mod qp;
mod random;
mod settings;
mod space;
mod sqp;

pub use blackbox::{Blackbox, Composite, Condition, Evaluation, Kink, Preference, Purpose, Sparsity, Structure};
pub use cma_es::MOST_UNKNOWNS;
pub use cvar::tail_mean;
pub use least_squares::{LeastSquares, Resolution, Squares};
pub use mads::{Iteration, Memory, Minimizer, Minimum, Outputs, run};
pub use nlp::{Discretisation, OcpDims, OcpNlp, Origin, Placement, StageDims, Tree, Trunk};
pub use oracle::{Budgeted, IterationOutcome, Meter, Progress};
pub use random::Random;
pub use settings::{Poll, Search, Settings};
pub use space::{Axis, Space};
pub use sqp::{Regularity, TrackingSqp, Verdict};
