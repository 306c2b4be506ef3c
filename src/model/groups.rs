//! The parts of a model that belong together.

use super::analysis::OnOff;
use super::analysis::{Kink, Lift, NarrowFeatures, RunningKink, Switch};
use super::constraints::InstantWatch;
use super::data::Data;
use super::delays::{DelayedInput, Line};
use super::dynamics::Event;
use super::risk::RiskMeasure;
use super::sensors::{Estimated, Sensor};
use super::table::{Table, TableUse};
use super::timers::Timer;
use super::{Capture, Signal, Watch};
use crate::expr::Id;
use crate::problem::{Calendar, Integrator, Key, Mpc, Solver};
use indexmap::IndexMap;
use std::path::PathBuf;

/// What is told to the user, and changes no result.
#[derive(Clone, Debug, Default)]
pub struct Info {
    pub name: String,
    pub description: String,
    pub time_unit: Option<String>,
    pub calendar: Option<Calendar>,
    /// The data files that were read.
    pub files: Vec<PathBuf>,
    /// Each learned model's name, and its inputs in words.
    pub learned: Vec<(String, String)>,
    pub warnings: Vec<String>,
}

/// All that is not smooth in the dynamics.
#[derive(Clone, Debug, Default)]
pub struct Hybrid {
    pub events: Vec<Event>,
    pub timers: Vec<Timer>,
    pub switches: Vec<Switch>,
    pub time_tables: Vec<super::TimeTable>,
    /// The conditions under which constraints apply.
    pub gates: Vec<Id>,
    pub instant_watches: Vec<InstantWatch>,
    /// For a controller's inputs with a `min_hold`: the leaf for when each last switched.
    pub switch_times: Vec<(usize, Id)>,
    /// On a shrinking horizon, for each input with a `variation`: the leaf for how far it has moved already.
    pub past_moves: Vec<(usize, Id)>,
    pub lifts: Vec<Lift>,
    pub on_off: Vec<OnOff>,
    /// Each `variation` of a hold or linear input: that input, and the sum of its moves.
    pub variations: Vec<(usize, Id)>,
    pub narrow_features: NarrowFeatures,
    /// Whether the results can jump as the unknowns vary, for all that the expressions show.
    pub may_jump: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Delays {
    /// Inputs on a fixed grid, which are read from the plan again.
    pub inputs: Vec<DelayedInput>,
    /// Other signals, which are read from the simulation's own past.
    pub lines: Vec<Line>,
}

#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub by_name: IndexMap<String, Table>,
    pub uses: Vec<TableUse>,
    /// The value of each call of a table that changes with time, and the table's name.
    pub lookups: IndexMap<Id, String>,
}

#[derive(Clone, Debug, Default)]
pub struct Cost {
    /// Whether there is anything to optimise.
    pub is_given: bool,
    /// 1 to minimise and -1 to maximise. Inside, every cost is minimised.
    pub sign: f64,
    pub risk: RiskMeasure,
    /// For each entry of `[uncertain]` with `values`, their probabilities.
    pub chances: Vec<(String, Vec<f64>)>,
    pub terminal_kinks: Vec<Kink>,
    pub running_kinks: Vec<RunningKink>,
}

/// What a simulation reports besides its states.
#[derive(Clone, Debug, Default)]
pub struct Outputs {
    pub watches: Vec<Watch>,
    pub captures: Vec<Capture>,
    pub signals: Vec<Signal>,
    /// How many of the first signals are algebraic unknowns or outputs of the external model.
    pub solved_signals: usize,
    /// What is evaluated at the final time: the first entries of a simulation's results.
    pub readings: Vec<(Key, Id)>,
}

/// What is measured of a plant, and what is to be learnt from that.
#[derive(Clone, Debug, Default)]
pub struct Estimation {
    /// The standard deviation of each state's measurement.
    pub noise: Vec<f64>,
    pub sensors: Vec<Sensor>,
    pub estimated: Vec<Estimated>,
    pub data: Option<Data>,
}

/// The file's tables of settings, checked.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub solver: Solver,
    pub integrator: Integrator,
    pub mpc: Mpc,
    pub period: Option<f64>,
}
