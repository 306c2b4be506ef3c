//! The merit function that decides whether a step is taken: the cost, the barrier, and a penalty on what is not met.

use crate::optim::nlp::{OcpDims, QpData, StageDims};
use crate::optim::qp::OcpQpIpm;

/// A penalty is this many times its multiplier, and at least this much over the whole horizon.
const MARGIN: f64 = 1.5;
const LEAST_PENALTY: f64 = 1e-2;

#[derive(Default)]
pub struct Merit {
    /// One per output.
    penalties: Vec<f64>,
    cost_weight: f64,
    barrier: f64,
}

/// Adds up logarithms by multiplying, which is several times faster.
struct LogSum {
    product: f64,
    sum: f64,
}

impl LogSum {
    fn add(&mut self, value: f64) {
        self.product *= value;
        if !(1e-200..1e200).contains(&self.product) {
            (self.sum, self.product) = (self.total(), 1.0);
        }
    }

    fn total(&self) -> f64 {
        self.sum + self.product.ln()
    }
}

impl Merit {
    pub fn update(&mut self, dims: &OcpDims, qp: &OcpQpIpm, cost_weight: f64, barrier: f64) {
        let least = LEAST_PENALTY / dims.stages.len() as f64;
        self.penalties.resize(qp.weights.len(), 0.0);
        for (penalty, weight) in self.penalties.iter_mut().zip(&qp.weights) {
            let needed = (MARGIN * weight.abs()).max(least);
            *penalty = needed.max((*penalty + 3.0 * needed) / 4.0);
        }
        for (constraint, output) in dims.constraint_outputs().enumerate() {
            self.penalties[output] = self.penalties[output].min(qp.inequalities.penalty_of(constraint));
        }
        (self.cost_weight, self.barrier) = (cost_weight, barrier);
    }

    pub fn copy_stage(&mut self, from: &StageDims, to: &StageDims) {
        if !self.penalties.is_empty() {
            self.penalties.copy_within(from.outputs(), to.output);
        }
    }

    /// The penalty on the defects alone.
    pub fn of_defects(&self, dims: &OcpDims, at: &QpData) -> f64 {
        dims.continuity()
            .map(|(output, variable)| self.penalties[output] * (at.outputs[output] - at.variables[variable]).abs())
            .sum()
    }

    /// The cost with the barrier, and the penalty.
    pub fn of(&self, dims: &OcpDims, variables: &[f64], outputs: &[f64]) -> (f64, f64) {
        let (mut logarithms, mut penalty) = (LogSum { product: 1.0, sum: 0.0 }, 0.0);
        for stage in &dims.stages {
            for (output, variable) in (stage.output..stage.cost()).zip(stage.variables().end..) {
                penalty += self.penalties[output] * (outputs[output] - variables[variable]).abs();
            }
            for at in stage.variable + stage.states..stage.variable + stage.size {
                let (lower, upper) = dims.bounds[at];
                [variables[at] - lower, upper - variables[at]]
                    .into_iter()
                    .filter(|room| room.is_finite())
                    .for_each(|room| logarithms.add(room.max(f64::EPSILON)));
            }
            for (output, &is_equality) in
                (stage.cost() + 1..stage.outputs().end).zip(&dims.is_equality[stage.constraint..])
            {
                let (value, derivative) = (outputs[output], self.penalties[output]);
                if is_equality {
                    penalty += derivative * value.abs();
                } else {
                    // Where the barrier gets steeper than the penalty, it goes on as a line.
                    let room = (-value).max(self.barrier / derivative);
                    logarithms.add(room);
                    penalty += derivative * (value + room);
                }
            }
        }
        (self.cost_weight * dims.cost(outputs) - self.barrier * logarithms.total(), penalty)
    }
}
