//! What one lane simulates.

use crate::model::Plan;
use std::sync::Arc;

/// One plan in one scenario.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub plan: &'a Plan,
    pub scenario: usize,
    pub constants: &'a [f64],
    pub samples: Option<&'a Samples>,
}

impl<'a> Job<'a> {
    /// Gives each job its samples, where the external model had any for it.
    pub fn attach<E>(jobs: &mut [Job<'a>], samples: &'a [Result<Arc<Samples>, E>]) {
        jobs.iter_mut().zip(samples).for_each(|(job, samples)| job.samples = samples.as_deref().ok());
    }
}

/// What an external model gave for a job.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Samples {
    pub times: Vec<f64>,
    /// One value per time for each output, linear in between.
    pub outputs: Vec<Vec<f64>>,
    /// One value per time for each sampled feedback input, held until the next.
    pub held: Vec<Vec<f64>>,
    /// Why it could not get past the last time but one, which matters unless an end event comes first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
}
