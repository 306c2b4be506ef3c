//! Fills in a step's answer. It keeps its names from step to step, so only its numbers change.

use super::outcome::{LoopOutcome, Standing};
use crate::error::brief;
use crate::estimate::Estimator;
use crate::expr::{Id, ScalarProgram};
use crate::halt::Stop;
use crate::model::{Input, Layout, Model, Plan, Scenario};
use crate::ocp::value_at;
use crate::problem::InputKind;
use crate::sim::Recording;
use crate::solution::{ControlStep, PlannedInput};

/// Each input's signal at the start of a plan, where any is a feedback law.
fn laws(model: &Model, scenario: &Scenario, plan: &Plan, recording: Option<&Recording>) -> Vec<f64> {
    if model.inputs.iter().all(|input| input.kind != InputKind::Feedback) {
        return Vec::new();
    }
    let mut values = model.scalar_values(scenario);
    model.load_plan(plan, 0, &mut values);
    model.planned_inputs().for_each(|input| input.load(plan, plan.start(), &mut values));
    model.load_delayed(plan, recording.map_or(&[], |own| &own.traces), plan.start(), &mut values);
    values[model.clock.now.index()] = plan.start();
    model
        .components
        .iter()
        .zip(&plan.numbers[model.layout.measured_state()])
        .for_each(|(state, value)| values[state.leaf.index()] = *value);
    let row = recording.and_then(|own| own.rows.first());
    for (index, signal) in model.outputs.signals[..model.outputs.solved_signals].iter().enumerate() {
        values[signal.node.index()] = row.map_or(f64::NAN, |row| row[1 + model.components.len() + index]);
    }
    let nodes: Vec<Id> = model.outputs.signals[model.outputs.solved_signals..][..model.inputs.len()]
        .iter()
        .map(|signal| signal.node)
        .collect();
    ScalarProgram::new(&model.graph, &nodes).run(&model.graph, &mut values);
    nodes.iter().map(|node| values[node.index()]).collect()
}

pub fn planned_value(input: &Input, plan: &Plan, time: f64) -> f64 {
    input.clip(value_at(input.kind, (&plan.numbers[input.times.clone()], &plan.numbers[input.values.clone()]), time))
}

impl ControlStep {
    pub(super) fn blank(model: &Model, plan: &Plan) -> ControlStep {
        let changes_between_steps =
            model.planned_inputs().any(|input| input.kind != InputKind::Hold || input.free_switching);
        let shown = model.planned_inputs().filter(|_| changes_between_steps);
        ControlStep {
            t: model.start,
            inputs: model.inputs.iter().map(|input| (input.name.clone(), 0.0)).collect(),
            feasible: false,
            checked: true,
            cost: None,
            stop: Stop::Converged,
            simulations: 0,
            seconds: 0.0,
            latency: 0.0,
            variables: model.variable_values(plan),
            plan: shown.map(|input| (input.name.clone(), PlannedInput::of(input, plan))).collect(),
            outside: Vec::new(),
            estimate: Default::default(),
            spread: Default::default(),
            rejected: Vec::new(),
            message: None,
            warnings: Vec::new(),
        }
    }

    /// A feedback input that cannot be evaluated keeps the value last `applied`.
    pub(super) fn take_plan(
        &mut self,
        (model, scenario): (&Model, &Scenario),
        plan: &Plan,
        recording: Option<&Recording>,
        applied: &[Option<f64>],
    ) {
        let laws = laws(model, scenario, plan, recording);
        for (index, (input, value)) in model.inputs.iter().zip(self.inputs.values_mut()).enumerate() {
            *value = match input.kind {
                InputKind::Feedback => {
                    Some(laws[index]).filter(|value| value.is_finite()).or(applied[index]).unwrap_or(0.0)
                }
                _ => planned_value(input, plan, plan.start()),
            };
        }
        self.variables.values_mut().zip(&plan.numbers[Layout::VARIABLES..]).for_each(|(own, value)| *own = *value);
        for (input, own) in model.planned_inputs().zip(self.plan.values_mut()) {
            own.times.copy_from_slice(&plan.numbers[input.times.clone()]);
            own.values.copy_from_slice(&plan.numbers[input.values.clone()]);
        }
        self.t = plan.start();
    }

    pub(super) fn take_estimate(&mut self, estimator: &mut Estimator) {
        if self.estimate.is_empty() {
            self.estimate = estimator.entries().map(|own| (own.0.into(), 0.0)).collect();
            self.spread = self.estimate.clone();
        }
        for ((mean, spread), entry) in self.estimate.values_mut().zip(self.spread.values_mut()).zip(estimator.entries())
        {
            (*mean, *spread) = (entry.1, entry.2);
        }
        self.rejected = estimator
            .rejected
            .iter()
            .map(|&sensor| estimator.model().estimation.sensors[sensor].name.clone())
            .collect();
        self.warnings.append(&mut estimator.warnings);
    }

    /// `outside` are the constraints that the measured state breaks.
    pub(super) fn take_outcome(&mut self, model: &Model, outcome: &LoopOutcome, outside: &[usize]) {
        self.outside.clear();
        self.outside.extend(outside.iter().map(|&index| model.constraints[index].name.clone()));
        self.message = match &outcome.standing {
            Standing::Failed(error) => Some(format!("failed: applying the shifted previous plan; {error}")),
            _ if !outside.is_empty() => Some(format!(
                "the state is outside its limits ({}): applying the least-violating plan",
                self.outside.join(", ")
            )),
            Standing::Broken(names) => Some(format!("infeasible ({names}): applying the least-violating plan")),
            _ => None,
        };
        self.feasible = self.message.is_none()
            && matches!(outcome.standing, Standing::Feasible | Standing::Unchecked { is_clear: true });
        self.checked = !matches!(outcome.standing, Standing::Unchecked { .. });
        self.cost = outcome.cost.map(|(cost, _)| model.cost.sign * cost + 0.0);
        (self.stop, self.simulations) = (outcome.stop, outcome.simulations);
    }
}

pub fn shortage_warning((key, needed): (&str, f64)) -> String {
    let needed = if key == "max_time" { format!("{needed:.1e} seconds") } else { brief(needed.ceil()) };
    format!("mpc.{key} is too small for one model step, which needs about {needed}")
}
