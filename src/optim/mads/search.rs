//! The search steps, in their order, and when each has something new to try. Each tries a finite set of mesh points.

use super::discrete;
use super::local::LocalSearch;
use super::memory::Memory;
use super::rest::Rest;
use crate::halt::Stop;
use crate::optim::budget::Budgeted;
use crate::optim::cma_es;
use crate::optim::effort::Effort;
use crate::optim::evidence::Evidence;
use crate::optim::history::Step;
use crate::optim::multistart::{self, Descend, Multistart};
use crate::optim::oracle::Oracle;
use crate::optim::sampling::Sampler;
use crate::optim::schedule;
use crate::optim::settings::{Continuation, Sampling, Search, SqpPlan};
use crate::optim::sqp::{DenseSqp, Verdict};

/// The steps of the SQP on the violation alone: in real time, and otherwise.
const VIOLATION_STEPS_IN_REAL_TIME: usize = 25;
const VIOLATION_STEPS: usize = 100;
/// Discrete moves follow a schedule only if there is work left for so many descents like that of its relaxation.
const FEWEST_POLISHES: f64 = 1.5;
/// The first spread of CMA-ES, as a share of each range: where there are no derivatives, at a kink, and on what may be a
/// ledge between jumps.
const SPREAD_ON_A_PLATEAU: f64 = 0.3;
const SPREAD_AT_A_KINK: f64 = 0.03;
const SPREAD_ON_A_LEDGE: f64 = 0.2;

/// Where the others are stuck, sampling goes on for the simulations of so many steps on differences after its last gain.
const PATIENCE_IN_STEPS: u64 = 4;

type Run = fn(&mut Searches, &mut Oracle) -> Budgeted<()>;

#[derive(Default)]
struct Rests {
    violation: Rest,
    discrete: Rest,
    intervals: Rest,
    covariance: Rest,
    sampling: Rest,
}

pub struct Searches {
    /// `None` in a run that is itself one of several descents.
    descend: Option<Descend>,
    local: LocalSearch,
    rests: Rests,
    /// Where the stage-wise SQP has yet to start from, which need not have a result.
    pub start: Option<Vec<f64>>,
    /// The step that is under way, or that ended the last iteration.
    pub step: Step,
    has_scheduled: bool,
    has_relaxed: bool,
    /// The start of the run, until continuation has been tried from it.
    pub uncontinued: Option<Vec<f64>>,
    multistart: Multistart,
    sampler: Sampler,
    /// Whether a search has been unable to pay for its next step.
    is_short: bool,
}

impl Searches {
    pub fn new(oracle: &Oracle, memory: Memory, descend: Option<Descend>) -> Searches {
        // A run that continues another only polishes its answer.
        let continues = memory.eta.is_some() && oracle.settings.has_schedule;
        Searches {
            descend,
            local: LocalSearch::new(oracle, memory.hessian, descend.is_none()),
            rests: Rests::default(),
            start: None,
            step: Step::Poll,
            has_scheduled: false,
            has_relaxed: descend.is_none() || continues,
            uncontinued: None,
            multistart: Multistart::default(),
            sampler: Sampler::new(oracle, memory.sampling),
            is_short: false,
        }
    }

    pub fn is_stationary(&self) -> bool {
        self.local.verdict == Verdict::Stationary
    }

    pub fn evidence(&self, oracle: &Oracle) -> Evidence {
        Evidence { resolution: self.multistart.resolution(oracle), ..self.local.evidence(oracle) }
    }

    /// The part of it that the searches hold.
    pub fn into_memory(self, oracle: &Oracle) -> Memory {
        let hessian = self.local.dense.and_then(DenseSqp::into_hessian);
        Memory { hessian, sampling: self.sampler.into_memory(oracle), ..Memory::default() }
    }

    /// Returns whether a search found a dominating point, so that the poll is skipped.
    pub fn run(&mut self, oracle: &mut Oracle) -> Budgeted<bool> {
        if self.gains(oracle, (Step::Sampling, Searches::sampling))? {
            return Ok(true);
        }
        match self.run_others(oracle) {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(Stop::MaxSimulations) if self.may_sample(oracle) => self.is_short = true,
            Err(stop) => return Err(stop),
        }
        if oracle.barrier().dominating().is_some() {
            return Ok(true);
        }
        self.gains(oracle, (Step::Sampling, Searches::sampling))
    }

    fn may_sample(&self, oracle: &Oracle) -> bool {
        // The budget of a step from outside the limits is meant for a few SQP iterations, and need not be spent.
        let is_spared = oracle.settings.is_recovering && oracle.settings.sampling == Sampling::WhenShort;
        self.descend.is_some()
            && !is_spared
            && oracle.settings.uses(Search::Sampling)
            && self.sampler.can_sample()
            && oracle.budget.left() > 0
    }

    fn samples_in_turn(&self, oracle: &Oracle) -> bool {
        oracle.settings.sampling != Sampling::WhenShort && !oracle.is_out_of_work() && self.may_sample(oracle)
    }

    /// For as long as it is due, or is all that the budget can pay for.
    fn sampling(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        while self.may_sample(oracle) && oracle.barrier().dominating().is_none() {
            // The stage-wise SQP takes fewer, and says when it has run out.
            let is_dense = !oracle.sqp.is_stagewise_first() || (self.start.is_none() && !self.is_stationary());
            let is_short = self.is_short || (is_dense && oracle.budget.left() < self.sampler.simulations_of_a_model());
            if !((is_short && !self.is_stationary()) || (self.samples_in_turn(oracle) && self.sampler.is_due(oracle))) {
                break;
            }
            self.sampler.generation(oracle)?;
        }
        Ok(())
    }

    fn sampling_if_stuck(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_stuck = matches!(self.local.verdict, Verdict::Stalled | Verdict::Blind) && !oracle.settings.is_real_time;
        if !(is_stuck && self.samples_in_turn(oracle) && self.rests.sampling.is_over(oracle)) {
            return Ok(());
        }
        let (mut last, mut since) = (oracle.best(), oracle.budget.spent.simulations);
        let patience = PATIENCE_IN_STEPS * self.sampler.simulations_of_a_model();
        while self.samples_in_turn(oracle) && oracle.budget.spent.simulations < since + patience {
            self.sampler.generation(oracle)?;
            if oracle.best().zip(last.as_ref()).is_some_and(|(best, last)| oracle.barrier().is_gain(&best, last)) {
                (last, since) = (oracle.best(), oracle.budget.spent.simulations);
            }
        }
        self.rests.sampling.begin(oracle);
        Ok(())
    }

    fn run_others(&mut self, oracle: &mut Oracle) -> Budgeted<bool> {
        if let Some(start) =
            self.start.take_if(|_| self.descend.is_none() && oracle.is_scheduled && oracle.best().is_none())
        {
            oracle.optimum = schedule::restart(oracle, &start)?;
            return Ok(false);
        }
        let first_descent: [(Step, Run); 4] = [
            (Step::Schedule, Searches::schedule),
            (Step::Discrete, Searches::relaxation),
            (Step::DenseSqp, |own, oracle| own.local.run(oracle, &mut own.start, &mut own.step)),
            (Step::Continuation, Searches::continuation),
        ];
        let others: [(Step, Run); 7] = [
            (Step::Discrete, Searches::discrete),
            (Step::DenseSqp, Searches::least_violation),
            (Step::Intervals, Searches::intervals),
            (Step::Sampling, Searches::sampling_if_stuck),
            (Step::Covariance, Searches::covariance_if_stuck),
            (Step::Restart, Searches::restart),
            (Step::Covariance, Searches::covariance),
        ];
        let is_recovering = oracle.settings.is_recovering && oracle.settings.is_warm;
        let first: Option<(Step, Run)> = is_recovering.then_some((Step::DenseSqp, Searches::least_violation));
        for search in first.into_iter().chain(first_descent) {
            if self.gains(oracle, search)? {
                return Ok(true);
            }
        }
        oracle.limit_work(self.is_stationary());
        for search in others {
            if !oracle.is_out_of_work() && self.gains(oracle, search)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn gains(&mut self, oracle: &mut Oracle, (step, search): (Step, Run)) -> Budgeted<bool> {
        self.step = step;
        search(self, oracle)?;
        Ok(oracle.barrier().dominating().is_some())
    }

    /// A descent that needs no incumbent: from guesses for the states, or from a start that cannot be simulated to the end.
    pub fn descend_at_once(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        self.schedule(oracle)?;
        if oracle.sqp == SqpPlan::Dense || oracle.is_scheduled {
            Ok(())
        } else {
            self.local.descend_at_once(oracle, &mut self.start)
        }
    }

    fn schedule(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let Some(start) =
            self.start.clone().filter(|_| oracle.settings.has_schedule && !self.has_relaxed && !self.has_scheduled)
        else {
            return Ok(());
        };
        self.has_scheduled = true;
        self.has_relaxed = schedule::search(oracle, &start)?;
        // If it has found nothing feasible, or had a poor guide, the searches that know no stages go on as if it had not run.
        let is_guided =
            oracle.relaxed_cost.is_some() || oracle.settings.is_warm || !oracle.structure().on_ranges.is_empty();
        self.has_relaxed &= is_guided;
        if self.has_relaxed && oracle.barrier().feasible.is_some() {
            (self.start, oracle.is_scheduled) = (None, true);
            self.local.take_schedule();
        }
        Ok(())
    }

    fn relaxation(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        // A user's simulator may crash on a value between the levels.
        let wanted = oracle.settings.uses(Search::Discrete)
            && oracle.settings.uses(Search::Model)
            && !oracle.structure().is_expensive;
        if std::mem::replace(&mut self.has_relaxed, true) || !wanted {
            Ok(())
        } else {
            discrete::relax_and_round(oracle)
        }
    }

    fn continuation(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_wanted = match oracle.settings.continuation {
            Continuation::AfterTheFirstDescent => !oracle.settings.is_warm,
            when => when == Continuation::AfterAWarmDescent,
        };
        let is_due = is_wanted && self.local.verdict != Verdict::Unfinished;
        let Some(mut point) = self.uncontinued.take_if(|_| is_due) else { return Ok(()) };
        if let Some(best) = oracle.best() {
            let movable = oracle.movable_axes(&best.point);
            (0..point.len())
                .filter(|axis| movable.binary_search(axis).is_err())
                .for_each(|axis| point[axis] = best.point[axis]);
        }
        self.local.continue_from(oracle, &point)
    }

    /// An SQP lowers the worst violation of each constraint. Where that fails, what is wanted is the least H.
    fn least_violation(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_wanted = (LocalSearch::wants_dense(oracle) || self.multistart.is_over && oracle.sqp.has_dense())
            && self.local.dense.is_some()
            && self.descend.is_some()
            && self.local.verdict != Verdict::Unfinished;
        let best = oracle.best().filter(|best| is_wanted && best.result.violation > 0.0 && best.result.extreme == 0.0);
        if let Some((row, best)) = oracle.structure().violation_row.zip(best)
            && self.rests.violation.is_over(oracle)
        {
            let mut search = DenseSqp::of_one_row(oracle.space.free(false), row);
            search.move_to(best);
            for _ in 0..if oracle.settings.is_real_time { VIOLATION_STEPS_IN_REAL_TIME } else { VIOLATION_STEPS } {
                if search.run(oracle, 1)? != Verdict::Unfinished || oracle.barrier().feasible.is_some() {
                    break;
                }
            }
            self.rests.violation.begin(oracle);
        }
        Ok(())
    }

    fn discrete(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        // A move that is not polished is of no use beside a beam search.
        let has_room =
            !oracle.is_scheduled || oracle.usual_work.is_none_or(|one| FEWEST_POLISHES * one < oracle.work_left());
        if has_room && oracle.settings.uses(Search::Discrete) && self.rests.discrete.is_over(oracle) {
            discrete::descend(oracle, self.descend.is_none())?;
            self.rests.discrete.begin(oracle);
        }
        Ok(())
    }

    fn intervals(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_wanted = oracle.settings.uses(Search::Intervals) && multistart::is_allowed(oracle);
        if let Some(descend) = self.descend.filter(|_| is_wanted)
            && self.rests.intervals.is_over(oracle)
        {
            multistart::rearrange(oracle, descend)?;
            // A success leaves other intervals to move.
            match oracle.barrier().dominating() {
                Some(_) => oracle.work_limit.renew(oracle.work),
                None => self.rests.intervals.at = oracle.best(),
            }
        }
        Ok(())
    }

    /// Short of feasibility, or at a point that looks optimal, restarts are the better bet and come first.
    fn covariance_if_stuck(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_on_kink = self.local.verdict == Verdict::Stalled && oracle.barrier().feasible.is_some();
        if (is_on_kink && LocalSearch::wants_dense(oracle)) || self.local.verdict == Verdict::Blind {
            self.covariance(oracle)
        } else {
            Ok(())
        }
    }

    fn covariance(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let (structure, verdict) = (oracle.structure(), self.local.verdict);
        let is_first = self.rests.covariance.at.is_none();
        let spread = match verdict {
            Verdict::Blind => SPREAD_ON_A_PLATEAU,
            _ if self.descend.is_none() || structure.is_expensive => return Ok(()),
            Verdict::Stalled => SPREAD_AT_A_KINK,
            // Continuation has looked past the ledges already.
            _ if oracle.smooth_path.exact_cost.is_some() && oracle.settings.effort != Effort::Thorough => return Ok(()),
            _ if structure.may_jump && is_first && multistart::is_allowed(oracle) => SPREAD_ON_A_LEDGE,
            _ => return Ok(()),
        };
        if !(oracle.settings.uses(Search::Covariance) && self.rests.covariance.is_over(oracle)) {
            return Ok(());
        }
        let leader = cma_es::search(oracle, spread, self.local.dense.as_ref().filter(|_| verdict != Verdict::Blind))?;
        // Samples seldom meet an equality, so the SQP finishes from the best of them.
        if let Some(leader) = leader.filter(|leader| !leader.result.is_feasible()) {
            self.local.finish_from(oracle, leader)?;
        }
        self.rests.covariance.begin(oracle);
        Ok(())
    }

    fn restart(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        if let Some(descend) = self.descend {
            let is_stationary = self.local.stationary_point(oracle).is_some();
            self.multistart.run(oracle, descend, is_stationary)?;
        }
        self.multistart.is_over = oracle.barrier().dominating().is_none();
        if !self.multistart.is_over {
            // A restart's descent is rough, so its end is new ground for the SQP, whatever that gained before.
            self.local.rest.wake();
            oracle.work_limit.renew(oracle.work);
        }
        Ok(())
    }
}
