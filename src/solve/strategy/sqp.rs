//! Orders the dense and the stage-wise SQP, by the work that each should take.

use super::Task;
use crate::model::{Model, Obstacle, Plateaus};
use crate::ocp::StepWork;
use crate::optim::{Continuation, Fallback, Search, Settings, SqpPlan};
use crate::problem::limits;
use crate::sim::Compiled;

/// The steps to expect of the dense SQP, which learns its Hessian, and of the stage-wise one, which differences it.
const DENSE_STEPS: f64 = 10.0;
const DENSE_STEPS_PER_UNKNOWN: f64 = 0.5;
const STAGEWISE_STEPS: f64 = 25.0;
/// With fewer unknowns the dense SQP is never slow, and it also sees the corners that no stage does.
const FEW_UNKNOWNS: usize = 50;
/// That is unless one integrator step takes more than these nanoseconds, as it does through a network.
const HEAVY_STEP: f64 = 8e3;
/// A controller's dense SQP keeps its Hessian from step to step, and so stays ahead for longer.
const FEW_IN_REAL_TIME: usize = 200;
/// As a second opinion, the stage-wise SQP may take this many times the dense one's work.
const SECOND_OPINION: f64 = 30.0;
/// With an external model, the stage-wise SQP must save this factor, since it also asks more often.
const EXTERNAL_LEAD: u64 = 2;

/// Why an SQP comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Obstacles,
    FewUnknowns,
    LessWork,
    FewerRequests,
    TooManyUnknowns,
    Recourse,
    GuessedStates,
    Jumps,
    OnOff,
}

pub fn is_dense_possible(compiled: &Compiled) -> bool {
    let (unknowns, results) = (compiled.model.unknowns(), compiled.shape.width * compiled.model.layout.scenarios);
    unknowns <= limits::UNKNOWNS && unknowns.saturating_mul(results) <= limits::DIFFERENCES
}

/// The dense SQP gets further along corners, and is seldom stopped by the jump that stops the stages.
fn fallback(model: &Model) -> Fallback {
    let node_states = model.layout.size - model.layout.segment_states;
    if model.may_jump() {
        Fallback::TakesOver
    } else if !model.is_smooth() || model.unknowns() + node_states <= FEW_UNKNOWNS {
        Fallback::AfterStall
    } else {
        Fallback::AsLastResort
    }
}

pub fn choose(compiled: &Compiled, is_real_time: bool) -> (SqpPlan, Reason, Vec<Obstacle>) {
    let obstacles = compiled.model.obstacles();
    if !obstacles.is_empty() {
        return (SqpPlan::Dense, Reason::Obstacles, obstacles);
    } else if compiled.model.unknowns() == 0 {
        return (SqpPlan::Dense, Reason::FewUnknowns, obstacles);
    }
    let Some(work) = StepWork::of(compiled) else {
        let cause = "one stage would hold too many states, scenarios or unknowns";
        return (SqpPlan::Dense, Reason::Obstacles, vec![Obstacle::new("states", cause)]);
    };
    let (plan, reason) = by_work(compiled, work, is_real_time);
    (plan, reason, obstacles)
}

/// Between jumps a descent on the exact model has little to go by. Beside a corner it mostly finds its way.
pub fn continuation(compiled: &Compiled, settings: &Settings, task: Task) -> Continuation {
    let model = &compiled.model;
    let is_possible = settings.uses(Search::Continuation)
        && settings.uses(Search::Model)
        && model.has_continuous_unknowns()
        && (!settings.is_real_time || task == Task::Review)
        && compiled.shape.intervals > 1;
    // With integers or with free switching, whole descents from other starts are the better search.
    let leads =
        !model.has_discrete_unknowns() && !settings.has_schedule && !settings.is_warm && !model.has_free_switching();
    match model.forms.plateaus {
        _ if !is_possible => Continuation::Never,
        Plateaus::None => Continuation::Never,
        // The relaxation has lifted those that an input decides.
        Plateaus::BesideCorners if settings.has_schedule => Continuation::Never,
        _ if task == Task::Review => Continuation::AfterAWarmDescent,
        Plateaus::BetweenJumps if leads => Continuation::BeforeEachDescent,
        _ => Continuation::AfterTheFirstDescent,
    }
}

fn by_work(compiled: &Compiled, work: StepWork, is_real_time: bool) -> (SqpPlan, Reason) {
    let (model, unknowns) = (&compiled.model, compiled.model.unknowns());
    let stagewise = STAGEWISE_STEPS * work.stagewise;
    let dense = (DENSE_STEPS + DENSE_STEPS_PER_UNKNOWN * unknowns as f64) * work.dense;
    let is_few =
        unknowns < if is_real_time { FEW_IN_REAL_TIME } else { FEW_UNKNOWNS } && compiled.step_work() < HEAVY_STEP;
    let (first, alone) = (SqpPlan::Stagewise(fallback(model)), SqpPlan::Stagewise(Fallback::Never));
    if !is_dense_possible(compiled) {
        (alone, Reason::TooManyUnknowns)
    } else if model.branches() > 1 && unknowns >= FEW_UNKNOWNS {
        (if unknowns > FEW_IN_REAL_TIME { alone } else { first }, Reason::Recourse)
    } else if model.external.is_some() {
        // Only the model's own time counts: a pass over the stages takes what one dense difference does.
        (if unknowns as u64 > EXTERNAL_LEAD * work.passes { first } else { SqpPlan::Dense }, Reason::FewerRequests)
    } else if model.states.iter().any(|state| state.guess.is_some()) && !is_real_time {
        (first, Reason::GuessedStates)
    } else if stagewise < dense && !is_few {
        (first, Reason::LessWork)
    } else {
        let has_second_opinion = stagewise < SECOND_OPINION * dense && compiled.shape.intervals > 1 && !is_real_time;
        let plan = if has_second_opinion { SqpPlan::DenseThenStagewise } else { SqpPlan::Dense };
        (plan, if is_few { Reason::FewUnknowns } else { Reason::LessWork })
    }
}
