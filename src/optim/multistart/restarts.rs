//! Searches that run whole descents from other starts: rearrangements of the best point, and random ones.

use super::census::{Census, SAME};
use super::descents;
use super::descents::Descend;
use super::starts::{far, near};
use crate::optim::blackbox::{Evaluation, Preference};
use crate::optim::oracle::{Budgeted, Evaluated, Oracle, Trial, by_rank};
use crate::optim::sqp::finds_no_rival;

/// Restarts that bring nothing may use about this many nanoseconds, as `Oracle::work` counts them.
const FRUITLESS_WORK: f64 = 8e8;

/// Whether the settings leave room for searching beyond the nearest optimum.
pub fn are_affordable(oracle: &Oracle) -> bool {
    oracle.settings.restarts.map_or(!oracle.structure().is_expensive && !oracle.settings.is_plain(), |most| most > 0)
}

fn are_staged(oracle: &Oracle) -> bool {
    oracle.preference >= Preference::StagesFirst && oracle.space.free(true).is_empty()
}

/// Descends from each rearrangement of the best point, until one ends better.
pub fn rearrange(oracle: &mut Oracle, descend: Descend) -> Budgeted<()> {
    let Some(best) = oracle.best() else { return Ok(()) };
    let (starts, mut work) = (oracle.blackbox.rearrangements(&oracle.space.to_values(&best.point)), 0.0);
    let start = |oracle: &mut Oracle, number: usize| {
        Ok(oracle.search(vec![oracle.space.to_scaled(&starts[number])])?.swap_remove(0))
    };
    descents::run(oracle, 0..starts.len(), (&start, descend), |descent| {
        work += descent.work;
        work < FRUITLESS_WORK / 2.0
    })
}

#[derive(Default)]
pub struct Restarts {
    made: usize,
    /// The restarts since the last real gain, and the work that they took.
    fruitless: usize,
    work: f64,
    /// The distinct costs at which descents have ended. Infinity stands for an infeasible end.
    optima: Vec<f64>,
    census: Census,
    /// Whether a coarse grid has shown no other optimum.
    is_confirmed: bool,
    pub are_over: bool,
}

impl Restarts {
    /// Whether to go on. The more optima have been seen, the likelier it is that others remain.
    fn are_paying(&self, is_feasible: bool, is_discrete: bool) -> bool {
        let patience = match self.optima.len() {
            _ if !is_feasible => 60,
            0 | 1 if !is_discrete => 12,
            distinct => (16 + 8 * distinct).min(if is_discrete { 120 } else { 64 }),
        };
        self.fruitless < patience && self.work < FRUITLESS_WORK * if is_feasible { 1.0 } else { 3.0 }
    }

    fn note(&mut self, end: Option<&Trial>, least_gain: f64) {
        let cost = end.filter(|end| end.result.is_feasible()).map_or(f64::INFINITY, |end| end.result.cost);
        let is_same =
            |&seen: &f64| seen == cost || (seen - cost).abs() <= SAME * cost.abs().min(seen.abs()) + least_gain;
        if self.optima.len() < 100 && !self.optima.iter().any(is_same) {
            self.optima.push(cost);
        }
    }

    /// Restarts until one finds a dominating point, or until they have stopped paying.
    pub fn run(&mut self, oracle: &mut Oracle, descend: Descend) -> Budgeted<()> {
        let Some(best) = oracle.best() else { return Ok(()) };
        let (is_feasible, is_discrete) = (best.result.is_feasible(), !oracle.space.free(true).is_empty());
        let is_automatic = oracle.settings.restarts.is_none() && are_affordable(oracle);
        let allowed = oracle.settings.restarts.unwrap_or(0).max(if is_feasible { 0 } else { oracle.settings.rescues });
        let least_gain = oracle.settings.least_gain;
        self.note(Some(&best), least_gain);
        let is_staged = are_staged(oracle);
        let are_paying = |own: &Restarts| {
            if is_staged {
                own.census.is_open(&best, (own.fruitless, own.work))
            } else {
                own.are_paying(is_feasible, is_discrete)
            }
        };
        if is_automatic && !are_paying(self) {
            return Ok(());
        }
        if is_staged && is_feasible && is_automatic && self.made == 0 {
            self.is_confirmed = self.is_confirmed || finds_no_rival(oracle, &best)?;
            if self.is_confirmed {
                return Ok(());
            }
        }
        let numbers = self.made..if is_automatic { usize::MAX } else { allowed };
        descents::run(oracle, numbers, (&|oracle, number| start(oracle, &best, number), descend), |descent| {
            let gain = descent.end.as_ref().map_or(0.0, |end| match (end.result.is_feasible(), is_feasible) {
                (true, true) => (best.result.cost - end.result.cost) / (best.result.cost.abs() + least_gain),
                (false, false) => 1.0 - 2.0 * end.result.violation / best.result.violation,
                (is_feasible, _) => f64::from(is_feasible),
            });
            self.note(descent.end.as_ref(), least_gain);
            self.census.note(descent.optimum, self.made % 3 != 2, &best, least_gain);
            self.made += 1;
            (self.fruitless, self.work) =
                if gain > 1e-5 { (0, self.work / 2.0) } else { (self.fruitless + 1, self.work + descent.work) };
            !is_automatic || are_paying(self)
        })
    }
}

/// Two far starts, then a near one. Spare lanes offer a choice, and one time in three the best is taken.
fn start(oracle: &mut Oracle, best: &Trial, number: usize) -> Budgeted<Trial> {
    let (round, turn) = (number / 3, number % 3);
    let is_near = turn == 2 || (turn == 1 && !oracle.space.free(true).is_empty());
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
