//! Interval arithmetic: nodes that bound other nodes, given bounds on some of what they read.
//!
//! The bounds are nodes of the same graph, so they run over lanes like any others. They are not rounded outwards.

use super::{Binary, Graph, Id, Node, Stair, Unary};
use std::collections::HashMap;
use std::f64::consts::{FRAC_PI_2, PI, TAU};

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub low: Id,
    pub high: Id,
}

impl Graph {
    pub fn hull(&mut self, values: &[Id]) -> Bounds {
        Bounds { low: self.fold(Binary::Min, values, 0.0), high: self.fold(Binary::Max, values, 0.0) }
    }

    /// Bounds on the absolute value.
    pub fn magnitude(&mut self, a: Bounds) -> Bounds {
        let (negated_low, negated_high) = (self.neg(a.low), self.neg(a.high));
        let gap = self.binary(Binary::Max, a.low, negated_high);
        Bounds { low: self.with(Binary::Max, gap, 0.0), high: self.binary(Binary::Max, a.high, negated_low) }
    }

    /// Bounds on `root` while modes are held. What depends on nothing in `known` is taken to be fixed.
    /// `known` gains the nodes on the way.
    pub fn bounds(&mut self, root: Id, known: &mut HashMap<Id, Bounds>) -> Bounds {
        for id in self.reachable(&[root], |id| !known.contains_key(&id) && !matches!(self.node(id), Node::Held(..))) {
            let node = self.node(id);
            let varies = node.children().any(|child| known.contains_key(&child)) && !matches!(node, Node::Held(..));
            if varies && !known.contains_key(&id) {
                let of = |child: Id| known.get(&child).copied().unwrap_or(Bounds { low: child, high: child });
                let bounds = match node {
                    Node::Unary(op, a) => self.unary_bounds(op, of(a)),
                    Node::Binary(Binary::Mul, a, b) if a == b => {
                        let size = self.magnitude(of(a));
                        Bounds { low: self.mul(size.low, size.low), high: self.mul(size.high, size.high) }
                    }
                    Node::Binary(op, a, b) => self.binary_bounds(op, of(a), of(b)),
                    Node::Select(test, a, b) if known.contains_key(&test) => {
                        self.hull(&[of(a).low, of(a).high, of(b).low, of(b).high])
                    }
                    Node::Select(test, a, b) => Bounds {
                        low: self.select(test, of(a).low, of(b).low),
                        high: self.select(test, of(a).high, of(b).high),
                    },
                    Node::Stair(stair, a) => Bounds {
                        low: self.insert(Node::Stair(stair, of(a).low)),
                        high: self.insert(Node::Stair(stair, of(a).high)),
                    },
                    _ => self.between(f64::NEG_INFINITY, f64::INFINITY),
                };
                known.insert(id, bounds);
            }
        }
        known.get(&root).copied().unwrap_or(Bounds { low: root, high: root })
    }

    fn between(&mut self, low: f64, high: f64) -> Bounds {
        Bounds { low: self.number(low), high: self.number(high) }
    }

    /// Positive where `phase` plus a multiple of `period` lies in `a`.
    fn holds_phase(&mut self, a: Bounds, phase: f64, period: f64) -> Id {
        let [first, last] = [a.low, a.high].map(|end| {
            let shifted = self.with(Binary::Sub, end, phase);
            let turns = self.with(Binary::Div, shifted, period);
            self.insert(Node::Stair(Stair::Floor, turns))
        });
        self.sub(last, first)
    }

    fn unbounded_if(&mut self, test: Id, otherwise: Bounds) -> Bounds {
        let all = self.between(f64::NEG_INFINITY, f64::INFINITY);
        Bounds { low: self.select(test, all.low, otherwise.low), high: self.select(test, all.high, otherwise.high) }
    }

    fn unary_bounds(&mut self, op: Unary, a: Bounds) -> Bounds {
        let a = match op {
            Unary::Abs | Unary::Cosh => self.magnitude(a),
            Unary::Sqrt | Unary::Ln | Unary::Log10 => Bounds { low: self.with(Binary::Max, a.low, 0.0), ..a },
            _ => a,
        };
        let (first, last) = (self.unary(op, a.low), self.unary(op, a.high));
        match op {
            Unary::Not => self.between(0.0, 1.0),
            Unary::Neg | Unary::Acos => Bounds { low: last, high: first },
            Unary::Sin | Unary::Cos => {
                let (crest, ends, wave) = (
                    if op == Unary::Sin { FRAC_PI_2 } else { 0.0 },
                    self.hull(&[first, last]),
                    self.between(-1.0, 1.0),
                );
                let (has_crest, has_trough) = (self.holds_phase(a, crest, TAU), self.holds_phase(a, crest + PI, TAU));
                Bounds {
                    low: self.select(has_trough, wave.low, ends.low),
                    high: self.select(has_crest, wave.high, ends.high),
                }
            }
            Unary::Tan => {
                let has_pole = self.holds_phase(a, FRAC_PI_2, PI);
                self.unbounded_if(has_pole, Bounds { low: first, high: last })
            }
            _ => Bounds { low: first, high: last },
        }
    }

    fn corners(&mut self, op: Binary, left: &[Id], right: Bounds) -> Bounds {
        let mut values: Vec<Id> =
            left.iter().flat_map(|&a| [(a, right.low), (a, right.high)]).map(|(a, b)| self.binary(op, a, b)).collect();
        values.sort_unstable();
        values.dedup();
        self.hull(&values)
    }

    fn binary_bounds(&mut self, op: Binary, a: Bounds, b: Bounds) -> Bounds {
        let rising = |graph: &mut Graph, a: Bounds, b: Bounds| Bounds {
            low: graph.binary(op, a.low, b.low),
            high: graph.binary(op, a.high, b.high),
        };
        match op {
            Binary::Add | Binary::Min | Binary::Max | Binary::Snap(_) => rising(self, a, b),
            Binary::Sub => rising(self, a, Bounds { low: b.high, high: b.low }),
            Binary::Hypot => {
                let (a, b) = (self.magnitude(a), self.magnitude(b));
                rising(self, a, b)
            }
            Binary::Div if b.low != b.high => {
                let (quotients, least) = (self.corners(op, &[a.low, a.high], b), self.magnitude(b).low);
                let has_pole = self.with(Binary::Equal, least, 0.0);
                self.unbounded_if(has_pole, quotients)
            }
            Binary::Mul | Binary::Div => self.corners(op, &[a.low, a.high], b),
            Binary::Pow => {
                let zero = self.number(0.0);
                let nearest_zero = self.clamp(zero, a.low, a.high);
                self.corners(op, &[a.low, nearest_zero, a.high], b)
            }
            Binary::Atan2 => self.between(-PI, PI),
            Binary::Rem => self.between(f64::NEG_INFINITY, f64::INFINITY),
            _ => self.between(0.0, 1.0),
        }
    }
}
