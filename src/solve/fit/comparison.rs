//! The residuals of a plan, as a function of its variables.

use super::readings::readings;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{End, Layout, Model, Plan};
use crate::ocp::{Encoding, Window, estimate_ranges};
use crate::optim::linalg::dot;
use crate::optim::{Budget, Budgeted};
use crate::sim::{Accuracy, BatchSimulator, Job};
use crate::timings::Phase;

/// A trial is not worth finishing if it takes this many steps, plus this multiple of those that the best point takes.
const SPARE_STEPS: f64 = 200.0;
const MOST_STEP_FACTOR: f64 = 20.0;
/// What the best point is taken to need while none can be simulated.
const UNKNOWN_STEPS: f64 = 1e3;
/// The readings come from the dense output, which must not span the whole log.
const FEWEST_STEPS: f64 = 8.0;
/// The accuracy is chosen again when the sum falls to this share. The states' sizes settle once the fit is roughly right.
const RESCALING_FALL: f64 = 0.25;

/// A step evaluates the model about this many times as often as a reading does.
const READINGS_PER_STEP: f64 = 6.0;

/// The first part of each experiment.
pub struct Prefix {
    /// For each scenario: the time of its last reading, and how many readings it has.
    ends: Vec<f64>,
    counts: Vec<usize>,
}

impl Prefix {
    /// This share of each experiment's rows.
    pub fn new(model: &Model, share: f64) -> Prefix {
        let end = |scenario: usize| {
            let times = &model.estimation.data.as_ref()?.experiment(scenario).times;
            times.get((share * times.len() as f64) as usize).copied()
        };
        let ends: Vec<f64> = (0..model.layout.scenarios).map(|own| end(own).unwrap_or(f64::INFINITY)).collect();
        let mut counts = vec![0; ends.len()];
        readings(model).for_each(|own| counts[own.scenario] += usize::from(own.time <= ends[own.scenario]));
        Prefix { ends, counts }
    }

    /// Nothing after it need be simulated, unless the final time means something to the model.
    fn shorten(&self, model: &Model, plan: &mut Plan) {
        let ends = plan.numbers[model.layout.final_times()].iter_mut().zip(&self.ends);
        ends.filter(|_| matches!(model.end, End::Fixed(_)))
            .for_each(|(end, own)| *end = own.max(model.start).min(*end));
    }
}

pub struct Comparison<'c, 'a> {
    batch: &'c mut BatchSimulator<'a>,
    encoding: Encoding<'a>,
    point: Vec<f64>,
    halt: &'c Halt,
    accuracy: Accuracy,
    /// The sum of squares at the point for which that was chosen.
    scaled_at: f64,
    pub budget: Budget,
    /// In about nanoseconds.
    pub work: f64,
}

/// A discrete variable is left where it is.
pub fn bounds(model: &Model, plan: &Plan) -> Vec<(f64, f64)> {
    let pairs = model.variables.iter().zip(&plan.numbers[Layout::VARIABLES..]);
    pairs
        .map(|(own, &value)| if own.domain.is_discrete() { (value, value) } else { (own.domain.min, own.domain.max) })
        .collect()
}

impl<'c, 'a> Comparison<'c, 'a> {
    pub fn new(batch: &'c mut BatchSimulator<'a>, plan: &Plan, halt: &'c Halt, most: u64) -> Self {
        let model = &batch.compiled.model;
        let encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), Window::default());
        let (point, accuracy, budget) = (encoding.encode(plan), Accuracy::for_range_estimate(model), Budget::new(most));
        let mut comparison =
            Comparison { batch, encoding, point, halt, accuracy, scaled_at: f64::INFINITY, budget, work: 0.0 };
        comparison.choose_accuracy(plan);
        comparison
    }

    fn choose_accuracy(&mut self, plan: &Plan) {
        let estimates = estimate_ranges(self.batch, std::slice::from_ref(plan), self.halt);
        let usual = estimates.iter().map(|estimate| estimate.steps).reduce(f64::max).unwrap_or(UNKNOWN_STEPS);
        let accuracy = Accuracy::for_search(self.encoding.model, &estimates, 1.0);
        self.accuracy =
            Accuracy { fewest_steps: FEWEST_STEPS, most_steps: SPARE_STEPS + MOST_STEP_FACTOR * usual, ..accuracy };
    }

    pub fn plan(&self, variables: &[f64]) -> Plan {
        let mut point = self.point.clone();
        let continuous = self.encoding.model.variables.iter().enumerate().filter(|(_, own)| !own.domain.is_discrete());
        continuous.for_each(|(index, _)| point[index] = variables[index]);
        self.encoding.decode(&point)
    }

    /// Those of each plan in each scenario, where it can be simulated.
    fn simulate(&mut self, plans: &[Plan]) -> Budgeted<Vec<Option<Vec<f64>>>> {
        self.budget.spend(plans.len() as u64)?;
        let _timed = Phase::Simulation.begin();
        let job_list = self.batch.job_list(plans);
        let mut jobs = job_list.jobs();
        let samples = self.batch.sample(&jobs, self.halt);
        Job::attach(&mut jobs, &samples);
        let mut found = Vec::new();
        for block in jobs.chunks(LANES) {
            self.halt.reason().map_or(Ok(()), Err)?;
            found.extend(self.batch.simulator().residuals(block, &self.accuracy));
            let rows = found.last().and_then(Option::as_ref).map_or(0, Vec::len);
            self.work +=
                (self.batch.simulator().effort() + rows as f64 / READINGS_PER_STEP) * self.batch.compiled.step_work();
        }
        found.iter_mut().zip(&samples).filter(|(_, samples)| samples.is_err()).for_each(|(own, _)| *own = None);
        Ok(found)
    }

    /// Of all readings, or of those in a `prefix`.
    pub fn residuals(&mut self, points: &[Vec<f64>], prefix: Option<&Prefix>) -> Budgeted<Vec<Option<Vec<f64>>>> {
        let mut plans: Vec<Plan> = points.iter().map(|point| self.plan(point)).collect();
        plans.iter_mut().for_each(|plan| prefix.iter().for_each(|own| own.shorten(self.encoding.model, plan)));
        let joined = |scenarios: &[Option<Vec<f64>>]| {
            scenarios.iter().enumerate().try_fold(Vec::new(), |mut all, (index, own)| {
                all.extend(own.as_ref()?.iter().take(prefix.map_or(usize::MAX, |prefix| prefix.counts[index])));
                Some(all)
            })
        };
        let all: Vec<Option<Vec<f64>>> =
            self.simulate(&plans)?.chunks(self.batch.scenarios.len()).map(joined).collect();
        let sums = all.iter().map(|own| own.as_ref().map_or(f64::INFINITY, |own| dot(own, own)));
        let best = sums.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).filter(|_| prefix.is_none());
        if let Some((best, sum)) = best.filter(|best| best.1 < RESCALING_FALL * self.scaled_at) {
            self.choose_accuracy(&plans[best]);
            self.scaled_at = sum;
        }
        Ok(all)
    }
}
