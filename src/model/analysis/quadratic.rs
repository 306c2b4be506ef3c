//! The curvature of a quadratic form with cross terms, such as `dot(x, Q @ x)`, which no rule on single nodes shows.

use crate::expr::{Binary, Convexity, Curvature, Graph, Id, Node, Unary};
use indexmap::{IndexMap, IndexSet};
use nalgebra::DMatrix;

/// A larger form is left unknown, since its eigenvalues would take longer than most solves.
const MOST_OPERANDS: usize = 400;
/// An eigenvalue of the scaled matrix that is within this of 0, for each of its rows, is rounding.
const ROUNDING: f64 = 1e-12;

/// A node as a weighted sum of nodes that are no sums or multiples, in time linear in the graph.
fn terms(graph: &Graph, shapes: &[Convexity], root: Id) -> IndexMap<Id, f64> {
    let value = |id: Id| shapes[id.index()].value();
    let parts = |id: Id| match graph.node(id) {
        _ if shapes[id.index()].curvature == Curvature::Fixed => None,
        Node::Binary(Binary::Add, a, b) => Some(vec![(a, 1.0), (b, 1.0)]),
        Node::Binary(Binary::Sub, a, b) => Some(vec![(a, 1.0), (b, -1.0)]),
        Node::Unary(Unary::Neg, a) => Some(vec![(a, -1.0)]),
        node @ Node::Row { .. } => Some(graph.weighted_terms(node)),
        Node::Binary(Binary::Mul, a, b) => value(a).map(|own| vec![(b, own)]).or(value(b).map(|own| vec![(a, own)])),
        Node::Binary(Binary::Div, a, b) => value(b).map(|own| vec![(a, 1.0 / own)]),
        _ => None,
    };
    let is_open = |id: Id| matches!(graph.node(id), Node::List(..)) || parts(id).is_some();
    let mut weights = IndexMap::from([(root, 1.0)]);
    for id in graph.reachable(&[root], is_open).into_iter().rev() {
        if let Some((parts, weight)) = parts(id).and_then(|parts| Some((parts, weights.swap_remove(&id)?))) {
            parts.into_iter().for_each(|(part, factor)| *weights.entry(part).or_default() += weight * factor);
        }
    }
    weights.retain(|id, weight| *weight != 0.0 && shapes[id.index()].curvature != Curvature::Fixed);
    weights
}

/// The curvature of a sum in which products of affine nodes are taken together, and the other terms one by one.
pub fn curvature(graph: &Graph, shapes: &[Convexity], root: Id) -> Curvature {
    let (mut rest, mut operands, mut entries) = (Curvature::Affine, IndexSet::new(), Vec::new());
    let is_affine = |id: Id| shapes[id.index()].curvature == Curvature::Affine;
    for (id, weight) in terms(graph, shapes, root) {
        match graph.node(id) {
            Node::Binary(Binary::Mul, a, b) if is_affine(a) && is_affine(b) => {
                let right = terms(graph, shapes, b);
                for (first, left) in terms(graph, shapes, a) {
                    let row = operands.insert_full(first).0;
                    entries
                        .extend(right.iter().map(|(&id, own)| (row, operands.insert_full(id).0, weight * left * own)));
                }
            }
            _ if weight > 0.0 => rest = rest.plus(shapes[id.index()].curvature),
            _ => rest = rest.plus(shapes[id.index()].curvature.negated()),
        }
        if rest == Curvature::Unknown || operands.len() > MOST_OPERANDS {
            return Curvature::Unknown;
        }
    }
    let mut matrix = DMatrix::<f64>::zeros(operands.len(), operands.len());
    for (row, column, entry) in entries {
        matrix[(row, column)] += entry;
        matrix[(column, row)] += entry;
    }
    rest.plus(definiteness(matrix))
}

fn definiteness(mut matrix: DMatrix<f64>) -> Curvature {
    if matrix.iter().all(|entry| *entry == 0.0) {
        return Curvature::Affine;
    }
    // With a unit diagonal, rounding is judged alike whatever the operands' units.
    let scales = matrix.diagonal().map(|entry| entry.abs().sqrt());
    for ((row, column), entry) in
        (0..scales.len()).flat_map(|j| (0..scales.len()).map(move |i| (i, j))).zip(matrix.iter_mut())
    {
        *entry = if *entry == 0.0 { 0.0 } else { *entry / (scales[row] * scales[column]) };
    }
    let size = scales.len();
    let is_semidefinite = |sign: f64| {
        let shifted = &matrix * sign + DMatrix::identity(size, size) * (ROUNDING * size as f64);
        matrix.iter().all(|entry| entry.is_finite()) && shifted.cholesky().is_some()
    };
    match (is_semidefinite(1.0), is_semidefinite(-1.0)) {
        (true, _) => Curvature::Convex,
        (_, true) => Curvature::Concave,
        _ => Curvature::Unknown,
    }
}
