//! The Dormand-Prince 5(4) pair, with its dense output of order 4.

use super::step::{Step, Stepper};
use crate::expr::{Lane, Mask, block_by_block, simd};
use crate::sim::accuracy::Accuracy;
use crate::sim::numerics::quartic::Quartic;
use crate::sim::system::System;

const A2: [f64; 1] = [1.0 / 5.0];
const A3: [f64; 2] = [3.0 / 40.0, 9.0 / 40.0];
const A4: [f64; 3] = [44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0];
const A5: [f64; 4] = [19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0];
const A6: [f64; 5] = [9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0];
const SOLUTION: [f64; 6] = [35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0];
pub const ERROR: [f64; 7] =
    [71.0 / 57600.0, 0.0, -71.0 / 16695.0, 71.0 / 1920.0, -17253.0 / 339200.0, 22.0 / 525.0, -1.0 / 40.0];

/// A row of the Butcher tableau.
pub struct Stage {
    /// When it is taken, as a share of the step.
    pub node: f64,
    /// On the earlier stages.
    pub weights: &'static [f64],
}

pub const STAGES: [Stage; 7] = [
    Stage { node: 0.0, weights: &[] },
    Stage { node: 0.2, weights: &A2 },
    Stage { node: 0.3, weights: &A3 },
    Stage { node: 0.8, weights: &A4 },
    Stage { node: 8.0 / 9.0, weights: &A5 },
    Stage { node: 1.0, weights: &A6 },
    Stage { node: 1.0, weights: &SOLUTION },
];
/// Gives the coefficient of θ⁴.
const DENSE: [f64; 7] = [
    -12715105075.0 / 11282082432.0,
    0.0,
    87487479700.0 / 32700410799.0,
    -10690763975.0 / 1880347072.0,
    701980252875.0 / 199316789632.0,
    -1453857185.0 / 822651844.0,
    69997945.0 / 29380423.0,
];

pub struct DormandPrince {
    /// Each component's rate at each stage.
    stages: Vec<[Lane; 7]>,
}

#[inline(always)]
fn combine<const N: usize>(stages: &[Lane; 7], weights: [f64; N]) -> Lane {
    let mut sum = stages[0] * weights[0];
    for j in 1..N {
        if weights[j] != 0.0 {
            sum += stages[j] * weights[j];
        }
    }
    sum
}

impl DormandPrince {
    pub fn new(components: usize) -> DormandPrince {
        DormandPrince { stages: vec![[Lane::ZERO; 7]; components] }
    }

    #[inline(always)]
    fn stage<const N: usize>(&mut self, system: &mut System, step: &Step, time: Lane, weights: [f64; N]) {
        let model = &system.compiled.model;
        // Nothing reads the integrals, so only the states need values at the stages.
        for ((state, stages), from) in model.components[..model.states.len()].iter().zip(&self.stages).zip(&step.from) {
            system.registers[state.leaf] = *from + step.h * combine(stages, weights);
        }
        system.registers[model.clock.now] = time;
        system.evaluate_rates();
        for (component, stages) in model.components.iter().zip(&mut self.stages) {
            stages[N] = system.registers[component.rate];
        }
    }
}

impl Stepper for DormandPrince {
    fn attempt(&mut self, system: &mut System, step: &mut Step, accuracy: &Accuracy, _: Mask) -> Lane {
        simd!(system.compiled.isa, {
            for (stages, rate) in self.stages.iter_mut().zip(&step.rate_from) {
                stages[0] = *rate;
            }
            self.stage(system, step, step.t + step.h * STAGES[1].node, A2);
            self.stage(system, step, step.t + step.h * STAGES[2].node, A3);
            self.stage(system, step, step.t + step.h * STAGES[3].node, A4);
            self.stage(system, step, step.t + step.h * STAGES[4].node, A5);
            self.stage(system, step, step.end, A6);
            for ((to, from), stages) in step.to.iter_mut().zip(&step.from).zip(&self.stages) {
                *to = *from + step.h * combine(stages, SOLUTION);
                block_by_block();
            }
            system.load(step.end, &step.to);
            system.evaluate_rates();
            let (mut worst, mut poison) = (Lane::ZERO, Lane::ZERO);
            for (i, (stages, component)) in self.stages.iter_mut().zip(&system.compiled.model.components).enumerate() {
                stages[6] = system.registers[component.rate];
                step.rate_to[i] = stages[6];
                let error = combine(stages, ERROR);
                poison += (error + step.to[i]) * 0.0;
                if accuracy.atol[i].is_finite() {
                    worst = worst.max(error.abs() / step.tolerance(i, accuracy));
                }
            }
            worst * step.h + poison
        })
    }

    fn interpolate(&self, system: &System, step: &mut Step, components: &[usize]) {
        simd!(
            system.compiled.isa,
            for &i in components {
                let stages = &self.stages[i];
                let (rise, first, last) = (step.to[i] - step.from[i], step.h * stages[0], step.h * stages[6]);
                let top = step.h * combine(stages, DENSE);
                step.dense[i] = Quartic([
                    step.from[i],
                    first,
                    rise * 3.0 - first * 2.0 - last + top,
                    first + last - (rise + top) * 2.0,
                    top,
                ]);
            }
        )
    }

    /// The last two stages are at the same time, so their differences estimate h times the largest eigenvalue.
    fn stiffness(&self, system: &System, step: &Step, accuracy: &Accuracy) -> Lane {
        simd!(system.compiled.isa, {
            let (mut rates, mut states) = (Lane::ZERO, Lane::ZERO);
            for (i, stages) in self.stages[..system.compiled.model.states.len()].iter().enumerate() {
                let weight = Lane::ONE / step.tolerance(i, accuracy);
                rates = rates.max((stages[6] - stages[5]).abs() * weight);
                states = states.max((combine(stages, SOLUTION) - combine(stages, A6)).abs() * weight);
            }
            rates / states
        })
    }
}
