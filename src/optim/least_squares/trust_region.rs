//! Gauss-Newton steps within a trust region, each corrected for the curvature that its trial shows (Transtrum and Sethna's geodesic
//! acceleration).
//!
//! The region limits each unknown's move by its own size. Marquardt's scaling by the Jacobian would let an unknown that has little
//! effect move without limit, to where it has none and never comes back from.

use super::differences::{LeastSquares, Parameter};
use super::likelihood::Fit;
use super::subproblem::Subproblem;
use crate::optim::budget::Budgeted;
use nalgebra::{DMatrix, DVector};

/// In the scales of the unknowns. The stationarity of a point is judged by the reduction that is predicted within a radius of 1.
const FIRST_RADIUS: f64 = 0.3;
const LARGEST_RADIUS: f64 = 2.0;
/// The shares of the radius that are tried together, since they share a block of lanes.
const SHARES_OF_THE_RADIUS: [f64; 5] = [1.0, 0.25, 0.5, 0.06, 0.015];
/// Large residuals can make JᵀJ far more curved than the sum, so a full step is also tried this many times as long.
const EXTENSION: f64 = 2.5;
/// A step must keep the first share of its predicted reduction. One that keeps the second widens the region by `WIDENING`, and
/// needs no correction.
const POOR_RATIO: f64 = 0.1;
const GOOD_RATIO: f64 = 0.75;
const WIDENING: f64 = 4.0;
/// A correction that is longer than this share of its step is of no second order.
const LONGEST_CORRECTION: f64 = 0.5;
/// An unknown's scale is at most this share of its range. It is at least this share of its start, if it needs that to cross 0.
const SHARE_OF_THE_RANGE: f64 = 0.25;
const SHARE_OF_THE_START: f64 = 0.1;
/// An unknown that starts next to 0 only looks stationary. It is scaled as if from 0, where that gives it this many times the room.
const CRAMPED: f64 = 100.0;
/// That of a logarithm, which is a decade.
const SCALE_OF_A_LOGARITHM: f64 = std::f64::consts::LN_10;
/// As a share of the greatest curvature. It keeps a singular problem solvable.
const LEAST_DAMPING: f64 = 1e-24;
/// Newton's method finds a damping in so many steps, and a step may be this many times its radius.
const MOST_DAMPINGS: usize = 30;
const RADIUS_SLACK: f64 = 1.1;
/// The most times that unknowns on their bounds are held there, because the step would leave.
const MOST_ACTIVE_SETS: usize = 3;
/// The share of the sum that is no longer pursued, and the share of the data's size in the residuals likewise.
const PRECISION: f64 = 1e-10;
const EXACT: f64 = 1e-9;
/// As shares of what one reading adds to the sum, which is what a move by one standard error does too: the predicted reduction at
/// a stationary point, and the gain of `CREEPING_STEPS` steps that is not worth waiting for.
const STATIONARY: f64 = 1e-3;
const CREEPING: f64 = 0.01;
const CREEPING_STEPS: usize = 10;
const MOST_STEPS: usize = 300;
/// Once so many steps have gained less than one reading adds, their sum is tried again at these multiples. Large residuals
/// make the steps zigzag down a valley, which may lead to a bound.
const DRIFT_STEPS: usize = 4;
const DRIFT_MULTIPLES: [f64; 6] = [1.0, 2.0, 4.0, 8.0, 16.0, 64.0];
/// A descent is given up if it would need this many steps like its last few to match a known optimum.
const HOPELESS_STEPS: f64 = 1e3;
const RECENT_STEPS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Stationary,
    /// The steps gain nothing or too little, although more is predicted. There may be a corner, noise, or large residuals.
    Stalled,
    OutOfSteps,
    /// It was heading for a known optimum, or for a worse one.
    GivenUp,
}

/// The linear model in the scales of the unknowns, by its singular values.
struct Spectrum {
    /// 0 for an unknown that is held.
    scales: DVector<f64>,
    squares: DVector<f64>,
    /// One in each row.
    directions: DMatrix<f64>,
}

impl Spectrum {
    fn new(factor: &DMatrix<f64>, scales: DVector<f64>) -> Option<Spectrum> {
        let scaled = factor * DMatrix::from_diagonal(&scales);
        let svd = Some(scaled).filter(|own| own.iter().all(|entry| entry.is_finite()))?.try_svd(
            false,
            true,
            f64::EPSILON,
            100_000,
        )?;
        Some(Spectrum { scales, squares: svd.singular_values.map(|value| value * value), directions: svd.v_t? })
    }

    fn pull(&self, gradient: &DVector<f64>) -> DVector<f64> {
        &self.directions * gradient.component_mul(&self.scales)
    }

    /// The damped step for a gradient with no regard to bounds, and its scaled length.
    fn step(&self, gradient: &DVector<f64>, damping: f64) -> (DVector<f64>, f64) {
        let along = self.pull(gradient).zip_map(&self.squares, |pull, square| -pull / (square + damping));
        (self.directions.tr_mul(&along).component_mul(&self.scales), along.norm())
    }

    /// The least with which the step is within a radius.
    fn damping(&self, gradient: &DVector<f64>, radius: f64) -> f64 {
        let (pull, mut damping) = (self.pull(gradient), (LEAST_DAMPING * self.squares.max()).max(f64::MIN_POSITIVE));
        for _ in 0..MOST_DAMPINGS {
            let along = pull.zip_map(&self.squares, |pull, square| pull / (square + damping));
            if along.norm() <= RADIUS_SLACK * radius {
                break;
            }
            let slope = along.zip_map(&self.squares, |own, square| own * own / (square + damping)).sum();
            damping += (along.norm() / radius - 1.0) * along.norm_squared() / slope;
        }
        damping
    }
}

#[derive(Clone)]
struct Step {
    change: DVector<f64>,
    damping: f64,
    /// In the scales, before bounds cut it.
    length: f64,
    predicted_reduction: f64,
}

struct Model<'m> {
    at: &'m Fit,
    jacobian: DMatrix<f64>,
    subproblem: Subproblem<'m>,
    gradient: DVector<f64>,
    spectrum: Spectrum,
}

/// `needed` is the move that would change the residuals by their own size.
fn scale(&Parameter { bounds: (low, high), is_logarithm, .. }: &Parameter, value: f64, start: f64, needed: f64) -> f64 {
    let own = match start {
        _ if is_logarithm => SCALE_OF_A_LOGARITHM,
        // Bounds that reach below 0 suggest an exponent, a weight or an offset, whose size says little.
        _ if low < 0.0 && (high - low).is_finite() => value.abs().max(1.0),
        0.0 => value.abs().max(needed.min(1.0)),
        _ => value.abs().max(needed.min(SHARE_OF_THE_START * start.abs())),
    };
    own.min(SHARE_OF_THE_RANGE * (high - low))
}

impl<'m> Model<'m> {
    fn new(
        at: &'m Fit,
        jacobian: DMatrix<f64>,
        bounds: &'m [(f64, f64)],
        mut scales: DVector<f64>,
        radius: f64,
    ) -> Option<Self> {
        let subproblem = Subproblem::new(at, jacobian.clone(), bounds);
        let (factor, gradient) = subproblem.factor();
        let leaves = |i: usize, change: f64| {
            change != 0.0 && at.point[i] == if change > 0.0 { bounds[i].1 } else { bounds[i].0 }
        };
        (0..scales.len()).filter(|&i| leaves(i, -gradient[i])).for_each(|i| scales[i] = 0.0);
        let mut spectrum = Spectrum::new(&factor, scales.clone())?;
        for _ in 1..MOST_ACTIVE_SETS {
            let step = spectrum.step(&gradient, spectrum.damping(&gradient, radius)).0;
            (0..scales.len()).filter(|&i| leaves(i, step[i])).for_each(|i| scales[i] = 0.0);
            if scales != spectrum.scales {
                spectrum = Spectrum::new(&factor, scales.clone())?;
            }
        }
        Some(Model { at, jacobian, subproblem, gradient, spectrum })
    }

    fn step(&self, radius: f64) -> Step {
        let damping = self.spectrum.damping(&self.gradient, radius);
        let (mut change, length) = self.spectrum.step(&self.gradient, damping);
        let mut moved = self.at.point.iter().zip(&change).zip(self.subproblem.point_after(&change));
        if moved.any(|((from, change), to)| from + change != to) {
            change = self.subproblem.step(&self.spectrum.scales.map(|scale| damping / (scale * scale)));
        }
        Step { predicted_reduction: self.subproblem.predicted_reduction(&change), change, damping, length }
    }

    fn steps(&self, radius: f64, count: usize) -> Vec<Step> {
        let first = self.step(radius);
        let longer = Step { change: &first.change * EXTENSION, ..first.clone() };
        let shorter =
            SHARES_OF_THE_RADIUS[1..].iter().take(count.max(2) - 1).map(|share| self.step(share * first.length));
        let longer = (count > 2 && EXTENSION * first.length < radius).then_some(longer);
        [first.clone()].into_iter().chain(shorter).chain(longer).collect()
    }

    /// `change` is what a step has done to the residuals.
    fn corrected(&self, step: &Step, change: Vec<f64>) -> Option<Step> {
        let missed = DVector::from_vec(change) - &self.jacobian * &step.change;
        let (correction, length) = self.spectrum.step(&self.jacobian.tr_mul(&missed), step.damping);
        (length < LONGEST_CORRECTION * step.length).then(|| Step { change: &step.change + correction, ..step.clone() })
    }

    /// The predicted reduction if one unknown moves as far as it likes within its bounds.
    fn gain_alone(&self, unknown: usize) -> f64 {
        let mut change = DVector::zeros(self.gradient.len());
        change[unknown] = -self.gradient[unknown] / self.jacobian.column(unknown).norm_squared().max(f64::MIN_POSITIVE);
        change[unknown] = self.subproblem.point_after(&change)[unknown] - self.at.point[unknown];
        self.subproblem.predicted_reduction(&change)
    }

    fn ratio(&self, (step, trial): &(Step, Fit)) -> f64 {
        if step.predicted_reduction > 0.0 { (self.at.sum - trial.sum) / step.predicted_reduction } else { 0.0 }
    }
}

impl LeastSquares<'_> {
    fn try_steps(&mut self, model: &Model, steps: Vec<Step>) -> Budgeted<Vec<(Step, Fit)>> {
        let trials =
            self.evaluate(&steps.iter().map(|step| model.subproblem.point_after(&step.change)).collect::<Vec<_>>())?;
        Ok(steps.into_iter().zip(trials).filter_map(|(step, trial)| Some((step, trial?))).collect())
    }

    /// The best of some steps within the radius and of their corrections, if any is good enough. The radius follows from it.
    fn search(&mut self, model: &Model, radius: &mut f64, count: usize) -> Budgeted<Option<Fit>> {
        let steps = model.steps(*radius, count);
        let (longest, shortest) = (steps[0].length, steps.iter().map(|step| step.length).fold(*radius, f64::min));
        let mut trials = self.try_steps(model, steps)?;
        if trials.first().is_none_or(|first| first.0.length < longest || model.ratio(first) < GOOD_RATIO) {
            let correct = |(step, trial): &(Step, Fit)| {
                let mut change: Vec<f64> =
                    trial.values().iter().zip(model.at.values()).map(|(to, from)| to - from).collect();
                self.likelihood.weigh(model.at, &mut change);
                model.corrected(step, change)
            };
            let corrected = trials.iter().filter_map(correct).collect();
            trials.extend(self.try_steps(model, corrected)?);
        }
        let best =
            trials.into_iter().filter(|own| model.ratio(own) > POOR_RATIO).min_by(|a, b| a.1.sum.total_cmp(&b.1.sum));
        *radius = match &best {
            Some(best) if model.ratio(best) > GOOD_RATIO => (WIDENING * best.0.length).min(LARGEST_RADIUS),
            Some(best) => best.0.length,
            None => shortest / WIDENING,
        };
        Ok(best.map(|best| best.1))
    }

    /// One step from a fit, and how the descent has ended if it has.
    fn advance(
        &mut self,
        at: &Fit,
        start: &mut [f64],
        (radius, count): (&mut f64, usize),
    ) -> Budgeted<(Option<Fit>, Option<Ending>)> {
        let (jacobian, bounds) = (self.jacobian(at)?, self.parameters.iter().map(|own| own.bounds).collect::<Vec<_>>());
        let squares = at.variance() * at.residuals.len() as f64;
        let needed: Vec<f64> = jacobian.column_iter().map(|column| squares.sqrt() / column.norm()).collect();
        let own_scale = |i: usize, start: f64| scale(&self.parameters[i], at.point[i], start, needed[i]);
        let scales = DVector::from_fn(start.len(), |i, _| own_scale(i, start[i]));
        let Some(model) = Model::new(at, jacobian, &bounds, scales, *radius) else {
            return Ok((None, Some(Ending::Stalled)));
        };
        let (widest, tolerance) = (model.step(1.0), PRECISION * squares + (EXACT * self.size).powi(2));
        let slight = STATIONARY * at.variance() + self.least_gain(at);
        let is_stationary = widest.predicted_reduction <= slight;
        let is_cramped =
            |&i: &usize| own_scale(i, 0.0) > CRAMPED * own_scale(i, start[i]) && model.gain_alone(i) > slight;
        let cramped: Vec<usize> = (0..start.len()).filter(|_| is_stationary).filter(is_cramped).collect();
        if !cramped.is_empty() {
            cramped.into_iter().for_each(|i| start[i] = 0.0);
            *radius = FIRST_RADIUS;
            return Ok((None, None));
        } else if widest.predicted_reduction.abs() <= tolerance {
            let last = self.try_steps(&model, vec![widest])?.pop().map(|own| own.1);
            return Ok((last.filter(|last| last.sum < at.sum), Some(Ending::Stationary)));
        }
        loop {
            let better = self.search(&model, radius, count)?.map(|better| Fit { is_stationary, ..better });
            let gain = better.as_ref().map_or(0.0, |better| at.sum - better.sum);
            if is_stationary && gain <= tolerance {
                return Ok((better, Some(Ending::Stationary)));
            } else if better.is_some() {
                return Ok((better, None));
            } else if model.step(*radius).predicted_reduction.max(0.0) <= tolerance {
                return Ok((None, Some(Ending::Stalled)));
            }
        }
    }

    /// Goes on from `at` as far again as it has come from `earlier`, and further.
    fn follow_drift(&mut self, at: &mut Fit, earlier: &[f64]) -> Budgeted<()> {
        let onward = |multiple: f64| {
            let moves = at.point.iter().zip(earlier).zip(&self.parameters);
            moves.map(|((to, from), own)| (to + multiple * (to - from)).clamp(own.bounds.0, own.bounds.1)).collect()
        };
        let best = self.rank(&DRIFT_MULTIPLES.map(onward))?.into_iter().next().filter(|best| best.sum < at.sum);
        best.into_iter().for_each(|best| *at = Fit { is_stationary: at.is_stationary, ..best });
        Ok(())
    }

    /// Improves `at` in place, so that it keeps its gains if the budget ends. `count` trials cost little more than one. While it is
    /// no better than an optimum that is `known`, it stops near that, once it is too slow to reach that, and when `is_over`.
    pub fn descend(
        &mut self,
        at: &mut Fit,
        count: usize,
        known: Option<&Fit>,
        is_over: impl Fn() -> bool,
    ) -> Budgeted<Ending> {
        let (mut start, mut radius, mut sums) = (at.point.clone(), FIRST_RADIUS, vec![at.sum]);
        let mut earlier = (at.point.clone(), at.sum);
        self.lengths.fill(0.0);
        for step in 1..=MOST_STEPS {
            let (better, ending) = self.advance(at, &mut start, (&mut radius, count))?;
            better.into_iter().for_each(|better| *at = better);
            if step % DRIFT_STEPS == 0 && ending.is_none() {
                if earlier.1 - at.sum < at.variance() {
                    self.follow_drift(at, &earlier.0)?;
                }
                earlier = (at.point.clone(), at.sum);
            }
            sums.push(at.sum);
            let gain_of = |steps: usize| sums.iter().nth_back(steps).map_or(f64::INFINITY, |earlier| earlier - at.sum);
            let is_hopeless =
                |known: &Fit| HOPELESS_STEPS * gain_of(RECENT_STEPS) < RECENT_STEPS as f64 * (at.sum - known.sum);
            if let Some(ending) = ending {
                return Ok(ending);
            } else if gain_of(CREEPING_STEPS) < CREEPING * at.variance() {
                return Ok(if at.is_stationary { Ending::Stationary } else { Ending::Stalled });
            } else if known
                .is_some_and(|known| self.is_near(at, known) || is_hopeless(known) || (at.sum > known.sum && is_over()))
            {
                return Ok(Ending::GivenUp);
            }
        }
        Ok(Ending::OutOfSteps)
    }
}
