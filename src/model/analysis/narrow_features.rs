//! Tests that tell when a step is too long to see a smooth but narrow feature: a pulse, or a saturation near a pole.
//!
//! Such a feature comes from one operation whose argument sweeps, between two stages, through the stretch where the
//! operation does something. So each such argument is bounded over the step. For a function of time the bounds are
//! rigorous. Intervals would lose the correlation between states, so there the values at both ends stand in for them,
//! except while the base of a square changes its sign.

use crate::expr::{Binary, Bounds, Graph, Id, Node, Tier, Unary};
use crate::model::Model;
use std::collections::{HashMap, HashSet};

/// An argument matters within `reach` of 0, and may move by `stride` there in one step.
#[derive(Clone, Copy)]
struct Zone {
    reach: f64,
    stride: f64,
}

/// For an exponent in time, that reaches down to 1e-26, since a huge factor may stand beside it.
const TIMED_EXPONENT: Zone = Zone { reach: 60.0, stride: 8.0 };
/// For states, and for `tanh` and `atan`, a step need only end on the flank. Error control then sees the rest.
const FLANK: Zone = Zone { reach: 4.0, stride: 6.0 };
/// The factor by which a denominator may change, or dip, within a step.
const DENOMINATOR_RATIO: f64 = 30.0;
/// A power up to this is no narrower than its base.
const MILD_POWER: f64 = 16.0;
/// A change in a sum below this share of its terms is rounding, which no shorter step can resolve.
const ROUNDING: f64 = 32.0 * f64::EPSILON;

#[derive(Clone, Debug, Default)]
pub struct NarrowFeatures {
    /// Each node whose value at the start of the step is needed, and the leaf that keeps it.
    pub memory: Vec<(Id, Id)>,
    /// Positive, at the end of a step, where that was too long.
    pub alarms: Vec<Id>,
}

/// What a node changes with inside a step, while modes are held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Driver {
    Nothing,
    Time,
    State,
}

struct FeatureFinder<'a> {
    graph: &'a mut Graph,
    drivers: Vec<Driver>,
    /// Per node: whether it is, or is made of, a square or an exponential that changes within a step.
    has_square: Vec<bool>,
    has_exponential: Vec<bool>,
    guards: HashSet<Id>,
    timed_bounds: HashMap<Id, Bounds>,
    narrow_features: NarrowFeatures,
}

fn is_square(node: Node) -> bool {
    matches!(node, Node::Binary(Binary::Mul, a, b) if a == b)
        || matches!(node, Node::Binary(Binary::Hypot | Binary::Pow, ..))
}

impl NarrowFeatures {
    /// The switches must be held already.
    pub fn for_model(model: &mut Model) -> NarrowFeatures {
        let roots = model.stepped_nodes();
        let mut drivers = vec![Driver::Nothing; model.graph.size()];
        let states = model.components[..model.states.len()].iter().map(|state| state.leaf);
        states
            .chain(model.implicit.unknowns.iter().map(|unknown| unknown.leaf))
            .chain(model.delays.lines.iter().map(|line| line.leaf))
            .for_each(|leaf| drivers[leaf.index()] = Driver::State);
        model.clock_states().chain([model.clock.now]).for_each(|leaf| drivers[leaf.index()] = Driver::Time);
        let (mut has_square, mut has_exponential) = (vec![false; drivers.len()], vec![false; drivers.len()]);
        let mut nodes = model.graph.reachable(&roots, |id| model.graph.tier(id) == Tier::Instant);
        for &id in &nodes {
            let node = model.graph.node(id);
            if !matches!(node, Node::Leaf | Node::Held(..)) {
                drivers[id.index()] =
                    node.children().map(|child| drivers[child.index()]).max().unwrap_or(Driver::Nothing);
            }
            // Intervals would lose all correlation in a product's long sums, so it counts as a state does.
            if matches!(node, Node::Row { .. }) && drivers[id.index()] != Driver::Nothing {
                drivers[id.index()] = Driver::State;
                continue;
            }
            let is_exponential = matches!(node, Node::Unary(Unary::Exp | Unary::Cosh | Unary::Sinh, _));
            for (flags, is) in [(&mut has_square, is_square(node)), (&mut has_exponential, is_exponential)] {
                flags[id.index()] =
                    drivers[id.index()] != Driver::Nothing && (is || node.children().any(|child| flags[child.index()]));
            }
        }
        nodes.retain(|id| drivers[id.index()] != Driver::Nothing);
        let guards =
            model.hybrid.switches.iter().filter(|switch| !switch.is_landmark).map(|switch| switch.guard).collect();
        let (timed_bounds, narrow_features) = Default::default();
        let mut finder = FeatureFinder {
            graph: &mut model.graph,
            drivers,
            has_square,
            has_exponential,
            guards,
            timed_bounds,
            narrow_features,
        };
        nodes.into_iter().for_each(|id| finder.visit(id));
        finder.narrow_features.alarms.sort_unstable();
        finder.narrow_features.alarms.dedup();
        finder.narrow_features
    }
}

impl FeatureFinder<'_> {
    fn is_timed(&self, id: Id) -> bool {
        self.drivers[id.index()] == Driver::Time
    }

    fn visit(&mut self, id: Id) {
        match self.graph.node(id) {
            Node::Unary(Unary::Exp | Unary::Cosh | Unary::Sinh, a) if self.is_timed(a) => self.sweep(a, TIMED_EXPONENT),
            // Without a square the exponential of a state only rises or falls, which the stages show.
            Node::Unary(Unary::Exp, a) if !self.has_square[a.index()] => {}
            Node::Unary(Unary::Exp | Unary::Cosh | Unary::Tanh | Unary::Atan | Unary::Erf, a) => self.sweep(a, FLANK),
            Node::Unary(Unary::Tan, a) if self.is_timed(a) => {
                let bounds = self.bounds(id);
                let has_pole = self.graph.with(Binary::Equal, bounds.high, f64::INFINITY);
                self.narrow_features.alarms.push(has_pole);
            }
            Node::Binary(Binary::Div, _, b) => self.denominator(b),
            Node::Binary(Binary::Pow, a, b) if self.is_timed(id) => self.power(a, b),
            Node::Binary(Binary::Pow, a, b) if self.graph.literal(b).is_some_and(|power| power < 0.0) => {
                self.denominator(a)
            }
            _ => {}
        }
    }

    /// The leaf for a node's value at the start of the step.
    fn before(&mut self, id: Id) -> Id {
        let known = self.narrow_features.memory.iter().find(|(node, _)| *node == id).map(|(_, leaf)| *leaf);
        known.unwrap_or_else(|| {
            let leaf = self.graph.leaf(Tier::Instant);
            self.narrow_features.memory.push((id, leaf));
            leaf
        })
    }

    fn ends(&mut self, id: Id) -> Bounds {
        let before = self.before(id);
        self.graph.hull(&[before, id])
    }

    fn bounds(&mut self, id: Id) -> Bounds {
        let varies = |id: &Id| self.drivers[id.index()] != Driver::Nothing;
        if self.is_timed(id) {
            let mut clocks = self.graph.reachable(&[id], |id| varies(&id));
            clocks.retain(|id| varies(id) && self.graph.node(*id) == Node::Leaf);
            for clock in clocks {
                let ends = self.ends(clock);
                self.timed_bounds.insert(clock, ends);
            }
            return self.graph.bounds(id, &mut self.timed_bounds);
        } else if !self.has_square[id.index()] {
            return self.ends(id);
        }
        let mut parts = self.graph.reachable(&[id], |id| self.has_square[id.index()]);
        parts.retain(varies);
        let (squared, plain): (Vec<Id>, Vec<Id>) = parts.into_iter().partition(|id| self.has_square[id.index()]);
        let squares = squared.into_iter().map(|id| self.graph.node(id)).filter(|node| is_square(*node));
        let bases: HashSet<Id> = squares.flat_map(Node::children).collect();
        let mut products = Vec::new();
        for &base in plain.iter().filter(|id| bases.contains(id)) {
            let before = self.before(base);
            products.push(self.graph.mul(before, base));
        }
        let mut known = plain.into_iter().map(|id| (id, self.ends(id))).collect();
        let (wide, ends, least) =
            (self.graph.bounds(id, &mut known), self.ends(id), self.graph.fold(Binary::Min, &products, 0.0));
        let has_turned = self.graph.with(Binary::Less, least, 0.0);
        Bounds {
            low: self.graph.select(has_turned, wide.low, ends.low),
            high: self.graph.select(has_turned, wide.high, ends.high),
        }
    }

    /// Positive where more than `stride` of the stretch within `reach` of 0 is covered.
    fn overreach(&mut self, bounds: Bounds, Zone { reach, stride }: Zone) -> Id {
        let (low, high) =
            (self.graph.with(Binary::Max, bounds.low, -reach), self.graph.with(Binary::Min, bounds.high, reach));
        let covered = self.graph.sub(high, low);
        self.graph.with(Binary::Sub, covered, stride)
    }

    fn sweep(&mut self, argument: Id, zone: Zone) {
        let bounds = self.bounds(argument);
        let alarm = self.overreach(bounds, zone);
        self.narrow_features.alarms.push(alarm);
    }

    /// A high power of time is the exponential of its logarithm, and a negative one a denominator.
    fn power(&mut self, base: Id, exponent: Id) {
        if self.graph.literal(exponent).is_some_and(|power| (0.0..=MILD_POWER).contains(&power)) {
            return;
        }
        let (bases, exponents) = (self.bounds(base), self.bounds(exponent));
        let size = self.graph.magnitude(bases);
        let logarithms = [size.low, size.high].map(|end| self.graph.unary(Unary::Ln, end));
        let corners = [exponents.low, exponents.high].map(|power| logarithms.map(|end| self.graph.mul(power, end)));
        let sweep = self.graph.hull(corners.as_flattened());
        let (alarm, mild) = (self.overreach(sweep, TIMED_EXPONENT), self.graph.number(MILD_POWER));
        let (is_high, is_negative) =
            (self.graph.binary(Binary::Less, mild, exponents.high), self.graph.with(Binary::Less, exponents.low, 0.0));
        let is_sharp = self.graph.add(is_high, is_negative);
        let alarm = self.graph.binary(Binary::Min, is_sharp, alarm);
        self.narrow_features.alarms.push(alarm);
    }

    /// Looks at each factor that is a sum. A lone state that nears zero shows in the rates, or is meant to.
    fn denominator(&mut self, product: Id) {
        let is_product = |id: Id| {
            matches!(
                self.graph.node(id),
                Node::Binary(Binary::Mul | Binary::Snap(_), ..) | Node::Unary(Unary::Neg | Unary::Sqrt, _)
            ) || matches!(self.graph.node(id), Node::Binary(Binary::Pow, _, b) if self.drivers[b.index()] == Driver::Nothing)
        };
        let mut factors = self.graph.reachable(&[product], is_product);
        factors.retain(|&id| self.drivers[id.index()] != Driver::Nothing && !self.guards.contains(&id));
        for factor in factors {
            if let Node::Binary(Binary::Add | Binary::Sub, a, b) = self.graph.node(factor) {
                self.sum_in_denominator(factor, [a, b]);
            }
        }
    }

    fn sum_in_denominator(&mut self, sum: Id, terms: [Id; 2]) {
        if self.has_exponential[sum.index()] {
            // A logistic curve.
            for id in self.graph.reachable(&[sum], |id| self.has_exponential[id.index()]) {
                if let Node::Unary(Unary::Exp, a) = self.graph.node(id)
                    && self.drivers[a.index()] == Driver::State
                {
                    self.sweep(a, FLANK);
                }
            }
        }
        let (bounds, before) = (self.bounds(sum), self.before(sum));
        let size = self.graph.magnitude(bounds);
        let reference = if self.is_timed(sum) && !self.has_exponential[sum.index()] {
            size.high
        } else {
            let ends = [before, sum].map(|end| self.graph.abs(end));
            self.graph.fold(Binary::Min, &ends, 0.0)
        };
        let term = terms.into_iter().min_by_key(|term| self.drivers[term.index()]).unwrap_or(sum);
        let term = self.graph.abs(term);
        let (allowed, noise) =
            (self.graph.with(Binary::Mul, size.low, DENOMINATOR_RATIO), self.graph.with(Binary::Mul, term, ROUNDING));
        let allowed = self.graph.add(allowed, noise);
        let alarm = self.graph.sub(reference, allowed);
        self.narrow_features.alarms.push(alarm);
    }
}
