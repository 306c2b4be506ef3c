//! A step on the whole search, with its poll and restarts: the first, and any that the stage-wise one cannot take.

use super::outcome::{Allowance, Cost, LoopOutcome, Present, Shortage, Standing};
use crate::error::Result;
use crate::expr::LANES;
use crate::halt::Stop;
use crate::model::{Model, Plan};
use crate::ocp::{Prediction, error_growth};
use crate::optim::{Memory, Progress, Record, Sampling, Search as Step, Settings};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, Recording};
use crate::solve::{Checked, Found, Options, Problem, Scales, Search, Task, check_with};

/// From outside its limits a step may take this many times the usual simulations. While none are usual yet, a first step
/// and a warm one may take this many SQP iterations.
const RECOVERY_FACTOR: f64 = 2.5;
const FIRST_RECOVERY_STEPS: u64 = 200;
const WARM_RECOVERY_STEPS: u64 = 10;
/// With `mpc.iterations`, a step ends after this many times the simulations that they usually take, whatever goes wrong.
const PASSES_PER_ITERATION: u64 = 4;
/// The last step's final frame is too fine for a problem that has moved on.
const FRAME_WIDENING: f64 = 8.0;
/// The time that is kept for the check falls by this factor at each step, and leaves the search at least this share.
const FORGETTING: f64 = 0.9;
const LEAST_SHARE_OF_TIME: f64 = 0.25;
/// What the integrator usually needs, for an estimate of time.
const STEPS_PER_INTERVAL: f64 = 4.0;
/// The weight of the latest step in the usual number of simulations: a geometric mean, which one long step barely moves.
const RECENCY: f64 = 0.2;
/// A relaxation and a narrow beam take the simulations of about so many steps of the stage-wise SQP.
const STEPS_OF_A_SCHEDULE: u64 = 20;

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Replanning {
    #[serde(skip)]
    pub memory: Memory,
    #[serde(skip)]
    pub scales: Option<Scales>,
    /// The last plan's simulation in the first scenario, if it was one of these steps and did not fail.
    pub recording: Option<Recording>,
    pub steps: u64,
    usual_simulations: Option<f64>,
    /// The seconds that a step needs after its search has stopped.
    reserve: f64,
}

/// Errors grow so much over the horizon that it has to be split into segments.
pub struct Unstable {
    pub growth: f64,
    /// What single shooting found, if its search came to an end.
    pub plan: Option<Plan>,
    /// Those spent in finding out.
    pub simulations: u64,
}

/// Without the second integrator, which a real-time step cannot wait for.
fn quick_check(batch: &mut BatchSimulator, plan: &Plan, scales: &Scales, tightening: f64) -> Result<Checked> {
    let accuracy = Accuracy::for_step_check(&batch.compiled.model, &scales.estimates, tightening);
    check_with(batch, plan, (scales.estimates.clone(), scales.scaling.clone()), &accuracy, false)
}

/// The simulations of one iteration of the dense SQP: the start, a difference for each unknown, and a block of trials.
fn dense_step(model: &Model) -> u64 {
    (2 + model.unknowns() + LANES) as u64
}

impl Replanning {
    /// The strategy's, within this step's budget.
    fn settings(&self, problem: &Problem, (now, allowance): (&Present, &Allowance), task: Task) -> Settings {
        let (model, mut settings) = (problem.model(), problem.strategy(task).settings);
        let is_warm = settings.is_warm;
        settings.seed = settings.seed.wrapping_add(self.steps);
        settings.max_simulations = match allowance {
            Allowance { simulations: u64::MAX, seconds: None, .. } => Settings::default().max_simulations,
            _ => allowance.simulations,
        };
        if is_warm {
            settings.least_cost = now.least_cost;
            settings.most_steps = allowance.iterations.unwrap_or(u64::MAX);
            if !model.has_discrete_unknowns() && !settings.has_schedule {
                let most =
                    settings.most_steps.saturating_add(1).saturating_mul(PASSES_PER_ITERATION * dense_step(model));
                settings.max_simulations = settings.max_simulations.min(most);
            }
        }
        if now.is_outside {
            let usual = self.usual_simulations.filter(|_| is_warm).map(|usual| (RECOVERY_FACTOR * usual) as u64);
            let most = usual
                .unwrap_or(dense_step(model) * if is_warm { WARM_RECOVERY_STEPS } else { FIRST_RECOVERY_STEPS })
                .max(2 * dense_step(model));
            settings.max_simulations = settings.max_simulations.min(most);
        }
        settings
    }

    /// What the last step has left for this one. The problem has moved on, so the barrier opens again and the frame widens.
    fn warm_memory(&mut self, settings: &Settings) -> Memory {
        let mut memory = std::mem::take(&mut self.memory);
        let widened = |frame: f64| (FRAME_WIDENING * frame).max(settings.min_frame).min(settings.initial_frame);
        (memory.eta, memory.frame) = (None, memory.frame.map(widened));
        memory
    }

    /// Improves `plan` in place.
    pub fn step(
        &mut self,
        (problem, options): (&Problem, &Options),
        (now, allowance, task): (&Present, &Allowance, Task),
        (plan, prediction): (&mut Plan, &mut Prediction),
        observer: &mut dyn FnMut(&Progress),
    ) -> std::result::Result<LoopOutcome, Unstable> {
        let (model, settings) = (problem.model(), self.settings(problem, (now, allowance), task));
        let is_warm = settings.is_warm;
        let memory = if is_warm { self.warm_memory(&settings) } else { Memory::default() };
        let seconds = allowance.seconds.map(|budget| (budget - self.reserve).max(LEAST_SHARE_OF_TIME * budget));
        let (halt, most_growth) = (options.halt(allowance.began, seconds), settings.most_growth);
        let has_schedule = settings.has_schedule;
        // Where sampling has its turns, a step is not meant to depend on differences.
        let wants_steps = settings.uses(Step::Model)
            && settings.sampling != Sampling::InTurn
            && model.has_continuous_unknowns()
            && !now.is_outside;
        let search = Search {
            window: now.window,
            settings,
            memory,
            record: Record::default(),
            scales: self.scales.take(),
            margin: 0.0,
            halt: &halt,
            check: &quick_check,
            observer,
        };
        let mut pool = options.pool.as_ref().map(|pool| pool.serve(&problem.compiled));
        let mut batch = problem.batch(options.thread_count(), pool.as_deref_mut());
        let found = search.run(&mut batch, plan.clone());
        let Progress { simulations, steps, .. } = found.record.progress;
        if let Some(growth) = found.growth.or_else(|| excessive_growth(&mut batch, &found, most_growth)) {
            let plan = found.checked.ok().filter(|_| found.growth.is_none()).map(|checked| checked.plan);
            return Err(Unstable { growth, plan, simulations });
        }
        let (standing, checked) = (standing(&found.checked), found.checked.ok());
        checked.iter().for_each(|checked| plan.clone_from(&checked.plan));
        *prediction = checked.as_ref().map(|checked| Prediction::of(checked, model.states.len())).unwrap_or_default();
        // What was learnt at a bad point would mislead the next step.
        let is_good = matches!(standing, Standing::Feasible);
        self.scales = Some(found.scales).filter(|_| is_good || (now.is_outside && checked.is_some()));
        self.memory.sampling.clone_from(&found.memory.sampling);
        if is_good {
            self.memory = found.memory;
            self.usual_simulations = is_warm.then(|| self.usual_after(simulations as f64));
        }
        self.reserve = halt.overrun().as_secs_f64().max(FORGETTING * self.reserve);
        let is_bounded = allowance.iterations.is_some() && simulations + dense_step(model) < allowance.simulations;
        let stop = if is_bounded && found.stop == Stop::MaxSimulations { Stop::MaxIterations } else { found.stop };
        let shortage = shortage(problem, allowance, stop).filter(|_| steps == 0 && wants_steps);
        let shortage = shortage_for_a_schedule(model, allowance).filter(|_| has_schedule).or(shortage);
        let cost = checked.as_ref().map(|checked| Cost { total: checked.cost, fixed: checked.scaling.cost_origin });
        self.recording = checked.map(|mut checked| checked.rollouts.swap_remove(0).recording);
        Ok(LoopOutcome { standing, cost, stop, simulations, shortage })
    }

    fn usual_after(&self, simulations: f64) -> f64 {
        self.usual_simulations.map_or(simulations, |usual| usual * (simulations / usual.max(1.0)).powf(RECENCY))
    }
}

/// How much errors grow along the plan that was found, if that is more than `most`. The dense SQP cannot tell.
fn excessive_growth(batch: &mut BatchSimulator, found: &Found, most: f64) -> Option<f64> {
    let is_measurable = |checked: &&Checked| !checked.estimates.is_empty() && batch.compiled.model.unknowns() > 0;
    let checked = found.checked.as_ref().ok().filter(is_measurable);
    let checked = checked.filter(|_| most.is_finite() && found.stop != Stop::Interrupted)?;
    Some(error_growth(batch, &checked.plan, &checked.estimates)).filter(|growth| *growth > most && growth.is_finite())
}

fn standing(checked: &Result<Checked>) -> Standing {
    match checked {
        Ok(checked) if checked.feasible => Standing::Feasible,
        Ok(checked) => {
            let broken = checked.constraints.iter().filter(|(_, own)| own.barrier.is_enforced() && !own.satisfied);
            Standing::Broken(broken.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", "))
        }
        Err(error) => Standing::Failed(error.clone()),
    }
}

fn shortage_for_a_schedule(model: &Model, allowance: &Allowance) -> Option<Shortage> {
    let needed = STEPS_OF_A_SCHEDULE * (2 + model.states.len() + model.inputs.len()) as u64;
    (allowance.simulations < needed).then_some(Shortage::Simulations(needed))
}

/// For a search that stopped before its first SQP iteration.
fn shortage(problem: &Problem, allowance: &Allowance, stop: Stop) -> Option<Shortage> {
    let (compiled, simulations) = (&problem.compiled, dense_step(problem.model()));
    let steps = STEPS_PER_INTERVAL * (compiled.shape.intervals * problem.scenarios.len()) as f64;
    let seconds = 1e-9 * compiled.step_work() * steps * (simulations as f64 / LANES as f64);
    match stop {
        Stop::MaxSimulations => (allowance.simulations < simulations).then_some(Shortage::Simulations(simulations)),
        Stop::MaxTime => Some(Shortage::Seconds(allowance.began.elapsed().as_secs_f64() + seconds)),
        _ => None,
    }
}
