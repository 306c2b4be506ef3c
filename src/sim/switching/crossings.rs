//! Finds the first place in a step where a guard leaves the range of its mode.

use crate::expr::{Lane, Mask, simd};
use crate::sim::numerics::quartic::{Quartic, Root, SampleSet, extent};
use crate::sim::ode_state::IntegratorState;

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
    pub fn sample(&mut self, ode_state: &IntegratorState, slot: usize) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.samples[slot] = ode_state.system.watched(index);
        }
    }

    /// Takes the first sample of the next step, after a jump.
    #[inline(always)]
    pub fn resume(&mut self, ode_state: &IntegratorState, lanes: Mask) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.samples[0].set(lanes, ode_state.system.watched(index));
        }
    }

    #[inline(always)]
    pub fn measure_noise(&mut self, ode_state: &IntegratorState) {
        for (index, trace) in self.guards.iter_mut().enumerate() {
            trace.noise = ode_state.system.switches[index]
                .sliding
                .select(Lane::splat(1e-12), ode_state.system.guard_noise(index));
        }
    }

    /// Returns how badly the step resolves the guards, where 1 is the limit, and the share of it before any crossing.
    pub fn find(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> (Lane, Lane) {
        let (mut worst, mut span) = (Lane::ZERO, Lane::ONE);
        simd!(
            ode_state.compiled.isa,
            for index in 0..self.guards.len() {
                let (mut misfit, curve, suspects) = self.screen_guard(ode_state, index, lanes);
                self.guards[index].crosses = Mask::NONE;
                for (heading, suspects) in [1.0, -1.0].into_iter().zip(suspects).filter(|(_, suspects)| suspects.some())
                {
                    misfit = misfit.max(self.locate(ode_state, index, &curve, heading, suspects));
                }
                worst = worst.max(misfit);
                self.guards[index].leaps = Mask::NONE;
                let unresolved = lanes & Lane::ONE.below(misfit);
                if unresolved.some() {
                    self.find_leaps(ode_state, index, unresolved & ode_state.step.h.below(ode_state.horizon.shortest));
                }
                if self.guards[index].crosses.some() {
                    span.set(self.guards[index].crosses, span.min(self.guards[index].at));
                }
            }
        );
        (worst, span)
    }

    /// Where even the shortest step cannot resolve a guard that comes no nearer to its edge inside the step.
    fn find_leaps(&mut self, ode_state: &IntegratorState, index: usize, lanes: Mask) {
        for heading in [1.0, -1.0] {
            let (bound, trace) = (self.bound(ode_state, index, heading), &mut self.guards[index]);
            let [first, a, b, c, last, _] = trace.samples.map(|sample| (sample - bound).abs());
            let leaps = lanes & bound.finite() & (first.min(last) * 0.999).at_most(a.min(b).min(c));
            trace.crosses.remove(leaps & trace.heading.equals(Lane::splat(heading)));
            trace.leaps |= leaps & Lane::ZERO.below((trace.samples[4] - bound) * heading);
        }
    }

    #[inline(always)]
    fn bound(&self, ode_state: &IntegratorState, index: usize, heading: f64) -> Lane {
        let state = &ode_state.system.switches[index];
        let (guard, share) = if heading > 0.0 { (state.high, Lane::ONE) } else { (state.low, Lane::ZERO) };
        state.sliding.select(share, guard)
    }

    #[inline(always)]
    fn inexact_lanes(&self, ode_state: &IntegratorState, index: usize) -> Mask {
        if ode_state.compiled.model.hybrid.switches[index].is_quartic {
            ode_state.system.sliding | ode_state.system.loose
        } else {
            Mask::ALL
        }
    }

    /// The guard's misfit and quartic, and the lanes in which it may pass its upper and its lower bound.
    #[inline(always)]
    fn screen_guard(&self, ode_state: &IntegratorState, index: usize, lanes: Mask) -> (Lane, Quartic, [Mask; 2]) {
        let (trace, low, high) =
            (&self.guards[index], self.bound(ode_state, index, -1.0), self.bound(ode_state, index, 1.0));
        let (curve, (least, most)) = (Quartic::through(&trace.samples), extent(&trace.samples));
        let (mut margin, mut ratio) = (curve.sag(), Lane::ZERO);
        let inexact = self.inexact_lanes(ode_state, index) & lanes & low.at_most(high);
        if inexact.some() && (ode_state.compiled.has_curved_signals || ode_state.system.sliding.some()) {
            let tested = if ode_state.compiled.model.hybrid.switches[index].is_quartic {
                inexact & ode_state.system.sliding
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
    fn locate(
        &mut self,
        ode_state: &mut IntegratorState,
        index: usize,
        curve: &Quartic,
        heading: f64,
        lanes: Mask,
    ) -> Lane {
        let (mut root, mut ratio, excess, bound, tolerance) = simd!(ode_state.compiled.isa, {
            let (trace, bound) = (&self.guards[index], self.bound(ode_state, index, heading));
            let (excess, (least, most)) = (curve.beyond(bound, heading), extent(&trace.samples));
            // The share of the step that the clock can tell apart.
            let resolution =
                Lane::splat(1e-13).max(ode_state.step.t.abs() * f64::EPSILON / ode_state.step.h).min(Lane::splat(1e-3));
            let (humps, noise) = (excess.humps(lanes), trace.noise + (most - least) * resolution);
            // Whether a near miss is a hit is decided only by a fit that is better than the gap.
            let gap = humps[0].value.abs().min(humps[1].value.abs());
            let tested = lanes
                & if ode_state.compiled.model.hybrid.switches[index].is_quartic {
                    ode_state.system.sliding
                } else {
                    Mask::ALL
                };
            let ratio = tested.select(curve.misfit(&trace.samples) * 4.0 / (gap + noise * 100.0 + 1e-300), Lane::ZERO);
            (excess.first_rise(lanes, &humps, noise), ratio, excess, bound, noise)
        });
        let inexact = root.lanes & self.inexact_lanes(ode_state, index) & ratio.at_most(Lane::ONE);
        if inexact.some() {
            let missed = self.refine(ode_state, index, &mut root, inexact, &excess, (bound, heading, tolerance));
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
        ode_state: &mut IntegratorState,
        index: usize,
        root: &mut Root,
        mut open: Mask,
        excess: &Quartic,
        (bound, heading, noise): (Lane, f64, Lane),
    ) -> Mask {
        simd!(ode_state.compiled.isa, {
            let (mut slope, mut last) = (excess.slope(root.at), (Lane::NAN, Lane::NAN));
            let mut close = Mask::NONE;
            for _ in 0..12 {
                ode_state.probe(root.at);
                let value = (ode_state.system.watched(index) - bound) * heading;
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
