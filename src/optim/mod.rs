//! Optimisation that knows no ODE: MADS, its search steps, and the QP solvers under them.

mod blackbox;
mod budget;
mod cma_es;
mod cvar;
mod effort;
mod evidence;
mod history;
mod kernels;
mod least_squares;
pub mod linalg;
mod mads;
mod multistart;
mod nlp;
pub mod noise;
mod oracle;
mod qp;
mod random;
mod settings;
mod space;
mod sqp;

pub use blackbox::{Blackbox, Composite, Condition, Evaluation, Kink, Purpose, Sparsity, Structure};
pub use budget::{Budget, Budgeted, Meter, Progress};
pub use cma_es::MOST_UNKNOWNS as MOST_CMA_UNKNOWNS;
pub use cvar::tail_mean;
pub use effort::Effort;
pub use evidence::{CostResolution, Evidence, Multiplier};
pub use history::{Iteration, Record, Step};
pub use least_squares::{GaussNewton, LeastSquares, Resolution, Squares, SumOfSquares};
pub use mads::{Memory, Minimizer, Minimum, Outputs, run};
pub use multistart::{Allowance, Census, Finding, StoppingRule, is_same_optimum};
pub use nlp::{Discretisation, OcpDims, OcpNlp, Origin, Placement, StageDims, Tree, Trunk};
pub use oracle::IterationOutcome;
pub use random::Random;
pub use settings::{Continuation, Fallback, Poll, Restarts, Search, Settings, SqpPlan};
pub use space::{Axis, Space};
pub use sqp::{Regularity, TrackingSqp, Verdict};
