//! Finds the scales of the unknowns, the states, the cost and the constraints, before a search.

use crate::halt::Halt;
use crate::model::{Plateaus, Role};
use crate::ocp::{
    Encoding, Scaling, deepen, estimate_from_guesses, estimate_ranges, find_scales, sample_plans, widen_by_pushing,
};
use crate::sim::{BatchSimulator, RangeEstimate};
use crate::timings::Phase;
use std::ops::Range;
use std::time::{Duration, Instant};

/// An implicit or sliding step may take this many times the usual work.
const SLOWEST_STEP: f64 = 10.0;

/// What is known of a model's scales.
#[derive(Clone, Debug)]
pub struct Scales {
    pub estimates: Vec<RangeEstimate>,
    pub scaling: Scaling,
    /// Whether the start could not be simulated to its end in a few steps an interval.
    pub(super) is_start_wild: bool,
    pub(super) unknowns: Vec<(Range<usize>, f64)>,
}

impl Scales {
    /// About a point. Also returns about how long a loose simulation takes.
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
        let (mut plans, began) = (sample_plans(encoding, point), Instant::now());
        let (mut estimates, estimating) = (estimate_ranges(batch, &plans, halt), began.elapsed());
        let is_start_wild = estimates.is_empty() || batch.simulator().failure(0).is_some();
        // With state guesses, the search never comes near the start's own course.
        if !encoding.model.has_state_guesses() {
            deepen(batch, &plans[0], &mut estimates);
        } else if estimates.is_empty() {
            plans.truncate(1);
            estimates.extend(estimate_from_guesses(batch, &plans[0]));
        }
        if encoding.model.forms.plateaus == Plateaus::BetweenJumps
            && encoding.model.role == Role::OpenLoop
            && !encoding.model.has_discrete_unknowns()
        {
            widen_by_pushing(batch, (encoding, point), &mut estimates, halt);
        }
        let scaling = Scaling::new(encoding.model, &batch.scenarios[0], &plans, &estimates);
        // Wild plans may have taken most of the time.
        let own = estimates.first().map(|own| SLOWEST_STEP * 1e-9 * own.steps * batch.compiled.step_work());
        let estimating = own.map_or(estimating, |own| estimating.min(Duration::from_secs_f64(own)));
        (Scales { estimates, scaling, is_start_wild, unknowns: encoding.scales.clone() }, estimating)
    }
}
