//! Moving-horizon estimation: the likeliest course through the last few measurements that keeps the bounds.
//!
//! The unknowns are the first estimate and each step's drift, in standard deviations. What leaves the window is summed up
//! by a Kalman update about the course that was found, so on a linear model with no bounds this is the Kalman filter.

use super::belief::{Belief, clamped};
use super::observer::{Linearised, Observer, Output};
use super::readings::Reading;
use crate::sim::Leg;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

const MOST_STEPS: usize = 30;
const MOST_HALVINGS: usize = 8;
const MOST_ACTIVE_SETS: usize = 10;
/// A gain in the sum of squares below this moves the estimate by a hundredth of its spread.
const ENOUGH: f64 = 1e-4;
/// A bound is this many times stiffer than the sharpest measurement.
const STIFFNESS: f64 = 30.0;
/// A sum of squares this many of its standard deviations above its mean suggests a better optimum elsewhere.
const SUSPECT: f64 = 4.0;

/// How the plant came from one measurement to the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct Arrival {
    pub leg: Leg,
    /// A column for each drift on the way.
    pub drifts: DMatrix<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Stage {
    /// `None` if no time passed.
    pub arrival: Option<Arrival>,
    pub instant: Leg,
    pub readings: Vec<Reading>,
}

impl Stage {
    /// How far an estimate is from each reading, in standard deviations of its noise.
    fn residuals(&self, observer: &mut Observer, estimate: &DVector<f64>, sizes: &[f64]) -> Linearised {
        let all = observer.linearise(&self.instant, Output::Readings, estimate, sizes);
        let (mut value, mut jacobian) =
            (DVector::zeros(self.readings.len()), DMatrix::zeros(self.readings.len(), estimate.len()));
        for (row, reading) in self.readings.iter().enumerate() {
            let (predicted, gradient) = match &reading.regression {
                Some(line) => (line.offset + line.gradient.dot(estimate), line.gradient.transpose()),
                None => (all.value[reading.sensor], all.jacobian.row(reading.sensor).into_owned()),
            };
            let sensor = &observer.model().estimation.sensors[reading.sensor];
            value[row] = sensor.difference(predicted, reading.value) / reading.noise;
            jacobian.set_row(row, &(gradient / reading.noise));
        }
        Linearised { value, jacobian }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Window {
    /// Before the first stage's readings.
    prior: Belief,
    stages: VecDeque<Stage>,
    /// The first estimate's unknowns, then each later stage's.
    unknowns: Vec<f64>,
    /// The steps before another optimum may be looked for.
    rest: usize,
}

/// The course for some unknowns, and its Jacobians.
struct Course {
    unknowns: DVector<f64>,
    residuals: DVector<f64>,
    jacobian: DMatrix<f64>,
    /// At each stage.
    estimates: Vec<Linearised>,
}

/// The step that minimises the squares of the unknowns and of some rows, and the triangular factor of that problem.
fn least_squares(
    unknowns: &DVector<f64>,
    rows: &DMatrix<f64>,
    values: &DVector<f64>,
) -> Option<(DVector<f64>, DMatrix<f64>)> {
    let (count, height) = (unknowns.len(), rows.nrows());
    let stacked =
        DMatrix::from_fn(
            height + count,
            count,
            |i, j| if i < height { rows[(i, j)] } else { f64::from(i - height == j) },
        );
    let (factors, mut wanted) =
        (stacked.qr(), -DVector::from_iterator(height + count, values.iter().chain(unknowns).copied()));
    factors.q_tr_mul(&mut wanted);
    let triangle = factors.unpack_r();
    Some((triangle.solve_upper_triangular(&wanted.rows(0, count))?, triangle))
}

impl Course {
    /// Each stage and entry that would be past a bound after a step, with that bound.
    fn excesses(&self, step: &DVector<f64>, bounds: &[(f64, f64)]) -> Vec<(usize, usize, f64)> {
        let of = |(stage, estimate): (usize, &Linearised)| {
            let moved = &estimate.value + &estimate.jacobian * step;
            let inside = clamped(&moved, bounds);
            (0..moved.len()).filter(|&i| moved[i] != inside[i]).map(|i| (stage, i, inside[i])).collect::<Vec<_>>()
        };
        self.estimates.iter().enumerate().flat_map(of).collect()
    }

    fn merit(&self, (bounds, weights): (&[(f64, f64)], &DVector<f64>)) -> f64 {
        let excess =
            |own: &Linearised| (&own.value - clamped(&own.value, bounds)).component_mul(weights).norm_squared();
        self.unknowns.norm_squared() + self.residuals.norm_squared() + self.estimates.iter().map(excess).sum::<f64>()
    }

    fn step(&self, (bounds, weights): (&[(f64, f64)], &DVector<f64>)) -> Option<DVector<f64>> {
        let (mut step, mut active, height) = (DVector::zeros(self.unknowns.len()), None, self.residuals.len());
        for _ in 0..MOST_ACTIVE_SETS {
            let excesses = self.excesses(&step, bounds);
            if active.as_ref() == Some(&excesses) {
                break;
            }
            let mut rows = self.jacobian.clone().resize_vertically(height + excesses.len(), 0.0);
            let mut values = self.residuals.clone().resize_vertically(height + excesses.len(), 0.0);
            for (row, &(stage, i, bound)) in (height..).zip(&excesses) {
                rows.set_row(row, &(self.estimates[stage].jacobian.row(i) * weights[i]));
                values[row] = weights[i] * (self.estimates[stage].value[i] - bound);
            }
            (step, active) = (least_squares(&self.unknowns, &rows, &values)?.0, Some(excesses));
        }
        Some(step)
    }

    /// Columns whose squares sum to the covariance of some quantities with this Jacobian. Bounds do not narrow it.
    fn spread_of(&self, jacobian: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        let triangle = least_squares(&self.unknowns, &self.jacobian, &self.residuals)?.1;
        Some(triangle.tr_solve_upper_triangular(&jacobian.transpose())?.transpose())
    }
}

impl Window {
    /// `prior` is the belief before the first stage's readings.
    pub fn new(prior: Belief) -> Window {
        Window { unknowns: vec![0.0; prior.root().columns.ncols()], prior, stages: VecDeque::new(), rest: 0 }
    }

    pub fn start(&self) -> Option<f64> {
        self.stages.front().map(|stage| stage.instant.plan.start())
    }

    pub fn legs(&mut self) -> impl Iterator<Item = &mut Leg> {
        let stages = self.stages.iter_mut();
        stages.flat_map(|own| [&mut own.instant].into_iter().chain(own.arrival.as_mut().map(|own| &mut own.leg)))
    }

    fn course(&self, observer: &mut Observer, unknowns: DVector<f64>, sizes: &[f64]) -> Option<Course> {
        let (root, count) = (self.prior.root().columns, unknowns.len());
        let (mut used, height) = (root.ncols(), self.stages.iter().map(|stage| stage.readings.len()).sum());
        let (mut estimate, mut jacobian) =
            (&self.prior.mean + &root * unknowns.rows(0, used), root.resize_horizontally(count, 0.0));
        let mut course = Course {
            residuals: DVector::zeros(height),
            jacobian: DMatrix::zeros(height, count),
            estimates: Vec::new(),
            unknowns,
        };
        let mut row = 0;
        for (index, stage) in self.stages.iter().enumerate() {
            if let Some(Arrival { leg, drifts }) = stage.arrival.as_ref().filter(|_| index > 0) {
                let reached = observer.linearise(leg, Output::Estimate, &estimate, sizes);
                estimate = reached.value + drifts * course.unknowns.rows(used, drifts.ncols());
                jacobian = reached.jacobian * jacobian;
                jacobian.columns_mut(used, drifts.ncols()).copy_from(drifts);
                used += drifts.ncols();
            }
            estimate.iter().all(|value| value.is_finite()).then_some(())?;
            let (own, count) = (stage.residuals(observer, &estimate, sizes), stage.readings.len());
            course.residuals.rows_mut(row, count).copy_from(&own.value);
            course.jacobian.rows_mut(row, count).copy_from(&(own.jacobian * &jacobian));
            row += count;
            course.estimates.push(Linearised { value: estimate.clone(), jacobian: jacobian.clone() });
        }
        course.residuals.iter().chain(&course.jacobian).all(|value| value.is_finite()).then_some(course)
    }

    fn descend(
        &self,
        observer: &mut Observer,
        mut course: Course,
        weights: &DVector<f64>,
        sizes: &[f64],
    ) -> (f64, Course) {
        let bounds = observer.unknowns.bounds.clone();
        let mut merit = course.merit((&bounds, weights));
        for _ in 0..MOST_STEPS {
            let Some(step) = course.step((&bounds, weights)) else { break };
            let is_last = step.norm_squared() + (&course.jacobian * &step).norm_squared() < ENOUGH;
            let trials = (0..if is_last { 1 } else { MOST_HALVINGS })
                .map(|halvings| &course.unknowns + &step / f64::from(1 << halvings));
            let mut tried = trials
                .filter_map(|trial| self.course(observer, trial, sizes))
                .map(|own| (own.merit((&bounds, weights)), own));
            let Some(better) = tried.find(|own| own.0 < merit) else { break };
            let gain = merit - better.0;
            (merit, course) = better;
            if is_last || gain < ENOUGH {
                break;
            }
        }
        (merit, course)
    }

    /// Starts on both sides of a course, along what is least certain about its first estimate.
    fn other_starts(&self, course: &Course) -> Option<[DVector<f64>; 2]> {
        let first = DMatrix::identity(self.prior.root().columns.ncols(), course.unknowns.len());
        let spread = course.spread_of(&first).filter(|spread| spread.nrows() > 0)?;
        let eigen = (&spread * spread.transpose()).try_symmetric_eigen(f64::EPSILON, 10_000)?;
        let (widest, variance) = eigen.eigenvalues.argmax();
        let away = first.transpose() * eigen.eigenvectors.column(widest) * variance.max(0.0).sqrt() / 2.0;
        Some([&course.unknowns + &away, &course.unknowns - away])
    }

    /// Takes in a stage, and returns the belief at its end. `None` if the window cannot be simulated.
    pub fn push(&mut self, observer: &mut Observer, stage: Stage, length: usize, sizes: &[f64]) -> Option<Belief> {
        let drifts = stage.arrival.as_ref().filter(|_| !self.stages.is_empty()).map_or(0, |own| own.drifts.ncols());
        self.unknowns.resize(self.unknowns.len() + drifts, 0.0);
        self.stages.push_back(stage);
        (!self.unknowns.is_empty()).then_some(())?;
        let start = self.course(observer, DVector::from_column_slice(&self.unknowns), sizes)?;
        let reach = |i: usize| start.estimates.iter().map(|own| own.jacobian.row(i).norm()).fold(0.0, f64::max);
        let stiffness = STIFFNESS * start.jacobian.norm().max(STIFFNESS);
        let weights = DVector::from_fn(sizes.len(), |i, _| if reach(i) > 0.0 { stiffness / reach(i) } else { 0.0 });
        let (mut merit, mut course) = self.descend(observer, start, &weights, sizes);
        let expected = course.residuals.len() as f64;
        self.rest = self.rest.saturating_sub(1);
        if self.rest == 0 && merit > expected + SUSPECT * (2.0 * expected).sqrt() {
            self.rest = length.div_ceil(4);
            for start in self.other_starts(&course).into_iter().flatten() {
                let other =
                    self.course(observer, start, sizes).map(|start| self.descend(observer, start, &weights, sizes));
                (merit, course) = other.filter(|other| other.0 < merit - 1.0).unwrap_or((merit, course));
            }
        }
        self.unknowns = course.unknowns.as_slice().to_vec();
        let Linearised { value: last, jacobian } = course.estimates.last()?;
        let spread = course.spread_of(jacobian)?;
        if self.stages.len() > length {
            self.slide(observer, &course, sizes)?;
        }
        Some(Belief { mean: clamped(last, &observer.unknowns.bounds), covariance: &spread * spread.transpose() })
    }

    /// Sums up the first stage in the prior of the second.
    fn slide(&mut self, observer: &mut Observer, course: &Course, sizes: &[f64]) -> Option<()> {
        let (first, at, root) = (self.stages.pop_front()?, &course.estimates[0].value, self.prior.root().columns);
        let (mut dropped, own) = (root.ncols(), first.residuals(observer, at, sizes));
        let surprise = -(own.value + &own.jacobian * (&self.prior.mean - at));
        self.prior.update(
            (&root, &(own.jacobian * &root)),
            &DMatrix::identity(surprise.len(), surprise.len()),
            &surprise,
        );
        if let Some(Arrival { leg, drifts }) = &self.stages.front()?.arrival {
            let Linearised { value: reached, jacobian: transition } =
                observer.linearise(leg, Output::Estimate, at, sizes);
            self.prior.mean = reached + &transition * (&self.prior.mean - at);
            self.prior.covariance =
                &transition * &self.prior.covariance * transition.transpose() + drifts * drifts.transpose();
            dropped += drifts.ncols();
        }
        let own = self.prior.root().coordinates(&(&course.estimates[1].value - &self.prior.mean))?;
        self.unknowns.splice(..dropped, own.iter().copied());
        Some(())
    }
}
