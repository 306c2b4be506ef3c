//! The search steps, and when each is worth trying. Each tries a finite set of mesh points.

use super::discrete;
use super::driver::Memory;
use crate::optim::blackbox::Preference;
use crate::optim::multistart::{Descend, Restarts};
use crate::optim::nlp::Origin;
use crate::optim::oracle::{Budgeted, Oracle, Trial};
use crate::optim::settings::Search;
use crate::optim::sqp::{DenseSqp, OcpSqpStart, SHAKING, Verdict};
use crate::optim::{cma_es, multistart, sqp};

/// Steps of the SQP in one go, where it finishes for another search or has no time to spare.
const MODEL_STEPS: usize = 25;
/// Otherwise it looks this often for a dominating point, which ends the iteration.
const STEPS_BETWEEN_LOOKS: usize = 5;

/// This share of far restarts begins with the states where the file suggests, and the rest with a simulation.
const SHARE_ON_A_LINE: f64 = 0.75;

/// With so few unknowns, a second opinion from the dense SQP costs next to nothing.
const CHEAP_UNKNOWNS: usize = 50;

/// Costs within this share of each other are taken to be those of one optimum.
const SAME_OPTIMUM: f64 = 1e-5;

/// Whether the dense SQP may get further than the stage-wise one, as it can along corners.
fn is_dense_wanted(oracle: &Oracle) -> bool {
    match oracle.preference {
        Preference::StagesOnly => false,
        Preference::StagesFirst => {
            !oracle.structure().is_smooth || oracle.space.axes.len() <= CHEAP_UNKNOWNS || oracle.best().is_none()
        }
        _ => true,
    }
}

/// The best point when a search last had nothing more to give, and how long to wait before trying it again.
#[derive(Default)]
struct Rest {
    at: Option<Trial>,
    failures: u32,
    skipped: u32,
}

impl Rest {
    fn is_over(&mut self, oracle: &mut Oracle) -> bool {
        let Some((best, at)) = oracle.best().zip(self.at.as_ref()) else { return true };
        // A poll may still spend the constraints' tolerance, which is no reason to go over a long NLP again.
        let is_crumb = oracle.preference >= Preference::StagesFirst
            && at.result.is_feasible()
            && at.result.cost - best.result.cost < SAME_OPTIMUM * at.result.cost.abs();
        self.skipped += 1;
        !is_crumb && oracle.barrier().is_gain(&best, at) && self.skipped >= 1 << self.failures.min(12)
    }

    fn begin(&mut self, oracle: &mut Oracle) {
        self.failures = if oracle.barrier().dominating().is_some() { 0 } else { self.failures + 1 };
        (self.at, self.skipped) = (oracle.best(), 0);
    }
}

#[derive(Default)]
struct Rests {
    model: Rest,
    violation: Rest,
    discrete: Rest,
    intervals: Rest,
    covariance: Rest,
}

pub struct Searches {
    /// `None` in a run that is itself one of several descents.
    descend: Option<Descend>,
    model: Option<DenseSqp>,
    verdict: Verdict,
    rests: Rests,
    /// Where the stage-wise SQP has yet to start from, which need not have a result.
    pub start: Option<Vec<f64>>,
    has_relaxed: bool,
    restarts: Restarts,
}

impl Searches {
    pub fn new(oracle: &Oracle, memory: Memory, descend: Option<Descend>) -> Searches {
        let (axes, is_nested) = (oracle.space.free(false), descend.is_none());
        let model = (oracle.settings.uses(Search::Model) && !axes.is_empty())
            .then(|| DenseSqp::new(axes, memory.hessian, is_nested));
        Searches {
            descend,
            model,
            verdict: Verdict::Blind,
            rests: Default::default(),
            start: None,
            has_relaxed: is_nested,
            restarts: Restarts::default(),
        }
    }

    pub fn is_stationary(&self) -> bool {
        self.verdict == Verdict::Stationary
    }

    pub fn has_stalled(&self) -> bool {
        self.verdict == Verdict::Stalled
    }

    pub fn into_hessian(self) -> Option<(Vec<usize>, Vec<f64>)> {
        self.model?.into_hessian()
    }

    /// Returns whether a search found a dominating point, so that the poll is skipped.
    pub fn run(&mut self, oracle: &mut Oracle, step: &mut &'static str) -> Budgeted<bool> {
        type Step = fn(&mut Searches, &mut Oracle) -> Budgeted<()>;
        let steps: [(&str, Step); 8] = [
            ("discrete", Searches::relaxation),
            ("model", Searches::model),
            ("discrete", Searches::discrete),
            ("model", Searches::least_violation),
            ("intervals", Searches::intervals),
            ("covariance", Searches::covariance_if_stuck),
            ("restart", Searches::restart),
            ("covariance", Searches::covariance),
        ];
        let first: Option<(&str, Step)> =
            (oracle.settings.is_recovering && oracle.settings.is_warm).then_some(("model", Searches::least_violation));
        for (name, search) in first.into_iter().chain(steps) {
            *step = name;
            search(self, oracle)?;
            if oracle.barrier().dominating().is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For a start that has no result, as one has that cannot be simulated to the end.
    pub fn rescue(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        if oracle.preference >= Preference::DenseFirst && self.stages(oracle)? {
            self.verdict = Verdict::Stationary;
            self.rests.model.at = oracle.best();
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

    /// From the start of the run, or else from the best point. Returns whether it found an optimum.
    pub fn stages(&mut self, oracle: &mut Oracle) -> Budgeted<bool> {
        let (is_first, is_rough) = (self.start.is_some(), self.descend.is_none());
        let Some(point) =
            self.start.take().or(oracle.best().map(|best| best.point.clone())).filter(|_| self.model.is_some())
        else {
            return Ok(false);
        };
        let is_warm = !is_rough && (oracle.settings.is_warm || !is_first);
        let origin = match is_rough {
            // A start that is the best point itself is to be shaken off its own course.
            true if oracle.barriers[0].best.as_ref().is_none_or(|best| best.point != point)
                && oracle.random.uniform() < SHARE_ON_A_LINE =>
            {
                Origin::Line
            }
            false if !is_warm => Origin::Guess,
            _ => Origin::Simulation,
        };
        let shaking = if is_rough && is_first { oracle.random.between(SHAKING.0, SHAKING.1) } else { 0.0 };
        let outcome = sqp::search(
            oracle,
            OcpSqpStart { axes: &oracle.space.free(false), point: &point, origin, shaking, is_warm, is_rough },
        )?;
        let is_final = is_rough && outcome.verdict == Verdict::Stationary && oracle.space.free(true).is_empty();
        oracle.optimum = outcome.abandoned.or(outcome.end.as_ref().filter(|_| is_final).map(|end| end.result.cost));
        // An optimum that is worse than the best point says nothing about that point.
        let is_best = outcome.end.zip(oracle.best()).is_none_or(|(end, best)| {
            !oracle.barrier().is_gain(&best, &end)
                || best.result.cost > end.result.cost - SAME_OPTIMUM * end.result.cost.abs()
        });
        Ok(outcome.verdict == Verdict::Stationary && is_best)
    }

    fn model(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let (preference, is_nested) = (oracle.preference, self.descend.is_none());
        if self.model.is_none() {
            return Ok(());
        } else if self.verdict != Verdict::Unfinished {
            if !self.rests.model.is_over(oracle) {
                return Ok(());
            }
            // Where the stages jam against a jump, the dense SQP from the same start mostly does not, and takes over.
            let start = oracle
                .best()
                .filter(|start| self.start.is_some() && oracle.structure().may_jump && !start.result.has_failed());
            let is_solved = preference >= Preference::StagesFirst && self.stages(oracle)?;
            if start.is_some() && !is_solved && !is_nested && preference == Preference::StagesFirst {
                oracle.preference = Preference::DenseOnly;
            }
            self.verdict = match start.or(oracle.best()).zip(self.model.as_mut()) {
                _ if is_solved => Verdict::Stationary,
                _ if !is_dense_wanted(oracle) || (preference == Preference::StagesFirst && is_nested) => {
                    Verdict::Stalled
                }
                None => return Ok(()),
                Some((best, dense)) => {
                    dense.move_to(best);
                    Verdict::Unfinished
                }
            };
        }
        // Its own limit on steps keeps this finite.
        while let Some(dense) = self.model.as_mut().filter(|_| self.verdict == Verdict::Unfinished) {
            self.verdict =
                dense.run(oracle, if oracle.settings.is_real_time { MODEL_STEPS } else { STEPS_BETWEEN_LOOKS })?;
            if oracle.barrier().dominating().is_some() {
                break;
            }
        }
        if self.verdict == Verdict::Unfinished {
            return Ok(());
        }
        // The dense SQP learns its curvature, and can stop short where that is badly conditioned.
        if preference == Preference::DenseFirst && !is_nested && self.start.take().is_some() && self.stages(oracle)? {
            self.verdict = Verdict::Stationary;
        }
        self.rests.model.begin(oracle);
        if self.verdict == Verdict::Stationary && oracle.barrier().feasible.is_some() {
            oracle.barrier().close();
        }
        Ok(())
    }

    /// The SQP lowers the worst violation of each constraint. Where that fails, what is wanted is the least H.
    fn least_violation(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_wanted = (is_dense_wanted(oracle)
            || self.restarts.are_over && oracle.preference != Preference::StagesOnly)
            && self.model.is_some()
            && self.descend.is_some()
            && self.verdict != Verdict::Unfinished;
        let best = oracle.best().filter(|best| is_wanted && best.result.violation > 0.0 && best.result.extreme == 0.0);
        if let Some((row, best)) = oracle.structure().violation_row.zip(best)
            && self.rests.violation.is_over(oracle)
        {
            let mut search = DenseSqp::of_one_row(oracle.space.free(false), row);
            search.move_to(best);
            for _ in 0..if oracle.settings.is_real_time { MODEL_STEPS } else { 4 * MODEL_STEPS } {
                if search.run(oracle, 1)? != Verdict::Unfinished || oracle.barrier().feasible.is_some() {
                    break;
                }
            }
            self.rests.violation.begin(oracle);
        }
        Ok(())
    }

    fn discrete(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        if oracle.settings.uses(Search::Discrete) && self.rests.discrete.is_over(oracle) {
            discrete::descend(oracle, self.descend.is_none())?;
            self.rests.discrete.begin(oracle);
        }
        Ok(())
    }

    fn intervals(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_wanted = oracle.settings.uses(Search::Intervals) && multistart::are_affordable(oracle);
        if let Some(descend) = self.descend.filter(|_| is_wanted)
            && self.rests.intervals.is_over(oracle)
        {
            multistart::rearrange(oracle, descend)?;
            // A success leaves other intervals to move.
            if oracle.barrier().dominating().is_none() {
                self.rests.intervals.at = oracle.best();
            }
        }
        Ok(())
    }

    /// Short of feasibility, or at a point that looks optimal, restarts are the better bet and come first.
    fn covariance_if_stuck(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let is_on_kink = self.verdict == Verdict::Stalled && oracle.barrier().feasible.is_some();
        if (is_on_kink && is_dense_wanted(oracle)) || self.verdict == Verdict::Blind {
            self.covariance(oracle)
        } else {
            Ok(())
        }
    }

    fn covariance(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        let structure = oracle.structure();
        let is_first = self.rests.covariance.at.is_none();
        let spread = match self.verdict {
            Verdict::Blind => 0.3,
            _ if self.descend.is_none() || structure.is_expensive => return Ok(()),
            Verdict::Stalled => 0.03,
            // A stationary point may only be a ledge.
            _ if structure.may_jump && is_first && multistart::are_affordable(oracle) => 0.2,
            _ => return Ok(()),
        };
        if !(oracle.settings.uses(Search::Covariance) && self.rests.covariance.is_over(oracle)) {
            return Ok(());
        }
        let leader = cma_es::search(oracle, spread, self.model.as_ref().filter(|_| self.verdict != Verdict::Blind))?;
        // Samples seldom meet an equality, so the SQP finishes from the best of them.
        if let Some((model, leader)) = self.model.as_mut().zip(leader.filter(|leader| !leader.result.is_feasible())) {
            model.move_to(leader);
            model.run(oracle, MODEL_STEPS)?;
        }
        self.rests.covariance.begin(oracle);
        Ok(())
    }

    fn restart(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        self.descend.map_or(Ok(()), |descend| self.restarts.run(oracle, descend))?;
        self.restarts.are_over = oracle.barrier().dominating().is_none();
        Ok(())
    }
}
