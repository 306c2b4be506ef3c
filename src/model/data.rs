//! The readings of each experiment that a model is fitted to.

use crate::expr::Id;

#[derive(Clone, Debug, Default)]
pub struct Experiment {
    /// In order.
    pub times: Vec<f64>,
    /// For each time, the reading of each sensor, or NaN.
    pub readings: Vec<f64>,
    /// How far its log's clock is ahead of the simulation's, in which all experiments start together.
    pub offset: f64,
    /// Where it ends, if that is before the horizon does.
    pub end: Option<f64>,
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

    /// Ends each scenario with its experiment. Its model need have no solution beyond that.
    pub fn shorten(&self, final_times: &mut [f64]) {
        for (scenario, end) in final_times.iter_mut().enumerate() {
            *end = self.experiment(scenario).end.unwrap_or(*end);
        }
    }
}
