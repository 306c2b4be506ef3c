//! A model under construction. The file for each table of the problem adds its own methods.

use super::log::Log;
use crate::expr::{Array, Edge, Function, Id, Shape, Stair, Tier};
use crate::model::constants::Scenario;
use crate::model::external::Outline;
use crate::model::source::Source;
use crate::model::{Model, Signal};
use crate::problem::{Document, Key, ProblemFile};
use indexmap::IndexMap;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

pub struct Builder<'a> {
    pub document: &'a Document,
    pub file: &'a ProblemFile,
    pub model: Model,
    pub scenarios: Vec<Scenario>,
    /// The plant's constants, where the file gives it any of its own.
    pub plant: Option<Scenario>,
    /// The constants that an estimator changes or that have a range, and those that follow from them.
    pub moving: HashSet<usize>,
    /// The experiments of `[data]`, one for each scenario.
    pub logs: Vec<Log>,
    /// The shape of each entry of `[measurements]`.
    pub sensor_shapes: Vec<Shape>,
    /// The inputs that those have logged.
    pub logged: Vec<Signal>,
    /// What the external model's description says, and how to read one. Its faults are reported when it is started.
    pub outline: Outline,
    pub read_outline: fn(&std::path::Path) -> Outline,
    pub declared: IndexMap<String, Key>,
    /// The nodes of each number and each element, and of each declared name as a whole.
    pub names: HashMap<String, Id>,
    pub arrays: HashMap<String, Array<Id>>,
    pub functions: IndexMap<String, (Arc<Function>, Source)>,
    pub learned: IndexMap<String, super::learned::LearnedFunction>,
    /// The definitions and feedback laws that have yet to be lowered, in order.
    pub pending: Vec<(String, Source)>,
    /// The values of nodes that were needed at load.
    pub known: HashMap<Id, f64>,
    /// The overrides of elements that have been applied.
    pub patched: HashSet<Key>,
    /// Each declared state's shape, and its elements among the model's states.
    pub states: IndexMap<String, (Shape, Range<usize>)>,
    /// For each delayed signal: what is delayed, and by how much.
    pub delayed: HashMap<Id, (Id, Id)>,
    /// What `der(state)` stands for.
    pub rates: HashMap<Id, Id>,
    /// For each argument of `hour` and `weekday`: the local time in seconds, which their calls share.
    pub wall_seconds: HashMap<Id, Id>,
    pub continuous_tables: HashSet<Stair>,
    /// For the knots of each table that only one scenario reads, that scenario.
    pub own_tables: HashMap<usize, usize>,
    /// The leaves of `peak`, `at` and `initial`, by whether it is a peak, the time and the argument.
    pub summaries: HashMap<(bool, Option<Id>, Id), Id>,
    /// The leaf for the slack of each argument that has an edge.
    pub slacks: HashMap<(Id, Edge), Id>,
    pub plan_leaves: HashMap<usize, Id>,
}

impl Builder<'_> {
    pub fn warn(&mut self, warning: String) {
        if !self.model.info.warnings.contains(&warning) {
            self.model.info.warnings.push(warning);
        }
    }

    /// The leaf for a position in the plan.
    pub fn plan_leaf(&mut self, at: usize) -> Id {
        *self.plan_leaves.entry(at).or_insert_with(|| {
            let leaf = self.model.graph.leaf(Tier::Run);
            self.model.plan_leaves.push((leaf, at));
            leaf
        })
    }

    /// Has `node` evaluated at the final time, and returns its position in the results.
    pub fn reading(&mut self, key: &Key, node: Id) -> usize {
        self.model.outputs.readings.push((key.clone(), node));
        self.model.outputs.readings.len() - 1
    }
}
