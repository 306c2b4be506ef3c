//! Turns each operation with a jump or a corner into a function of a held stair.

use super::Switch;
use super::time_tables::TimeTables;
use crate::expr::{Binary, Graph, Id, Node, Stair, Tier, Unary};
use crate::problem::Key;
use std::collections::{HashMap, HashSet};
use std::f64::consts::TAU;

pub struct Rewriter<'a> {
    pub graph: &'a mut Graph,
    pub switches: &'a mut Vec<Switch>,
    pub continuous_tables: &'a HashSet<Stair>,
    /// Nodes that can change within a step while modes are held.
    pub varying: HashSet<Id>,
    /// For each node from before the rewriting, whether it is a corner of a wide layer. Those come by the hundred, each of
    /// them slight, so error control passes them sooner than a stop at each would.
    pub is_activation: Vec<bool>,
    /// `None` where the knots of tables are looked for as other switches are.
    pub time_tables: Option<TimeTables<'a>>,
    pub known: HashMap<(Stair, Id), usize>,
    pub rewritten: HashMap<Id, Id>,
    /// The expression being rewritten. With none, existing switches are used but none is added.
    pub key: Option<Key>,
}

impl Rewriter<'_> {
    pub fn rewrite(&mut self, root: Id, key: Option<&Key>) -> Id {
        self.key = key.cloned();
        for id in self
            .graph
            .reachable(&[root], |id| self.graph.tier(id) == Tier::Instant && !self.rewritten.contains_key(&id))
        {
            if self.graph.tier(id) == Tier::Instant
                && self.graph.node(id) != Node::Leaf
                && !self.rewritten.contains_key(&id)
            {
                let node = self.graph.node(id).map(|child| *self.rewritten.get(&child).unwrap_or(&child));
                let is_passed = self.is_activation.get(id.index()) == Some(&true);
                let varies = node.children().any(|child| self.varying.contains(&child));
                let held = if varies && !is_passed { self.hold(node) } else { None };
                let new = held.unwrap_or_else(|| self.insert(node));
                self.rewritten.insert(id, new);
            }
        }
        *self.rewritten.get(&root).unwrap_or(&root)
    }

    /// The corners in a residual's scale vanish with the residual, so they are not worth a stop. One of them lies on the
    /// limit itself, where a stop would spoil the differences of every plan that rides it.
    pub fn rewrite_watch(&mut self, root: Id, key: &Key, is_residual: bool) -> Id {
        if is_residual
            && let Node::Binary(Binary::Div, gap, scale) = self.graph.node(root)
            && let Node::Binary(Binary::Max, a, b) = self.graph.node(scale)
            && let Some((smaller, one)) =
                [(a, b), (b, a)].into_iter().find(|pair| self.graph.literal(pair.1) == Some(1.0))
            && let Node::Binary(Binary::Min, left, right) = self.graph.node(smaller)
            && let (Node::Unary(Unary::Abs, left), Node::Unary(Unary::Abs, right)) =
                (self.graph.node(left), self.graph.node(right))
        {
            let [gap, left, right] = [gap, left, right].map(|id| self.rewrite(id, Some(key)));
            let [left, right] = [left, right].map(|side| self.insert(Node::Unary(Unary::Abs, side)));
            let smaller = self.insert(Node::Binary(Binary::Min, left, right));
            let scale = self.insert(Node::Binary(Binary::Max, smaller, one));
            return self.insert(Node::Binary(Binary::Div, gap, scale));
        }
        self.rewrite(root, Some(key))
    }

    fn insert(&mut self, node: Node) -> Id {
        let id = self.graph.insert(node);
        if node.children().any(|child| self.varying.contains(&child)) {
            self.varying.insert(id);
        }
        id
    }

    fn hold(&mut self, node: Node) -> Option<Id> {
        if let Some(cell) = self.time_tables.as_mut().and_then(|tables| tables.cell(self.graph, node)) {
            return Some(cell);
        }
        let zero = self.graph.number(0.0);
        Some(match node {
            Node::Stair(Stair::Sign, guard) => self.sign(guard, true)?,
            Node::Stair(stair, guard) => self.held(stair, guard, guard, !self.continuous_tables.contains(&stair))?.1,
            Node::Unary(Unary::Abs, a) => {
                let sign = self.sign(a, false)?;
                self.insert(Node::Binary(Binary::Mul, sign, a))
            }
            Node::Binary(op @ (Binary::Max | Binary::Min), a, b) => {
                let (_, sign, swapped) = self.order(a, b, false)?;
                let (then, otherwise) = if swapped == (op == Binary::Max) { (b, a) } else { (a, b) };
                self.insert(Node::Select(sign, then, otherwise))
            }
            Node::Binary(op, a, b) if op.compares() => {
                let (switch, sign, swapped) = self.order(a, b, true)?;
                self.switches[switch].tests_equality |=
                    self.key.is_some() && matches!(op, Binary::Equal | Binary::Unequal);
                if swapped { self.graph.binary(op, zero, sign) } else { self.graph.binary(op, sign, zero) }
            }
            Node::Binary(Binary::Rem, a, b) => {
                let quotient = self.insert(Node::Binary(Binary::Div, a, b));
                let whole = self.held(Stair::Truncate, quotient, quotient, true)?.1;
                let removed = self.insert(Node::Binary(Binary::Mul, whole, b));
                self.insert(Node::Binary(Binary::Sub, a, removed))
            }
            Node::Binary(Binary::Atan2, y, x) => self.angle(y, x)?,
            Node::Unary(Unary::Not, a) => self.hold(Node::Binary(Binary::Equal, a, zero))?,
            Node::Binary(op @ (Binary::And | Binary::Or), a, b) => {
                let mut truth = |side: Id| {
                    if self.varying.contains(&side) {
                        self.hold(Node::Binary(Binary::Unequal, side, zero))
                    } else {
                        Some(side)
                    }
                };
                let (a, b) = (truth(a)?, truth(b)?);
                self.graph.binary(op, a, b)
            }
            _ => return None,
        })
    }

    /// `atan2`, continued past its cut on the turn that is nearest to the held quadrant.
    fn angle(&mut self, y: Id, x: Id) -> Option<Id> {
        let mut sign = |side: Id| match self.varying.contains(&side) {
            true => self.sign(side, true),
            false => Some(self.graph.insert(Node::Stair(Stair::Sign, side))),
        };
        let (up, right) = (sign(y)?, sign(x)?);
        // Adding 0 turns -0 into 0, which is on the upper side of the cut.
        let (zero, live) = (self.graph.sub(up, up), self.insert(Node::Binary(Binary::Atan2, y, x)));
        let [up, right] = [up, right].map(|sign| self.graph.add(sign, zero));
        let (quadrant, both) = (self.graph.binary(Binary::Atan2, up, right), self.graph.mul(up, right));
        let (gap, is_off_the_axes) = (self.graph.sub(quadrant, live), self.graph.abs(both));
        let turns = self.graph.with(Binary::Div, gap, TAU);
        let turns = self.graph.insert(Node::Stair(Stair::Round, turns));
        let unwinding = self.graph.with(Binary::Mul, turns, TAU);
        let continued = self.insert(Node::Binary(Binary::Add, live, unwinding));
        Some(self.insert(Node::Select(is_off_the_axes, continued, quadrant)))
    }

    /// The held sign of `value`, from the same switch as any multiple of it and any comparison of its two sides.
    fn sign(&mut self, mut value: Id, jumps: bool) -> Option<Id> {
        let mut factors = Vec::new();
        let (a, b) = loop {
            let (inner, factor) = match self.graph.node(value) {
                Node::Unary(Unary::Neg, a) => (a, self.graph.number(-1.0)),
                Node::Binary(Binary::Mul, a, b) if !self.varying.contains(&a) => (b, a),
                Node::Binary(Binary::Mul | Binary::Div, a, b) if !self.varying.contains(&b) => (a, b),
                Node::Binary(Binary::Sub, a, b) => break (a, b),
                _ => break (value, self.graph.number(0.0)),
            };
            factors.push(self.graph.insert(Node::Stair(Stair::Sign, factor)));
            value = inner;
        };
        let (_, sign, swapped) = self.order(a, b, jumps)?;
        factors.push(if swapped { self.graph.neg(sign) } else { sign });
        Some(self.graph.fold(Binary::Mul, &factors, 1.0))
    }

    /// The switch and the held sign of `a - b`, or of `b - a` where the flag says so.
    fn order(&mut self, a: Id, b: Id, jumps: bool) -> Option<(usize, Id, bool)> {
        let swapped = (self.varying.contains(&b), b) > (self.varying.contains(&a), a);
        let (first, second) = if swapped { (b, a) } else { (a, b) };
        let guard = self.insert(Node::Binary(Binary::Sub, first, second));
        self.held(Stair::Sign, guard, first, jumps).map(|(switch, sign)| (switch, sign, swapped))
    }

    fn held(&mut self, stair: Stair, guard: Id, operand: Id, jumps: bool) -> Option<(usize, Id)> {
        let index = match self.known.get(&(stair, guard)) {
            Some(&index) => index,
            None => {
                let (key, mode) = (self.key.clone()?, self.graph.leaf(Tier::Instant));
                let operand = match self.graph.node(operand) {
                    Node::Binary(Binary::Sub | Binary::Add, a, _) if operand == guard && stair == Stair::Sign => a,
                    _ => operand,
                };
                self.switches.push(Switch::new(key, stair, guard, operand, mode));
                self.known.insert((stair, guard), self.switches.len() - 1);
                self.switches.len() - 1
            }
        };
        let switch = &mut self.switches[index];
        if jumps && self.key.is_some() {
            // A placeholder until the rates are known.
            switch.slope = Some(guard);
        }
        Some((index, self.graph.insert(Node::Held(stair, switch.mode, guard))))
    }

    /// A bell curve such as `exp(-((x - 5) / 0.01)^2)` is invisible from a distance, so each gets a landmark.
    /// Those in time alone are left to the step limiter, but a state can reach one and turn back within a step.
    pub fn mark_pulses(&mut self, roots: &[Id], now: Id, key: &Key) {
        let in_states = self.graph.degrees(|leaf| u8::from(leaf != now && self.varying.contains(&leaf)));
        let degrees = self.graph.degrees(|leaf| u8::from(self.varying.contains(&leaf)));
        self.key = Some(key.clone());
        for id in self.graph.reachable(roots, |_| true) {
            if let Node::Unary(Unary::Exp, exponent) = self.graph.node(id)
                && (2..=8).contains(&degrees[exponent.index()])
                && in_states[exponent.index()] > 0
            {
                let flank = self.graph.with(Binary::Add, exponent, 2.0);
                if let Some((index, _)) = self.held(Stair::Sign, flank, exponent, false) {
                    self.switches[index].is_landmark = true;
                }
            }
        }
    }
}
