//! Continuation after a warm step, when `Reviews` says that it is due.

use super::{Planner, Task, Track};
use crate::mpc::outcome::{Allowance, Cost, LoopOutcome, Present, Standing};
use crate::ocp::Prediction;
use crate::optim::Progress;
use crate::solve::{self, wants_reviews};

/// A review takes about as long as this many warm steps, so it is not begun with less time left.
const REVIEW_IN_STEPS: f64 = 20.0;

/// The constant part of a cost that was found on a plateau may be far larger than the cost has become.
fn size_for_a_review(cost: Cost, now: &Present) -> f64 {
    cost.size().min(cost.total.abs()) + now.least_cost
}

impl Planner {
    pub(super) fn review_if_due(
        &mut self,
        task: Task,
        (now, allowance): (&Present, &Allowance),
        outcome: LoopOutcome,
        observer: &mut dyn FnMut(&Progress),
    ) -> LoopOutcome {
        let is_warm = !self.is_cold && matches!(outcome.standing, Standing::Feasible);
        let has_time = allowance.seconds_left() > REVIEW_IN_STEPS * allowance.began.elapsed().as_secs_f64();
        let may_review =
            is_warm && has_time && outcome.simulations < allowance.simulations && wants_reviews(task.0.model());
        match outcome.cost.filter(|_| may_review) {
            Some(cost) if self.reviews.is_due(size_for_a_review(cost, now)) => {
                self.review(task, (now, allowance), (outcome, cost), observer)
            }
            _ => outcome,
        }
    }

    /// Runs continuation after a step, and takes its plan if that is better.
    fn review(
        &mut self,
        task: Task,
        (now, allowance): (&Present, &Allowance),
        (outcome, cost): (LoopOutcome, Cost),
        observer: &mut dyn FnMut(&Progress),
    ) -> LoopOutcome {
        let (mut plan, mut prediction, mut replanning) =
            (self.plan.clone(), Prediction::default(), self.replanning.clone());
        now.snapshot.into_iter().for_each(|snapshot| snapshot.write(task.0.model(), &mut plan));
        // A plan at rest says nothing about how far the states can move.
        replanning.scales = None;
        let (left, start) = (allowance.after(outcome.simulations), (&mut plan, &mut prediction));
        let Ok(second) = replanning.step(task, (now, &left, solve::Task::Review), start, observer) else {
            return outcome;
        };
        let found = second.cost.filter(|_| matches!(second.standing, Standing::Feasible));
        let (gain, simulations) =
            (found.map_or(0.0, |found| cost.total - found.total), outcome.simulations + second.simulations);
        if !self.reviews.note(size_for_a_review(cost, now), gain) {
            return LoopOutcome { simulations, ..outcome };
        }
        (self.plan, self.prediction, self.replanning, self.track) = (plan, prediction, replanning, Track(None));
        LoopOutcome { simulations, shortage: None, ..second }
    }
}
