//! Reads the constraints, and adds their violations to the augmented ODE.

mod conditions;

use super::builder::Builder;
use super::comparisons::{Comparison, margin};
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Binary, Id, Node, Tier};
use crate::model::Domain;
use crate::model::constraints::{Constraint, Limit, Part, Sides, TOLERANCE, Written};
use crate::model::source::Source;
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
            let is_discrete = self.model.inputs[index].nodes.iter().all(Domain::is_discrete);
            self.model.constraints.last_mut().into_iter().for_each(|constraint| constraint.is_dwell_time = is_discrete);
        }
        if self.model.ends_at_an_event() {
            self.end_event_must_come();
        }
        Ok(penalties)
    }

    /// A constraint with its settings and no parts yet, and its comparison.
    fn constraint_settings(
        &mut self,
        name: &str,
        key: &Key,
        entry: &ShortOrLong<problem::Constraint>,
    ) -> Result<(Constraint, Source)> {
        let (ShortOrLong::Short(text) | ShortOrLong::Long(problem::Constraint { require: text, .. })) = entry;
        let mut constraint = Constraint::new(name.into(), if let Expr::Text(text) = text { text.trim() } else { "" });
        let ShortOrLong::Long(long) = entry else {
            return Ok((constraint, Source::parse(self.document, key.clone(), text)?));
        };
        constraint.barrier = long.barrier;
        if let Some(weight) = &long.weight {
            constraint.weight = self.positive(&key.join("weight"), weight)?;
        }
        if let Some(tolerance) = &long.tolerance {
            constraint.tolerance = self.non_negative(&key.join("tolerance"), tolerance)?;
            constraint.has_default_tolerance = false;
        }
        Ok((constraint, Source::parse(self.document, key.join("require"), text)?))
    }

    fn written_constraint(
        &mut self,
        name: &str,
        key: Key,
        entry: &ShortOrLong<problem::Constraint>,
        scope: Scope,
    ) -> Result<Vec<Pending>> {
        let (mut constraint, source) = self.constraint_settings(name, &key, entry)?;
        let (shape, elements) = self.comparisons(&source, scope)?;
        let gates = match entry {
            ShortOrLong::Long(problem::Constraint { when: Some(when), .. }) => {
                Some(self.gates(key.join("when"), when, (scope, shape), constraint.barrier)?)
            }
            _ => None,
        };
        let mentioned: IndexSet<&str> = source.syntax.names().filter(|name| *name != "t").collect();
        constraint.names = mentioned.iter().filter_map(|&name| Some((name.into(), *self.names.get(name)?))).collect();
        let pending = |(place, mut comparisons): (usize, Vec<Comparison>)| {
            comparisons.iter_mut().for_each(|comparison| comparison.gate = gates.as_ref().map(|gates| gates[place]));
            let limits = if scope == Scope::Running { self.limits(&comparisons, &mentioned) } else { Vec::new() };
            let constraint = Constraint { name: shape.element(name, place), limits, ..constraint.clone() };
            Pending { constraint, key: key.clone(), comparisons, scope }
        };
        Ok(elements.into_iter().enumerate().take(limits::CONSTRAINTS + 1).map(pending).collect())
    }

    /// What the comparisons set against a signal that has one of the `mentioned` names.
    fn limits(&self, comparisons: &[Comparison], mentioned: &IndexSet<&str>) -> Vec<Limit> {
        let (graph, now) = (&self.model.graph, self.model.clock.now);
        let name_of = |side: Id| {
            let mut arrays = mentioned.iter().filter_map(|&name| Some((name, self.arrays.get(name)?)));
            arrays.find_map(|(name, array)| {
                Some(array.shape.element(name, array.items.iter().position(|&id| id == side)?))
            })
        };
        let is_signal = |node: Id| {
            graph.depends(&[node], |id| id != now && graph.node(id) == Node::Leaf && graph.tier(id) > Tier::Run)
        };
        let sides =
            comparisons.iter().flat_map(|own| [(own.left, own.right, own.gate), (own.right, own.left, own.gate)]);
        sides
            .filter(|&(side, ..)| is_signal(side))
            .filter_map(|(side, node, gate)| Some(Limit { name: name_of(side)?, node, gate }))
            .collect()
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
            let (part, amount) = self.add_part(key, comparison, scope, constraint.barrier);
            constraint.parts.push(part);
            amounts.push(amount);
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

    /// One comparison of a constraint, and the node of the amount by which it is violated.
    fn add_part(&mut self, key: &Key, comparison: Comparison, scope: Scope, barrier: Barrier) -> (Part, Id) {
        let (graph, is_equality) = (&mut self.model.graph, comparison.is_equality);
        let (ungated, mut residual, mut amount) =
            (comparison.row(graph), comparison.residual(graph), comparison.amount(graph));
        let (mut row, slack) = (ungated, if is_equality { 0.0 } else { -1.0 });
        if let Some(gate) = comparison.gate {
            let [slack, zero] = [slack, 0.0].map(|value| graph.number(value));
            [row, residual] = [row, residual].map(|node| graph.select(gate, node, slack));
            amount = graph.select(gate, amount, zero);
        }
        let screen = (graph.tier(row) <= Tier::Run).then_some((row, residual));
        let (mut kinks, mut watch) = (Vec::new(), None);
        if scope == Scope::Running {
            let (peak, watches) = (graph.leaf(Tier::Instant), &mut self.model.outputs.watches);
            watch = Some(watches.len());
            watches.push(Watch { key: key.clone(), node: row, peak, is_residual: true, is_quartic: false });
            (row, residual) = (peak, comparison.residual_from(graph, peak));
            if let Some(gate) = comparison.gate {
                let inactive = graph.number(slack);
                self.watch_instants(gate, ungated, inactive);
            }
        } else {
            if barrier.is_enforced() && !is_equality {
                kinks = self.kinks(key, row);
            }
            (row, residual) = (self.while_in_horizon(row, slack), self.while_in_horizon(residual, slack));
            amount = self.while_in_horizon(amount, 0.0);
        }
        let (row, residual) = (self.reading(key, row), self.reading(key, residual));
        let sides = Sides { lesser: comparison.left, greater: comparison.right, written: comparison.written };
        (Part { is_equality, sides, residual, row, kinks, watch, screen }, amount)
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
