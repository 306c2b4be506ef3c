//! Searches that run whole descents from other starts: rearrangements of the best point, and random ones.

use super::descents::{self, Descend, Descent};
use super::starts::{far, near};
use super::stopping::{Census, Finding, StoppingRule, is_same_optimum};
use crate::optim::blackbox::Evaluation;
use crate::optim::budget::Budgeted;
use crate::optim::evidence::CostResolution;
use crate::optim::oracle::{Evaluated, Oracle, Trial, by_rank};
use crate::optim::settings::{Continuation, Restarts};
use crate::optim::sqp::finds_no_rival;
use crate::timings::Phase;

/// Rearrangements that bring nothing may take this much work.
const REARRANGING_WORK: f64 = 4e8;
/// A descent resolves a cost down to this share of its spread. One within so many least gains of 0 has nothing left to hide.
pub const RESOLVED_SHARE: f64 = 1e-7;
const NEGLIGIBLE_GAINS: f64 = 1e3;
/// With no feasible point, a restart has gained if it leaves less than this share of the violation.
const VIOLATION_LEFT: f64 = 0.5;

/// Whether the settings leave room for searching beyond the nearest optimum. The paper's algorithm does so only if asked.
pub fn is_allowed(oracle: &Oracle) -> bool {
    if let Restarts::AtMost(most) = oracle.settings.restarts { most > 0 } else { !oracle.settings.is_plain() }
}

fn are_staged(oracle: &Oracle) -> bool {
    oracle.is_scheduled || (oracle.sqp.is_stagewise_first() && oracle.space.free(true).is_empty())
}

/// The rule that suits the descents.
fn rule(oracle: &Oracle) -> StoppingRule {
    match are_staged(oracle) {
        true if oracle.structure().may_jump => StoppingRule::STAGEWISE_ACROSS_JUMPS,
        true => StoppingRule::STAGEWISE,
        false if oracle.space.free(true).is_empty() => StoppingRule::DENSE,
        false => StoppingRule::DISCRETE,
    }
}

/// Descends from each rearrangement of the best point, until one ends better.
pub fn rearrange(oracle: &mut Oracle, descend: Descend) -> Budgeted<()> {
    let Some(best) = oracle.best() else { return Ok(()) };
    let _timed = Phase::Restarts.begin();
    let starts = oracle.blackbox.rearrangements(&oracle.space.to_values(&best.point));
    let mut left = REARRANGING_WORK.min(oracle.work_left());
    let start = |oracle: &mut Oracle, number: usize| {
        Ok(oracle.search(vec![oracle.space.to_scaled(&starts[number])])?.swap_remove(0))
    };
    descents::run(oracle, 0..starts.len(), (&start, descend), |descent| {
        left -= descent.work;
        left > 0.0
    })
}

#[derive(Default)]
pub struct Multistart {
    made: usize,
    census: Census,
    /// Whether a coarse grid has shown no other optimum.
    is_confirmed: bool,
    pub is_over: bool,
}

fn cost_if_feasible(trial: &Trial) -> f64 {
    if trial.result.is_feasible() { trial.result.cost } else { f64::INFINITY }
}

impl Multistart {
    pub fn resolution(&self, oracle: &Oracle) -> CostResolution {
        let (cost, settings) = (oracle.best().map_or(0.0, |best| best.result.cost.abs()), oracle.settings);
        let is_hidden = cost < RESOLVED_SHARE * settings.cost_spread && cost > NEGLIGIBLE_GAINS * settings.least_gain;
        match is_hidden && !self.is_confirmed && !self.census.has_repeated_the_best() {
            false => CostResolution::Resolved,
            true if self.made == 0 => CostResolution::Untested,
            true => CostResolution::Disputed,
        }
    }

    /// Restarts until one finds a dominating point, or until the rule ends them. `is_stationary` is said of the best point.
    pub fn run(&mut self, oracle: &mut Oracle, descend: Descend, is_stationary: bool) -> Budgeted<()> {
        let Some(best) = oracle.best() else { return Ok(()) };
        let _timed = Phase::Restarts.begin();
        let (is_feasible, is_staged, settings) = (best.result.is_feasible(), are_staged(oracle), oracle.settings);
        let (most, rule) = match settings.restarts {
            Restarts::AtMost(most) => (most, None),
            Restarts::UntilStationary if is_stationary && self.resolution(oracle) == CostResolution::Resolved => {
                (0, None)
            }
            _ if !is_allowed(oracle) || (oracle.is_scheduled && settings.is_relaxation_convex) => (0, None),
            _ => (usize::MAX, Some(rule(oracle))),
        };
        if is_feasible || !is_staged {
            self.census.enter(cost_if_feasible(&best), settings.least_gain);
        }
        let goes_on = |census: &Census| rule.is_none_or(|rule| census.goes_on(&rule, is_feasible));
        if !goes_on(&self.census) {
            return Ok(());
        }
        let has_coarse_form =
            is_staged && !oracle.is_scheduled && settings.continuation != Continuation::BeforeEachDescent;
        if has_coarse_form && is_feasible && rule.is_some() && self.made == 0 {
            self.is_confirmed = self.is_confirmed || finds_no_rival(oracle, &best)?;
            if self.is_confirmed || oracle.is_out_of_work() || oracle.barrier().dominating().is_some() {
                return Ok(());
            }
        }
        let mut left = oracle.work_left();
        let numbers = self.made..most.max(if is_feasible { 0 } else { settings.rescues });
        descents::run(oracle, numbers, (&|oracle, number| start(oracle, &best, number), descend), |descent| {
            // A dense descent does not say whether it has ended at an optimum.
            let end = descent.end.as_ref().map_or(f64::INFINITY, cost_if_feasible);
            let finding = Finding {
                optimum: if is_staged { descent.optimum } else { Some(end) },
                is_from_afar: self.made % 3 != 2,
                has_gained: has_gained(descent, &best, settings.least_gain),
                work: descent.work,
            };
            self.census.note(finding, settings.least_gain);
            (self.made, left) = (self.made + 1, left - descent.work);
            left > 0.0 && goes_on(&self.census)
        })
    }
}

fn has_gained(descent: &Descent, best: &Trial, least_gain: f64) -> bool {
    let (Some(end), best) = (descent.end.as_ref().map(|end| &end.result), &best.result) else { return false };
    match (end.is_feasible(), best.is_feasible()) {
        (true, true) => end.cost < best.cost && !is_same_optimum(end.cost, best.cost, least_gain),
        (false, false) => end.violation < VIOLATION_LEFT * best.violation,
        (is_feasible, _) => is_feasible,
    }
}

/// Two far starts, then a near one. Spare lanes offer a choice, and one time in three the best is taken.
fn start(oracle: &mut Oracle, best: &Trial, number: usize) -> Budgeted<Trial> {
    let (round, turn) = (number / 3, number % 3);
    let is_near = turn == 2 || (turn == 1 && !are_staged(oracle) && !oracle.space.free(true).is_empty());
    if are_staged(oracle) {
        // The stages start from states of their own, so a simulation of this point would go to waste.
        let point = if is_near && best.result.is_feasible() {
            best.point.clone()
        } else {
            far(oracle, &best.point, 3 * round + turn)
        };
        let pull = if turn == 1 && best.result.is_feasible() { oracle.random.uniform() } else { 0.0 };
        let point: Vec<f64> = point.iter().zip(&best.point).map(|(z, best)| z + pull * (best - z)).collect();
        let point = point.iter().zip(&oracle.space.axes).map(|(&z, axis)| axis.clamp(z)).collect();
        return Ok(Trial::new(Evaluated { point, result: Evaluation::failed(false) }));
    }
    let count = oracle.structure().batch;
    let draw = |_| {
        if is_near {
            near(oracle, &best.point, [0.1, 0.25, 0.04][round % 3])
        } else {
            far(oracle, &best.point, 2 * round + turn)
        }
    };
    let points = (0..count).map(draw).collect();
    let mut trials = oracle.search(points)?;
    match turn {
        0 => trials.sort_by(by_rank),
        _ => trials.sort_by_key(|trial| trial.result.rows.is_empty()),
    }
    Ok(trials.swap_remove(0))
}
