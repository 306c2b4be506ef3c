//! The residuals of a plan, as a function of its variables.

use super::readings::readings;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{End, Layout, Model, Plan, Variable};
use crate::ocp::{Encoding, Window, estimate_ranges};
use crate::optim::{Budget, Budgeted, Likelihood, Parameter};
use crate::sim::{Accuracy, BatchSimulator, Job};
use crate::timings::Phase;
use std::ops::Range;

/// A trial is not worth finishing if it takes this many steps, plus this multiple of those that the best point takes.
const SPARE_STEPS: f64 = 200.0;
const MOST_STEP_FACTOR: f64 = 20.0;
/// What the best point is taken to need while none can be simulated.
const UNKNOWN_STEPS: f64 = 1e3;
/// The readings come from the dense output, which must not span the whole log.
const FEWEST_STEPS: f64 = 8.0;
/// The accuracy is chosen again when the sum falls to this share. The states' sizes settle once the fit is roughly right.
const RESCALING_FALL: f64 = 0.1;

/// A step evaluates the model about this many times as often as a reading does.
const READINGS_PER_STEP: f64 = 6.0;
/// A reading also takes about these nanoseconds whatever the model, for its interpolation, its stop and its row of the Jacobian.
const READING_WORK: f64 = 1e3;

/// The first part of each experiment, or all of it.
pub struct Part {
    /// For each scenario: the time of its last reading, and its rows among all.
    ends: Vec<f64>,
    rows: Vec<Range<usize>>,
    likelihood: Likelihood,
    pub share: f64,
}

impl Part {
    /// This share of each experiment's rows.
    pub fn new(model: &Model, share: f64) -> Part {
        let end = |scenario: usize| {
            let times = &model.estimation.data.as_ref()?.experiment(scenario).times;
            times.get((share * times.len() as f64) as usize).copied()
        };
        let ends: Vec<f64> = (0..model.layout.scenarios).map(|own| end(own).unwrap_or(f64::INFINITY)).collect();
        let (mut rows, mut likelihood, mut count) = (vec![0..0; ends.len()], Likelihood::default(), 0);
        for reading in readings(model).filter(|own| own.time <= ends[own.scenario]) {
            let own = &mut rows[reading.scenario];
            *own = if Range::is_empty(own) { count } else { own.start }..count + reading.rows();
            likelihood.noises.extend(reading.has_varying_noise.then_some(count + 1));
            count = own.end;
        }
        Part { ends, rows, likelihood, share }
    }

    /// Nothing after it need be simulated, unless the final time means something to the model.
    fn shorten(&self, model: &Model, plan: &mut Plan) {
        let ends = plan.numbers[model.layout.final_times()].iter_mut().zip(&self.ends);
        ends.filter(|_| matches!(model.end, End::Fixed(_)))
            .for_each(|(end, own)| *end = own.max(model.start).min(*end));
    }

    /// The unknowns and the rows of a fit to it. A discrete variable is left where the plan has it.
    pub fn structure(&self, model: &Model, plan: &Plan) -> (Vec<Parameter>, Likelihood) {
        let parameter = |(index, own): (usize, &Variable)| {
            let value = plan.numbers[Layout::VARIABLES + index];
            Parameter {
                bounds: if own.domain.is_discrete() { (value, value) } else { (own.domain.min, own.domain.max) },
                is_logarithm: own.logarithmic.is_some(),
                own_rows: own.experiment.as_ref().map(|&(_, scenario)| (index - scenario, self.rows[scenario].clone())),
            }
        };
        (model.variables.iter().enumerate().map(parameter).collect(), self.likelihood.clone())
    }
}

pub struct Comparison<'c, 'a> {
    batch: &'c mut BatchSimulator<'a>,
    encoding: Encoding<'a>,
    point: Vec<f64>,
    accuracy: Accuracy,
    /// The sum of squares at the point for which that was chosen.
    scaled_at: f64,
    pub budget: Budget,
    /// In about nanoseconds.
    pub work: f64,
}

impl<'c, 'a> Comparison<'c, 'a> {
    pub fn new(batch: &'c mut BatchSimulator<'a>, plan: &Plan, halt: Halt, most: u64) -> Self {
        batch.obey(halt);
        let model = &batch.compiled.model;
        let encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), Window::default());
        let (point, accuracy, budget) = (encoding.encode(plan), Accuracy::for_range_estimate(model), Budget::new(most));
        let mut comparison =
            Comparison { batch, encoding, point, accuracy, scaled_at: f64::INFINITY, budget, work: 0.0 };
        comparison.choose_accuracy(plan);
        comparison
    }

    pub fn obey(&mut self, halt: Halt) {
        self.batch.obey(halt);
    }

    fn choose_accuracy(&mut self, plan: &Plan) {
        let halt = self.batch.halt().clone();
        let estimates = estimate_ranges(self.batch, std::slice::from_ref(plan), &halt);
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

    /// The first `wanted` or more of each plan in each scenario, where it can be simulated.
    fn simulate(&mut self, plans: &[Plan], wanted: usize) -> Budgeted<Vec<Option<Vec<f64>>>> {
        self.budget.spend(plans.len() as u64)?;
        let _timed = Phase::Simulation.begin();
        let job_list = self.batch.job_list(plans);
        let mut jobs = job_list.jobs();
        let halt = self.batch.halt().clone();
        let samples = self.batch.sample(&jobs, &halt);
        Job::attach(&mut jobs, &samples);
        let mut found = Vec::new();
        for block in jobs.chunks(LANES) {
            found.extend(self.batch.simulator().residuals(block, &self.accuracy, wanted));
            // A simulation that was cut short must not pass for one that failed.
            halt.reason().map_or(Ok(()), Err)?;
            let rows = found.last().and_then(Option::as_ref).map_or(0, Vec::len);
            self.work +=
                (self.batch.simulator().effort() + rows as f64 / READINGS_PER_STEP) * self.batch.compiled.step_work();
            self.work += rows as f64 * READING_WORK;
        }
        found.iter_mut().zip(&samples).filter(|(_, samples)| samples.is_err()).for_each(|(own, _)| *own = None);
        Ok(found)
    }

    /// As `Likelihood` has them.
    pub fn values(&mut self, points: &[Vec<f64>], part: &Part) -> Budgeted<Vec<Option<Vec<f64>>>> {
        let mut plans: Vec<Plan> = points.iter().map(|point| self.plan(point)).collect();
        plans.iter_mut().for_each(|plan| part.shorten(self.encoding.model, plan));
        let joined = |scenarios: &mut [Option<Vec<f64>>]| {
            let mut own = scenarios.iter_mut().zip(&part.rows).map(|(own, rows)| {
                own.take().filter(|own| own.len() >= rows.len()).map(|mut own| {
                    own.truncate(rows.len());
                    own
                })
            });
            let first = own.next()??;
            own.try_fold(first, |mut all, own| own.map(|own| all.extend(own)).map(|()| all))
        };
        let wanted = part.rows.iter().map(Range::len).max().unwrap_or(0);
        let all: Vec<Option<Vec<f64>>> =
            self.simulate(&plans, wanted)?.chunks_mut(part.rows.len()).map(joined).collect();
        let sums = all.iter().map(|own| own.as_ref().map_or(f64::INFINITY, |own| part.likelihood.squares(own).0));
        let best = sums.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).filter(|_| part.share == 1.0);
        if let Some((best, sum)) = best.filter(|best| best.1 < RESCALING_FALL * self.scaled_at) {
            // It has been chosen for the first point already.
            if std::mem::replace(&mut self.scaled_at, sum).is_finite() || self.budget.spent.simulations > 1 {
                self.choose_accuracy(&plans[best]);
            }
        }
        Ok(all)
    }
}
