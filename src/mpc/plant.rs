//! The simulated plant: it follows one plan for a period, and remembers all that it has done.

use crate::error::Result;
use crate::expr::Tier;
use crate::model::{Layout, Model, Plan};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, DEEPEST, Extent, RangeEstimate, Recording};
use crate::solution::{ConstraintResult, Trajectories};
use crate::solve::{Checked, Overlays, Scene, check_with, columns, trajectory_rows};
use indexmap::IndexMap;

pub struct Plant<'a> {
    batch: BatchSimulator<'a>,
    plan: Plan,
    fewest_steps: f64,
    /// The largest that each component has been, which scales the tolerances.
    estimate: RangeEstimate,
    /// The running cost and the violations so far.
    totals: Vec<f64>,
    last: Option<Checked>,
    pub time: f64,
    /// The states, algebraic unknowns and outputs of the FMU.
    pub values: IndexMap<String, f64>,
    /// What each sensor would read with no noise.
    pub readings: Vec<f64>,
    pub trajectories: Trajectories,
    pub overlays: Overlays,
    pub constraints: IndexMap<String, ConstraintResult>,
    pub warnings: Vec<String>,
}

impl<'a> Plant<'a> {
    /// `guess` supplies the variables and inputs at the first instant.
    pub fn new(batch: BatchSimulator<'a>, guess: &Plan, fewest_steps: f64) -> Result<Plant<'a>> {
        let model = &batch.compiled.model;
        let mut trajectories = columns(model, &batch.scenarios[0]);
        let (totals, extents) =
            (vec![0.0; 1 + trajectories.violations.len()], vec![Extent::at(0.0); model.components.len()]);
        trajectories.rows.insert("plant".into(), Vec::new());
        let (estimate, (last, values, constraints, warnings)) =
            (RangeEstimate { extents, ..RangeEstimate::default() }, Default::default());
        let mut plant = Plant {
            plan: model.guess(),
            time: model.start,
            batch,
            fewest_steps,
            estimate,
            totals,
            last,
            values,
            readings: Vec::new(),
            overlays: Overlays::new(model),
            trajectories,
            constraints,
            warnings,
        };
        let first = plant.simulate(guess, plant.time)?;
        plant.values = first.ending(model, 0).final_state;
        let start = &first.rollouts[0].results[Model::FINAL_STATE..][..model.states.len()];
        plant.estimate.extents.iter_mut().zip(start).for_each(|(extent, &value)| *extent = Extent::at(value));
        Ok(plant)
    }

    fn simulate(&mut self, plan: &Plan, until: f64) -> Result<Checked> {
        let model = &self.batch.compiled.model;
        self.plan.numbers[..model.layout.ends].copy_from_slice(&plan.numbers[..model.layout.ends]);
        (self.plan.numbers[Layout::START], self.plan.numbers[model.layout.ends]) = (self.time, until);
        let accuracy = Accuracy {
            fewest_steps: self.fewest_steps,
            ..Accuracy::for_check(model, std::slice::from_ref(&self.estimate), 1.0)
        };
        let checked = check_with(&mut self.batch, &self.plan, Default::default(), &accuracy, false)?;
        self.readings =
            model.estimation.sensors.iter().map(|sensor| checked.rollouts[0].results[sensor.reading]).collect();
        Ok(checked)
    }

    /// Returns whether the end event has fired.
    pub fn follow(&mut self, plan: &Plan, until: f64, goes_on: bool) -> Result<bool> {
        self.plan.numbers[self.batch.compiled.model.layout.past.goes_on] = f64::from(goes_on);
        let (model, checked) = (&self.batch.compiled.model, self.simulate(plan, until)?);
        let rollout = &checked.rollouts[0];
        self.overlays.extend(&Scene {
            model,
            plan: &self.plan,
            scenario: (0, &self.batch.scenarios[0]),
            recording: &rollout.recording,
        });
        self.time = rollout.results[Model::FINAL_TIME];
        self.plan.numbers[model.layout.measured_state()]
            .copy_from_slice(&rollout.results[Model::FINAL_STATE..][..model.states.len()]);
        self.values = checked.ending(model, 0).final_state;
        for row in &rollout.recording.rows {
            for (extent, &value) in self.estimate.extents.iter_mut().zip(&row[1..]) {
                (extent.low, extent.high) = (extent.low.min(value), extent.high.max(value));
            }
        }
        self.remember(&rollout.recording);
        let (rows, first_total) = (&mut self.trajectories.rows[0], self.trajectories.columns.len());
        for mut row in trajectory_rows(model, &rollout.recording) {
            row[first_total..].iter_mut().zip(&self.totals).for_each(|(value, total)| *value += total);
            if rows.last() != Some(&row) {
                rows.push(row);
            }
        }
        self.totals = rows.last().map_or(&self.totals[..], |row| &row[first_total..]).to_vec();
        for constraint in model.constraints.iter().filter(|constraint| constraint.component.is_some()) {
            let case = &checked.constraints[&constraint.name];
            self.constraints.entry(constraint.name.clone()).or_insert_with(|| case.clone()).raise(case.clone());
        }
        if self.warnings.is_empty() {
            self.warnings = checked.table_warnings(model);
        }
        let has_ended = rollout.recording.ended;
        self.last = Some(checked);
        Ok(has_ended)
    }

    /// Hands the next period what it needs to go on as if the simulation had never stopped.
    fn remember(&mut self, recording: &Recording) {
        let mut traces = recording.traces.clone();
        traces.iter_mut().for_each(|trace| trace.forget(self.time, self.batch.compiled.model.longest_span()));
        self.plan.traces = Some(traces.into());
        let (model, plan) = (&self.batch.compiled.model, &mut self.plan.numbers);
        let past = &model.layout.past;
        plan[past.is_continued] = 1.0;
        past.conditions.clone().zip(&recording.conditions).for_each(|(at, &holds)| plan[at] = f64::from(holds));
        plan[past.captures.clone()].copy_from_slice(&recording.captures);
        for ((at, watch), peak) in past.peaks.clone().zip(&model.outputs.watches).zip(&recording.peaks) {
            plan[at] = if watch.is_residual { f64::NAN } else { peak.0 };
        }
        // Nobody knows yet whether a state that only grows and decays will matter again, so it is always followed.
        for (i, extent) in self.estimate.extents[..model.states.len()].iter_mut().enumerate() {
            let size = plan[model.layout.state + i].abs();
            if size > 0.0 && model.is_proportional(i) {
                extent.depth = (size / extent.largest()).clamp(DEEPEST, 1.0);
            }
        }
    }

    pub fn running_cost(&self) -> f64 {
        self.totals[0]
    }

    /// For a horizon that has run out: adds the boundary constraints, and returns the terminal cost.
    ///
    /// Those that use `at` or look at the plan are left out, since a period sees only its own part.
    pub fn finish(&mut self) -> Option<f64> {
        let (model, last) = (&self.batch.compiled.model, self.last.as_ref()?);
        let summaries: Vec<_> = model
            .outputs
            .captures
            .iter()
            .filter(|capture| capture.time.is_some())
            .map(|capture| capture.leaf)
            .chain(model.outputs.watches.iter().filter(|watch| watch.is_residual).map(|watch| watch.peak))
            .collect();
        let is_node = |id| {
            model.plan_leaves.iter().any(|&(leaf, at)| leaf == id && at >= Layout::VARIABLES + model.variables.len())
        };
        let is_local = |reading: usize| {
            !model.graph.depends(&[model.outputs.readings[reading].1], |id| {
                summaries.contains(&id) || (model.graph.tier(id) == Tier::Run && is_node(id))
            })
        };
        for constraint in
            model.constraints.iter().filter(|constraint| constraint.parts.iter().all(|part| is_local(part.residual)))
        {
            self.constraints.insert(constraint.name.clone(), last.constraints[&constraint.name].clone());
        }
        let results = &last.rollouts[0].results;
        Some(model.cost.sign * results[Model::COST] - results[Model::RUNNING_COST])
            .filter(|cost| is_local(Model::COST) && cost.is_finite())
    }
}
