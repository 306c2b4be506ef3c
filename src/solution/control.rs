//! The results of one step of control, and of a closed loop.

use super::{ConstraintResult, PlannedInput, Trajectories};
use crate::halt::Stop;
use indexmap::IndexMap;
use serde::Serialize;

/// What a controller answers to one measurement.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ControlStep {
    /// The time of the measurement.
    pub t: f64,
    /// The value of each input to apply now. Always finite.
    pub inputs: IndexMap<String, f64>,
    /// Whether the plan behind them is known to satisfy every enforced constraint.
    pub feasible: bool,
    /// False if the plan was not simulated whole. It is then `feasible` only if its stages, each simulated alone, keep
    /// every limit with room for the defects between them.
    #[serde(skip_serializing_if = "Clone::clone")]
    pub checked: bool,
    /// The plan's predicted cost, unless it could not be simulated.
    pub cost: Option<f64>,
    /// Why the search ended.
    pub stop: Stop,
    /// The points that it simulated.
    pub simulations: u64,
    /// The time that the whole step took, with what was prepared beforehand.
    pub seconds: f64,
    /// The part of that time which came after the measurement.
    pub latency: f64,
    /// The value of each variable.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub variables: IndexMap<String, f64>,
    /// Every input's nodes, if any of them is meant to change between steps.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub plan: IndexMap<String, PlannedInput>,
    /// With an estimator: the states and the estimated constants.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub estimate: IndexMap<String, f64>,
    /// The standard deviation of each of those.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub spread: IndexMap<String, f64>,
    /// The sensors whose readings were wild or no numbers, and were left out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<String>,
    /// The path constraints that the measured state breaks already.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub outside: Vec<String>,
    /// What was applied in place of a feasible plan, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// What the user should know from this step on. Each is given once.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct StepTimes {
    pub median: f64,
    pub p99: f64,
    pub max: f64,
}

impl StepTimes {
    pub fn of(seconds: impl Iterator<Item = f64>) -> StepTimes {
        let mut seconds: Vec<f64> = seconds.collect();
        seconds.sort_by(f64::total_cmp);
        let rank = |share: f64| {
            seconds.get(((share * seconds.len() as f64).ceil() as usize).saturating_sub(1)).copied().unwrap_or(0.0)
        };
        StepTimes { median: rank(0.5), p99: rank(0.99), max: rank(1.0) }
    }
}

/// What the controller expected at some of its steps.
#[derive(Clone, Debug, Default)]
pub struct Predictions {
    /// Each with the table that declares it.
    pub columns: Vec<(&'static str, String)>,
    /// Whether each keeps its value from one row to the next.
    pub is_held: Vec<bool>,
    pub scenarios: Vec<String>,
    /// A step, a scenario, and rows of a time and the columns, end to end.
    pub courses: Vec<(usize, usize, Vec<f64>)>,
}

/// What a closed loop's estimator was told, and what was true.
#[derive(Clone, Debug, Default)]
pub struct Estimation {
    /// Each sensor's name, its column in the trajectories, and its reading at each step.
    pub sensors: Vec<(String, usize, Vec<f64>)>,
    /// The plant's own value of each estimated constant.
    pub constants: IndexMap<String, f64>,
}

/// `mpc.json`, and what the other files of a closed loop are made from.
#[derive(Clone, Debug, Serialize)]
pub struct ClosedLoop {
    pub format: u64,
    pub problem: String,
    pub seed: u64,
    /// Whether the plant itself kept every enforced constraint.
    pub feasible: bool,
    pub interrupted: bool,
    pub cost: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub terminal_cost: Option<f64>,
    pub final_time: f64,
    pub final_state: IndexMap<String, f64>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub final_estimate: IndexMap<String, f64>,
    pub constraints: IndexMap<String, ConstraintResult>,
    pub steps: usize,
    pub infeasible_steps: usize,
    /// Those that began outside a limit, which are not counted as infeasible.
    pub outside_steps: usize,
    pub unchecked_steps: usize,
    pub simulations: u64,
    pub step_seconds: StepTimes,
    pub latency_seconds: StepTimes,
    /// Why the plant could not go on, if it could not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub description: String,
    #[serde(skip)]
    pub time_budget: Option<f64>,
    #[serde(skip)]
    pub trajectories: Trajectories,
    #[serde(skip)]
    pub log: Vec<ControlStep>,
    #[serde(skip)]
    pub predictions: Predictions,
    #[serde(skip)]
    pub estimation: Estimation,
}
