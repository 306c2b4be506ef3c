//! Runs a strategy, from a plan to a solution. What to run has been decided before.

use super::fit::{Outcome, describe_fit};
use super::opening::{Handover, open};
use super::scales::Scales;
use super::search::{Found, Search};
use super::status::Assessment;
use super::strategy::{MOST_GROWTH, Strategy};
use super::surrogate::{self, NoiseEstimate, Surrogate};
use super::verify::check;
use crate::error::{Error, Result};
use crate::halt::{Halt, Stop};
use crate::model::{Model, Plan, Scenario};
use crate::ocp::{Encoding, Window, error_growth, estimate_ranges};
use crate::optim::{self, FitEnding, Memory, Progress, Settings};
use crate::sim::BatchSimulator;
use crate::solution::Solution;
use std::time::Instant;

/// The file's guess, with its grids laid over the final time that it gives.
pub fn guess(model: &Model, scenario: &Scenario) -> Plan {
    let mut plan = model.guess();
    let encoding = Encoding::new(model, scenario, plan.clone(), Window::default());
    plan.clone_from(&encoding.template);
    model.planned_inputs().for_each(|input| encoding.lay_grid(input, &mut plan));
    plan
}

/// A solve, and what it has shown about shooting.
pub struct Attempt {
    /// An error if nothing could be simulated, or if the search ended early for the horizon to be split.
    pub solution: Result<Solution>,
    /// How much errors grow over the horizon, if multiple shooting should be tried for that reason.
    pub growth: Option<f64>,
    pub simulations: u64,
    pub seconds: f64,
}

struct Driver<'d, 'a> {
    batch: &'d mut BatchSimulator<'a>,
    strategy: &'d Strategy,
    halt: &'d Halt,
    observer: &'d mut dyn FnMut(&Progress),
}

impl Driver<'_, '_> {
    /// The opening, then MADS. An external model's answer also gets an estimate of its noise.
    fn search(&mut self, start: Plan) -> (Found, Option<NoiseEstimate>, Option<Outcome>) {
        let began = Instant::now();
        let handover = open(self.batch, (start, self.strategy), self.halt, self.observer);
        let (noise, seconds) = (handover.noise.clone(), began.elapsed().as_secs_f64());
        let fit = handover.fit.map(|fit| (fit, handover.plan.clone()));
        let mut found = self.run_mads(handover);
        fit.iter().for_each(|(fit, plan)| self.keep_fit(*fit, plan, &mut found));
        found.seconds += seconds;
        let is_wanted = self.batch.compiled.model.external.is_some() && found.stop == Stop::Converged;
        let noise = noise.or_else(|| is_wanted.then(|| self.allow_for_noise(&mut found))?);
        (found, noise, fit.map(|((outcome, _), _)| outcome))
    }

    /// Adds what a fit has shown to the result of the poll after it. Its plan is the answer if there was no time for that.
    fn keep_fit(&mut self, (outcome, is_out_of_work): (Outcome, bool), plan: &Plan, found: &mut Found) {
        if found.checked.is_err() && matches!(found.stop, Stop::MaxTime | Stop::Interrupted) {
            self.batch.obey(Halt::default());
            found.checked = check(self.batch, plan, None, 1.0);
            self.batch.obey(self.halt.clone());
        }
        let (evidence, data) = (&mut found.evidence, &self.batch.compiled.model.estimation.data);
        if data.as_ref().is_some_and(|data| data.is_plain) && outcome != Outcome::Finished(FitEnding::Stalled) {
            evidence.is_stationary = outcome == Outcome::Finished(FitEnding::Stationary);
            (evidence.has_stalled, evidence.is_poll_complete, evidence.is_out_of_work) =
                (!evidence.is_stationary, false, is_out_of_work);
            found.stop = match (outcome, found.stop) {
                (Outcome::Stopped(stop), Stop::Converged) => stop,
                (Outcome::Finished(FitEnding::OutOfSteps), Stop::Converged) => Stop::MaxIterations,
                (_, stop) => stop,
            };
        }
    }

    fn run_mads(&mut self, Handover { plan, settings, record, noise, .. }: Handover) -> Found {
        let check = &|batch: &mut BatchSimulator, plan: &Plan, scales: &Scales, tightening: f64| {
            check(batch, plan, Some(&scales.scaling), tightening)
        };
        // With no SQP to steer it, a poll could only wander among the infeasible points.
        let mut memory = Memory::default();
        memory.eta = (noise.is_some() && !settings.uses(optim::Search::Model)).then_some(0.0);
        let search = Search {
            window: Window::default(),
            settings,
            memory,
            record,
            scales: None,
            margin: noise.map_or(0.0, |noise| noise.margin),
            halt: self.halt,
            check,
            observer: self.observer,
        };
        search.run(self.batch, plan)
    }

    /// Estimates the noise at a feasible answer, and searches again if that has less margin than the noise calls for.
    fn allow_for_noise(&mut self, found: &mut Found) -> Option<NoiseEstimate> {
        let (checked, began) = (found.checked.as_ref().ok().filter(|checked| checked.feasible)?, Instant::now());
        let settings = self.strategy.refining();
        let left = Settings {
            max_simulations: settings.max_simulations - found.record.progress.simulations,
            ..settings.clone()
        };
        let observer = &mut |_: &Progress| {};
        let (mut evaluator, point) =
            Surrogate::new(self.batch, (&checked.plan, Some(found.scales.clone())), &left, self.halt, observer);
        let centre = evaluator.sample(vec![point]).ok().and_then(|mut own| own.remove(0));
        let noise = centre.and_then(|centre| surrogate::assess(&mut evaluator, &centre).ok()?);
        found.record.append(evaluator.into_record(), 0.0);
        found.seconds += began.elapsed().as_secs_f64();
        let model = &self.batch.compiled.model;
        if noise
            .as_ref()
            .is_some_and(|noise| noise.margin > 0.0 && !noise.unsure(model, &checked.constraints).is_empty())
        {
            let (record, noise) = (std::mem::take(&mut found.record), noise.clone());
            let again = self.run_mads(Handover { record, noise, ..Handover::new(checked.plan.clone(), settings) });
            (found.record, found.seconds, found.stop) = (again.record, found.seconds + again.seconds, again.stop);
            if let Some(checked) = again.checked.ok().filter(|again| again.feasible) {
                (found.checked, found.evidence.multipliers) = (Ok(checked), again.evidence.multipliers);
            }
        }
        noise
    }

    /// A search that has to be repeated is too expensive with an external model, so its growth is measured first.
    fn growth_beforehand(&mut self, start: &Plan) -> Option<f64> {
        (self.batch.compiled.model.external.is_some() && self.strategy.may_split()).then_some(())?;
        let estimates = estimate_ranges(self.batch, std::slice::from_ref(start), self.halt);
        let growth = (!estimates.is_empty()).then(|| error_growth(self.batch, start, &estimates));
        growth.filter(|growth| *growth > MOST_GROWTH && growth.is_finite())
    }
}

/// `with_rows` keeps the trajectories.
pub fn solve(
    batch: &mut BatchSimulator,
    (start, strategy): (Plan, &Strategy),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
    with_rows: bool,
) -> Result<Attempt> {
    let model = &batch.compiled.model;
    strategy.check_size(batch.compiled)?;
    let mut driver = Driver { batch, strategy, halt, observer };
    if let growth @ Some(_) = driver.growth_beforehand(&start) {
        let solution = Err(Error::simulation("errors grow too much for one simulation"));
        return Ok(Attempt { solution, growth, simulations: 1 + model.states.len() as u64, seconds: 0.0 });
    }
    let (found, noise, fit) = driver.search(start.clone());
    let Found { checked, stop, record, seconds, scales, mut growth, evidence, .. } = found;
    let Progress { simulations, failed, .. } = record.progress;
    let solution = checked.map(|checked| {
        let mut solution = checked.describe(model, batch.scenarios, with_rows);
        (solution.stop, solution.simulations, solution.failed_simulations) = (stop, simulations, failed);
        (solution.iterations, solution.seconds, solution.details.history) = (record.iterations, seconds, record.rows);
        solution.strategy = Some(strategy.describe(model));
        describe_fit(batch, &checked.plan, fit, &mut solution);
        noise.iter().for_each(|noise| noise.report(model, &mut solution));
        let assessment = Assessment::new(batch, strategy, (&start, &checked, &scales), evidence, stop);
        growth = assessment.growth.filter(|_| strategy.may_split() && stop == Stop::Converged).or(growth);
        assessment.report(batch, &checked, &mut solution);
        solution
    });
    Ok(Attempt { solution, growth, simulations, seconds })
}

pub fn simulate(batch: &mut BatchSimulator, plan: &Plan, with_rows: bool) -> Result<Solution> {
    let began = Instant::now();
    let mut solution = check(batch, plan, None, 1.0)?.describe(&batch.compiled.model, batch.scenarios, with_rows);
    describe_fit(batch, plan, None, &mut solution);
    Ok(Solution { seconds: began.elapsed().as_secs_f64(), ..solution })
}
