//! Which transcription and which searches a problem gets, and why. All of it is chosen here, before any simulation.

mod describe;
mod settings;
mod sqp;
#[cfg(test)]
mod tests;
mod tracking;

pub use settings::{MOST_GROWTH, segments_for};
pub use tracking::{may_be_tracked, starts_quickly, tracking_cost, wants_reviews};

use super::surrogate;
use crate::error::{Error, Result};
use crate::model::{Model, Obstacle, Scenario};
use crate::optim::{Continuation, Fallback, Restarts, Search, Settings, SqpPlan};
use crate::problem::limits;
use crate::sim::Compiled;
use sqp::Reason;

/// What the answer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// A plan to keep. A warm one starts near an optimum.
    Solve { is_warm: bool },
    /// A controller's step on the whole search, from a state that may be outside the limits.
    Step { start: StepStart, is_outside: bool },
    /// Continuation after a controller's warm step, which may have ended on a plateau.
    Review,
}

/// Where a controller's step starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepStart {
    /// The file's guess, with the plant waiting.
    First,
    /// The last plan.
    Warm,
    /// The file's guess, for a whole solve with its restarts.
    Cold,
}

/// A search that comes before MADS, where the problem has more structure to offer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opening {
    /// Gauss-Newton on the residuals of `[data]`.
    Fit { restarts: Restarts },
    /// A trust-region descent on a linear model of an external model's samples.
    Surrogate,
}

#[derive(Clone, Debug)]
pub struct Strategy {
    pub opening: Option<Opening>,
    /// Those of MADS: its searches, the order of the SQPs, the restart rule, and when the horizon is to be split.
    pub settings: Settings,
    pub is_convex: bool,
    reason: Reason,
    /// What rules out the stage-wise SQP.
    obstacles: Vec<Obstacle>,
}

fn opening(model: &Model, settings: &Settings) -> Option<Opening> {
    if !settings.uses(Search::Model) {
        None
    } else if model.estimation.data.is_some() && !model.variables.is_empty() {
        let is_chosen = model.settings.solver.restarts.is_some();
        Some(Opening::Fit { restarts: if settings.is_warm && !is_chosen { Restarts::NONE } else { settings.restarts } })
    } else {
        // The start, a probe of the noise, the differences, and one step.
        let is_affordable = settings.max_simulations >= model.unknowns() as u64 + 3 || !settings.uses(Search::Sampling);
        (surrogate::suits(model) && is_affordable).then_some(Opening::Surrogate)
    }
}

impl Strategy {
    pub fn choose(compiled: &Compiled, scenarios: &[Scenario], task: Task) -> Strategy {
        let model = &compiled.model;
        let mut settings = settings::for_task(model, task);
        let (plan, mut reason, obstacles) = sqp::choose(compiled, settings.is_real_time);
        settings.sqp = plan;
        let is_solve = matches!(task, Task::Solve { .. });
        let is_convex = is_solve && model.is_convex(scenarios);
        settings.has_schedule = obstacles.is_empty()
            && settings.uses(Search::Schedule)
            && settings.uses(Search::Model)
            && model.is_schedule();
        settings.is_relaxation_convex = is_solve && settings.has_schedule && model.is_relaxation_convex(scenarios);
        if settings.has_schedule && !model.hybrid.on_off.is_empty() {
            (settings.sqp, reason) = (SqpPlan::Stagewise(Fallback::AsLastResort), Reason::OnOff);
        }
        if obstacles.is_empty() && !is_convex {
            settings.continuation = sqp::continuation(compiled, &settings, task);
        }
        if settings.continuation == Continuation::BeforeEachDescent && !plan.is_stagewise_first() {
            (settings.sqp, reason) = (SqpPlan::Stagewise(Fallback::TakesOver), Reason::Jumps);
        }
        settings.sampling = settings::sampling(model, &settings);
        // No descent that obeys the dynamics from its first step gets a foot off the ground.
        settings.starts_elastically = !model.contacts.exact.is_empty();
        settings.has_state_guesses =
            model.has_state_guesses() && settings.sqp.is_stagewise_first() && !settings.is_plain();
        if is_convex && settings.restarts == Restarts::WhilePaying {
            settings.restarts = Restarts::UntilStationary;
        }
        Strategy { opening: opening(model, &settings).filter(|_| is_solve), settings, is_convex, reason, obstacles }
    }

    /// An error if neither SQP can take a problem of this size.
    pub fn check_size(&self, compiled: &Compiled) -> Result<()> {
        if self.obstacles.is_empty() || sqp::is_dense_possible(compiled) {
            return Ok(());
        }
        let obstacles: Vec<String> = self.obstacles.iter().map(Obstacle::to_string).collect();
        Err(Error::invalid(format!(
            "{} unknowns with {} results per simulation are past the limit of {} unknowns, or {} for their product, since \
             this problem cannot be searched stage by stage ({}); change that, or use fewer scenarios or intervals",
            compiled.model.unknowns(),
            compiled.shape.width * compiled.model.layout.scenarios,
            limits::UNKNOWNS,
            limits::DIFFERENCES,
            obstacles.join("; ")
        )))
    }

    /// Whether the horizon is split into segments once errors are found to grow too much.
    pub fn may_split(&self) -> bool {
        self.settings.most_growth.is_finite()
    }
}
