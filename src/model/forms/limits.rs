//! Makes a path constraint continuous whose limit jumps with the state, as a speed limit does with position.
//!
//! A descent cannot see such a limit until a step has broken it. "r ≤ 0 wherever a < s < b" is the same set as
//! min(r, s − a, b − s) ≤ 0, which it sees coming.

use super::sought_nodes;
use crate::expr::{Binary, Graph, Id, Node, Stair, Tier};
use crate::model::Model;
use std::collections::HashSet;

/// Each piece adds corners at which every step must stop.
const MOST_PIECES: usize = 32;
/// A limit starts to show at about the inverse of this share of its guard's range.
const STEEPNESS: f64 = 10.0;
/// Each piece begins this much early, as a residual, so that no tolerance lets a plan into it at the wrong value.
const OVERLAP: f64 = 1e-5;

/// One value of a jumping node, and where it has that: where all of `depths` are positive.
struct Mode {
    value: f64,
    depths: Vec<Id>,
}

fn depth(graph: &mut Graph, (above, below): (Id, Id), range: Id, size: f64) -> Id {
    let distance = graph.sub(above, below);
    let share = graph.div(distance, range);
    let steep = graph.with(Binary::Mul, share, STEEPNESS * size);
    graph.with(Binary::Add, steep, OVERLAP * size)
}

fn modes_of_test(graph: &mut Graph, (lesser, greater): (Id, Id)) -> Vec<Mode> {
    let threshold = [lesser, greater].into_iter().find(|&side| graph.tier(side) == Tier::Constant);
    let (threshold, one) = (threshold.unwrap_or_else(|| graph.number(1.0)), graph.number(1.0));
    let magnitude = graph.abs(threshold);
    let range = graph.binary(Binary::Max, magnitude, one);
    let mode = |(value, sides)| Mode { value, depths: vec![depth(graph, sides, range, 1.0)] };
    [(1.0, (greater, lesser)), (0.0, (lesser, greater))].map(mode).into()
}

/// `size` is that of the table's values.
fn modes_of_table(graph: &mut Graph, knots: &[f64], argument: Id, size: f64) -> Vec<Mode> {
    let span = knots[knots.len() - 1] - knots[0];
    let range = graph.number(if span > 0.0 { span } else { knots[0].abs().max(1.0) });
    let knots: Vec<Id> = knots.iter().map(|&knot| graph.number(knot)).collect();
    let mode = |cell: usize| {
        let (after, before) =
            (cell.checked_sub(1).map(|at| (argument, knots[at])), knots.get(cell).map(|&end| (end, argument)));
        Mode {
            value: cell as f64,
            depths: after.into_iter().chain(before).map(|sides| depth(graph, sides, range, size)).collect(),
        }
    };
    (0..=knots.len()).map(mode).collect()
}

struct Splitter<'a> {
    graph: &'a mut Graph,
    is_sought: Vec<bool>,
    continuous_tables: &'a HashSet<Stair>,
}

impl Splitter<'_> {
    /// The tests and the cells of step tables under `root` that move with the state, each with its modes.
    fn jumps(&mut self, root: Id) -> Vec<(Id, Vec<Mode>)> {
        let (read, mut found) = (self.graph.reachable(&[root], |_| true), Vec::new());
        for &id in read.iter().filter(|id| self.is_sought.get(id.index()) == Some(&true)) {
            match self.graph.node(id) {
                _ if self.graph.tier(id) < Tier::Instant => {}
                Node::Binary(Binary::Less | Binary::AtMost, a, b) => {
                    found.push((id, modes_of_test(self.graph, (a, b))))
                }
                Node::Stair(stair @ Stair::Cell(knots), argument) if !self.continuous_tables.contains(&stair) => {
                    let values = read.iter().flat_map(|&user| match self.graph.node(user) {
                        Node::Gather(array, cell) if cell == id => self.graph.array(array).values(),
                        _ => Vec::new(),
                    });
                    let (size, knots) =
                        (values.fold(1.0, |most: f64, value| most.max(value.abs())), self.graph.array(knots).values());
                    found.extend(
                        (knots.len() < MOST_PIECES).then(|| (id, modes_of_table(self.graph, &knots, argument, size))),
                    );
                }
                _ => {}
            }
        }
        found
    }

    /// The largest of the pieces, one for each combination of modes. `None` if there is no jump, or too many.
    fn split(&mut self, root: Id) -> Option<Id> {
        let jumps = self.jumps(root);
        let count = jumps
            .iter()
            .try_fold(1usize, |count, (_, modes)| Some(count * modes.len()).filter(|count| *count <= MOST_PIECES))?;
        let piece = |mut number: usize| {
            let (mut fixed, mut terms) = (Vec::new(), vec![root]);
            for (jump, modes) in &jumps {
                let mode = &modes[number % modes.len()];
                number /= modes.len();
                fixed.push((*jump, self.graph.number(mode.value)));
                terms.extend(&mode.depths);
            }
            let terms = self.graph.substitute(&terms, &fixed);
            self.graph.fold(Binary::Min, &terms, 0.0)
        };
        let pieces: Vec<Id> = (0..count).filter(|_| count > 1).map(piece).collect();
        (count > 1).then(|| self.graph.fold(Binary::Max, &pieces, 0.0))
    }
}

/// Returns the watches that have changed.
pub fn make_continuous(model: &mut Model, continuous_tables: &HashSet<Stair>) -> Vec<usize> {
    let (is_sought, mut changed) = (sought_nodes(model), Vec::new());
    let mut splitter = Splitter { graph: &mut model.graph, is_sought, continuous_tables };
    for (index, watch) in model.outputs.watches.iter_mut().enumerate().filter(|(_, watch)| watch.is_residual) {
        // A residual is a gap over a positive scale, and a jump of that scale moves no zero.
        let new = match splitter.graph.node(watch.node) {
            Node::Binary(Binary::Div, gap, scale) => splitter.split(gap).map(|gap| splitter.graph.div(gap, scale)),
            _ => splitter.split(watch.node),
        };
        changed.extend(new.map(|_| index));
        watch.node = new.unwrap_or(watch.node);
    }
    changed
}
