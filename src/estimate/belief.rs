//! A mean and a covariance, and what a measurement does to them.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// What is left of a variance below this share of it is rounding.
const ROUNDING: f64 = 1e-14;

#[derive(Clone, Serialize, Deserialize)]
pub struct Belief {
    pub mean: DVector<f64>,
    pub covariance: DMatrix<f64>,
}

pub fn clamped(point: &DVector<f64>, bounds: &[(f64, f64)]) -> DVector<f64> {
    point.map_with_location(|i, _, value| value.clamp(bounds[i].0, bounds[i].1))
}

/// A covariance's Cholesky factor, without its empty columns.
pub struct Root {
    pub columns: DMatrix<f64>,
    /// The row at which each column begins.
    pivots: Vec<usize>,
}

impl Root {
    /// How much of each column there is in a change of the mean.
    pub fn coordinates(&self, change: &DVector<f64>) -> Option<DVector<f64>> {
        self.columns.select_rows(&self.pivots).solve_lower_triangular(&change.select_rows(&self.pivots))
    }

    /// A gradient that has these derivatives along the columns.
    pub fn gradient(&self, derivatives: &DVector<f64>) -> Option<DVector<f64>> {
        let own = self.columns.select_rows(&self.pivots).tr_solve_lower_triangular(derivatives)?;
        let mut gradient = DVector::zeros(self.columns.nrows());
        self.pivots.iter().zip(&own).for_each(|(&row, &value)| gradient[row] = value);
        Some(gradient)
    }
}

impl Belief {
    pub fn root(&self) -> Root {
        let (mut rest, mut columns, mut pivots) = (self.covariance.clone(), Vec::new(), Vec::new());
        for i in 0..self.mean.len() {
            if rest[(i, i)] > ROUNDING * self.covariance[(i, i)] {
                let mut column = rest.column(i) / rest[(i, i)].sqrt();
                column.rows_mut(0, i).fill(0.0);
                rest.ger(-1.0, &column, &column, 1.0);
                columns.extend(column.iter());
                pivots.push(i);
            }
        }
        Root { columns: DMatrix::from_vec(self.mean.len(), pivots.len(), columns), pivots }
    }

    /// Kalman's update, in Joseph's form. `jacobian` is that of the readings along `root`, and `noise` is the covariance of
    /// all that they do not explain.
    pub fn update(
        &mut self,
        (root, jacobian): (&DMatrix<f64>, &DMatrix<f64>),
        noise: &DMatrix<f64>,
        surprise: &DVector<f64>,
    ) {
        let Some(total) = (jacobian * jacobian.transpose() + noise).cholesky().filter(|_| !surprise.is_empty()) else {
            return;
        };
        let gain = total.solve(&(jacobian * root.transpose())).transpose();
        let (mean, left) = (&self.mean + &gain * surprise, root - &gain * jacobian);
        let covariance = &left * left.transpose() + &gain * noise * gain.transpose();
        if mean.iter().chain(&covariance).all(|value| value.is_finite()) {
            *self = Belief { mean, covariance };
        }
    }

    /// Moves the mean onto each bound that it breaks, and with it whatever is correlated.
    pub fn keep_within(&mut self, bounds: &[(f64, f64)]) {
        for i in (0..2).flat_map(|_| 0..bounds.len()) {
            let excess = self.mean[i] - self.mean[i].clamp(bounds[i].0, bounds[i].1);
            if excess != 0.0 && self.covariance[(i, i)] > 0.0 {
                self.mean.axpy(-excess / self.covariance[(i, i)], &self.covariance.column(i), 1.0);
            }
        }
        self.mean = clamped(&self.mean, bounds);
    }
}
