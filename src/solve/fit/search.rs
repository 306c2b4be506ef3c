//! Fits the variables to the data by Gauss-Newton, as the search that MADS then polls around.

use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Layout, Model, Plan};
use crate::ocp::{Encoding, Window, estimate_ranges};
use crate::optim::linalg::dot;
use crate::optim::{Budget, Budgeted, LeastSquares, Progress, Random, Restarts, Settings, Squares};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, Job};
use crate::timings::Phase;

/// A trial is wild, and not worth finishing, if it takes this many steps plus this multiple of the best point's.
const WILD_STEPS: (f64, f64) = (200.0, 20.0);
/// Restarts begin at the best of this many random points. They stop once two in a row return to the best optimum, each
/// of which counts as this many that end at a worse one.
const SAMPLES: usize = 48;
const IDLE_RESTARTS: usize = 4;

/// The residuals of a plan, as a function of its variables.
pub struct Comparison<'c, 'a> {
    batch: &'c mut BatchSimulator<'a>,
    encoding: Encoding<'a>,
    point: Vec<f64>,
    halt: &'c Halt,
    /// The least sum of squares so far, and that at which the accuracy was last chosen.
    sums: (f64, f64),
    accuracy: Accuracy,
    budget: Budget,
}

/// A discrete variable is left where it is.
pub fn bounds(model: &Model, plan: &Plan) -> Vec<(f64, f64)> {
    let pairs = model.variables.iter().zip(&plan.numbers[Layout::VARIABLES..]);
    pairs
        .map(|(own, &value)| if own.domain.is_discrete() { (value, value) } else { (own.domain.min, own.domain.max) })
        .collect()
}

/// The sensor of each residual, with its scenario, its time and its reading.
pub fn readings(model: &Model) -> impl Iterator<Item = (usize, usize, f64, f64)> {
    let count = model.estimation.sensors.len();
    let experiments = model
        .estimation
        .data
        .iter()
        .flat_map(|data| (0..model.layout.scenarios).map(|index| (index, data.experiment(index))));
    let all = experiments.flat_map(move |(scenario, own)| {
        own.readings
            .iter()
            .enumerate()
            .map(move |(at, &reading)| (at % count, scenario, own.times[at / count], reading))
    });
    all.filter(|own| !own.3.is_nan())
}

/// The norm of the readings about their means, each over its noise.
pub fn data_size(model: &Model) -> f64 {
    let mut totals = vec![(0.0, 0.0); model.estimation.sensors.len()];
    readings(model)
        .for_each(|(sensor, _, _, reading)| totals[sensor] = (totals[sensor].0 + reading, totals[sensor].1 + 1.0));
    let square = |(sensor, _, _, reading): (usize, usize, f64, f64)| {
        let away = (reading - totals[sensor].0 / totals[sensor].1).abs().max(1e-3 * reading.abs());
        (away / model.estimation.sensors[sensor].noise.unwrap_or(1.0)).powi(2)
    };
    Some(readings(model).map(square).sum::<f64>().sqrt()).filter(|size| *size > 0.0).unwrap_or(1.0)
}

impl<'c, 'a> Comparison<'c, 'a> {
    pub fn new(batch: &'c mut BatchSimulator<'a>, plan: &Plan, halt: &'c Halt, most: u64) -> Self {
        let model = &batch.compiled.model;
        let encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), Window::default());
        let (point, accuracy, sums) =
            (encoding.encode(plan), Accuracy::for_range_estimate(model), (f64::INFINITY, f64::INFINITY));
        let mut comparison = Comparison { batch, encoding, point, halt, sums, accuracy, budget: Budget::new(most) };
        comparison.estimate_ranges(plan);
        comparison
    }

    fn estimate_ranges(&mut self, plan: &Plan) {
        let estimates = estimate_ranges(self.batch, std::slice::from_ref(plan), self.halt);
        let usual = estimates.iter().map(|estimate| estimate.steps).reduce(f64::max).unwrap_or(1e3);
        let accuracy = Accuracy::for_search(self.encoding.model, &estimates, 1.0);
        self.accuracy = Accuracy { fewest_steps: 8.0, most_steps: WILD_STEPS.0 + WILD_STEPS.1 * usual, ..accuracy };
    }

    pub fn plan(&self, variables: &[f64]) -> Plan {
        let mut point = self.point.clone();
        let continuous = self.encoding.model.variables.iter().enumerate().filter(|(_, own)| !own.domain.is_discrete());
        continuous.for_each(|(index, _)| point[index] = variables[index]);
        self.encoding.decode(&point)
    }

    pub fn residuals(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Vec<f64>>>> {
        self.budget.spend(points.len() as u64)?;
        let _timed = Phase::Simulation.begin();
        let plans: Vec<Plan> = points.iter().map(|point| self.plan(point)).collect();
        let job_list = self.batch.job_list(&plans);
        let mut jobs = job_list.jobs();
        let samples = self.batch.sample(&jobs, self.halt);
        Job::attach(&mut jobs, &samples);
        let mut found = Vec::new();
        for block in jobs.chunks(LANES) {
            self.halt.reason().map_or(Ok(()), Err)?;
            found.extend(self.batch.simulator().residuals(block, &self.accuracy));
        }
        found.iter_mut().zip(&samples).filter(|(_, samples)| samples.is_err()).for_each(|(own, _)| *own = None);
        let joined = |own: &mut [Option<Vec<f64>>]| {
            own.iter_mut()
                .map(Option::take)
                .reduce(|all, next| all.zip(next).map(|(all, next)| [all, next].concat()))?
        };
        let all: Vec<Option<Vec<f64>>> = found.chunks_mut(self.batch.scenarios.len()).map(joined).collect();
        let sums = all.iter().map(|own| own.as_ref().map_or(f64::INFINITY, |own| dot(own, own)));
        if let Some((best, sum)) =
            sums.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).filter(|best| best.1 < self.sums.0)
        {
            // The states' sizes settle once the fit is roughly right.
            if sum < 0.25 * self.sums.1 {
                self.estimate_ranges(&plans[best]);
                self.sums.1 = sum;
            }
            self.sums.0 = sum;
        }
        Ok(all)
    }
}

/// Anywhere within finite bounds, evenly over the decades if they are many, and else within a decade of `near`.
fn sample(random: &mut Random, (low, high): (f64, f64), near: f64) -> f64 {
    match (high - low).is_finite() {
        true if low > 0.0 && high > 30.0 * low => random.between(low.ln(), high.ln()).exp(),
        true => random.between(low, high),
        false => near * 10f64.powf(random.between(-1.0, 1.0)),
    }
    .clamp(low, high)
}

fn descend_and_restart(
    fitter: &mut LeastSquares,
    best: &mut Option<Squares>,
    start: Vec<f64>,
    (bounds, settings): (&[(f64, f64)], &Settings),
) -> Budgeted<()> {
    *best = fitter.rank(std::slice::from_ref(&start))?.pop();
    best.iter_mut().try_for_each(|best| fitter.descend(best, None))?;
    let most = if let Restarts::AtMost(most) = settings.restarts { most } else { SAMPLES };
    let (mut random, mut starts) = (Random::new(settings.seed), Vec::new());
    let near = best.as_ref().map_or(start, |best| best.point.clone());
    for _ in (0..SAMPLES / LANES).filter(|_| most > 0) {
        let point = |_| bounds.iter().zip(&near).map(|(&bounds, &near)| sample(&mut random, bounds, near)).collect();
        starts.extend(
            fitter.rank(&(0..LANES).map(point).collect::<Vec<_>>())?.into_iter().map(|own| (own.sum, own.point)),
        );
    }
    starts.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut idle = 0;
    for (_, start) in starts.into_iter().take(most) {
        let Some(mut other) = fitter.rank(&[start])?.pop() else { continue };
        let (outcome, old) =
            (fitter.descend(&mut other, best.as_ref()), best.as_ref().map_or(f64::INFINITY, |best| best.sum));
        // Another optimum, even a worse one, shows that there may be more.
        let (is_better, is_same) =
            (other.sum < old * (1.0 - 1e-6), best.as_ref().is_some_and(|best| fitter.is_near(&other, best)));
        idle = if is_better && old - other.sum > fitter.noise() {
            0
        } else {
            idle + if is_same { IDLE_RESTARTS } else { 1 }
        };
        if is_better {
            *best = Some(other);
        }
        outcome?;
        if !matches!(settings.restarts, Restarts::AtMost(_)) && idle >= 2 * IDLE_RESTARTS {
            break;
        }
    }
    Ok(())
}

pub struct Fitted {
    /// `None` if no point could be simulated.
    pub plan: Option<Plan>,
    pub spent: Progress,
    /// Whether it ended before the budget did.
    pub is_finished: bool,
    pub is_stationary: bool,
}

/// The best fit that Gauss-Newton finds, from `plan` and from the restarts that `settings` allow.
pub fn fit(batch: &mut BatchSimulator, plan: &Plan, settings: &Settings, halt: &Halt) -> Fitted {
    let model = &batch.compiled.model;
    batch.obey(halt.clone());
    let (bounds, start, mut best) =
        (bounds(model, plan), plan.numbers[Layout::VARIABLES..][..model.variables.len()].to_vec(), None);
    let mut comparison = Comparison::new(batch, plan, halt, settings.max_simulations);
    let mut residuals = |points: &[Vec<f64>]| comparison.residuals(points);
    let mut fitter = LeastSquares::new(&mut residuals, bounds.clone(), data_size(model));
    // MADS finds the budget as it has been left, and says why it ended.
    let is_finished = descend_and_restart(&mut fitter, &mut best, start, (&bounds, settings)).is_ok();
    Fitted {
        plan: best.as_ref().map(|best| comparison.plan(&best.point)),
        spent: comparison.budget.spent,
        is_finished,
        is_stationary: best.is_some_and(|best| best.is_stationary),
    }
}
