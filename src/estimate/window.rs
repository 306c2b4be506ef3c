//! Moving-horizon estimation: the likeliest course through the last few measurements that keeps the bounds.
//!
//! The unknowns are the first estimate and each step's drift, in standard deviations. What leaves the window is summed up
//! by a Kalman update about the course that was found, so on a linear model with no bounds this is the Kalman filter.

use super::belief::{Belief, clamped};
use super::observer::{Linearised, Observer, Output};
use super::readings::Reading;
use crate::optim::{Budgeted, GaussNewton, Squares, SumOfSquares};
use crate::sim::Leg;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

const MOST_STEPS: usize = 30;
/// A gain in the sum of squares below this moves the estimate by a hundredth of its spread.
const ENOUGH: f64 = 1e-4;
/// A bound is this many times stiffer than the sharpest measurement.
const STIFFNESS: f64 = 30.0;
/// A sum of squares this many of its standard deviations above its mean suggests a better optimum elsewhere.
const SUSPECT: f64 = 4.0;
/// That is looked for at most this often while a reading passes through the window.
const RESTARTS_IN_A_WINDOW: usize = 4;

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

impl Course {
    /// The Jacobian of the unknowns themselves, which are the prior's residuals, and of the readings' residuals.
    fn ordinary_rows(&self) -> DMatrix<f64> {
        let count = self.unknowns.len();
        let mut rows = DMatrix::identity(count + self.residuals.len(), count);
        rows.rows_mut(count, self.residuals.len()).copy_from(&self.jacobian);
        rows
    }

    /// Columns whose squares sum to the covariance of some quantities with this Jacobian. Bounds do not narrow it.
    fn spread_of(&self, jacobian: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        let triangle = self.ordinary_rows().qr().unpack_r();
        Some(triangle.tr_solve_upper_triangular(&jacobian.transpose())?.transpose())
    }
}

/// A bound on an entry at every stage, whose residual is `weight * (value - bound)` where that is positive.
struct Penalty {
    entry: usize,
    bound: f64,
    weight: f64,
}

/// The least-squares problem of a window.
struct Fit<'w> {
    window: &'w Window,
    observer: &'w mut Observer,
    sizes: &'w [f64],
    penalties: Vec<Penalty>,
}

/// With weights that make each bound stiff along this course.
fn penalties(course: &Course, bounds: &[(f64, f64)]) -> Vec<Penalty> {
    let stiffness = STIFFNESS * course.jacobian.norm().max(STIFFNESS);
    let of = |(entry, &(low, high)): (usize, &(f64, f64))| {
        let reach = course.estimates.iter().map(|own| own.jacobian.row(entry).norm()).fold(0.0, f64::max);
        [(low, -1.0), (high, 1.0)].map(|(bound, side)| Penalty { entry, bound, weight: side * stiffness / reach })
    };
    bounds.iter().enumerate().flat_map(of).filter(|own| own.bound.is_finite() && own.weight.is_finite()).collect()
}

impl Fit<'_> {
    fn squares(&self, course: Course) -> Squares<Course> {
        let excesses = course
            .estimates
            .iter()
            .flat_map(|estimate| self.penalties.iter().map(|own| own.weight * (estimate.value[own.entry] - own.bound)));
        let residuals = course.unknowns.iter().chain(&course.residuals).copied().chain(excesses).collect();
        let one_sided = course.estimates.len() * self.penalties.len();
        Squares::new(course.unknowns.as_slice().to_vec(), residuals, one_sided, course)
    }

    fn descend(&mut self, start: Course) -> Option<Squares<Course>> {
        let method = GaussNewton {
            bounds: Vec::new(),
            relative_tolerance: 0.0,
            absolute_tolerance: ENOUGH,
            most_steps: MOST_STEPS,
        };
        let mut at = self.squares(start);
        method.descend(self, &mut at).ok().map(|()| at)
    }

    fn is_suspect(best: &Squares<Course>) -> bool {
        let expected = best.detail.residuals.len() as f64;
        best.sum > expected + SUSPECT * (2.0 * expected).sqrt()
    }

    /// The best of an optimum and those on either side of it. Another must be clearly better to replace it.
    fn restart(&mut self, mut best: Squares<Course>) -> Squares<Course> {
        for start in self.window.other_starts(&best.detail).into_iter().flatten() {
            let other = self.window.course(self.observer, start, self.sizes).and_then(|start| self.descend(start));
            best = other.filter(|other| other.sum < best.sum - 1.0).unwrap_or(best);
        }
        best
    }
}

impl SumOfSquares for Fit<'_> {
    type Detail = Course;

    fn evaluate(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Squares<Course>>>> {
        let of = |point: &Vec<f64>| {
            let course = self.window.course(self.observer, DVector::from_column_slice(point), self.sizes)?;
            Some(self.squares(course))
        };
        Ok(points.iter().map(of).collect())
    }

    fn jacobian(&mut self, at: &Squares<Course>) -> Budgeted<DMatrix<f64>> {
        let ordinary = at.detail.ordinary_rows();
        let (first, mut rows) = (ordinary.nrows(), ordinary.resize_vertically(at.residuals.len(), 0.0));
        let pairs = at.detail.estimates.iter().flat_map(|stage| self.penalties.iter().map(move |own| (stage, own)));
        for (row, (stage, penalty)) in (first..).zip(pairs) {
            rows.set_row(row, &(stage.jacobian.row(penalty.entry) * penalty.weight));
        }
        Ok(rows)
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
        let may_restart = self.rest <= 1;
        let mut fit = Fit { penalties: penalties(&start, &observer.unknowns.bounds), window: self, observer, sizes };
        let best = fit.descend(start)?;
        let restarts = may_restart && Fit::is_suspect(&best);
        let course = if restarts { fit.restart(best).detail } else { best.detail };
        self.rest = if restarts { length.div_ceil(RESTARTS_IN_A_WINDOW) } else { self.rest.saturating_sub(1) };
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
