//! A model under construction. The file for each table of the problem adds its own methods.

use super::table::Table;
use super::{Model, Scenario};
use crate::expr::{Edge, Id, Stair, Tier};
use crate::problem::{Document, Key, ProblemFile};
use indexmap::IndexMap;
use std::collections::{HashMap, HashSet};

pub struct Builder<'a> {
    pub document: &'a Document,
    pub file: &'a ProblemFile,
    pub model: Model,
    pub scenarios: Vec<Scenario>,
    /// The plant's constants, where the file gives it any of its own.
    pub plant: Option<Scenario>,
    pub declared: IndexMap<String, Key>,
    pub names: HashMap<String, Id>,
    /// What `der(state)` stands for.
    pub rates: HashMap<String, Id>,
    pub tables: IndexMap<String, Table>,
    pub continuous_tables: HashSet<Stair>,
    /// The leaves of `peak`, `at` and `initial`, by whether it is a peak, the time and the argument.
    pub summaries: HashMap<(bool, Option<Id>, Id), Id>,
    /// The leaf for the slack of each argument that has an edge.
    pub slacks: HashMap<(Id, Edge), Id>,
    pub plan_leaves: HashMap<usize, Id>,
}

impl Builder<'_> {
    pub fn warn(&mut self, warning: String) {
        if !self.model.warnings.contains(&warning) {
            self.model.warnings.push(warning);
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
        self.model.readings.push((key.clone(), node));
        self.model.readings.len() - 1
    }
}
