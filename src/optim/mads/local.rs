//! The `Model` search: runs the two SQPs in the order that the plan gives.

use super::rest::Rest;
use crate::optim::budget::Budgeted;
use crate::optim::evidence::{Evidence, StationaryPoint};
use crate::optim::history::Step;
use crate::optim::linalg::distance;
use crate::optim::multistart::is_same_optimum;
use crate::optim::nlp::Origin;
use crate::optim::oracle::{Oracle, Trial};
use crate::optim::settings::{Continuation, Fallback, Search, SqpPlan};
use crate::optim::sqp::{self, DenseSqp, OcpSqpStart, Verdict};
use std::sync::Arc;

/// Steps of the dense SQP in one go, where it finishes for another search or has no time to spare.
const STEPS_IN_ONE_GO: usize = 25;
/// Otherwise it looks this often for a dominating point, which ends the iteration.
const STEPS_BETWEEN_LOOKS: usize = 5;
/// This share of far restarts begins with the states where the file suggests, and the rest with a simulation.
const SHARE_ON_A_LINE: f64 = 0.75;
/// Multipliers hold for a point of the same cost within this share of each range. One further off may be a mirror image.
const SAME_ACTIVE_SET: f64 = 0.05;

pub struct LocalSearch {
    /// `None` if the search is not used, or has no continuous unknown.
    pub dense: Option<DenseSqp>,
    pub verdict: Verdict,
    pub rest: Rest,
    stationary: Option<StationaryPoint>,
    /// Whether it serves one of several descents.
    is_nested: bool,
}

impl LocalSearch {
    pub fn new(oracle: &Oracle, hessian: Option<(Vec<usize>, Vec<f64>)>, is_nested: bool) -> LocalSearch {
        let axes = oracle.space.free(false);
        let is_used = oracle.settings.uses(Search::Model) && !axes.is_empty();
        let dense = is_used.then(|| DenseSqp::new(axes, hessian, is_nested));
        LocalSearch { dense, verdict: Verdict::Blind, rest: Rest::default(), stationary: None, is_nested }
    }

    /// Whether the plan has the dense SQP go on where the stage-wise one has stalled.
    pub fn wants_dense(oracle: &Oracle) -> bool {
        match oracle.sqp {
            SqpPlan::Stagewise(Fallback::Never) => false,
            SqpPlan::Stagewise(Fallback::AsLastResort) => oracle.best().is_none(),
            _ => true,
        }
    }

    /// The last stationary point, if the best point is that optimum.
    pub fn stationary_point(&self, oracle: &Oracle) -> Option<&StationaryPoint> {
        let best = oracle.barriers[0].feasible.as_ref()?;
        let least_gain = oracle.settings.least_gain;
        self.stationary.as_ref().filter(|own| is_same_optimum(own.trial.result.cost, best.result.cost, least_gain))
    }

    pub fn evidence(&self, oracle: &Oracle) -> Evidence {
        let (stationary, best) = (self.stationary_point(oracle), oracle.best());
        let is_near = |own: &&StationaryPoint| {
            best.as_ref().is_some_and(|best| distance(&own.trial.point, &best.point) < SAME_ACTIVE_SET)
        };
        Evidence {
            is_stationary: stationary.is_some(),
            multipliers: stationary.filter(is_near).and_then(|own| own.multipliers.clone()),
            has_stalled: self.verdict == Verdict::Stalled,
            ..Evidence::default()
        }
    }

    /// After the schedule search. With no continuous unknown, there is nothing to descend along.
    pub fn take_schedule(&mut self) {
        if self.dense.is_none() {
            self.verdict = Verdict::Stationary;
        }
    }

    pub fn descend_at_once(&mut self, oracle: &mut Oracle, start: &mut Option<Vec<f64>>) -> Budgeted<()> {
        if self.run_stagewise(oracle, start)? {
            (self.verdict, self.rest.at) = (Verdict::Stationary, oracle.best());
        }
        Ok(())
    }

    /// A few steps of the dense SQP from another search's point.
    pub fn finish_from(&mut self, oracle: &mut Oracle, point: Trial) -> Budgeted<()> {
        let Some(dense) = &mut self.dense else { return Ok(()) };
        dense.move_to(point);
        dense.run(oracle, STEPS_IN_ONE_GO).map(drop)
    }

    /// `start` is that of the run, until the stage-wise SQP has taken it. `step` is left naming the SQP that gained last.
    pub fn run(&mut self, oracle: &mut Oracle, start: &mut Option<Vec<f64>>, step: &mut Step) -> Budgeted<()> {
        let plan = oracle.sqp;
        if self.dense.is_none()
            || (self.verdict != Verdict::Unfinished && (oracle.is_out_of_work() || !self.rest.is_over(oracle)))
        {
            return Ok(());
        }
        if self.verdict != Verdict::Unfinished {
            let own =
                if start.is_some() && self.is_continued(oracle) { Step::Continuation } else { Step::StagewiseSqp };
            credit(oracle, step, own, |oracle| self.begin(oracle, start))?;
        }
        credit(oracle, step, Step::DenseSqp, |oracle| self.run_dense(oracle))?;
        if self.verdict == Verdict::Unfinished {
            return Ok(());
        }
        if plan == SqpPlan::DenseThenStagewise
            && !self.is_nested
            && start.take().is_some()
            && credit(oracle, step, Step::StagewiseSqp, |oracle| self.run_stagewise(oracle, start))?
        {
            self.verdict = Verdict::Stationary;
        }
        self.rest.begin(oracle);
        if self.verdict == Verdict::Stationary && oracle.barrier().feasible.is_some() {
            oracle.barrier().close();
        }
        Ok(())
    }

    /// Runs the stage-wise SQP if it comes first, and sets up the dense one if that follows.
    fn begin(&mut self, oracle: &mut Oracle, start: &mut Option<Vec<f64>>) -> Budgeted<()> {
        let plan = oracle.sqp;
        let may_take_over = start.is_some() && plan == SqpPlan::Stagewise(Fallback::TakesOver);
        let mut first = oracle.best().filter(|first| may_take_over && !first.result.has_failed());
        if plan.is_stagewise_first() && self.run_stagewise(oracle, start)? {
            self.verdict = if self.gains_past_a_corner(oracle)? { Verdict::Unfinished } else { Verdict::Stationary };
            return Ok(());
        }
        // After continuation has led to a feasible point, the dense SQP only finishes, and the restarts keep to the stages.
        if oracle.smooth_path.exact_cost.is_some() {
            first = None;
            oracle.limit_work(false);
        }
        if first.is_some() && !self.is_nested {
            oracle.sqp = SqpPlan::Dense;
        }
        if !LocalSearch::wants_dense(oracle) || (plan.is_stagewise_first() && self.is_nested) {
            self.verdict = Verdict::Stalled;
        } else if let Some((from, dense)) = first.or(oracle.best()).zip(self.dense.as_mut()) {
            dense.move_to(from);
            self.verdict = Verdict::Unfinished;
        }
        Ok(())
    }

    /// One corner can shorten the stage-wise steps of all unknowns until they seem to have converged. Where there are few, the
    /// dense SQP soon shows whether they have.
    fn gains_past_a_corner(&mut self, oracle: &mut Oracle) -> Budgeted<bool> {
        let (structure, is_own) = (oracle.structure(), !self.is_nested && !oracle.settings.is_real_time);
        let is_cheap = oracle.has_few_unknowns() && !structure.is_expensive && LocalSearch::wants_dense(oracle);
        let is_wanted = is_own && is_cheap && !structure.is_smooth && !oracle.is_scheduled;
        let Some(before) = oracle.best().filter(|best| is_wanted && best.result.is_feasible()) else {
            return Ok(false);
        };
        self.finish_from(oracle, before.clone())?;
        Ok(oracle.best().is_some_and(|best| oracle.barrier().is_gain(&best, &before)))
    }

    /// Until it ends, or has a dominating point. Its own limit on steps keeps this finite.
    fn run_dense(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let steps = if oracle.settings.is_real_time { STEPS_IN_ONE_GO } else { STEPS_BETWEEN_LOOKS };
        while let Some(dense) = self.dense.as_mut().filter(|_| self.verdict == Verdict::Unfinished) {
            self.verdict = match dense.run(oracle, steps)? {
                Verdict::Unfinished if oracle.is_out_of_work() => Verdict::Stalled,
                verdict => verdict,
            };
            if self.verdict == Verdict::Stationary && !self.is_nested {
                self.stationary = dense.stationary_point().or(self.stationary.take());
            }
            if oracle.barrier().dominating().is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Whether continuation comes before the descent from the start of the run.
    fn is_continued(&self, oracle: &Oracle) -> bool {
        oracle.settings.continuation == Continuation::BeforeEachDescent && (self.is_nested || !oracle.settings.is_warm)
    }

    /// Continuation from a point, as a search of its own.
    pub fn continue_from(&mut self, oracle: &mut Oracle, point: &[f64]) -> Budgeted<()> {
        let axes = oracle.movable_axes(point);
        if self.descend(oracle, OcpSqpStart { is_continued: true, ..OcpSqpStart::cold(&axes, point, Origin::Guess) })? {
            (self.verdict, self.rest.at) = (Verdict::Stationary, oracle.best());
        }
        Ok(())
    }

    /// From the start of the run, or else from the best point. Returns whether it found that point's optimum or a better.
    fn run_stagewise(&mut self, oracle: &mut Oracle, start: &mut Option<Vec<f64>>) -> Budgeted<bool> {
        let (is_first, is_rough) = (start.is_some(), self.is_nested);
        let point = start.take().or(oracle.best().map(|best| best.point.clone()));
        let Some(point) = point.filter(|_| self.dense.is_some()) else { return Ok(false) };
        let is_warm = !is_rough && (oracle.settings.is_warm || !is_first);
        // A start that is the best point itself is to be perturbed off its own trajectory.
        let is_elsewhere = oracle.barriers[0].best.as_ref().is_none_or(|best| best.point != point);
        let origin = match is_rough {
            true if is_elsewhere && oracle.random.uniform() < SHARE_ON_A_LINE => Origin::Line,
            false if !is_warm => Origin::Guess,
            _ => Origin::Simulation,
        };
        let perturbation = if is_rough && is_first { sqp::random_perturbation(&mut oracle.random) } else { 0.0 };
        let (axes, is_continued) = (oracle.movable_axes(&point), is_first && self.is_continued(oracle));
        if axes.is_empty() {
            return Ok(true);
        }
        self.descend(
            oracle,
            OcpSqpStart { axes: &axes, point: &point, origin, perturbation, is_warm, is_rough, is_continued },
        )
    }

    fn descend(&mut self, oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<bool> {
        let (result, is_rough) = (sqp::search(oracle, start)?, start.is_rough);
        let is_stationary = result.verdict == Verdict::Stationary;
        let is_final = is_rough && is_stationary && oracle.space.free(true).is_empty();
        oracle.optimum = result.abandoned.or(result.end.as_ref().filter(|_| is_final).map(|end| end.result.cost));
        // An optimum that is worse than the best point says nothing about that point.
        let is_best = result.end.as_ref().zip(oracle.best()).is_none_or(|(end, best)| {
            !oracle.barrier().is_gain(&best, end) || is_same_optimum(best.result.cost, end.result.cost, 0.0)
        });
        if let Some(trial) = result.end.filter(|_| is_stationary && is_best && !is_rough) {
            self.stationary = Some(StationaryPoint { trial, multipliers: result.multipliers });
        }
        Ok(is_stationary && is_best)
    }
}

/// Names `own` as the step while `search` runs, and afterwards if it has found a better point.
fn credit<R>(
    oracle: &mut Oracle,
    step: &mut Step,
    own: Step,
    search: impl FnOnce(&mut Oracle) -> Budgeted<R>,
) -> Budgeted<R> {
    let (before, earlier) = (oracle.best(), std::mem::replace(step, own));
    let result = search(oracle)?;
    if before.zip(oracle.best()).is_some_and(|(before, after)| Arc::ptr_eq(&before, &after)) {
        *step = earlier;
    }
    Ok(result)
}
