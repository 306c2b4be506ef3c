//! The Hessian of the Lagrangian, learnt by damped BFGS updates.

use crate::optim::linalg::{add_scaled, diagonal, dot, times};

pub struct Bfgs {
    pub matrix: Vec<f64>,
    pub updates: usize,
}

impl Bfgs {
    pub fn uniform(size: usize, value: f64) -> Bfgs {
        Bfgs { matrix: diagonal(size, value), updates: 0 }
    }

    /// From the second derivatives along the axes, unless none is positive. None is taken as less than a thousandth of the largest.
    pub fn from_diagonal(hessian_diagonal: &[f64]) -> Option<Bfgs> {
        let least = Some(1e-3 * hessian_diagonal.iter().copied().fold(0.0, f64::max)).filter(|least| *least > 0.0)?;
        let mut matrix = diagonal(hessian_diagonal.len(), 0.0);
        matrix
            .iter_mut()
            .step_by(hessian_diagonal.len() + 1)
            .zip(hessian_diagonal)
            .for_each(|(entry, curvature)| *entry = curvature.abs().max(least));
        Some(Bfgs { matrix, updates: 1 })
    }

    /// Learns that the Lagrangian's gradient changed by `change` over `step`.
    pub fn update(&mut self, step: &[f64], mut change: Vec<f64>) {
        let mut expected = times(&self.matrix, step);
        let (seen, mut modelled) = (dot(step, &change), dot(step, &expected));
        if !(modelled > 0.0 && seen.is_finite()) {
            return;
        }
        // BFGS corrects too small a curvature quickly and too large a one slowly, so the whole matrix is scaled down.
        let ratio = seen / modelled;
        let scale = match self.updates {
            0 if ratio > 0.0 => ratio.max(0.01),
            _ if ratio > 0.0 => ratio.clamp(0.5, 1.0),
            _ => 1.0,
        };
        if scale != 1.0 {
            self.matrix.iter_mut().chain(&mut expected).for_each(|entry| *entry *= scale);
            modelled *= scale;
        }
        // Powell's regularisation keeps the matrix positive definite.
        if seen < 0.2 * modelled {
            let share = 0.8 * modelled / (modelled - seen);
            change
                .iter_mut()
                .zip(&expected)
                .for_each(|(change, expected)| *change = share * *change + (1.0 - share) * expected);
        }
        let seen = dot(step, &change);
        for (i, row) in self.matrix.chunks_exact_mut(step.len()).enumerate() {
            add_scaled(row, change[i] / seen, &change);
            add_scaled(row, -expected[i] / modelled, &expected);
        }
        self.updates += 1;
    }
}
