//! The controller against the plant, one period at a time.

use super::plant::Plant;
use super::predictions::Recorder;
use super::sensing::Sensing;
use super::{Controller, Measurement};
use crate::error::{Error, Result, brief};
use crate::estimate::Drive;
use crate::halt::Stop;
use crate::model::{End, Role};
use crate::optim::Progress;
use crate::problem::{FORMAT, Horizon, Key, limits};
use crate::solution::{ClosedLoop, ControlStep, StepTimes, Trajectories};
use crate::solve::{Options, Problem};
use std::time::Instant;

const MOST_WARNINGS: usize = 20;

/// `observer` is told the steps done, the most there will be, and how the first is getting on. With `cold`, no step is warm-started.
pub fn closed_loop(
    problem: &Problem,
    options: &Options,
    cold: bool,
    observer: &mut dyn FnMut(usize, usize, Option<&Progress>),
) -> Result<ClosedLoop> {
    let mut controller = Controller::new(problem, options)?;
    (controller.is_followed, controller.planner.is_cold) = (true, cold);
    let (own, plant_problem) = (controller.problem.clone(), controller.problem.in_role(Role::Plant)?);
    let (model, period) = (own.model(), own.model().default_period());
    let is_shrinking = model.settings.mpc.horizon == Horizon::Shrinking;
    let span = if is_shrinking { model.longest_span() } else { model.end.guess() - model.start };
    let most = model.settings.mpc.steps.map_or((span / period - 1e-9).ceil().max(1.0), |steps| steps.0 as f64);
    if most > limits::MPC_STEPS as f64 || model.start + period == model.start {
        return Err(own
            .document
            .error(&Key::new("mpc.period"), format!("gives more than the limit of {} steps", limits::MPC_STEPS)));
    }
    let mut pool = plant_problem.pool(options, 1)?;
    let mut batch = plant_problem.batch(1, pool.as_mut());
    batch.obey(options.halt(Instant::now(), None));
    let mut plant = Plant::new(batch, &controller.planner.plan, (400.0 / most).clamp(1.0, 16.0))?;
    if let Some(state) = model
        .written_states()
        .iter()
        .find(|own| model.estimation.sensors.is_empty() && !plant.values.contains_key(&own.name))
    {
        return Err(own.document.error_on_key(
            &Key::new("mpc.external"),
            format!("the plant has no output for the controller's state `{}`", state.name),
        ));
    }
    let seed = model.settings.solver.seed.map_or(0, |seed| seed.0);
    let mut sensing = Sensing::new(model, (plant_problem.model(), &plant_problem.scenarios[0]), seed);
    let (mut steps, mut stop, mut failure, mut has_run_out) = (Vec::new(), Stop::Simulated, None, false);
    let mut predictions = Recorder::new(&own, most as usize);
    while steps.len() < most as usize && !has_run_out {
        let (values, now) = (sensing.read(&plant), Measurement::at(plant.time));
        let measurement = if model.estimation.sensors.is_empty() { now.state(&values) } else { now.measured(&values) };
        let mut watch = |progress: &Progress| {
            if steps.is_empty() {
                observer(0, most as usize, Some(progress));
            }
        };
        controller.prepare();
        let mut step = controller.step_observed(&measurement, &mut watch)?.clone();
        if step.stop == Stop::Interrupted && steps.is_empty() {
            return Err(Error::simulation(
                "interrupted in the first step, so there is no result, and any earlier one is kept",
            ));
        } else if step.stop == Stop::Interrupted {
            stop = Stop::Interrupted;
            break;
        }
        step.plan.clear();
        predictions.record(steps.len(), &controller);
        steps.push(step);
        let ends = &controller.planner.plan.numbers[model.layout.final_times()];
        let end = if is_shrinking { ends.iter().sum::<f64>() / ends.len() as f64 } else { f64::INFINITY };
        let end = if is_shrinking && !matches!(model.end, End::Free(_)) { ends[0] } else { end };
        let next = model.start + steps.len() as f64 * period;
        has_run_out = next > end - 1e-9 * period;
        match plant.follow(
            &controller.planner.plan,
            if has_run_out { end.max(plant.time) } else { next },
            !has_run_out && steps.len() < most as usize,
        ) {
            Ok(has_ended) => has_run_out |= has_ended,
            Err(_) if options.halt(Instant::now(), None).reason().is_some() => {
                stop = Stop::Interrupted;
                break;
            }
            Err(error) => {
                failure = Some(format!("the plant stopped: {error}"));
                break;
            }
        }
        observer(steps.len(), most as usize, None);
    }
    let terminal_cost = (has_run_out && failure.is_none()).then(|| plant.finish()).flatten();
    // No plan is made at the end, and a shrinking horizon has no room for one, but there is a last measurement.
    let final_estimate = controller.estimator.as_mut().map(|estimator| {
        let (drive, readings) = (Drive { plan: &controller.planner.plan, held: None }, sensing.read(&plant));
        estimator.predict(plant.time, drive);
        estimator.correct(plant.time, drive, &readings.iter().map(|own| Some(own.1)).collect::<Vec<_>>());
        estimator.entries().map(|own| (own.0.to_string(), own.1)).collect()
    });
    let mut warnings = [own.warnings(), std::mem::take(&mut plant.warnings)].concat();
    warnings.extend(steps.iter().flat_map(|step| step.warnings.iter().cloned()).take(MOST_WARNINGS));
    let count = |test: fn(&ControlStep) -> bool| steps.iter().filter(|step| test(step)).count();
    let troubled: Vec<_> = steps.iter().filter_map(|step| Some((step.t, step.message.as_ref()?))).collect();
    warnings.extend(troubled.first().map(|(time, message)| {
        format!(
            "{} of {} steps had no feasible plan; at the first, t = {}: {message}",
            troubled.len(),
            steps.len(),
            brief(*time)
        )
    }));
    Ok(ClosedLoop {
        format: FORMAT,
        problem: model.info.name.clone(),
        seed,
        feasible: failure.is_none()
            && plant.constraints.values().all(|constraint| constraint.satisfied || !constraint.barrier.is_enforced()),
        interrupted: stop == Stop::Interrupted,
        cost: plant.running_cost(),
        terminal_cost,
        final_time: plant.time,
        final_state: plant.values,
        final_estimate: final_estimate.unwrap_or_default(),
        estimation: sensing.log,
        constraints: plant.constraints,
        steps: steps.len(),
        infeasible_steps: count(|step| step.message.is_some() && step.outside.is_empty()),
        outside_steps: count(|step| !step.outside.is_empty()),
        unchecked_steps: count(|step| !step.checked),
        simulations: steps.iter().map(|step| step.simulations).sum(),
        step_seconds: StepTimes::of(steps.iter().map(|step| step.seconds)),
        latency_seconds: StepTimes::of(steps.iter().map(|step| step.latency)),
        predictions: predictions.finish(),
        error: failure,
        warnings,
        description: model.info.description.clone(),
        time_budget: model.settings.mpc.max_time,
        trajectories: Trajectories { overlays: plant.overlays.drawn, ..plant.trajectories },
        log: steps,
    })
}
