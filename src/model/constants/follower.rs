//! Keeps derived constants true while an estimator, or a search of ranges, changes those that they come from.

use super::{Constants, Plain, Scenario};
use crate::error::Result;
use crate::expr::{Array, Graph, Id, ScalarProgram, Tier, expand};
use crate::model::order::dependency_order;
use crate::model::source::Source;
use crate::problem::Document;
use indexmap::IndexMap;

#[derive(Clone)]
pub struct Follower {
    graph: Graph,
    program: ScalarProgram,
    values: Vec<f64>,
    /// The leaf and the position of each constant that leads.
    leaves: Vec<(Id, usize)>,
    /// The position and the node of each constant that moves, the estimated ones included.
    moving: Vec<(usize, Id)>,
}

impl Follower {
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.moving.iter().map(|own| own.0)
    }

    /// Leaders beyond the `estimates` keep the values that they have in `constants`.
    pub fn apply(&mut self, estimates: &[f64], constants: &mut [f64]) {
        for (index, &(leaf, at)) in self.leaves.iter().enumerate() {
            self.values[leaf.index()] = estimates.get(index).copied().unwrap_or(constants[at]);
        }
        self.program.run(&self.graph, &mut self.values);
        self.moving.iter().for_each(|&(at, node)| constants[at] = self.values[node.index()]);
    }
}

impl Constants {
    /// `scenario` holds the values, with its number unless it is the nominal one. Those in `fixed` follow nothing.
    pub fn follower(
        &self,
        document: &Document,
        (number, scenario): (Option<usize>, &Scenario),
        estimated: &[usize],
        fixed: &[(usize, f64)],
    ) -> Result<Follower> {
        let changes = number.map_or(&[][..], |number| &self.bases[number % self.bases.len()].changes);
        let mut sources: Vec<&Source> = self.sources.values().collect();
        changes
            .iter()
            .filter(|change| change.indices.is_none())
            .for_each(|change| sources[change.declared] = &change.source);
        let needs =
            |source: &&Source| source.syntax.names().filter_map(|name| self.sources.get_index_of(name)).collect();
        let uses: Vec<Vec<usize>> = sources.iter().map(needs).collect();
        let value_of = |declared: usize| {
            let (shape, first) = self.shapes[declared];
            Array::new(shape, scenario.constants[first..first + shape.count()].iter().copied())
        };
        let mut plain = Plain { graph: Graph::default(), constants: self, value_of: &value_of, seen: IndexMap::new() };
        let leaves: Vec<Id> = estimated.iter().map(|_| plain.graph.leaf(Tier::Constant)).collect();
        let (mut moving, mut moves) = (Vec::new(), vec![false; sources.len()]);
        for declared in dependency_order(&uses).unwrap_or_default() {
            let ((shape, first), source) = (self.shapes[declared], sources[declared]);
            let positions = first..first + shape.count();
            let is_derived = uses[declared].iter().any(|&used| moves[used]);
            moves[declared] = is_derived || estimated.iter().any(|at| positions.contains(at));
            if !moves[declared] {
                continue;
            }
            let derived = is_derived.then(|| expand(&mut plain, &source.syntax, source.syntax.root())).transpose();
            let derived = derived.map_err(|fault| source.fault(document, &fault))?;
            let patches = changes.iter().chain(&self.elements).filter(|change| change.declared == declared);
            let patched: Vec<usize> = patches.filter_map(|change| shape.place(change.indices.as_ref()?).ok()).collect();
            let node = |place: usize| {
                let is_set = patched.contains(&place) || fixed.iter().any(|own| own.0 == first + place);
                let own = estimated.iter().position(|&at| at == first + place).map(|index| leaves[index]);
                let followed = derived.as_ref().filter(|_| !is_set).map(|array| array.at(place));
                own.or(followed).unwrap_or_else(|| plain.graph.number(scenario.constants[first + place]))
            };
            let nodes: Vec<Id> = (0..shape.count()).map(node).collect();
            moving.extend((first..).zip(nodes.iter().copied()).filter(|own| plain.graph.literal(own.1).is_none()));
            plain.seen.insert(declared, Array::new(shape, nodes));
        }
        let program = ScalarProgram::new(&plain.graph, &moving.iter().map(|own| own.1).collect::<Vec<Id>>());
        Ok(Follower {
            values: vec![0.0; plain.graph.size()],
            graph: plain.graph,
            program,
            leaves: leaves.into_iter().zip(estimated.iter().copied()).collect(),
            moving,
        })
    }
}
