//! Reads the constraints, and adds their violations to the augmented ODE.

use super::builder::Builder;
use super::comparisons::{Comparison, margin};
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Binary, Id, Node, Shape, Tier};
use crate::model::constraints::{Constraint, Limit, Part, Sides, TOLERANCE, Written};
use crate::model::source::Source;
use crate::model::timing::End;
use crate::model::{Component, Role, Watch};
use crate::problem;
use crate::problem::{Barrier, Expr, Key, ShortOrLong, limits};
use indexmap::IndexSet;

/// A constraint that has been read, and has yet to join the model.
pub struct Pending {
    constraint: Constraint,
    key: Key,
    comparisons: Vec<Comparison>,
    scope: Scope,
}

impl Builder<'_> {
    pub fn written_constraints(&mut self) -> Result<Vec<Pending>> {
        let (written, mut pending) = (&self.file.constraints, Vec::new());
        for (table, entries, scope) in
            [("path", &written.path, Scope::Running), ("boundary", &written.boundary, Scope::Final)]
        {
            for (name, entry) in entries {
                let key = Key::new("constraints").join(table).join(name);
                if scope == Scope::Final && written.path.contains_key(name) {
                    return Err(self
                        .document
                        .error_on_key(&key, "a path constraint has this name too; results need them distinct"));
                }
                pending.extend(self.written_constraint(name, key, entry, scope)?);
                if pending.len() > limits::CONSTRAINTS {
                    return Err(self.document.error_on_key(
                        &Key::new("constraints"),
                        format!("more than the limit of {}", limits::CONSTRAINTS),
                    ));
                }
            }
        }
        Ok(pending)
    }

    /// Adds every constraint, and returns the terms that penalties add to the cost.
    pub fn constraints(&mut self, written: Vec<Pending>) -> Result<Vec<Id>> {
        let mut penalties = Vec::new();
        for Pending { constraint, key, comparisons, scope } in written {
            let (barrier, weight) = (constraint.barrier, constraint.weight);
            let amount = self.add_constraint(constraint, &key, &comparisons, scope);
            penalties.extend((barrier == Barrier::Penalty).then(|| self.model.graph.with(Binary::Mul, amount, weight)));
            self.check_size(&key)?;
        }
        for index in 0..self.model.inputs.len() {
            let Some(most) = self.model.inputs[index].max_change else { continue };
            let key = Key::new("inputs").join(&self.model.inputs[index].name).join("max_change");
            let moves = self.moves(index);
            let (left, right) = (self.model.graph.fold(Binary::Max, &moves, 0.0), self.model.graph.number(most));
            self.implied_constraint(key, "the largest move <= max_change", Comparison::new(left, right, false));
            self.model.constraints.last_mut().into_iter().for_each(|constraint| constraint.limits_moves = true);
        }
        for index in 0..self.model.inputs.len() {
            let Some(shortfall) = self.hold_shortfall(index)? else { continue };
            let (key, zero) = (
                Key::new("inputs").join(&self.model.inputs[index].name).join("min_hold"),
                self.model.graph.number(0.0),
            );
            self.implied_constraint(
                key,
                "the share by which levels fall short of min_hold <= 0",
                Comparison::new(shortfall, zero, false),
            );
        }
        if matches!(self.model.end, End::Event(_)) {
            self.end_event_must_come();
        }
        Ok(penalties)
    }

    fn written_constraint(
        &mut self,
        name: &str,
        key: Key,
        entry: &ShortOrLong<problem::Constraint>,
        scope: Scope,
    ) -> Result<Vec<Pending>> {
        let (ShortOrLong::Short(text) | ShortOrLong::Long(problem::Constraint { require: text, .. })) = entry;
        let mut constraint = Constraint::new(name.into(), if let Expr::Text(text) = text { text.trim() } else { "" });
        let source = match entry {
            ShortOrLong::Short(text) => Source::parse(self.document, key.clone(), text)?,
            ShortOrLong::Long(long) => {
                constraint.barrier = long.barrier;
                if let Some(weight) = &long.weight {
                    constraint.weight = self.positive(&key.join("weight"), weight)?;
                }
                if let Some(tolerance) = &long.tolerance {
                    constraint.tolerance = self.non_negative(&key.join("tolerance"), tolerance)?;
                    constraint.has_default_tolerance = false;
                }
                Source::parse(self.document, key.join("require"), &long.require)?
            }
        };
        let (shape, elements) = self.comparisons(&source, scope)?;
        let gates = match entry {
            ShortOrLong::Long(problem::Constraint { when: Some(when), .. }) => {
                Some(self.gates(key.join("when"), when, (scope, shape))?)
            }
            _ => None,
        };
        let mentioned: IndexSet<&str> = source.syntax.names().filter(|name| *name != "t").collect();
        constraint.names = mentioned.iter().filter_map(|&name| Some((name.into(), *self.names.get(name)?))).collect();
        let name_of = |side: Id| {
            let mut arrays = mentioned.iter().filter_map(|&name| Some((name, self.arrays.get(name)?)));
            arrays.find_map(|(name, array)| {
                Some(array.shape.element(name, array.items.iter().position(|&id| id == side)?))
            })
        };
        let pending = |(place, mut comparisons): (usize, Vec<Comparison>)| {
            comparisons.iter_mut().for_each(|comparison| comparison.gate = gates.as_ref().map(|gates| gates[place]));
            let sides = comparisons
                .iter()
                .flat_map(|c| [(c.left, c.right), (c.right, c.left)])
                .filter(|_| scope == Scope::Running);
            let is_signal = |node: Id| {
                self.model.graph.depends(&[node], |id| {
                    id != self.model.clock.now
                        && self.model.graph.node(id) == Node::Leaf
                        && self.model.graph.tier(id) > Tier::Run
                })
            };
            let gate = gates.as_ref().map(|gates| gates[place]);
            let limits = sides
                .filter(|sides| is_signal(sides.0))
                .filter_map(|(side, node)| Some(Limit { name: name_of(side)?, node, gate }));
            Pending {
                constraint: Constraint {
                    name: shape.element(name, place),
                    limits: limits.collect(),
                    ..constraint.clone()
                },
                key: key.clone(),
                comparisons,
                scope,
            }
        };
        Ok(elements.into_iter().enumerate().take(limits::CONSTRAINTS + 1).map(pending).collect())
    }

    /// Whether a constraint applies, for each of its elements.
    fn gates(&mut self, key: Key, when: &Expr, (scope, shape): (Scope, Shape)) -> Result<Vec<Id>> {
        let source = Source::parse(self.document, key, when)?;
        let tests = self.shaped(&source, scope, (&source.key, Some(shape)))?;
        let gates: Vec<Id> = tests.items.iter().map(|&test| self.model.graph.truth(test)).collect();
        self.model.hybrid.gates.extend(&gates);
        Ok(gates)
    }

    fn implied_constraint(&mut self, key: Key, text: &str, comparison: Comparison) {
        self.add_constraint(Constraint::new(key.to_string(), text), &key, &[comparison], Scope::Final);
    }

    /// Before the event, the row is how far its condition is from holding; after it, the share of time to spare.
    fn end_event_must_come(&mut self) {
        let (clock, graph) = (self.model.clock, &mut self.model.graph);
        let Some(event) = self.model.hybrid.events.last() else { return };
        let distance = margin(graph, event.condition, clock.now, false);
        let distance = graph.abs(distance);
        let missed = graph.with(Binary::Add, distance, 10.0 * TOLERANCE);
        let (spare, span) = (graph.sub(clock.now, clock.end), graph.number(self.model.end.latest() - self.model.start));
        let reached = graph.div(spare, span);
        let (left, right) = (graph.select(clock.ended, reached, missed), graph.number(0.0));
        let comparison = Comparison { written: Written::Otherwise, ..Comparison::new(left, right, false) };
        self.implied_constraint(Key::new("time.end"), "the end event comes before time.end.max", comparison);
    }

    /// Returns the node of the constraint's amount at the final time.
    fn add_constraint(
        &mut self,
        mut constraint: Constraint,
        key: &Key,
        comparisons: &[Comparison],
        scope: Scope,
    ) -> Id {
        let mut amounts = Vec::new();
        for &comparison in comparisons {
            let graph = &mut self.model.graph;
            let (mut row, mut residual, mut amount) =
                (comparison.row(graph), comparison.residual(graph), comparison.amount(graph));
            if let Some(gate) = comparison.gate {
                let [slack, zero] =
                    [if comparison.is_equality { 0.0 } else { -1.0 }, 0.0].map(|value| graph.number(value));
                (row, residual, amount) = (
                    graph.select(gate, row, slack),
                    graph.select(gate, residual, slack),
                    graph.select(gate, amount, zero),
                );
            }
            let screen = (graph.tier(row) <= Tier::Run).then_some((row, residual));
            let (mut kinks, mut watch) = (Vec::new(), None);
            if scope == Scope::Running {
                let peak = graph.leaf(Tier::Instant);
                watch = Some(self.model.outputs.watches.len());
                self.model.outputs.watches.push(Watch {
                    key: key.clone(),
                    node: row,
                    peak,
                    is_residual: true,
                    is_quartic: false,
                });
                (row, residual) = (peak, comparison.residual_from(graph, peak));
                amounts.push(amount);
            } else {
                if constraint.barrier.is_enforced() && !comparison.is_equality {
                    kinks = self.kinks(key, row);
                }
                let slack = if comparison.is_equality { 0.0 } else { -1.0 };
                (row, residual) = (self.while_in_horizon(row, slack), self.while_in_horizon(residual, slack));
                amounts.push(self.while_in_horizon(amount, 0.0));
            }
            let (row, residual) = (self.reading(key, row), self.reading(key, residual));
            let sides = Sides { lesser: comparison.left, greater: comparison.right, written: comparison.written };
            constraint.parts.push(Part {
                is_equality: comparison.is_equality,
                sides,
                residual,
                row,
                kinks,
                watch,
                screen,
            });
        }
        let mut amount = self.model.graph.fold(Binary::Add, &amounts, 0.0);
        if scope == Scope::Running {
            let (leaf, controlled) = (self.model.graph.leaf(Tier::Instant), constraint.barrier == Barrier::Penalty);
            constraint.component = Some(self.model.components.len());
            self.model.components.push(Component {
                key: key.clone(),
                leaf,
                rate: amount,
                controlled,
                is_violation: true,
            });
            amount = leaf;
        }
        constraint.amount = self.reading(key, amount);
        self.model.constraints.push(constraint);
        amount
    }

    /// `node` while every `at` in it lies in the horizon. Otherwise `dropped` under a moving horizon, or else NaN.
    pub fn while_in_horizon(&mut self, mut node: Id, dropped: f64) -> Id {
        let (clock, graph) = (self.model.clock, &mut self.model.graph);
        let used = graph.reachable(&[node], |_| true);
        for capture in self.model.outputs.captures.iter().filter(|capture| used.binary_search(&capture.leaf).is_ok()) {
            let Some(time) = capture.time else { continue };
            let moving = self.model.role != Role::OpenLoop;
            let after = graph.binary(if moving { Binary::Less } else { Binary::AtMost }, clock.start, time);
            let before = graph.binary(Binary::AtMost, time, clock.end);
            let (inside, otherwise) =
                (graph.binary(Binary::And, after, before), graph.number(if moving { dropped } else { f64::NAN }));
            node = graph.select(inside, node, otherwise);
        }
        node
    }
}
