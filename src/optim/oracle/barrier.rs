//! The extreme and progressive barriers: which points are incumbents, and how an iteration turned out.

use super::trial::Trial;
use crate::optim::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IterationOutcome {
    Dominating,
    Improving,
    Unsuccessful,
}

impl IterationOutcome {
    pub fn name(self) -> &'static str {
        match self {
            IterationOutcome::Dominating => "dominating",
            IterationOutcome::Improving => "improving",
            IterationOutcome::Unsuccessful => "unsuccessful",
        }
    }
}

#[derive(Clone)]
pub struct Barrier {
    pub feasible: Option<Trial>,
    pub infeasible: Option<Trial>,
    /// The best by `Evaluation::rank`. While no point passes the extreme barrier, this alone leads the search.
    pub best: Option<Trial>,
    /// η: no point with a larger H can be an incumbent.
    pub eta: f64,
    /// The relative gains in cost and in violation below which a better point is kept but is no success.
    resolution: (f64, f64),
    /// Whether this is the paper's barrier, without the short cuts that the searches can afford.
    is_literal: bool,
    /// The three above when the iteration began.
    before: [Option<Trial>; 3],
    improving: Option<Trial>,
    /// Whether an improving iteration takes the largest H below η, as the poll does, or the smallest.
    pub is_cautious: bool,
}

impl Barrier {
    pub fn for_settings(settings: &Settings) -> Barrier {
        let is_literal = settings.is_plain();
        let resolution = if is_literal { (0.0, 0.0) } else { ((100.0 * settings.precision).max(1e-7), 1e-3) };
        let (feasible, infeasible, best, improving) = Default::default();
        Barrier {
            feasible,
            infeasible,
            best,
            eta: f64::INFINITY,
            resolution,
            is_literal,
            before: Default::default(),
            improving,
            is_cautious: false,
        }
    }

    pub fn begin_iteration(&mut self) {
        self.before = [self.feasible.clone(), self.infeasible.clone(), self.best.clone()];
        self.improving = None;
    }

    pub fn offer(&mut self, trial: &Trial) {
        let new = &trial.result;
        if new.has_failed() {
            return;
        }
        if self.best.as_ref().is_none_or(|best| new.rank() < best.result.rank()) {
            self.best = Some(trial.clone());
            self.feasible = self.best.clone().filter(|_| new.is_feasible());
        }
        let is_useful =
            self.is_literal || self.feasible.as_ref().is_none_or(|feasible| new.cost < feasible.result.cost);
        if new.extreme > 0.0 || new.violation == 0.0 || new.violation > self.eta || !is_useful {
            return;
        }
        let dominates = |old: &Trial| {
            new.cost <= old.result.cost && new.violation <= old.result.violation && new.rank() < old.result.rank()
        };
        if self.infeasible.as_ref().is_some_and(dominates) {
            (self.infeasible, self.eta) = (Some(trial.clone()), new.violation);
        } else if new.violation < self.eta * (1.0 - if self.is_cautious { self.resolution.1 } else { 0.0 }) {
            // With no incumbent yet, there is no front to creep along.
            let cautious = self.is_cautious && (self.is_literal || self.infeasible.is_some());
            if self.improving.as_ref().is_none_or(|other| (new.violation > other.result.violation) == cautious) {
                self.improving = Some(trial.clone());
            }
        }
    }

    fn is_lower(new: f64, old: f64, resolution: f64) -> bool {
        new < old && (old.is_infinite() || old - new > resolution * old.abs())
    }

    /// Whether `new` is better than `old` by enough to count.
    pub fn is_gain(&self, new: &Trial, old: &Trial) -> bool {
        let (new, old, (cost, violation)) = (&new.result, &old.result, self.resolution);
        match (old.extreme > 0.0, old.violation > 0.0) {
            (true, _) => Self::is_lower(new.extreme, old.extreme, violation),
            (_, true) => new.extreme == 0.0 && Self::is_lower(new.violation, old.violation, violation),
            _ => new.is_feasible() && Self::is_lower(new.cost, old.cost, cost),
        }
    }

    /// The incumbent that has been replaced by a dominating point in this iteration, if any, and that point.
    pub fn dominating(&self) -> Option<(&Trial, &Trial)> {
        let [_, infeasible, best] = &self.before;
        let leader = self.best.as_ref()?;
        let Some(best) = best else { return Some((leader, leader)) };
        if (leader.result.is_feasible() || best.result.extreme > 0.0)
            && (self.is_gain(leader, best) || leader.result.is_feasible() != best.result.is_feasible())
        {
            return Some((best, leader));
        }
        let (old, new) = infeasible.as_ref().zip(self.infeasible.as_ref())?;
        let cheaper = Self::is_lower(new.result.cost, old.result.cost, self.resolution.0.max(self.resolution.1));
        (cheaper || self.is_gain(new, old)).then_some((old, new))
    }

    pub fn end_iteration(&mut self) -> IterationOutcome {
        let mut outcome =
            if self.dominating().is_some() { IterationOutcome::Dominating } else { IterationOutcome::Unsuccessful };
        let wanted = outcome == IterationOutcome::Unsuccessful
            || !self.is_cautious
            || (self.infeasible.is_none() && !self.is_literal);
        if let Some(trial) = self.improving.take().filter(|trial| wanted && trial.result.violation < self.eta) {
            if outcome == IterationOutcome::Unsuccessful
                && Self::is_lower(trial.result.violation, self.eta, self.resolution.1)
            {
                outcome = IterationOutcome::Improving;
            }
            (self.eta, self.infeasible) = (trial.result.violation, Some(trial));
        }
        // An infeasible point that costs more than a feasible one has nothing left to offer.
        let cost = self.feasible.as_ref().filter(|_| !self.is_literal).map(|feasible| feasible.result.cost);
        self.infeasible.take_if(|infeasible| cost.is_some_and(|cost| cost <= infeasible.result.cost));
        outcome
    }

    /// Takes what has been offered so far as the first incumbents. In the paper, η is still infinite then.
    pub fn take_up(&mut self) {
        let eta = self.eta;
        self.end_iteration();
        if self.is_literal {
            self.eta = eta;
        }
    }

    /// Lowers η to zero, once nothing is to be gained by passing through infeasible points.
    pub fn close(&mut self) {
        (self.eta, self.infeasible, self.improving) = (0.0, None, None);
    }

    pub fn poll_centres(&self) -> Vec<Trial> {
        let incumbents: Vec<Trial> = self.feasible.iter().chain(&self.infeasible).cloned().collect();
        if incumbents.is_empty() { self.best.iter().cloned().collect() } else { incumbents }
    }
}
