//! What a shifted plan gets wrong in the same way at every step, as it does near the end of the horizon.

use super::line_search::move_inside;
use crate::optim::linalg::dot;
use crate::optim::nlp::OcpDims;

pub struct Drift {
    /// The last shifted plan, and how the solution before it differed from its own.
    shifted: Vec<f64>,
    correction: Vec<f64>,
    /// The part of that correction which is expected to recur.
    expected: Vec<f64>,
    has_shifted: bool,
}

impl Drift {
    pub fn new(dims: &OcpDims) -> Drift {
        let [shifted, correction, expected] = [(); 3].map(|()| vec![0.0; dims.end().variable]);
        Drift { shifted, correction, expected, has_shifted: false }
    }

    /// In each stage, as much is expected to recur as did this time. Noise does not, so it is not amplified.
    pub fn learn(&mut self, dims: &OcpDims, solution: &[f64]) {
        for range in dims.stages.iter().filter(|_| self.has_shifted).map(|stage| stage.variables()) {
            let (latest, before) = (&mut self.expected[range.clone()], &mut self.correction[range.clone()]);
            latest.iter_mut().zip(range).for_each(|(latest, at)| *latest = solution[at] - self.shifted[at]);
            let size = dot(before, before).max(dot(latest, latest));
            let share = if size > 0.0 { (dot(latest, before) / size).max(0.0) } else { 0.0 };
            before.copy_from_slice(latest);
            latest.iter_mut().for_each(|latest| *latest *= share);
        }
    }

    pub fn add(&mut self, dims: &OcpDims, shifted: &mut [f64]) {
        self.shifted.copy_from_slice(shifted);
        self.has_shifted = true;
        move_inside(dims, shifted, &self.expected);
    }
}
