//! The readings of each experiment that a model is fitted to.

use crate::expr::Id;

#[derive(Clone, Debug, Default)]
pub struct Experiment {
    /// In order.
    pub times: Vec<f64>,
    /// For each time, the reading of each sensor, or NaN.
    pub readings: Vec<f64>,
}

#[derive(Clone, Debug)]
pub struct Data {
    /// The leaf for the sum of squared residuals.
    pub misfit: Id,
    pub experiments: Vec<Experiment>,
    /// Whether the variables are all that is unknown, and that sum is all that matters.
    pub is_plain: bool,
}

impl Data {
    pub fn experiment(&self, scenario: usize) -> &Experiment {
        &self.experiments[scenario.min(self.experiments.len() - 1)]
    }
}
