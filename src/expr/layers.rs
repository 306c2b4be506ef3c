//! Which corners are the activations of a network's wide layers, as against those that a user has written for their own sake.

use super::{Binary, Graph, Id, Node, Unary};
use std::collections::HashMap;

/// With fewer corners on one side of a product, locating each of them is affordable.
const FEWEST_IN_A_LAYER: usize = 32;

fn is_corner(node: Node) -> bool {
    matches!(node, Node::Unary(Unary::Abs, _) | Node::Binary(Binary::Min | Binary::Max, ..))
}

impl Graph {
    /// For each node, whether it is one of many corners that read one product, or that one product reads, with no other corner
    /// in between.
    pub fn activations(&self) -> Vec<bool> {
        if self.matrices.is_empty() {
            return vec![false; self.size()];
        }
        // A product is known by its vector.
        let own_product = |id: Id| if let Node::Row { vector, .. } = self.node(id) { Some(vector) } else { None };
        let (mut before, mut after) = (vec![None; self.size()], vec![None; self.size()]);
        for id in self.ids() {
            let smooth = self.node(id).children().filter(|&child| !is_corner(self.node(child)));
            before[id.index()] = own_product(id).or(smooth.filter_map(|child| before[child.index()]).max());
        }
        for id in self.ids().rev().filter(|&id| !is_corner(self.node(id))) {
            if let Some(product) = own_product(id).or(after[id.index()]) {
                self.node(id).children().for_each(|child| after[child.index()] = Some(product));
            }
        }
        let mut sides: HashMap<(bool, Id), Vec<Id>> = HashMap::new();
        for id in self.ids().filter(|&id| is_corner(self.node(id))) {
            for (side, products) in [(false, &before), (true, &after)] {
                products[id.index()].into_iter().for_each(|product| sides.entry((side, product)).or_default().push(id));
            }
        }
        let (layers, mut is_activation) =
            (sides.into_values().filter(|corners| corners.len() >= FEWEST_IN_A_LAYER), vec![false; self.size()]);
        layers.flatten().for_each(|id| is_activation[id.index()] = true);
        is_activation
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::Tier;

    #[test]
    fn only_the_corners_of_wide_layers_are_activations() {
        let mut graph = Graph::default();
        let (x, zero) = (graph.leaf(Tier::Instant), graph.number(0.0));
        let pulse = graph.unary(Unary::Abs, x);
        let relu = |graph: &mut Graph, own: Id, bias: usize| {
            let bias = graph.number(1.0 + bias as f64);
            let sum = graph.add(own, bias);
            graph.binary(Binary::Max, sum, zero)
        };
        let first: Vec<Id> = (0..40).map(|k| relu(&mut graph, pulse, k)).collect();
        let rows = graph.product(&vec![0.5; 1600].into(), &first);
        let second: Vec<Id> = rows.into_iter().map(|row| relu(&mut graph, row, 0)).collect();
        let row = graph.product(&vec![0.25; 400].into(), &second)[0];
        let limit = relu(&mut graph, row, 0);
        let found = graph.activations();
        assert!(first.iter().chain(&second).all(|id| found[id.index()]));
        assert!(!found[pulse.index()] && !found[limit.index()]);
    }
}
