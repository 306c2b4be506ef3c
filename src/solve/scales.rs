//! Finds the scales of the unknowns, the states, the cost and the constraints, before a search.

use crate::halt::Halt;
use crate::ocp::{Encoding, Scaling, deepen, estimate_ranges, find_scales, sample_plans};
use crate::sim::{BatchSimulator, RangeEstimate};
use crate::timings::Phase;
use std::ops::Range;
use std::time::{Duration, Instant};

/// What is known of a model's scales.
#[derive(Clone, Debug)]
pub struct Scales {
    pub estimates: Vec<RangeEstimate>,
    pub scaling: Scaling,
    pub(super) unknowns: Vec<(Range<usize>, f64)>,
}

impl Scales {
    /// About a point. Also returns how long the range estimate took.
    pub fn find(batch: &mut BatchSimulator, encoding: &mut Encoding, point: &[f64], halt: &Halt) -> (Scales, Duration) {
        let _timed = Phase::Simulation.begin();
        encoding.scales = match &encoding.model.estimation.data {
            // A fit has found its variables already, so their values are their scales.
            Some(data)
                if data.is_plain && point.iter().all(|value| *value != 0.0) && encoding.node_states.is_empty() =>
            {
                point.iter().enumerate().map(|(axis, value)| (axis..axis + 1, value.abs())).collect()
            }
            _ => find_scales(batch, encoding, point),
        };
        let (plans, began) = (sample_plans(encoding, point), Instant::now());
        let (mut estimates, estimating) = (estimate_ranges(batch, &plans, halt), began.elapsed());
        deepen(batch, &plans[0], &mut estimates);
        let scaling = Scaling::new(encoding.model, &batch.scenarios[0], &plans, &estimates);
        (Scales { estimates, scaling, unknowns: encoding.scales.clone() }, estimating)
    }
}
