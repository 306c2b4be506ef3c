//! The comparisons that a constraint is made of, and how far each is from holding.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Array, Binary, Graph, Id, Item, Node, Shape, Tier, Unary};
use crate::model::constraints::Written;
use crate::model::source::Source;
use std::collections::HashMap;

#[derive(Clone, Copy)]
pub struct Comparison {
    pub left: Id,
    pub right: Id,
    pub is_equality: bool,
    pub written: Written,
    /// What measures a violation for H in place of `left`, if anything.
    pub shortfall: Option<Id>,
    /// It applies only while this holds.
    pub gate: Option<Id>,
}

impl Comparison {
    pub fn new(left: Id, right: Id, is_equality: bool) -> Comparison {
        Comparison { left, right, is_equality, written: Written::InOrder, shortfall: None, gate: None }
    }

    pub fn residual(self, graph: &mut Graph) -> Id {
        let (gap, left, right) = (graph.sub(self.left, self.right), graph.abs(self.left), graph.abs(self.right));
        let smaller = graph.binary(Binary::Min, left, right);
        let scale = graph.with(Binary::Max, smaller, 1.0);
        graph.div(gap, scale)
    }

    /// Where one side is constant: the scale that it sets, and whether it is the right side.
    pub fn steady_scale(self, graph: &mut Graph) -> Option<(Id, bool)> {
        let side = [self.right, self.left].into_iter().find(|&side| graph.tier(side) == Tier::Constant)?;
        let size = graph.abs(side);
        Some((graph.with(Binary::Max, size, 1.0), side == self.right))
    }

    pub fn row(self, graph: &mut Graph) -> Id {
        let gap = graph.sub(self.left, self.right);
        match self.steady_scale(graph) {
            Some((scale, _)) => graph.div(gap, scale),
            None => self.residual(graph),
        }
    }

    /// The residual at the instant when the row had the value `row`.
    pub fn residual_from(self, graph: &mut Graph, row: Id) -> Id {
        let Some((scale, right_is_fixed)) = self.steady_scale(graph) else { return row };
        let gap = graph.mul(row, scale);
        match right_is_fixed {
            true => Comparison { left: graph.add(self.right, gap), ..self }.residual(graph),
            false => Comparison { right: graph.sub(self.left, gap), ..self }.residual(graph),
        }
    }

    pub fn amount(self, graph: &mut Graph) -> Id {
        let gap = graph.sub(self.shortfall.unwrap_or(self.left), self.right);
        if self.is_equality { graph.abs(gap) } else { graph.with(Binary::Max, gap, 0.0) }
    }
}

/// A number that is negative where the test holds and positive where it fails.
///
/// A side of an `or` that has no distance to give, only its truth, leaves the measure to the other side.
/// With `gated`, so does a test of time alone, since no plan can move it.
pub fn margin(graph: &mut Graph, test: Id, now: Id, gated: bool) -> Id {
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
    /// Those of each element, and the shape that the elements make.
    pub fn comparisons(&mut self, source: &Source, scope: Scope) -> Result<(Shape, Vec<Vec<Comparison>>)> {
        let (mut found, mut open) = (Vec::<Array<Comparison>>::new(), vec![source.syntax.root()]);
        while let Some(at) = open.pop() {
            let mut compare = |a: usize, b: usize, is_equality: bool| -> Result<Array<Comparison>> {
                let (left, right) = (self.item(source, a, scope)?, self.item(source, b, scope)?);
                let shape =
                    Array::common_shape(&[&left, &right]).map_err(|cause| source.error(self.document, at, cause))?;
                // The parser has put the lesser side first, whichever was written first.
                let written = if a > b { Written::Reversed } else { Written::InOrder };
                Ok(Array::new(
                    shape,
                    (0..shape.count()).map(|place| Comparison {
                        written,
                        ..Comparison::new(left.at(place), right.at(place), is_equality)
                    }),
                ))
            };
            match source.syntax.items[at].0 {
                Item::Binary(Binary::And, a, b) => open.extend([b, a]),
                Item::Binary(Binary::Less | Binary::AtMost, a, b) => found.push(compare(a, b, false)?),
                Item::Binary(Binary::Equal, a, b) if scope == Scope::Final => found.push(compare(a, b, true)?),
                Item::Binary(Binary::Equal, a, b) => found.extend([compare(a, b, false)?, compare(b, a, false)?]),
                Item::Binary(Binary::Unequal, ..) => {
                    return Err(source.error(
                        self.document,
                        at,
                        "`!=` cannot be enforced; write `abs(a - b) >= margin`",
                    ));
                }
                _ => {
                    let tests = self.item(source, at, scope)?;
                    let each = tests.items.iter().map(|&test| self.of_test(test, scope)).collect::<Option<Vec<_>>>();
                    let no_test = || {
                        self.document.error(&source.key, "a constraint is a comparison, such as `v <= 150` or `x == 1`")
                    };
                    found.push(Array::new(tests.shape, each.ok_or_else(no_test)?));
                }
            }
        }
        let shape = Array::common_shape(&found.iter().collect::<Vec<_>>())
            .map_err(|cause| self.document.error(&source.key, cause))?;
        Ok((shape, (0..shape.count()).map(|place| found.iter().map(|array| array.at(place)).collect()).collect()))
    }

    /// A test that came out of a loop, a function, a definition or some logic.
    fn of_test(&mut self, test: Id, scope: Scope) -> Option<Comparison> {
        let (graph, now) = (&mut self.model.graph, self.model.clock.now);
        if let (Node::Binary(Binary::Equal, left, right), Scope::Final) = (graph.node(test), scope) {
            return Some(Comparison::new(left, right, true));
        }
        let [left, shortfall] = [false, true].map(|gated| graph.is_test(test).then(|| margin(graph, test, now, gated)));
        Some(Comparison { written: Written::Otherwise, shortfall, ..Comparison::new(left?, graph.number(0.0), false) })
    }
}
