//! A fit that is known only by its residuals, so that its Jacobian comes from differences.

use super::likelihood::{Fit, Likelihood};
use crate::optim::budget::Budgeted;
use crate::optim::multistart::is_same_optimum;
use indexmap::IndexMap;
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
/// Residuals below this share of the data's size are an exact fit.
const EXACT_FIT: f64 = 1e-7;
/// Two fits that differ by less than this share of the data's size are on the way to one optimum.
const SAME_FIT: f64 = 0.01;
/// A likelihood has no natural zero, so two are the same within this share of what the readings add.
const SAME_LIKELIHOOD: f64 = 1e-5;

/// The values at each point, as `Likelihood` has them, unless there are none.
pub type Residuals<'r> = dyn FnMut(&[Vec<f64>]) -> Budgeted<Vec<Option<Vec<f64>>>> + 'r;

#[derive(Clone, Default)]
pub struct Parameter {
    pub bounds: (f64, f64),
    pub is_logarithm: bool,
    /// If it acts on these rows alone: a number that it shares with others whose rows lie apart, so that one difference serves all.
    pub own_rows: Option<(usize, Range<usize>)>,
}

pub struct LeastSquares<'r> {
    residuals: &'r mut Residuals<'r>,
    pub parameters: Vec<Parameter>,
    pub likelihood: Likelihood,
    /// The norm of what the residuals measure.
    pub size: f64,
    /// The length of each difference, or 0 before the first.
    pub(super) lengths: Vec<f64>,
}

impl<'r> LeastSquares<'r> {
    pub fn new(
        residuals: &'r mut Residuals<'r>,
        (parameters, likelihood): (Vec<Parameter>, Likelihood),
        size: f64,
    ) -> Self {
        LeastSquares { residuals, lengths: vec![0.0; parameters.len()], parameters, likelihood, size }
    }

    /// A gain on a fit that is too small to count, however near to zero its sum is.
    pub fn least_gain(&self, at: &Fit) -> f64 {
        (EXACT_FIT * self.size).powi(2) + SAME_LIKELIHOOD * at.variance() * self.likelihood.noises.len() as f64
    }

    /// The share of the data's variance that a fit leaves unexplained.
    pub fn unexplained(&self, at: &Fit) -> f64 {
        self.likelihood.squares(at.values()).0 / self.size.powi(2)
    }

    pub fn evaluate(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Fit>>> {
        let found = points.iter().zip((self.residuals)(points)?);
        Ok(found.map(|(point, values)| self.likelihood.fit(point, values?)).collect())
    }

    /// `None` if the point has no value.
    pub fn fit_at(&mut self, point: &[f64]) -> Budgeted<Option<Fit>> {
        Ok(self.evaluate(&[point.to_vec()])?.pop().flatten())
    }

    /// The unknowns that their bounds do not fix.
    pub fn free(&self) -> Vec<usize> {
        (0..self.parameters.len()).filter(|&i| self.parameters[i].bounds.0 < self.parameters[i].bounds.1).collect()
    }

    /// Those of the points that have a value, the best first.
    pub fn rank(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Fit>> {
        let mut all: Vec<Fit> = self.evaluate(points)?.into_iter().flatten().collect();
        all.sort_by(|a, b| a.sum.total_cmp(&b.sum));
        Ok(all)
    }

    /// A column for each unknown, by central differences whose length follows their effect.
    pub fn jacobian(&mut self, at: &Fit) -> Budgeted<DMatrix<f64>> {
        self.differences(at, MOST_RESIZINGS)
    }

    /// The same again with half the lengths, which shows how exact it was.
    pub fn second_jacobian(&mut self, at: &Fit) -> Budgeted<DMatrix<f64>> {
        self.lengths.iter_mut().for_each(|length| *length /= 2.0);
        self.differences(at, 1)
    }

    fn differences(&mut self, at: &Fit, rounds: usize) -> Budgeted<DMatrix<f64>> {
        let mut jacobian = DMatrix::zeros(at.residuals.len(), at.point.len());
        let mut open = self.free();
        for _ in 0..rounds {
            let mut families: IndexMap<usize, Vec<usize>> = IndexMap::new();
            open.drain(..).for_each(|i| {
                families.entry(self.parameters[i].own_rows.as_ref().map_or(i, |own| own.0)).or_default().push(i)
            });
            for families in families.into_values().collect::<Vec<_>>().chunks(TOGETHER) {
                let points: Vec<Vec<f64>> =
                    families.iter().flat_map(|family| self.pair_around(&at.point, family)).collect();
                let found = (self.residuals)(&points)?;
                let side =
                    |side: usize| found[side].as_ref().map_or((&at.point[..], at.values()), |own| (&points[side], own));
                for (pair, &i) in
                    families.iter().enumerate().flat_map(|(pair, family)| family.iter().map(move |i| (pair, i)))
                {
                    let column = &mut jacobian.as_mut_slice()[i * at.residuals.len()..][..at.residuals.len()];
                    let effect = self.fill(column, i, [side(2 * pair), side(2 * pair + 1)]);
                    self.likelihood.weigh(at, column);
                    open.extend(self.resize(i, at.point[i], effect).then_some(i));
                }
            }
        }
        Ok(jacobian)
    }

    /// From the points above and below with their values. Returns the difference as a share of the data's size.
    fn fill(&self, column: &mut [f64], unknown: usize, [(above, up), (below, down)]: [(&[f64], &[f64]); 2]) -> f64 {
        let rows = self.parameters[unknown].own_rows.as_ref().map_or(0..column.len(), |own| own.1.clone());
        let (width, share) = (above[unknown] - below[unknown], rows.len().max(1) as f64 / column.len() as f64);
        rows.for_each(|row| column[row] = (up[row] - down[row]) / width.max(f64::MIN_POSITIVE));
        let (errors, noises) = self.likelihood.squares(column);
        let square = (errors / self.size.powi(2)).max(noises / self.likelihood.noises.len().max(1) as f64) / share;
        if width > 0.0 { width * square.sqrt() } else { f64::INFINITY }
    }

    /// The points above and below for a difference in these unknowns.
    fn pair_around(&mut self, point: &[f64], unknowns: &[usize]) -> [Vec<f64>; 2] {
        let mut pair = [point.to_vec(), point.to_vec()];
        for &i in unknowns {
            let (Parameter { bounds: (low, high), is_logarithm, .. }, length) =
                (&self.parameters[i], &mut self.lengths[i]);
            let size = if *is_logarithm { 1.0 } else { point[i].abs() };
            let first = if size == 0.0 { BLIND_LENGTH * (high - low).min(1.0) } else { WANTED_EFFECT * size };
            *length = if *length > 0.0 { length.max(SHORTEST * size) } else { first };
            (pair[0][i], pair[1][i]) = ((point[i] + *length).min(*high), (point[i] - *length).max(*low));
        }
        pair
    }

    /// Returns whether the difference is worth repeating.
    fn resize(&mut self, unknown: usize, value: f64, effect: f64) -> bool {
        let ((low, high), old) = (self.parameters[unknown].bounds, self.lengths[unknown]);
        // With no effect at all, another unknown has probably switched this one off.
        let of_range = (high - low).min(1.0) * if effect == 0.0 { BLIND_LENGTH } else { LONGEST };
        let wanted = old * (WANTED_EFFECT / effect).clamp(LARGEST_RESIZING.recip(), LARGEST_RESIZING);
        self.lengths[unknown] = wanted.min(of_range.max(LONGEST * value.abs()));
        !USABLE_EFFECTS.contains(&effect) && !SLIGHT_RESIZINGS.contains(&(self.lengths[unknown] / old))
    }

    /// Whether a fit is no better than an optimum, and has nearly its residuals.
    pub fn is_near(&self, own: &Fit, optimum: &Fit) -> bool {
        let change: Vec<f64> = own.values().iter().zip(optimum.values()).map(|(a, b)| a - b).collect();
        let is_no_better = own.sum >= optimum.sum || is_same_optimum(own.sum, optimum.sum, self.least_gain(optimum));
        is_no_better && self.likelihood.squares(&change).0 < (SAME_FIT * self.size).powi(2)
    }
}
