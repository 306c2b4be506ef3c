//! The simulated plant: it follows one plan for a period, and keeps a record of all that it has done.

use crate::error::{Error, Result};
use crate::expr::Tier;
use crate::external::Pool;
use crate::model::{Layout, Model, Plan};
use crate::sim::{Accuracy, BatchSimulator, DEEPEST, Drive, Extent, Leg, Propagator, RangeEstimate, Run};
use crate::sim::{Recording, Sampler, Snapshot};
use crate::solution::{ConstraintResult, Trajectories};
use crate::solve::{Checked, Overlays, Scene, columns, explain, judge, trajectory_rows};
use indexmap::IndexMap;

pub struct Plant<'a> {
    batch: BatchSimulator<'a>,
    /// Runs the plant, if it is an external model.
    pool: Option<Pool>,
    snapshot: Snapshot,
    fewest_steps: f64,
    /// The largest that each component has been, which scales the tolerances.
    estimate: RangeEstimate,
    /// The running cost and the violations so far.
    totals: Vec<f64>,
    last: Option<Checked>,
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
    /// `guess` supplies the variables at the first instant, and the inputs that have no `previous`.
    pub fn new(batch: BatchSimulator<'a>, pool: Option<Pool>, guess: &Plan, fewest_steps: f64) -> Result<Plant<'a>> {
        let (model, scenario) = (&batch.compiled.model, &batch.scenarios[0]);
        let mut trajectories = columns(model, scenario);
        trajectories.rows.insert("plant".into(), Vec::new());
        let mut plant = Plant {
            snapshot: Snapshot::initial(model),
            batch,
            pool,
            fewest_steps,
            estimate: RangeEstimate { extents: vec![Extent::at(0.0); model.components.len()], ..Default::default() },
            totals: vec![0.0; 1 + trajectories.violations.len()],
            last: None,
            values: IndexMap::new(),
            readings: Vec::new(),
            overlays: Overlays::new(model),
            trajectories,
            constraints: IndexMap::new(),
            warnings: Vec::new(),
        };
        let previous: Vec<Option<f64>> = model.inputs.iter().map(|input| input.previous).collect();
        let leg = Leg::instant(model, &plant.snapshot, Drive { plan: guess, held: &previous }, &scenario.constants);
        let Run { snapshot, results, recording, .. } = plant.simulate(&leg)?;
        plant.values = judge(&plant.batch, &leg.plan, results, recording).ending(model, 0).final_state;
        plant.estimate.extents.iter_mut().zip(snapshot.states).for_each(|(extent, value)| *extent = Extent::at(value));
        Ok(plant)
    }

    pub fn time(&self) -> f64 {
        self.snapshot.time
    }

    /// Also takes the readings at the end of the leg.
    fn simulate(&mut self, leg: &Leg) -> Result<Run> {
        let model = &self.batch.compiled.model;
        let accuracy = &Accuracy {
            fewest_steps: self.fewest_steps,
            ..Accuracy::for_check(model, std::slice::from_ref(&self.estimate), 1.0)
        };
        let sampler = self.pool.as_mut().map(|pool| pool as &mut dyn Sampler);
        let run = Propagator { simulator: self.batch.simulator(), accuracy }.follow(leg, sampler);
        if let Some(failure) = &run.failure {
            let cause = explain(&self.batch, 0, failure);
            return Err(Error::simulation(format!("the model cannot be simulated: {cause}")));
        }
        self.readings = model.estimation.sensors.iter().map(|sensor| run.results[sensor.reading]).collect();
        Ok(run)
    }

    /// Returns whether the end event has fired.
    pub fn follow(&mut self, plan: &Plan, until: f64, goes_on: bool) -> Result<bool> {
        let (model, scenario) = (&self.batch.compiled.model, &self.batch.scenarios[0]);
        let drive = Drive { plan, held: &[] };
        let mut leg = Leg::new(model, &self.snapshot, drive, until, &scenario.constants);
        if !goes_on {
            leg.close(model);
        }
        let Run { snapshot, results, recording, .. } = self.simulate(&leg)?;
        self.snapshot = snapshot;
        self.overlays.extend(&Scene { model, plan: &leg.plan, scenario: (0, scenario), recording: &recording });
        self.note_sizes(&recording);
        self.add_rows(&recording);
        let has_ended = recording.ended;
        self.add_results(judge(&self.batch, &leg.plan, results, recording));
        // The leg stops short of the jumps that are due at its end, which an estimator takes a reading to have seen.
        if !self.readings.is_empty() && self.pool.is_none() {
            self.simulate(&Leg::instant(model, &self.snapshot, drive, &scenario.constants))?;
        }
        Ok(has_ended)
    }

    fn note_sizes(&mut self, recording: &Recording) {
        for row in &recording.rows {
            for (extent, &value) in self.estimate.extents.iter_mut().zip(&row[1..]) {
                (extent.low, extent.high) = (extent.low.min(value), extent.high.max(value));
            }
        }
        // Nobody knows yet whether a state that only grows and decays will matter again, so it is always followed.
        for (i, (extent, value)) in self.estimate.extents.iter_mut().zip(&self.snapshot.states).enumerate() {
            if *value != 0.0 && self.batch.compiled.model.is_proportional(i) {
                extent.depth = (value.abs() / extent.largest()).clamp(DEEPEST, 1.0);
            }
        }
    }

    fn add_rows(&mut self, recording: &Recording) {
        let (rows, first_total) = (&mut self.trajectories.rows[0], self.trajectories.columns.len());
        for mut row in trajectory_rows(&self.batch.compiled.model, recording) {
            row[first_total..].iter_mut().zip(&self.totals).for_each(|(value, total)| *value += total);
            if rows.last() != Some(&row) {
                rows.push(row);
            }
        }
        self.totals = rows.last().map_or(&self.totals[..], |row| &row[first_total..]).to_vec();
    }

    fn add_results(&mut self, checked: Checked) {
        let model = &self.batch.compiled.model;
        self.values = checked.ending(model, 0).final_state;
        for constraint in model.constraints.iter().filter(|constraint| constraint.component.is_some()) {
            let case = &checked.constraints[&constraint.name];
            self.constraints.entry(constraint.name.clone()).or_insert_with(|| case.clone()).raise(case.clone());
        }
        if self.warnings.is_empty() {
            self.warnings = checked.table_warnings(model);
        }
        self.last = Some(checked);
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
