//! What one run can hand to the next on a similar problem.

#[derive(Clone, Debug, Default)]
pub struct Memory {
    pub frame: Option<f64>,
    /// η, for a run that continues another on the same problem.
    pub eta: Option<f64>,
    /// The dense SQP's Hessian, and the axes that it is over.
    pub(super) hessian: Option<(Vec<usize>, Vec<f64>)>,
    pub(super) noise: Option<f64>,
}
