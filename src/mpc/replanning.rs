//! A step on the whole search, with its poll and restarts: the first, and any that the stage-wise one cannot take.

use super::outcome::{Allowance, LoopOutcome, Present, Standing};
use crate::error::Result;
use crate::expr::LANES;
use crate::halt::Stop;
use crate::model::{Model, Plan};
use crate::ocp::Prediction;
use crate::optim::{Memory, Progress, Record, Search as Step, Settings};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, Recording};
use crate::solve::{Checked, Options, Problem, Scales, Search, Task, check_with};

/// From outside its limits a step may take this many times the usual simulations, and a first one this many model steps.
const RECOVERY: (f64, u64) = (2.5, 200);
/// The weight of the latest step in the usual number of simulations: a geometric mean, which one long step barely moves.
const RECENCY: f64 = 0.2;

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

/// Without the second integrator, which a real-time step cannot wait for.
fn quick_check(batch: &mut BatchSimulator, plan: &Plan, scales: &Scales, tightening: f64) -> Result<Checked> {
    let accuracy = Accuracy::for_step_check(&batch.compiled.model, &scales.estimates, tightening);
    check_with(batch, plan, (scales.estimates.clone(), scales.scaling.clone()), &accuracy, false)
}

/// The simulations of one dense model step: the start, a difference for each unknown, and a block of trials.
fn dense_step(model: &Model) -> u64 {
    (2 + model.unknowns() + LANES) as u64
}

impl Replanning {
    /// The strategy's, within this step's budget.
    fn settings(&self, problem: &Problem, (now, allowance): (&Present, &Allowance), is_warm: bool) -> Settings {
        let (model, mut settings) =
            (problem.model(), problem.strategy(Task::Step { is_warm, is_outside: now.is_outside }).settings);
        settings.seed = settings.seed.wrapping_add(self.steps);
        settings.max_simulations = match allowance {
            Allowance { simulations: u64::MAX, seconds: None, .. } => Settings::default().max_simulations,
            _ => allowance.simulations,
        };
        if is_warm {
            settings.least_cost = now.least_cost;
            settings.most_steps = allowance.iterations.unwrap_or(u64::MAX);
        }
        if now.is_outside {
            let usual = self.usual_simulations.filter(|_| is_warm).map(|usual| (RECOVERY.0 * usual) as u64);
            let most = usual
                .unwrap_or(RECOVERY.1 * dense_step(model) / if is_warm { 20 } else { 1 })
                .max(2 * dense_step(model));
            settings.max_simulations = settings.max_simulations.min(most);
        }
        settings
    }

    /// Improves `plan` in place. An error holds how much errors grow, if that calls for multiple shooting.
    pub fn step(
        &mut self,
        (problem, options): (&Problem, &Options),
        (now, allowance, is_warm): (&Present, &Allowance, bool),
        (plan, prediction): (&mut Plan, &mut Prediction),
        observer: &mut dyn FnMut(&Progress),
    ) -> std::result::Result<LoopOutcome, (f64, u64)> {
        let (model, settings) = (problem.model(), self.settings(problem, (now, allowance), is_warm));
        let mut memory = if is_warm { std::mem::take(&mut self.memory) } else { Memory::default() };
        // The problem has moved on, so the barrier opens again and the frame widens a little.
        (memory.eta, memory.frame) =
            (None, memory.frame.map(|frame| (8.0 * frame).max(settings.min_frame).min(settings.initial_frame)));
        let halt =
            options.halt(allowance.began, allowance.seconds.map(|budget| (budget - self.reserve).max(budget / 4.0)));
        let wants_steps = settings.uses(Step::Model) && model.has_continuous_unknowns();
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
        let found = search.run(&mut problem.batch(options.thread_count(), pool.as_deref_mut()), plan.clone());
        let simulations = found.record.progress.simulations;
        if let Some(growth) = found.growth {
            return Err((growth, simulations));
        }
        let standing = match &found.checked {
            Ok(checked) if checked.feasible => Standing::Feasible,
            Ok(checked) => {
                let broken = checked.constraints.iter().filter(|(_, own)| own.barrier.is_enforced() && !own.satisfied);
                Standing::Broken(broken.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", "))
            }
            Err(error) => Standing::Failed(error.clone()),
        };
        let checked = found.checked.ok();
        checked.iter().for_each(|checked| plan.clone_from(&checked.plan));
        *prediction = checked.as_ref().map(|checked| Prediction::of(checked, model.states.len())).unwrap_or_default();
        // What was learnt at a bad point would mislead the next step.
        let is_good = matches!(standing, Standing::Feasible);
        self.scales = Some(found.scales).filter(|_| is_good || (now.is_outside && checked.is_some()));
        if is_good {
            self.memory = found.memory;
            let usual = self
                .usual_simulations
                .map_or(simulations as f64, |usual| usual * (simulations as f64 / usual.max(1.0)).powf(RECENCY));
            self.usual_simulations = is_warm.then_some(usual);
        }
        self.reserve = halt.overrun().as_secs_f64().max(0.9 * self.reserve);
        let pass =
            1e-9 * problem.compiled.step_work() * (problem.compiled.shape.intervals * problem.scenarios.len()) as f64;
        let shortage = match found.stop {
            _ if found.record.progress.steps > 0 || !wants_steps || now.is_outside => None,
            Stop::MaxSimulations => Some(("max_simulations", dense_step(model) as f64)),
            Stop::MaxTime => Some((
                "max_time",
                allowance.began.elapsed().as_secs_f64() + 4.0 * pass * (dense_step(model) as f64 / LANES as f64),
            )),
            _ => None,
        };
        let cost = checked.as_ref().map(|checked| (checked.cost, checked.scaling.cost_origin));
        self.recording = checked.map(|mut checked| checked.rollouts.swap_remove(0).recording);
        Ok(LoopOutcome { standing, cost, stop: found.stop, simulations, shortage })
    }
}
