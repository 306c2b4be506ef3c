//! What one run can hand to the next on a similar problem.

use crate::optim::nlp::Costates;

use crate::optim::sampling::SamplingMemory;

#[derive(Clone, Debug, Default)]
pub struct Memory {
    pub frame: Option<f64>,
    /// η, for a run that continues another on the same problem.
    pub eta: Option<f64>,
    /// The dense SQP's Hessian, and the axes that it is over.
    pub(super) hessian: Option<(Vec<usize>, Vec<f64>)>,
    pub(super) noise: Option<f64>,
    /// As `Oracle::penalty`.
    pub(super) penalty: f64,
    /// Those of a schedule's relaxation.
    pub costates: Costates,
    pub sampling: SamplingMemory,
}

impl Memory {
    /// For a horizon that has moved on by this share of its length.
    pub fn shift(&mut self, moved: f64) {
        self.costates.shift(moved);
        self.sampling.shift(moved);
    }
}
