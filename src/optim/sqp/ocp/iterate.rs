//! Where a descent on a chain stands: its variables, its quadratic there, and its multipliers.

use super::initialisation::Outset;
use super::merit::Merit;
use crate::optim::nlp::{Chain, Links, Quadratic};
use crate::optim::oracle::{Budgeted, Meter};
use crate::optim::qp::Interior;

/// Where the stages can barely be steered, the gaps' multipliers and the damping would drive each other up without end.
/// So while they are closed by parts, the curvature takes them as no more than this many times the price.
const HEAVIEST: f64 = 10.0;
/// A cost that tends to zero is measured against this share of its scale.
const LEAST_COST: f64 = 1e-7;
/// The most that a modest outset shrinks its gap.
const MOST_MODESTY: f64 = 1e-3;

const HIGHEST_PRICE: f64 = 1e7;

/// Variables and their outputs.
pub struct Place {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
}

impl Place {
    pub fn take_from(&mut self, variables: &[f64], outputs: &[f64]) {
        self.variables.copy_from_slice(variables);
        self.outputs.copy_from_slice(outputs);
    }
}

/// Steps in a row that failed, and that promised next to nothing.
#[derive(Default)]
pub struct Streaks {
    pub failures: usize,
    pub idle: usize,
    /// Since the blur last changed: the steps that a corner may have spoilt. And whether it has been tried.
    pub poor: usize,
    pub has_blurred: bool,
    /// In all: the steps that were cut short with no constraint to blame.
    pub short: usize,
}

/// What is known of the function, beyond its chain.
#[derive(Clone, Copy)]
pub struct Terrain {
    pub may_jump: bool,
    pub has_corners: bool,
    /// A cost below this counts as this, in judging a gain.
    pub least_cost: f64,
}

pub struct Descent<C: ?Sized> {
    pub chain: Box<C>,
    pub terrain: Terrain,
    pub links: Links,
    pub at: Quadratic,
    pub programme: Interior,
    pub(super) merit: Merit,
    pub(super) barrier: f64,
    /// The multipliers that the curvature is taken with.
    pub(super) weights: Vec<f64>,
    pub(super) trial: Place,
    pub(super) spare: Place,
    pub(super) wanted: Vec<f64>,
    pub(super) errors: Vec<f64>,
    /// What the last step promised, in units of the scaled cost.
    pub(super) promise: f64,
    pub(super) streaks: Streaks,
    /// The width of the differences that look across corners, or 0.
    pub(super) blur: f64,
    pub steps: usize,
    /// The share of its promise that the last step kept, if it was taken whole.
    pub(super) kept: Option<f64>,
    /// A loss this small does not count against a step.
    pub(super) indifference: f64,
    /// A constraint that this price cannot enforce is out of reach.
    pub(super) highest_price: f64,
    pub(super) is_linearised: bool,
}

impl<C: Chain + ?Sized> Descent<C> {
    /// `None` if the start cannot be evaluated.
    pub fn new(meter: &mut dyn Meter, chain: Box<C>, outset: Outset, terrain: Terrain) -> Budgeted<Option<Descent<C>>> {
        let (links, variables, end) = (chain.links().clone(), outset.variables, chain.links().end());
        let outputs = vec![0.0; end.output];
        let mut descent = Descent {
            programme: Interior::new(&links),
            trial: Place { variables: variables.clone(), outputs: outputs.clone() },
            spare: Place { variables: variables.clone(), outputs: outputs.clone() },
            terrain,
            weights: outputs.clone(),
            wanted: outputs.clone(),
            errors: outputs.clone(),
            at: Quadratic {
                variables,
                outputs,
                slopes: vec![0.0; end.slope],
                bends: vec![0.0; end.bend],
                cost_weight: 1.0,
            },
            merit: Merit::default(),
            barrier: 0.0,
            promise: f64::INFINITY,
            streaks: Streaks::default(),
            blur: 0.0,
            steps: 0,
            kept: None,
            indifference: 0.0,
            highest_price: HIGHEST_PRICE,
            is_linearised: false,

            chain,
            links,
        };
        descent.links.links.iter().for_each(|link| descent.weights[link.cost()] = 1.0);
        meter.spend(1)?;
        if descent.chain.evaluate(&descent.at.variables, &mut descent.at.outputs).is_none()
            || !descent.linearise(meter)?
        {
            return Ok(None);
        }
        let share = descent.scale_cost().max(if outset.is_modest { MOST_MODESTY } else { 1.0 });
        descent.barrier = outset.gap * share / descent.programme.terms();
        (descent.programme.limits.price, descent.programme.damping) = (outset.price, outset.damping);
        descent.programme.limits.begin(&descent.at, descent.barrier);
        Ok(Some(descent))
    }

    /// By how much it changes over a good part of the variables' ranges. Returns the share of that which is not curvature:
    /// a small one means that the ranges are far wider than the optimum needs.
    fn scale_cost(&mut self) -> f64 {
        const PART: f64 = 0.3;
        let (mut slope, mut bend) = (0.0, 0.0);
        for link in &self.links.links {
            slope += PART * self.at.slopes[link.slopes_of(link.next)].iter().map(|slope| slope.abs()).sum::<f64>();
            bend += 0.5
                * PART
                * PART
                * (0..link.size).map(|i| self.at.bends[link.bend + i * (link.width + 1)].abs()).sum::<f64>();
        }
        self.at.cost_weight = if slope + bend > 0.0 { 1.0 / (slope + bend) } else { 1.0 };
        self.at.bends.iter_mut().chain(&mut self.weights).for_each(|entry| *entry *= self.at.cost_weight);
        if slope > 0.0 { slope * self.at.cost_weight } else { 1.0 }
    }

    pub(super) fn linearise(&mut self, meter: &mut dyn Meter) -> Budgeted<bool> {
        if !self.is_linearised {
            meter.spend(self.chain.passes())?;
            let curvature = (&self.weights[..], &mut self.at.bends[..]);
            self.is_linearised = self.chain.differentiate(&self.at.variables, &mut self.at.slopes, curvature).is_some();
        }
        Ok(self.is_linearised)
    }

    pub fn cost(&self) -> f64 {
        self.links.cost(&self.at.outputs)
    }

    pub(super) fn size(&self) -> f64 {
        self.at.cost_weight * (self.cost().abs() + self.terrain.least_cost) + LEAST_COST
    }

    /// How far the cost may still be from its optimum, relative to its size.
    pub fn doubt(&self) -> f64 {
        (self.promise + self.barrier * self.programme.terms()) / self.size()
    }

    /// The largest gap between stages, and the largest violation of a constraint.
    pub fn shortfall(&self, variables: &[f64], outputs: &[f64]) -> (f64, f64) {
        let gap = self
            .links
            .joints()
            .fold(0.0f64, |most, (output, variable)| most.max((outputs[output] - variables[variable]).abs()));
        let constraints = self.links.constraint_outputs().zip(&self.links.is_equality);
        (
            gap,
            constraints.fold(0.0f64, |most, (at, &is_equality)| {
                most.max(if is_equality { outputs[at].abs() } else { outputs[at] })
            }),
        )
    }

    /// Adds the work done since the last call to the meter's.
    pub fn account(&mut self, meter: &mut dyn Meter) {
        let ((factors, solves), end) = (std::mem::take(&mut self.programme.effort), self.links.end());
        let width = (end.variable / self.links.links.len()) as f64;
        let solve = (end.slope / 2 + 8 * end.output + 40 * self.links.links.len()) as f64;
        meter.add_work(
            self.chain.take_work() + (solves * solve + factors * (solve + width * end.slope as f64 / 8.0)).round(),
        );
    }

    /// Moves to the trial, which is this share of the step.
    pub(super) fn land(&mut self, length: f64) {
        std::mem::swap(&mut self.at.variables, &mut self.trial.variables);
        std::mem::swap(&mut self.at.outputs, &mut self.trial.outputs);
        self.take_multipliers(length);
    }

    /// Goes this share of the way to the programme's multipliers, for the next curvature.
    pub(super) fn take_multipliers(&mut self, share: f64) {
        self.weights.iter_mut().zip(&self.programme.weights).for_each(|(old, new)| *old += share * (new - *old));
        let heaviest = self.links.joints().fold(0.0f64, |most, (output, _)| most.max(self.weights[output].abs()));
        let most = if self.programme.closing < 1.0 { HEAVIEST * self.programme.limits.price } else { f64::INFINITY };
        let factor = (most / heaviest).min(1.0);
        self.links.joints().for_each(|(output, _)| self.weights[output] *= factor);
        self.is_linearised = false;
    }
}
