//! The Gauss-Newton method for a sum of squares, with bounds on the unknowns and penalties on limits of their functions.

mod differences;
mod resolution;
mod subproblem;
#[cfg(test)]
mod tests;

pub use differences::LeastSquares;
pub use resolution::Resolution;

use super::budget::Budgeted;
use nalgebra::{DMatrix, DVector};
use subproblem::Subproblem;

/// The dampings that are tried together, as factors on the last good one. The first is none.
const DAMPING_FACTORS: [f64; 6] = [0.0, 0.01, 0.1, 1.0, 10.0, 1000.0];
/// If they all fail, the next ones begin where they ended.
const FAILURE_FACTOR: f64 = 1e5;
const FIRST_DAMPING: f64 = 1e-2;
/// The least damping keeps a singular problem solvable, and the greatest leaves no step.
const LEAST_DAMPING: f64 = 1e-13;
const GREATEST_DAMPING: f64 = 1e9;
/// The damping of the step that tests for stationarity. It hides directions in which a Jacobian has only its errors.
const TEST_DAMPING: f64 = 1e-10;
/// An unknown's scale falls by at most this factor in a step, so one whose effect has just died away takes no enormous step.
const SCALE_DECAY: f64 = 0.25;
/// A point is stationary if the predicted reduction is within this many times the tolerance.
const STATIONARY_TOLERANCES: f64 = 100.0;
/// Large residuals can make JᵀJ far more curved than the sum, so that steps creep. A step that gains this many times its
/// prediction is at most half as long as it should be, and these multiples of it are tried.
const SHORT_STEP_RATIO: f64 = 1.5;
const EXTENSIONS: [f64; 4] = [2.5, 6.0, 15.0, 40.0];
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

pub struct GaussNewton {
    /// Of each unknown. Empty if there are none.
    pub bounds: Vec<(f64, f64)>,
    /// A reduction is not pursued if it is below this share of the sum, plus the absolute tolerance.
    pub relative_tolerance: f64,
    pub absolute_tolerance: f64,
    pub most_steps: usize,
    /// Whether steps are damped as by Levenberg and Marquardt, several at a time. Otherwise the full step is halved until
    /// it gains, which takes fewer evaluations, but needs a Jacobian of full rank, as a prior on each unknown gives.
    pub is_damped: bool,
}

/// Levenberg and Marquardt's damping, as a factor on a scale for each unknown.
struct Damping {
    factor: f64,
    scales: DVector<f64>,
}

impl Damping {
    /// The best of the damped steps, once any is below the sum `before`.
    fn search<P: SumOfSquares>(
        &mut self,
        problem: &mut P,
        subproblem: &Subproblem,
        before: f64,
    ) -> Budgeted<Option<Squares<P::Detail>>> {
        self.scales = subproblem.curvatures().sup(&(&self.scales * SCALE_DECAY));
        while self.factor < GREATEST_DAMPING {
            let step = |own: f64| subproblem.step(&(&self.scales * (own * self.factor).max(LEAST_DAMPING)));
            let steps = DAMPING_FACTORS.map(step);
            if let Some((place, best)) = best_step(problem, subproblem, &steps, before)? {
                self.factor = (self.factor * DAMPING_FACTORS[place.max(1)]).max(LEAST_DAMPING);
                if before - best.sum < SHORT_STEP_RATIO * subproblem.predicted_reduction(&steps[place]) {
                    return Ok(Some(best));
                }
                let longer = best_step(problem, subproblem, &EXTENSIONS.map(|own| &steps[place] * own), best.sum)?;
                return Ok(Some(longer.map_or(best, |(_, longer)| longer)));
            }
            self.factor *= FAILURE_FACTOR;
        }
        Ok(None)
    }
}

/// The place of the best of these steps and where it leads, if that is below the sum `before`.
fn best_step<P: SumOfSquares>(
    problem: &mut P,
    subproblem: &Subproblem,
    steps: &[DVector<f64>],
    before: f64,
) -> Budgeted<Option<(usize, Squares<P::Detail>)>> {
    let trials = problem.evaluate(&steps.iter().map(|step| subproblem.point_after(step)).collect::<Vec<_>>())?;
    let better = (0..).zip(trials).filter_map(|(place, own)| Some((place, own.filter(|own| own.sum < before)?)));
    Ok(better.min_by(|a, b| a.1.sum.total_cmp(&b.1.sum)))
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
    /// Improves `at` in place, so that it keeps its gains if the budget ends. It stops early at a point that `is_enough`.
    pub fn descend<P: SumOfSquares>(
        &self,
        problem: &mut P,
        at: &mut Squares<P::Detail>,
        mut is_enough: impl FnMut(&Squares<P::Detail>) -> bool,
    ) -> Budgeted<()> {
        let mut damping = Damping { factor: FIRST_DAMPING, scales: DVector::zeros(at.point.len()) };
        for _ in 0..self.most_steps {
            let subproblem = Subproblem::new(at, problem.jacobian(at)?, &self.bounds);
            let full = subproblem.step(&(subproblem.curvatures() * if self.is_damped { TEST_DAMPING } else { 0.0 }));
            let (predicted, before) = (subproblem.predicted_reduction(&full).abs(), at.sum);
            let tolerance = self.relative_tolerance * before + self.absolute_tolerance;
            let (is_last, is_stationary) = (predicted <= tolerance, predicted <= STATIONARY_TOLERANCES * tolerance);
            let better = if self.is_damped && !is_last {
                damping.search(problem, &subproblem, before)?
            } else {
                let shares = (0..if is_last { 1 } else { MOST_HALVINGS }).map(|halvings| 0.5f64.powi(halvings));
                first_better(problem, shares.map(|share| subproblem.point_after(&(&full * share))), before)?
            };
            at.is_stationary = is_stationary;
            let Some(better) = better else { break };
            *at = Squares { is_stationary, ..better };
            if is_last || before - at.sum <= tolerance || is_enough(at) {
                break;
            }
        }
        Ok(())
    }
}
