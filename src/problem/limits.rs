//! Sizes past which input is refused at once. `docs/format.md` lists them.

pub const PROBLEM_BYTES: u64 = 8 << 20;
pub const DATA_BYTES: u64 = 64 << 20;
/// Operations in a model, after definitions are expanded and shared.
pub const OPERATIONS: usize = 400_000;
/// The numbers in one learned model.
pub const WEIGHTS: usize = 4_000_000;
pub const STATES: usize = 1_000;
/// The implicit stepper's work grows with the cube of this.
pub const STIFF_STATES: usize = 200;
pub const CONSTRAINTS: usize = 5_000;
/// Different uses of `initial`, `at` and `peak`.
pub const SUMMARIES: usize = 2_000;
/// Breakpoints times the path constraints, peaks and kinks that each interval keeps a result for.
pub const INTERVAL_RESULTS: usize = 1_000_000;
pub const EQUATIONS: usize = 200;
/// Jumps and corners that depend on time or state.
pub const SWITCHES: usize = 5_000;
/// For the dense search, and for the stage-wise one.
pub const UNKNOWNS: usize = 3_000;
pub const CHAINED_UNKNOWNS: usize = 100_000;
pub const DEGREE: usize = 40;
pub const SCENARIOS: usize = 10_000;
/// Entries in the model search's table of differences: unknowns times results per simulation.
pub const DIFFERENCES: usize = 200_000_000;
pub const TABLE_ROWS: usize = 1_000_000;
pub const CASES: usize = 1_000_000;
/// Samples of an external model in one simulation.
pub const SAMPLES: usize = 1_000_000;
/// Of one clock in one horizon.
pub const TICKS: usize = 1_000_000;
pub const DELAYS: usize = 1_000;
pub const MPC_STEPS: usize = 1_000_000;
pub const UNPACKED_FMU_BYTES: u64 = 2 << 30;
/// The numbers that an estimator follows, and the unknowns in a moving horizon's window.
pub const ESTIMATES: usize = 300;
pub const WINDOW_UNKNOWNS: usize = 1_000;
/// The sensors of an estimator, whose work grows with the cube of this.
pub const SENSORS: usize = 3_000;
/// The variables of a fit.
pub const FITTED: usize = 500;
/// Of one array of an FMU.
pub const EXTERNAL_ELEMENTS: usize = 10_000;
/// Constants that lie in a range, and scenarios that have inputs of their own.
pub const RANGES: usize = 1_000;
pub const BRANCHES: usize = 2_000;
