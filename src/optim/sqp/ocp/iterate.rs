//! Where a descent on an NLP stands: its variables, its quadratic there, and its multipliers.

use super::initialisation::Initialisation;
use super::merit::Merit;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::evidence::Multiplier;
use crate::optim::nlp::{OcpDims, OcpNlp, QpData};
use crate::optim::qp::OcpQpIpm;

/// Where the stages can barely be steered, the defects' multipliers and the regularisation would drive each other up without end.
/// So while they are closed by parts, the curvature takes them as no more than this many times the penalty.
const HEAVIEST: f64 = 10.0;
/// A cost that tends to zero is measured against this share of its scale.
const LEAST_COST: f64 = 1e-7;
/// The most that a modest initialisation shrinks its gap.
const MOST_MODESTY: f64 = 1e-3;

/// A constraint with more room than this many times its size is left out of the QP, until a step would break it. Among corners,
/// the barrier of the far ones is what keeps the first steps short.
pub const REACH: f64 = 1.0;

const HIGHEST_PENALTY: f64 = 1e7;

/// Variables and their outputs.
pub struct Iterate {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
}

impl Iterate {
    pub fn take_from(&mut self, variables: &[f64], outputs: &[f64]) {
        self.variables.copy_from_slice(variables);
        self.outputs.copy_from_slice(outputs);
    }
}

/// Steps in a row that failed, and that predicted next to nothing.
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

/// What is known of the function, beyond its NLP.
#[derive(Clone, Copy)]
pub struct Regularity {
    pub may_jump: bool,
    pub has_corners: bool,
    /// Whether the function itself is smooth, and not just this form of it. Only then does one good step speak for the next.
    pub is_smooth: bool,
    /// A cost below this counts as this, in judging a gain.
    pub least_cost: f64,
}

pub struct OcpSqp<C: ?Sized> {
    pub nlp: Box<C>,
    pub regularity: Regularity,
    pub dims: OcpDims,
    pub at: QpData,
    pub qp: OcpQpIpm,
    pub(super) merit: Merit,
    pub(super) barrier: f64,
    /// The multipliers that the curvature is taken with.
    pub(super) weights: Vec<f64>,
    pub(super) trial: Iterate,
    pub(super) spare: Iterate,
    pub(super) wanted: Vec<f64>,
    pub(super) errors: Vec<f64>,
    /// What the last step predicted, in units of the scaled cost.
    pub(super) predicted_reduction: f64,
    pub(super) streaks: Streaks,
    /// The width of the differences that look across corners, or 0.
    pub(super) blur: f64,
    pub steps: usize,
    /// The share of its predicted reduction that the last step kept, if it was taken whole.
    pub(super) reduction_ratio: Option<f64>,
    /// A loss this small does not count against a step.
    pub(super) indifference: f64,
    /// A constraint that this penalty cannot enforce is out of reach.
    pub(super) highest_penalty: f64,
    pub(super) is_linearised: bool,
}

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// `None` if the start cannot be evaluated.
    pub fn new(
        meter: &mut dyn Meter,
        nlp: Box<C>,
        initialisation: Initialisation,
        regularity: Regularity,
    ) -> Budgeted<Option<OcpSqp<C>>> {
        let (dims, variables, end) = (nlp.dims().clone(), initialisation.variables, nlp.dims().end());
        let outputs = vec![0.0; end.output];
        let mut sqp = OcpSqp {
            qp: OcpQpIpm::new(&dims),
            trial: Iterate { variables: variables.clone(), outputs: outputs.clone() },
            spare: Iterate { variables: variables.clone(), outputs: outputs.clone() },
            regularity,
            weights: outputs.clone(),
            wanted: outputs.clone(),
            errors: outputs.clone(),
            at: QpData {
                variables,
                outputs,
                jacobian: vec![0.0; end.jacobian],
                hessian: vec![0.0; end.hessian],
                cost_weight: 1.0,
            },
            merit: Merit::default(),
            barrier: 0.0,
            predicted_reduction: f64::INFINITY,
            streaks: Streaks::default(),
            blur: 0.0,
            steps: 0,
            reduction_ratio: None,
            indifference: 0.0,
            highest_penalty: HIGHEST_PENALTY,
            is_linearised: false,

            nlp,
            dims,
        };
        for (stage, costates) in
            sqp.dims.stages.iter().zip(&initialisation.costates).filter(|own| own.0.next == own.1.len())
        {
            sqp.weights[stage.output..stage.cost()].copy_from_slice(costates);
        }
        sqp.dims.stages.iter().for_each(|stage| sqp.weights[stage.cost()] = 1.0);
        meter.spend(1)?;
        if sqp.nlp.evaluate(&sqp.at.variables, &mut sqp.at.outputs).is_none() || !sqp.linearise(meter)? {
            return Ok(None);
        }
        let share = sqp.scale_cost().max(if initialisation.is_modest { MOST_MODESTY } else { 1.0 });
        sqp.barrier = initialisation.gap * share / sqp.qp.terms();
        (sqp.qp.inequalities.penalty, sqp.qp.regularisation) = (initialisation.penalty, initialisation.regularisation);
        sqp.qp.inequalities.reach = if regularity.is_smooth { REACH } else { f64::INFINITY };

        sqp.qp.inequalities.begin(&sqp.at, sqp.barrier);
        Ok(Some(sqp))
    }

    /// By how much it changes over a good part of the variables' ranges. Returns the share of that which is not curvature:
    /// a small one means that the ranges are far wider than the optimum needs.
    fn scale_cost(&mut self) -> f64 {
        const PART: f64 = 0.3;
        let (mut derivative, mut curvature) = (0.0, 0.0);
        for stage in &self.dims.stages {
            derivative += PART
                * self.at.jacobian[stage.jacobian_row(stage.next)]
                    .iter()
                    .map(|derivative| derivative.abs())
                    .sum::<f64>();
            curvature += 0.5
                * PART
                * PART
                * (0..stage.size).map(|i| self.at.hessian[stage.hessian + i * (stage.width + 1)].abs()).sum::<f64>();
        }
        self.at.cost_weight = if derivative + curvature > 0.0 { 1.0 / (derivative + curvature) } else { 1.0 };
        self.at.hessian.iter_mut().chain(&mut self.weights).for_each(|entry| *entry *= self.at.cost_weight);
        if derivative > 0.0 { derivative * self.at.cost_weight } else { 1.0 }
    }

    pub(super) fn linearise(&mut self, meter: &mut dyn Meter) -> Budgeted<bool> {
        if !self.is_linearised {
            meter.spend(self.nlp.passes())?;
            let curvature = (&self.weights[..], &mut self.at.hessian[..]);
            self.is_linearised = self.nlp.differentiate(&self.at.variables, &mut self.at.jacobian, curvature).is_some();
        }
        Ok(self.is_linearised)
    }

    pub fn cost(&self) -> f64 {
        self.dims.cost(&self.at.outputs)
    }

    pub(super) fn size(&self) -> f64 {
        self.at.cost_weight * (self.cost().abs() + self.regularity.least_cost) + LEAST_COST
    }

    /// How far the cost may still be from its optimum, relative to its size.
    pub fn optimality_gap(&self) -> f64 {
        (self.predicted_reduction + self.barrier * self.qp.terms()) / self.size()
    }

    /// Those of the last QP, in units of the cost.
    pub fn multipliers(&self) -> Vec<Multiplier> {
        let mut weights: Vec<f64> = self.qp.weights.iter().map(|weight| weight / self.at.cost_weight).collect();
        // A limit that the initial state sits on holds nothing back, but the barrier gives it a multiplier all the same.
        let first = &self.dims.stages[1];
        for output in first.cost() + 1..first.outputs().end {
            let row = &self.at.jacobian[first.jacobian_row(output - first.output)];
            if row[first.states..].iter().all(|entry| *entry == 0.0) {
                weights[output] *= f64::from(self.dims.stages[0].size > 0);
            }
        }
        self.nlp.multipliers(&weights)
    }

    /// The largest defect between stages, and the largest violation of a constraint.
    pub fn shortfall(&self, variables: &[f64], outputs: &[f64]) -> (f64, f64) {
        let defect = self
            .dims
            .continuity()
            .fold(0.0f64, |most, (output, variable)| most.max((outputs[output] - variables[variable]).abs()));
        let constraints = self.dims.constraint_outputs().zip(&self.dims.is_equality);
        (
            defect,
            constraints.fold(0.0f64, |most, (at, &is_equality)| {
                most.max(if is_equality { outputs[at].abs() } else { outputs[at] })
            }),
        )
    }

    /// Adds the work done since the last call to the meter's.
    pub fn account(&mut self, meter: &mut dyn Meter) {
        let ((factors, solves), end) = (std::mem::take(&mut self.qp.effort), self.dims.end());
        let width = (end.variable / self.dims.stages.len()) as f64;
        let solve = (end.jacobian / 2 + 8 * end.output + 40 * self.dims.stages.len()) as f64;
        meter.add_work(
            self.nlp.take_work() + (solves * solve + factors * (solve + width * end.jacobian as f64 / 8.0)).round(),
        );
    }

    /// Moves to the trial, which is this share of the step.
    pub(super) fn accept(&mut self, length: f64) {
        std::mem::swap(&mut self.at.variables, &mut self.trial.variables);
        std::mem::swap(&mut self.at.outputs, &mut self.trial.outputs);
        self.take_multipliers(length);
    }

    /// Goes this share of the way to the QP's multipliers, for the next curvature.
    pub(super) fn take_multipliers(&mut self, share: f64) {
        self.weights.iter_mut().zip(&self.qp.weights).for_each(|(old, new)| *old += share * (new - *old));
        let heaviest = self.dims.continuity().fold(0.0f64, |most, (output, _)| most.max(self.weights[output].abs()));
        let most = if self.qp.closing < 1.0 { HEAVIEST * self.qp.inequalities.penalty } else { f64::INFINITY };
        let factor = (most / heaviest).min(1.0);
        self.dims.continuity().for_each(|(output, _)| self.weights[output] *= factor);
        self.is_linearised = false;
    }
}
