//! What a function makes of a point and of its neighbours on both sides along some directions.
//!
//! With neighbours at √3 standard deviations these are the unscented transform's points and its mean. The covariance is
//! put together from their differences (Nørgaard, Poulsen and Ravn, 2000), so that it cannot turn negative.

use super::belief::clamped;
use nalgebra::{DMatrix, DVector};

/// This reach matches the fourth moment of a normal distribution.
pub const SIGMA_REACH: f64 = 1.732_050_807_568_877_2;
/// A side that a bound has cut to less than this share of the reach says nothing about curvature.
const SHORT_SIDE: f64 = 0.3;
/// The least share of the reach, for a direction that bounds block on both sides.
const LEAST_SIDE: f64 = 1e-3;

pub struct Image {
    pub centre: DVector<f64>,
    /// The first and the second difference along each direction.
    pub jacobian: DMatrix<f64>,
    pub curvatures: DMatrix<f64>,
}

/// How far a point can go along a direction.
fn room(point: &DVector<f64>, direction: impl Iterator<Item = f64>, bounds: &[(f64, f64)]) -> f64 {
    let each = direction.zip(point).zip(bounds).filter(|own| own.0.0 != 0.0);
    each.map(|((rate, value), bounds)| (if rate > 0.0 { bounds.1 } else { bounds.0 } - value) / rate)
        .fold(f64::INFINITY, f64::min)
}

impl Image {
    /// `function` maps columns to columns, with NaN where it has no value. A neighbour with none is left out.
    pub fn of(
        function: impl FnOnce(&DMatrix<f64>) -> DMatrix<f64>,
        (point, directions, reach): (&DVector<f64>, &DMatrix<f64>, f64),
        bounds: &[(f64, f64)],
    ) -> Image {
        let count = directions.ncols();
        let (mut points, mut lengths) = (DMatrix::zeros(point.len(), 1 + 2 * count), Vec::with_capacity(2 * count));
        points.set_column(0, point);
        for (direction, side) in directions.column_iter().flat_map(|direction| [(direction, 1.0), (direction, -1.0)]) {
            let room = |side: f64| room(point, direction.iter().map(|rate| side * rate), bounds);
            let length =
                room(side).min(reach).max(if room(-side) < LEAST_SIDE * reach { LEAST_SIDE * reach } else { 0.0 });
            lengths.push(length);
            points.set_column(lengths.len(), &clamped(&(point + direction * (side * length)), bounds));
        }
        let values = function(&points);
        let [mut jacobian, mut curvatures] = [(); 2].map(|()| DMatrix::zeros(values.nrows(), count));
        for (row, column) in (0..count).flat_map(|column| (0..values.nrows()).map(move |row| (row, column))) {
            let side = |at: usize| {
                Some((values[(row, 1 + at)] - values[(row, 0)], lengths[at])).filter(|own| own.0.is_finite())
            };
            let ((up, ahead), (down, behind)) =
                (side(2 * column).unwrap_or_default(), side(2 * column + 1).unwrap_or_default());
            jacobian[(row, column)] = if ahead + behind > 0.0 { (up - down) / (ahead + behind) } else { 0.0 };
            if ahead.min(behind) > SHORT_SIDE * reach {
                curvatures[(row, column)] = 2.0 * (up / ahead + down / behind) / (ahead + behind);
            }
        }
        Image { centre: values.column(0).into(), jacobian, curvatures }
    }

    pub fn mean(&self) -> DVector<f64> {
        &self.centre + self.curvatures.column_sum() / 2.0
    }

    /// The part of the covariance that the Jacobian leaves out.
    pub fn scatter(&self) -> DMatrix<f64> {
        &self.curvatures * self.curvatures.transpose() / 2.0
    }

    pub fn covariance(&self) -> DMatrix<f64> {
        &self.jacobian * self.jacobian.transpose() + self.scatter()
    }

    /// The standard deviation of each row.
    pub fn spreads(&self) -> Vec<f64> {
        let rows = self.jacobian.row_iter().zip(self.curvatures.row_iter());
        rows.map(|(first, second)| (first.norm_squared() + second.norm_squared() / 2.0).sqrt()).collect()
    }

    pub fn rows(&self, rows: &[usize]) -> Image {
        Image {
            centre: self.centre.select_rows(rows),
            jacobian: self.jacobian.select_rows(rows),
            curvatures: self.curvatures.select_rows(rows),
        }
    }
}
