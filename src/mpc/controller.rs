//! One step of control: read the measurement, shift and improve the plan, and always have an input to apply.

use super::answer::{planned_value, shortage_warning};
use super::history::{History, add_hidden_states};
use super::outcome::{Allowance, Present, Standing};
use super::planner::Planner;
use super::sentry::Sentry;
use super::shift::window;
use crate::api::{Options, Problem};
use crate::error::{Error, Result, brief, suggestion};
use crate::mads::Progress;
use crate::model::{End, Model, Role};
use crate::problem::{Horizon, Key, Override};
use crate::solution::ControlStep;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// As the cost dies away, gains are still measured against this share of its recent peak, which fades at this rate.
const PEAK_COST: (f64, f64) = (1e-4, 0.99);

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
    pub(super) planner: Planner,
    sentry: Sentry,
    /// The last answer, and the time between the last two. There is none of the second before the first step.
    answer: ControlStep,
    period: Option<f64>,
    /// The time spent on the coming step so far, once it has been prepared.
    preparation: Option<Duration>,
    state: Vec<f64>,
    applied: Vec<Option<f64>>,
    history: History,
    peak_cost: f64,
    has_warned_of_its_budget: bool,
    /// Whether the plant follows the plan between steps, and does not merely hold its first value.
    pub(super) is_followed: bool,
}

/// Puts the measured states in the model's order.
fn read_state(model: &Model, measured: &[(&str, f64)], state: &mut Vec<f64>) -> Result<()> {
    let names = || model.written_states().iter().map(|state| state.name.as_str());
    state.clear();
    state.resize(model.written_states().len(), f64::NAN);
    for (index, &(name, value)) in measured.iter().enumerate().rev() {
        let in_place = model.written_states().get(index).filter(|state| state.name == name).map(|_| index);
        match in_place.or_else(|| names().position(|known| known == name)) {
            Some(place) => state[place] = value,
            None if model.signals[..model.solved_signals].iter().any(|signal| signal.name == name) => {}
            None => return Err(Error::invalid(format!("`{name}` is not a state{}", suggestion(name, names())))),
        }
    }
    let missing = names().zip(&*state).find(|(_, value)| !value.is_finite());
    missing.map_or(Ok(()), |(name, _)| Err(Error::invalid(format!("the state `{name}` is missing or not finite"))))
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

        let (model, plan) = (problem.model(), problem.starting_plan(options, &mut Vec::new())?);
        Ok(Controller {
            options: options.clone(),
            sentry: Sentry::new(model, &problem.scenarios[0]),
            answer: ControlStep::blank(model, &plan),
            planner: Planner::new(plan),
            period: None,
            preparation: None,
            state: Vec::new(),
            applied: Vec::new(),
            history: History::default(),
            peak_cost: 0.0,
            has_warned_of_its_budget: false,
            is_followed: false,
            problem,
        })
    }

    /// Changes a constant, in every scenario, for this and all later steps.
    pub fn set(&mut self, constant: &str, value: f64) -> std::result::Result<(), Error> {
        self.with_constants(&[(constant, value)]).map(|changed| self.adopt(changed))
    }

    pub(crate) fn with_constants(&self, constants: &[(&str, f64)]) -> Result<Problem> {
        let known = &self.problem.model().constants;
        let change = |&(name, value): &(&str, f64)| match known.position(name) {
            None => Err(Error::invalid(format!("`{name}` is not a constant{}", suggestion(name, known.names())))),
            Some(_) if !value.is_finite() => Err(Error::invalid(format!("`{name}` must be finite, not {value}"))),
            Some(_) => Ok(Override { key: name.into(), value: value.into() }),
        };
        self.problem.with(&constants.iter().map(change).collect::<Result<Vec<_>>>()?)
    }

    /// Takes up a changed problem.
    pub(crate) fn adopt(&mut self, changed: Problem) {
        // So that it makes no difference whether the caller has done this.
        self.prepare();
        let before = std::mem::replace(&mut self.problem, changed);
        let (model, is_recompiled) = (self.problem.model(), !Arc::ptr_eq(&before.compiled, &self.problem.compiled));
        let sizes =
            |model: &Model| (model.layout.size, model.inputs.iter().map(|input| input.nodes.len()).collect::<Vec<_>>());
        if sizes(before.model()) != sizes(model) {
            self.planner = Planner::new(model.guess());
            self.answer = ControlStep {
                t: self.answer.t,
                inputs: self.answer.inputs.clone(),
                ..ControlStep::blank(model, &self.planner.plan)
            };
        }
        if is_recompiled {
            self.sentry = Sentry::new(model, &self.problem.scenarios[0]);
        }
        if is_recompiled || before.scenarios != self.problem.scenarios {
            self.planner.adopt(&self.problem, is_recompiled);
        }
    }

    /// Refuses a measurement that cannot be planned from, in the problem as it is or as it is about to be `changed`.
    pub(crate) fn read(&mut self, changed: Option<&Problem>, time: f64, measured: &[(&str, f64)]) -> Result<()> {
        let (model, last) = (changed.unwrap_or(&self.problem).model(), self.answer.t);
        if !time.is_finite() || time + model.longest_span() * 1e-6 == time {
            Err(Error::invalid(format!(
                "t = {time:e} is too large to resolve the horizon; count time from a nearer origin"
            )))
        } else if self.period.is_some() && time < last {
            Err(Error::invalid(format!("t = {time} is earlier than the last step's {last}")))
        } else if model.mpc.horizon == Horizon::Shrinking
            && time >= model.end.latest()
            && !matches!(model.end, End::Computed { .. })
        {
            Err(Error::invalid(format!("the shrinking horizon ended at t = {}", brief(model.end.latest()))))
        } else {
            read_state(model, measured, &mut self.state)
        }
    }

    /// Notes the value that each input has just before a time.
    fn note_applied(&mut self, time: f64) {
        let last = self.answer.t;
        let value = |(input, answered): (&crate::model::Input, &f64)| match self.period {
            None => input.previous,
            Some(_) if self.is_followed && !input.nodes.is_empty() && time > last => {
                Some(planned_value(input, &self.planner.plan, time - 1e-9 * (time - last)))
            }
            Some(_) => Some(*answered),
        };
        self.applied.clear();
        self.applied.extend(self.problem.model().inputs.iter().zip(self.answer.inputs.values()).map(value));
        let since = self.planner.since(self.period.is_some(), (!self.is_followed).then_some(&self.applied));
        self.history.look_back(self.problem.model(), time, since);
    }

    /// Does all of the next step that needs no measurement. Call it while waiting for one, and that step answers sooner.
    /// Its answer is the same either way.
    pub fn prepare(&mut self) {
        let Some(period) = self.period.filter(|_| self.preparation.is_none()) else { return };
        let (began, time) = (Instant::now(), self.answer.t + period);
        self.note_applied(time);
        let window = window(self.problem.model(), time, self.is_followed);
        let expected = Present {
            time,
            state: &[],
            applied: &self.applied,
            past: &self.history.past,
            traces: None,
            window,
            is_outside: false,
            least_cost: 0.0,
        };
        self.planner.prepare(&self.problem, &expected);
        self.preparation = Some(began.elapsed());
    }

    /// Plans from a measurement of every state, and returns the inputs to apply now.
    ///
    /// An error means that the measurement was unusable, and leaves the controller as it was. If the search fails,
    /// the step still succeeds, with the best inputs there are and a message.
    pub fn step(&mut self, time: f64, state: &[(&str, f64)]) -> std::result::Result<ControlStep, Error> {
        self.step_in_place(time, state).cloned()
    }

    /// Like [`Controller::step`], but lends its answer. A warm stage-wise step that has nothing to warn of then
    /// allocates no memory.
    pub fn step_in_place(&mut self, time: f64, state: &[(&str, f64)]) -> std::result::Result<&ControlStep, Error> {
        self.step_observed(time, state, &mut |_| {})
    }

    pub(crate) fn step_observed(
        &mut self,
        time: f64,
        state: &[(&str, f64)],
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<&ControlStep> {
        let (called, beforehand) = (Instant::now(), self.preparation.unwrap_or_default());
        self.read(None, time, state)?;
        self.prepare();
        let allowance = Allowance::new(
            self.problem.model(),
            called.checked_sub(beforehand).unwrap_or(called),
            self.period.is_none(),
        );
        self.plan(time, &allowance, observer)?;
        self.answer.latency = called.elapsed().as_secs_f64();
        (self.answer.seconds, self.preparation) = (self.answer.latency + beforehand.as_secs_f64(), None);
        Ok(&self.answer)
    }

    /// Shifts, solves and checks from the state in hand, and fills in the answer.
    fn plan(&mut self, time: f64, allowance: &Allowance, observer: &mut dyn FnMut(&Progress)) -> Result<()> {
        self.note_applied(time);
        let (model, is_first) = (self.problem.model(), self.period.is_none());
        add_hidden_states(model, (time, (!is_first).then_some(&self.planner.prediction)), &mut self.state);
        let since = self.planner.since(!is_first, (!self.is_followed).then_some(&self.applied));
        let traces = self.history.traces(model, (time, &self.state), since);
        let now = Present {
            past: &self.history.past,
            traces: traces.as_ref(),
            time,
            state: &self.state,
            applied: &self.applied,
            window: window(model, time, self.is_followed && !is_first),
            is_outside: self.sentry.look_at(model, &self.problem.scenarios, time, &self.state),
            least_cost: PEAK_COST.0 * self.peak_cost,
        };
        let mut outcome =
            self.planner.step((&mut self.problem, &self.options), (&now, allowance), is_first, observer)?;
        let (model, scenario) = (self.problem.model(), &self.problem.scenarios[0]);
        self.period = Some(self.period.map_or_else(
            || model.default_period(),
            |before| Some(time - self.answer.t).filter(|gap| *gap > 0.0).unwrap_or(before),
        ));
        self.answer.take_plan(
            (model, scenario),
            &self.planner.plan,
            self.planner.replanning.checked.as_ref(),
            &self.applied,
        );

        self.applied.iter_mut().zip(self.answer.inputs.values()).for_each(|(applied, value)| *applied = Some(*value));
        let next = Present {
            past: &self.history.past,
            traces: None,
            time,
            state: &self.state,
            applied: &self.applied,
            window: window(model, time, self.is_followed),
            is_outside: false,
            least_cost: 0.0,
        };
        self.planner.hand_over((&self.problem, &self.options), next, allowance, &mut outcome);
        self.planner.replanning.steps += 1;
        let size = outcome
            .cost
            .filter(|_| !matches!(outcome.standing, Standing::Broken(_)))
            .map_or(0.0, |(cost, origin)| (cost - origin).abs());
        self.peak_cost = size.max(PEAK_COST.1 * self.peak_cost);

        self.answer.take_outcome(model, &outcome, &self.sentry.outside);
        self.answer.warnings.clear();
        if let Some(shortage) = outcome.shortage.filter(|_| !is_first && !self.has_warned_of_its_budget) {
            self.answer.warnings.push(shortage_warning(shortage));
            self.has_warned_of_its_budget = true;
        }
        self.sentry.look_ahead(model, scenario, model.earliest_end(&self.planner.plan), &mut self.answer.warnings);
        Ok(())
    }

    /// Where the last step expects a state to go in the first scenario, as times and values. Empty if that step failed.
    pub fn predicted(&self, state: &str) -> Option<Vec<(f64, f64)>> {
        let index = self.problem.model().written_states().iter().position(|known| known.name == state)?;
        Some(self.planner.prediction.rows(0).map(|row| (row[0], row[1 + index])).collect())
    }
}
