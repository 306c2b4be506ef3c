//! All that an estimator has learnt, as it is saved.

use super::RESOLVED;
use super::belief::Belief;
use super::gate::Gate;
use super::observer::Observer;
use super::window::Window;
use crate::model::Plan;
use crate::sim::Snapshot;
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

/// A size is raised only when it has grown by this factor, since the tolerances are then worked out again.
const GROWTH: f64 = 2.0;

#[derive(Clone, Serialize, Deserialize)]
pub struct Knowledge {
    /// That of the last measurement.
    pub(super) time: Option<f64>,
    pub(super) belief: Belief,
    /// Where the last mean led, before it was corrected. `Unknowns::write` makes it agree with an estimate.
    #[serde(default)]
    pub(super) snapshot: Snapshot,
    /// Earlier releases kept the snapshot in a plan.
    #[serde(default, skip_serializing)]
    past: Option<Plan>,
    pub(super) window: Option<Window>,
    #[serde(rename = "streaks")]
    pub(super) gates: Vec<Gate>,
    /// About the furthest that each entry has been from its origin, which is its first estimate.
    pub(super) sizes: Vec<f64>,
    #[serde(default)]
    origins: Vec<f64>,
}

impl Knowledge {
    /// Before any measurement.
    pub fn new(observer: &Observer) -> Knowledge {
        let ((snapshot, mean), spreads) = (observer.start(), observer.spreads());
        Knowledge {
            time: None,
            sizes: vec![0.0; mean.len()],
            origins: mean.as_slice().to_vec(),
            belief: Belief { mean, covariance: &spreads * spreads.transpose() },
            snapshot,
            past: None,
            window: None,
            gates: vec![Gate::default(); observer.model().estimation.sensors.len()],
        }
    }

    /// For what an earlier release saved, or an observer with other delays. Entries of the past that have changed their
    /// meaning start again from the snapshot.
    pub fn refit(&mut self, observer: &Observer) {
        let (model, count) = (observer.model(), observer.unknowns.count());
        if let Some(mut plan) = self.past.take() {
            model.make_room_for_the_past(&mut plan);
            self.snapshot = Snapshot::of(model, &plan);
            self.snapshot.time = self.time.unwrap_or(model.start);
            self.snapshot.states = self.belief.mean.as_slice()[..model.states.len()].to_vec();
            self.window.iter_mut().flat_map(Window::legs).for_each(|leg| model.make_room_for_the_past(&mut leg.plan));
        }
        self.snapshot.refit(model);
        if self.belief.mean.len() != count {
            let kept = observer.unknowns.constant_entries().end;
            let (mut mean, mut covariance) = (observer.estimate(&self.snapshot), DMatrix::zeros(count, count));
            mean.rows_mut(0, kept).copy_from(&self.belief.mean.rows(0, kept));
            covariance.view_mut((0, 0), (kept, kept)).copy_from(&self.belief.covariance.view((0, 0), (kept, kept)));
            (self.belief, self.window) = (Belief { mean, covariance }, None);
        }
        self.sizes.resize(count, 0.0);
        self.origins.resize(count, 0.0);
    }

    /// Returns whether any size has grown.
    pub fn note_sizes(&mut self) -> bool {
        let (Belief { mean, covariance }, mut has_grown) = (&self.belief, false);
        for (i, size) in self.sizes.iter_mut().enumerate() {
            let now = (mean[i] - self.origins[i]).abs().max(covariance[(i, i)].sqrt()).max(RESOLVED * mean[i].abs());
            if now > GROWTH * *size {
                (*size, has_grown) = (now, true);
            }
        }
        has_grown
    }
}
