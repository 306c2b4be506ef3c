//! The controller against the plant, one period at a time.

use super::plant::Plant;
use super::predictions::Recorder;
use super::sensing::Sensing;
use super::{Controller, Measurement};
use crate::error::{Error, Result, brief};
use crate::halt::Stop;
use crate::model::{End, Model, Role};
use crate::optim::Progress;
use crate::problem::{FORMAT, Horizon, Key, limits};
use crate::sim::{Clock, Drive};
use crate::solution::{ClosedLoop, ControlStep, StepTimes, Trajectories};
use crate::solve::{Options, Problem};
use indexmap::IndexMap;
use std::time::Instant;

const MOST_WARNINGS: usize = 20;
/// The plant takes enough steps for a smooth plot: about so many in all, but no more than so many in a period.
const PLOTTED_STEPS: f64 = 400.0;
const MOST_PLOTTED_IN_A_PERIOD: f64 = 16.0;

/// Is told the steps done, the most there will be, and how the first is getting on.
type Observer<'o> = &'o mut dyn FnMut(usize, usize, Option<&Progress>);

/// Why a loop ended.
#[derive(PartialEq)]
enum Ending {
    StepsDone,
    /// A shrinking horizon ran out, or the plant's end event fired.
    TaskDone,
    Interrupted,
    PlantFailed(String),
}

struct Loop<'a> {
    model: &'a Model,
    controller: Controller,
    plant: Plant<'a>,
    sensing: Sensing<'a>,
    predictions: Recorder,
    steps: Vec<ControlStep>,
    most_steps: usize,
}

fn most_steps(problem: &Problem) -> Result<usize> {
    let (model, clock) = (problem.model(), Clock::of(problem.model()));
    let is_shrinking = model.settings.mpc.horizon == Horizon::Shrinking;
    let span = if is_shrinking { model.longest_span() } else { model.end.guess() - model.start };
    let most = model.settings.mpc.steps.map_or(clock.steps_in(span), |steps| steps.0 as f64);
    if most > limits::MPC_STEPS as f64 || !clock.is_before(model.start, clock.instant(1.0)) {
        let message = format!("gives more than the limit of {} steps", limits::MPC_STEPS);
        return Err(problem.document.error(&Key::new("mpc.period"), message));
    }
    Ok(most as usize)
}

fn check_outputs(problem: &Problem, plant: &Plant) -> Result<()> {
    let model = problem.model();
    let missing = model.written_states().iter().find(|own| !plant.values.contains_key(&own.name));
    missing.filter(|_| model.estimation.sensors.is_empty()).map_or(Ok(()), |state| {
        let message = format!("the plant has no output for the controller's state `{}`", state.name);
        Err(problem.document.error_on_key(&Key::new("mpc.external"), message))
    })
}

/// With `cold`, no step is warm-started.
pub fn closed_loop(problem: &Problem, options: &Options, cold: bool, observer: Observer) -> Result<ClosedLoop> {
    let mut controller = Controller::without_forecasts(problem.clone(), options)?;
    (controller.is_followed, controller.planner.is_cold) = (true, cold);
    let (own, plant_problem) = (controller.problem.clone(), controller.problem.in_role(Role::Plant)?);
    let (model, most_steps) = (own.model(), most_steps(&own)?);
    let (mut batch, pool) = (plant_problem.batch(1, None), plant_problem.pool(options, 1)?);
    batch.obey(options.halt(Instant::now(), None));
    let fewest_steps = (PLOTTED_STEPS / most_steps as f64).clamp(1.0, MOST_PLOTTED_IN_A_PERIOD);
    let plant = Plant::new(batch, pool, &controller.planner.plan, fewest_steps)?;
    check_outputs(&own, &plant)?;
    let seed = model.settings.solver.seed();
    let sensing = Sensing::new(model, (plant_problem.model(), &plant_problem.scenarios[0]), seed);
    let predictions = Recorder::new(&own, most_steps);
    let mut run = Loop { model, controller, plant, sensing, predictions, steps: Vec::new(), most_steps };
    let ending = run.run(observer)?;
    Ok(run.finish(ending, seed, own.warnings()))
}

impl Loop<'_> {
    fn run(&mut self, observer: Observer) -> Result<Ending> {
        while self.steps.len() < self.most_steps {
            if !self.step(observer)? {
                return Ok(Ending::Interrupted);
            }
            let has_run_out = match self.follow() {
                Ok(has_run_out) => has_run_out,
                Err(_) if self.controller.options.halt(Instant::now(), None).reason().is_some() => {
                    return Ok(Ending::Interrupted);
                }
                Err(error) => return Ok(Ending::PlantFailed(format!("the plant stopped: {error}"))),
            };
            observer(self.steps.len(), self.most_steps, None);
            if has_run_out {
                return Ok(Ending::TaskDone);
            }
        }
        Ok(Ending::StepsDone)
    }

    /// Measures and plans. Returns whether that was not interrupted.
    fn step(&mut self, observer: Observer) -> Result<bool> {
        let (values, now) = (self.sensing.read(&self.plant), Measurement::at(self.plant.time()));
        let (has_sensors, is_first) = (!self.model.estimation.sensors.is_empty(), self.steps.is_empty());
        let measurement = if has_sensors { now.measured(&values) } else { now.state(&values) };
        let mut watch = |progress: &Progress| {
            if is_first {
                observer(0, self.most_steps, Some(progress));
            }
        };
        self.controller.prepare();
        let mut step = self.controller.step_observed(&measurement, &mut watch)?.clone();
        if step.stop == Stop::Interrupted && is_first {
            let message = "interrupted in the first step, so there is no result, and any earlier one is kept";
            return Err(Error::simulation(message));
        } else if step.stop == Stop::Interrupted {
            return Ok(false);
        }
        step.plan.clear();
        self.predictions.record(self.steps.len(), &self.controller);
        self.steps.push(step);
        Ok(true)
    }

    /// Lets the plant follow the plan up to the next step. Returns whether its task is over.
    fn follow(&mut self) -> Result<bool> {
        let (model, plan, clock) = (self.model, &self.controller.planner.plan, Clock::of(self.model));
        let ends = &plan.numbers[model.layout.final_times()];
        let end = match (model.settings.mpc.horizon, &model.end) {
            (Horizon::Receding, _) => f64::INFINITY,
            (_, End::Free(_)) => ends.iter().sum::<f64>() / ends.len() as f64,
            _ => ends[0],
        };
        let next = clock.instant(self.steps.len() as f64);
        let has_run_out = !clock.is_before(next, end);
        let until = if has_run_out { end.max(self.plant.time()) } else { next };
        let has_ended = self.plant.follow(plan, until, !has_run_out && self.steps.len() < self.most_steps)?;
        Ok(has_run_out || has_ended)
    }

    /// No plan is made at the end, and a shrinking horizon has no room for one, but there is a last measurement.
    fn final_estimate(&mut self, ending: &Ending) -> IndexMap<String, f64> {
        let Some(estimator) = &mut self.controller.estimator else { return IndexMap::new() };
        let drive = Drive { plan: &self.controller.planner.plan, held: &[] };
        let readings: Vec<_> = self.sensing.read(&self.plant).into_iter().map(|(_, value)| Some(value)).collect();
        estimator.predict(self.plant.time(), drive, matches!(ending, Ending::StepsDone | Ending::TaskDone));
        estimator.correct(drive, &readings);
        estimator.entries().map(|(name, mean, _)| (name.to_string(), mean)).collect()
    }

    fn step_warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> =
            self.steps.iter().flat_map(|step| step.warnings.iter().cloned()).take(MOST_WARNINGS).collect();
        let troubled: Vec<_> = self.steps.iter().filter_map(|step| Some((step.t, step.trouble()?))).collect();
        warnings.extend(troubled.first().map(|(time, message)| {
            let (count, all, time) = (troubled.len(), self.steps.len(), brief(*time));
            format!("{count} of {all} steps had no feasible plan; at the first, t = {time}: {message}")
        }));
        warnings
    }

    fn finish(mut self, ending: Ending, seed: u64, mut warnings: Vec<String>) -> ClosedLoop {
        let terminal_cost = (ending == Ending::TaskDone).then(|| self.plant.finish()).flatten();
        let final_estimate = self.final_estimate(&ending);
        warnings.append(&mut self.plant.warnings);
        warnings.extend(self.step_warnings());
        let Loop { model, plant, steps, .. } = self;
        let count = |test: fn(&ControlStep) -> bool| steps.iter().filter(|step| test(step)).count();
        let keeps_limits = plant.constraints.values().all(|own| own.satisfied || !own.barrier.is_enforced());
        let error = if let Ending::PlantFailed(error) = &ending { Some(error.clone()) } else { None };
        ClosedLoop {
            format: FORMAT,
            problem: model.info.name.clone(),
            seed,
            feasible: error.is_none() && keeps_limits,
            interrupted: ending == Ending::Interrupted,
            cost: plant.running_cost(),
            terminal_cost,
            final_time: plant.time(),
            final_state: plant.values,
            final_estimate,
            estimation: self.sensing.log,
            constraints: plant.constraints,
            steps: steps.len(),
            infeasible_steps: count(|step| step.trouble().is_some() && step.outside.is_empty()),
            outside_steps: count(|step| !step.outside.is_empty()),
            unchecked_steps: count(|step| !step.checked),
            simulations: steps.iter().map(|step| step.simulations).sum(),
            step_seconds: StepTimes::of(steps.iter().map(|step| step.seconds)),
            latency_seconds: StepTimes::of(steps.iter().map(|step| step.latency)),
            predictions: self.predictions.finish(),
            error,
            warnings,
            description: model.info.description.clone(),
            time_budget: model.settings.mpc.max_time,
            trajectories: Trajectories { overlays: plant.overlays.drawn, ..plant.trajectories },
            log: steps,
        }
    }
}
