//! A whole solve or simulation, from a plan to a solution with its warnings.

use super::fit::describe_fit;
use super::opening::{Opening, estimate_noise_at, open};
use super::search::{Found, Scales, Search};
use super::settings::{HOPELESS, may_split, segments_for};
use super::surrogate::NoiseEstimate;
use super::verify::check;
use crate::error::{Error, Result, brief};
use crate::halt::{Halt, Stop};
use crate::model::{Model, Plan, Scenario};
use crate::ocp::{Encoding, Window, error_growth, estimate_ranges, is_dense_possible, preference};
use crate::optim;
use crate::optim::{Iteration, MOST_UNKNOWNS, Memory, Preference, Progress, Settings};
use crate::problem::limits;
use crate::sim::BatchSimulator;
use crate::solution::Solution;
use std::time::Instant;

/// An unknown this many times its scale from the guess has probably not stopped at an optimum.
const RUNAWAY: f64 = 1e9;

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

fn refuse_too_many(batch: &BatchSimulator, unknowns: usize) -> Result<()> {
    if is_dense_possible(batch.compiled, unknowns)
        || preference(batch.compiled, unknowns, false) == Preference::StagesOnly
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{unknowns} unknowns with {} results per simulation are past the limit of {} unknowns, or {} for their product, \
         since this problem cannot be searched stage by stage; use fewer scenarios or intervals",
        batch.width(),
        limits::UNKNOWNS,
        limits::DIFFERENCES
    )))
}

/// MADS, after what has been `spent` already.
fn run_mads(
    batch: &mut BatchSimulator,
    Opening { plan, settings, spent, mut history, noise_estimate }: Opening,
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
) -> Found {
    let check = &|batch: &mut BatchSimulator, plan: &Plan, scales: &Scales, tightening: f64| {
        check(batch, plan, Some(&scales.scaling), tightening)
    };
    let total = |now: &Progress| Progress {
        simulations: spent.simulations + now.simulations,
        failed: spent.failed + now.failed,
        ..*now
    };
    // With no SQP to steer it, a poll could only wander among the infeasible points.
    let mut memory = Memory::default();
    memory.eta = (noise_estimate.is_some() && !settings.uses(optim::Search::Model)).then_some(0.0);
    let (margin, observer) =
        (noise_estimate.map_or(0.0, |noise_estimate| noise_estimate.margin), &mut |now: &Progress| {
            observer(&total(now))
        });
    let mut found = Search { window: Window::default(), settings, memory, scales: None, margin, halt, check, observer }
        .run(batch, plan);
    let before = history.last().map_or(0, |row| row.number);
    let continued = |row: Iteration| Iteration {
        number: before + row.number,
        simulations: spent.simulations + row.simulations,
        ..row
    };
    history.extend(found.history.drain(..).map(continued));
    Found { progress: total(&found.progress), iterations: before + found.iterations, history, ..found }
}

/// An external model's answer is searched again if it has less margin than its noise calls for.
fn search(
    batch: &mut BatchSimulator,
    (start, settings): (Plan, Settings),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
) -> (Found, Option<NoiseEstimate>) {
    let (model, began) = (&batch.compiled.model, Instant::now());
    let opening = open(batch, (start, settings.clone()), halt, observer);
    let (noise_estimate, before) = (opening.noise_estimate.clone(), began.elapsed().as_secs_f64());
    let mut found = run_mads(batch, opening, halt, observer);
    found.seconds += before;
    let left = |spent: &Progress| Settings {
        max_simulations: settings.max_simulations - spent.simulations,
        is_warm: true,
        restarts: Some(0),
        ..settings.clone()
    };
    let is_wanted = model.external.is_some() && noise_estimate.is_none() && found.stop == Stop::Converged;
    let Some(checked) = found.checked.as_ref().ok().filter(|checked| is_wanted && checked.feasible) else {
        return (found, noise_estimate);
    };
    let (began, (noise_estimate, cost)) =
        (Instant::now(), estimate_noise_at(batch, (checked, &found.scales), &left(&found.progress), halt));
    (found.progress.simulations, found.progress.failed) =
        (found.progress.simulations + cost.simulations, found.progress.failed + cost.failed);
    found.seconds += began.elapsed().as_secs_f64();
    if noise_estimate.as_ref().is_some_and(|noise_estimate| {
        noise_estimate.margin > 0.0 && !noise_estimate.unsure(model, &checked.constraints).is_empty()
    }) {
        let opening = Opening {
            plan: checked.plan.clone(),
            settings: left(&found.progress),
            spent: found.progress,
            history: std::mem::take(&mut found.history),
            noise_estimate: noise_estimate.clone(),
        };
        let again = run_mads(batch, opening, halt, observer);
        (found.progress, found.seconds, found.stop) = (again.progress, found.seconds + again.seconds, again.stop);
        (found.history, found.iterations) = (again.history, again.iterations);
        found.checked = again.checked.ok().filter(|again| again.feasible).map_or(found.checked, Ok);
    }
    (found, noise_estimate)
}

/// `with_rows` keeps the trajectories and the history.
pub fn solve(
    batch: &mut BatchSimulator,
    (start, settings): (Plan, Settings),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
    with_rows: bool,
) -> Result<Attempt> {
    let model = &batch.compiled.model;
    let mut encoding = Encoding::new(model, &batch.scenarios[0], start.clone(), Window::default());
    let (unknowns, first) = (encoding.node_states.start, encoding.encode(&start));
    refuse_too_many(batch, unknowns)?;
    // A search that has to be repeated is too expensive with an external model, so its growth is measured first.
    if model.external.is_some() && may_split(model) {
        let estimates = estimate_ranges(batch, std::slice::from_ref(&start), halt);
        let growth = (!estimates.is_empty())
            .then(|| error_growth(batch, &start, &estimates))
            .filter(|growth| *growth > HOPELESS && growth.is_finite());
        if growth.is_some() {
            return Ok(Attempt {
                solution: Err(Error::simulation("errors grow too much for one simulation")),
                growth,
                simulations: 1 + model.states.len() as u64,
                seconds: 0.0,
            });
        }
    }
    let (found, noise_estimate) = search(batch, (start, settings), halt, observer);
    let (mut growth, simulations, seconds) = (found.growth, found.progress.simulations, found.seconds);
    let solution = found.checked.map(|checked| {
        let mut solution = checked.describe(model, batch.scenarios, with_rows);
        (solution.stop, solution.simulations, solution.failed_simulations) = (found.stop, simulations, found.progress.failed);
        (solution.iterations, solution.seconds, solution.details.history) = (found.iterations, seconds, found.history);
        describe_fit(batch, &checked.plan, &mut solution);
        noise_estimate.iter().for_each(|noise_estimate| noise_estimate.report(model, &mut solution));
        encoding.scales = found.scales.unknowns;
        let space = encoding.space(&first, &vec![1.0; model.states.len()]);
        if space.to_scaled(&encoding.encode(&checked.plan))[..unknowns].iter().any(|z| z.abs() > RUNAWAY) {
            solution.warnings.push("an unknown has run far away from its guess, so the cost may have no optimum; give it bounds".into());
        }
        if found.has_stalled && found.stop == Stop::Converged && checked.feasible && (unknowns > MOST_UNKNOWNS || (model.is_smooth() && model.may_be_chained())) {
            solution.warnings.push(
                "the search stalled while its slopes still promised a gain, so this may not be an optimum; try another \
                 guess, or guesses for the states".into(),
            );
        }
        if model.layout.segments == 1 && model.external.is_none() && model.delays.lines.is_empty() && unknowns > 0 && !checked.estimates.is_empty() {
            let found = Some(error_growth(batch, &checked.plan, &checked.estimates)).filter(|growth| *growth > HOPELESS && growth.is_finite());
            solution.warnings.extend(found.map(|growth| format!(
                "single shooting is too sensitive here: a small error grows {} times over the horizon, so this may be far \
                 from the optimum; split the horizon with solver.shooting, for example --set solver.shooting={}",
                brief(10f64.powf(growth.log10().round())),
                segments_for(growth)
            )));
            growth = found.filter(|_| may_split(model) && solution.stop == Stop::Converged);
        }
        solution
    });
    Ok(Attempt { solution, growth, simulations, seconds })
}

pub fn simulate(batch: &mut BatchSimulator, plan: &Plan, with_rows: bool) -> Result<Solution> {
    let began = Instant::now();
    let mut solution = check(batch, plan, None, 1.0)?.describe(&batch.compiled.model, batch.scenarios, with_rows);
    describe_fit(batch, plan, &mut solution);
    Ok(Solution { seconds: began.elapsed().as_secs_f64(), ..solution })
}
