//! The values that each component takes, for a range estimate.

use crate::expr::{Lane, Mask};
use crate::sim::accuracy::{Extent, RangeEstimate};
use crate::sim::ode_state::Horizon;
use crate::sim::steppers::step::Step;

/// The share of the horizon that counts as early.
const EARLY: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, Default)]
struct Extents {
    initial: Lane,
    low: Lane,
    high: Lane,
    early: Lane,
    valley: Lane,
    latest: Lane,
}

/// Empty unless ranges are being estimated.
#[derive(Default)]
pub struct Sizes(Vec<Extents>);

impl Sizes {
    pub fn new(components: usize) -> Sizes {
        Sizes(vec![Extents::default(); components])
    }

    pub fn begin(&mut self, values: &[Lane], lanes: Mask) {
        for (extents, &value) in self.0.iter_mut().zip(values) {
            [&mut extents.initial, &mut extents.low, &mut extents.high]
                .into_iter()
                .for_each(|own| own.set(lanes, value));
            extents.early.set(lanes, value.abs());
            extents.valley.set(lanes, value.equals(Lane::ZERO).select(Lane::splat(f64::INFINITY), value.abs()));
        }
    }

    #[inline(always)]
    pub fn note(&mut self, step: &Step, horizon: &Horizon, lanes: Mask) {
        for ((extents, &from), &to) in self.0.iter_mut().zip(&step.from).zip(&step.to) {
            // Both ends, so that a change of sign is no valley. Nor is the climb from a start at zero.
            let size = from.abs().max(to.abs());
            let has_sunk = lanes & Lane::ZERO.below(size) & size.below(extents.high.max(-extents.low));
            extents.valley.set(has_sunk, extents.valley.min(size));
            extents.low.set(lanes, extents.low.min(to).min(from));
            extents.high.set(lanes, extents.high.max(to).max(from));
            extents.early.set(lanes & step.t.below(horizon.start + horizon.length * EARLY), extents.early.max(size));
            extents.latest.set(lanes, to);
        }
    }

    pub fn estimate_ranges(&self, lane: usize, steps: f64, span: f64, readings: &[f64]) -> RangeEstimate {
        let extent = |own: &Extents| Extent {
            initial: own.initial[lane],
            low: own.low[lane],
            high: own.high[lane],
            early: own.early[lane],
            valley: own.valley[lane],
            last: own.latest[lane],
            depth: 1.0,
        };
        RangeEstimate { extents: self.0.iter().map(extent).collect(), steps, span, readings: readings.to_vec() }
    }
}
