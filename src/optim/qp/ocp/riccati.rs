//! Minimises a quadratic along an NLP of linear stages, in time linear in their number.
//!
//! Backwards, each stage adds the cost to go to its own curvature and eliminates its controls. Forwards, each control
//! then follows from the variables before it.

use super::inequalities::Inequality;
use crate::expr::{Isa, simd};
use crate::optim::kernels::{add_rows, dot, padded};
use crate::optim::nlp::{OcpDims, StageDims};
use nalgebra::{DMatrix, DVector};

/// A pivot below this share of its diagonal entry is rounding, and proves no convexity.
const LEAST_PIVOT: f64 = 1e-15;
/// A constraint that adds less curvature than this is left out of the factors.
const NEGLIGIBLE: f64 = 1e-13;

#[derive(Clone)]
pub struct Riccati {
    isa: Isa,
    /// Per stage: the cost to go in the rows of its states, and the eliminated row of each control, with the inverse of
    /// its pivot in `inverses`.
    factors: Vec<f64>,
    inverses: Vec<f64>,
    /// The gradient of the cost to go, and of each control when it was eliminated.
    pulls: Vec<f64>,
    product: Vec<f64>,
    active: Vec<f64>,
    active_weights: Vec<f64>,
    costate: Vec<f64>,
}

/// The curvature to factor: the stages' own, a diagonal, and each constraint's derivatives squared times a stiffness.
pub struct Stiffness<'a> {
    pub hessian: &'a [f64],
    /// What the stages' own is multiplied by.
    pub hessian_share: f64,
    pub diagonal: &'a [f64],
    pub constraints: &'a [Inequality],
    pub weights: &'a [f64],
}

impl Riccati {
    pub fn new(dims: &OcpDims) -> Riccati {
        let (end, most) = (dims.end(), |of: fn(&StageDims) -> usize| dims.stages.iter().map(of).max().unwrap_or(0));
        let (width, constraints) = (most(|stage| stage.width), most(|stage| stage.constraints));
        let [factors, inverses, pulls, product, active, active_weights, costate] =
            [end.hessian, end.variable, end.variable, width * width, constraints * width, constraints, width]
                .map(|size| vec![0.0; size]);
        Riccati { isa: Isa::best(), factors, inverses, pulls, product, active, active_weights, costate }
    }

    /// `None` if the quadratic is not convex along the NLP.
    pub fn factor(&mut self, dims: &OcpDims, jacobian: &[f64], stiffness: &Stiffness) -> Option<()> {
        simd!(self.isa, {
            let (mut later, mut first) = (StageDims::default(), stiffness.constraints.len());
            for stage in dims.stages.iter().rev() {
                let (size, width) = (stage.size, stage.width);
                let (own, to_go) = self.factors[stage.hessian..].split_at_mut(size * width);
                let dynamics = &jacobian[stage.jacobian..][..stage.next * width];
                for i in 0..stage.next {
                    let (row, to_go) =
                        (&mut self.product[i * width..][..width], &to_go[i * later.width..][..stage.next]);
                    row.fill(0.0);
                    add_rows(row, (dynamics, width), stage.next, |k| to_go[k]);
                }
                let mut count = 0;
                while first > 0 && stiffness.constraints[first - 1].output > stage.output {
                    first -= 1;
                    let (row, weight) = (stiffness.constraints[first].row(jacobian), stiffness.weights[first]);
                    if weight * dot(row, row) > NEGLIGIBLE {
                        self.active[count * width..][..width].copy_from_slice(row);
                        (self.active_weights[count], count) = (weight, count + 1);
                    }
                }
                own.iter_mut()
                    .zip(&stiffness.hessian[stage.hessian..])
                    .for_each(|(own, entry)| *own = stiffness.hessian_share * entry);
                for i in 0..size {
                    let (row, active) = (&mut own[i * width..][..padded(i + 1)], &self.active[..]);
                    row[i] += stiffness.diagonal[stage.variable + i];
                    add_rows(row, (&self.product, width), stage.next, |k| dynamics[k * width + i]);
                    add_rows(row, (active, width), count, |j| self.active_weights[j] * active[j * width + i]);
                    self.inverses[stage.variable + i] = row[i];
                }
                for j in (stage.states..size).rev() {
                    let (above, row) = own.split_at_mut(j * width);
                    let (pivot, inverse) = (row[j], &mut self.inverses[stage.variable + j]);
                    if !(pivot > LEAST_PIVOT * *inverse && pivot > 0.0 && pivot.is_finite()) {
                        return None;
                    }
                    *inverse = 1.0 / pivot;
                    row[j..width].fill(0.0);
                    for i in 0..j {
                        add_rows(&mut above[i * width..][..padded(i + 1)], (row, width), 1, |_| -row[i] * *inverse);
                    }
                }
                // Only the lower triangle is right so far.
                for i in 0..stage.states {
                    (0..i).for_each(|j| own[j * width + i] = own[i * width + j]);
                    own[i * width + stage.states..(i + 1) * width].fill(0.0);
                }
                later = *stage;
            }
            Some(())
        })
    }

    /// The step that minimises the factored quadratic plus `gradient` plus each output times its weight, while each
    /// state handed on moves by its `defects` more than its derivatives say. The changes in the outputs go to `changes`.
    pub fn solve(
        &mut self,
        dims: &OcpDims,
        (jacobian, constraints): (&[f64], &[Inequality]),
        (gradient, weights, defects): (&[f64], &[f64], &[f64]),
        step: &mut [f64],
        changes: &mut [f64],
    ) {
        simd!(self.isa, {
            let (mut later, mut first) = (StageDims::default(), constraints.len());
            for stage in dims.stages.iter().rev() {
                let (width, next) = (stage.width, stage.next);
                let (pull, to_go) = self.pulls[stage.variable..].split_at_mut(width);
                let (costate, defects) = (&mut self.costate[..padded(next)], &defects[stage.output..][..next]);
                costate.copy_from_slice(&to_go[..padded(next)]);
                add_rows(costate, (&self.factors[later.hessian..], later.width), next, |k| defects[k]);
                pull.copy_from_slice(&gradient[stage.variables()]);
                let rows = &jacobian[stage.jacobian..];
                add_rows(pull, (rows, width), next, |k| costate[k]);
                // Where all of the stage's constraints are in the working set, their rows follow that of its cost.
                let is_whole = stage.constraints > 0
                    && first >= stage.constraints
                    && constraints[first - stage.constraints].output == stage.cost() + 1;
                let together = if is_whole { stage.constraints } else { 0 };
                add_rows(pull, (&rows[next * width..], width), 1 + together, |j| weights[stage.cost() + j]);
                first -= together;
                while first > 0 && constraints[first - 1].output > stage.output {
                    first -= 1;
                    add_rows(pull, (constraints[first].row(jacobian), width), 1, |_| {
                        weights[constraints[first].output]
                    });
                }
                for j in (stage.states..stage.size).rev() {
                    let share = -pull[j] * self.inverses[stage.variable + j];
                    add_rows(pull, (&self.factors[stage.hessian + j * width..], width), 1, |_| share);
                }
                later = *stage;
            }
            step.fill(0.0);
            for stage in &dims.stages {
                let (own, after) = step[stage.variable..].split_at_mut(stage.width);
                for j in stage.states..stage.size {
                    let row = &self.factors[stage.hessian + j * stage.width..][..stage.width];
                    own[j] = -(self.pulls[stage.variable + j] + dot(row, own)) * self.inverses[stage.variable + j];
                }
                for (j, change) in changes[stage.output..=stage.cost()].iter_mut().enumerate() {
                    *change = dot(&jacobian[stage.jacobian_row(j)], own);
                }
                while let Some(constraint) = constraints.get(first).filter(|next| next.output < stage.outputs().end) {
                    (changes[constraint.output], first) = (dot(constraint.row(jacobian), own), first + 1);
                }
                for k in 0..stage.next {
                    after[k] = changes[stage.output + k] + defects[stage.output + k];
                }
            }
        })
    }

    /// The multipliers of the states handed on, at the last solution.
    pub fn costates(&self, dims: &OcpDims, step: &[f64], weights: &mut [f64]) {
        for (stage, later) in dims.stages.iter().zip(&dims.stages[1..]) {
            for k in 0..stage.next {
                let row = &self.factors[later.hessian + k * later.width..][..later.width];
                weights[stage.output + k] = self.pulls[later.variable + k] + dot(row, &step[later.variables()]);
            }
        }
    }

    /// The curvature of the cost to go from a stage's states, row by row.
    pub fn cost_to_go(&self, stage: &StageDims) -> Vec<f64> {
        let rows = self.factors[stage.hessian..].chunks(stage.width.max(1)).take(stage.states);
        rows.flat_map(|row| &row[..stage.states]).copied().collect()
    }

    /// That in all of a stage's variables, before its controls were eliminated.
    pub fn stage_curvature(&self, stage: &StageDims) -> DMatrix<f64> {
        let mut curvature = DMatrix::from_row_slice(stage.states, stage.states, &self.cost_to_go(stage))
            .resize(stage.size, stage.size, 0.0);
        for j in stage.states..stage.size {
            let inverse = self.inverses[stage.variable + j];
            let mut row = DVector::from_column_slice(&self.factors[stage.hessian + j * stage.width..][..stage.size]);
            row[j] = 1.0 / inverse;
            curvature.ger(inverse, &row, &row, 1.0);
        }
        curvature
    }

    /// Fills in how a stage's controls should change, given how its states have.
    pub fn feed_back(&self, stage: &StageDims, change: &mut [f64]) {
        for j in stage.states..stage.size {
            change[j] = -dot(&self.factors[stage.hessian + j * stage.width..][..stage.width], change)
                * self.inverses[stage.variable + j];
        }
    }
}
