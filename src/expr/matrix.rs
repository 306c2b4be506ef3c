//! A dense matrix of fixed numbers times a vector of nodes, as a network's layer is. It takes a node for each row and for each
//! element of the vector, and one kernel, where its products would each take a node and a kernel.

use super::isa::Kernel;
use super::{Graph, Id, Isa, LANES, Lane, Mask, Node};
use std::collections::HashMap;
use std::sync::Arc;

/// A smaller matrix is as quick written out.
pub const FEWEST_ENTRIES: usize = 256;
/// So many of a product's multiplications take as long as one other kernel.
const ENTRIES_PER_OPERATION: usize = 4;

#[derive(Debug)]
pub struct Matrix {
    columns: usize,
    /// Row by row.
    entries: Arc<[f64]>,
    /// The same in panels of `LANES` rows, column by column, for one vector alone.
    panels: Vec<Lane>,
}

impl Matrix {
    fn new(columns: usize, entries: Arc<[f64]>) -> Matrix {
        let column =
            |panel: &[f64], k: usize| Lane::from_fn(|row| panel.get(row * columns + k).copied().unwrap_or(0.0));
        let panels = entries.chunks(LANES * columns).flat_map(|panel| (0..columns).map(move |k| column(panel, k)));
        Matrix { columns, panels: panels.collect(), entries }
    }

    /// Whether a product with these entries is better taken whole. A sparse one keeps its pattern by being written out.
    pub fn suits(entries: &[f64]) -> bool {
        entries.len() >= FEWEST_ENTRIES && 2 * entries.iter().filter(|entry| **entry != 0.0).count() >= entries.len()
    }

    pub fn row(&self, row: u32) -> &[f64] {
        &self.entries[row as usize * self.columns..][..self.columns]
    }
}

/// The rows of one product that a program needs.
#[derive(Clone, Debug)]
pub struct Product {
    matrix: Arc<Matrix>,
    vector: Vec<Id>,
    /// Each with its node, in ascending order.
    rows: Vec<(u32, Id)>,
}

impl Product {
    /// Those among some nodes, each under the first of its rows' nodes, which its whole vector precedes.
    pub fn among(graph: &Graph, nodes: impl Iterator<Item = Id>) -> HashMap<Id, Product> {
        let mut groups: HashMap<(u32, Id), Vec<(u32, Id)>> = HashMap::new();
        for id in nodes {
            if let Node::Row { matrix, row, vector } = graph.node(id) {
                groups.entry((matrix, vector)).or_default().push((row, id));
            }
        }
        let product = |((matrix, vector), mut rows): ((u32, Id), Vec<(u32, Id)>)| {
            let first = rows[0].1;
            rows.sort_unstable();
            (first, Product { matrix: graph.matrix(matrix).clone(), vector: graph.elements(vector), rows })
        };
        groups.into_iter().map(product).collect()
    }

    /// How many other kernels take as long.
    pub fn operations(&self) -> usize {
        1 + self.rows.len() * self.vector.len() / ENTRIES_PER_OPERATION
    }

    /// For one vector, sixteen rows at a time. Each row is summed in the same order as it is for a block.
    #[inline(always)]
    pub fn multiply<V: ?Sized>(&self, values: &mut V, get: impl Fn(&V, Id) -> f64, set: impl Fn(&mut V, Id, f64)) {
        for rows in self.rows.chunk_by(|a, b| a.0 as usize / LANES == b.0 as usize / LANES) {
            let (panel, mut sums) = (rows[0].0 as usize / LANES * self.matrix.columns, Lane::ZERO);
            for (column, &element) in self.matrix.panels[panel..].iter().zip(&self.vector) {
                sums += *column * get(values, element);
            }
            rows.iter().for_each(|&(row, id)| set(values, id, sums[row as usize % LANES]));
        }
    }

    /// Two rows at a time, whose sums just fit the processor's registers.
    #[inline(always)]
    fn multiply_block(&self, registers: &mut [Lane]) {
        for pair in self.rows.chunks(2) {
            let ((upper, first), (lower, second)) = (pair[0], pair[pair.len() - 1]);
            let (mut above, mut below) = (Lane::ZERO, Lane::ZERO);
            for ((&a, &b), element) in self.matrix.row(upper).iter().zip(self.matrix.row(lower)).zip(&self.vector) {
                let element = registers[element.index()];
                above += element * a;
                below += element * b;
            }
            (registers[first.index()], registers[second.index()]) = (above, below);
        }
    }

    pub fn kernel(self, isa: Isa) -> Kernel {
        isa.kernel(
            #[inline(always)]
            move |registers| {
                // A lone simulation, such as a check, fills every lane with the same numbers.
                let is_uniform =
                    |id: &Id| registers[id.index()].equals(Lane::splat(registers[id.index()][0])) == Mask::ALL;
                if self.vector.iter().all(is_uniform) {
                    self.multiply(
                        registers,
                        |all, id| all[id.index()][0],
                        |all, id, sum| all[id.index()] = Lane::splat(sum),
                    );
                } else {
                    self.multiply_block(registers);
                }
            },
        )
    }
}

impl Graph {
    /// Each row of a matrix, whose `entries` are given row by row, times a vector that is not empty.
    pub fn product(&mut self, entries: &Arc<[f64]>, vector: &[Id]) -> Vec<Id> {
        let known = self.matrices.iter().position(|own| own.columns == vector.len() && own.entries == *entries);
        let matrix = known.unwrap_or_else(|| {
            self.matrices.push(Matrix::new(vector.len(), entries.clone()).into());
            self.matrices.len() - 1
        }) as u32;
        let (rows, vector) = ((entries.len() / vector.len()) as u32, self.list(vector));
        (0..rows).map(|row| self.insert(Node::Row { matrix, row, vector })).collect()
    }

    pub fn matrix(&self, matrix: u32) -> &Arc<Matrix> {
        &self.matrices[matrix as usize]
    }

    pub(super) fn list(&mut self, elements: &[Id]) -> Id {
        let empty = self.number(0.0);
        elements.iter().fold(empty, |before, &element| self.insert(Node::List(before, element)))
    }

    pub(super) fn elements(&self, mut list: Id) -> Vec<Id> {
        let mut elements = Vec::new();
        while let Node::List(before, element) = self.node(list) {
            elements.push(element);
            list = before;
        }
        elements.reverse();
        elements
    }

    /// The elements that a row sums, each with its weight. No other node has any.
    pub fn weighted_terms(&self, node: Node) -> Vec<(Id, f64)> {
        let Node::Row { matrix, row, vector } = node else { return Vec::new() };
        self.elements(vector).into_iter().zip(self.matrix(matrix).row(row).iter().copied()).collect()
    }
}
