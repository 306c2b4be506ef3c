//! Lets an argument that is outside its function's domain by no more than its own error count as on the edge.
//!
//! An empty tank's level is 0 only to within the integrator's tolerance, and `sqrt` of it must not be NaN. Each such
//! argument gets a leaf for its slack, which the simulator sets.

use super::builder::Builder;
use crate::expr::{Binary, Edge, Graph, Id, Node, Tier, Unary};

/// Bounds the walk over a long sum.
const MOST_TERMS: usize = 64;

/// Whether every term of a sum that changes within a step is a square.
fn is_sum_of_squares(graph: &Graph, sum: Id) -> bool {
    let is_sum = |id: Id| matches!(graph.node(id), Node::Binary(Binary::Add, ..));
    let terms = graph.reachable(&[sum], is_sum);
    let is_fit = |&id: &Id| {
        is_sum(id)
            || graph.tier(id) < Tier::Instant
            || matches!(graph.node(id), Node::Binary(Binary::Mul, a, b) if a == b)
    };
    terms.len() <= MOST_TERMS && terms.iter().all(is_fit)
}

fn is_length(graph: &Graph, id: Id) -> bool {
    match graph.node(id) {
        Node::Binary(Binary::Hypot, ..) => true,
        Node::Unary(Unary::Sqrt, a) => match graph.node(a) {
            Node::Binary(Binary::Snap(_), sum, _) => is_sum_of_squares(graph, sum),
            _ => is_sum_of_squares(graph, a),
        },
        _ => false,
    }
}

impl Builder<'_> {
    /// An operation that has just been added, with its argument snapped if it has such an edge.
    pub fn with_soft_edge(&mut self, id: Id) -> Id {
        let graph = &self.model.graph;
        let (argument, edge) = match graph.node(id) {
            Node::Unary(Unary::Sqrt, a) => (a, Edge::Zero),
            Node::Binary(Binary::Pow, a, b) if graph.literal(b).is_none_or(|power| power.fract() != 0.0) => {
                (a, Edge::Zero)
            }
            Node::Unary(Unary::Asin | Unary::Acos, a) => (a, Edge::Unit),
            Node::Unary(Unary::Acosh, a) => (a, Edge::One),
            Node::Binary(Binary::Div, a, b) if graph.tier(a) == Tier::Instant && is_length(graph, b) => {
                (b, Edge::Length)
            }
            _ => return id,
        };
        if graph.tier(argument) < Tier::Instant || matches!(graph.node(argument), Node::Binary(Binary::Snap(_), ..)) {
            return id;
        }
        let graph = &mut self.model.graph;
        let slack = *self.slacks.entry((argument, edge)).or_insert_with(|| graph.leaf(Tier::Instant));
        let snapped = graph.binary(Binary::Snap(edge), argument, slack);
        match graph.node(id) {
            Node::Binary(op @ Binary::Div, a, _) => graph.binary(op, a, snapped),
            Node::Binary(op, _, b) => graph.binary(op, snapped, b),
            node => graph.insert(node.map(|_| snapped)),
        }
    }
}
