//! The tables for uncertain constants and for risk. The comments here become the schema's descriptions.

use super::{Expr, Values};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Uncertain {
    /// The lower end of the range: for an array, one for all elements or one for each.
    pub min: Option<Values>,
    /// The upper end of the range.
    pub max: Option<Values>,
    /// In place of a range: a scenario for each of these, in every combination with the others.
    pub values: Option<Vec<Values>>,
    /// One for each value. They are normalised. Default: equal.
    pub weights: Option<Vec<Expr>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Combination {
    /// The largest cost.
    #[default]
    Worst,
    /// The weighted mean.
    Mean,
    /// That mean times the number of scenarios.
    Sum,
    /// The weighted mean of this share of the scenarios, taken from the worst down.
    Cvar(f64),
}
