//! New constants and new forecasts for a controller that is running.

use super::Controller;
use super::monitor::Monitor;
use super::planner::Planner;
use crate::error::{Error, Result, suggestion};
use crate::estimate::Models;
use crate::model::Model;
use crate::problem::Override;
use crate::solution::ControlStep;
use crate::solve::Problem;
use std::sync::Arc;

/// A problem with other constants that has yet to be taken up.
pub(super) struct Changed {
    pub problem: Problem,
    estimator: Option<Models>,
}

impl Controller {
    /// Changes a constant, in every scenario, for this and all later steps.
    pub fn set(&mut self, constant: &str, value: f64) -> std::result::Result<(), Error> {
        self.with_constants(&[(constant, value)]).map(|changed| self.adopt(changed, &[(constant, value)]))
    }

    pub(super) fn with_constants(&self, constants: &[(&str, f64)]) -> Result<Changed> {
        let known = &self.problem.model().constants;
        let change = |&(name, value): &(&str, f64)| match known.has(name) {
            false => Err(Error::invalid(format!("`{name}` is not a constant{}", suggestion(name, known.names())))),
            true if !value.is_finite() => Err(Error::invalid(format!("`{name}` must be finite, not {value}"))),
            true => Ok(Override { key: name.into(), value: value.into() }),
        };
        let problem = self.problem.with(&constants.iter().map(change).collect::<Result<Vec<_>>>()?)?;
        let is_recompiled = !Arc::ptr_eq(&problem.compiled, &self.problem.compiled);
        let estimator = self.estimator.as_ref().map(|own| own.changed(&problem, is_recompiled)).transpose()?;
        Ok(Changed { problem, estimator })
    }

    /// Takes up a problem in which these constants have been `set`.
    pub(super) fn adopt(&mut self, changed: Changed, set: &[(&str, f64)]) {
        // So that it makes no difference whether the caller has done this.
        self.prepare();
        let before = std::mem::replace(&mut self.problem, changed.problem);
        self.constants.extend(set.iter().map(|&(name, value)| (name.to_string(), value)));
        let mut is_new = false;
        if let Some((estimator, models)) = self.estimator.as_mut().zip(changed.estimator) {
            is_new = estimator.adopt(models, set);
            estimator.pass_on_constants(&mut self.problem.scenarios);
        }
        let (model, is_recompiled) = (self.problem.model(), !Arc::ptr_eq(&before.compiled, &self.problem.compiled));
        let sizes =
            |model: &Model| (model.layout.size, model.inputs.iter().map(|input| input.nodes.len()).collect::<Vec<_>>());
        if sizes(before.model()) != sizes(model) {
            self.planner = Planner::new(model.guess());
            let (t, inputs) = (self.answer.t, self.answer.inputs.clone());
            self.answer = ControlStep { t, inputs, ..ControlStep::blank(model, &self.planner.plan) };
        }
        // An override that ends a range leaves its cases without a meaning.
        if model.constants.ranged_positions().ne(before.model().constants.ranged_positions()) {
            self.cases = Default::default();
        }
        if is_recompiled {
            self.monitor = Monitor::new(model, &self.problem.scenarios[0]);
            self.snapshot.refit(model);
        }
        if is_recompiled || before.scenarios != self.problem.scenarios {
            self.planner.adopt(&self.problem, is_recompiled);
        }
        if is_recompiled || is_new {
            self.rewrite_tables(true);
        }
    }

    /// Gives the controller and its estimator the forecasts in hand. Either may have `new_programs`.
    pub(super) fn rewrite_tables(&mut self, new_programs: bool) {
        if new_programs {
            self.forecasts.release();
        }
        if !self.forecasts.tables.is_empty() {
            self.write_tables();
        }
    }

    pub(super) fn write_tables(&mut self) {
        let detaches = self.forecasts.make_room();
        self.forecasts.write(&mut self.problem, detaches);
        self.estimator.iter_mut().for_each(|own| own.with_problem(|problem| self.forecasts.write(problem, detaches)));
        self.planner.adopt(&self.problem, detaches);
    }
}
