//! Which unknowns, and which combinations of them, a Jacobian determines.

use nalgebra::{DMatrix, DVector};

/// What a Jacobian can tell about its unknowns.
pub struct Resolution {
    /// The inverse of the normal matrix, within what can be told.
    pub inverse: DMatrix<f64>,
    /// The unknowns that have no effect.
    pub idle: Vec<usize>,
    /// The combinations of the others that have none: the unknowns that take part, and the direction.
    pub blind: Vec<(Vec<usize>, DVector<f64>)>,
}

impl Resolution {
    /// Differences are taken to show no less than this share of a column, unless their error is known.
    pub const LEAST_EFFECT: f64 = 1e-4;
    const LEAST_PART: f64 = 0.05;

    pub fn of(jacobian: &DMatrix<f64>) -> Resolution {
        Resolution::within(jacobian, Self::LEAST_EFFECT)
    }

    /// The unknowns that are confounded, and then those that are idle.
    pub fn undetermined(&self) -> Vec<usize> {
        [self.confounded(), self.idle.clone()].concat()
    }

    /// A combination has no effect if it has less than this share of a column's.
    pub fn within(jacobian: &DMatrix<f64>, least_effect: f64) -> Resolution {
        let (normal, count) = (jacobian.tr_mul(jacobian), jacobian.ncols());
        let scales = normal
            .diagonal()
            .map(|square| if square > 0.0 && square.is_finite() { square.sqrt().recip() } else { 0.0 });
        let entry = |i: usize, j: usize| {
            if scales[i] * scales[j] > 0.0 { normal[(i, j)] * scales[i] * scales[j] } else { f64::from(i == j) }
        };
        let idle = (0..count).filter(|&i| scales[i] == 0.0).collect();
        let mut resolution = Resolution { inverse: DMatrix::zeros(count, count), idle, blind: Vec::new() };
        let eigen = (count > 0)
            .then(|| DMatrix::from_fn(count, count, entry).try_symmetric_eigen(f64::EPSILON, 100_000))
            .flatten();
        for (&value, vector) in
            eigen.iter().flat_map(|eigen| eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter()))
        {
            let direction = vector.component_mul(&scales);
            if value > least_effect.powi(2) {
                resolution.inverse.ger(value.recip(), &direction, &direction, 1.0);
            } else {
                resolution
                    .blind
                    .push(((0..count).filter(|&i| vector[i].abs() > Self::LEAST_PART).collect(), direction));
            }
        }
        resolution
    }

    /// The unknowns that take part in any blind combination.
    pub fn confounded(&self) -> Vec<usize> {
        (0..self.inverse.nrows()).filter(|unknown| self.blind.iter().any(|own| own.0.contains(unknown))).collect()
    }
}
