//! A sum of squares that is known only by its residuals, so that its Jacobian comes from differences.

use super::{GaussNewton, Squares, SumOfSquares};
use crate::optim::budget::Budgeted;
use crate::optim::multistart::is_same_optimum;
use nalgebra::DMatrix;
use std::ops::Range;

/// A difference should move the residuals by this share of the data's size, and is repeated outside the range.
const WANTED_EFFECT: f64 = 1e-4;
const USABLE_EFFECTS: Range<f64> = 2e-6..2e-3;
const MOST_RESIZINGS: usize = 5;
/// The most by which one resizing changes a length, and the factors by which it is not worth repeating the difference.
const LARGEST_RESIZING: f64 = 1e4;
const SLIGHT_RESIZINGS: Range<f64> = 0.5..2.0;
/// The shortest difference and the longest, as shares of the unknown.
const SHORTEST: f64 = 1e-10;
const LONGEST: f64 = 1e-2;
/// The length, as a share of the range, where neither the unknown nor its effect gives a size.
const BLIND_LENGTH: f64 = 1e-8;
/// Unknowns that are differenced together, which bounds the memory.
const TOGETHER: usize = 8;
/// The share of the sum that is no longer pursued, and the share of the data's size in the residuals likewise.
const PRECISION: f64 = 1e-9;
/// Residuals below this share of the data's size are an exact fit.
const EXACT_FIT: f64 = 1e-7;
/// Two fits that differ by less than this share of the data's size are on the way to one optimum.
const SAME_FIT: f64 = 0.01;
const MOST_STEPS: usize = 200;
/// A descent is given up if it would need this many steps like its last to match a known optimum.
const HOPELESS_STEPS: f64 = 1e4;

/// The residuals at each point, unless they have no value.
pub type Residuals<'r> = dyn FnMut(&[Vec<f64>]) -> Budgeted<Vec<Option<Vec<f64>>>> + 'r;

pub struct LeastSquares<'r> {
    residuals: &'r mut Residuals<'r>,
    bounds: Vec<(f64, f64)>,
    /// The norm of what the residuals measure.
    size: f64,
    /// The length of each difference, or 0 before the first.
    lengths: Vec<f64>,
}

impl SumOfSquares for LeastSquares<'_> {
    type Detail = ();

    fn evaluate(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Squares>>> {
        let found = points.iter().zip((self.residuals)(points)?);
        Ok(found.map(|(point, residuals)| Some(Squares::new(point.clone(), residuals?, 0, ()))).collect())
    }

    fn jacobian(&mut self, at: &Squares) -> Budgeted<DMatrix<f64>> {
        LeastSquares::jacobian(self, at)
    }
}

impl<'r> LeastSquares<'r> {
    pub fn new(residuals: &'r mut Residuals<'r>, bounds: Vec<(f64, f64)>, size: f64) -> Self {
        LeastSquares { residuals, lengths: vec![0.0; bounds.len()], bounds, size }
    }

    /// A sum of squares below this is an exact fit.
    pub fn noise(&self) -> f64 {
        (EXACT_FIT * self.size).powi(2)
    }

    /// Those of the points that have a value, the best first.
    pub fn rank(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Squares>> {
        let mut all: Vec<Squares> = self.evaluate(points)?.into_iter().flatten().collect();
        all.sort_by(|a, b| a.sum.total_cmp(&b.sum));
        Ok(all)
    }

    /// A column for each unknown, by central differences whose length follows their effect.
    pub fn jacobian(&mut self, at: &Squares) -> Budgeted<DMatrix<f64>> {
        let mut jacobian = DMatrix::zeros(at.residuals.len(), at.point.len());
        let mut open: Vec<usize> = (0..at.point.len()).filter(|&i| self.bounds[i].0 < self.bounds[i].1).collect();
        for _ in 0..MOST_RESIZINGS {
            for unknowns in std::mem::take(&mut open).chunks(TOGETHER) {
                let points: Vec<Vec<f64>> = unknowns.iter().flat_map(|&i| self.pair_around(&at.point, i)).collect();
                let found = (self.residuals)(&points)?;
                for (pair, &i) in unknowns.iter().enumerate() {
                    let side = |side: usize| {
                        found[side].as_ref().map_or((at.point[i], &at.residuals), |own| (points[side][i], own))
                    };
                    let ((above, up), (below, down)) = (side(2 * pair), side(2 * pair + 1));
                    let (width, mut column) = ((above - below).max(f64::MIN_POSITIVE), jacobian.column_mut(i));
                    for (derivative, (up, down)) in column.iter_mut().zip(up.iter().zip(down)) {
                        *derivative = (up - down) / width;
                    }
                    let effect = if above > below { column.norm() * width / self.size } else { f64::INFINITY };
                    open.extend(self.resize(i, at.point[i], effect).then_some(i));
                }
            }
        }
        Ok(jacobian)
    }

    /// The points above and below for one unknown's difference.
    fn pair_around(&mut self, point: &[f64], unknown: usize) -> [Vec<f64>; 2] {
        let ((low, high), value, length) = (self.bounds[unknown], point[unknown], &mut self.lengths[unknown]);
        let first = if value == 0.0 { BLIND_LENGTH * (high - low).min(1.0) } else { WANTED_EFFECT * value.abs() };
        *length = if *length > 0.0 { length.max(SHORTEST * value.abs()) } else { first };
        [1.0, -1.0].map(|side| {
            let mut moved = point.to_vec();
            moved[unknown] = (value + side * *length).clamp(low, high);
            moved
        })
    }

    /// Returns whether the difference is worth repeating.
    fn resize(&mut self, unknown: usize, value: f64, effect: f64) -> bool {
        let ((low, high), old) = (self.bounds[unknown], self.lengths[unknown]);
        // With no effect at all, another unknown has probably switched this one off.
        let of_range = (high - low).min(1.0) * if effect == 0.0 { BLIND_LENGTH } else { LONGEST };
        let wanted = old * (WANTED_EFFECT / effect).clamp(LARGEST_RESIZING.recip(), LARGEST_RESIZING);
        self.lengths[unknown] = wanted.min(of_range.max(LONGEST * value.abs()));
        !USABLE_EFFECTS.contains(&effect) && !SLIGHT_RESIZINGS.contains(&(self.lengths[unknown] / old))
    }

    /// Whether a point is no better than an optimum, and has nearly its residuals.
    pub fn is_near(&self, own: &Squares, optimum: &Squares) -> bool {
        is_near(own, optimum, self.size)
    }

    /// Improves `at` in place, so that it keeps its gains if the budget ends. It stops near an optimum that is `known`,
    /// and once it is too slow ever to reach that.
    pub fn descend(&mut self, at: &mut Squares, known: Option<&Squares>) -> Budgeted<()> {
        let size = self.size;
        let method = GaussNewton {
            bounds: self.bounds.clone(),
            relative_tolerance: PRECISION,
            absolute_tolerance: (PRECISION * size).powi(2),
            most_steps: MOST_STEPS,
            is_damped: true,
        };
        self.lengths.fill(0.0);
        let mut before = at.sum;
        method.descend(self, at, |at| {
            let gain = std::mem::replace(&mut before, at.sum) - at.sum;
            known.is_some_and(|known| is_near(at, known, size) || HOPELESS_STEPS * gain < at.sum - known.sum)
        })
    }
}

fn is_near(own: &Squares, optimum: &Squares, size: f64) -> bool {
    let distance: f64 = own.residuals.iter().zip(&optimum.residuals).map(|(a, b)| (a - b).powi(2)).sum();
    let is_no_better = own.sum >= optimum.sum || is_same_optimum(own.sum, optimum.sum, (EXACT_FIT * size).powi(2));
    is_no_better && distance < (SAME_FIT * size).powi(2)
}
