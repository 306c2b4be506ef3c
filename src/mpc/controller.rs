//! One step of control: read the measurement, shift and improve the plan, and always have an input to apply.

use super::Measurement;
use super::answer::{UNCONFIRMED, holding_warning, shortage_warning};
use super::forecasts::Forecasts;
use super::history::History;
use super::intake::Given;
use super::monitor::Monitor;
use super::outcome::{Allowance, Cost, LoopOutcome, Present, Standing};
use super::planner::Planner;
use super::shift::window;
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::external::SharedPool;
use crate::model::Input;
use crate::optim::Progress;
use crate::problem::{Document, Key};
use crate::robust::Cases;
use crate::sim::{Clock, Drive, Snapshot};
use crate::solution::ControlStep;
use crate::solve::{Options, Problem};
use indexmap::IndexMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// As the cost dies away, gains are still measured against this share of its recent peak, which fades at this rate.
const SHARE_OF_PEAK_COST: f64 = 1e-4;
const PEAK_COST_FADING: f64 = 0.99;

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
    /// The problem as it was before any step or new constant.
    pub(super) original: Arc<Document>,
    pub(super) options: Options,
    pub(super) planner: Planner,
    /// The worst cases of the ranges.
    pub(super) cases: Cases,
    pub(super) monitor: Monitor,
    pub(super) estimator: Option<Estimator>,
    /// The constants and the tables that have been given anew.
    pub(super) constants: IndexMap<String, f64>,
    pub(super) forecasts: Forecasts,
    /// The last answer, and the time between the last two. There is none of the second before the first step.
    pub(super) answer: ControlStep,
    pub(super) period: Option<f64>,
    /// The time spent on the coming step so far, once it has been prepared.
    pub(super) preparation: Option<Duration>,
    /// What the model remembers, at the last step.
    pub(super) snapshot: Snapshot,
    /// The value that each input last had.
    pub(super) applied: Vec<Option<f64>>,
    pub(super) given: Given,
    pub(super) history: History,
    spare_message: Option<String>,
    pub(super) peak_cost: f64,
    has_warned_of_its_budget: bool,
    /// Whether the plant follows the plan between steps, and does not merely hold its first value.
    pub(super) is_followed: bool,
}

impl Controller {
    /// Uses the problem's `[mpc]` table for the kind of horizon and the budget of each step. If the problem has
    /// `[data]`, its variables are fitted first, or taken from the warm start, and are constants from then on.
    pub fn new(problem: &Problem, options: &Options) -> std::result::Result<Controller, Error> {
        Controller::of(problem.clone(), options)
    }

    /// A problem that nobody else has is not compiled again to take forecasts.
    pub(crate) fn of(problem: Problem, options: &Options) -> Result<Controller> {
        let mut controller = Controller::without_forecasts(problem, options)?;
        // Now, so that the first forecast costs no more than any other.
        if !controller.problem.model().tables.by_name.is_empty() {
            controller.write_tables();
        }
        Ok(controller)
    }

    /// It may still be given forecasts, but may then have to compile its problem again.
    pub(super) fn without_forecasts(given: Problem, options: &Options) -> Result<Controller> {
        let (problem, mut options) = given.fitted(options)?;
        drop(given);
        let is_shared = Arc::strong_count(&problem.compiled) > 1;
        if problem.model().external.as_ref().is_some_and(|own| !own.is_restartable()) {
            let reason = "a controller must predict from a measured state, and an external model cannot be started from one unless \
                          its `states` are named; or write the controller's model in [dynamics], and name an FMU as the plant in [mpc.external]";
            return Err(problem.document.error_on_key(&Key::new("external"), reason));
        }

        options.pool = problem.pool(&options, options.thread_count())?.map(SharedPool::new);
        let (model, plan) = (problem.model(), problem.starting_plan(&options, &mut Vec::new())?);
        Ok(Controller {
            estimator: Estimator::new(&problem, options.pool.clone())?,
            original: problem.document.clone(),
            options,
            constants: IndexMap::new(),
            forecasts: if is_shared { Forecasts::default() } else { Forecasts::in_own_programs() },
            given: Default::default(),
            monitor: Monitor::new(model, &problem.scenarios[0]),
            answer: ControlStep::blank(model, &plan),
            planner: Planner::new(plan),
            cases: Cases::default(),
            period: None,
            preparation: None,
            snapshot: Snapshot::initial(model),
            spare_message: Some(UNCONFIRMED.into()),
            applied: Vec::new(),
            history: History::default(),
            peak_cost: 0.0,
            has_warned_of_its_budget: false,
            is_followed: false,
            problem,
        })
    }

    /// Whether the plant has held each input since the last step. Before the first, it has had the `previous` ones.
    pub(super) fn is_held(&self) -> bool {
        !self.is_followed || self.period.is_none()
    }

    /// What has driven the plant since the last step, once `note_applied` has been called.
    pub(super) fn drive(&self) -> Drive<'_> {
        Drive { plan: &self.planner.plan, held: if self.is_held() { &self.applied } else { &[] } }
    }

    /// Notes the value that each input has just before a time, and what the inputs have done until then.
    pub(super) fn note_applied(&mut self, time: f64) {
        let (model, plan, is_held) = (self.problem.model(), &self.planner.plan, self.is_held());
        let value = |(input, answered): (&Input, &f64)| match self.period {
            None => input.previous,
            Some(_) if is_held || input.nodes.is_empty() || time <= self.snapshot.time => Some(*answered),
            Some(_) => Some(input.value(plan, Clock::of(model).just_before(time))),
        };
        self.applied.clear();
        self.applied.extend(model.inputs.iter().zip(self.answer.inputs.values()).map(value));
        self.applied.iter_mut().zip(&self.given.applied).for_each(|(applied, told)| *applied = told.or(*applied));
        let since = self.period.map(|_| Drive { plan, held: if is_held { &self.applied } else { &[] } });
        self.history.look_back(model, time, since);
    }

    /// Builds the stage-wise SQP at the last step's plan, for the next step. Returns the simulations that this adds to
    /// those `spent`.
    fn hand_over(&mut self, allowance: &Allowance, spent: u64) -> u64 {
        let (time, snapshot) = (self.snapshot.time, Some(&self.snapshot));
        let window = window(self.problem.model(), time, self.is_followed);
        let last = Present { snapshot, ..Present::at(time, window, &self.applied, &self.history.past) };
        self.planner.hand_over((&self.problem, &self.options), last, allowance, spent)
    }

    /// Solves the last step's problem again from its plan, after the search's warm start has been dropped.
    pub(super) fn restore_warm_start(&mut self) {
        self.note_applied(self.snapshot.time);
        self.snapshot.input_past.clone_from(&self.history.past);
        self.hand_over(&Allowance::new(self.problem.model(), Instant::now(), false), 0);
    }

    /// Does all of the next step that needs no measurement. Call it while waiting for one, and that step answers sooner.
    /// Its answer is the same either way.
    pub fn prepare(&mut self) {
        let Some(period) = self.period.filter(|_| self.preparation.is_none()) else { return };
        let (began, time) = (Instant::now(), self.snapshot.time + period);
        if std::mem::take(&mut self.planner.is_recalled) {
            self.restore_warm_start();
        }
        self.note_applied(time);
        let window = window(self.problem.model(), time, self.is_followed);
        self.planner.prepare(&self.problem, &Present::at(time, window, &self.applied, &self.history.past));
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
        self.observe(&Measurement::at(time).state(state))
    }

    /// A step from sensors, with all else that a real plant may have to tell. It lends its answer, and an error leaves the
    /// controller as it was.
    ///
    /// ```
    /// use nmpc_mads::{Controller, Measurement, Options, Problem};
    ///
    /// let problem = Problem::parse(r#"
    ///     constants.load = 0
    ///     time.end = 2
    ///     states.x = 0
    ///     inputs.u = { kind = "hold", intervals = 10, min = -5, max = 5 }
    ///     dynamics.x = "u - load"
    ///     cost.running = "(x - 1)^2"
    ///     measurements.x.noise = 1e-3
    ///     estimate = { x.spread = 0.1, load = { spread = 1, drift = 0.01 } }
    /// "#)?;
    /// let mut controller = Controller::new(&problem, &Options::default())?;
    /// let (mut x, mut load) = (0.0, 0.0);
    /// for k in 0..10 {
    ///     let step = controller.observe(&Measurement::at(0.2 * k as f64).measured(&[("x", x)]))?;
    ///     (x, load) = (x + 0.2 * (step.inputs["u"] - 0.7), step.estimate["load"]);
    /// }
    /// assert!((x - 1.0).abs() < 0.01 && (load - 0.7).abs() < 0.01);
    /// # Ok::<(), nmpc_mads::Error>(())
    /// ```
    pub fn observe(&mut self, measurement: &Measurement) -> std::result::Result<&ControlStep, Error> {
        self.step_observed(measurement, &mut |_| {})
    }

    pub(crate) fn step_observed(
        &mut self,
        measurement: &Measurement,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<&ControlStep> {
        let (called, beforehand) = (Instant::now(), self.preparation.unwrap_or_default());
        self.options.pool.iter().for_each(|pool| pool.serve(&self.problem.compiled).journal.forget());
        let last = self.snapshot.time;
        self.take_in(measurement)?;
        let allowance = Allowance::new(
            self.problem.model(),
            called.checked_sub(beforehand).unwrap_or(called),
            self.period.is_none(),
        );
        let programs = Arc::as_ptr(&self.problem.compiled);
        self.plan(self.snapshot.time - last, &allowance, observer)?;
        self.answer.t = measurement.time;
        self.given.applied.fill(None);
        // The horizon has been split, and compiled again from the file's own tables.
        if programs != Arc::as_ptr(&self.problem.compiled) {
            self.rewrite_tables(true);
        }
        self.estimator.iter_mut().for_each(|estimator| self.answer.take_estimate(estimator));
        self.answer.latency = called.elapsed().as_secs_f64();
        (self.answer.seconds, self.preparation) = (self.answer.latency + beforehand.as_secs_f64(), None);
        Ok(&self.answer)
    }

    /// One search from the snapshot. Only the very first `is_cold`.
    pub(super) fn plan_for_scenarios(
        &mut self,
        allowance: &Allowance,
        is_cold: bool,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        let (model, time) = (self.problem.model(), self.snapshot.time);
        let now = Present {
            snapshot: Some(&self.snapshot),
            is_outside: self.monitor.look_at(model, &self.problem.scenarios, time, &self.snapshot.states),
            least_cost: SHARE_OF_PEAK_COST * self.peak_cost,
            ..Present::at(time, window(model, time, !self.is_held()), &self.applied, &self.history.past)
        };
        self.planner.step((&mut self.problem, &self.options), (&now, allowance), is_cold, observer)
    }

    /// Shifts, solves and checks from the snapshot, which is `elapsed` after the last, and fills in the answer.
    fn plan(&mut self, elapsed: f64, allowance: &Allowance, observer: &mut dyn FnMut(&Progress)) -> Result<()> {
        let is_first = self.period.is_none();
        self.snapshot.input_past.clone_from(&self.history.past);
        let mut outcome = match self.problem.model().constants.has_ranges() {
            true => self.plan_over_ranges(allowance, observer)?,
            false => self.plan_for_scenarios(allowance, is_first, observer)?,
        };
        let (model, scenario) = (self.problem.model(), &self.problem.scenarios[0]);
        self.period = Some(
            self.period.map_or_else(|| model.default_period(), |before| if elapsed > 0.0 { elapsed } else { before }),
        );
        let recording = self.planner.replanning.recording.as_ref();
        self.answer.take_plan((model, scenario), &self.planner.plan, recording, &self.applied);
        self.applied.iter_mut().zip(self.answer.inputs.values()).for_each(|(applied, value)| *applied = Some(*value));
        if !matches!(outcome.standing, Standing::Failed(_)) {
            outcome.simulations += self.hand_over(allowance, outcome.simulations);
        }
        self.planner.replanning.steps += 1;
        let cost = outcome.cost.filter(|_| !matches!(outcome.standing, Standing::Broken(_)));
        self.peak_cost = cost.map_or(0.0, Cost::size).max(PEAK_COST_FADING * self.peak_cost);
        self.report(&outcome, is_first);
        Ok(())
    }

    /// Fills in the answer's verdict and its warnings.
    fn report(&mut self, outcome: &LoopOutcome, is_first: bool) {
        let (model, scenario) = (self.problem.model(), &self.problem.scenarios[0]);
        self.answer.take_outcome(model, outcome, &self.monitor.outside, &mut self.spare_message);
        self.answer.warnings.clear();
        self.answer.warnings.extend((is_first && !self.is_followed).then(|| holding_warning(model)).flatten());
        if let Some(shortage) = outcome.shortage.filter(|_| !is_first && !self.has_warned_of_its_budget) {
            self.answer.warnings.push(shortage_warning(shortage));
            self.has_warned_of_its_budget = true;
        }
        self.monitor.look_ahead(model, scenario, model.earliest_end(&self.planner.plan), &mut self.answer.warnings);
    }

    /// Where the last step expects a state to go in the first scenario, as times and values. Empty if that step failed.
    pub fn predicted(&self, state: &str) -> Option<Vec<(f64, f64)>> {
        let index = self.problem.model().written_states().iter().position(|known| known.name == state)?;
        Some(self.planner.prediction.rows(0).map(|row| (row[0], row[1 + index])).collect())
    }
}
