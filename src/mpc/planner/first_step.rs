//! A controller's first step, which may find that its start is a saddle, or that its horizon has to be split.

use super::{Planner, Track, Tracked};
use crate::error::Result;
use crate::halt::Stop;
use crate::model::{Model, Plan};
use crate::mpc::outcome::{Allowance, LoopOutcome, Present};
use crate::mpc::replanning::Unstable;
use crate::optim::{Memory, Progress};
use crate::solve::{self, Options, Problem, StepStart, starts_quickly};

/// An input has not moved if it is within this share of its range or its size, whichever is less.
const UNMOVED: f64 = 1e-4;

fn has_same_inputs(model: &Model, before: &Plan, after: &Plan) -> bool {
    model.inputs.iter().flat_map(|input| input.values.clone().zip(&input.nodes)).all(|(place, node)| {
        let (before, after) = (before.numbers[place], after.numbers[place]);
        (after - before).abs() <= UNMOVED * (node.max - node.min).min(before.abs().max(1.0))
    })
}

impl Planner {
    /// How much errors grow along the tracked plan, if one simulation cannot cross its horizon.
    fn excessive_growth(&self, problem: &Problem) -> Option<f64> {
        let first = solve::Task::Step { start: StepStart::First, is_outside: false };
        Some(self.track.0.as_ref()?.growth()).filter(|&growth| growth > problem.strategy(first).settings.most_growth)
    }

    /// On the stage-wise SQP, and again in segments if errors grow too much along its plan.
    fn track_first(
        &mut self,
        (problem, options): (&mut Problem, &Options),
        (now, allowance): (&Present, &Allowance),
        guess: &Plan,
    ) -> Result<Tracked> {
        let tracked = self.track((problem, options), now, allowance, true);
        let Some(growth) = self.excessive_growth(problem) else { return Ok(tracked) };
        let simulations = tracked.map_or_else(|spent| spent, |outcome| outcome.simulations);
        (self.plan, self.track, self.replanning.scales) = (guess.clone(), Track(None), None);
        self.split(problem, Unstable { growth, plan: None, simulations })?;
        Ok(match self.track((problem, options), now, &allowance.after(simulations), true) {
            Ok(outcome) => Ok(LoopOutcome { simulations: outcome.simulations + simulations, ..outcome }),
            Err(spent) => Err(spent + simulations),
        })
    }

    pub(super) fn first_step(
        &mut self,
        (problem, options): (&mut Problem, &Options),
        (now, allowance): (&Present, &Allowance),
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        let (model, guess) = (problem.model(), self.plan.clone());
        let is_one_descent =
            !self.is_cold && !now.is_outside && starts_quickly(model) && model.settings.mpc.iterations.is_none();
        let tracked = self.track_first((problem, options), (now, allowance), &guess)?;
        let outcome = self.complete((problem, options), (now, allowance), (tracked, true), observer)?;
        // A symmetric start, such as a pendulum that hangs at rest, is a saddle that only a restart leaves.
        let has_budget = outcome.stop == Stop::Converged && outcome.simulations < allowance.simulations / 2;
        if !(is_one_descent && has_budget && has_same_inputs(problem.model(), &guess, &self.plan)) {
            return Ok(outcome);
        }
        (self.track, self.replanning.memory) = (Track(None), Memory::default());
        self.search_whole((problem, options), (now, allowance), (StepStart::Cold, outcome.simulations), observer)
    }
}
