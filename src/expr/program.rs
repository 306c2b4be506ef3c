//! Compiles graph nodes into a flat list of closures, each doing one operation on a block of lanes.

use super::isa::Kernel;
use super::matrix::Product;
use super::{Binary, Edge, Graph, Id, Isa, Lane, Mask, Node, Stair, Tier, Unary, math, ops};
use std::collections::HashMap;
use std::ops::{Index, IndexMut, RangeInclusive};

/// A block of lanes for every node of a graph.
#[derive(Clone)]
pub struct Registers(Vec<Lane>);

impl Registers {
    pub fn new(graph: &Graph) -> Registers {
        Registers(graph.ids().map(|id| Lane::splat(graph.literal(id).unwrap_or(0.0))).collect())
    }
}

impl Index<Id> for Registers {
    type Output = Lane;
    #[inline(always)]
    fn index(&self, id: Id) -> &Lane {
        &self.0[id.index()]
    }
}

impl IndexMut<Id> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, id: Id) -> &mut Lane {
        &mut self.0[id.index()]
    }
}

pub struct Program {
    kernels: Vec<Kernel>,
    operations: usize,
}

impl Program {
    /// Computes whatever `roots` need from `tiers`. Lower tiers must be in the registers already.
    pub fn compile(graph: &Graph, roots: &[Id], tiers: RangeInclusive<Tier>, isa: Isa) -> Program {
        let needed = graph.reachable(roots, |id| graph.tier(id) >= *tiers.start());
        let mut uses = vec![0u32; graph.size()];
        for child in needed.iter().flat_map(|&id| graph.node(id).children()).chain(roots.iter().copied()) {
            uses[child.index()] += 1;
        }
        let mut pending = vec![false; graph.size()];
        let mut waves: HashMap<Id, [Option<Id>; 2]> = HashMap::new();
        for &id in needed.iter().filter(|&&id| tiers.contains(&graph.tier(id))) {
            pending[id.index()] = !matches!(graph.node(id), Node::Leaf | Node::Number(_));
            if let Node::Unary(op @ (Unary::Sin | Unary::Cos), angle) = graph.node(id) {
                waves.entry(angle).or_default()[usize::from(op == Unary::Cos)] = Some(id);
            }
        }
        let mut products = Product::among(graph, needed.iter().copied().filter(|id| pending[id.index()]));
        let further: usize = products.values().map(|product| product.operations() - 1).sum();
        // Backwards, so that an operation can absorb a child that nothing else reads.
        let mut kernels = Vec::new();
        for &id in needed.iter().rev() {
            if !std::mem::take(&mut pending[id.index()]) {
                continue;
            }
            let absorbable = |child: Id| match graph.node(child) {
                Node::Binary(op, a, b) if is_arithmetic(op) && pending[child.index()] && uses[child.index()] == 1 => {
                    Some((op, a, b))
                }
                _ => None,
            };
            match graph.node(id) {
                Node::Binary(outer, a, b) if is_arithmetic(outer) && absorbable(a).or(absorbable(b)).is_some() => {
                    let (child, other) = if absorbable(b).is_some() { (b, a) } else { (a, b) };
                    kernels.extend(absorbable(child).map(|inner| fused(isa, id, inner, outer, other, child == a)));
                    pending[child.index()] = false;
                }
                Node::Unary(Unary::Sin | Unary::Cos, angle) => match waves[&angle] {
                    [Some(sine), Some(cosine)] if id == sine.max(cosine) => {}
                    [Some(sine), Some(cosine)] => kernels.push(both_waves(isa, angle, sine, cosine)),
                    _ => kernels.extend(single(graph, isa, id)),
                },
                Node::Row { .. } => kernels.extend(products.remove(&id).map(|product| product.kernel(isa))),
                _ => kernels.extend(single(graph, isa, id)),
            }
        }
        kernels.reverse();
        Program { operations: kernels.len() + further, kernels }
    }

    #[inline(always)]
    pub fn run(&self, registers: &mut Registers) {
        for kernel in &self.kernels {
            kernel(&mut registers.0);
        }
    }

    /// A product counts as the simple kernels that would take as long.
    pub fn operations(&self) -> usize {
        self.operations
    }
}

fn is_arithmetic(op: Binary) -> bool {
    matches!(op, Binary::Add | Binary::Sub | Binary::Mul | Binary::Div)
}

/// A kernel that reads the named nodes as lanes and stores the body's value in `$out`.
macro_rules! kernel {
    ($isa:expr, $out:expr, |$($operand:ident),*| $body:expr) => {{
        let out = $out.index();
        $(let $operand = $operand.index();)*
        $isa.kernel(
            #[inline(always)]
            move |registers| {
                $(let $operand = registers[$operand];)*
                registers[out] = $body;
            },
        )
    }};
}

/// Expands the body once for each listed variant, with `$name` a constant, so that its `match` folds away.
macro_rules! specialise {
    ($value:expr, $name:ident: $type:ident in [$($variant:ident)*] => $body:expr, else $fallback:expr) => {
        match $value {
            $($type::$variant => {
                const $name: $type = $type::$variant;
                $body
            })*
            _ => $fallback,
        }
    };
}

/// Two arithmetic operations in one pass: `inner`'s result never leaves the processor's registers.
fn fused(isa: Isa, out: Id, (inner, a, b): (Binary, Id, Id), outer: Binary, c: Id, inner_is_left: bool) -> Kernel {
    macro_rules! around {
        ($op:tt) => {
            match (outer, inner_is_left) {
                (Binary::Add, _) => kernel!(isa, out, |a, b, c| (a $op b) + c),
                (Binary::Mul, _) => kernel!(isa, out, |a, b, c| (a $op b) * c),
                (Binary::Sub, true) => kernel!(isa, out, |a, b, c| (a $op b) - c),
                (Binary::Sub, false) => kernel!(isa, out, |a, b, c| c - (a $op b)),
                (_, true) => kernel!(isa, out, |a, b, c| (a $op b) / c),
                (_, false) => kernel!(isa, out, |a, b, c| c / (a $op b)),
            }
        };
    }
    match inner {
        Binary::Add => around!(+),
        Binary::Sub => around!(-),
        Binary::Mul => around!(*),
        _ => around!(/),
    }
}

fn both_waves(isa: Isa, angle: Id, sine: Id, cosine: Id) -> Kernel {
    isa.kernel(
        #[inline(always)]
        move |r| (r[sine.index()], r[cosine.index()]) = math::sin_cos(r[angle.index()]),
    )
}

fn knots_of(graph: &Graph, stair: Stair) -> std::sync::Arc<super::Cells> {
    if let Stair::Cell(array) = stair { graph.array(array).clone() } else { super::Cells::new(&[], 0).into() }
}

fn single(graph: &Graph, isa: Isa, out: Id) -> Option<Kernel> {
    Some(match graph.node(out) {
        Node::Number(_) | Node::Leaf | Node::List(..) | Node::Row { .. } => return None,
        Node::Unary(Unary::Exp, a) => kernel!(isa, out, |a| a.map(math::exp)),
        Node::Unary(Unary::Ln, a) => kernel!(isa, out, |a| a.map(math::ln)),
        Node::Unary(Unary::Tanh, a) => kernel!(isa, out, |a| a.map(math::tanh)),
        Node::Unary(Unary::Softplus, a) => kernel!(isa, out, |a| a.map(math::softplus)),
        Node::Unary(Unary::Cosh, a) => kernel!(isa, out, |a| a.map(math::cosh)),
        Node::Unary(Unary::Sinh, a) => kernel!(isa, out, |a| a.map(math::sinh)),
        Node::Unary(Unary::Atan, a) => kernel!(isa, out, |a| a.map(math::atan)),
        Node::Unary(Unary::Tan, a) => kernel!(isa, out, |a| math::tan(a)),
        Node::Unary(Unary::Sin, a) => kernel!(isa, out, |a| math::sin_cos(a).0),
        Node::Unary(Unary::Cos, a) => kernel!(isa, out, |a| math::sin_cos(a).1),
        Node::Unary(op, a) => specialise!(op, OP: Unary in [Neg Not Abs Sqrt] =>
            kernel!(isa, out, |a| a.map(|a| OP.apply(a))),
            else Box::new(move |r| r[out.index()] = r[a.index()].map(|a| op.apply(a)))),
        Node::Binary(Binary::Snap(edge), a, b) => specialise!(edge, EDGE: Edge in [Zero Length] =>
            kernel!(isa, out, |a, b| a.zip(b, |a, b| Binary::Snap(EDGE).apply(a, b))),
            else Box::new(move |r| r[out.index()] = r[a.index()].zip(r[b.index()], |a, b| Binary::Snap(edge).apply(a, b)))),
        Node::Binary(Binary::Atan2, a, b) => kernel!(isa, out, |a, b| math::atan2(a, b)),
        Node::Binary(Binary::Pow, a, b) => kernel!(isa, out, |a, b| math::pow(a, b)),
        Node::Binary(op, a, b) => {
            specialise!(op, OP: Binary in [Add Sub Mul Div Min Max Less AtMost Equal Unequal And Or] =>
                kernel!(isa, out, |a, b| a.zip(b, |a, b| OP.apply(a, b))),
                else Box::new(move |r| r[out.index()] = r[a.index()].zip(r[b.index()], |a, b| op.apply(a, b))))
        }
        Node::Select(test, a, b) => kernel!(isa, out, |test, a, b| Lane::from_fn(|i| ops::select(test[i], a[i], b[i]))),
        Node::Stair(stair, a) => {
            let knots = knots_of(graph, stair);
            kernel!(isa, out, |a| a.map(|a| stair.apply(a, &knots)))
        }
        Node::Held(Stair::Sign, mode, a) => {
            kernel!(isa, out, |mode, a| mode.zip(a, |mode, a| ops::held(mode, Stair::Sign.apply(a, &super::NO_CELLS))))
        }
        Node::Held(stair, mode, a) => {
            let knots = knots_of(graph, stair);
            // Searching a table is slow, and needless while the mode is held.
            kernel!(isa, out, |mode, a| {
                let mut modes = mode.zip(a, ops::held);
                (!mode.equals(mode)).into_iter().for_each(|i| modes[i] = stair.apply(a[i], &knots));
                modes
            })
        }
        Node::Gather(array, index) => {
            let array = graph.array(array).clone();
            // Neighbouring lanes are nearly always in the same cell.
            kernel!(isa, out, |index| match index.equals(Lane::splat(index[0])) {
                Mask::ALL => Lane::splat(ops::gather(&array, index[0])),
                _ => index.map(|index| ops::gather(&array, index)),
            })
        }
    })
}
