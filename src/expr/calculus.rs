//! Derivatives and polynomial degrees of graph nodes.
//!
//! The simulator needs these to solve implicit equations and to slide along surfaces. The optimiser never does.

use super::{Binary, Graph, Id, Node, Unary};
use std::collections::HashMap;

impl Graph {
    /// The derivative of each root when the leaves in `rates` change at those rates, between jumps.
    pub fn derivatives(&mut self, roots: &[Id], rates: &[(Id, Id)]) -> Vec<Id> {
        let mut rate: HashMap<Id, Id> = rates.iter().copied().collect();
        for id in self.reachable(roots, |_| true) {
            if self.node(id).children().any(|child| rate.contains_key(&child))
                && let Some(derivative) = self.chain_rule(id, &rate)
            {
                rate.insert(id, derivative);
            }
        }
        let zero = self.number(0.0);
        roots.iter().map(|root| *rate.get(root).unwrap_or(&zero)).collect()
    }

    fn chain_rule(&mut self, id: Id, rate: &HashMap<Id, Id>) -> Option<Id> {
        let zero = self.number(0.0);
        let of = |child: Id| *rate.get(&child).unwrap_or(&zero);
        match self.node(id) {
            Node::Unary(op, a) => self.unary_slope(op, a, id).map(|slope| self.mul(slope, of(a))),
            Node::Select(test, a, b) => Some(self.select(test, of(a), of(b))),
            Node::List(before, element) => {
                let before =
                    rate.get(&before).copied().unwrap_or_else(|| self.list(&vec![zero; self.elements(before).len()]));
                Some(self.insert(Node::List(before, of(element))))
            }
            node @ Node::Row { .. } => Some(self.insert(node.map(of))),
            Node::Binary(op @ (Binary::Min | Binary::Max), a, b) => {
                // A comparison, so that it shares the switch of the corner if it is held later.
                let first =
                    if op == Binary::Max { self.binary(Binary::Less, b, a) } else { self.binary(Binary::Less, a, b) };
                Some(self.select(first, of(a), of(b)))
            }
            Node::Binary(op, a, b) => {
                let mut terms = Vec::new();
                for (child, left) in [(a, true), (b, false)] {
                    if let Some(&inner) = rate.get(&child) {
                        let slope = self.partial(op, a, b, id, left)?;
                        terms.push(self.mul(slope, inner));
                    }
                }
                Some(self.fold(Binary::Add, &terms, 0.0))
            }
            _ => None,
        }
    }

    fn unary_slope(&mut self, op: Unary, a: Id, value: Id) -> Option<Id> {
        let (one, square) = (self.number(1.0), self.mul(a, a));
        let denominator = match op {
            Unary::Not => return None,
            Unary::Neg => return Some(self.number(-1.0)),
            Unary::Abs => return self.call("sign", &[a]),
            Unary::Exp => return Some(value),
            Unary::Sin => return self.call("cos", &[a]),
            Unary::Cos => return self.call("sin", &[a]).map(|sine| self.neg(sine)),
            Unary::Sinh => return self.call("cosh", &[a]),
            Unary::Cosh => return self.call("sinh", &[a]),
            Unary::Tan | Unary::Tanh => {
                let squared = self.mul(value, value);
                return Some(if op == Unary::Tan { self.add(one, squared) } else { self.sub(one, squared) });
            }
            Unary::Erf => {
                let growth = self.unary(Unary::Exp, square);
                self.with(Binary::Div, growth, std::f64::consts::FRAC_2_SQRT_PI)
            }
            Unary::Softplus => {
                let below = self.sub(a, value);
                return Some(self.unary(Unary::Exp, below));
            }
            Unary::Sqrt => self.add(value, value),
            Unary::Ln => a,
            Unary::Log10 => self.with(Binary::Mul, a, std::f64::consts::LN_10),
            Unary::Atan | Unary::Asinh => self.add(one, square),
            Unary::Atanh | Unary::Asin | Unary::Acos => self.sub(one, square),
            Unary::Acosh => self.sub(square, one),
        };
        let rooted = matches!(op, Unary::Asin | Unary::Acos | Unary::Asinh | Unary::Acosh);
        let denominator = if rooted { self.unary(Unary::Sqrt, denominator) } else { denominator };
        let numerator = self.number(if op == Unary::Acos { -1.0 } else { 1.0 });
        Some(self.div(numerator, denominator))
    }

    fn partial(&mut self, op: Binary, a: Id, b: Id, value: Id, left: bool) -> Option<Id> {
        let one = self.number(1.0);
        Some(match (op, left) {
            (Binary::Add, _) | (Binary::Sub | Binary::Rem | Binary::Snap(_), true) => one,
            (Binary::Sub, false) => self.neg(one),
            (Binary::Mul, _) => [a, b][usize::from(left)],
            (Binary::Div, true) => self.div(one, b),
            (Binary::Div, false) => {
                let negated = self.neg(value);
                self.div(negated, b)
            }
            (Binary::Rem, false) => {
                let removed = self.sub(value, a);
                self.div(removed, b)
            }
            (Binary::Pow, true) => {
                let lowered = self.sub(b, one);
                let power = self.binary(Binary::Pow, a, lowered);
                self.mul(b, power)
            }
            (Binary::Pow, false) => {
                let logarithm = self.unary(Unary::Ln, a);
                self.mul(value, logarithm)
            }
            (Binary::Hypot, _) => self.div(if left { a } else { b }, value),
            (Binary::Atan2, _) => {
                let (a2, b2) = (self.mul(a, a), self.mul(b, b));
                let (numerator, radius) = (if left { b } else { self.neg(a) }, self.add(a2, b2));
                self.div(numerator, radius)
            }
            _ => return None,
        })
    }

    /// Each node's degree as a polynomial in time while modes are held, given that of the leaves.
    /// `u8::MAX` stands for anything that is not a polynomial.
    pub fn degrees(&self, of_leaf: impl Fn(Id) -> u8) -> Vec<u8> {
        let mut degrees: Vec<u8> = Vec::with_capacity(self.size());
        for id in self.ids() {
            let of = |child: Id| degrees[child.index()];
            degrees.push(match self.node(id) {
                Node::Leaf => of_leaf(id),
                Node::Held(..) => 0,
                Node::Unary(Unary::Neg, a) | Node::Row { vector: a, .. } => of(a),
                Node::Binary(Binary::Add | Binary::Sub, a, b) | Node::List(a, b) => of(a).max(of(b)),
                Node::Binary(Binary::Mul, a, b) => of(a).saturating_add(of(b)),
                Node::Binary(Binary::Div, a, b) if of(b) == 0 => of(a),
                Node::Select(test, a, b) if of(test) == 0 => of(a).max(of(b)),
                node if node.children().all(|child| of(child) == 0) => 0,
                _ => u8::MAX,
            });
        }
        degrees
    }
}
