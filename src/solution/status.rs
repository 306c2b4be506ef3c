//! How an answer was sought, and how sure it is.

use serde::{Deserialize, Serialize};

/// What has been shown about an answer's cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Optimality {
    /// No plan on this grid costs less: the problem is proved convex and the first-order conditions hold, or a convex
    /// relaxation costs as much.
    Global,
    /// No plan nearby costs less: the first-order conditions hold, or the poll has closed at the end of a descent.
    Local,
    /// The search stalled, was cut short, never left a plateau, or found nothing feasible.
    Unconfirmed,
}

/// Why an answer is unconfirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unconfirmed {
    Infeasible,
    CutShort,
    Stalled,
    Plateau,
    /// The problem is convex, but descents from different starts end at different costs.
    BadlyScaled,
    /// An unknown has run away, or errors grow too much. A warning says which.
    IllPosed,
}

/// The transcription and the searches that a problem gets, and why.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StrategySummary {
    /// `"single_shooting"` or `"multiple_shooting"`.
    pub transcription: String,
    /// In the order in which they are tried, by the names in the column `solver` of `history.csv`.
    pub searches: Vec<String>,
    /// The rule for restarts, in words.
    pub restarts: String,
    /// Why, in words.
    pub reasons: Vec<String>,
    /// What in the file rules out the stage-wise SQP: each is a key, a colon and the cause.
    pub obstacles: Vec<String>,
}
