//! Radau IIA with three stages: order 5, L-stable, with its collocation cubic as dense output.
//!
//! The stage equations are solved by simplified Newton iterations in the eigenbasis of the method's matrix, as in
//! Hairer and Wanner, *Solving Ordinary Differential Equations II*, section IV.8.

use super::frozen_factors::{FrozenFactors, Iterations};
use super::step::{Step, Stepper};
use crate::expr::{Lane, Mask, simd};
use crate::model::LineOrigin;
use crate::sim::accuracy::Accuracy;
use crate::sim::compiled::Compiled;
use crate::sim::numerics::band::around;
use crate::sim::numerics::quartic::{Quartic, SAMPLE_AT};
use crate::sim::system::System;

type Matrix = [[f64; 3]; 3];

const S6: f64 = 2.449_489_742_783_178;
const NODES: [f64; 3] = [(4.0 - S6) / 10.0, (4.0 + S6) / 10.0, 1.0];
const A: Matrix = [
    [(88.0 - 7.0 * S6) / 360.0, (296.0 - 169.0 * S6) / 1800.0, (-2.0 + 3.0 * S6) / 225.0],
    [(296.0 + 169.0 * S6) / 1800.0, (88.0 + 7.0 * S6) / 360.0, (-2.0 - 3.0 * S6) / 225.0],
    [(16.0 - S6) / 36.0, (16.0 + S6) / 36.0, 1.0 / 9.0],
];
/// The eigenvalues of A⁻¹ are GAMMA and ALPHA ± i BETA, and T holds its eigenvectors.
const GAMMA: f64 = 3.637_834_252_744_496;
const ALPHA: f64 = 2.681_082_873_627_752;
const BETA: f64 = 3.050_430_199_247_411;
const T: Matrix = [
    [0.094_438_762_488_975_24, -0.141_255_295_020_954_2, 0.030_029_194_105_147_42],
    [0.250_213_122_965_333_3, 0.204_129_352_293_799_94, -0.382_942_112_757_261_9],
    [1.0, 1.0, 0.0],
];
const T_INVERSE: Matrix = [
    [4.178_718_591_551_904, 0.327_682_820_761_062_4, 0.523_376_445_499_449_5],
    [-4.178_718_591_551_904, -0.327_682_820_761_062_4, 0.476_623_554_500_550_44],
    [0.502_872_634_945_786_8, -2.571_926_949_855_605, 0.596_039_204_828_224_9],
];
const ERROR: [f64; 3] = [(-13.0 - 7.0 * S6) / 3.0, (-13.0 + 7.0 * S6) / 3.0, -1.0 / 3.0];
/// From the stage increments to the coefficients of θ, θ² and θ³.
const DENSE: Matrix = [
    [(13.0 + 7.0 * S6) / 3.0, (13.0 - 7.0 * S6) / 3.0, 1.0 / 3.0],
    [(-23.0 - 22.0 * S6) / 3.0, (-23.0 + 22.0 * S6) / 3.0, -8.0 / 3.0],
    [10.0 / 3.0 + 5.0 * S6, 10.0 / 3.0 - 5.0 * S6, 10.0 / 3.0],
];
/// The share of a state by which it is moved for the Jacobian: the root of the rounding error.
const NUDGE: f64 = 1.5e-8;
/// At a cusp, as a root has at 0, the iterations circle at the size of the nudge. So after this many divergences that
/// is made a small share of the tolerance, and goes with the flow, across the cusp.
const DIVERGENCES_BEFORE_A_CUSP: f64 = 10.0;
const NUDGE_AT_A_CUSP: f64 = 5e-2;
const MOST_ITERATIONS: usize = 10;
/// A delay that reads the step itself is in the Jacobian only roughly, so the iterations converge slowly.
const MOST_ITERATIONS_WITHIN_A_DELAY: usize = 100;
/// Their corrections may also grow by this factor for a while, under a bound that shrinks at this rate.
const SPIRAL_ALLOWANCE: f64 = 30.0;
const SPIRAL_DECAY: f64 = 0.9;
/// Frozen iterations have failed to follow a move if their last correction is this many times the tolerance.
const LARGEST_LAST_CORRECTION: f64 = 100.0;
/// A step on frozen factors takes about this share of the work of one that finds its own, and its error.
const SHARE_WHEN_FROZEN: f64 = 0.4;
/// The error reported where the iterations diverge: enough to cut the step to about a third.
pub const DIVERGED: f64 = 100.0;

#[inline(always)]
fn dot(weights: &[f64; 3], v: &[Lane; 3]) -> Lane {
    v[0] * weights[0] + v[1] * weights[1] + v[2] * weights[2]
}

#[inline(always)]
fn times(matrix: &Matrix, v: &[Lane; 3]) -> [Lane; 3] {
    [dot(&matrix[0], v), dot(&matrix[1], v), dot(&matrix[2], v)]
}

/// The components, in the order of the linear systems.
#[inline(always)]
fn in_order(compiled: &Compiled) -> impl Iterator<Item = usize> + '_ {
    compiled.state_band.order.iter().copied().chain(compiled.state_band.order.len()..compiled.model.components.len())
}

/// Evaluates the system at the end of the step. Returns 0, or NaN where a rate is not finite.
#[inline(always)]
fn read_last_rates(system: &mut System, step: &mut Step) -> Lane {
    system.load(step.end, &step.to);
    system.evaluate_rates();
    system.read_rates(&mut step.rate_to);
    step.rate_to.iter().fold(Lane::ZERO, |poison, rate| poison + *rate * 0.0)
}

#[derive(Default)]
pub struct Radau {
    /// Each component's increment, and its rate, at each stage.
    increments: Vec<[Lane; 3]>,
    rates: Vec<[Lane; 3]>,
    nudged: Vec<Lane>,
    /// The linear systems and their sides are in the band's order, and the integrals follow the states.
    newton: Iterations,
    pub frozen_factors: FrozenFactors,
    /// Whether the last attempt repeated frozen iterations.
    has_repeated: bool,
    real_side: Vec<Lane>,
    complex_side: Vec<Lane>,
    /// How often the iterations have diverged in this simulation.
    divergences: Lane,
}

impl Radau {
    /// Allocates on first use, since most models never need this stepper.
    fn prepare(&mut self, components: usize, states: usize) {
        self.increments.resize(components, [Lane::ZERO; 3]);
        self.rates.resize(components, [Lane::ZERO; 3]);
        self.nudged.resize(states, Lane::ZERO);
        self.real_side.resize(components, Lane::ZERO);
        self.complex_side.resize(2 * states, Lane::ZERO);
    }

    fn factor(&mut self, system: &mut System, step: &Step, accuracy: &Accuracy, lanes: Mask) {
        let (compiled, n) = (system.compiled, system.compiled.model.states.len());
        // Sliding mixes the rates by a share that any state may affect.
        let (band, full) = (compiled.state_band.reach, lanes & system.sliding);
        let reach = if full.some() { n } else { band };
        self.newton.real.resize_banded(n, reach);
        self.newton.complex.resize_banded(2 * n, 2 * reach.max(1));
        self.newton.real.entries.fill(Lane::ZERO);
        self.newton.complex.entries.fill(Lane::ZERO);
        let banded = if band + 1 < n { !full } else { Mask::NONE };
        for (reach, own) in [(band, banded), (n, !banded)].into_iter().filter(|pass| (pass.1 & lanes).some()) {
            self.difference(system, step, accuracy, reach, own);
        }
        self.newton.real.factor(compiled.isa, Some(lanes));
        self.newton.complex.factor(compiled.isa, Some(lanes));
    }

    /// Fills both matrices within `reach` of the diagonal.
    fn difference(&mut self, system: &mut System, step: &Step, accuracy: &Accuracy, reach: usize, lanes: Mask) {
        let compiled = system.compiled;
        let (components, order, n) = (&compiled.model.components, &compiled.state_band.order, self.nudged.len());
        simd!(compiled.isa, {
            let inverse_h = Lane::ONE / step.h;
            system.load(step.t, &step.from);
            let is_at_cusp = if compiled.may_have_cusps {
                Lane::splat(DIVERGENCES_BEFORE_A_CUSP).below(self.divergences)
            } else {
                Mask::NONE
            };
            let share = is_at_cusp.select(Lane::splat(NUDGE.min(NUDGE_AT_A_CUSP * accuracy.rtol)), Lane::splat(NUDGE));
            // Positions this far apart share no rate, so one evaluation differences them all.
            let width = n.min(2 * reach + 1);
            for group in (0..width).map(|first| (first..n).step_by(width)) {
                for state in group.clone().map(|j| order[j]) {
                    let (from, floor) = (step.from[state], accuracy.atol[state] / accuracy.rtol);
                    let nudge = (from.abs().min(Lane::splat(accuracy.cap[state])) + floor) * share;
                    let nudge = nudge.max(from.abs() * (16.0 * f64::EPSILON));
                    self.nudged[state] =
                        from + (is_at_cusp & step.rate_from[state].below(Lane::ZERO)).select(-nudge, nudge);
                    system.registers[components[state].leaf] = self.nudged[state];
                }
                system.evaluate_rates();
                for j in group.clone() {
                    let inverse = Lane::ONE / (self.nudged[order[j]] - step.from[order[j]]);
                    for i in around(j, reach, n) {
                        let entry = (step.rate_from[order[i]] - system.registers[components[order[i]].rate]) * inverse;
                        let entry = entry.abs().if_below(Lane::splat(f64::INFINITY), entry, Lane::ZERO);
                        let diagonal = if i == j { inverse_h } else { Lane::ZERO };
                        self.newton.real.set(i, j, lanes, entry + diagonal * GAMMA);
                        self.newton.complex.set(2 * i, 2 * j, lanes, entry + diagonal * ALPHA);
                        self.newton.complex.set(2 * i + 1, 2 * j + 1, lanes, entry + diagonal * ALPHA);
                    }
                    self.newton.complex.set(2 * j, 2 * j + 1, lanes, inverse_h * BETA);
                    self.newton.complex.set(2 * j + 1, 2 * j, lanes, inverse_h * -BETA);
                }
                for state in group.map(|j| order[j]) {
                    system.registers[components[state].leaf] = step.from[state];
                }
            }
        });
    }

    /// Lets a delay that is shorter than the step read the current collocation polynomial.
    #[inline(never)]
    fn offer_arcs(&self, system: &mut System, step: &Step, lanes: Mask) {
        for (index, line) in system.compiled.model.delays.lines.iter().enumerate() {
            if let LineOrigin::State(state) = line.origin {
                let lanes = lanes & system.memory.overlapping(index);
                system.memory.add_arc(index, (step.t, step.h), &self.cubic(step, state).0, lanes);
            }
        }
    }

    /// One Newton iteration in `lanes`. Returns the size of its correction, where 1 is the tolerance.
    fn correct(
        &mut self,
        system: &mut System,
        step: &mut Step,
        accuracy: &Accuracy,
        inverse_h: Lane,
        lanes: Mask,
    ) -> Lane {
        let (compiled, n) = (system.compiled, system.compiled.model.states.len());
        let components = &compiled.model.components;
        if !system.memory.is_empty() {
            self.offer_arcs(system, step, lanes);
        }
        simd!(compiled.isa, {
            for stage in 0..3 {
                for i in 0..n {
                    system.registers[components[i].leaf] = step.from[i] + self.increments[i][stage];
                }
                system.registers[compiled.model.clock.now] =
                    if stage == 2 { step.end } else { step.t + step.h * NODES[stage] };
                system.evaluate_rates();
                for (rates, component) in self.rates.iter_mut().zip(components) {
                    rates[stage].set(lanes, system.registers[component.rate]);
                }
            }
            for (i, &state) in compiled.state_band.order.iter().enumerate() {
                let (f, w) = (times(&T_INVERSE, &self.rates[state]), times(&T_INVERSE, &self.increments[state]));
                self.real_side[i] = f[0] - w[0] * GAMMA * inverse_h;
                self.complex_side[2 * i] = f[1] - (w[1] * ALPHA + w[2] * BETA) * inverse_h;
                self.complex_side[2 * i + 1] = f[2] - (w[2] * ALPHA - w[1] * BETA) * inverse_h;
            }
            self.newton.real.solve(compiled.isa, &mut self.real_side);
            self.newton.complex.solve(compiled.isa, &mut self.complex_side);
            let mut size = Lane::ZERO;
            for (i, &state) in compiled.state_band.order.iter().enumerate() {
                let change = times(&T, &[self.real_side[i], self.complex_side[2 * i], self.complex_side[2 * i + 1]]);
                for (increment, change) in self.increments[state].iter_mut().zip(change) {
                    increment.set(lanes, *increment + change);
                }
                step.to[state] = step.from[state] + self.increments[state][2];
                size += (change[0].abs() + change[1].abs() + change[2].abs()) / step.tolerance(state, accuracy);
            }
            size * (1.0 / (3 * n.max(1)) as f64)
        })
    }

    /// Returns the lanes in which the iterations converge, and NaN where the model is undefined at their start.
    fn solve_stages(&mut self, system: &mut System, step: &mut Step, accuracy: &Accuracy, lanes: Mask) -> (Mask, Lane) {
        let inverse_h = Lane::ONE / step.h;
        let (mut open, mut converged, mut before) = (lanes, Mask::NONE, Lane::splat(f64::INFINITY));
        let mut poison = Lane::ZERO;
        let enough = Lane::splat(0.03f64.max(10.0 * f64::EPSILON / accuracy.rtol));
        let patient = system.memory.overlapping_any();
        self.newton.h = step.h;
        self.newton.lanes.clear();
        for iteration in 0..MOST_ITERATIONS_WITHIN_A_DELAY {
            self.newton.lanes.push(open);
            let size = self.correct(system, step, accuracy, inverse_h, open);
            // Later iterations may wander anywhere, but a NaN in the first belongs to the model.
            poison.set(if iteration == 0 { open } else { Mask::NONE }, size * 0.0);
            converged |= open & size.below(enough);
            open = open & !converged & size.below(before);
            open = if iteration + 1 < MOST_ITERATIONS { open } else { open & patient };
            before = patient.select((before * SPIRAL_DECAY).min(size * SPIRAL_ALLOWANCE), size);
            if open.none() {
                break;
            }
        }
        // The integrals take the rates from before the last correction, so after a single one they would miss any move.
        let single = converged & !self.newton.lanes.get(1).copied().unwrap_or(Mask::NONE);
        if self.frozen_factors.is_writing() && single.some() {
            self.newton.lanes.push(single);
            self.correct(system, step, accuracy, inverse_h, single);
        }
        if !system.memory.is_empty() {
            self.offer_arcs(system, step, lanes);
        }
        (converged, poison)
    }

    /// Repeats the frozen iterations of this step, if there are any. Returns whether they have solved it.
    fn repeat(&mut self, system: &mut System, step: &mut Step, accuracy: &Accuracy, lanes: Mask) -> bool {
        if !self.frozen_factors.lend(&mut self.newton, step.h, lanes) {
            return false;
        }
        let (inverse_h, mut last) = (Lane::ONE / step.h, Lane::ZERO);
        for iteration in 0..self.newton.lanes.len() {
            let open = lanes & self.newton.lanes[iteration];
            last.set(open, self.correct(system, step, accuracy, inverse_h, open));
        }
        self.frozen_factors.give_back(&mut self.newton);
        last.below(Lane::splat(LARGEST_LAST_CORRECTION)) == Mask::ALL
    }

    /// Once the stages are solved: the integrals, which follow from the rates there.
    #[inline(always)]
    fn integrate(&mut self, step: &mut Step) {
        for i in self.nudged.len()..self.increments.len() {
            self.increments[i] = times(&A, &self.rates[i]).map(|rate| rate * step.h);
            step.to[i] = step.from[i] + self.increments[i][2];
        }
    }

    /// The size of the defects in `real_side`, once the stiff directions have been damped.
    fn filtered_error(&mut self, system: &System, step: &Step, accuracy: &Accuracy) -> Lane {
        let (isa, n) = (system.compiled.isa, system.compiled.model.states.len());
        self.newton.real.solve(isa, &mut self.real_side);
        simd!(isa, {
            let (mut worst, mut poison) = (Lane::ZERO, Lane::ZERO);
            for (error, i) in self.real_side.iter().zip(in_order(system.compiled)) {
                let error = if i < n { *error } else { *error * step.h * (1.0 / GAMMA) };
                poison += error * 0.0;
                worst = worst.max(error.abs() / step.tolerance(i, accuracy));
            }
            worst + poison
        })
    }

    #[inline(always)]
    fn cubic(&self, step: &Step, i: usize) -> Quartic {
        let [linear, square, cube] = times(&DENSE, &self.increments[i]);
        Quartic([step.from[i], linear, square, cube, Lane::ZERO])
    }
}

impl Stepper for Radau {
    fn begin(&mut self) {
        self.divergences = Lane::ZERO;
    }

    fn attempt(&mut self, system: &mut System, step: &mut Step, accuracy: &Accuracy, lanes: Mask) -> Lane {
        let model = &system.compiled.model;
        let (n, inverse_h) = (model.states.len(), Lane::ONE / step.h);
        self.prepare(model.components.len(), n);
        self.increments.fill([Lane::ZERO; 3]);
        self.has_repeated = self.repeat(system, step, accuracy, lanes);
        if self.has_repeated {
            return simd!(system.compiled.isa, {
                self.integrate(step);
                read_last_rates(system, step)
            });
        }
        self.increments.fill([Lane::ZERO; 3]);
        self.factor(system, step, accuracy, lanes);
        let (converged, poison) = self.solve_stages(system, step, accuracy, lanes);
        let error = simd!(system.compiled.isa, {
            self.integrate(step);
            for (at, i) in in_order(system.compiled).enumerate() {
                self.real_side[at] = step.rate_from[i] + dot(&ERROR, &self.increments[i]) * inverse_h;
            }
            let at_end = self.filtered_error(system, step, accuracy);
            // A stiff state can be exact at the stages and wrong between them, where peaks and crossings are sought.
            let between = Lane::splat(SAMPLE_AT[5]);
            for i in 0..n {
                system.registers[model.components[i].leaf] = self.cubic(step, i).at(between);
            }
            system.registers[model.clock.now] = step.t + step.h * between;
            system.evaluate_rates();
            for (at, i) in in_order(system.compiled).enumerate() {
                self.real_side[at] =
                    system.registers[model.components[i].rate] - self.cubic(step, i).slope(between) * inverse_h;
            }
            let inside = self.filtered_error(system, step, accuracy);
            // Both estimates are of order 3, and overstate the error of a step of order 5 the more, the shorter it is.
            let error = (at_end.max(inside) + inside * 0.0) * (10.0 * accuracy.rtol.sqrt().sqrt()).min(1.0);
            self.divergences.set(lanes & !converged, self.divergences + 1.0);
            converged.select(error + read_last_rates(system, step), poison + DIVERGED)
        });
        match self.frozen_factors.is_writing() {
            true if converged == lanes => self.frozen_factors.write(&mut self.newton),
            true => self.frozen_factors.close(),
            false => {}
        }
        error
    }

    fn share_of_effort(&self) -> f64 {
        if self.has_repeated { SHARE_WHEN_FROZEN } else { 1.0 }
    }

    fn interpolate(&self, system: &System, step: &mut Step, components: &[usize]) {
        simd!(
            system.compiled.isa,
            for &i in components {
                step.dense[i] = self.cubic(step, i);
            }
        )
    }
}
