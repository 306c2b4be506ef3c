//! Solves the implicit equations for their unknowns, which turns an index-1 system into an ODE.
//!
//! Doing this at every evaluation keeps the unknowns consistent everywhere: at the start, after jumps and inside steps.

use crate::expr::{Lane, Mask, Registers, simd};
use crate::model::Complementarity;
use crate::sim::compiled::Compiled;
use crate::sim::numerics::band::{Band, around};
use crate::sim::numerics::linear::LaneLu;

const MOST_ITERATIONS: usize = 120;
/// A step goes no more than this share of the way to a bound.
const TO_A_BOUND: f64 = 0.99;
/// Near a bound, a root is resolved as if its size were this many times its room, plus this share of its usual size.
const ROOMS_NEAR_A_BOUND: f64 = 1e3;
const SHARE_NEAR_A_BOUND: f64 = 1e-6;
/// The relative step after which the iterations have converged, and below which a residual that does not fall is rounding.
const CONVERGED: f64 = 1e-9;
const NOISE: f64 = 1e-7;
const LEAST_DAMPING: f64 = 1e-15;

/// What an iteration does in each lane.
struct Moves {
    lanes: Mask,
    /// Where the last trial was the best so far, and where it was singular and is only moved aside.
    better: Mask,
    nudge: Mask,
    damping: Lane,
}

#[derive(Default)]
pub struct Newton {
    /// Where each solve starts: the solution at the lane's last accepted point.
    anchors: Vec<Lane>,
    /// The largest size that each unknown has had.
    sizes: Vec<Lane>,
    /// The best point so far, and the Newton step from it.
    base: Vec<Lane>,
    step: Vec<Lane>,
    /// In the order of the band, as `lu` is.
    work: Vec<Lane>,
    lu: LaneLu,
    /// The lanes in which the last solve failed, and those in which it met a singular Jacobian.
    pub unsolved: Mask,
    pub singular: Mask,
}

impl Newton {
    pub fn new(band: &Band) -> Newton {
        let unknowns = band.order.len();
        let [anchors, sizes, base, step, work] = [(); 5].map(|()| vec![Lane::ZERO; unknowns]);
        let mut lu = LaneLu::default();
        lu.resize_banded(unknowns, band.reach);
        Newton { anchors, sizes, base, step, work, lu, ..Newton::default() }
    }

    pub fn start(&mut self, compiled: &Compiled, registers: &Registers) {
        self.unsolved = Mask::NONE;
        for (i, unknown) in compiled.model.implicit.unknowns.iter().enumerate() {
            (self.anchors[i], self.sizes[i]) = (
                registers[unknown.guess].max(Lane::splat(unknown.bounds.0)).min(Lane::splat(unknown.bounds.1)),
                Lane::ZERO,
            );
        }
    }

    /// Makes the last solution the start of later solves.
    #[inline(always)]
    pub fn anchor(&mut self, compiled: &Compiled, registers: &Registers, lanes: Mask) {
        for (i, unknown) in compiled.model.implicit.unknowns.iter().enumerate() {
            let value = registers[unknown.leaf];
            let (solved, larger) = (lanes & value.finite(), self.sizes[i].max(value.abs()));
            self.anchors[i].set(solved, value);
            self.sizes[i].set(solved, larger);
        }
    }

    #[inline(always)]
    pub fn solve(&mut self, compiled: &Compiled, registers: &mut Registers, alive: Mask) {
        if !self.anchors.is_empty() {
            self.solve_with_contacts(compiled, registers, alive);
        }
    }

    /// The force of an open contact is exactly 0, so a model whose only unknowns are such forces needs no iteration.
    #[inline(never)]
    fn solve_with_contacts(&mut self, compiled: &Compiled, registers: &mut Registers, alive: Mask) {
        let contacts = &compiled.model.contacts.exact;
        let is_open = |own: &Complementarity| (alive & Lane::ZERO.below(registers[own.closed])).none();
        if contacts.len() == self.anchors.len() && contacts.iter().all(is_open) {
            self.unsolved = Mask::NONE;
        } else {
            self.iterate(compiled, registers, alive);
        }
        for own in contacts {
            let open = registers[own.closed].equals(Lane::ZERO);
            registers[own.contact.force].set(open, Lane::ZERO);
        }
    }

    /// Leaves the Newton step at the registers' point in `work`, and returns the squared residual there.
    fn linearise(&mut self, compiled: &Compiled, registers: &mut Registers) -> Lane {
        compiled.equations.run(registers);
        let (implicit, Band { order, reach }) = (&compiled.model.implicit, &compiled.equation_band);
        let (mut norm, n) = (Lane::ZERO, order.len());
        simd!(compiled.isa, {
            // A full matrix is overwritten, but a band has room beside it for pivoting.
            if *reach + 1 < n {
                self.lu.entries.fill(Lane::ZERO);
            }
            for (i, (work, &row)) in self.work.iter_mut().zip(order).enumerate() {
                *work = -registers[implicit.residuals[row]];
                norm += *work * *work;
                for j in around(i, *reach, n) {
                    self.lu.set(i, j, Mask::ALL, registers[implicit.jacobian[row * n + order[j]]]);
                }
            }
        });
        self.singular = self.lu.factor(compiled.isa, None) & norm.finite();
        self.lu.solve(compiled.isa, &mut self.work);
        norm
    }

    /// Sets the next trial point. Returns the size of the full step, relative to the unknowns.
    #[inline(always)]
    fn move_unknowns(&mut self, compiled: &Compiled, registers: &mut Registers, moves: Moves) -> Lane {
        let (unknowns, Moves { lanes, better, nudge, damping }) = (&compiled.model.implicit.unknowns, moves);
        let (mut relative, mut largest) = (Lane::ZERO, Lane::splat(1e-280));
        for size in &self.sizes {
            largest = largest.max(*size);
        }
        for (&i, work) in compiled.equation_band.order.iter().zip(&self.work) {
            let unknown = &unknowns[i];
            let value = registers[unknown.leaf];
            self.base[i].set(better, value);
            self.step[i].set(better, *work);
            let (mut size, mut step) = (self.sizes[i] + largest * 1e-5, self.step[i]);
            if unknown.bounds.0.is_finite() || unknown.bounds.1.is_finite() {
                let (below, above) = (self.base[i] - unknown.bounds.0, -self.base[i] + unknown.bounds.1);
                size = size.min(below.min(above) * ROOMS_NEAR_A_BOUND + size * SHARE_NEAR_A_BOUND);
                step = step.max(-below * TO_A_BOUND).min(above * TO_A_BOUND);
            }
            relative = relative.max(self.step[i].abs() / (self.base[i].abs() + size));
            let moved =
                nudge.select(value + (value.abs() + 1.0) * (1e-3 * (i + 1) as f64), self.base[i] + step * damping);
            registers[unknown.leaf].set(lanes, moved);
        }
        relative
    }

    /// Damped Newton: a step that does not reduce the residual is halved.
    #[inline(never)]
    fn iterate(&mut self, compiled: &Compiled, registers: &mut Registers, alive: Mask) {
        let unknowns = &compiled.model.implicit.unknowns;
        for (unknown, anchor) in unknowns.iter().zip(&self.anchors) {
            registers[unknown.leaf] = *anchor;
        }
        let (mut open, mut solved, mut nudged, mut singular) = (alive, Mask::NONE, Mask::NONE, Mask::NONE);
        let (mut best, mut damping) = (Lane::splat(f64::INFINITY), Lane::ZERO);
        for _ in 0..MOST_ITERATIONS {
            let norm = self.linearise(compiled, registers);
            simd!(compiled.isa, {
                let exact = open & norm.equals(Lane::ZERO);
                let better = open & norm.below(best) & !self.singular & !exact;
                // A first guess may sit just where the slope is zero, as 0 does for z^2 == x.
                let stuck = open & self.singular & !exact & !best.finite();
                let nudge = stuck & !nudged;
                singular |= stuck & nudged;
                nudged |= nudge;
                best.set(better, norm);
                damping = better.select(Lane::ONE, damping * 0.5);
                let relative =
                    self.move_unknowns(compiled, registers, Moves { lanes: open & !exact, better, nudge, damping });
                let at_noise = open & !better & best.finite() & relative.below(Lane::splat(NOISE));
                let converged = if compiled.equations_are_linear {
                    better
                } else {
                    better & relative.below(Lane::splat(CONVERGED))
                };
                solved |= exact | converged | at_noise;
                open.remove(solved | (damping.below(Lane::splat(LEAST_DAMPING)) & !nudge));
            });
            if open.none() {
                break;
            }
        }
        (self.unsolved, self.singular) = (!solved, singular);
        for unknown in unknowns {
            registers[unknown.leaf].set(!solved, Lane::NAN);
        }
    }

    /// The unknowns' own time derivatives, from the differentiated equations.
    fn solve_rates(&mut self, compiled: &Compiled, registers: &mut Registers) {
        let singular = self.singular;
        self.linearise(compiled, registers);
        compiled.drifts.run(registers);
        let (implicit, order) = (&compiled.model.implicit, &compiled.equation_band.order);
        for (work, &row) in self.work.iter_mut().zip(order) {
            *work = -registers[implicit.drifts[row]];
        }
        self.lu.solve(compiled.isa, &mut self.work);
        for (&unknown, rate) in order.iter().zip(&self.work) {
            registers[implicit.unknowns[unknown].rate] = *rate;
        }
        self.singular = singular;
    }

    /// Solves the equations, then evaluates everything that changes within a step.
    pub fn evaluate_all(&mut self, compiled: &Compiled, registers: &mut Registers, alive: Mask) {
        self.solve(compiled, registers, alive);
        if !compiled.model.implicit.drifts.is_empty() {
            self.solve_rates(compiled, registers);
        }
        compiled.full.run(registers);
    }
}
