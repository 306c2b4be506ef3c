//! The checked problem: names resolved, and f, L, g, h, Φ and the inputs as nodes of one graph.

mod analysis;
mod build;
mod built_in;
mod constants;
mod constraints;
mod contacts;
mod data;
mod delays;
mod domain;
mod dynamics;
mod external;
mod forms;
mod groups;
mod holds;
mod input;
mod order;
mod plan;
mod recourse;
mod risk;
mod sensors;
mod source;
mod table;
mod timers;
mod timing;

pub use analysis::{Kink, Obstacle, OnOff, Piece, Switch};
pub use build::ascend;
pub use constants::{Follower, Range, Scenario};
pub use constraints::{Constraint, Limit, Part, TOLERANCE, Written};
pub use contacts::{Complementarity, Entry, Order, Slip, SlipKind, Unilateral};
pub use delays::{Arc as TraceArc, DelayedInput, Origin as LineOrigin, Trace};
pub use domain::{Domain, Levels};
pub use dynamics::Event;
pub use external::{Backend, External, Outline};
pub use forms::Plateaus;
pub use input::{Input, value_at};
pub use plan::{Layout, Plan};
pub use risk::RiskMeasure;
pub use sensors::{Estimated, Place, Sensor};
pub use table::{Spline, Table, TimeTable};
pub use timing::End;

use crate::expr::{Graph, Id, ScalarProgram, Tier};
use crate::problem::Key;
use constants::Constants;
use dynamics::Implicit;
use groups::{Cost, Delays, Estimation, Hybrid, Info, Outputs, Settings, Tables};

/// What a model is built for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    OpenLoop,
    /// The horizon moves, so a waypoint outside it does not apply.
    Controller,
    /// The system that a closed loop drives, with its own constants and disturbances.
    Plant,
    /// The controller's own dynamics, which an estimator drives as the plant was driven.
    Observer,
}

impl Role {
    /// Whether it follows a given plan, one period at a time.
    pub fn is_driven(self) -> bool {
        matches!(self, Role::Plant | Role::Observer)
    }
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub unit: Option<String>,
    /// Of what a plan holds, which is the logarithm of a variable that is `logarithmic`.
    pub domain: Domain,
    /// If it is searched in its logarithm: its own bounds.
    pub logarithmic: Option<(f64, f64)>,
    /// If each experiment has one of its own: their common name, and its scenario.
    pub experiment: Option<(String, usize)>,
}

impl Variable {
    /// Its value in the user's units, from what a plan holds.
    pub fn value(&self, planned: f64) -> f64 {
        match self.logarithmic {
            Some((min, _)) if planned <= self.domain.min => min,
            Some((_, max)) if planned >= self.domain.max => max,
            Some((min, max)) => planned.exp().clamp(min, max),
            None => planned,
        }
    }

    pub fn planned(&self, value: f64) -> f64 {
        if self.logarithmic.is_some() { value.max(f64::MIN_POSITIVE).ln() } else { value }
    }

    /// In the user's units.
    pub fn own_domain(&self) -> Domain {
        let [min, max, guess] = [self.domain.min, self.domain.max, self.domain.guess].map(|own| self.value(own));
        Domain { min, max, guess, ..self.domain.clone() }
    }
}

#[derive(Clone, Debug)]
pub struct State {
    pub name: String,
    pub unit: Option<String>,
    pub initial: Id,
    /// A function of time, on the guessed horizon.
    pub guess: Option<Id>,
    pub kind: StateKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateKind {
    Written,
    /// Holds the next value of this sampled state.
    Next(usize),
    Integral,
}

/// One component of the augmented ODE.
#[derive(Clone, Debug)]
pub struct Component {
    /// Where the file defines the rate.
    pub key: Key,
    pub leaf: Id,
    pub rate: Id,
    /// Whether its error limits the step. A progressive violation only guides the search, and peaks decide.
    pub controlled: bool,
    pub is_violation: bool,
}

/// A signal whose maximum over time is tracked: a side of a path constraint, or the argument of `peak`.
#[derive(Clone, Debug)]
pub struct Watch {
    pub key: Key,
    pub node: Id,
    /// The leaf that receives the maximum.
    pub peak: Id,
    /// Whether it matters only near zero, as a constraint's residual does.
    pub is_residual: bool,
    /// Whether five samples of a step determine it exactly.
    pub is_quartic: bool,
}

/// A value taken at one time, for `initial` and `at`.
#[derive(Clone, Debug)]
pub struct Capture {
    /// `None` is the start.
    pub time: Option<Id>,
    pub node: Id,
    pub leaf: Id,
}

/// A column of `trajectory.csv` after the states.
#[derive(Clone, Debug)]
pub struct Signal {
    pub name: String,
    pub node: Id,
}

/// The leaves that tell time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    pub now: Id,
    pub start: Id,
    /// The scenario's final time, or the latest that its end event may come.
    pub end: Id,
    /// 1 once the end event has fired.
    pub ended: Id,
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    pub info: Info,
    pub role: Role,
    pub graph: Graph,
    pub clock: Clock,
    pub start: f64,
    pub end: End,
    pub constants: Constants,
    pub variables: Vec<Variable>,
    pub inputs: Vec<Input>,
    /// Those of the file, then the hidden ones.
    pub states: Vec<State>,
    /// The states, then the running cost, the violations and the weights of kinks.
    pub components: Vec<Component>,
    pub implicit: Implicit,
    pub hybrid: Hybrid,
    pub contacts: contacts::Contacts,
    pub delays: Delays,
    pub tables: Tables,
    pub external: Option<External>,
    pub cost: Cost,
    pub constraints: Vec<Constraint>,
    pub outputs: Outputs,
    /// Leaves that take their value from a plan, with their position in it.
    pub plan_leaves: Vec<(Id, usize)>,
    pub layout: Layout,
    pub estimation: Estimation,
    pub settings: Settings,
    pub as_written: analysis::AsWritten,
    pub forms: forms::Forms,
}

impl Model {
    /// Positions among the readings, which the final states follow.
    pub const COST: usize = 0;
    pub const FINAL_TIME: usize = 1;
    pub const RUNNING_COST: usize = 2;
    pub const FINAL_STATE: usize = 3;

    /// The states that the file declares.
    pub fn written_states(&self) -> &[State] {
        &self.states[..self.states.partition_point(|state| state.kind == StateKind::Written)]
    }

    pub fn ends_at_an_event(&self) -> bool {
        matches!(self.end, End::Event(_))
    }

    /// Whether a state can jump.
    pub fn has_resets(&self) -> bool {
        !(self.hybrid.events.is_empty() && self.hybrid.timers.is_empty())
    }

    /// The states that events and clocks set, and the values.
    pub fn resets(&self) -> impl Iterator<Item = &(usize, Id)> {
        let timed = self.hybrid.timers.iter().flat_map(|timer| timer.on_arrival.iter().chain(&timer.on_leaving));
        self.hybrid.events.iter().flat_map(|event| &event.resets).chain(timed)
    }

    /// Everything that is evaluated within a step and steers it: rates, equations, watches and guards.
    pub fn stepped_nodes(&self) -> Vec<Id> {
        let rates = self.components.iter().filter(|component| component.controlled).map(|component| component.rate);
        let signals = self
            .outputs
            .watches
            .iter()
            .map(|watch| watch.node)
            .chain(self.hybrid.switches.iter().map(|switch| switch.guard));
        rates.chain(signals).chain(self.implicit.residuals.iter().copied()).collect()
    }

    /// The readings that the last stage needs: the cost, then the boundary constraints' rows.
    pub fn final_rows(&self) -> impl Iterator<Item = usize> {
        let enforced = self.constraints.iter().filter(|constraint| constraint.is_staged());
        let parts = enforced.flat_map(|constraint| &constraint.parts).filter(|part| part.watch.is_none());
        [Model::COST].into_iter().chain(parts.map(|part| part.row))
    }

    /// The states that only count time, as the age of a dose does.
    pub fn clock_states(&self) -> impl Iterator<Item = Id> {
        let states = self.components[..self.states.len()].iter();
        states.filter(|state| self.graph.tier(state.rate) == Tier::Constant).map(|state| state.leaf)
    }

    /// The longest time that a simulation can cover.
    pub fn longest_span(&self) -> f64 {
        self.end.latest() - self.start
    }

    /// Room for evaluating nodes one point at a time, with the constants filled in and no mode held.
    pub fn scalar_values(&self, scenario: &Scenario) -> Vec<f64> {
        let mut values = vec![0.0; self.graph.size()];
        self.hybrid.switches.iter().for_each(|switch| values[switch.mode.index()] = f64::NAN);
        self.load_constants(scenario, &mut values);
        values
    }

    /// The values of nodes that depend on constants alone.
    pub fn constant_values(&self, scenario: &Scenario, nodes: &[Id]) -> Vec<f64> {
        let mut values = if nodes.is_empty() { Vec::new() } else { self.scalar_values(scenario) };
        ScalarProgram::new(&self.graph, nodes).run(&self.graph, &mut values);
        nodes.iter().map(|node| values[node.index()]).collect()
    }

    pub fn load_constants(&self, scenario: &Scenario, values: &mut [f64]) {
        for (leaf, value) in self.constants.leaves.iter().zip(&scenario.constants) {
            values[leaf.index()] = *value;
        }
    }

    pub fn load_plan(&self, plan: &Plan, scenario: usize, values: &mut [f64]) {
        values[self.clock.end.index()] = plan.numbers[self.layout.ends + scenario];
        for &(leaf, at) in &self.plan_leaves {
            values[leaf.index()] = plan.numbers[at];
        }
    }
}
