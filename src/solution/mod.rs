//! A finished result, as `solution.json` holds it, and the trajectories behind it.

mod control;
mod fit;
mod many;
mod status;
mod stored_run;

pub use control::{ClosedLoop, ControlStep, Estimation, Predictions, StepTimes};
pub use fit::{Fit, FittedReading, ResidualSize};
pub use many::{BatchSummary, CaseResult, CaseRow, Comparison, Status, Verdict};
pub use status::{Optimality, StrategySummary, Unconfirmed};
pub use stored_run::StoredRun;

use crate::error::{Error, Result};
use crate::halt::Stop;
use crate::optim::Iteration;
use crate::problem::{Barrier, Calendar, FORMAT, InputKind, limits, read_text};
use crate::timings::Timings;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// A plan, and what an independent, tighter simulation found it to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Solution {
    /// The version of this format.
    pub format: u64,
    /// The problem's name.
    pub problem: String,
    /// The seed of the search.
    pub seed: u64,
    /// Whether every enforced constraint holds, in both of the checking simulations.
    pub feasible: bool,
    /// Why the search ended.
    pub stop: Stop,
    /// What has been shown about the cost. `None` for a plan that was only simulated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub optimality: Option<Optimality>,
    /// The cost over all scenarios, with the user's sign.
    pub cost: f64,
    /// With discrete unknowns or on/off inputs: the optimum once they may lie between their levels. It is a bound on `cost`
    /// only if that relaxation is convex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relaxed_cost: Option<f64>,
    /// For a feasible plan: how much worse `cost` is than `relaxed_cost`, as a share of the larger in size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relaxation_gap: Option<f64>,
    /// The points simulated in the search, each with all its scenarios.
    pub simulations: u64,
    /// Those that could not be completed.
    pub failed_simulations: u64,
    /// Iterations of MADS.
    pub iterations: u64,
    /// The time taken by the search alone.
    pub seconds: f64,
    /// Where the time of a solve went, its final check included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timings: Option<Timings>,
    /// How the answer was sought.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<StrategySummary>,
    /// The value of each variable.
    pub variables: IndexMap<String, f64>,
    /// The nodes of each input.
    pub inputs: IndexMap<String, PlannedInput>,
    /// How each scenario ends.
    pub scenarios: IndexMap<String, ScenarioResult>,
    /// The worst case of each constraint.
    pub constraints: IndexMap<String, ConstraintResult>,
    /// The segments, if multiple shooting was used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shooting: Option<Shooting>,
    /// The statistics of the fit, if the problem has data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fit: Option<Fit>,
    /// What an external model's noise does to this result, where it could be measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub noise: Option<Noise>,
    /// How the ranges in `[uncertain]` were searched, if there are any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uncertainty: Option<Uncertainty>,
    /// Anything that the user should know before trusting the result.
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub(crate) details: Details,
}

/// One input of a plan.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlannedInput {
    /// How the nodes are joined.
    pub kind: InputKind,
    /// The time of each node. For a hold, when each level starts. Empty for feedback.
    #[serde(default)]
    pub times: Vec<f64>,
    /// The value at each node.
    #[serde(default)]
    pub values: Vec<f64>,
    /// For feedback: some times and values of the first scenario, from which another kind can be warm-started.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) samples: Vec<(f64, f64)>,
}

/// How one scenario ends.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScenarioResult {
    /// When it ends.
    pub final_time: f64,
    /// Its own cost, with the user's sign.
    pub cost: f64,
    /// The states and algebraic unknowns at the final time.
    pub final_state: IndexMap<String, f64>,
    /// The steps that the integrator attempted in the checking simulation.
    pub steps: u64,
    /// The values that it gives the constants in `[uncertain]`.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub constants: IndexMap<String, f64>,
    /// Its own nodes of each input that is not wholly `shared`, with the common ones before them.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub inputs: IndexMap<String, PlannedInput>,
}

/// The worst case of one constraint, over time and scenarios.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ConstraintResult {
    /// Whether the residual is within the tolerance.
    pub satisfied: bool,
    /// By how much the comparison fails, scaled. 0 if it holds.
    pub residual: f64,
    /// Where the worst case is.
    pub scenario: String,
    /// When it is.
    pub time: f64,
    /// By how much the comparison holds, on the same scale. 0 if it fails.
    pub margin: f64,
    /// Whether it is satisfied with almost no margin.
    pub active: bool,
    /// How it is enforced.
    pub barrier: Barrier,
    /// For an active inequality, what the optimal cost gains for each unit by which it is loosened, summed over time and
    /// scenarios. For `left == right`, the derivative of the cost by `right`. `None` where it is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<f64>,
    /// For a violated comparison, the values of its two sides as they are written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left: Option<f64>,
    /// See `left`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub right: Option<f64>,
    /// For a violated constraint: its text, and what it found, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explanation: Option<String>,
    /// Whether the initial state breaks it, which no plan can mend.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub broken_at_start: bool,
}

/// Standard deviations, from a few fresh simulations near the answer. They are good to a factor of about two.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Noise {
    /// Of the cost.
    pub cost: f64,
    /// Of each constraint's residual.
    pub constraints: IndexMap<String, f64>,
}

/// The search for the worst cases in the ranges. The scenarios hold those that it found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Uncertainty {
    /// How often a plan was sought.
    pub rounds: u64,
    /// The points of the ranges that were simulated, which the solution's own count leaves out.
    pub simulations: u64,
    /// Those of the last independent sample. 0 if the run ended before it.
    pub samples: u64,
    /// What that does and does not show, in words.
    pub note: String,
}

/// The least and the most of each column of a trajectory, over a sample of the ranges.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub times: Vec<f64>,
    /// For each column, at each time.
    pub bounds: Vec<Vec<(f64, f64)>>,
}

/// The segments of multiple shooting.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shooting {
    /// How many there are.
    pub segments: usize,
    /// The largest jump between two of them, relative to the state's size.
    pub largest_defect: f64,
    /// For each scenario and state, the value at the start of each segment but the first.
    pub states: IndexMap<String, IndexMap<String, Vec<f64>>>,
}

/// A column of a trajectory, with what its plot needs.
#[derive(Clone, Debug, Default)]
pub struct Column {
    pub name: String,
    /// The table that declares it. Empty for a column of our own.
    pub table: &'static str,
    pub unit: Option<String>,
    pub limits: Vec<f64>,
    /// For an input that is switched, its least and greatest value while it is off.
    pub off: Option<(f64, f64)>,
}

/// A limit that moves, or a table that the model reads, in the first scenario. NaN where it does not apply.
#[derive(Clone, Debug)]
pub struct Overlay {
    /// The column that it is drawn with, unless it has a plot of its own.
    pub column: Option<usize>,
    pub name: String,
    pub is_limit: bool,
    pub points: Vec<(f64, f64)>,
}

/// The signals of some scenarios over time.
#[derive(Clone, Debug, Default)]
pub struct Trajectories {
    pub columns: Vec<Column>,
    pub violations: Vec<String>,
    /// For each scenario, rows of the time, the columns, then the accumulated violations.
    pub rows: IndexMap<String, Vec<Vec<f64>>>,
    pub envelope: Option<Envelope>,
    pub overlays: Vec<Overlay>,
    /// Each constraint as the file has it.
    pub texts: IndexMap<String, String>,
    pub time_unit: Option<String>,
    pub calendar: Option<Calendar>,
}

impl Trajectories {
    pub fn time_label(&self) -> String {
        self.time_unit.as_ref().map_or("t".into(), |unit| format!("t ({unit})"))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Details {
    pub description: String,
    /// 1 to minimise and -1 to maximise.
    pub sign: f64,
    pub units: IndexMap<String, String>,
    pub trajectories: Trajectories,
    pub switching_times: Vec<f64>,
    /// The constraints that the search held to less than their tolerance, each with the residual that it allowed itself.
    pub narrowed: Vec<(String, f64)>,
    pub history: Vec<Iteration>,
    pub unconfirmed: Option<Unconfirmed>,
    /// Whether the search would have gone on at a higher `solver.effort`.
    pub wants_effort: bool,
    /// Whether `relaxed_cost` is a bound.
    pub is_bounded: bool,
}

/// The part of a solution or a baseline that says what to do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredPlan {
    pub variables: IndexMap<String, f64>,
    pub inputs: IndexMap<String, PlannedInput>,
    pub scenarios: IndexMap<String, StoredEnd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shooting: Option<Shooting>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredEnd {
    pub final_time: f64,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub constants: IndexMap<String, f64>,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub inputs: IndexMap<String, PlannedInput>,
}

/// Reads one of the JSON files that this program writes.
pub(crate) fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    let text = read_text(path, limits::DATA_BYTES, &mut Vec::new())?;
    let invalid = |cause: String| Error::in_file(path, format!("not a usable result file: {cause}"));
    let value: serde_json::Value = serde_json::from_str(&text).map_err(|cause| invalid(cause.to_string()))?;
    if value.get("format").is_some_and(|format| format.as_u64() != Some(FORMAT)) {
        return Err(Error::in_file(
            path,
            format!("its format is {}, and this version reads format {FORMAT} only", value["format"]),
        ));
    }
    if !["inputs", "variables", "scenarios"].iter().any(|key| value.get(key).is_some()) {
        return Err(invalid("it has no `inputs`, `variables` or `scenarios`".into()));
    }
    serde_path_to_error::deserialize(value).map_err(|cause| invalid(cause.to_string()))
}

impl Solution {
    /// Reads a `solution.json`. The trajectories are not part of it.
    pub fn load(path: impl AsRef<Path>) -> std::result::Result<Solution, Error> {
        read_json(path.as_ref())
    }

    /// The times and values of a column of `trajectory.csv`, in one scenario.
    pub fn signal(&self, scenario: &str, name: &str) -> Option<Vec<(f64, f64)>> {
        let trajectories = &self.details.trajectories;
        let column = trajectories.columns.iter().position(|column| column.name == name)?;
        Some(trajectories.rows.get(scenario)?.iter().map(|row| (row[0], row[1 + column])).collect())
    }

    /// The scenario with the worst cost.
    pub(crate) fn costliest(&self) -> Option<(&String, &ScenarioResult)> {
        let sign = self.details.sign;
        self.scenarios.iter().max_by(|a, b| (sign * a.1.cost).total_cmp(&(sign * b.1.cost)))
    }

    pub(crate) fn plan(&self) -> StoredPlan {
        StoredPlan {
            variables: self.variables.clone(),
            inputs: self.inputs.clone(),
            scenarios: self
                .scenarios
                .iter()
                .map(|(name, end)| {
                    (
                        name.clone(),
                        StoredEnd {
                            final_time: end.final_time,
                            constants: end.constants.clone(),
                            inputs: end.inputs.clone(),
                        },
                    )
                })
                .collect(),
            shooting: self.shooting.clone(),
        }
    }
}
