//! The Gauss-Newton method for a sum of squares, with bounds on the unknowns and penalties on limits of their functions.

mod differences;
mod likelihood;
mod resolution;
mod subproblem;
#[cfg(test)]
mod tests;
mod trust_region;

pub use differences::{LeastSquares, Parameter};
pub use likelihood::{Fit, Likelihood};
pub use resolution::Resolution;
pub use trust_region::Ending;

use super::budget::Budgeted;
use nalgebra::{DMatrix, DVector};
use subproblem::Subproblem;

/// A point is stationary if the predicted reduction is within this many times the tolerance.
const STATIONARY_TOLERANCES: f64 = 100.0;
const MOST_HALVINGS: i32 = 8;

/// A point with its residuals. `detail` is whatever the problem wants to keep of their evaluation.
#[derive(Clone)]
pub struct Squares<D = ()> {
    pub point: Vec<f64>,
    pub residuals: Vec<f64>,
    /// How many of the last residuals count only where they are positive, as the penalty on a limit does.
    one_sided: usize,
    pub sum: f64,
    /// Whether the last Jacobian predicted no reduction worth having.
    pub is_stationary: bool,
    pub detail: D,
}

impl<D> Squares<D> {
    pub fn new(point: Vec<f64>, residuals: Vec<f64>, one_sided: usize, detail: D) -> Self {
        let (ordinary, limits) = residuals.split_at(residuals.len() - one_sided);
        let sum = ordinary.iter().copied().chain(limits.iter().map(|own| own.max(0.0))).map(|own| own * own).sum();
        Squares { point, residuals, one_sided, sum, is_stationary: false, detail }
    }
}

pub trait SumOfSquares {
    type Detail;

    /// `None` for a point that has no value.
    fn evaluate(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Squares<Self::Detail>>>>;

    /// A row for each residual, the one-sided ones too.
    fn jacobian(&mut self, at: &Squares<Self::Detail>) -> Budgeted<DMatrix<f64>>;
}

/// The full step is halved until it gains. That needs a Jacobian of full rank, as a prior on each unknown gives.
pub struct GaussNewton {
    /// Of each unknown. Empty if there are none.
    pub bounds: Vec<(f64, f64)>,
    /// A reduction is not pursued if it is below this share of the sum, plus the absolute tolerance.
    pub relative_tolerance: f64,
    pub absolute_tolerance: f64,
    pub most_steps: usize,
}

/// The first of these points that is below the sum `before`.
fn first_better<P: SumOfSquares>(
    problem: &mut P,
    points: impl Iterator<Item = Vec<f64>>,
    before: f64,
) -> Budgeted<Option<Squares<P::Detail>>> {
    for point in points {
        if let Some(better) = problem.evaluate(&[point])?.pop().flatten().filter(|own| own.sum < before) {
            return Ok(Some(better));
        }
    }
    Ok(None)
}

impl GaussNewton {
    /// Improves `at` in place, so that it keeps its gains if the budget ends.
    pub fn descend<P: SumOfSquares>(&self, problem: &mut P, at: &mut Squares<P::Detail>) -> Budgeted<()> {
        for _ in 0..self.most_steps {
            let subproblem = Subproblem::new(at, problem.jacobian(at)?, &self.bounds);
            let full = subproblem.step(&DVector::zeros(at.point.len()));
            let (predicted, before) = (subproblem.predicted_reduction(&full).abs(), at.sum);
            let tolerance = self.relative_tolerance * before + self.absolute_tolerance;
            let (is_last, is_stationary) = (predicted <= tolerance, predicted <= STATIONARY_TOLERANCES * tolerance);
            let shares = (0..if is_last { 1 } else { MOST_HALVINGS }).map(|halvings| 0.5f64.powi(halvings));
            let better = first_better(problem, shares.map(|share| subproblem.point_after(&(&full * share))), before)?;
            at.is_stationary = is_stationary;
            let Some(better) = better else { break };
            *at = Squares { is_stationary, ..better };
            if is_last || before - at.sum <= tolerance {
                break;
            }
        }
        Ok(())
    }
}
