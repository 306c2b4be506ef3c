//! Fills in a step's answer. It keeps its names from step to step, so only its numbers change.

use super::outcome::{LoopOutcome, Shortage, Standing};
use crate::error::brief;
use crate::estimate::Estimator;
use crate::expr::{Id, ScalarProgram};
use crate::halt::Stop;
use crate::model::{Input, Layout, Model, Plan, Scenario};
use crate::problem::InputKind;
use crate::sim::{Clock, Recording};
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

/// Why a plan that was not checked is not called feasible.
pub const UNCONFIRMED: &str =
    "unconfirmed: the step skipped its check, and its plan cannot be called feasible without one";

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
        let (laws, applied_at) = (laws(model, scenario, plan, recording), Clock::of(model).just_after(plan.start()));
        for (index, (input, value)) in model.inputs.iter().zip(self.inputs.values_mut()).enumerate() {
            *value = match input.kind {
                InputKind::Feedback => {
                    Some(laws[index]).filter(|value| value.is_finite()).or(applied[index]).unwrap_or(0.0)
                }
                _ => input.value(plan, if input.kind == InputKind::Hold { applied_at } else { plan.start() }),
            };
        }
        let planned = model.variables.iter().zip(&plan.numbers[Layout::VARIABLES..]);
        self.variables.values_mut().zip(planned).for_each(|(own, (variable, value))| *own = variable.value(*value));
        for (input, own) in model.planned_inputs().zip(self.plan.values_mut()) {
            own.times.copy_from_slice(&plan.numbers[input.times.clone()]);
            own.values.copy_from_slice(&plan.numbers[input.values.clone()]);
        }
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

    /// The message of a step that found no feasible plan.
    pub(super) fn trouble(&self) -> Option<&str> {
        self.message.as_deref().filter(|&message| message != UNCONFIRMED)
    }

    /// `outside` are the constraints that the measured state breaks. `spare` keeps the text of `UNCONFIRMED` while the
    /// answer does not need it, so that a warm step allocates nothing.
    pub(super) fn take_outcome(
        &mut self,
        model: &Model,
        outcome: &LoopOutcome,
        outside: &[usize],
        spare: &mut Option<String>,
    ) {
        *spare = self.message.take().filter(|message| message == UNCONFIRMED).or(spare.take());
        self.outside.clear();
        self.outside.extend(outside.iter().map(|&index| model.constraints[index].name.clone()));
        self.message = match &outcome.standing {
            Standing::Failed(error) => Some(format!("failed: applying the shifted previous plan; {error}")),
            _ if !outside.is_empty() => Some(format!(
                "the state is outside its limits ({}): applying the least-violating plan",
                self.outside.join(", ")
            )),
            Standing::Broken(names) => Some(format!("infeasible ({names}): applying the least-violating plan")),
            Standing::Unchecked { is_clear: false } => spare.take(),
            Standing::Feasible | Standing::Unchecked { is_clear: true } => None,
        };
        self.feasible = self.message.is_none();
        self.checked = !matches!(outcome.standing, Standing::Unchecked { .. });
        self.cost = outcome.cost.map(|cost| model.cost.sign * cost.total + 0.0);
        (self.stop, self.simulations) = (outcome.stop, outcome.simulations);
    }
}

pub fn shortage_warning(shortage: Shortage) -> String {
    let (key, needed) = match shortage {
        Shortage::Simulations(needed) => ("max_simulations", brief(needed as f64)),
        Shortage::Seconds(needed) => ("max_time", format!("{needed:.1e} seconds")),
    };
    format!("mpc.{key} is too small for one model step, which needs about {needed}")
}

/// For a controller whose caller holds each input for a whole period.
pub fn holding_warning(model: &Model) -> Option<String> {
    let period = model.default_period();
    let is_outlasted = |input: &&Input| {
        input.kind == InputKind::Hold && !input.free_switching && model.pieces_per_period(input, period) > 1
    };
    let has_limits = model.constraints.iter().any(|own| own.barrier.is_enforced() && !own.limits_moves);
    model.inputs.iter().find(is_outlasted).filter(|_| has_limits).map(|input| {
        format!(
            "the plan changes `{}` within the period of {}, so holding its first value for the whole period may break a \
             constraint; make each of its intervals a whole number of periods",
            input.name,
            brief(period)
        )
    })
}
