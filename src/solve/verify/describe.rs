//! Turns a checked plan into a `Solution`.

use super::check::{Checked, DEFECTS};
use super::explain::Scene;
use super::overlays::Overlays;
use crate::error::brief;
use crate::expr::Tier;
use crate::halt::Stop;
use crate::model::{Input, Limit, Model, Scenario};
use crate::problem::{FORMAT, InputKind};
use crate::sim::Recording;
use crate::solution::{Column, Details, PlannedInput, ScenarioResult, Shooting, Solution, Trajectories};

/// A discrete input is switched if its least level is 0.
fn off_range(model: &Model, input: &Input) -> Option<(f64, f64)> {
    let on_off = model.hybrid.on_off.iter().find(|own| model.inputs[own.input].name == input.name);
    let is_switched = input.nodes.iter().any(|node| node.is_discrete()) && input.range().0 == 0.0;
    on_off.map(|own| own.idle).or(is_switched.then_some((0.0, 0.0)))
}

/// The columns of a trajectory, with no rows yet.
pub fn columns(model: &Model, scenario: &Scenario) -> Trajectories {
    let mut columns: Vec<Column> = model
        .written_states()
        .iter()
        .map(|state| Column {
            name: state.name.clone(),
            table: "states",
            unit: state.unit.clone(),
            ..Column::default()
        })
        .collect();
    for (index, signal) in model.outputs.signals.iter().enumerate() {
        let input = model.inputs.iter().find(|input| input.name == signal.name);
        let limits = input.iter().flat_map(|input| <[f64; 2]>::from(input.range())).collect();
        let table = match input {
            Some(_) => "inputs",
            None if index >= model.outputs.solved_signals => "definitions",
            None if model.contacts.declared.iter().any(|contact| contact.force == signal.node) => "contacts",
            None if model.implicit.unknowns.iter().any(|unknown| unknown.leaf == signal.node) => "algebraic",
            None => "outputs",
        };
        columns.push(Column {
            name: signal.name.clone(),
            table,
            unit: input.and_then(|input| input.unit.clone()),
            limits,
            off: input.and_then(|input| off_range(model, input)),
        });
    }
    columns.push(Column { name: "running_cost".into(), ..Column::default() });
    let limits = model.constraints.iter().flat_map(|constraint| &constraint.limits);
    for Limit { name, node, .. } in
        limits.filter(|limit| limit.gate.is_none() && model.graph.tier(limit.node) == Tier::Constant)
    {
        columns
            .iter_mut()
            .filter(|column| column.name == *name)
            .for_each(|column| column.limits.extend(model.constant_values(scenario, &[*node])));
    }
    let paths = model.constraints.iter().filter(|constraint| constraint.component.is_some());
    Trajectories {
        columns,
        violations: paths.map(|constraint| constraint.name.clone()).collect(),
        rows: Default::default(),
        envelope: None,
        overlays: Vec::new(),
        texts: model.constraints.iter().map(|own| (own.name.clone(), own.text.clone())).collect(),
        time_unit: model.info.time_unit.clone(),
        calendar: model.info.calendar.clone(),
    }
}

/// A recording's rows in the order of `columns`.
pub fn trajectory_rows(model: &Model, recording: &Recording) -> Vec<Vec<f64>> {
    let (states, components) = (model.states.len(), model.components.len());
    let violations =
        model.constraints.iter().filter_map(|constraint| constraint.component).map(|component| 1 + component);
    let order: Vec<usize> = (0..=model.written_states().len())
        .chain(1 + components..1 + components + model.outputs.signals.len())
        .chain([1 + states])
        .chain(violations)
        .collect();
    recording.rows.iter().map(|row| order.iter().map(|&at| row[at]).collect()).collect()
}

impl Checked {
    fn details(&self, model: &Model, scenarios: &[Scenario], with_rows: bool) -> Details {
        let plan = &self.plan.numbers;
        let mut details =
            Details { description: model.info.description.clone(), sign: model.cost.sign, ..Details::default() };
        for constraint in &model.constraints {
            let gain = constraint.parts.iter().map(|part| self.scaling.gain(part)).fold(1.0, f64::max);
            details.narrowed.extend((gain > 1.0).then(|| (constraint.name.clone(), constraint.tolerance / 2.0 / gain)));
        }
        if with_rows {
            details.trajectories = columns(model, &scenarios[0]);
            details.trajectories.rows = scenarios
                .iter()
                .zip(&self.rollouts)
                .map(|(scenario, rollout)| (scenario.name.clone(), trajectory_rows(model, &rollout.recording)))
                .collect();
            let mut overlays = Overlays::new(model);
            overlays.extend(&Scene {
                model,
                plan: &self.plan,
                scenario: (0, &scenarios[0]),
                recording: &self.rollouts[0].recording,
            });
            details.trajectories.overlays = overlays.drawn;
            details.units = model
                .variables
                .iter()
                .filter_map(|variable| Some((variable.name.clone(), variable.unit.clone()?)))
                .collect();
            let marked = model
                .inputs
                .iter()
                .filter(|input| input.free_switching || (input.kind == InputKind::Hold && input.nodes.len() <= 12));
            details.switching_times =
                marked.flat_map(|input| &plan[input.times.clone()][1..input.intervals()]).copied().collect();
        }
        details
    }

    /// A solution with no search behind it. `with_rows` adds the trajectories.
    pub fn describe(&self, model: &Model, scenarios: &[Scenario], with_rows: bool) -> Solution {
        let result = |(index, scenario): (usize, &Scenario)| {
            let constants = model.constants.uncertain_values(scenario);
            (scenario.name.clone(), ScenarioResult { constants, ..self.ending(model, index) })
        };
        let mut solution = Solution {
            format: FORMAT,
            problem: model.info.name.clone(),
            seed: model.settings.solver.seed(),
            feasible: self.feasible,
            stop: Stop::Simulated,
            cost: model.cost.sign * self.cost + 0.0,
            simulations: 1,
            failed_simulations: 0,
            iterations: 0,
            seconds: 0.0,
            optimality: None,
            relaxed_cost: None,
            relaxation_gap: None,
            timings: None,
            strategy: None,
            variables: model.variable_values(&self.plan),
            inputs: Default::default(),
            scenarios: scenarios.iter().enumerate().map(result).collect(),
            constraints: self.constraints.clone(),
            shooting: self.shooting(model, scenarios),
            fit: None,
            noise: None,
            uncertainty: None,
            warnings: [&self.warnings[..], &self.table_warnings(model)].concat(),
            details: self.details(model, scenarios, with_rows),
        };
        for input in &model.inputs {
            let signal = solution
                .signal(&scenarios[0].name, &input.name)
                .filter(|_| input.kind == InputKind::Feedback)
                .unwrap_or_default();
            let samples = signal
                .iter()
                .step_by(signal.len() / 40 + 1)
                .chain(signal.last())
                .copied()
                .filter(|sample| sample.1.is_finite())
                .collect();
            let planned = PlannedInput { samples, ..PlannedInput::of(input, &self.plan) };
            solution.inputs.insert(input.name.clone(), planned);
        }
        if let Some(missed) = self.constraints.get("time.end").filter(|end| !end.satisfied) {
            solution.warnings.push(format!(
                "scenario {} reached time.end.max = {} before its end event",
                missed.scenario,
                brief(missed.time)
            ));
        }
        solution
    }

    pub fn ending(&self, model: &Model, scenario: usize) -> ScenarioResult {
        let rollout = &self.rollouts[scenario];
        let states = model
            .written_states()
            .iter()
            .map(|state| state.name.clone())
            .zip(rollout.results[Model::FINAL_STATE..].iter().copied());
        let last = rollout.recording.rows.last().map_or(&[][..], |row| &row[1 + model.components.len()..]);
        let solved = model
            .outputs
            .signals
            .iter()
            .zip(last)
            .take(model.outputs.solved_signals)
            .map(|(signal, value)| (signal.name.clone(), *value));
        ScenarioResult {
            final_time: rollout.results[Model::FINAL_TIME],
            cost: model.cost.sign * rollout.results[Model::COST] + 0.0,
            final_state: states.chain(solved).collect(),
            steps: rollout.steps as u64,
            inputs: model
                .inputs
                .iter()
                .filter(|input| input.shared.is_some())
                .map(|input| (input.name.clone(), PlannedInput::of(input, &model.branch(&self.plan, scenario))))
                .collect(),
            constants: Default::default(),
        }
    }

    fn shooting(&self, model: &Model, scenarios: &[Scenario]) -> Option<Shooting> {
        let layout = &model.layout;
        let largest_defect = self
            .constraints
            .get(DEFECTS)
            .filter(|_| self.plan.numbers[layout.segment_states..].iter().all(|node_state| node_state.is_finite()))?
            .residual;
        let starts = |scenario: usize, state: usize| {
            (1..layout.segments)
                .map(|segment| self.plan.numbers[layout.segment_state(scenario, segment).start + state])
                .collect()
        };
        let of = |scenario: usize| {
            model
                .states
                .iter()
                .enumerate()
                .map(|(index, state)| (state.name.clone(), starts(scenario, index)))
                .collect()
        };
        let states = scenarios.iter().enumerate().map(|(index, scenario)| (scenario.name.clone(), of(index))).collect();
        Some(Shooting { segments: layout.segments, largest_defect, states })
    }

    pub fn table_warnings(&self, model: &Model) -> Vec<String> {
        let mut warnings: Vec<(&str, String)> = Vec::new();
        for (index, used) in model.tables.uses.iter().enumerate() {
            let ((low, high), ranges) = (
                model.graph.array(used.knots).ends(),
                self.rollouts.iter().map(|rollout| rollout.recording.table_ranges[index]),
            );
            let slack = 1e-9 * (high - low);
            let outside = ranges
                .flat_map(|(least, most)| [(low - least, least), (most - high, most)])
                .max_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, value)) =
                outside.filter(|outside| outside.0 > slack && !warnings.iter().any(|known| known.0 == used.table))
            {
                let (table, value, low, high) = (&used.table, brief(value), brief(low), brief(high));
                warnings.push((table, format!("the table `{table}` was read at {value}, outside its range of {low} to {high}, and held its end value")));
            }
        }
        warnings.into_iter().map(|warning| warning.1).collect()
    }
}
