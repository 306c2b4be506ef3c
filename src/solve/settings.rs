//! The file's `[solver]` table as MADS takes it, and when the horizon is split.

use crate::model::Model;
use crate::optim::{Poll, Search, Settings};
use crate::problem::{PollName, SearchName};

/// Past this growth of errors, the last digits of the unknowns decide where the trajectory ends.
pub const HOPELESS: f64 = 1e7;

/// Whether the solver is free to use multiple shooting, and can.
pub fn may_split(model: &Model) -> bool {
    model.settings.solver.shooting.is_none() && model.may_be_split()
}

/// A segment for each tenfold growth of errors.
pub fn segments_for(growth: f64) -> usize {
    growth.log10().ceil().min(100.0) as usize
}

pub fn settings(model: &Model) -> Settings {
    let (solver, defaults) = (&model.settings.solver, Settings::default());
    let search = |name: &SearchName| match name {
        SearchName::Model => Search::Model,
        SearchName::Covariance => Search::Covariance,
        SearchName::Discrete => Search::Discrete,
        SearchName::Intervals => Search::Intervals,
    };
    let is_expensive = model.external.is_some();
    Settings {
        seed: solver.seed.map_or(0, |seed| seed.0),
        max_simulations: solver
            .max_simulations
            .map_or(if solver.max_time.is_some() { u64::MAX } else { defaults.max_simulations }, |most| most.0),
        target: solver.target.map(|target| model.cost.sign * target),
        initial_frame: solver.initial_frame.unwrap_or(defaults.initial_frame),
        min_frame: solver.min_frame.unwrap_or(if is_expensive { 1e-3 } else { defaults.min_frame }),
        tau: solver.tau.unwrap_or(defaults.tau),
        poll: match solver.poll {
            None | Some(PollName::Ortho2n) => Poll::Ortho2n,
            Some(PollName::OrthoNPlus1) => Poll::OrthoNPlus1,
            Some(PollName::Ltmads) => Poll::Ltmads,
            Some(PollName::Coordinate) => Poll::Coordinate,
        },
        opportunistic: solver.opportunistic.unwrap_or(defaults.opportunistic),
        searches: solver.searches.as_ref().map_or(defaults.searches, |names| names.iter().map(search).collect()),
        restarts: solver.restarts.map(|most| most.0 as usize),
        precision: if is_expensive { 1e-6 } else { defaults.precision },
        most_growth: if may_split(model) { HOPELESS } else { f64::INFINITY },
        ..Settings::default()
    }
}
