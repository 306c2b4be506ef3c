//! One step of control: shift the last plan, improve it within the budget, and always have an input to apply.

use super::past::carry_over;
use super::shift::{Present, shifted, window};
use crate::api::{Options, Problem};
use crate::error::{Error, Result, brief, suggestion};
use crate::expr::{Id, ScalarProgram};
use crate::mads::{Memory, Settings};
use crate::model::{Model, Plan, Role};
use crate::problem::{Horizon, InputKind, Key, Override};
use crate::shooting::{self, Checked, Fleet, Scales, Search, check_with};
use crate::sim::Accuracy;
use crate::solution::{ControlStep, PlannedInput};
use std::time::Instant;

/// Feedback will correct what is left, so a warm step need not chase the last digits.
const WARM_PRECISION: f64 = 1e-6;
/// As the cost dies away, gains are still measured against this share of its recent peak, which fades at this rate.
const PEAK_COST: (f64, f64) = (1e-4, 0.99);
const WARM_MIN_FRAME: f64 = 1e-4;
/// The restarts that a warm step may make while it has no feasible point.
const RESCUES: usize = 3;

/// A model predictive controller. The problem is compiled once, and each step starts from the one before.
///
/// ```
/// use nmpc_mads::{Controller, Options, Problem};
///
/// let problem = Problem::parse(r#"
///     time.end = 2
///     states.x = 1
///     inputs.u = { kind = "hold", intervals = 10, min = -5, max = 5 }
///     dynamics.x = "x + u"
///     cost.running = "x^2 + u^2"
/// "#)?;
/// let mut controller = Controller::new(&problem, &Options::default())?;
/// let mut x = 1.0;
/// for k in 0..20 {
///     let u = controller.step(0.2 * k as f64, &[("x", x)])?.inputs["u"];
///     x = (x + u) * 0.2f64.exp() - u;
/// }
/// assert!(x.abs() < 0.01);
/// # Ok::<(), nmpc_mads::Error>(())
/// ```
#[derive(Clone)]
pub struct Controller {
    pub(crate) problem: Problem,
    options: Options,
    pub(super) plan: Plan,
    /// The plan's simulation, unless the last step failed.
    prediction: Option<Checked>,
    /// The time and the inputs of the last step.
    last: Option<(f64, Vec<f64>)>,
    memory: Memory,
    scales: Option<Scales>,
    steps: u64,
    peak_cost: f64,
    /// The seconds that a step needs after its search has stopped.
    reserve: f64,
    /// Whether the plant follows the plan between steps, and does not merely hold its first value.
    pub(super) is_followed: bool,
    /// Solves every step from the file's guess, to measure what warm starts save.
    pub(super) is_cold: bool,
}

/// Tighter than the search, but without the second integrator, which a real-time step cannot wait for.
fn quick_check(fleet: &mut Fleet, plan: &Plan, scales: &Scales, tightening: f64) -> Result<Checked> {
    let accuracy = Accuracy {
        fewest_steps: 16.0,
        ..Accuracy::for_search(&fleet.compiled.model, &scales.surveys, 30.0 * tightening)
    };
    check_with(fleet, plan, (scales.surveys.clone(), scales.gauge.clone()), &accuracy, false)
}

impl Controller {
    /// Uses the problem's `[mpc]` table for the kind of horizon and the budget of each step.
    pub fn new(problem: &Problem, options: &Options) -> std::result::Result<Controller, Error> {
        let problem = problem.in_role(Role::Controller)?;
        if problem.model().external.is_some() {
            let reason = "a controller must predict from a measured state, and an external model cannot be started from one; \
                          write the controller's model in [dynamics], and name an FMU as the plant in [mpc.external]";
            return Err(problem.document.error_on_key(&Key::new("external"), reason));
        }
        let (prediction, last, memory, scales) = Default::default();
        let plan = problem.starting_plan(options, &mut Vec::new())?;
        Ok(Controller {
            problem,
            options: options.clone(),
            plan,
            prediction,
            last,
            memory,
            scales,
            steps: 0,
            peak_cost: 0.0,
            reserve: 0.0,
            is_followed: false,
            is_cold: false,
        })
    }

    /// Changes a constant, in every scenario, for this and all later steps.
    pub fn set(&mut self, constant: &str, value: f64) -> std::result::Result<(), Error> {
        self.set_all(&[(constant, value)])
    }

    pub(crate) fn set_all(&mut self, constants: &[(&str, f64)]) -> Result<()> {
        let known = &self.problem.model().constants;
        let change = |&(name, value): &(&str, f64)| match known.position(name) {
            None => Err(Error::invalid(format!("`{name}` is not a constant{}", suggestion(name, known.names())))),
            Some(_) if !value.is_finite() => Err(Error::invalid(format!("`{name}` must be finite, not {value}"))),
            Some(_) => Ok(Override { key: name.into(), value: value.into() }),
        };
        let changed = self.problem.with(&constants.iter().map(change).collect::<Result<Vec<_>>>()?)?;
        let before = std::mem::replace(&mut self.problem, changed);
        let sizes =
            |model: &Model| (model.layout.size, model.inputs.iter().map(|input| input.nodes.len()).collect::<Vec<_>>());
        if sizes(before.model()) != sizes(self.problem.model()) {
            (self.plan, self.prediction, self.memory) = (self.problem.model().guess(), None, Memory::default());
        }
        if before.scenarios != self.problem.scenarios
            || !std::sync::Arc::ptr_eq(&before.compiled, &self.problem.compiled)
        {
            self.scales = None;
        }
        Ok(())
    }

    fn ordered(&self, time: f64, measured: &[(&str, f64)]) -> Result<Vec<f64>> {
        let model = self.problem.model();
        let names = || model.states.iter().map(|state| state.name.as_str());
        let is_known = |name: &str| {
            names()
                .chain(model.signals[..model.solved_signals].iter().map(|signal| signal.name.as_str()))
                .any(|known| known == name)
        };
        if let Some((name, _)) = measured.iter().find(|(name, _)| !is_known(name)) {
            return Err(Error::invalid(format!("`{name}` is not a state{}", suggestion(name, names()))));
        } else if !time.is_finite() || time + model.longest_span() * 1e-6 == time {
            return Err(Error::invalid(format!(
                "t = {time:e} is too large to resolve the horizon; count time from a nearer origin"
            )));
        } else if let Some((last, _)) = self.last.as_ref().filter(|last| time < last.0) {
            return Err(Error::invalid(format!("t = {time} is earlier than the last step's {last}")));
        } else if model.mpc.horizon == Horizon::Shrinking
            && time >= model.end.latest()
            && !matches!(model.end, crate::model::End::Computed { .. })
        {
            return Err(Error::invalid(format!("the shrinking horizon ended at t = {}", brief(model.end.latest()))));
        }
        let value = |name: &str| {
            measured.iter().find(|pair| pair.0 == name).map(|pair| pair.1).filter(|value| value.is_finite())
        };
        names()
            .map(|name| {
                value(name).ok_or_else(|| Error::invalid(format!("the state `{name}` is missing or not finite")))
            })
            .collect()
    }

    fn settings(&self, is_warm: bool) -> Settings {
        let (model, mut settings) = (self.problem.model(), shooting::settings(self.problem.model()));
        settings.seed = settings.seed.wrapping_add(self.steps);
        settings.max_simulations = model.mpc.max_simulations.map_or(settings.max_simulations, |most| most.0);
        if is_warm {
            (settings.restarts, settings.precision, settings.is_real_time) = (Some(0), WARM_PRECISION, true);
            (settings.is_warm, settings.most_growth) = (true, f64::INFINITY);
            settings.least_cost = PEAK_COST.0 * self.peak_cost;
            settings.rescues = if settings.is_plain() { 0 } else { RESCUES };
            settings.min_frame = model.solver.min_frame.unwrap_or(WARM_MIN_FRAME);
        }
        settings
    }

    fn applied(&self, time: f64) -> Vec<Option<f64>> {
        let inputs = self.problem.model().inputs.iter().enumerate();
        let value = |(index, input): (usize, &crate::model::Input)| match &self.last {
            None => input.previous,
            Some((last, _)) if self.is_followed && !input.nodes.is_empty() && time > *last => {
                Some(input.clip(PlannedInput::of(input, &self.plan).value_at(time - 1e-9 * (time - last))))
            }
            Some((_, inputs)) => Some(inputs[index]),
        };
        inputs.map(value).collect()
    }

    /// Plans from a measurement of every state, and returns the inputs to apply now.
    ///
    /// An error means that the measurement was unusable, and leaves the controller as it was. If the search fails,
    /// the step still succeeds, with the best inputs there are and a message.
    pub fn step(&mut self, time: f64, state: &[(&str, f64)]) -> std::result::Result<ControlStep, Error> {
        let (began, measured, state) = (Instant::now(), state, self.ordered(time, state)?);
        let (problem, applied) = (&self.problem, self.applied(time));
        let (model, is_warm) = (problem.model(), self.last.is_some() && !self.is_cold);
        let window = window(model, time, self.is_followed && self.last.is_some());
        let now = Present { time, state: &state, applied: &applied, window };
        let mut start = match self.is_cold {
            true => shifted(model, &problem.scenarios[0], &model.guess(), None, &now),
            false => shifted(model, &problem.scenarios[0], &self.plan, self.prediction.as_ref(), &now),
        };
        if self.last.is_some() {
            carry_over(model, &problem.scenarios[0], (&self.plan, self.prediction.as_ref()), &now, &mut start);
        }
        let settings = self.settings(is_warm);
        let mut memory = if is_warm { std::mem::take(&mut self.memory) } else { Memory::default() };
        // The problem has moved on, so the barrier opens again and the frame widens a little.
        (memory.eta, memory.frame) =
            (None, memory.frame.map(|frame| (8.0 * frame).max(settings.min_frame).min(settings.initial_frame)));
        let halt = self.options.halt(
            began,
            model.mpc.max_time.or(model.solver.max_time).map(|budget| (budget - self.reserve).max(budget / 2.0)),
        );
        let search = Search {
            window,
            settings,
            memory,
            scales: self.scales.take(),
            halt: &halt,
            check: &quick_check,
            observer: &mut |_| {},
        };
        let found = search.run(
            &mut Fleet::new(&problem.compiled, &problem.scenarios, self.options.thread_count(), None),
            start.clone(),
        );

        if let Some(growth) = found.growth {
            self.problem = problem.with_segments(shooting::segments_for(growth))?;
            self.plan.0.resize(self.problem.model().layout.size, f64::NAN);
            self.prediction = None;
            let step = self.step(time, measured)?;
            return Ok(ControlStep {
                simulations: step.simulations + found.progress.simulations,
                seconds: began.elapsed().as_secs_f64(),
                ..step
            });
        }
        let message = match &found.checked {
            Ok(checked) if checked.feasible => None,
            Ok(checked) => {
                let broken = checked
                    .constraints
                    .iter()
                    .filter(|(_, constraint)| constraint.barrier.is_enforced() && !constraint.satisfied);
                let names: Vec<&str> = broken.map(|(name, _)| name.as_str()).collect();
                Some(format!("infeasible ({}): applying the least-violating plan", names.join(", ")))
            }
            Err(error) => Some(format!("failed: applying the shifted previous plan; {error}")),
        };
        self.prediction = found.checked.ok();
        self.peak_cost = self.prediction.iter().fold(PEAK_COST.1 * self.peak_cost, |peak, checked| {
            if checked.feasible { peak.max((checked.cost - checked.gauge.cost_origin).abs()) } else { peak }
        });
        self.plan = self.prediction.as_ref().map_or(start, |checked| checked.plan.clone());
        // What was learnt at a bad point would mislead the next step.
        if message.is_none() {
            (self.memory, self.scales) = (found.memory, Some(found.scales));
        }
        let inputs = self.inputs_now(&applied);
        let changes_between_steps =
            model.planned_inputs().any(|input| input.kind != InputKind::Hold || input.free_switching);
        let step = ControlStep {
            t: time,
            inputs: model.inputs.iter().map(|input| input.name.clone()).zip(inputs.iter().copied()).collect(),
            feasible: message.is_none(),
            cost: self.prediction.as_ref().map(|checked| model.sign * checked.cost + 0.0),
            stop: found.stop,
            simulations: found.progress.simulations,
            variables: model.variable_values(&self.plan),
            plan: model
                .planned_inputs()
                .filter(|_| changes_between_steps)
                .map(|input| (input.name.clone(), PlannedInput::of(input, &self.plan)))
                .collect(),
            message,
            seconds: began.elapsed().as_secs_f64(),
        };
        let overrun = halt.overrun().as_secs_f64();
        self.reserve = overrun.max(0.9 * self.reserve);
        (self.last, self.steps) = (Some((time, inputs)), self.steps + 1);
        Ok(step)
    }

    /// Each input at the start of the plan. One that cannot be evaluated keeps its last value.
    fn inputs_now(&self, applied: &[Option<f64>]) -> Vec<f64> {
        let (model, plan) = (self.problem.model(), &self.plan);
        let signals = &model.signals[model.solved_signals..][..model.inputs.len()];
        let mut values = Vec::new();
        if model.inputs.iter().any(|input| input.kind == InputKind::Feedback) {
            values = model.scalar_values(&self.problem.scenarios[0]);
            model.load_plan(plan, 0, &mut values);
            model.planned_inputs().for_each(|input| input.load(plan, plan.start(), &mut values));
            values[model.clock.now.index()] = plan.start();
            model
                .components
                .iter()
                .zip(&plan.0[model.layout.measured_state()])
                .for_each(|(state, value)| values[state.leaf.index()] = *value);
            for (index, signal) in model.signals[..model.solved_signals].iter().enumerate() {
                let row = self.prediction.as_ref().and_then(|checked| checked.flights[0].recording.rows.first());
                values[signal.node.index()] = row.map_or(f64::NAN, |row| row[1 + model.components.len() + index]);
            }
            ScalarProgram::new(&model.graph, &signals.iter().map(|signal| signal.node).collect::<Vec<Id>>())
                .run(&model.graph, &mut values);
        }
        let now = |((input, signal), applied): ((&crate::model::Input, &crate::model::Signal), &Option<f64>)| {
            match input.kind {
                InputKind::Feedback => {
                    Some(values[signal.node.index()]).filter(|value| value.is_finite()).or(*applied).unwrap_or(0.0)
                }
                _ => input.clip(PlannedInput::of(input, plan).value_at(plan.start())),
            }
        };
        model.inputs.iter().zip(signals).zip(applied).map(now).collect()
    }
}
