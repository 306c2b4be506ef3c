//! The tables for sensors, estimation and fitting. The comments here become the schema's descriptions.

use super::{DateOrder, Expr, Named, OneOrMany, Scale, Values};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sensor {
    /// What it measures. Default: whatever has its name.
    pub of: Option<Values>,
    /// The standard deviation of a reading. In a fit it may use variables and signals.
    pub noise: Option<Values>,
    /// Its column in the data, by heading or by number from 1. Default: the one that has its name, with or without a unit in brackets.
    pub column: Option<OneOrMany<Expr>>,
    /// How a fit compares a reading with the model. Default: linear.
    #[serde(default)]
    pub residual: Scale,
    /// The period of a reading that wraps round, as an angle does. Default: 2 pi if it is an `atan2`, or else none.
    pub wraps: Option<Values>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Estimated {
    /// The standard deviation of the file's value. Default: 0.
    pub spread: Option<Values>,
    /// Its variance grows by the square of this in each unit of time. Default: 0.
    pub drift: Option<Values>,
    /// The estimate stays above this.
    pub min: Option<Values>,
    /// The estimate stays below this.
    pub max: Option<Values>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a file's name, or a table with one for each scenario")]
pub enum Files {
    /// For all scenarios.
    One(String),
    /// By the scenario's name.
    PerScenario(Named<String>),
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Data {
    /// A CSV file with a column for each measurement, and for each input that was logged.
    pub file: Files,
    /// The column of times or timestamps, by name or by number from 1. Default: t.
    pub time: Option<Expr>,
    /// The time between rows, for a file with no column of times. The first row is at `time.start`.
    pub step: Option<Expr>,
    /// A column, by heading or by number, in which each value is an experiment.
    pub by: Option<Expr>,
    /// How to read a date such as 03/04/2026. Default: as the other dates show.
    pub dates: Option<DateOrder>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum EstimatorKind {
    /// An unscented Kalman filter.
    #[default]
    Ukf,
    /// Moving-horizon estimation, for where bounds matter.
    Mhe,
}
