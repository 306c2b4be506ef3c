//! What a plot shows beside a signal: the limits that move, and the tables and references that the model reads.

use super::explain::Scene;
use crate::expr::{Binary, Id, Node, Tier};
use crate::model::Model;
use crate::solution::Overlay;

/// More could not be read, and each takes a pass over the rows.
const MOST: usize = 200;

pub struct Overlays {
    /// For each: its value, and the condition under which it applies, or its value again.
    nodes: Vec<Id>,
    pub drawn: Vec<Overlay>,
}

impl Overlays {
    pub fn new(model: &Model) -> Overlays {
        let (graph, mut all) = (&model.graph, Vec::new());
        let states = model.written_states().iter().zip(&model.components).map(|(state, own)| (&state.name, own.leaf));
        let columns: Vec<(&String, Id)> =
            states.chain(model.outputs.signals.iter().map(|signal| (&signal.name, signal.node))).collect();
        let overlay = |column: Option<usize>, name: &str, is_limit: bool| Overlay {
            column,
            name: name.into(),
            is_limit,
            points: Vec::new(),
        };
        for constraint in &model.constraints {
            for limit in
                constraint.limits.iter().filter(|limit| limit.gate.is_some() || graph.tier(limit.node) > Tier::Constant)
            {
                let column = columns.iter().position(|own| *own.0 == limit.name);
                all.extend(column.map(|_| (overlay(column, &constraint.name, true), limit.node, limit.gate)));
            }
        }
        // What is taken from a signal is what that signal is meant to follow.
        let is_timed = |node: Id| {
            graph.tier(node) == Tier::Instant
                && !graph.depends(&[node], |id| {
                    id != model.clock.now && graph.node(id) == Node::Leaf && graph.tier(id) > Tier::Run
                })
        };
        let timed = model
            .outputs
            .signals
            .iter()
            .filter(|signal| is_timed(signal.node))
            .map(|signal| (signal.node, &signal.name));
        let references: indexmap::IndexMap<Id, &String> =
            model.tables.lookups.iter().map(|(&node, name)| (node, name)).chain(timed).take(MOST).collect();

        let differences = graph.ids().filter(|_| !references.is_empty()).filter_map(|id| match graph.node(id) {
            Node::Binary(Binary::Sub, a, b) => Some([(a, b), (b, a)]),
            _ => None,
        });
        for (signal, node) in
            differences.flatten().filter(|pair| references.contains_key(&pair.1) && !references.contains_key(&pair.0))
        {
            let column = columns.iter().position(|own| own.1 == signal);
            let is_new = column.is_some() && !all.iter().any(|own| (own.0.column, own.1) == (column, node));
            all.extend(is_new.then(|| (overlay(column, references[&node], false), node, None)));
        }
        for (&node, name) in model.tables.lookups.iter().take(MOST) {
            let is_shown = all.iter().any(|own| own.1 == node) || columns.iter().any(|own| own.1 == node);
            all.extend((!is_shown).then(|| (overlay(None, name, false), node, None)));
        }
        all.truncate(MOST);
        Overlays {
            nodes: all.iter().flat_map(|own| [own.1, own.2.unwrap_or(own.1)]).collect(),
            drawn: all.into_iter().map(|own| own.0).collect(),
        }
    }

    /// Carries each on along a recording.
    pub fn extend(&mut self, scene: &Scene) {
        if self.nodes.is_empty() {
            return;
        }
        let (mut evaluate, rows) = (scene.evaluator(&self.nodes), &scene.recording.rows);
        for (index, row) in rows.iter().enumerate() {
            // At a jump, each row belongs to the side that it lies on.
            let other =
                rows.get(index + 1).filter(|next| next[0] > row[0]).or(rows.get(index.wrapping_sub(1))).unwrap_or(row);
            let inside = [&[row[0] + 1e-6 * (other[0] - row[0])], &row[1..]].concat();
            for ((overlay, nodes), values) in
                self.drawn.iter_mut().zip(self.nodes.chunks(2)).zip(evaluate(&inside).chunks(2))
            {
                overlay
                    .points
                    .push((row[0], if nodes[0] == nodes[1] || values[1] != 0.0 { values[0] } else { f64::NAN }));
            }
        }
    }
}
