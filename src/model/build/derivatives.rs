//! Derivatives that pass through the implicit equations, by the implicit function theorem.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::{Binary, Id, Node, Unary};
use crate::problem::Key;
use std::collections::HashSet;

impl Builder<'_> {
    /// Whether a node is 0 wherever it is defined, as `0 * x` is.
    pub fn is_zero(&mut self, root: Id) -> bool {
        let mut zeros = HashSet::new();
        for id in self.model.graph.reachable(&[root], |_| true) {
            let is = |child: Id| zeros.contains(&child);
            let is_zero = match self.model.graph.node(id) {
                Node::Binary(Binary::Mul, a, b) => is(a) || is(b),
                Node::Binary(Binary::Add | Binary::Sub, a, b) | Node::Select(_, a, b) => is(a) && is(b),
                Node::Binary(Binary::Div, a, _) | Node::Unary(Unary::Neg, a) => is(a),
                Node::Leaf => {
                    let constant = self.model.constants.leaves.binary_search(&id);
                    constant.is_ok_and(|at| self.scenarios[0].constants[at] == 0.0) && self.structural(id).is_some()
                }
                _ => self.model.graph.literal(id) == Some(0.0),
            };
            zeros.extend(is_zero.then_some(id));
        }
        zeros.contains(&root)
    }

    /// Every node that `roots` read, directly or through the equations that determine their unknowns.
    pub fn reachable_through_equations(&self, roots: &[Id]) -> Vec<Id> {
        let (graph, implicit) = (&self.model.graph, &self.model.implicit);
        let mut read = graph.reachable(roots, |_| true);
        loop {
            let rows = implicit.unknowns.iter().zip(&implicit.residuals);
            let needed = rows.filter(|(unknown, _)| read.binary_search(&unknown.leaf).is_ok()).map(|(_, &row)| row);
            let wider = graph.reachable(&needed.chain(roots.iter().copied()).collect::<Vec<Id>>(), |_| true);
            if std::mem::replace(&mut read, wider).len() == read.len() {
                return read;
            }
        }
    }

    /// The unknowns that `roots` read and that change with the leaves in `rates`, each with its equation's drift.
    fn moved_unknowns(&mut self, roots: &[Id], rates: &[(Id, Id)]) -> Vec<(usize, Id)> {
        let read = self.reachable_through_equations(roots);
        let implicit = &self.model.implicit;
        let is_read = |&row: &usize| read.binary_search(&implicit.unknowns[row].leaf).is_ok();
        let rows: Vec<usize> = (0..implicit.unknowns.len()).filter(is_read).collect();
        let residuals: Vec<Id> = rows.iter().map(|&row| implicit.residuals[row]).collect();
        let drifts = self.model.graph.derivatives(&residuals, rates);
        let (mut moved, mut still): (Vec<_>, Vec<_>) =
            rows.into_iter().zip(drifts).partition(|&(_, drift)| !self.is_zero(drift));
        let (graph, implicit, mut visited) = (&self.model.graph, &self.model.implicit, 0);
        while let Some(&(row, _)) = moved.get(visited) {
            let follows = |&mut (other, _): &mut (usize, Id)| {
                graph.depends(&[implicit.residuals[other]], |id| id == implicit.unknowns[row].leaf)
            };
            moved.extend(still.extract_if(.., follows));
            visited += 1;
        }
        moved.sort_unstable();
        moved
    }

    /// The derivative of each root when the leaves in `rates` change at those rates, and the equations go on holding.
    pub fn total_derivatives(&mut self, key: &Key, roots: &[Id], rates: &[(Id, Id)]) -> Result<Vec<Id>> {
        let (moved, mut rates) = (self.moved_unknowns(roots, rates), rates.to_vec());
        if !moved.is_empty() {
            let (graph, implicit) = (&mut self.model.graph, &self.model.implicit);
            let (leaves, residuals): (Vec<Id>, Vec<Id>) =
                moved.iter().map(|&(row, _)| (implicit.unknowns[row].leaf, implicit.residuals[row])).unzip();
            let one = graph.number(1.0);
            let columns: Vec<Vec<Id>> =
                leaves.iter().map(|&leaf| graph.derivatives(&residuals, &[(leaf, one)])).collect();
            let jacobian = (0..leaves.len()).flat_map(|row| columns.iter().map(move |column| column[row])).collect();
            let side = moved.iter().map(|&(_, drift)| graph.neg(drift)).collect();
            rates.extend(leaves.iter().copied().zip(self.solve_linear(key, jacobian, side)?));
        }
        let derivatives = self.model.graph.derivatives(roots, &rates);
        self.check_size(key).map(|()| derivatives)
    }

    /// The rate of each leaf that changes with time.
    pub fn rates_of_leaves(&mut self) -> Vec<(Id, Id)> {
        let model = &mut self.model;
        let states = model.components[..model.states.len()].iter().map(|state| (state.leaf, state.rate));
        let delayed = model.delays.lines.iter().map(|line| (line.leaf, line.rate));
        states.chain([(model.clock.now, model.graph.number(1.0))]).chain(delayed).collect()
    }
}
