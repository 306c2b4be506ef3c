//! Finds the terms of a cost or constraint that are a maximum of smoother pieces, so the search can keep them exact.

use crate::expr::{Binary, Graph, Id, Node, Tier, Unary};
use crate::model::Component;
use crate::model::build::Builder;
use crate::problem::Key;

/// Bounds the walk over a graph whose shared nodes can be reached in very many ways.
const MOST_VISITS: usize = 20_000;

#[derive(Clone, Copy, Debug)]
pub enum Piece {
    Reading(usize),
    /// Every window's peak of a watch.
    Windows(usize),
}

/// A term `weight * max(pieces)`, where the weight is an expression of constants.
#[derive(Clone, Debug)]
pub struct Kink {
    pub weight: Id,
    pub pieces: Vec<Piece>,
}

/// A term of the running cost whose pieces are fixed over an interval, so that each interval has a kink of its own.
#[derive(Clone, Debug)]
pub struct RunningKink {
    pub weight: Id,
    pub pieces: Vec<Id>,
    /// The component that integrates the term's remaining factor.
    pub component: usize,
}

/// `weight * factor * max(pieces)`.
struct Term {
    weight: Id,
    factor: Id,
    pieces: Vec<Id>,
}

/// What `root` is the largest of, or with `Min`, the smallest.
fn flatten(graph: &mut Graph, root: Id, op: Binary) -> Vec<Id> {
    let inner = graph.reachable(&[root], |id| matches!(graph.node(id), Node::Binary(found, ..) if found == op));
    let mut pieces = Vec::new();
    for id in inner {
        match graph.node(id) {
            Node::Binary(found, ..) if found == op => {}
            Node::Unary(Unary::Abs, a) if op == Binary::Max => pieces.extend([a, graph.neg(a)]),
            _ => pieces.push(id),
        }
    }
    pieces
}

fn terms(graph: &mut Graph, root: Id, wanted: impl Fn(&Graph, Id) -> bool) -> Vec<Term> {
    let mut kinked = vec![false; graph.size()];
    for id in graph.reachable(&[root], |_| true) {
        let within = |child: Id| kinked[child.index()];
        kinked[id.index()] = wanted(graph, id)
            || match graph.node(id) {
                Node::Binary(Binary::Add | Binary::Sub, a, b) => within(a) || within(b),
                // A product of kinks, such as a square, is not a maximum of smooth pieces.
                Node::Binary(Binary::Mul, a, b) => within(a) != within(b),
                Node::Binary(Binary::Div, a, _) | Node::Unary(Unary::Neg, a) => within(a),
                _ => false,
            };
    }
    let one = graph.number(1.0);
    let (mut found, mut open) = (Vec::new(), vec![(root, one, one)]);
    for _ in 0..MOST_VISITS {
        let Some((id, weight, factor)) = open.pop() else { break };
        match graph.node(id) {
            _ if !kinked[id.index()] => {}
            Node::Binary(Binary::Add, a, b) => open.extend([(b, weight, factor), (a, weight, factor)]),
            Node::Binary(Binary::Sub, a, b) => open.extend([(b, graph.neg(weight), factor), (a, weight, factor)]),
            Node::Unary(Unary::Neg, a) => open.push((a, graph.neg(weight), factor)),
            Node::Binary(op @ (Binary::Mul | Binary::Div), a, b) => {
                let (inner, other) = if kinked[a.index()] { (a, b) } else { (b, a) };
                open.push(match graph.tier(other) {
                    Tier::Constant => (inner, graph.binary(op, weight, other), factor),
                    _ => (inner, weight, graph.binary(op, factor, other)),
                });
            }
            Node::Binary(Binary::Min, ..) => {
                let pieces = flatten(graph, id, Binary::Min).into_iter().map(|piece| graph.neg(piece)).collect();
                found.push(Term { weight: graph.neg(weight), factor, pieces });
            }
            _ => found.push(Term { weight, factor, pieces: flatten(graph, id, Binary::Max) }),
        }
    }
    found
}

fn is_corner(graph: &Graph, id: Id) -> bool {
    graph.tier(id) > Tier::Constant
        && matches!(graph.node(id), Node::Unary(Unary::Abs, _) | Node::Binary(Binary::Min | Binary::Max, ..))
}

impl Builder<'_> {
    /// The kinks of an expression that is evaluated at the final time.
    pub fn kinks(&mut self, key: &Key, root: Id) -> Vec<Kink> {
        let peaks: Vec<Id> = self.model.outputs.watches.iter().map(|watch| watch.peak).collect();
        let found = terms(&mut self.model.graph, root, |graph, id| is_corner(graph, id) || peaks.contains(&id));
        let mut piece = |factor: Id, id: Id| {
            let node = self.model.graph.mul(factor, id);
            peaks
                .iter()
                .position(|&peak| peak == node)
                .map_or_else(|| Piece::Reading(self.reading(key, node)), Piece::Windows)
        };
        found
            .into_iter()
            .map(|term| Kink {
                weight: term.weight,
                pieces: term.pieces.iter().map(|&id| piece(term.factor, id)).collect(),
            })
            .collect()
    }

    pub fn running_kinks(&mut self, running: Id) {
        let model = &mut self.model;
        let held_corner = |graph: &Graph, id: Id| is_corner(graph, id) && graph.tier(id) < Tier::Instant;
        for Term { weight, factor, pieces } in terms(&mut model.graph, running, held_corner) {
            model.cost.running_kinks.push(RunningKink { weight, pieces, component: model.components.len() });
            let leaf = model.graph.leaf(Tier::Instant);
            model.components.push(Component {
                key: Key::new("cost.running"),
                leaf,
                rate: factor,
                controlled: false,
                is_violation: false,
            });
        }
    }
}
