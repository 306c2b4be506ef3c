//! Gauss-Newton steps on a sum of squares, damped as by Levenberg and Marquardt, with derivatives from differences.

use super::budget::Budgeted;
use super::linalg::dot;
use nalgebra::{DMatrix, DVector};

/// A difference should move the residuals by this share of the data's size, and is repeated outside these shares.
const EFFECT: (f64, std::ops::Range<f64>) = (1e-4, 2e-6..2e-3);
const MOST_RESIZINGS: usize = 5;
/// Unknowns that are differenced together, which bounds the memory.
const TOGETHER: usize = 8;
/// The dampings that are tried together, as factors on the last good one. The first is none.
const DAMPINGS: [f64; 6] = [0.0, 0.01, 0.1, 1.0, 10.0, 1000.0];
/// The least damping keeps a singular problem solvable, and the greatest leaves no step.
const DAMPING_RANGE: (f64, f64) = (1e-13, 1e9);
/// The relative gain that is no longer pursued, and the share of the data's size that counts as an exact fit.
const PRECISION: (f64, f64) = (1e-9, 1e-9);
/// Two fits that differ by less than this share of the data's size are on the way to one optimum.
const SAME_FIT: f64 = 0.01;
const MOST_STEPS: usize = 200;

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

#[derive(Clone)]
pub struct Squares {
    pub point: Vec<f64>,
    pub residuals: Vec<f64>,
    pub sum: f64,
    /// Whether the derivatives promise no more.
    pub is_stationary: bool,
}

impl<'r> LeastSquares<'r> {
    pub fn new(residuals: &'r mut Residuals<'r>, bounds: Vec<(f64, f64)>, size: f64) -> Self {
        LeastSquares { residuals, lengths: vec![0.0; bounds.len()], bounds, size }
    }

    /// A sum of squares below this is an exact fit.
    pub fn noise(&self) -> f64 {
        (100.0 * PRECISION.1 * self.size).powi(2)
    }

    /// Those of the points that have a value, the best first.
    pub fn rank(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Squares>> {
        let of = |(point, residuals): (&Vec<f64>, Option<Vec<f64>>)| {
            let residuals = residuals?;
            Some(Squares { point: point.clone(), sum: dot(&residuals, &residuals), residuals, is_stationary: false })
        };
        let mut all: Vec<Squares> = points.iter().zip((self.residuals)(points)?).filter_map(of).collect();
        all.sort_by(|a, b| a.sum.total_cmp(&b.sum));
        Ok(all)
    }

    /// A column for each unknown, by central differences whose length follows their effect.
    pub fn jacobian(&mut self, at: &Squares) -> Budgeted<DMatrix<f64>> {
        let mut jacobian = DMatrix::zeros(at.residuals.len(), at.point.len());
        let mut open: Vec<usize> = (0..at.point.len()).filter(|&i| self.bounds[i].0 < self.bounds[i].1).collect();
        for _ in 0..MOST_RESIZINGS {
            for unknowns in std::mem::take(&mut open).chunks(TOGETHER) {
                let mut points = Vec::new();
                for &i in unknowns {
                    let ((low, high), value) = (self.bounds[i], at.point[i]);
                    let first = if value == 0.0 { 1e-8 * (high - low).min(1.0) } else { EFFECT.0 * value.abs() };
                    self.lengths[i] =
                        if self.lengths[i] > 0.0 { self.lengths[i].max(1e-10 * value.abs()) } else { first };
                    for side in [1.0, -1.0] {
                        points.push(at.point.clone());
                        points
                            .last_mut()
                            .into_iter()
                            .for_each(|own| own[i] = (value + side * self.lengths[i]).clamp(low, high));
                    }
                }
                let found = (self.residuals)(&points)?;
                for (pair, &i) in unknowns.iter().enumerate() {
                    let side = |side: usize| {
                        found[side].as_ref().map_or((at.point[i], &at.residuals), |own| (points[side][i], own))
                    };
                    let ((above, up), (below, down)) = (side(2 * pair), side(2 * pair + 1));
                    let (width, mut column) = ((above - below).max(f64::MIN_POSITIVE), jacobian.column_mut(i));
                    column
                        .iter_mut()
                        .zip(up.iter().zip(down))
                        .for_each(|(derivative, (up, down))| *derivative = (up - down) / width);
                    let effect = if above > below { column.norm() * width / self.size } else { f64::INFINITY };
                    open.extend(self.resize(i, at.point[i], effect).then_some(i));
                }
            }
        }
        Ok(jacobian)
    }

    /// Returns whether the difference is worth repeating.
    fn resize(&mut self, unknown: usize, value: f64, effect: f64) -> bool {
        let range = (self.bounds[unknown].1 - self.bounds[unknown].0).min(1.0);
        // With no effect at all, another unknown has probably switched this one off.
        let longest = (1e-2 * value.abs()).max(range * if effect == 0.0 { 1e-8 } else { 1e-2 });
        let (old, new) =
            (self.lengths[unknown], (self.lengths[unknown] * (EFFECT.0 / effect).clamp(1e-4, 1e4)).min(longest));
        self.lengths[unknown] = new;
        !EFFECT.1.contains(&effect) && !(0.5..2.0).contains(&(new / old))
    }

    /// The damped step. An unknown that would leave its bounds stops there, and the others are solved for again.
    fn step(
        &self,
        point: &[f64],
        (normal, gradient): (&DMatrix<f64>, &DVector<f64>),
        damping: &DVector<f64>,
    ) -> DVector<f64> {
        let is_blocked = |i: usize| point[i] == if gradient[i] > 0.0 { self.bounds[i].0 } else { self.bounds[i].1 };
        let mut free: Vec<usize> = (0..point.len()).filter(|&i| normal[(i, i)] > 0.0 && !is_blocked(i)).collect();
        let mut step = DVector::zeros(point.len());
        while !free.is_empty() {
            let matrix = (normal + DMatrix::from_diagonal(damping)).select_rows(&free).select_columns(&free);
            let Some(factor) = matrix.cholesky() else { break };
            let (own, count) = (factor.solve(&-(gradient + normal * &step).select_rows(&free)), free.len());
            let inside = |(&i, own): (&usize, &f64)| (point[i] + own).clamp(self.bounds[i].0, self.bounds[i].1);
            let reached: Vec<(usize, f64, f64)> =
                free.iter().zip(&own).map(|pair| (*pair.0, *pair.1, inside(pair))).collect();
            free = reached.iter().filter(|(i, own, inside)| point[*i] + own == *inside).map(|own| own.0).collect();
            let is_done = free.len() == count;
            reached
                .iter()
                .filter(|own| is_done || !free.contains(&own.0))
                .for_each(|&(i, _, inside)| step[i] = inside - point[i]);
            if is_done {
                break;
            }
        }
        step
    }

    /// Whether a point is no better than an optimum, and has nearly its residuals.
    pub fn is_near(&self, own: &Squares, optimum: &Squares) -> bool {
        let distance: f64 = own.residuals.iter().zip(&optimum.residuals).map(|(a, b)| (a - b).powi(2)).sum();
        own.sum >= (1.0 - 1e-6) * optimum.sum - self.noise() && distance < (SAME_FIT * self.size).powi(2)
    }

    /// Improves `at` in place, so that it keeps its gains if the budget ends. It stops near an optimum that is `known`.
    pub fn descend(&mut self, at: &mut Squares, known: Option<&Squares>) -> Budgeted<()> {
        let (mut damping, mut weights) = (1e-2, DVector::<f64>::zeros(at.point.len()));
        self.lengths.fill(0.0);
        for _ in 0..MOST_STEPS {
            let jacobian = self.jacobian(at)?;
            let (normal, gradient) =
                (jacobian.tr_mul(&jacobian), jacobian.tr_mul(&DVector::from_column_slice(&at.residuals)));
            // An unknown whose slope has just died away must not take an enormous step.
            weights = normal.diagonal().sup(&(weights * 0.25));
            let whole = self.step(&at.point, (&normal, &gradient), &(normal.diagonal() * 1e-10));
            let predicted_reduction = -whole.dot(&(&gradient * 2.0 + &normal * &whole));
            let enough = PRECISION.0 * at.sum + (PRECISION.1 * self.size).powi(2);
            at.is_stationary = predicted_reduction.abs() <= 100.0 * enough;
            let (before, mut best) = (at.sum, None);
            while best.is_none() && damping < DAMPING_RANGE.1 && predicted_reduction.abs() > enough {
                let trial = |factor: f64| {
                    let step = self.step(
                        &at.point,
                        (&normal, &gradient),
                        &(&weights * (factor * damping).max(DAMPING_RANGE.0)),
                    );
                    at.point
                        .iter()
                        .zip(&step)
                        .zip(&self.bounds)
                        .map(|((own, step), bounds)| (own + step).clamp(bounds.0, bounds.1))
                        .collect()
                };
                let trials: [Vec<f64>; 6] = DAMPINGS.map(trial);
                best = self.rank(&trials)?.into_iter().next().filter(|best| best.sum < before);
                let place = best.as_ref().and_then(|best| trials.iter().position(|trial| *trial == best.point));
                damping = (damping * place.map_or(1e5, |place| DAMPINGS[place.max(1)])).max(DAMPING_RANGE.0);
            }
            let Some(best) = best else { break };
            *at = Squares { is_stationary: at.is_stationary, ..best };
            if before - at.sum <= enough || known.is_some_and(|known| self.is_near(at, known)) {
                break;
            }
        }
        Ok(())
    }
}

/// What a matrix of derivatives can tell about its unknowns.
pub struct Resolution {
    /// The inverse of the normal matrix, within what can be told.
    pub inverse: DMatrix<f64>,
    /// The unknowns that have no effect.
    pub idle: Vec<usize>,
    /// The combinations of the others that have none: the unknowns that take part, and the direction.
    pub blind: Vec<(Vec<usize>, DVector<f64>)>,
}

impl Resolution {
    /// Differences cannot show less than this share of a column, so a combination with less effect has none.
    const LEAST_EFFECT: f64 = 1e-4;
    const LEAST_PART: f64 = 0.05;

    pub fn of(jacobian: &DMatrix<f64>) -> Resolution {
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
            if value > Self::LEAST_EFFECT.powi(2) {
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
