//! The work that one step of each SQP should take, counted from the model's sizes without simulating.

use super::assembler::{counts_the_worst, side_by_side};
use super::stage_function::{Kind, StageFunction};
use crate::expr::LANES;
use crate::model::{DelayedInput, Input, Model};
use crate::problem::InputKind;
use crate::sim::Compiled;

/// The most numbers in the Jacobian.
const MOST_JACOBIAN_ENTRIES: f64 = 2e7;
/// The most unknowns in one stage, whose factors take the cube of that.
const WIDEST: f64 = 1000.0;
/// The nanoseconds that a QP takes for each stage, however narrow.
const WORK_PER_STAGE: f64 = 1e3;
/// Those of a dense QP, for each cube of its unknowns.
const WORK_PER_CUBE: f64 = 0.3;

/// In nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct StepWork {
    pub stagewise: f64,
    pub dense: f64,
    /// That of a controller's stage-wise step, which takes the Hessian of a few intervals only.
    pub tracking: f64,
    /// The passes over the horizon that a stage-wise step makes, each of which counts as a simulation.
    pub passes: u64,
}

/// The variables of one stage.
fn width(model: &Model) -> f64 {
    let nodes = |input: &Input| match input.is_gridded() {
        true => 1 + usize::from(input.kind == InputKind::Linear || input.max_change.is_some()),
        false => input.nodes.len(),
    };
    let own = model.states.len()
        + model.outputs.captures.len()
        + model.hybrid.lifts.len()
        + 2 * model.hybrid.variations.len()
        + usize::from(counts_the_worst(model));
    let in_transit = |delayed: &DelayedInput| {
        let nodes = model.inputs[delayed.input].nodes.len() as f64;
        delayed.lag.map_or(1.0, |lag| (lag / model.longest_span()).min(1.0) * nodes)
    };
    let branching = model.inputs.iter().filter(|_| model.branches() > 1);
    let shared: usize = branching.map(|input| input.shared.unwrap_or(input.nodes.len())).sum();
    shared as f64
        + model.delays.inputs.iter().map(in_transit).sum::<f64>()
        + (side_by_side(model) * own) as f64
        + (model.variables.len() + model.inputs.iter().map(nodes).sum::<usize>()) as f64
}

impl StepWork {
    /// For a model that has stages. `None` if they are too large.
    pub fn of(compiled: &Compiled) -> Option<StepWork> {
        let (model, shape) = (&compiled.model, &compiled.shape);
        let function = StageFunction::new(model, Kind::Interval, shape.windows, false);
        let (n, stages, scenarios) = (model.unknowns() as f64, shape.intervals as f64, side_by_side(model) as f64);
        let width = width(model);
        let rows = width + scenarios * (model.outputs.watches.len() * (1 + shape.windows)) as f64;
        let passes = (2 * function.arguments.len() + function.pairs.len() + 4) as f64;
        let pass = (stages * scenarios / LANES as f64).ceil() * compiled.step_work();
        let qp = stages * (WORK_PER_STAGE + width * width * rows);
        let (jacobian, hessian) = function.runs(!model.is_smooth());
        (stages * width * rows <= MOST_JACOBIAN_ENTRIES && width <= WIDEST).then_some(StepWork {
            stagewise: 2.0 * passes * pass + qp,
            dense: (n * scenarios / LANES as f64 + 2.0) * stages * compiled.step_work() + WORK_PER_CUBE * n * n * n,
            tracking: 2.0 * jacobian as f64 * pass + qp / 4.0,
            passes: (jacobian + hessian + 4) as u64,
        })
    }
}
