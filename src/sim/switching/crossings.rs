//! Finds the first place in a step where a guard leaves the range of its mode.

use crate::expr::{Lane, Mask, simd};
use crate::sim::motion::Motion;
use crate::sim::numerics::quartic::{Quartic, Root, SampleSet, extent};

/// The misfit reported where a step must be retried shorter for want of a measure.
const UNRESOLVED: f64 = 1000.0;

#[derive(Clone, Default)]
pub struct GuardTrace {
    /// The first is the value at the lane's current time.
    pub samples: SampleSet,
    pub noise: Lane,
    /// The lanes in which the guard leaves its range during the step, where, and in which direction.
    pub crosses: Mask,
    pub at: Lane,
    pub heading: Lane,
    /// The lanes in which it leaves its range by a jump or through a pole, and so is never on its edge.
    pub leaps: Mask,
}

pub struct Crossings {
    pub guards: Vec<GuardTrace>,
}

impl Crossings {
    /// Takes a sample of each guard from the registers.
    #[inline(always)]
    pub fn sample(&mut self, motion: &Motion, slot: usize) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.samples[slot] = motion.system.watched(index);
        }
    }

    /// Takes the first sample of the next step, after a jump.
    #[inline(always)]
    pub fn resume(&mut self, motion: &Motion, lanes: Mask) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.samples[0].set(lanes, motion.system.watched(index));
        }
    }

    #[inline(always)]
    pub fn gauge_noise(&mut self, motion: &Motion) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.noise =
                motion.system.switches[index].sliding.select(Lane::splat(1e-12), motion.system.guard_noise(index));
        }
    }

    /// Returns how badly the step resolves the guards, where 1 is the limit, and the share of it before any crossing.
    pub fn find(&mut self, motion: &mut Motion, lanes: Mask) -> (Lane, Lane) {
        let (mut worst, mut span) = (Lane::ZERO, Lane::ONE);
        simd!(
            motion.compiled.isa,
            for index in 0..self.guards.len() {
                let (mut misfit, curve, suspects) = self.screen_guard(motion, index, lanes);
                self.guards[index].crosses = Mask::NONE;
                for (heading, suspects) in [1.0, -1.0].into_iter().zip(suspects).filter(|(_, suspects)| suspects.some())
                {
                    misfit = misfit.max(self.locate(motion, index, &curve, heading, suspects));
                }
                worst = worst.max(misfit);
                self.guards[index].leaps = Mask::NONE;
                let unresolved = lanes & Lane::ONE.below(misfit);
                if unresolved.some() {
                    self.find_leaps(motion, index, unresolved & motion.step.h.below(motion.horizon.shortest));
                }
                if self.guards[index].crosses.some() {
                    span.set(self.guards[index].crosses, span.min(self.guards[index].at));
                }
            }
        );
        (worst, span)
    }

    /// Where even the shortest step cannot resolve a guard that comes no nearer to its edge inside the step.
    fn find_leaps(&mut self, motion: &Motion, index: usize, lanes: Mask) {
        for heading in [1.0, -1.0] {
            let (bound, trace) = (self.bound(motion, index, heading), &mut self.guards[index]);
            let [first, a, b, c, last, _] = trace.samples.map(|sample| (sample - bound).abs());
            let leaps = lanes & bound.finite() & (first.min(last) * 0.999).at_most(a.min(b).min(c));
            trace.crosses.remove(leaps & trace.heading.equals(Lane::splat(heading)));
            trace.leaps |= leaps & Lane::ZERO.below((trace.samples[4] - bound) * heading);
        }
    }

    #[inline(always)]
    fn bound(&self, motion: &Motion, index: usize, heading: f64) -> Lane {
        let state = &motion.system.switches[index];
        let (guard, share) = if heading > 0.0 { (state.high, Lane::ONE) } else { (state.low, Lane::ZERO) };
        state.sliding.select(share, guard)
    }

    #[inline(always)]
    fn inexact_lanes(&self, motion: &Motion, index: usize) -> Mask {
        if motion.compiled.model.switches[index].is_quartic {
            motion.system.sliding | motion.system.loose
        } else {
            Mask::ALL
        }
    }

    /// The guard's misfit and quartic, and the lanes in which it may pass its upper and its lower bound.
    #[inline(always)]
    fn screen_guard(&self, motion: &Motion, index: usize, lanes: Mask) -> (Lane, Quartic, [Mask; 2]) {
        let (trace, low, high) = (&self.guards[index], self.bound(motion, index, -1.0), self.bound(motion, index, 1.0));
        let (curve, (least, most)) = (Quartic::through(&trace.samples), extent(&trace.samples));
        let (mut margin, mut ratio) = (curve.sag(), Lane::ZERO);
        let inexact = self.inexact_lanes(motion, index) & lanes & low.at_most(high);
        if inexact.some() && (motion.compiled.has_curved_signals || motion.system.sliding.some()) {
            let tested = if motion.compiled.model.switches[index].is_quartic {
                inexact & motion.system.sliding
            } else {
                inexact
            };
            let (misfit, clearance) = (curve.misfit(&trace.samples), (least - low).min(high - most).max(Lane::ZERO));
            let allowed = (most - least) * 1e-3 + clearance * 1e-5 + trace.noise * 100.0 + 1e-300;
            ratio.set(tested, misfit.finite().select(misfit / allowed, Lane::splat(UNRESOLVED)));
            margin.set(tested, margin + misfit * 4.0);
        }
        (ratio, curve, [lanes & high.below(most + margin), lanes & (least - margin).below(low)])
    }

    /// Records where the guard passes one of its bounds. Returns the misfit, if the step is too coarse to tell.
    fn locate(&mut self, motion: &mut Motion, index: usize, curve: &Quartic, heading: f64, lanes: Mask) -> Lane {
        let (mut root, mut ratio, excess, bound, tolerance) = simd!(motion.compiled.isa, {
            let (trace, bound) = (&self.guards[index], self.bound(motion, index, heading));
            let (excess, (least, most)) = (curve.beyond(bound, heading), extent(&trace.samples));
            // The share of the step that the clock can tell apart.
            let resolution =
                Lane::splat(1e-13).max(motion.step.t.abs() * f64::EPSILON / motion.step.h).min(Lane::splat(1e-3));
            let (humps, noise) = (excess.humps(lanes), trace.noise + (most - least) * resolution);
            // Whether a near miss is a hit is decided only by a fit that is better than the gap.
            let gap = humps[0].value.abs().min(humps[1].value.abs());
            let tested = lanes
                & if motion.compiled.model.switches[index].is_quartic { motion.system.sliding } else { Mask::ALL };
            let ratio = tested.select(curve.misfit(&trace.samples) * 4.0 / (gap + noise * 100.0 + 1e-300), Lane::ZERO);
            (excess.first_rise(lanes, &humps, noise), ratio, excess, bound, noise)
        });
        let inexact = root.lanes & self.inexact_lanes(motion, index) & ratio.at_most(Lane::ONE);
        if inexact.some() {
            let missed = self.refine(motion, index, &mut root, inexact, &excess, (bound, heading, tolerance));
            ratio.set(missed, Lane::splat(UNRESOLVED));
        }
        let trace = &mut self.guards[index];
        let earlier = root.lanes & (!trace.crosses | root.at.below(trace.at));
        trace.at.set(earlier, root.at);
        trace.heading.set(earlier, Lane::splat(heading));
        trace.crosses |= earlier;
        ratio
    }

    /// Moves a root of the quartic onto the guard's own. Returns the lanes in which there is none nearby.
    fn refine(
        &mut self,
        motion: &mut Motion,
        index: usize,
        root: &mut Root,
        mut open: Mask,
        excess: &Quartic,
        (bound, heading, noise): (Lane, f64, Lane),
    ) -> Mask {
        simd!(motion.compiled.isa, {
            let (mut slope, mut last) = (excess.slope(root.at), (Lane::NAN, Lane::NAN));
            let mut close = Mask::NONE;
            for _ in 0..12 {
                motion.probe(root.at);
                let value = (motion.system.watched(index) - bound) * heading;
                // A guard that starts the step just past its bound crosses at once.
                let done = value.abs().at_most(noise) | (root.at.below(Lane::splat(1e-12)) & Lane::ZERO.at_most(value));
                close = (close & !open) | (open & (done | value.abs().at_most(noise * 1e5)));
                open.remove(done);
                if open.none() {
                    break;
                }
                let secant = (value - last.1) / (root.at - last.0);
                slope.set(Lane::ZERO.below(secant) & secant.finite(), secant);
                last = (root.at, value);
                root.at.set(open, root.low.max(root.at - value / slope).min(root.high));
            }
            open & !close
        })
    }
}
