//! The rules of disciplined convex programming: a node's curvature and range, from those of its operands.
//!
//! Every rule errs towards `Unknown` and a wider range, so what they show is proved.

use super::{Binary, Edge, Graph, Id, Node, Stair, Unary};

/// As a function of the unknowns, at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curvature {
    /// It does not depend on them.
    Fixed,
    Affine,
    Convex,
    Concave,
    Unknown,
}

use Curvature::{Affine, Concave, Convex, Fixed, Unknown};

impl Curvature {
    /// That of a sum.
    pub fn plus(self, other: Curvature) -> Curvature {
        match (self, other) {
            (Fixed, own) | (own, Fixed) | (Affine, own) | (own, Affine) => own,
            (a, b) if a == b => a,
            _ => Unknown,
        }
    }

    pub fn negated(self) -> Curvature {
        match self {
            Convex => Concave,
            Concave => Convex,
            own => own,
        }
    }

    pub fn is_affine(self) -> bool {
        matches!(self, Fixed | Affine)
    }

    pub fn is_convex(self) -> bool {
        self.is_affine() || self == Convex
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Convexity {
    pub curvature: Curvature,
    pub low: f64,
    pub high: f64,
}

impl Convexity {
    pub const fn unbounded(curvature: Curvature) -> Convexity {
        Convexity { curvature, low: f64::NEG_INFINITY, high: f64::INFINITY }
    }

    /// Within the hull of some values. A NaN among them leaves it unbounded.
    pub fn among(curvature: Curvature, values: &[f64]) -> Convexity {
        if values.is_empty() || values.iter().any(|value| value.is_nan()) {
            return Convexity::unbounded(curvature);
        }
        let low = values.iter().copied().fold(f64::INFINITY, f64::min);
        Convexity { curvature, low, high: values.iter().copied().fold(f64::NEG_INFINITY, f64::max) }
    }

    /// Its value, if it has only one.
    pub fn value(self) -> Option<f64> {
        (self.curvature == Fixed && self.low == self.high).then_some(self.low)
    }

    fn negated(self) -> Convexity {
        Convexity { curvature: self.curvature.negated(), low: -self.high, high: -self.low }
    }

    fn plus(self, other: Convexity) -> Convexity {
        Convexity::among(self.curvature.plus(other.curvature), &[self.low + other.low, self.high + other.high])
    }

    /// The curvature of a function of it, which has the curvature `outer` and rises if `rises` and else falls.
    fn inside(self, outer: Curvature, rises: bool) -> Curvature {
        match self.curvature {
            Fixed => Fixed,
            own => outer.plus(if rises { own } else { own.negated() }),
        }
    }

    fn through(self, outer: Curvature, rises: bool, function: impl Fn(f64) -> f64) -> Convexity {
        Convexity::among(self.inside(outer, rises), &[function(self.low), function(self.high)])
    }

    /// Through a convex function that is even and least at 0.
    fn through_even(self, function: impl Fn(f64) -> f64) -> Convexity {
        let curvature = match self.curvature {
            Affine => Convex,
            _ if self.low >= 0.0 || self.high <= 0.0 => self.inside(Convex, self.low >= 0.0),
            Fixed => Fixed,
            _ => Unknown,
        };
        Convexity::among(curvature, &[self.low, 0f64.max(self.low).min(self.high), self.high].map(function))
    }

    fn times(self, other: Convexity) -> Convexity {
        let (factor, own) = if self.curvature == Fixed { (self, other) } else { (other, self) };
        let curvature = match own.curvature {
            _ if factor.curvature != Fixed => Unknown,
            _ if factor.value() == Some(0.0) => Fixed,
            own if own.is_affine() || factor.low >= 0.0 => own,
            own if factor.high <= 0.0 => own.negated(),
            _ => Unknown,
        };
        let product = |a: f64, b: f64| if a == 0.0 || b == 0.0 { 0.0 } else { a * b };
        let (a, b) = (self, other);
        Convexity::among(
            curvature,
            &[product(a.low, b.low), product(a.low, b.high), product(a.high, b.low), product(a.high, b.high)],
        )
    }

    fn reciprocal(self) -> Convexity {
        match self {
            _ if self.low > 0.0 || self.high < 0.0 => {
                self.through(if self.low > 0.0 { Convex } else { Concave }, false, f64::recip)
            }
            _ => self.opaque(),
        }
    }

    /// A function of it that no rule covers.
    fn opaque(self) -> Convexity {
        Convexity::unbounded(if self.curvature == Fixed { Fixed } else { Unknown })
    }

    /// Below 0 a fractional power has no value, and no plan goes there. Where the base is concave, the rest is convex.
    fn power(self, exponent: f64) -> Convexity {
        let raise = |base: f64| base.max(0.0).powf(exponent);
        let has_no_negatives = self.low >= 0.0 || (exponent.fract() != 0.0 && self.curvature.negated().is_convex());
        match exponent {
            _ if exponent > 0.0 && exponent % 2.0 == 0.0 => self.through_even(|base| base.powf(exponent)),
            _ if !has_no_negatives => self.opaque(),
            _ if exponent >= 1.0 => self.through(Convex, true, raise),
            _ if exponent > 0.0 => self.through(Concave, true, raise),
            _ => self.through(Convex, false, raise),
        }
    }
}

impl Graph {
    /// The base and the exponent of a product of a node with itself, as a whole power is written.
    fn as_power(&self, id: Id) -> (Id, f64) {
        let Node::Binary(Binary::Mul, a, b) = self.node(id) else { return (id, 1.0) };
        let is_short = |id: Id, base: Id| id == base || self.node(id).children().all(|child| child == base);
        match (a.min(b), a.max(b)) {
            (base, other) if base == other => (base, 2.0),
            (base, square) if matches!(self.node(square), Node::Binary(Binary::Mul, ..)) && is_short(square, base) => {
                (base, 3.0)
            }
            _ => (id, 1.0),
        }
    }

    /// The shape of an operation, given those of its operands. A leaf has none.
    pub fn shape(&self, id: Id, of: impl Fn(Id) -> Convexity) -> Convexity {
        let node = self.node(id);
        if node != Node::Leaf && node.children().all(|child| of(child).value().is_some()) {
            return Convexity::among(Fixed, &[self.apply(node, |child| of(child).low)]);
        }
        let opaque = if node.children().all(|child| of(child).curvature == Fixed) { Fixed } else { Unknown };
        match node {
            Node::Leaf | Node::Number(_) => Convexity::unbounded(Unknown),
            Node::Unary(op, a) => self.unary_shape(op, a, &of),
            Node::Binary(Binary::Mul, ..) if self.as_power(id).0 != id => {
                let (base, exponent) = self.as_power(id);
                of(base).power(exponent)
            }
            Node::Binary(op, a, b) => binary_shape(op, of(a), of(b)).unwrap_or(match self.is_test(id) {
                true => Convexity::among(opaque, &[0.0, 1.0]),
                false => Convexity::unbounded(opaque),
            }),
            Node::Select(test, a, b) => match (of(test), of(a), of(b)) {
                (test, a, b) if test.value().is_some() => [b, a][usize::from(test.low > 0.0)],
                (Convexity { curvature: Fixed, .. }, a, b) => {
                    Convexity::among(a.curvature.plus(b.curvature), &[a.low, a.high, b.low, b.high])
                }
                _ => Convexity::unbounded(Unknown),
            },
            Node::Stair(Stair::Cell(_), _) | Node::Held(..) => Convexity::unbounded(opaque),
            Node::Stair(stair, a) => {
                Convexity::among(opaque, &[of(a).low, of(a).high].map(|end| stair.apply(end, self.knots(stair))))
            }
            Node::Gather(array, _) => Convexity::among(opaque, &self.array(array).values()),
            // The row that reads a list judges its elements.
            Node::List(..) => Convexity::unbounded(if opaque == Fixed { Fixed } else { Affine }),
            Node::Row { .. } => {
                let terms = self.weighted_terms(node).into_iter();
                let terms = terms.map(|(id, weight)| of(id).times(Convexity::among(Fixed, &[weight])));
                terms.fold(Convexity::among(Fixed, &[0.0]), Convexity::plus)
            }
        }
    }

    fn unary_shape(&self, op: Unary, operand: Id, of: &impl Fn(Id) -> Convexity) -> Convexity {
        let a = of(operand);
        match op {
            Unary::Neg => a.negated(),
            Unary::Abs | Unary::Cosh => a.through_even(|value| op.apply(value)),
            Unary::Exp | Unary::Softplus => a.through(Convex, true, |value| op.apply(value)),
            Unary::Sqrt if a.curvature == Convex && self.is_sum_of_affine_squares(operand, of) => {
                Convexity { curvature: Convex, low: 0.0, high: f64::INFINITY }
            }
            Unary::Sqrt | Unary::Ln | Unary::Log10 => a.through(Concave, true, |value| op.apply(value.max(0.0))),
            Unary::Sin | Unary::Cos | Unary::Tanh => Convexity::among(a.opaque().curvature, &[-1.0, 1.0]),
            Unary::Not => Convexity::among(a.opaque().curvature, &[0.0, 1.0]),
            _ => a.opaque(),
        }
    }

    /// The root of such a sum is a norm.
    fn is_sum_of_affine_squares(&self, root: Id, of: &impl Fn(Id) -> Convexity) -> bool {
        let root = if let Node::Binary(Binary::Snap(Edge::Zero), sum, _) = self.node(root) { sum } else { root };
        let is_sum = |id: Id| matches!(self.node(id), Node::Binary(Binary::Add, ..));
        self.reachable(&[root], is_sum).into_iter().all(|id| match self.node(id) {
            Node::Binary(Binary::Add, ..) => true,
            Node::Binary(Binary::Mul, a, b) if a == b => of(a).curvature.is_affine(),
            _ => of(id).curvature == Fixed && of(id).low >= 0.0,
        })
    }
}

fn binary_shape(op: Binary, a: Convexity, b: Convexity) -> Option<Convexity> {
    let both = a.curvature.plus(b.curvature);
    let bent = |outer: Curvature| if both == Fixed { Fixed } else { both.plus(outer) };
    Some(match op {
        Binary::Add => a.plus(b),
        Binary::Sub => a.plus(b.negated()),
        Binary::Mul => a.times(b),
        Binary::Div => a.times(b.reciprocal()),
        Binary::Pow => match (a.value(), b.value()) {
            (_, Some(exponent)) => a.power(exponent),
            (Some(base), _) if base > 0.0 => b.through(Convex, base >= 1.0, |exponent| base.powf(exponent)),
            _ => return None,
        },
        Binary::Max => Convexity::among(bent(Convex), &[a.low.max(b.low), a.high.max(b.high)]),
        Binary::Min => Convexity::among(bent(Concave), &[a.low.min(b.low), a.high.min(b.high)]),
        Binary::Hypot if both.is_affine() => Convexity { curvature: bent(Convex), low: 0.0, high: f64::INFINITY },
        // It moves its operand by no more than the integrator's error.
        Binary::Snap(Edge::Zero | Edge::One | Edge::Unit) => a,
        _ => return None,
    })
}
