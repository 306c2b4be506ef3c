//! Tolerances, scaled to how large each state really gets and to the length of the horizon.

use crate::model::Model;
use crate::problem::{Method, limits};

const DEFAULT_RTOL: f64 = 1e-7;
/// The absolute tolerance of a state that stayed at zero, or at rounding noise, in the range estimate.
const FINEST_ATOL: f64 = 1e-15;
pub const NOISE_LEVEL: f64 = 1e-13;
/// The furthest below its usual absolute tolerance that a state is followed, which leaves room for arithmetic.
pub const DEEPEST: f64 = 1e-200;
/// A state that covers less than this share of its size has an offset, and errors count against ten times its range.
const OFFSET_SHARE: f64 = 1e-3;
const OFFSET_RANGES: f64 = 10.0;
/// No tolerance can be below this share of an offset.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

#[derive(Clone, Debug)]
pub struct Accuracy {
    pub method: Method,
    pub rtol: f64,
    /// One per component. Infinity leaves a component out of the error control.
    pub atol: Vec<f64>,
    /// One per component: the largest size that `rtol` applies to, and the size that it usually reaches.
    pub cap: Vec<f64>,
    pub typical: Vec<f64>,
    /// The longest step, and the fewest steps in a horizon.
    pub max_step: f64,
    pub fewest_steps: f64,
    pub most_steps: f64,
}

/// The values that one component took.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub initial: f64,
    pub last: f64,
    pub low: f64,
    pub high: f64,
    /// The largest size that it had early in the horizon.
    pub early: f64,
    /// The least size that it started at or sank to, other than 0.
    pub valley: f64,
    /// Below 1 if it has been found to matter that far below its usual absolute tolerance.
    pub depth: f64,
}

impl Extent {
    pub fn at(value: f64) -> Extent {
        Extent {
            initial: value,
            last: value,
            low: value,
            high: value,
            early: value.abs(),
            valley: f64::INFINITY,
            depth: 1.0,
        }
    }

    pub fn largest(&self) -> f64 {
        self.high.max(-self.low)
    }
}

/// The least and the most that a component was in any range estimate.
pub fn range_of(estimates: &[RangeEstimate], component: usize) -> Option<(f64, f64)> {
    let ranges = estimates.iter().map(|estimate| (estimate.extents[component].low, estimate.extents[component].high));
    ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// What one simulation showed about sizes.
#[derive(Clone, Debug, Default)]
pub struct RangeEstimate {
    /// One per component.
    pub extents: Vec<Extent>,
    pub steps: f64,
    /// How long it lasted.
    pub span: f64,
    /// What was read at its end.
    pub readings: Vec<f64>,
}

impl Accuracy {
    /// For a first look at a model of unknown scale: loose, and almost purely relative.
    pub fn for_range_estimate(model: &Model) -> Accuracy {
        let atol = model.settings.integrator.atol.unwrap_or(10.0 * FINEST_ATOL);
        let max_step = model.settings.integrator.max_step.unwrap_or(f64::INFINITY);
        Accuracy {
            method: if model.states.len() > limits::STIFF_STATES {
                Method::Explicit
            } else {
                model.settings.integrator.method
            },
            rtol: 1e-4,
            atol: model
                .components
                .iter()
                .map(|component| if component.controlled { atol } else { f64::INFINITY })
                .collect(),
            cap: vec![f64::INFINITY; model.components.len()],
            typical: vec![0.0; model.components.len()],
            max_step,
            fewest_steps: 8.0,
            most_steps: 1e6 + 2.0 * model.longest_span() / max_step,
        }
    }

    /// For a second look, with what the first has shown of offsets. `None` if that changes little.
    pub fn for_closer_estimate(&self, model: &Model, estimates: &[RangeEstimate]) -> Option<Accuracy> {
        let found = Accuracy::scaled(model, estimates, self.rtol, 1.0);
        let is_closer = found.cap.iter().zip(&self.cap).any(|(new, old)| *new < old / OFFSET_RANGES);
        let atol =
            (0..self.atol.len()).map(|i| self.atol[i].max(if found.cap[i].is_finite() { found.atol[i] } else { 0.0 }));
        is_closer.then(|| Accuracy { atol: atol.collect(), cap: found.cap.clone(), ..self.clone() })
    }

    /// For the search. `tightening` divides the tolerances, after an answer has failed its check.
    pub fn for_search(model: &Model, estimates: &[RangeEstimate], tightening: f64) -> Accuracy {
        let rtol = (model.settings.integrator.rtol.unwrap_or(DEFAULT_RTOL) / tightening).max(1e-13);
        let mut accuracy = Accuracy::scaled(model, estimates, rtol, 0.1 / tightening);
        accuracy
            .atol
            .iter_mut()
            .filter(|atol| atol.is_finite())
            .for_each(|atol| *atol = model.settings.integrator.atol.map_or(*atol, |given| given / tightening));
        if tightening > 1.0 {
            accuracy.fewest_steps = 128.0;
        }
        // A point that needs far more steps than the others is given up, so that it cannot hold up the search.
        if let Some(steps) = estimates.iter().map(|estimate| estimate.steps).reduce(f64::max) {
            accuracy.most_steps = (20_000.0 + 100.0 * steps).min(10.0 * accuracy.most_steps);
        }
        accuracy
    }

    /// For checking a controller's step, which cannot wait for as much as a final answer gets.
    pub fn for_step_check(model: &Model, estimates: &[RangeEstimate], tightening: f64) -> Accuracy {
        Accuracy { fewest_steps: 16.0, ..Accuracy::for_search(model, estimates, 30.0 * tightening) }
    }

    /// For checking and recording a final answer.
    pub fn for_check(model: &Model, estimates: &[RangeEstimate], tightening: f64) -> Accuracy {
        let rtol =
            (model.settings.integrator.rtol.unwrap_or(DEFAULT_RTOL).min(DEFAULT_RTOL) / 1000.0 / tightening.sqrt())
                .max(1e-13);
        let mut accuracy = Accuracy::scaled(model, estimates, rtol, 1e-3);
        for (i, atol) in accuracy.atol.iter_mut().enumerate() {
            let largest = estimates.iter().map(|estimate| estimate.extents[i].largest()).fold(0.0, f64::max);
            *atol = match model.settings.integrator.atol {
                _ if !model.components[i].controlled => (1e-8 * largest).max(1e-11 * model.longest_span()),
                Some(given) if estimates.is_empty() || largest < NOISE_LEVEL => given,
                Some(given) => atol.min(given).max(given / 1e6),
                None => *atol,
            };
        }
        // An end event may come long before the latest time allowed.
        let longest = estimates.iter().map(|estimate| estimate.span).fold(0.0, f64::max);
        if longest > 0.0 && model.ends_at_an_event() {
            accuracy.max_step = accuracy.max_step.min(longest.max(model.longest_span() / 1000.0) / 64.0);
        }
        Accuracy { fewest_steps: 160.0, most_steps: 10.0 * accuracy.most_steps, ..accuracy }
    }

    /// Errors count relative to a component's current size, down to `floor` times its typical largest.
    fn scaled(model: &Model, estimates: &[RangeEstimate], rtol: f64, floor: f64) -> Accuracy {
        let mut accuracy = Accuracy { rtol, ..Accuracy::for_range_estimate(model) };
        for i in (0..model.components.len()).filter(|&i| model.components[i].controlled) {
            let extents = || estimates.iter().map(|estimate| estimate.extents[i]);
            // A state that starts small and grows carries its early errors with it.
            let size = |extent: Extent| match extent.initial.abs() {
                initial if initial > NOISE_LEVEL => (floor * extent.largest()).min(initial),
                _ => floor * extent.largest(),
            };
            let low_quartile = |mut values: Vec<f64>| {
                values.sort_by(f64::total_cmp);
                values.get(values.len() / 4).copied()
            };
            let size = low_quartile(extents().filter(|extent| extent.largest() > NOISE_LEVEL).map(size).collect());
            accuracy.atol[i] = size.map_or(FINEST_ATOL, |size| (rtol * size).max(1e-16 * size / floor));
            accuracy.atol[i] *= extents().map(|extent| extent.depth).fold(1.0, f64::min);
            accuracy.typical[i] = low_quartile(extents().map(|extent| extent.largest()).collect()).unwrap_or(0.0);
            let range = range_of(estimates, i).map_or(0.0, |(low, high)| high - low);
            if range > 0.0 && range < OFFSET_SHARE * accuracy.typical[i] {
                accuracy.cap[i] = OFFSET_RANGES * range;
                accuracy.atol[i] = accuracy.atol[i].min(rtol * range).max(ROUNDING * accuracy.typical[i]);
                accuracy.typical[i] = accuracy.cap[i];
            }
        }
        accuracy
    }
}
