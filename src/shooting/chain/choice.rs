//! Chooses between the dense and the stage-wise search, by the work that each should take.

use super::station::{Kind, Station};
use super::stops::is_gridded;
use super::wiring::counts_the_worst;
use crate::expr::LANES;
use crate::mads::Preference;
use crate::problem::{InputKind, limits};
use crate::sim::Compiled;

/// The steps to expect: of the dense search, at least and per unknown, and of the stage-wise one.
const DENSE_STEPS: (f64, f64) = (10.0, 0.5);
const STAGE_STEPS: f64 = 25.0;
/// With fewer unknowns the dense search is never slow, and it also sees the corners that no stage does.
const FEW_UNKNOWNS: usize = 50;
/// A controller's dense search keeps its curvature from step to step, and so stays ahead for longer.
const FEW_IN_REAL_TIME: usize = 200;
/// As a second opinion, the stage-wise search may take this many times the dense one's work.
const SECOND_OPINION: f64 = 30.0;
/// The most numbers in the chain's slopes.
const MOST_SLOPES: f64 = 2e7;
/// The most unknowns in one stage, whose factors take the cube of that.
const WIDEST: f64 = 1000.0;

pub fn preference(compiled: &Compiled, unknowns: usize, is_real_time: bool) -> Preference {
    let (model, shape) = (&compiled.model, &compiled.shape);
    if !model.may_be_chained() || unknowns == 0 {
        return Preference::DenseOnly;
    }
    let station = Station::new(model, Kind::Interval, shape.windows, false);
    let (n, stages, scenarios) = (unknowns as f64, shape.intervals as f64, model.layout.scenarios as f64);
    let nodes = |input: &crate::model::Input| {
        if is_gridded(input) {
            1 + usize::from(input.kind == InputKind::Linear || input.max_change.is_some())
        } else {
            input.nodes.len()
        }
    };
    let own = model.states.len() + model.captures.len() + model.lifts.len() + usize::from(counts_the_worst(model));
    let width = scenarios * own as f64 + (model.variables.len() + model.inputs.iter().map(nodes).sum::<usize>()) as f64;
    let rows = width + scenarios * (model.watches.len() * (1 + shape.windows)) as f64;
    let passes = (2 * station.arguments.len() + station.pairs.len() + 4) as f64;
    let staged = STAGE_STEPS
        * (2.0 * passes * (stages * scenarios / LANES as f64).ceil() * compiled.step_work()
            + stages * (1e3 + width * width * rows));
    let dense = (DENSE_STEPS.0 + DENSE_STEPS.1 * n)
        * ((n * scenarios / LANES as f64 + 2.0) * stages * compiled.step_work() + 0.3 * n * n * n);
    let is_guessed = model.states.iter().any(|state| state.guess.is_some()) && !is_real_time;
    if stages * width * rows > MOST_SLOPES || width > WIDEST {
        Preference::DenseOnly
    } else if !is_dense_possible(compiled, unknowns) {
        Preference::StagesOnly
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
