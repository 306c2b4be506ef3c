//! What a measurement changes before a step plans: constants, forecasts, and the estimate of the state.

use super::forecasts::checked;
use super::{Controller, Measurement};
use crate::error::Result;
use crate::estimate::{Drive, Estimator};
use std::sync::Arc;

impl Controller {
    /// Checks all of a measurement, and only then lets it change the problem and the state in hand.
    pub(super) fn take_in(&mut self, measurement: &Measurement) -> Result<()> {
        let changed = (!measurement.set.is_empty()).then(|| self.with_constants(measurement.set)).transpose()?;
        let (model, time) = (changed.as_ref().map_or(&self.problem, |own| &own.0).model(), measurement.time);
        measurement.check_time(model, self.period.map(|_| self.answer.t))?;
        measurement.read(model, &mut self.given.0, &mut self.given.1)?;
        let tables = measurement.tables.iter().map(|table| checked(model, table)).collect::<Result<Vec<_>>>()?;
        let mut told = std::mem::take(&mut self.given.2);
        measurement.read_applied(self.problem.model(), &mut told)?;
        self.prepare();
        self.given.2 = told;
        if self.estimator.is_some() {
            self.note_applied(time);
        }
        // The time since the last step passed under the old constants and the old forecasts.
        let is_held = !self.is_followed || self.period.is_none();
        if let Some(estimator) = &mut self.estimator {
            estimator.predict(time, Drive { plan: &self.planner.plan, held: is_held.then_some(&self.applied) });
        }
        let programs = self.problem.compiled.clone();
        changed.into_iter().for_each(|changed| self.adopt(changed, measurement.set));
        if !tables.is_empty() {
            let earliest = self.estimator.as_ref().and_then(Estimator::reach).unwrap_or(time);
            tables.into_iter().for_each(|table| self.forecasts.add(&self.problem, table, earliest));
            self.rewrite_tables(false);
        }
        // A few iterations are worth little on a chain that has just been built.
        if !Arc::ptr_eq(&programs, &self.problem.compiled)
            && self.period.is_some()
            && self.problem.model().settings.mpc.iterations.is_some()
        {
            self.regain_the_search();
            self.note_applied(time);
        }
        if let Some(estimator) = &mut self.estimator {
            match measurement.state {
                Some(_) => estimator.overwrite(&self.given.0),
                None => estimator.correct(
                    time,
                    Drive { plan: &self.planner.plan, held: is_held.then_some(&self.applied) },
                    &self.given.1,
                ),
            }
            self.given.0.clear();
            self.given.0.extend(estimator.state());
            let change = estimator.pass_on_constants(&mut self.problem.scenarios);
            if change > 0.0 {
                self.planner.follow_estimate(&self.problem, change);
            }
        }
        self.state.clone_from(&self.given.0);
        Ok(())
    }
}
