//! Chooses between the dense and the stage-wise SQP, by the work that each should take.

use super::assembler::{counts_the_worst, side_by_side};
use super::grid::is_gridded;
use super::stage_function::{Kind, StageFunction};
use crate::expr::LANES;
use crate::model::{DelayedInput, Input};
use crate::optim::Preference;
use crate::problem::{InputKind, limits};
use crate::sim::Compiled;

/// The steps to expect: of the dense SQP, at least and per unknown, and of the stage-wise one.
const DENSE_STEPS: (f64, f64) = (10.0, 0.5);
const STAGE_STEPS: f64 = 25.0;
/// With fewer unknowns the dense SQP is never slow, and it also sees the corners that no stage does.
const FEW_UNKNOWNS: usize = 50;
/// A controller's dense search keeps its curvature from step to step, and so stays ahead for longer.
const FEW_IN_REAL_TIME: usize = 200;
/// A warm dense search takes about this many times the steps of a stage-wise one.
const TRACKING_LEAD: f64 = 5.0;
/// As a second opinion, the stage-wise SQP may take this many times the dense one's work.
const SECOND_OPINION: f64 = 30.0;
/// With an external model, the stage-wise SQP must save this factor, since it also asks more often.
const EXTERNAL_LEAD: u64 = 2;
/// The most numbers in the NLP's derivatives.
const MOST_JACOBIAN_ENTRIES: f64 = 2e7;
/// The most unknowns in one stage, whose factors take the cube of that.
const WIDEST: f64 = 1000.0;

/// What one step of each search takes.
struct Efforts {
    /// In nanoseconds.
    staged: f64,
    dense: f64,
    /// The same for a stage-wise step whose intervals take turns for curvature, and its passes over the horizon.
    tracking: (f64, u64),
}

/// `None` if there is no NLP, or one that is too large.
fn efforts(compiled: &Compiled, unknowns: usize) -> Option<Efforts> {
    let (model, shape) = (&compiled.model, &compiled.shape);
    if !model.may_be_chained() || unknowns == 0 {
        return None;
    }
    let function = StageFunction::new(model, Kind::Interval, shape.windows, false);
    let (n, nlp, scenarios) = (unknowns as f64, shape.intervals as f64, side_by_side(model) as f64);
    let nodes = |input: &Input| {
        if is_gridded(input) {
            1 + usize::from(input.kind == InputKind::Linear || input.max_change.is_some())
        } else {
            input.nodes.len()
        }
    };
    let own = model.states.len()
        + model.outputs.captures.len()
        + model.hybrid.lifts.len()
        + usize::from(counts_the_worst(model));
    let delayed = |delayed_input: &DelayedInput| {
        delayed_input.lag.map_or(1.0, |lag| {
            (lag / model.longest_span()).min(1.0) * model.inputs[delayed_input.input].nodes.len() as f64
        })
    };
    let carried: usize = model
        .inputs
        .iter()
        .filter(|_| model.branches() > 1)
        .map(|input| input.shared.unwrap_or(input.nodes.len()))
        .sum();
    let width = carried as f64
        + model.delays.inputs.iter().map(delayed).sum::<f64>()
        + scenarios * own as f64
        + (model.variables.len() + model.inputs.iter().map(nodes).sum::<usize>()) as f64;
    let rows = width + scenarios * (model.outputs.watches.len() * (1 + shape.windows)) as f64;
    let passes = (2 * function.arguments.len() + function.pairs.len() + 4) as f64;
    let (pass, programme) =
        ((nlp * scenarios / LANES as f64).ceil() * compiled.step_work(), nlp * (1e3 + width * width * rows));
    let (jacobian, curvature) = function.runs(!model.is_smooth());
    (nlp * width * rows <= MOST_JACOBIAN_ENTRIES && width <= WIDEST).then_some(Efforts {
        staged: 2.0 * passes * pass + programme,
        dense: (n * scenarios / LANES as f64 + 2.0) * nlp * compiled.step_work() + 0.3 * n * n * n,
        tracking: (2.0 * jacobian as f64 * pass + programme / 4.0, (jacobian + curvature + 4) as u64),
    })
}

/// If a controller should follow its optimum stage by stage: the least seconds, and the simulations, of one step.
pub fn tracking_effort(compiled: &Compiled, unknowns: usize) -> Option<(f64, u64)> {
    let Efforts { dense, tracking: (work, passes), .. } = efforts(compiled, unknowns)?;
    (work < TRACKING_LEAD * dense).then_some((1e-9 * work, passes))
}

pub fn preference(compiled: &Compiled, unknowns: usize, is_real_time: bool) -> Preference {
    let (model, shape) = (&compiled.model, &compiled.shape);
    let Some(Efforts { staged, dense, tracking: (_, passes) }) = efforts(compiled, unknowns) else {
        return Preference::DenseOnly;
    };
    let (staged, dense) = (STAGE_STEPS * staged, (DENSE_STEPS.0 + DENSE_STEPS.1 * unknowns as f64) * dense);
    let is_guessed = model.states.iter().any(|state| state.guess.is_some()) && !is_real_time;
    if !is_dense_possible(compiled, unknowns) {
        Preference::StagesOnly
    } else if model.branches() > 1 && unknowns >= FEW_UNKNOWNS {
        if unknowns > FEW_IN_REAL_TIME { Preference::StagesOnly } else { Preference::StagesFirst }
    } else if model.external.is_some() {
        // Only the model's own time counts: a pass over the stages takes what one difference of the dense SQP does.
        if unknowns as u64 > EXTERNAL_LEAD * passes { Preference::StagesFirst } else { Preference::DenseOnly }
    } else if is_guessed || (staged < dense && unknowns >= if is_real_time { FEW_IN_REAL_TIME } else { FEW_UNKNOWNS }) {
        Preference::StagesFirst
    } else if staged < SECOND_OPINION * dense && shape.intervals > 1 && !is_real_time {
        Preference::DenseFirst
    } else {
        Preference::DenseOnly
    }
}

pub fn is_dense_possible(compiled: &Compiled, unknowns: usize) -> bool {
    unknowns <= limits::UNKNOWNS
        && unknowns.saturating_mul(compiled.shape.width * compiled.model.layout.scenarios) <= limits::DIFFERENCES
}
