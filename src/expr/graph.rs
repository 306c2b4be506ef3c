//! One interned graph for all the expressions of a model. Children always precede their parents.

use super::{Binary, Cells, Matrix, NO_CELLS, Stair, Unary, ops};
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u32);

impl Id {
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// How often a value changes, which is how often it is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tier {
    /// With the scenario.
    Constant,
    /// With the point being simulated.
    Run,
    /// At input nodes.
    Interval,
    Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of a literal.
    Number(u64),
    /// A value supplied from outside.
    Leaf,
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    Select(Id, Id, Id),
    Stair(Stair, Id),
    /// A stair of the second node, unless the first, a leaf, holds it at a mode.
    Held(Stair, Id, Id),
    /// An entry of one of the graph's arrays.
    Gather(usize, Id),
    /// A list and one more element. Any other node stands for the empty list. It has no value of its own.
    List(Id, Id),
    /// A row of one of the graph's matrices times a list.
    Row {
        matrix: u32,
        row: u32,
        vector: Id,
    },
}

impl Node {
    pub fn children(self) -> impl Iterator<Item = Id> {
        let (ids, count) = match self {
            Node::Number(_) | Node::Leaf => ([Id(0); 3], 0),
            Node::Unary(_, a) | Node::Stair(_, a) | Node::Gather(_, a) | Node::Row { vector: a, .. } => ([a; 3], 1),
            Node::Binary(_, a, b) | Node::Held(_, a, b) | Node::List(a, b) => ([a, b, b], 2),
            Node::Select(a, b, c) => ([a, b, c], 3),
        };
        ids.into_iter().take(count)
    }

    pub fn map(self, f: impl Fn(Id) -> Id) -> Node {
        match self {
            Node::Number(_) | Node::Leaf => self,
            Node::Unary(op, a) => Node::Unary(op, f(a)),
            Node::Binary(op, a, b) => Node::Binary(op, f(a), f(b)),
            Node::Select(a, b, c) => Node::Select(f(a), f(b), f(c)),
            Node::Stair(stair, a) => Node::Stair(stair, f(a)),
            Node::Held(stair, a, b) => Node::Held(stair, f(a), f(b)),
            Node::Gather(array, a) => Node::Gather(array, f(a)),
            Node::List(a, b) => Node::List(f(a), f(b)),
            Node::Row { matrix, row, vector } => Node::Row { matrix, row, vector: f(vector) },
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    nodes: Vec<(Node, Tier)>,
    interned: HashMap<Node, Id>,
    arrays: Vec<Arc<Cells>>,
    pub(super) matrices: Vec<Arc<Matrix>>,
}

impl Graph {
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    pub fn ids(&self) -> impl DoubleEndedIterator<Item = Id> + use<> {
        (0..self.nodes.len() as u32).map(Id)
    }

    pub fn node(&self, id: Id) -> Node {
        self.nodes[id.index()].0
    }

    pub fn tier(&self, id: Id) -> Tier {
        self.nodes[id.index()].1
    }

    pub fn literal(&self, id: Id) -> Option<f64> {
        if let Node::Number(bits) = self.node(id) { Some(f64::from_bits(bits)) } else { None }
    }

    pub fn add_array(&mut self, values: Vec<f64>) -> usize {
        self.arrays.push(Cells::new(&values, 0).into());
        self.arrays.len() - 1
    }

    pub fn array(&self, array: usize) -> &Arc<Cells> {
        &self.arrays[array]
    }

    /// Makes an array this graph's own, with room for so many values.
    pub fn detach_array(&mut self, array: usize, room: usize) {
        self.arrays[array] = Cells::new(&self.arrays[array].values(), room).into();
    }

    /// Reads the arrays of the graph that this one was copied from, as they are now.
    pub fn share_arrays(&mut self, other: &Graph) {
        self.arrays.iter_mut().zip(&other.arrays).for_each(|(own, theirs)| *own = theirs.clone());
    }

    pub fn knots(&self, stair: Stair) -> &Cells {
        if let Stair::Cell(array) = stair { &self.arrays[array] } else { &NO_CELLS }
    }

    pub fn leaf(&mut self, tier: Tier) -> Id {
        self.nodes.push((Node::Leaf, tier));
        Id(self.nodes.len() as u32 - 1)
    }

    pub fn number(&mut self, value: f64) -> Id {
        self.intern(Node::Number(value.to_bits()))
    }

    /// The value of an operation, given those of its children. A leaf has none.
    #[inline(always)]
    pub fn apply(&self, node: Node, value: impl Fn(Id) -> f64) -> f64 {
        match node {
            Node::Number(bits) => f64::from_bits(bits),
            Node::Leaf => f64::NAN,
            Node::Unary(op, a) => op.apply(value(a)),
            Node::Binary(op, a, b) => op.apply(value(a), value(b)),
            Node::Select(test, a, b) => ops::select(value(test), value(a), value(b)),
            Node::Stair(stair, a) => stair.apply(value(a), self.knots(stair)),
            Node::Held(stair, mode, a) => ops::held(value(mode), stair.apply(value(a), self.knots(stair))),
            Node::Gather(array, a) => ops::gather(&self.arrays[array], value(a)),
            Node::List(..) => 0.0,
            Node::Row { .. } => {
                self.weighted_terms(node).into_iter().fold(0.0, |sum, (id, weight)| sum + weight * value(id))
            }
        }
    }

    /// Adds an operation, simplified where that cannot change a value or hide a NaN. So `x * 0` stays.
    pub fn insert(&mut self, node: Node) -> Id {
        if !matches!(node, Node::List(..)) && node.children().all(|child| self.literal(child).is_some()) {
            return self.number(self.apply(node, |id| self.literal(id).unwrap_or(f64::NAN)));
        }
        let is = |id: Id, value: f64| self.literal(id) == Some(value);
        match node {
            Node::Binary(Binary::Add | Binary::Sub, a, b) if is(b, 0.0) => a,
            Node::Binary(Binary::Add, a, b) if is(a, 0.0) => b,
            Node::Binary(Binary::Mul | Binary::Div | Binary::Pow, a, b) if is(b, 1.0) => a,
            Node::Binary(Binary::Mul, a, b) if is(a, 1.0) => b,
            Node::Binary(Binary::Pow, a, b) if is(b, 0.5) => self.unary(Unary::Sqrt, a),
            Node::Binary(Binary::Pow, a, b) => match self.literal(b) {
                Some(n) if n.fract() == 0.0 && (1.0..=16.0).contains(&n.abs()) => self.whole_power(a, n as i32),
                _ => self.intern(node),
            },
            Node::Binary(op @ (Binary::Add | Binary::Mul), a, b) => self.intern(Node::Binary(op, a.min(b), a.max(b))),
            _ => self.intern(node),
        }
    }

    fn whole_power(&mut self, base: Id, exponent: i32) -> Id {
        match exponent {
            1 => base,
            _ if exponent < 0 => {
                let (one, power) = (self.number(1.0), self.whole_power(base, -exponent));
                self.div(one, power)
            }
            _ => {
                let root = self.whole_power(base, exponent / 2);
                let square = self.mul(root, root);
                if exponent % 2 == 1 { self.mul(square, base) } else { square }
            }
        }
    }

    fn intern(&mut self, node: Node) -> Id {
        let tier = node.children().map(|child| self.tier(child)).max().unwrap_or(Tier::Constant);
        *self.interned.entry(node).or_insert_with(|| {
            self.nodes.push((node, tier));
            Id(self.nodes.len() as u32 - 1)
        })
    }

    pub fn unary(&mut self, op: Unary, a: Id) -> Id {
        self.insert(Node::Unary(op, a))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.insert(Node::Binary(op, a, b))
    }

    /// `a` combined with a literal on its right.
    pub fn with(&mut self, op: Binary, a: Id, literal: f64) -> Id {
        let b = self.number(literal);
        self.binary(op, a, b)
    }

    pub fn add(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Add, a, b)
    }

    pub fn sub(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Sub, a, b)
    }

    pub fn mul(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Mul, a, b)
    }

    pub fn div(&mut self, a: Id, b: Id) -> Id {
        self.binary(Binary::Div, a, b)
    }

    pub fn neg(&mut self, a: Id) -> Id {
        self.unary(Unary::Neg, a)
    }

    pub fn abs(&mut self, a: Id) -> Id {
        self.unary(Unary::Abs, a)
    }

    pub fn select(&mut self, test: Id, then: Id, otherwise: Id) -> Id {
        self.insert(Node::Select(test, then, otherwise))
    }

    pub fn clamp(&mut self, value: Id, low: Id, high: Id) -> Id {
        let raised = self.binary(Binary::Max, value, low);
        self.binary(Binary::Min, raised, high)
    }

    /// Combines `terms` from the left; `empty` is the result for none.
    pub fn fold(&mut self, op: Binary, terms: &[Id], empty: f64) -> Id {
        terms.iter().copied().reduce(|a, b| self.binary(op, a, b)).unwrap_or_else(|| self.number(empty))
    }

    pub fn is_test(&self, id: Id) -> bool {
        match self.node(id) {
            Node::Binary(op, ..) => op.compares() || matches!(op, Binary::And | Binary::Or),
            node => matches!(node, Node::Unary(Unary::Not, _)),
        }
    }

    /// 1 where `id` is not zero.
    pub fn truth(&mut self, id: Id) -> Id {
        if self.is_test(id) { id } else { self.with(Binary::Unequal, id, 0.0) }
    }

    /// Calls one of `FUNCTIONS`, given the right number of arguments.
    pub fn call(&mut self, name: &str, arguments: &[Id]) -> Option<Id> {
        Some(match (name, arguments) {
            ("min", [_, ..]) => self.fold(Binary::Min, arguments, 0.0),
            ("max", [_, ..]) => self.fold(Binary::Max, arguments, 0.0),
            ("sign" | "signum", &[a]) => self.insert(Node::Stair(Stair::Sign, a)),
            ("floor", &[a]) => self.insert(Node::Stair(Stair::Floor, a)),
            ("ceil", &[a]) => self.insert(Node::Stair(Stair::Ceil, a)),
            ("round", &[a]) => self.insert(Node::Stair(Stair::Round, a)),
            ("hypot", &[a, b]) => self.binary(Binary::Hypot, a, b),
            ("atan2", &[a, b]) => self.binary(Binary::Atan2, a, b),
            ("clamp", &[a, low, high]) => self.clamp(a, low, high),
            ("if", &[test, a, b]) => {
                let test = self.truth(test);
                self.select(test, a, b)
            }
            (_, &[a]) => self.unary(Unary::named(name)?, a),
            _ => return None,
        })
    }

    /// The nodes that `roots` need, in order, not looking below those that `enter` refuses.
    pub fn reachable(&self, roots: &[Id], enter: impl Fn(Id) -> bool) -> Vec<Id> {
        let mut seen = vec![false; roots.iter().max().map_or(0, |id| id.index() + 1)];
        let (mut stack, mut found) = (roots.to_vec(), Vec::new());
        while let Some(id) = stack.pop() {
            if !std::mem::replace(&mut seen[id.index()], true) {
                found.push(id);
                if enter(id) {
                    stack.extend(self.node(id).children());
                }
            }
        }
        found.sort_unstable();
        found
    }

    /// Copies of `roots` in which the first node of each pair is replaced by the second.
    pub fn substitute(&mut self, roots: &[Id], pairs: &[(Id, Id)]) -> Vec<Id> {
        let mut replaced: HashMap<Id, Id> = pairs.iter().copied().collect();
        for id in self.reachable(roots, |id| !replaced.contains_key(&id)) {
            let node = self.node(id);
            if !replaced.contains_key(&id) && node.children().any(|child| replaced.contains_key(&child)) {
                replaced.insert(id, self.insert(node.map(|child| *replaced.get(&child).unwrap_or(&child))));
            }
        }
        roots.iter().map(|root| *replaced.get(root).unwrap_or(root)).collect()
    }

    pub fn depends(&self, roots: &[Id], on: impl Fn(Id) -> bool) -> bool {
        self.reachable(roots, |_| true).into_iter().any(on)
    }
}
