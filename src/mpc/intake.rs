//! What a measurement changes before a step plans: constants, forecasts, the estimate and the snapshot.

use super::changes::Changed;
use super::forecasts::checked;
use super::{Controller, Measurement};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::model::Spline;
use crate::sim::{Clock, Drive};
use std::sync::Arc;

/// What the measurement in hand says, in the model's order.
#[derive(Clone, Default)]
pub struct Given {
    pub state: Vec<f64>,
    pub readings: Vec<Option<f64>>,
    pub applied: Vec<Option<f64>>,
}

impl Controller {
    /// Checks all of a measurement, and only then lets it change the problem and the snapshot.
    pub(super) fn take_in(&mut self, measurement: &Measurement) -> Result<()> {
        let changed = (!measurement.set.is_empty()).then(|| self.with_constants(measurement.set)).transpose()?;
        let model = changed.as_ref().map_or(&self.problem, |own| &own.problem).model();
        measurement.check_time(model, self.period.map(|_| self.answer.t))?;
        measurement.read(model, &mut self.given.state, &mut self.given.readings)?;
        let tables = measurement.tables.iter().map(|table| checked(model, table)).collect::<Result<Vec<_>>>()?;
        let mut told = std::mem::take(&mut self.given.applied);
        measurement.read_applied(self.problem.model(), &mut told)?;
        let snapped = if self.is_followed { measurement.time } else { Clock::of(model).snap(model, measurement.time) };
        let time = self.period.map_or(snapped, |_| snapped.max(self.snapshot.time));
        self.prepare();
        self.given.applied = told;
        // The time since the last step passed under the old constants and the old forecasts.
        let advanced = self.advanced_snapshot(time);
        self.with_estimator(time, |estimator, drive, _| estimator.predict(time, drive, false));
        self.take_changes(time, changed.map(|changed| (changed, measurement.set)), tables);
        self.with_estimator(time, |estimator, drive, given| match measurement.state {
            Some(_) => estimator.overwrite(&given.state),
            None => estimator.correct(drive, &given.readings),
        });
        let change = self.estimator.as_mut().map_or(0.0, |own| own.pass_on_constants(&mut self.problem.scenarios));
        if change > 0.0 {
            self.planner.follow_estimate(&self.problem, change);
        }
        self.note_applied(time);
        self.update_snapshot(time, advanced);
        Ok(())
    }

    /// Calls `work`, if there is an estimator, with what has driven the plant up to a time.
    fn with_estimator(&mut self, time: f64, work: impl FnOnce(&mut Estimator, Drive, &Given)) {
        if self.estimator.is_some() {
            self.note_applied(time);
        }
        let drive = Drive { plan: &self.planner.plan, held: if self.is_held() { &self.applied } else { &[] } };
        self.estimator.iter_mut().zip([work]).for_each(|(estimator, work)| work(estimator, drive, &self.given));
    }

    fn take_changes(&mut self, time: f64, changed: Option<(Changed, &[(&str, f64)])>, tables: Vec<(String, Spline)>) {
        let programs = self.problem.compiled.clone();
        changed.into_iter().for_each(|(changed, set)| self.adopt(changed, set));
        if !tables.is_empty() {
            let earliest = self.estimator.as_ref().and_then(Estimator::reach).unwrap_or(time);
            tables.into_iter().for_each(|table| self.forecasts.add(&self.problem, table, earliest));
            self.rewrite_tables(false);
        }
        // A few iterations are worth little on stages that have just been built.
        let is_recompiled = !Arc::ptr_eq(&programs, &self.problem.compiled);
        if is_recompiled && self.period.is_some() && self.problem.model().settings.mpc.iterations.is_some() {
            self.restore_warm_start();
        }
    }
}
