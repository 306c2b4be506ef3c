//! The likelihood of readings whose noise depends on the unknowns, as a sum of squares to Gauss-Newton.
//!
//! Such a reading adds (r / σ)² + 2 ln σ. It gets two rows, r / σ and (1 - (r / σ)²) / √2, whose Jacobians are those of r
//! over σ and of √2 ln σ. Then Jᵀr is the true gradient and JᵀJ is Fisher's information, so the steps are Fisher's scoring.

use super::Squares;
use crate::optim::linalg::dot;
use std::f64::consts::SQRT_2;

/// The detail is the values that the model gave, unless those are the residuals themselves.
pub type Fit = Squares<Option<Vec<f64>>>;

impl Fit {
    pub fn values(&self) -> &[f64] {
        self.detail.as_ref().unwrap_or(&self.residuals)
    }

    /// About what one reading adds to the sum.
    pub fn variance(&self) -> f64 {
        dot(&self.residuals, &self.residuals) / self.residuals.len().max(1) as f64
    }
}

#[derive(Clone, Default)]
pub struct Likelihood {
    /// The places of the values that are ln σ, in order. Each follows its reading's r. All other values are over their σ already.
    pub noises: Vec<usize>,
}

impl Likelihood {
    /// `None` unless its sum is finite.
    pub fn fit(&self, point: &[f64], mut values: Vec<f64>) -> Option<Fit> {
        let (raw, mut sum) = ((!self.noises.is_empty()).then(|| values.clone()), 0.0);
        for &row in &self.noises {
            let logarithm = std::mem::take(&mut values[row]);
            values[row - 1] *= (-logarithm).exp();
            sum += 2.0 * logarithm;
        }
        sum += dot(&values, &values);
        self.noises.iter().for_each(|&row| values[row] = (1.0 - values[row - 1].powi(2)) / SQRT_2);
        Some(Fit { sum, ..Squares::new(point.to_vec(), values, 0, raw) }).filter(|_| sum.is_finite())
    }

    /// Turns a change of the values near a fit into one of its residuals.
    pub fn weigh(&self, at: &Fit, change: &mut [f64]) {
        for &row in &self.noises {
            (change[row - 1], change[row]) = (change[row - 1] * (-at.values()[row]).exp(), change[row] * SQRT_2);
        }
    }

    /// The sums of the squares of the errors among some values, and of the others.
    pub fn squares(&self, values: &[f64]) -> (f64, f64) {
        let noises: f64 = self.noises.iter().map(|&row| values[row].powi(2)).sum();
        ((dot(values, values) - noises).max(0.0), noises)
    }
}
