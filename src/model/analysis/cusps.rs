//! Finds the switches at which a flow can come to rest in finite time, as that through a valve does.
//!
//! There the guard wanders about zero by the integrator's error. Stopping at each such crossing would never end.

use crate::expr::{Binary, Graph, Id, Node, Stair, Unary};
use crate::model::Model;
use std::collections::HashSet;

/// Whether any of `roots` jumps with the mode. It does not if the mode only ever multiplies what vanishes with the
/// guard, as in `sign(d) * sqrt(abs(d))`.
fn jumps(graph: &Graph, (nodes, roots): (&[Id], &[Id]), guard: Id, mode: Id) -> bool {
    let (mut vanishing, mut jumping) = (HashSet::from([guard]), HashSet::from([mode]));
    for &id in nodes {
        let (node, is) = (graph.node(id), |child: Id| vanishing.contains(&child));
        let vanishes = match node {
            Node::Binary(Binary::Sub, a, b) if graph.node(guard) == Node::Binary(Binary::Sub, b, a) => true,
            Node::Binary(Binary::Mul, a, b) => is(a) || is(b),
            Node::Binary(Binary::Add | Binary::Sub, a, b) => is(a) && is(b),
            Node::Binary(Binary::Div, a, b) => is(a) && !is(b),
            Node::Binary(Binary::Pow, a, b) => is(a) && graph.literal(b).is_none_or(|power| power > 0.0),
            Node::Binary(Binary::Snap(_), a, _) | Node::Unary(Unary::Neg | Unary::Sqrt, a) => is(a),
            _ => false,
        };
        let divides_by_it = matches!(node, Node::Binary(Binary::Div, _, b) if is(b));
        if vanishes {
            vanishing.insert(id);
        } else if divides_by_it || node.children().any(|child| jumping.contains(&child)) {
            jumping.insert(id);
        }
    }
    roots.iter().any(|root| jumping.contains(root))
}

/// The switches must be held, and their slopes not yet worked out.
pub fn find_cusps(model: &mut Model) {
    let (graph, mut roots) = (&model.graph, model.stepped_nodes());
    roots.extend(model.hybrid.events.iter().map(|event| event.condition));
    let nodes = graph.reachable(&roots, |_| true);
    let snapped =
        |&id: &Id| if let Node::Binary(Binary::Snap(_), argument, _) = graph.node(id) { Some(argument) } else { None };
    let under_a_root = graph.reachable(&nodes.iter().filter_map(snapped).collect::<Vec<Id>>(), |_| true);
    let in_equations = graph.reachable(&model.implicit.residuals, |_| true);
    let is_unknown = |id: Id| model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id);
    for switch in model.hybrid.switches.iter_mut().filter(|switch| switch.stair == Stair::Sign && !switch.is_landmark) {
        let is_suspect = under_a_root.binary_search(&switch.mode).is_ok()
            || (in_equations.binary_search(&switch.mode).is_ok() && graph.depends(&[switch.guard], is_unknown));
        if is_suspect && (switch.slope.is_none() || !jumps(graph, (&nodes, &roots), switch.guard, switch.mode)) {
            (switch.is_cusp, switch.slope) = (true, None);
        }
    }
}
