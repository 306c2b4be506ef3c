//! A step over the ranges of `[uncertain]`: it starts from the last step's worst cases, and plans again for any new ones.

use super::Controller;
use super::outcome::{Allowance, Cost, LoopOutcome, Shortage, Standing};
use crate::error::Result;
use crate::optim::Progress;
use crate::robust::{Adversary, Findings, Probe};
use std::sync::Arc;

/// The most plans in the first step, and in a later one. What is still moving then is taken up in the next.
const MOST_FIRST_ROUNDS: u64 = 30;
const MOST_LATER_ROUNDS: u64 = 8;
/// A plan may take this share of the time that is left. The rest is for the search of the ranges.
const SHARE_FOR_A_PLAN: f64 = 0.5;
/// Feedback will correct what is left, so a worst cost that is missed by less than this share waits for the next step.
const NEAR_ENOUGH: f64 = 1e-3;

/// The worst cost over the ranges, and whatever constraints they break.
fn with_findings(outcome: LoopOutcome, findings: &Findings) -> LoopOutcome {
    let cost = outcome.cost.map(|cost| Cost { total: cost.total.max(findings.cost).min(f64::MAX), ..cost });
    let standing =
        if findings.broken.is_empty() { outcome.standing } else { Standing::Broken(findings.broken.join(", ")) };
    LoopOutcome { standing, cost, ..outcome }
}

impl Controller {
    /// Makes the cases the problem's scenarios.
    pub(super) fn pose_cases(&mut self) -> Result<()> {
        let posed = self.problem.at_points(&self.cases.points)?;
        let before = std::mem::replace(&mut self.problem, posed);
        self.estimator.iter_mut().for_each(|estimator| _ = estimator.pass_on_constants(&mut self.problem.scenarios));
        let (model, is_recompiled) = (self.problem.model(), !Arc::ptr_eq(&before.compiled, &self.problem.compiled));
        self.planner.plan.refit(&before.model().layout, &model.layout);
        self.planner.prediction.repeat_for(model.layout.scenarios);
        self.planner.adopt(&self.problem, is_recompiled);
        if is_recompiled {
            self.rewrite_tables(true);
        }
        Ok(())
    }

    /// `None` if the step's time runs out first.
    fn attack(&mut self, allowance: &Allowance, adversary: &mut Adversary) -> Result<Option<Findings>> {
        let (problem, options) = (&self.problem, &self.options);
        let mut pool = options.pool.as_ref().map(|pool| pool.serve(&problem.compiled));
        let (batch, halt) = (
            problem.batch(options.thread_count(), pool.as_deref_mut()),
            options.halt(allowance.began, allowance.seconds),
        );
        Ok(adversary.attack(&mut Probe::new(problem, batch, &self.planner.plan, halt)?).ok())
    }

    pub(super) fn plan_over_ranges(
        &mut self,
        allowance: &Allowance,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        let (is_first, seed) = (self.period.is_none(), self.problem.model().settings.solver.seed());
        let most = allowance.iterations.map_or(if is_first { MOST_FIRST_ROUNDS } else { MOST_LATER_ROUNDS }, |_| 1);
        let (mut adversary, mut spent) = (Adversary::new(!seed.wrapping_add(self.planner.replanning.steps)), 0);
        if self.cases.points != self.problem.document.points {
            self.pose_cases()?;
        }
        let mut round = 0;
        loop {
            round += 1;
            let seconds =
                allowance.seconds.map(|all| all - (1.0 - SHARE_FOR_A_PLAN) * allowance.seconds_left().max(0.0));
            let own = Allowance { seconds, simulations: allowance.simulations.saturating_sub(spent), ..*allowance };
            let mut outcome = self.plan_for_scenarios(&own, is_first && round == 1, observer)?;
            spent += outcome.simulations;
            outcome.simulations = spent;
            if let Some(Shortage::Seconds(needed)) = &mut outcome.shortage {
                *needed /= SHARE_FOR_A_PLAN;
            }
            if matches!(outcome.standing, Standing::Failed(_) | Standing::Broken(_)) {
                return Ok(outcome);
            }
            let Some(findings) = self.attack(allowance, &mut adversary)? else {
                return Ok(LoopOutcome { standing: Standing::Unchecked { is_clear: false }, ..outcome });
            };
            self.cases.age(&findings);
            self.cases.add(&findings);
            let is_near = outcome.cost.is_some_and(|cost| findings.cost - cost.total <= NEAR_ENOUGH * cost.size());
            let has_room = round < most
                && spent < allowance.simulations / 2
                && allowance.seconds_left() > SHARE_FOR_A_PLAN * allowance.seconds.unwrap_or(0.0);
            if findings.breaches.is_empty() || (findings.broken.is_empty() && is_near) || !has_room {
                return Ok(with_findings(outcome, &findings));
            }
            self.pose_cases()?;
        }
    }
}
