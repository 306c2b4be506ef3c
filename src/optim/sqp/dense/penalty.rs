//! What a violation costs, in the dense search's subproblem and in its merit function.

use super::differences::Planes;
use super::subproblem::Step;
use super::terms::{Requirement, Terms};
use crate::optim::linalg::largest;

/// A step that stays infeasible within this share of the radius is held back by the cost. The urgency then grows by a
/// factor, up to a limit.
const HELD_BACK: f64 = 0.9;
const URGENCY: (f64, f64) = (10.0, 1e6);
/// A penalty is at least this many times its multiplier, and this share of what balances the cost's slope.
const MARGIN: f64 = 1.25;
const LEAST_SHARE: f64 = 0.01;
const LEAST_SLOPE: f64 = 1e-3;
/// It falls back gradually, keeping this share of its excess.
const MEMORY: f64 = 0.4;

pub struct Pricing {
    pub penalties: Vec<f64>,
    pub urgency: f64,
    pub was_elastic: bool,
}

impl Default for Pricing {
    fn default() -> Pricing {
        Pricing { penalties: Vec::new(), urgency: 1.0, was_elastic: false }
    }
}

impl Pricing {
    pub fn update(&mut self, terms: &Terms, planes: &Planes, step: &Step, (radius, steepness): (f64, f64)) {
        self.urgency = match step.is_elastic {
            true if largest(&step.direction) < HELD_BACK * radius => (URGENCY.0 * self.urgency).min(URGENCY.1),
            true => self.urgency,
            false => 1.0,
        };
        self.penalties.resize(terms.requirements.len(), 0.0);
        for ((penalty, multiplier), requirement) in
            self.penalties.iter_mut().zip(&step.multipliers).zip(&terms.requirements)
        {
            let slope = match requirement {
                Requirement::Zero(term) => planes.norms[*term],
                Requirement::AtMostZero(sum) => sum.terms().fold(0.0f64, |most, term| most.max(planes.norms[term])),
            };
            let needed = (MARGIN * multiplier).max(LEAST_SHARE * steepness / slope.max(LEAST_SLOPE));
            let kept = if self.was_elastic && !step.is_elastic { 0.0 } else { MEMORY };
            *penalty = needed.max(kept * *penalty + (1.0 - kept) * needed);
        }
        self.was_elastic = step.is_elastic;
    }
}
