//! Path and boundary constraints, their residuals, and their part in the augmented ODE.

use super::builder::Builder;
use super::lower::{Scope, Source};
use super::{Component, End, Kink, Role, Watch};
use crate::error::Result;
use crate::expr::{Binary, Graph, Id, Item, Node, Tier, Unary};
use crate::problem::{self, Barrier, Expr, Key, ShortOrLong, limits};
use indexmap::IndexSet;
use std::collections::HashMap;

pub const TOLERANCE: f64 = 1e-6;

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: String,
    /// As the file has it.
    pub text: String,
    /// The names in it, for explaining a violation that has no two sides.
    pub names: Vec<(String, Id)>,
    pub barrier: Barrier,
    pub weight: f64,
    pub tolerance: f64,
    /// Whether the file leaves the tolerance to us, so that it may follow the quantity's range.
    pub has_default_tolerance: bool,
    /// Whether it is an input's `max_change`.
    pub limits_moves: bool,
    pub parts: Vec<Part>,
    /// The reading that enters H: the violation's integral along a path, or its size at the boundary.
    pub amount: usize,
    /// The component that accumulates a path constraint's violation.
    pub component: Option<usize>,
    /// The names that a path constraint compares with a constant, and that constant, for plots.
    pub limits: Vec<(String, Id)>,
}

/// One comparison, as `left <= right` or `left == right`.
#[derive(Clone, Debug)]
pub struct Part {
    pub is_equality: bool,
    pub sides: Sides,
    /// The reading of the signed residual, as the format defines it. Along a path, its peak.
    pub residual: usize,
    /// The reading that the search models: zero where the residual is, but with a steadier scale.
    pub row: usize,
    pub kinks: Vec<Kink>,
    pub watch: Option<usize>,
    /// The nodes of the row and the residual, where no simulation is needed to evaluate them.
    pub screen: Option<(Id, Id)>,
}

impl Part {
    pub fn violation(&self, residual: f64) -> f64 {
        if self.is_equality { residual.abs() } else { residual }
    }
}

/// What is compared: `lesser <= greater`, or `==`.
#[derive(Clone, Copy, Debug)]
pub struct Sides {
    pub lesser: Id,
    pub greater: Id,
    pub written: Written,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    InOrder,
    /// With `>` or `>=`.
    Reversed,
    /// As logic, of which `lesser` is the margin.
    Otherwise,
}

#[derive(Clone, Copy)]
struct Comparison {
    left: Id,
    right: Id,
    is_equality: bool,
    written: Written,
    /// What measures a violation for H in place of `left`, if anything.
    shortfall: Option<Id>,
}

impl Comparison {
    fn new(left: Id, right: Id, is_equality: bool) -> Comparison {
        Comparison { left, right, is_equality, written: Written::InOrder, shortfall: None }
    }

    fn residual(self, graph: &mut Graph) -> Id {
        let (gap, left, right) = (graph.sub(self.left, self.right), graph.abs(self.left), graph.abs(self.right));
        let smaller = graph.binary(Binary::Min, left, right);
        let scale = graph.with(Binary::Max, smaller, 1.0);
        graph.div(gap, scale)
    }

    /// Where one side is constant: the scale that it sets, and whether it is the right side.
    fn steady_scale(self, graph: &mut Graph) -> Option<(Id, bool)> {
        let side = [self.right, self.left].into_iter().find(|&side| graph.tier(side) == Tier::Constant)?;
        let size = graph.abs(side);
        Some((graph.with(Binary::Max, size, 1.0), side == self.right))
    }

    fn row(self, graph: &mut Graph) -> Id {
        let gap = graph.sub(self.left, self.right);
        match self.steady_scale(graph) {
            Some((scale, _)) => graph.div(gap, scale),
            None => self.residual(graph),
        }
    }

    /// The residual at the instant when the row had the value `row`.
    fn residual_from(self, graph: &mut Graph, row: Id) -> Id {
        let Some((scale, right_is_fixed)) = self.steady_scale(graph) else { return row };
        let gap = graph.mul(row, scale);
        match right_is_fixed {
            true => Comparison { left: graph.add(self.right, gap), ..self }.residual(graph),
            false => Comparison { right: graph.sub(self.left, gap), ..self }.residual(graph),
        }
    }

    fn amount(self, graph: &mut Graph) -> Id {
        let gap = graph.sub(self.shortfall.unwrap_or(self.left), self.right);
        if self.is_equality { graph.abs(gap) } else { graph.with(Binary::Max, gap, 0.0) }
    }
}

/// A number that is negative where the test holds and positive where it fails.
///
/// A side of an `or` that has no distance to give, only its truth, leaves the measure to the other side.
/// With `gated`, so does a test of time alone, since no plan can move it.
fn margin(graph: &mut Graph, test: Id, now: Id, gated: bool) -> Id {
    // Each test's margin, and whether that is a distance.
    let mut margins: HashMap<Id, (Id, bool)> = HashMap::new();
    for id in graph.reachable(&[test], |id| graph.is_test(id)) {
        let is_sought = |id: Id| graph.node(id) == Node::Leaf && graph.tier(id) > Tier::Constant && id != now;
        let is_timed = graph.tier(id) == Tier::Instant && graph.is_test(id) && !graph.depends(&[id], is_sought);
        let distance = match graph.node(id) {
            _ if gated && is_timed => None,
            Node::Binary(Binary::Less | Binary::AtMost, a, b) => {
                let gap = graph.sub(a, b);
                // Reading the test makes the simulator stop where the gate opens.
                Some(if is_timed { graph.select(id, gap, gap) } else { gap })
            }
            Node::Binary(Binary::Equal, a, b) => Some(Comparison::new(a, b, true).amount(graph)),
            Node::Binary(Binary::And | Binary::Or, a, b) if !margins[&a].1 && !margins[&b].1 => None,
            Node::Binary(Binary::And, a, b) => Some(graph.binary(Binary::Max, margins[&a].0, margins[&b].0)),
            Node::Binary(Binary::Or, a, b) => {
                let (a, b) = if margins[&a].1 { (margins[&b], margins[&a]) } else { (margins[&a], margins[&b]) };
                let least = graph.binary(Binary::Min, a.0, b.0);
                Some(if a.1 { least } else { graph.select(a.0, b.0, a.0) })
            }
            Node::Unary(Unary::Not, a) if matches!(graph.node(a), Node::Binary(Binary::Less | Binary::AtMost, ..)) => {
                Some(graph.neg(margins[&a].0))
            }
            _ => None,
        };
        let margin = distance.unwrap_or_else(|| {
            let (truth, holds, fails) = (graph.truth(id), graph.number(-1.0), graph.number(1.0));
            graph.select(truth, holds, fails)
        });
        margins.insert(id, (margin, distance.is_some()));
    }
    margins[&test].0
}

impl Builder<'_> {
    /// Adds every constraint, and returns the terms that penalties add to the cost.
    pub fn constraints(&mut self) -> Result<Vec<Id>> {
        let mut penalties = Vec::new();
        let written = &self.file.constraints;
        if written.path.len() + written.boundary.len() > limits::CONSTRAINTS {
            return Err(self
                .document
                .error_on_key(&Key::new("constraints"), format!("more than the limit of {}", limits::CONSTRAINTS)));
        }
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
                penalties.extend(self.written_constraint(name, key, entry, scope)?);
            }
        }
        for index in 0..self.model.inputs.len() {
            let Some(most) = self.model.inputs[index].max_change else { continue };
            let key = Key::new("inputs").join(&self.model.inputs[index].name).join("max_change");
            let moves = self.moves(index);
            let (left, right) = (self.model.graph.fold(Binary::Max, &moves, 0.0), self.model.graph.number(most));
            self.implied_constraint(key, "the largest move <= max_change", Comparison::new(left, right, false));
            self.model.constraints.last_mut().into_iter().for_each(|constraint| constraint.limits_moves = true);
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
    ) -> Result<Option<Id>> {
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
        let comparisons = self.comparisons(&source, scope)?;
        let names: IndexSet<&str> = source.syntax.names().filter(|name| *name != "t").collect();
        constraint.names = names.into_iter().filter_map(|name| Some((name.into(), *self.names.get(name)?))).collect();
        for (side, other) in
            comparisons.iter().flat_map(|c| [(c.left, c.right), (c.right, c.left)]).filter(|_| scope == Scope::Running)
        {
            let named = source.syntax.names().find(|name| self.names.get(*name) == Some(&side));
            constraint.limits.extend(
                named.filter(|_| self.model.graph.tier(other) == Tier::Constant).map(|name| (name.to_string(), other)),
            );
        }
        let (barrier, weight) = (constraint.barrier, constraint.weight);
        let amount = self.add_constraint(constraint, &key, &comparisons, scope);
        Ok((barrier == Barrier::Penalty).then(|| self.model.graph.with(Binary::Mul, amount, weight)))
    }

    fn comparisons(&mut self, source: &Source, scope: Scope) -> Result<Vec<Comparison>> {
        let ids = self.items(source, scope)?;
        let (mut found, mut open) = (Vec::new(), vec![ids.len() - 1]);
        while let Some(at) = open.pop() {
            // The parser has put the lesser side first, whichever was written first.
            let compare = |a: usize, b: usize, is_equality: bool| Comparison {
                written: if a > b { Written::Reversed } else { Written::InOrder },
                ..Comparison::new(ids[a], ids[b], is_equality)
            };
            match &source.syntax.items[at] {
                (Item::Binary(Binary::And, a, b), _) => open.extend([*b, *a]),
                (Item::Binary(Binary::Less | Binary::AtMost, a, b), _) => found.push(compare(*a, *b, false)),
                (Item::Binary(Binary::Equal, a, b), _) if scope == Scope::Final => found.push(compare(*a, *b, true)),
                (Item::Binary(Binary::Equal, a, b), _) => {
                    found.extend([compare(*a, *b, false), compare(*b, *a, false)])
                }
                (Item::Binary(Binary::Unequal, ..), span) => {
                    return Err(source.error(
                        self.document,
                        span,
                        "`!=` cannot be enforced; write `abs(a - b) >= margin`",
                    ));
                }
                _ if self.model.graph.is_test(ids[at]) => {
                    let (graph, now) = (&mut self.model.graph, self.model.clock.now);
                    let [left, shortfall] = [false, true].map(|gated| margin(graph, ids[at], now, gated));
                    let plain = Comparison::new(left, graph.number(0.0), false);
                    found.push(Comparison { written: Written::Otherwise, shortfall: Some(shortfall), ..plain });
                }
                _ => {
                    return Err(self
                        .document
                        .error(&source.key, "a constraint is a comparison, such as `v <= 150` or `x == 1`"));
                }
            }
        }
        Ok(found)
    }

    fn implied_constraint(&mut self, key: Key, text: &str, comparison: Comparison) {
        self.add_constraint(Constraint::new(key.to_string(), text), &key, &[comparison], Scope::Final);
    }

    /// Before the event, the row is how far its condition is from holding; after it, the share of time to spare.
    fn end_event_must_come(&mut self) {
        let (clock, graph) = (self.model.clock, &mut self.model.graph);
        let Some(event) = self.model.events.last() else { return };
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
            let (mut row, mut residual, amount) =
                (comparison.row(graph), comparison.residual(graph), comparison.amount(graph));
            let screen = (graph.tier(row) <= Tier::Run).then_some((row, residual));
            let (mut kinks, mut watch) = (Vec::new(), None);
            if scope == Scope::Running {
                let peak = graph.leaf(Tier::Instant);
                watch = Some(self.model.watches.len());
                self.model.watches.push(Watch {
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
        for capture in self.model.captures.iter().filter(|capture| used.binary_search(&capture.leaf).is_ok()) {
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

impl Constraint {
    fn new(name: String, text: &str) -> Constraint {
        Constraint {
            name,
            barrier: Barrier::Progressive,
            weight: 1.0,
            tolerance: TOLERANCE,
            has_default_tolerance: true,
            limits_moves: false,
            text: text.into(),
            names: Vec::new(),
            parts: Vec::new(),
            amount: 0,
            component: None,
            limits: Vec::new(),
        }
    }
}
