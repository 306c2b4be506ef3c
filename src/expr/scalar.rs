//! Evaluation of one point at a time, with the standard library's functions.

use super::matrix::Product;
use super::{Graph, Id, Node, Tier};
use std::sync::Arc;

/// The operations that some nodes need, in order. The first row of a product has all of it. Values live in a slice indexed
/// by node.
#[derive(Clone, Debug, Default)]
pub struct ScalarProgram(Vec<(Id, Option<Arc<Product>>)>);

impl ScalarProgram {
    pub fn new(graph: &Graph, roots: &[Id]) -> ScalarProgram {
        let order = graph.reachable(roots, |_| true);
        let mut products = Product::among(graph, order.iter().copied());
        let operation = |id: Id| match graph.node(id) {
            Node::Leaf | Node::List(..) => None,
            Node::Row { .. } => products.remove(&id).map(|product| (id, Some(product.into()))),
            _ => Some((id, None)),
        };
        ScalarProgram(order.into_iter().filter_map(operation).collect())
    }

    /// The operations that are fixed over an interval, and the rest.
    pub fn split(self, graph: &Graph) -> (ScalarProgram, ScalarProgram) {
        let (fixed, varying) = self.0.into_iter().partition(|(id, _)| graph.tier(*id) < Tier::Instant);
        (ScalarProgram(fixed), ScalarProgram(varying))
    }

    pub fn run(&self, graph: &Graph, values: &mut [f64]) {
        for (id, product) in &self.0 {
            match product {
                Some(product) => {
                    product.multiply(values, |all, id| all[id.index()], |all, id, sum| all[id.index()] = sum)
                }
                None => values[id.index()] = graph.apply(graph.node(*id), |child| values[child.index()]),
            }
        }
    }
}
