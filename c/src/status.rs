//! What the functions return.

use nmpc_mads::{ControlStep, Error, ErrorKind};
use std::ffi::c_int;

/// Success. For a step, the plan is feasible.
pub const NMPC_OK: c_int = 0;
/// The step skipped its check, as a real-time iteration does. Its plan may exceed a limit.
pub const NMPC_UNCONFIRMED: c_int = 1;
/// The state is outside its limits already. The inputs are those that bring it back soonest.
pub const NMPC_OUTSIDE: c_int = 2;
/// No feasible plan was found. The inputs are those with the least violation.
pub const NMPC_INFEASIBLE: c_int = 3;
/// The model could not be simulated. The inputs are those of the previous plan.
pub const NMPC_NOT_SIMULATED: c_int = 4;
/// An argument, a file or a reading is invalid.
pub const NMPC_ERROR_INVALID: c_int = -1;
/// The model cannot be simulated.
pub const NMPC_ERROR_SIMULATION: c_int = -2;
/// A file could not be written.
pub const NMPC_ERROR_WRITE: c_int = -3;
/// A fault of the library itself. A controller that has had one can only be closed.
pub const NMPC_ERROR_INTERNAL: c_int = -4;

pub(crate) fn status_of(step: &ControlStep) -> c_int {
    match step {
        ControlStep { feasible: true, .. } => NMPC_OK,
        ControlStep { cost: None, .. } => NMPC_NOT_SIMULATED,
        _ if !step.outside.is_empty() => NMPC_OUTSIDE,
        ControlStep { checked: false, .. } => NMPC_UNCONFIRMED,
        _ => NMPC_INFEASIBLE,
    }
}

#[derive(Debug)]
pub(crate) struct Failure {
    pub status: c_int,
    pub message: String,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn invalid(message: impl Into<String>) -> Failure {
        Failure { status: NMPC_ERROR_INVALID, message: message.into() }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let status = match error.kind() {
            ErrorKind::Simulation => NMPC_ERROR_SIMULATION,
            ErrorKind::Write => NMPC_ERROR_WRITE,
            _ => NMPC_ERROR_INVALID,
        };
        Failure { status, message: error.to_string() }
    }
}
