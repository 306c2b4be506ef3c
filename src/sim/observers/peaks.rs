//! The signed peak of each watch, overall and in each window of an interval.

use crate::expr::{Lane, Mask, simd};
use crate::sim::compiled::Compiled;
use crate::sim::numerics::quartic::{Hump, Quartic, SampleSet, extent};
use crate::sim::ode_state::{IntegratorState, Interval};
use crate::sim::switching::Instants;

#[derive(Clone, Default)]
pub struct WatchState {
    /// The first is the value at the lane's current time.
    pub samples: SampleSet,
    pub peak: Lane,
    /// The peak before the simulation began, which counts as part of its first window.
    pub past: Lane,
    /// Kept only while recording.
    pub peak_time: Lane,
}

/// The part of a step that lies in one window, as shares of the step.
struct Overlap {
    window: usize,
    covered: Mask,
    from: Lane,
    to: Lane,
}

pub struct Peaks {
    pub watches: Vec<WatchState>,
    overlaps: Vec<Overlap>,
    /// Whether the peaks' times are wanted.
    is_timed: bool,
    /// Set while nobody needs the peaks.
    pub is_resting: bool,
}

impl Peaks {
    pub fn new(compiled: &Compiled) -> Peaks {
        let watches = vec![WatchState::default(); compiled.model.outputs.watches.len()];
        Peaks { watches, overlaps: Vec::with_capacity(compiled.shape.windows), is_timed: false, is_resting: false }
    }

    pub fn begin(&mut self, is_timed: bool) {
        self.watches.iter_mut().for_each(|watch| (watch.peak, watch.past) = (Lane::LOWEST, Lane::LOWEST));
        self.is_timed = is_timed;
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        !self.is_empty() && !self.is_resting
    }

    /// Takes a sample of each watch from the registers.
    #[inline(always)]
    pub fn sample(&mut self, ode_state: &IntegratorState, slot: usize) {
        for (watch, state) in ode_state.compiled.model.outputs.watches.iter().zip(&mut self.watches) {
            state.samples[slot] = ode_state.system.registers[watch.node];
        }
    }

    /// Takes the first sample of the next step, after a jump. Returns NaN where one is not finite, and else 0.
    #[inline(always)]
    pub fn resume(&mut self, ode_state: &IntegratorState, lanes: Mask) -> Lane {
        let mut poison = Lane::ZERO;
        for (state, watch) in self.watches.iter_mut().zip(&ode_state.compiled.model.outputs.watches) {
            state.samples[0].set(lanes, ode_state.system.registers[watch.node]);
            poison += state.samples[0] * 0.0;
        }
        poison
    }

    /// Makes a step's last sample the first of the next.
    #[inline(always)]
    pub fn move_on(&mut self, lanes: Mask) {
        self.watches.iter_mut().for_each(|watch| watch.samples[0].set(lanes, watch.samples[4]));
    }

    /// An interval of no length applies nothing, but its windows show the search what lengthening it would do.
    #[inline(always)]
    pub fn watch_instant(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        if lanes.some() && !self.watches.is_empty() {
            ode_state.load_here();
            ode_state.system.evaluate_probe();
            for (state, watch) in self.watches.iter_mut().zip(&ode_state.compiled.model.outputs.watches) {
                let value = ode_state.system.registers[watch.node];
                state.samples[0].set(lanes, value.finite().select(value, Lane::ZERO));
            }
        }
    }

    /// How badly the step resolves the watches, where 1 is the limit; NaN where one is not finite.
    pub fn misfit(&self, ode_state: &IntegratorState, rtol: f64) -> Lane {
        simd!(ode_state.compiled.isa, {
            let (mut worst, mut poison) = (Lane::ZERO, Lane::ZERO);
            for (watch, state) in ode_state.compiled.model.outputs.watches.iter().zip(&self.watches) {
                let s = &state.samples;
                poison += (s[1] + s[2] + s[3] + s[4]) * 0.0;
                let inexact = if watch.is_quartic { ode_state.system.sliding } else { Mask::ALL };
                if inexact.none() {
                    continue;
                }
                let (curve, (least, most)) = (Quartic::through(s), extent(s));
                let most = most + curve.sag();
                // A residual must be exact near zero, and another peak near its top.
                let allowed = match watch.is_residual {
                    true => least.max(-most).max(Lane::ZERO) * rtol.sqrt() + 3.0 * rtol,
                    false => {
                        (state.peak - most).max(Lane::ZERO) * 1e-3
                            + most.abs().max(least.abs()).max(state.peak.abs()) * (3.0 * rtol)
                            + 1e-300
                    }
                };
                let misfit = curve.misfit(s);
                poison.set(inexact, poison + misfit * 0.0);
                worst.set(inexact, worst.max(misfit / allowed));
            }
            worst + poison
        })
    }

    /// Divides the first `span` of the step among the windows of the interval.
    #[inline(always)]
    fn find_overlaps(&mut self, ode_state: &IntegratorState, interval: &Interval, lanes: Mask, span: Lane) {
        let (shape, step) = (&ode_state.compiled.shape, &ode_state.step);
        let inverse_h = Lane::ONE / step.h;
        let first_edge = (interval.since - step.t) * inverse_h;
        let width = (interval.until - interval.since) * inverse_h * (1.0 / shape.windows as f64);
        let mut from = Lane::ZERO;
        self.overlaps.clear();
        for window in 0..shape.windows {
            let edge = Lane::ZERO.max(first_edge + width * (window + 1) as f64);
            let to = if window + 1 == shape.windows { span } else { edge.min(span) };
            let covered = lanes & (from + span * 1e-9).below(to);
            if covered.some() {
                self.overlaps.push(Overlap { window, covered, from, to });
                from.set(covered, to);
            }
            if (lanes & from.below(span)).none() {
                break;
            }
        }
    }

    /// Raises the peaks by the first `span` of the step, a share of its length.
    pub fn raise(
        &mut self,
        ode_state: &IntegratorState,
        interval: &Interval,
        results: &mut [Lane],
        lanes: Mask,
        span: Lane,
    ) {
        let (shape, step, is_timed) = (&ode_state.compiled.shape, &ode_state.step, self.is_timed);
        simd!(ode_state.compiled.isa, {
            self.find_overlaps(ode_state, interval, lanes, span);
            for (index, state) in self.watches.iter_mut().enumerate() {
                let curve = Quartic::through(&state.samples);
                let turning = curve.turning(lanes);
                let humps = if turning.some() { Some(curve.humps(turning)) } else { None };
                let (tops, mut value_from) = (shape.window_peaks(interval.number, index), state.samples[0]);
                for Overlap { window, covered, from, to } in &self.overlaps {
                    let value_to = curve.at(*to);
                    let mut best = value_from.max(value_to);
                    let within = |hump: &Hump| {
                        hump.at.if_below(*from, Lane::LOWEST, to.if_below(hump.at, Lane::LOWEST, hump.value))
                    };
                    if let Some([first, second]) = &humps {
                        best = best.max(within(first)).max(within(second));
                    }
                    best = covered.select(best, Lane::LOWEST);
                    if is_timed {
                        let mut at = value_from.if_below(value_to, *to, *from);
                        humps.iter().flatten().for_each(|hump| at.set(within(hump).equals(best), hump.at));
                        state.peak_time = state.peak.if_below(best, step.t + at * step.h, state.peak_time);
                    }
                    let top = &mut results[tops.start + window];
                    (*top, state.peak) = (top.max(best), state.peak.max(best));
                    value_from.set(*covered, value_to);
                }
            }
        })
    }

    /// Raises the peaks by what was read at the current time alone.
    #[inline(never)]
    pub fn raise_by_instants(
        &mut self,
        ode_state: &IntegratorState,
        instants: &mut Instants,
        interval: &Interval,
        results: &mut [Lane],
    ) {
        let (compiled, now, lanes) = (ode_state.compiled, ode_state.step.t, std::mem::take(&mut instants.pending));
        // An instant between two windows always falls in the later one, whatever the rounding.
        let share = (now + ode_state.horizon.shortest - interval.since) / (interval.until - interval.since);
        for (instant, &value) in compiled.model.hybrid.instant_watches.iter().zip(&instants.values) {
            let state = &mut self.watches[instant.watch];
            let higher = lanes & state.peak.below(value);
            state.peak.set(higher, value);
            state.peak_time.set(higher, now);
            let tops = &mut results[compiled.shape.window_peaks(interval.number, instant.watch)];
            for lane in lanes {
                let top = &mut tops[((share[lane] * tops.len() as f64) as usize).min(tops.len() - 1)][lane];
                *top = top.max(value[lane]);
            }
        }
    }

    /// Gives the windows that no step reached, in an empty interval or after the end, the current value.
    #[inline(always)]
    pub fn fill_windows(&self, ode_state: &IntegratorState, interval: &Interval, results: &mut [Lane]) {
        for (index, state) in self.watches.iter().enumerate() {
            for top in &mut results[ode_state.compiled.shape.window_peaks(interval.number, index)] {
                *top = Lane::LOWEST.if_below(*top, *top, state.samples[0]);
            }
            if interval.number == 0 {
                let first = &mut results[ode_state.compiled.shape.window_peaks(0, index).start];
                *first = first.max(state.past);
            }
        }
    }

    /// Counts the last sample too in `lanes`, where no step ended on it, and hands the peaks to the readings.
    pub fn finish(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        for (state, watch) in self.watches.iter_mut().zip(&ode_state.compiled.model.outputs.watches) {
            let higher = lanes & state.peak.below(state.samples[0]);
            state.peak.set(higher, state.samples[0]);
            state.peak_time.set(higher, ode_state.step.t);
            ode_state.system.registers[watch.peak] = state.peak;
        }
    }
}
