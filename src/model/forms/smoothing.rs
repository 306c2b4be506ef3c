//! The smooth form of a model, for continuation: each jump and corner is spread over a width.
//!
//! A plateau shows no difference to follow. Its smooth form has a slope everywhere, and tends to the exact model as the
//! widths shrink. Each width is a leaf, so one compiled form serves them all.

use super::{Plateaus, Transition, sought_nodes};
use crate::expr::{Binary, Graph, Id, Node, Stair, Tier, Unary};
use crate::model::Model;
use crate::model::analysis::is_corner_in_disguise;
use std::collections::{HashMap, HashSet};

/// A step table costs a `tanh` for each knot, so a longer one stays as it is.
const MOST_KNOTS: usize = 200;
/// A staircase is as good as a straight line at a width of this many steps, so no range counts as more.
const WIDEST_STAIR: f64 = 3.0;

/// Where an expression stands, which decides what is done with its corners.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    Dynamics,
    Cost,
    /// Rounding off a corner could leave a tight limit with no point that meets it.
    Constraint,
}

struct Smoother<'a> {
    graph: &'a mut Graph,
    /// For each node of the exact model: whether it moves continuously with the unknowns.
    is_sought: Vec<bool>,
    continuous_tables: &'a HashSet<Stair>,
    gates: &'a [Id],
    place: Place,
    rewritten: HashMap<(Place, Id), Id>,
    transitions: &'a mut Vec<Transition>,
    has_flat_rate: bool,
}

impl Smoother<'_> {
    fn rewrite(&mut self, root: &mut Id, place: Place) {
        self.place = place;
        let is_open = |own: &Self, id: Id| own.is_sought[id.index()] && !own.rewritten.contains_key(&(place, id));
        for id in self.graph.reachable(&[*root], |id| is_open(self, id)) {
            if is_open(self, id) && self.graph.node(id) != Node::Leaf {
                let node = self.graph.node(id).map(|child| self.smooth(child));
                let new = self.spread(id, node).unwrap_or_else(|| self.graph.insert(node));
                self.rewritten.insert((place, id), new);
            }
        }
        *root = self.smooth(*root);
    }

    fn smooth(&self, id: Id) -> Id {
        self.rewritten.get(&(self.place, id)).copied().unwrap_or(id)
    }

    /// The smooth form of the node `id`, given as `node` with its children already smooth. `None` if it is its own.
    fn spread(&mut self, id: Id, node: Node) -> Option<Id> {
        let (exact, rounds) = (self.graph.node(id), self.place != Place::Constraint);
        Some(match (exact, node) {
            (_, Node::Stair(Stair::Sign, a)) => self.sign(a),
            (_, Node::Stair(stair @ (Stair::Floor | Stair::Ceil | Stair::Round), a)) => self.staircase(stair, a),
            (Node::Gather(array, cell), _) => self.step_table(array, cell)?,
            (_, Node::Binary(Binary::Less | Binary::AtMost, a, b)) => {
                let guard = self.graph.sub(b, a);
                self.step(guard)
            }
            (Node::Binary(Binary::And | Binary::Or, a, b), Node::Binary(op, ..)) => {
                let (a, b) = (self.truth(a), self.truth(b));
                let (both, sum) = (self.graph.mul(a, b), self.graph.add(a, b));
                if op == Binary::And { both } else { self.graph.sub(sum, both) }
            }
            (Node::Unary(Unary::Not, a), _) => {
                let (one, a) = (self.graph.number(1.0), self.truth(a));
                self.graph.sub(one, a)
            }
            (Node::Select(test, a, b), _) => self.blend(id, test, (a, b)),
            (_, Node::Unary(Unary::Abs, a)) if rounds => self.magnitude(a),
            (Node::Binary(_, left, right), Node::Binary(op @ (Binary::Min | Binary::Max), a, b)) if rounds => {
                self.note_corner(left, right);
                let (sum, difference) = (self.graph.add(a, b), self.graph.sub(a, b));
                let distance = self.magnitude(difference);
                let twice = self.graph.binary(if op == Binary::Max { Binary::Add } else { Binary::Sub }, sum, distance);
                self.graph.with(Binary::Mul, twice, 0.5)
            }
            _ => return None,
        })
    }

    fn note_corner(&mut self, a: Id, b: Id) {
        self.has_flat_rate |=
            self.place == Place::Dynamics && !(self.is_sought[a.index()] && self.is_sought[b.index()]);
    }

    fn width(&mut self, guard: Id, is_jump: bool, largest_range: f64) -> Id {
        let is_same =
            |own: &&Transition| (own.guard, own.is_jump, own.largest_range) == (guard, is_jump, largest_range);
        self.transitions.iter().find(is_same).map(|own| own.width).unwrap_or_else(|| {
            let width = self.graph.leaf(Tier::Run);
            self.transitions.push(Transition { guard, width, is_jump, largest_range });
            width
        })
    }

    fn tanh(&mut self, value: Id, width: Id) -> Id {
        let one = self.graph.number(1.0);
        let sharpness = self.graph.div(one, width);
        let scaled = self.graph.mul(value, sharpness);
        self.graph.unary(Unary::Tanh, scaled)
    }

    fn sign(&mut self, guard: Id) -> Id {
        let width = self.width(guard, true, f64::INFINITY);
        self.tanh(guard, width)
    }

    /// From 0 below to 1 above.
    fn step(&mut self, guard: Id) -> Id {
        let sign = self.sign(guard);
        self.unit_step(sign)
    }

    fn unit_step(&mut self, sign: Id) -> Id {
        let half = self.graph.with(Binary::Mul, sign, 0.5);
        self.graph.with(Binary::Add, half, 0.5)
    }

    fn magnitude(&mut self, guard: Id) -> Id {
        let width = self.width(guard, false, f64::INFINITY);
        let (square, least) = (self.graph.mul(guard, guard), self.graph.mul(width, width));
        let sum = self.graph.add(square, least);
        self.graph.unary(Unary::Sqrt, sum)
    }

    /// The smooth form of a test, or else the exact test that a number is not 0.
    fn truth(&mut self, id: Id) -> Id {
        if self.graph.is_test(id) { self.smooth(id) } else { self.graph.truth(self.smooth(id)) }
    }

    /// Each riser is a `tanh`, stretched to meet the next in the middle of the tread.
    fn staircase(&mut self, stair: Stair, argument: Id) -> Id {
        let width = self.width(argument, true, WIDEST_STAIR);
        // An infinite width would make the stretch 0 / 0.
        let width = self.graph.with(Binary::Min, width, WIDEST_STAIR);
        let x = self.graph.with(Binary::Add, argument, if stair == Stair::Round { 0.5 } else { 0.0 });
        let (riser, half) = (self.graph.insert(Node::Stair(Stair::Round, x)), self.graph.number(0.5));
        let offset = self.graph.sub(x, riser);
        let (rise, whole) = (self.tanh(offset, width), self.tanh(half, width));
        let sign = self.graph.div(rise, whole);
        let step = self.unit_step(sign);
        let ceiling = self.graph.add(riser, step);
        self.graph.with(Binary::Sub, ceiling, if stair == Stair::Ceil { 0.0 } else { 1.0 })
    }

    /// Its first value, plus a smooth step at each knot.
    fn step_table(&mut self, array: usize, cell: Id) -> Option<Id> {
        let Node::Stair(stair @ Stair::Cell(knots), argument) = self.graph.node(cell) else { return None };
        let (knots, values) = (self.graph.array(knots).values(), self.graph.array(array).values());
        if self.continuous_tables.contains(&stair) || knots.len() > MOST_KNOTS || values.len() != knots.len() + 1 {
            return None;
        }
        // One width serves all knots, and the distance from the middle one stands for the range.
        let (argument, mut sum) = (self.smooth(argument), self.graph.number(values[0]));
        let guard = self.graph.with(Binary::Sub, argument, knots[knots.len() / 2]);
        let width = self.width(guard, true, f64::INFINITY);
        for (&knot, pair) in knots.iter().zip(values.windows(2)).filter(|(_, pair)| pair[0] != pair[1]) {
            let past = self.graph.with(Binary::Sub, argument, knot);
            let sign = self.tanh(past, width);
            let step = self.unit_step(sign);
            let term = self.graph.with(Binary::Mul, step, pair[1] - pair[0]);
            sum = self.graph.add(sum, term);
        }
        Some(sum)
    }

    /// A mixture of the branches of an `if`, unless the test is there to keep a branch from being evaluated.
    fn blend(&mut self, id: Id, test: Id, (then, otherwise): (Id, Id)) -> Id {
        let is_gate = self.place == Place::Constraint && self.gates.contains(&test);
        let is_corner = is_corner_in_disguise(self.graph, id);
        let (a, b) = (self.smooth(then), self.smooth(otherwise));
        if !self.is_sought[test.index()] || is_gate || is_corner || self.protects(test, [then, otherwise]) {
            return self.graph.select(test, a, b);
        }
        let (share, difference) = (self.truth(test), self.graph.sub(a, b));
        let part = self.graph.mul(share, difference);
        self.graph.add(b, part)
    }

    /// Whether a branch may have no value on the other side of the test, as `if(h > 0, sqrt(h), 0)` has not.
    fn protects(&self, test: Id, branches: [Id; 2]) -> bool {
        let (graph, tested) = (&*self.graph, self.graph.reachable(&[test], |_| true));
        let is_tested = |id: Id| self.is_sought[id.index()] && tested.binary_search(&id).is_ok();
        let is_at_risk = |id: Id| {
            let argument = match graph.node(id) {
                Node::Number(_) => return graph.literal(id).is_some_and(|value| !value.is_finite()),
                Node::Unary(Unary::Sqrt | Unary::Ln | Unary::Log10 | Unary::Asin | Unary::Acos, a) => a,
                Node::Unary(Unary::Acosh | Unary::Atanh, a) | Node::Binary(Binary::Pow, a, _) => a,
                Node::Binary(Binary::Div | Binary::Rem, _, a) => a,
                _ => return false,
            };
            !is_tested(id) && graph.depends(&[argument], is_tested)
        };
        graph.depends(&branches, is_at_risk)
    }
}

/// Rewrites all that a stage of `model` evaluates, and returns what it has found. Events and their resets stay exact.
pub fn smooth(model: &mut Model, continuous_tables: &HashSet<Stair>) -> Plateaus {
    let (is_sought, rows): (_, Vec<usize>) = (sought_nodes(model), model.final_rows().collect());
    let (zero, states) = (model.graph.number(0.0), model.states.len());
    let mut smoother = Smoother {
        graph: &mut model.graph,
        is_sought,
        continuous_tables,
        gates: &model.hybrid.gates,
        place: Place::Dynamics,
        rewritten: HashMap::new(),
        transitions: &mut model.forms.transitions,
        has_flat_rate: false,
    };
    model.implicit.residuals.iter_mut().for_each(|residual| smoother.rewrite(residual, Place::Dynamics));
    for (index, component) in model.components.iter_mut().enumerate() {
        match index {
            _ if index < states => smoother.rewrite(&mut component.rate, Place::Dynamics),
            _ if index == states => smoother.rewrite(&mut component.rate, Place::Cost),
            _ if component.controlled => smoother.rewrite(&mut component.rate, Place::Constraint),
            _ => component.rate = zero,
        }
    }
    model.outputs.watches.iter_mut().for_each(|watch| smoother.rewrite(&mut watch.node, Place::Constraint));
    for row in rows {
        let place = if row == Model::COST { Place::Cost } else { Place::Constraint };
        smoother.rewrite(&mut model.outputs.readings[row].1, place);
    }
    let has_flat_rate = smoother.has_flat_rate;
    // A test that ended up unused, as that of a gate does, has a width that nothing reads.
    let roots = [model.stepped_nodes(), model.final_rows().map(|row| model.outputs.readings[row].1).collect()];
    let read = model.graph.reachable(&roots.concat(), |_| true);
    model.forms.transitions.retain(|transition| read.binary_search(&transition.width).is_ok());
    match model.forms.transitions.iter().any(|transition| transition.is_jump) {
        true => Plateaus::BetweenJumps,
        false if has_flat_rate => Plateaus::BesideCorners,
        false => Plateaus::None,
    }
}
