//! Turns a descent's variables into a point that one whole simulation finds feasible.

use super::iterate::{Descent, Place};
use super::line_search::move_inside;
use crate::optim::blackbox::Purpose;
use crate::optim::linalg::dot;
use crate::optim::nlp::{Chain, Links, Placement};
use crate::optim::oracle::{Budgeted, Meter, Oracle, Trial};

/// Gaps and violations are closed to this before a whole simulation is tried.
const CLOSED: (f64, f64) = (1e-10, 5e-8);
const MOST_CORRECTIONS: usize = 8;
const MOST_ROLLS: usize = 4;
/// Each retreat: the share of the cost that it gives up, and its damping.
const RETREATS: [(f64, f64); 3] = [(1e-6, 1e-1), (1e-5, 1e1), (1e-4, 1e3)];
const RETREATING_STEPS: usize = 3;

impl<C: Chain + ?Sized> Descent<C> {
    /// Corrects the trial towards closed gaps and met constraints, with the slopes and factors at hand.
    fn project(&mut self) {
        let Place { variables, outputs } = &mut self.trial;
        self.links.joints().for_each(|(output, variable)| self.errors[output] = outputs[output] - variables[variable]);
        for (output, &is_equality) in self.links.constraint_outputs().zip(&self.links.is_equality) {
            self.errors[output] = if is_equality { outputs[output] } else { 1.5 * outputs[output].max(0.0) };
        }
        move_inside(&self.links, variables, self.programme.correction(&self.links, &self.at.slopes, &self.errors));
    }

    /// Makes the trial a copy of the present variables, corrected until its gaps and violations are within `closed`.
    pub(super) fn close_gaps(&mut self, meter: &mut dyn Meter, closed: (f64, f64)) -> Budgeted<()> {
        self.trial.take_from(&self.at.variables, &self.at.outputs);
        let distance = |own: &Self| {
            let (gap, violation) = own.shortfall(&own.trial.variables, &own.trial.outputs);
            (gap / closed.0).max(violation / closed.1)
        };
        let mut least = distance(self);
        for _ in 0..MOST_CORRECTIONS {
            if least <= 1.0 || meter.is_late() {
                break;
            }
            meter.spend(1)?;
            self.spare.take_from(&self.trial.variables, &self.trial.outputs);
            self.project();
            let now = self.chain.evaluate(&self.trial.variables, &mut self.trial.outputs).map(|()| distance(self));
            let Some(now) = now.filter(|&now| now < 0.7 * least) else {
                std::mem::swap(&mut self.trial, &mut self.spare);
                break;
            };
            least = now;
        }
        Ok(())
    }

    /// Simulates the stages in turn, with feedback towards the states that were planned.
    fn roll(&mut self) -> Option<()> {
        let (links, programme, place) = (&self.links, &self.programme, &mut self.trial);
        let planned = place.variables.clone();
        let mut change = Vec::new();
        let mut steer = |index: usize, variables: &mut [f64]| {
            let link = &links.links[index];
            change.clear();
            change.extend(link.variables().map(|at| variables[at] - planned[at]));
            programme.feed_back(links, index, &mut change);
            for at in link.variable + link.states..link.variable + link.size {
                variables[at] =
                    (planned[at] + change[at - link.variable]).clamp(links.bounds[at].0, links.bounds[at].1);
            }
        };
        self.chain.roll(&mut place.variables, &mut steer, &mut place.outputs)
    }

    /// Offers the present variables to the barrier. Unless it `insists`, it does so only if they are nearly feasible.
    pub fn deliver(&mut self, oracle: &mut Oracle, place: &Placement, insists: bool) -> Budgeted<Option<Trial>> {
        self.close_gaps(oracle, CLOSED)?;
        let (gap, violation) = self.shortfall(&self.trial.variables, &self.trial.outputs);
        let is_near = gap < 1e-6 && violation < 8.0 * CLOSED.1;
        let mut offered = None;
        for roll in 0..if is_near { MOST_ROLLS } else { 2 * usize::from(insists) } {
            if roll > 0 {
                if roll > 1 {
                    self.project();
                }
                oracle.spend(1)?;
                if self.roll().is_none() {
                    break;
                }
            }
            let trial = oracle.evaluate(vec![place(&self.trial.variables)], Purpose::Candidate)?.swap_remove(0);
            let is_faithful = self.is_faithful(oracle, &trial);
            offered = Some(trial);
            if is_faithful {
                break;
            }
        }
        self.account(oracle);
        Ok(offered)
    }

    /// Where peaks wander, a descent may end just outside its limits. Short steps behind a higher barrier bring it inside.
    pub fn retreat(&mut self, oracle: &mut Oracle, place: &Placement) -> Budgeted<Option<Trial>> {
        for (gap, damping) in RETREATS {
            for _ in 0..RETREATING_STEPS {
                self.barrier = self.barrier.max(gap * self.size() / self.programme.terms());
                self.programme.damping = self.programme.damping.max(damping);
                self.step(oracle, gap)?;
            }
            if let Some(end) = self.deliver(oracle, place, false)?.filter(|end| self.is_faithful(oracle, end)) {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// Whether a whole simulation is feasible, and costs what the stages said.
    pub fn is_faithful(&self, oracle: &Oracle, trial: &Trial) -> bool {
        let allowed = (10.0 * self.doubt() + 1e-5) * (self.cost().abs() + 1e-6 / self.at.cost_weight);
        trial.result.is_feasible()
            && (oracle.structure().costs.is_empty() || trial.result.cost <= self.cost() + allowed)
    }
}

/// The most that an error in a state at the start grows in that same state, by the end.
pub fn growth(links: &Links, slopes: &[f64]) -> f64 {
    let Some((_, stages)) = links.links.split_first() else { return 0.0 };
    let stages = &stages[..stages.len() - 1];
    let count = stages.iter().map(|link| link.states.min(link.next)).min().unwrap_or(0);
    let grown = |state: usize| {
        let (mut error, mut next): (Vec<f64>, _) =
            ((0..count).map(|i| f64::from(i == state)).collect(), vec![0.0; count]);
        for link in stages {
            next.iter_mut()
                .enumerate()
                .for_each(|(i, next)| *next = dot(&slopes[link.slopes_of(i)], &error).clamp(-1e100, 1e100));
            std::mem::swap(&mut error, &mut next);
        }
        error[state].abs()
    };
    (0..count).map(grown).fold(0.0, f64::max)
}
