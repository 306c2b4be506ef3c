//! The results of a batch, and of a comparison with baselines.

use super::Solution;
use crate::error::{ErrorKind, Result};
use crate::halt::Stop;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

/// With more scenarios than this, a case's row has the final values of the costliest alone.
const MOST_SCENARIOS: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Feasible,
    Infeasible,
    /// The model could not be simulated.
    Failed,
    #[default]
    Invalid,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["feasible", "infeasible", "failed", "invalid"][self as usize]
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CaseResult {
    pub key: String,
    pub status: Status,
    pub cost: Option<f64>,
    /// The worst of the enforced constraints.
    pub residual: Option<f64>,
    pub stop: Option<Stop>,
    pub simulations: u64,
    pub seconds: f64,
    /// Variables, and each scenario's final time and state.
    pub values: IndexMap<String, f64>,
    pub message: String,
}

impl CaseResult {
    /// Warnings that are `known` to hold for the whole batch are not repeated.
    pub fn new(key: &str, outcome: &Result<Solution>, known: &[String]) -> CaseResult {
        let solution = match outcome {
            Ok(solution) => solution,
            Err(error) => {
                let status = if error.kind() == ErrorKind::Invalid { Status::Invalid } else { Status::Failed };
                return CaseResult { key: key.into(), status, message: error.to_string(), ..CaseResult::default() };
            }
        };
        let mut values: IndexMap<String, f64> =
            solution.variables.iter().map(|(name, value)| (format!("variables.{name}"), *value)).collect();
        let mut scenarios: Vec<(&str, _)> = solution.scenarios.iter().map(|(name, end)| (name.as_str(), end)).collect();
        if scenarios.len() > MOST_SCENARIOS {
            scenarios = solution.costliest().map(|(_, end)| ("worst", end)).into_iter().collect();
        }
        for (scenario, end) in scenarios {
            values.insert(format!("{scenario}.final_time"), end.final_time);
            values.extend(
                end.final_state
                    .iter()
                    .filter(|(_, value)| value.is_finite())
                    .map(|(name, value)| (format!("{scenario}.{name}"), *value)),
            );
        }
        let enforced = || solution.constraints.iter().filter(|(_, constraint)| constraint.barrier.is_enforced());
        let broken =
            enforced().filter(|(_, constraint)| !constraint.satisfied).map(|(name, _)| format!("violates {name}"));
        CaseResult {
            key: key.into(),
            status: if solution.feasible { Status::Feasible } else { Status::Infeasible },
            cost: Some(solution.cost),
            residual: Some(enforced().fold(0.0, |worst, (_, constraint)| constraint.residual.max(worst))),
            stop: Some(solution.stop),
            simulations: solution.simulations,
            seconds: solution.seconds,
            values,
            message: broken
                .chain(solution.warnings.iter().filter(|warning| !known.contains(warning)).cloned())
                .collect::<Vec<_>>()
                .join("; "),
        }
    }
}

pub struct CaseRow<'a> {
    /// Counted from 1.
    pub case: usize,
    pub problem: &'a str,
    /// One per key of the summary.
    pub values: Vec<&'a str>,
    pub result: &'a CaseResult,
}

pub struct BatchSummary<'a> {
    pub keys: Vec<&'a str>,
    pub is_replay: bool,
    pub rows: Vec<CaseRow<'a>>,
    pub warnings: &'a [String],
}

impl BatchSummary<'_> {
    pub fn count(&self, status: Status) -> usize {
        self.rows.iter().filter(|row| row.result.status == status).count()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Unchanged,
    Improved,
    Updated,
    ModelChanged,
    SolverWorse,
    Missing,
    /// There was no result fit to store.
    Unsolved,
    Invalid,
}

impl Verdict {
    pub fn passes(self) -> bool {
        matches!(self, Verdict::Unchanged | Verdict::Improved | Verdict::Updated)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Comparison {
    pub problem: String,
    pub verdict: Verdict,
    pub message: String,
    pub cost: Option<f64>,
    pub baseline_cost: Option<f64>,
    pub seconds: f64,
}
