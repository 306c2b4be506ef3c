//! What a violation costs, in the dense SQP's subproblem and in its merit function.

use super::differences::Linearisation;
use super::subproblem::Step;
use super::terms::{Requirement, Terms};
use crate::optim::linalg::largest;

/// A step that stays infeasible within this share of the radius is held back by the cost. The urgency then grows by a
/// factor, up to a limit.
const HELD_BACK: f64 = 0.9;
const URGENCY_FACTOR: f64 = 10.0;
const MOST_URGENCY: f64 = 1e6;
/// A penalty is at least this many times its multiplier, and this share of what balances the cost's gradient.
const MARGIN: f64 = 1.25;
const LEAST_SHARE: f64 = 0.01;
const LEAST_GRADIENT: f64 = 1e-3;
/// It falls back gradually, keeping this share of its excess.
const MEMORY: f64 = 0.4;

pub struct Penalties {
    pub penalties: Vec<f64>,
    pub urgency: f64,
    pub was_elastic: bool,
}

impl Default for Penalties {
    fn default() -> Penalties {
        Penalties { penalties: Vec::new(), urgency: 1.0, was_elastic: false }
    }
}

impl Penalties {
    pub fn update(&mut self, terms: &Terms, linear: &Linearisation, step: &Step, (radius, steepness): (f64, f64)) {
        self.urgency = match step.is_elastic {
            true if largest(&step.direction) < HELD_BACK * radius => (URGENCY_FACTOR * self.urgency).min(MOST_URGENCY),
            true => self.urgency,
            false => 1.0,
        };
        self.penalties.resize(terms.requirements.len(), 0.0);
        for ((penalty, multiplier), requirement) in
            self.penalties.iter_mut().zip(&step.multipliers).zip(&terms.requirements)
        {
            let gradient = match requirement {
                Requirement::Zero(term) => linear.norms[*term],
                Requirement::AtMostZero(sum) => sum.terms().fold(0.0f64, |most, term| most.max(linear.norms[term])),
            };
            let needed = (MARGIN * multiplier).max(LEAST_SHARE * steepness / gradient.max(LEAST_GRADIENT));
            let kept = if self.was_elastic && !step.is_elastic { 0.0 } else { MEMORY };
            *penalty = needed.max(kept * *penalty + (1.0 - kept) * needed);
        }
        self.was_elastic = step.is_elastic;
    }
}
