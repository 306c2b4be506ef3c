//! Finds the tables of time in a fit. A log has knots by the thousand, and they are known before the simulation.

use crate::expr::{Binary, Graph, Id, Node, Stair, Tier};
use crate::model::TimeTable;
use std::collections::HashMap;

pub struct TimeTables<'a> {
    pub now: Id,
    /// As `Builder::own_tables`.
    pub scenarios: &'a HashMap<usize, usize>,
    pub found: Vec<TimeTable>,
}

/// A node less the time, if that is the same throughout a simulation.
fn shift(graph: &mut Graph, mut id: Id, now: Id) -> Option<Id> {
    let mut shift = graph.number(0.0);
    while id != now {
        (id, shift) = match graph.node(id) {
            Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) if graph.tier(b) <= Tier::Run => {
                (a, graph.binary(op, shift, b))
            }
            Node::Binary(Binary::Add, a, b) if graph.tier(a) <= Tier::Run => (b, graph.add(shift, a)),
            _ => return None,
        };
    }
    Some(shift)
}

impl TimeTables<'_> {
    /// The leaf that stands for a node, if that is the cell of such a table.
    pub fn cell(&mut self, graph: &mut Graph, node: Node) -> Option<Id> {
        let Node::Stair(Stair::Cell(knots), argument) = node else { return None };
        let shift = shift(graph, argument, self.now)?;
        let known =
            self.found.iter().find(|table| (table.knots, table.shift) == (knots, shift)).map(|table| table.cell);
        Some(known.unwrap_or_else(|| {
            let cell = graph.leaf(Tier::Interval);
            self.found.push(TimeTable { knots, shift, cell, scenario: self.scenarios.get(&knots).copied() });
            cell
        }))
    }
}
