//! Whether a controller keeps the stage-wise SQP from step to step, or searches each step whole.

use crate::expr::LANES;
use crate::model::Plateaus;
use crate::model::{End, Input, Model};
use crate::ocp::StepWork;
use crate::problem::Horizon;
use crate::problem::{EffortName, SearchName};
use crate::sim::Compiled;

/// A warm dense SQP takes about this many times the steps of a stage-wise one.
const TRACKING_LEAD: f64 = 5.0;

/// The least that one step on the stage-wise SQP takes.
pub struct TrackingCost {
    pub seconds: f64,
    pub simulations: u64,
}

/// Whether every step's problem has the same NLP.
pub fn may_be_tracked(model: &Model) -> bool {
    let is_smoothly_gridded = |input: &Input| {
        input.is_gridded() && !input.free_switching && !input.nodes.iter().any(|node| node.is_discrete())
    };
    model.settings.mpc.horizon == Horizon::Receding
        && matches!(model.end, End::Fixed(_))
        && model.external.is_none()
        && model.hybrid.events.is_empty() && model.hybrid.on_off.is_empty()
        // Between two ticks, the NLP does not know what a sampled state will become.
        && model.hybrid.timers.iter().all(|timer| timer.on_arrival.is_empty() || timer.first == model.clock.start)
        // The poll gets past the corners at which an SQP stops, and costs next to nothing while it fits one block.
        && !(model.may_jump() && 2 * model.unknowns() <= LANES)
        && !model.inputs.is_empty()
        && model.inputs.iter().all(is_smoothly_gridded)
        && !model.variables.iter().any(|variable| variable.domain.is_discrete())
        && model.outputs.captures.iter().all(|capture| capture.time.is_none())
}

/// Whether warm steps may end on a plateau that continuation can leave. A real-time iteration has no time for that.
pub fn wants_reviews(model: &Model) -> bool {
    model.forms.plateaus == Plateaus::BetweenJumps
        && model.settings.mpc.iterations.is_none()
        && [SearchName::Continuation, SearchName::Model].into_iter().all(|name| model.settings.solver.allows(name))
}

/// Whether the first step is one descent, as the later ones are. Where there are jumps or corners, it takes a whole solve to
/// find a plan that is worth following.
pub fn starts_quickly(model: &Model) -> bool {
    let (solver, mpc) = (&model.settings.solver, &model.settings.mpc);
    let by_default = || mpc.first.is_none() && model.is_smooth() && !model.has_discrete_unknowns();
    solver.restarts.is_none() && solver.effort.map_or_else(by_default, |effort| effort == EffortName::Quick)
}

/// `None` if each step is to be searched whole.
pub fn tracking_cost(compiled: &Compiled) -> Option<TrackingCost> {
    let model = &compiled.model;
    let is_wanted = model.settings.solver.allows(SearchName::Model) && model.settings.solver.target.is_none();
    let work = (is_wanted && may_be_tracked(model) && model.has_stages()).then(|| StepWork::of(compiled))??;
    let cost = TrackingCost { seconds: 1e-9 * work.tracking * model.branches() as f64, simulations: work.passes };
    (model.branches() > 1 || work.tracking < TRACKING_LEAD * work.dense).then_some(cost)
}
