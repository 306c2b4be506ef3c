//! From a plan's results to its cost, its violation, and the worst case of each constraint.

use super::scaling::Scaling;
use crate::model::{Constraint, Model, Part, Plan, RiskMeasure, TOLERANCE};
use crate::optim::{Evaluation, tail_mean};
use crate::problem::Barrier;
use crate::sim::Compiled;
use crate::solution::ConstraintResult;

/// A satisfied constraint with less margin than this is called active.
const ACTIVE_MARGIN: f64 = 1e-5;

#[derive(Clone, Copy)]
pub struct Objective<'a> {
    pub compiled: &'a Compiled,
    pub scaling: &'a Scaling,
    /// A further margin inside every inequality, after a check has failed.
    pub caution: f64,
}

impl Objective<'_> {
    /// The search keeps some of the tolerance in hand, for the difference from the tighter simulation that checks it.
    pub fn threshold(&self, tolerance: f64, is_equality: bool) -> f64 {
        tolerance - (tolerance / 2.0).min(TOLERANCE) - if is_equality { 0.0 } else { self.caution }
    }

    /// Where the SQP aims a row: safely inside the threshold, and at zero for the default tolerance.
    pub fn aim(&self, tolerance: f64) -> f64 {
        let threshold = self.threshold(tolerance, false);
        if tolerance == TOLERANCE { -self.caution } else { threshold / (1.0 + threshold) - TOLERANCE / 2.0 }
    }

    /// The largest defect in one scenario, relative to its state's size, with its segment, and the sum of them all.
    pub fn defects(&self, plan: &Plan, scenario: usize, results: &[f64]) -> ((f64, usize), f64) {
        let model = &self.compiled.model;
        let (mut worst, mut sum) = ((0.0, 0), 0.0);
        if model.layout.segments == 1 {
            return (worst, sum);
        }
        let node_states = |segment| &plan.numbers[model.layout.segment_state(scenario, segment)];
        let size = |state: usize| {
            (1..model.layout.segments).fold(results[Model::FINAL_STATE + state].abs(), |size, segment| {
                size.max(node_states(segment)[state].abs())
            })
        };
        // A state that should be zero throughout is measured against the others.
        let least = 1e-3 * (0..model.states.len()).map(size).fold(1e-12, f64::max).min(1.0);
        for (state, size) in (0..model.states.len()).map(|state| (state, size(state).max(least))) {
            for segment in (1..model.layout.segments).filter(|&segment| !node_states(segment)[state].is_nan()) {
                let relative = results[self.compiled.shape.defects(segment - 1).start + state].abs() / size;
                sum += relative;
                worst = if relative > worst.0 { (relative, segment) } else { worst };
            }
        }
        (worst, sum)
    }

    /// F, and H = v_b² + Σ ρ v(t_f)², from every scenario's results.
    pub fn evaluate(&self, plan: &Plan, mut rows: Vec<f64>) -> Evaluation {
        let (model, shape) = (&self.compiled.model, &self.compiled.shape);
        let (mut boundary, mut paths, mut worst, mut extreme) = (0.0, 0.0, 0.0f64, 0.0);
        for (scenario, results) in rows.chunks_exact(shape.width).enumerate() {
            for constraint in model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced()) {
                let excess = |part: &Part| {
                    part.violation(results[part.residual]) * self.scaling.gain(part)
                        - self.threshold(constraint.tolerance, part.is_equality)
                };
                let (excess, amount) =
                    (constraint.parts.iter().map(excess).fold(f64::MIN, f64::max), results[constraint.amount]);
                match (constraint.barrier, constraint.component) {
                    (Barrier::Extreme, _) => extreme += excess.max(0.0),
                    (_, Some(_)) => paths += constraint.weight * amount * amount,
                    _ => boundary += constraint.weight * amount,
                }
                worst = worst.max(excess);
            }
            let ((largest, _), sum) = self.defects(plan, scenario, results);
            boundary += sum;
            worst = worst.max(largest - self.threshold(TOLERANCE, true));
        }
        // An integral can miss a brief violation altogether, and H must still be positive and show the way.
        let violation = if worst > 0.0 {
            (boundary * boundary + paths).max(1e-12 * worst * worst).clamp(f64::MIN_POSITIVE, f64::MAX)
        } else {
            0.0
        };
        let cost =
            model.total(rows.chunks_exact(shape.width).map(|results| results[Model::COST])) - self.scaling.cost_origin;
        // Each segment's cost is a row of its own, so that the cost row depends on the last segment alone.
        for results in rows.chunks_exact_mut(shape.width) {
            results[Model::COST] -= self.cost_set_aside(results);
        }
        rows.push((boundary * boundary + paths).sqrt());
        Evaluation { cost, violation, extreme, rows, simulated: true }
    }

    /// What `evaluate` takes out of a scenario's cost row.
    pub fn cost_set_aside(&self, results: &[f64]) -> f64 {
        let (model, shape) = (&self.compiled.model, &self.compiled.shape);

        (0..model.layout.segments - 1).map(|segment| results[shape.segment_cost(segment)]).sum::<f64>()
            + self.scaling.cost_origin / model.cost.risk.mass()
    }
}

impl Model {
    /// One cost from those of the scenarios.
    pub fn total(&self, mut costs: impl ExactSizeIterator<Item = f64>) -> f64 {
        let mut worst = f64::NEG_INFINITY;
        while costs.len() > 0 {
            worst = worst.max(match &self.cost.risk {
                RiskMeasure::Worst => costs.next().unwrap_or(worst),
                RiskMeasure::Shares(shares) => shares.iter().zip(&mut costs).map(|(share, cost)| share * cost).sum(),
                RiskMeasure::Tail(shares) => {
                    tail_mean(&costs.by_ref().take(shares.len()).collect::<Vec<f64>>(), shares).0
                }
            });
        }
        worst
    }
}

impl ConstraintResult {
    pub(crate) fn new(signed: f64, tolerance: f64, barrier: Barrier, scenario: &str, time: f64) -> ConstraintResult {
        let satisfied = signed <= tolerance;
        let (residual, margin) = (signed.max(0.0) + 0.0, (-signed).max(0.0) + 0.0);
        ConstraintResult {
            satisfied,
            residual,
            scenario: scenario.into(),
            time,
            margin,
            active: satisfied && margin < ACTIVE_MARGIN,
            barrier,
            ..ConstraintResult::default()
        }
    }

    /// Keeps the worse of two cases.
    pub(crate) fn raise(&mut self, other: ConstraintResult) {
        if (!other.satisfied, other.residual - other.margin) > (!self.satisfied, self.residual - self.margin) {
            *self = other;
        }
    }
}

/// Each constraint's worst case in one simulation, given the peaks and their times.
pub fn worst_cases<'a>(
    model: &'a Model,
    (scenario, scaling): (&'a str, &'a Scaling),
    results: &'a [f64],
    peaks: &'a [(f64, f64)],
) -> impl Iterator<Item = (&'a Constraint, ConstraintResult)> {
    model.constraints.iter().filter_map(move |constraint| {
        let case = |part: &Part| {
            let time = part.watch.map_or(results[Model::FINAL_TIME], |watch| peaks[watch].1);
            ConstraintResult::new(
                part.violation(results[part.residual]),
                constraint.tolerance / scaling.gain(part),
                constraint.barrier,
                scenario,
                time,
            )
        };
        let worst = constraint.parts.iter().map(case).reduce(|mut worst, case| {
            worst.raise(case);
            worst
        });
        Some((constraint, worst?))
    })
}
