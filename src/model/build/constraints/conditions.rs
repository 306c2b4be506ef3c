//! The `when` of a constraint, which may hold only at an instant.

use crate::error::Result;
use crate::expr::{Binary, Id, Node, Shape, Tier, Unary};
use crate::model::Role;
use crate::model::build::Builder;
use crate::model::build::lower::Scope;
use crate::model::constraints::InstantWatch;
use crate::model::source::Source;
use crate::model::timing::End;
use crate::problem::{Barrier, Expr, InputKind, Key};
use std::collections::HashSet;

/// A condition is read this share of the horizon before and after an instant, to tell whether a window ends there.
const MOMENT: f64 = 1e-7;

impl Builder<'_> {
    /// Whether a constraint applies, for each of its elements.
    pub(super) fn gates(
        &mut self,
        key: Key,
        when: &Expr,
        (scope, shape): (Scope, Shape),
        barrier: Barrier,
    ) -> Result<Vec<Id>> {
        let source = Source::parse(self.document, key, when)?;
        let tests = self.shaped(&source, scope, (&source.key, Some(shape)))?;
        let gates: Vec<Id> = tests.items.iter().map(|&test| self.model.graph.truth(test)).collect();
        if scope == Scope::Running && barrier == Barrier::Penalty && gates.iter().any(|&gate| self.is_momentary(gate)) {
            let message = "this holds only at an instant, and the penalty of a path constraint is an integral over \
                           time; make it a boundary constraint on `at(time, ...)`, or use another barrier";
            return Err(self.document.error(&source.key, message));
        }
        self.model.hybrid.gates.extend(&gates);
        Ok(gates)
    }

    /// Whether a condition can be seen to hold at single times only.
    fn is_momentary(&mut self, gate: Id) -> bool {
        let (now, mut momentary) = (self.model.clock.now, HashSet::new());
        let span = match self.model.end {
            End::Fixed(end) if self.model.role == Role::OpenLoop => self.model.start..end,
            _ => self.model.start..f64::INFINITY,
        };
        for id in self.model.graph.reachable(&[gate], |id| self.model.graph.is_test(id)) {
            let is_momentary = match self.model.graph.node(id) {
                Node::Binary(Binary::And, a, b) => momentary.contains(&a) || momentary.contains(&b),
                Node::Binary(Binary::Or, a, b) => momentary.contains(&a) && momentary.contains(&b),
                Node::Binary(Binary::Equal, a, b) => self.is_arithmetic_on_time(&[a, b]),
                Node::Binary(Binary::AtMost, a, b) if a == now => self.known(b) == Some(span.start),
                Node::Binary(Binary::AtMost, a, b) if b == now => self.known(a) == Some(span.end),
                _ => false,
            };
            momentary.extend(is_momentary.then_some(id));
        }
        momentary.contains(&gate)
    }

    fn is_arithmetic_on_time(&self, roots: &[Id]) -> bool {
        use Binary::{Add, Div, Mul, Rem, Sub};
        let (graph, now) = (&self.model.graph, self.model.clock.now);
        let is_arithmetic = |id: Id| {
            matches!(graph.node(id), Node::Binary(Add | Sub | Mul | Div | Rem, ..) | Node::Unary(Unary::Neg, _))
        };
        let nodes = graph.reachable(roots, |id| graph.tier(id) > Tier::Run);
        nodes.contains(&now)
            && nodes.into_iter().all(|id| id == now || graph.tier(id) <= Tier::Run || is_arithmetic(id))
    }

    /// Has the newest watch, whose ungated value is `row`, read at the instants when its condition is on an edge.
    ///
    /// A held level that begins just as a window ends lies outside that window, as `u <= 0` for `2 <= t <= 4` means.
    pub(super) fn watch_instants(&mut self, gate: Id, row: Id, inactive: Id) {
        let applies = if self.reads_held_input(row) { self.without_window_ends(gate) } else { gate };
        let (watch, node) = (self.model.outputs.watches.len() - 1, self.model.graph.select(applies, row, inactive));
        self.model.hybrid.instant_watches.push(InstantWatch { watch, node });
    }

    fn reads_held_input(&self, node: Id) -> bool {
        let model = &self.model;
        let held = model.inputs.iter().filter(|input| input.kind == InputKind::Hold).map(|input| input.level);
        let levels: HashSet<Id> = held.chain(model.delays.inputs.iter().map(|delayed| delayed.level)).collect();
        let is_solved = model.graph.depends(&[node], |id| {
            model.outputs.signals[..model.outputs.solved_signals].iter().any(|own| own.node == id)
        });
        model.graph.depends(&[node], |id| levels.contains(&id)) || (is_solved && !levels.is_empty())
    }

    fn without_window_ends(&mut self, gate: Id) -> Id {
        let (now, start, moment) = (self.model.clock.now, self.model.start, MOMENT * self.model.longest_span());
        let graph = &mut self.model.graph;
        let [earlier, later] = [-moment, moment].map(|shift| graph.with(Binary::Add, now, shift));
        let [before, after] = [earlier, later].map(|time| graph.substitute(&[gate], &[(now, time)])[0]);
        let (is_first, is_new) = (graph.with(Binary::Less, earlier, start), graph.unary(Unary::Not, before));
        let is_no_end = graph.fold(Binary::Or, &[is_first, is_new, after], 0.0);
        graph.binary(Binary::And, gate, is_no_end)
    }
}
