//! What a fit to data adds to a solution.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

/// How well the data are fitted, and how well they determine the variables. The errors come from a linear model.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Fit {
    /// Of each variable, unless the data do not determine it.
    pub standard_errors: IndexMap<String, Option<f64>>,
    /// Between each two variables.
    pub correlations: IndexMap<String, IndexMap<String, Option<f64>>>,
    /// For each sensor.
    pub residuals: IndexMap<String, ResidualSize>,
    /// For a closed loop, the noise of each sensor whose own is not one number in the unit of its readings.
    #[serde(skip)]
    pub(crate) noises: IndexMap<String, f64>,
    /// Each sensor's name, its column in the trajectories, and its readings.
    #[serde(skip)]
    pub(crate) series: Vec<(String, usize, Vec<FittedReading>)>,
}

/// How far one sensor's readings are from the model, in their own unit or in that of their logarithm.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ResidualSize {
    /// The number of readings.
    pub count: usize,
    /// The root of the mean square.
    pub rms: f64,
    /// The largest in size.
    pub largest: f64,
    /// The correlation of each residual with the one before it, which is near 0 for noise alone.
    pub autocorrelation: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct FittedReading {
    pub scenario: usize,
    pub time: f64,
    pub reading: f64,
    /// The reading less the model's value, or the same of their logarithms.
    pub residual: f64,
}
