//! The settings of MADS: from the file's `[solver]` table, for the task, and for each run that follows another search.

use super::{StepStart, Strategy, Task, starts_quickly};
use crate::model::Model;
use crate::optim::{Effort, MOST_CMA_UNKNOWNS, Poll, Restarts, Sampling, Search, Settings};
use crate::problem::{EffortName, PollName, SearchName};

/// Past this growth of errors, the last digits of the unknowns decide where the trajectory ends.
pub const MOST_GROWTH: f64 = 1e7;
const MOST_SEGMENTS: f64 = 100.0;
/// An external model is seldom more exact than this, in the cost and in the unknowns.
const EXTERNAL_PRECISION: f64 = 1e-6;
const EXTERNAL_MIN_FRAME: f64 = 1e-3;
/// Feedback will correct what is left, so a controller's step need not chase the last digits.
const REAL_TIME_PRECISION: f64 = 1e-6;
const REAL_TIME_MIN_FRAME: f64 = 1e-4;
/// The restarts that a warm step may make while it has no feasible point, and a quick first one.
const RESCUES: usize = 3;
const FIRST_RESCUES: usize = 12;
/// Around a fit that is stationary, a finer poll than this would only find the integrator's noise.
const FRAME_AFTER_A_FIT: f64 = 1e-4;
/// Around a point that is as good as a black box's noise allows, one poll is made, at this frame size.
const FRAME_WITHIN_NOISE: f64 = 0.02;
/// A success is a hundred times the precision, and so four standard deviations of that noise.
const PRECISION_PER_NOISE: f64 = 0.04;

/// A segment for each tenfold growth of errors.
pub fn segments_for(growth: f64) -> usize {
    growth.log10().ceil().min(MOST_SEGMENTS) as usize
}

/// The searches of an external model and of plain MADS end by their own rules.
fn effort(model: &Model) -> Effort {
    let solver = &model.settings.solver;
    match solver.effort.unwrap_or_default() {
        _ if !solver.allows(SearchName::Model) || solver.restarts.is_some_and(|most| most.0 > 0) => Effort::Thorough,
        EffortName::Quick => Effort::Quick,
        EffortName::Normal if model.external.is_none() => Effort::Normal,
        _ => Effort::Thorough,
    }
}

pub fn from_file(model: &Model) -> Settings {
    let (solver, defaults) = (&model.settings.solver, Settings::default());
    let search = |name: &SearchName| match name {
        SearchName::Model => Search::Model,
        SearchName::Covariance => Search::Covariance,
        SearchName::Discrete => Search::Discrete,
        SearchName::Intervals => Search::Intervals,
        SearchName::Continuation => Search::Continuation,
        SearchName::Schedule => Search::Schedule,
        SearchName::Sampling => Search::Sampling,
    };
    let is_expensive = model.external.is_some();
    Settings {
        seed: solver.seed(),
        max_simulations: solver
            .max_simulations
            .map_or(if solver.max_time.is_some() { u64::MAX } else { defaults.max_simulations }, |most| most.0),
        target: solver.target.map(|target| model.cost.sign * target),
        initial_frame: solver.initial_frame.unwrap_or(defaults.initial_frame),
        min_frame: solver.min_frame.unwrap_or(if is_expensive { EXTERNAL_MIN_FRAME } else { defaults.min_frame }),
        tau: solver.tau.unwrap_or(defaults.tau),
        poll: match solver.poll {
            None | Some(PollName::Ortho2n) => Poll::Ortho2n,
            Some(PollName::OrthoNPlus1) => Poll::OrthoNPlus1,
            Some(PollName::Ltmads) => Poll::Ltmads,
            Some(PollName::Coordinate) => Poll::Coordinate,
        },
        opportunistic: solver.opportunistic.unwrap_or(defaults.opportunistic),
        searches: solver.searches.as_ref().map_or(defaults.searches, |names| names.iter().map(search).collect()),
        restarts: match solver.restarts {
            Some(most) => Restarts::AtMost(most.0 as usize),
            None if solver.effort == Some(EffortName::Quick) => Restarts::NONE,
            None if is_expensive && solver.effort != Some(EffortName::Thorough) => Restarts::NONE,
            None => Restarts::WhilePaying,
        },
        effort: effort(model),
        precision: if is_expensive { EXTERNAL_PRECISION } else { defaults.precision },
        most_growth: if solver.shooting.is_none() && model.may_be_split() { MOST_GROWTH } else { f64::INFINITY },
        ..Settings::default()
    }
}

/// Nothing shows whether an external model is rough. A file's model is if it jumps, and then CMA-ES and the restarts do more with its
/// cheap simulations, where there is time for them.
pub fn sampling(model: &Model, settings: &Settings) -> Sampling {
    let has_covariance =
        settings.uses(Search::Covariance) && model.unknowns() <= MOST_CMA_UNKNOWNS && !settings.is_real_time;
    let is_rough = model.may_jump() && !has_covariance && !settings.has_schedule;
    let is_wanted = model.external.is_some() || is_rough || !settings.uses(Search::Model);
    if is_wanted && settings.uses(Search::Sampling) { Sampling::InTurn } else { Sampling::WhenShort }
}

pub fn for_task(model: &Model, task: Task) -> Settings {
    let mut settings = from_file(model);
    let (is_warm, is_outside) = match task {
        Task::Solve { is_warm } => return Settings { is_warm, ..settings },
        Task::Step { start, is_outside } => (start == StepStart::Warm, is_outside),
        Task::Review => (true, false),
    };
    if task == (Task::Step { start: StepStart::First, is_outside: false })
        && starts_quickly(model)
        && !settings.is_plain()
    {
        (settings.effort, settings.restarts, settings.rescues) = (Effort::Quick, Restarts::NONE, FIRST_RESCUES);
    }
    if is_warm || is_outside || model.settings.mpc.iterations.is_some() {
        (settings.restarts, settings.precision, settings.is_real_time) = (Restarts::NONE, REAL_TIME_PRECISION, true);
        settings.min_frame = model.settings.solver.min_frame.unwrap_or(REAL_TIME_MIN_FRAME.max(settings.min_frame));
    }
    if is_warm {
        (settings.is_warm, settings.most_growth) = (true, f64::INFINITY);
        settings.effort = if task == Task::Review || model.is_schedule() { Effort::Quick } else { Effort::Thorough };
        settings.rescues =
            if settings.is_plain() || is_outside || model.settings.mpc.iterations.is_some() { 0 } else { RESCUES };
    }
    Settings { is_recovering: is_outside, ..settings }
}

impl Strategy {
    /// For a run that goes on from an optimum, and looks for no other.
    pub fn refining(&self) -> Settings {
        Settings { is_warm: true, restarts: Restarts::NONE, ..self.settings.clone() }
    }

    /// A fit leaves MADS nothing but a poll, unless it has stalled or the file asks for more than a fit.
    pub fn after_fit(&self, model: &Model, has_stalled: bool) -> Settings {
        if !model.estimation.data.as_ref().is_some_and(|data| data.is_plain) {
            return Settings { is_warm: true, ..self.settings.clone() };
        } else if has_stalled {
            return self.refining();
        }
        let min_frame = model.settings.solver.min_frame.unwrap_or(FRAME_AFTER_A_FIT.max(self.settings.min_frame));
        let initial_frame = FRAME_AFTER_A_FIT.max(min_frame);
        // With no work left, a poll that gains does not creep on along a valley.
        Settings {
            searches: vec![Search::Discrete],
            effort: Effort::Quick,
            initial_frame,
            min_frame,
            ..self.refining()
        }
    }

    /// `noise` is the black box's relative noise, if the descent on the surrogate has got down to that.
    pub fn after_surrogate(&self, model: &Model, noise: Option<f64>) -> Settings {
        let (solver, warm) = (&model.settings.solver, Settings { is_warm: true, ..self.settings.clone() });
        let Some(noise) = noise.filter(|_| warm.restarts == Restarts::NONE && solver.min_frame.is_none()) else {
            return warm;
        };
        Settings {
            searches: vec![Search::Discrete],
            initial_frame: FRAME_WITHIN_NOISE,
            min_frame: FRAME_WITHIN_NOISE,
            precision: warm.precision.max(PRECISION_PER_NOISE * noise),
            poll: if solver.poll.is_none() { Poll::OrthoNPlus1 } else { warm.poll },
            ..warm
        }
    }
}
