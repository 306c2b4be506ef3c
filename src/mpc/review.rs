//! When a controller looks past the plateau that its warm steps may be on.
//!
//! A warm step is one descent. Once friction holds the plant over the whole horizon, no descent can free it, and the cost
//! rises as the target moves away. So some steps are followed by continuation, less often while that finds nothing.

use serde::{Deserialize, Serialize};

/// A review is due after so many steps, or when the cost has risen by this share. Each that gains nothing doubles both, so
/// many times at most.
const STEPS: u32 = 4;
const RISE: f64 = 0.25;
const MOST_DOUBLINGS: u32 = 3;
/// The share of the cost that counts as a gain.
const GAIN: f64 = 0.01;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Reviews {
    doublings: u32,
    /// The steps since the last review, and the lowest cost among them and it.
    steps: u32,
    lowest_cost: Option<f64>,
}

impl Reviews {
    /// Notes the size of a step's cost.
    pub fn is_due(&mut self, cost: f64) -> bool {
        let (lowest, factor) = (self.lowest_cost.map_or(cost, |lowest| lowest.min(cost)), 1 << self.doublings);
        (self.steps, self.lowest_cost) = (self.steps + 1, Some(lowest));
        self.steps >= STEPS * factor || cost > lowest * (1.0 + RISE * f64::from(factor))
    }

    /// Notes what a review has taken off a cost of this size. Returns whether that is worth having.
    pub fn note(&mut self, cost: f64, gain: f64) -> bool {
        let has_gained = gain > GAIN * cost;
        let doublings = if has_gained { 0 } else { (self.doublings + 1).min(MOST_DOUBLINGS) };
        *self = Reviews { doublings, steps: 0, lowest_cost: Some(cost - gain) };
        has_gained
    }
}
