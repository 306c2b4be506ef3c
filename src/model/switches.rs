//! Rewrites the model so that each jump and corner can be held on one side through a step.
//!
//! Every such operation becomes a function of a stair of some guard. Operations on the same guard, such as `sign(v)`,
//! `abs(v)` and `v > 0`, share one switch, so they can never disagree.

use super::builder::Builder;
use super::cusps::find_cusps;
use crate::error::Result;
use crate::expr::{Binary, Graph, Id, Node, Stair, Tier, Unary};
use crate::problem::{Key, limits};
use std::collections::{HashMap, HashSet};
use std::f64::consts::TAU;

#[derive(Clone, Debug)]
pub struct Switch {
    /// The first expression that uses it.
    pub key: Key,
    pub stair: Stair,
    pub guard: Id,
    /// An operand of the guard, whose size sets the guard's rounding error.
    pub operand: Id,
    /// The leaf that holds the mode. NaN lets the switch follow its guard.
    pub mode: Id,
    /// The guard's time derivative, if the switch is a jump and not merely a corner.
    pub slope: Option<Id>,
    /// Whether anything tests the guard for equality.
    pub tests_equality: bool,
    /// Marks the flank of a smooth pulse, which a step must end on and not merely pass over.
    pub is_landmark: bool,
    /// Whether five samples of a step determine the guard exactly.
    pub is_quartic: bool,
    /// Whether the slope may depend on the mode, which sliding requires.
    pub steers_itself: bool,
    /// Whether the guard depends on the mode of another switch, and so can jump onto its own edge.
    pub is_dependent: bool,
    /// Whether it is a corner at which a rate may have an infinite slope, as `q * abs(q) == dp` has.
    pub is_cusp: bool,
    /// The states that the guard reads.
    pub states: Vec<usize>,
    /// The switches whose guards depend on this one's mode.
    pub dependents: Vec<usize>,
}

struct Rewriter<'a> {
    graph: &'a mut Graph,
    switches: &'a mut Vec<Switch>,
    continuous_tables: &'a HashSet<Stair>,
    /// Nodes that can change within a step while modes are held.
    varying: HashSet<Id>,
    known: HashMap<(Stair, Id), usize>,
    rewritten: HashMap<Id, Id>,
    /// The expression being rewritten. With none, existing switches are used but none is added.
    key: Option<Key>,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, root: Id, key: Option<&Key>) -> Id {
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
                let held =
                    if node.children().any(|child| self.varying.contains(&child)) { self.hold(node) } else { None };
                let new = held.unwrap_or_else(|| self.insert(node));
                self.rewritten.insert(id, new);
            }
        }
        *self.rewritten.get(&root).unwrap_or(&root)
    }

    /// The corners in a residual's scale vanish with the residual, so they are not worth a stop. One of them lies on the
    /// limit itself, where a stop would spoil the differences of every plan that rides it.
    fn rewrite_watch(&mut self, root: Id, key: &Key, is_residual: bool) -> Id {
        if is_residual
            && let Node::Binary(Binary::Div, gap, scale) = self.graph.node(root)
            && let Node::Binary(Binary::Max, a, b) = self.graph.node(scale)
            && let Some((smaller, one)) =
                [(a, b), (b, a)].into_iter().find(|pair| self.graph.literal(pair.1) == Some(1.0))
            && let Node::Binary(Binary::Min, left, right) = self.graph.node(smaller)
            && let (Node::Unary(Unary::Abs, left), Node::Unary(Unary::Abs, right)) =
                (self.graph.node(left), self.graph.node(right))
            && [Node::Binary(Binary::Sub, left, right), Node::Binary(Binary::Sub, right, left)]
                .contains(&self.graph.node(gap))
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
                self.switches.push(Switch {
                    key,
                    stair,
                    guard,
                    operand,
                    mode,
                    slope: None,
                    tests_equality: false,
                    is_landmark: false,
                    is_quartic: false,
                    steers_itself: false,
                    is_cusp: false,
                    is_dependent: false,
                    states: Vec::new(),
                    dependents: Vec::new(),
                });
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
    /// Those in time alone are left to the lookout, but a state can reach one and turn back within a step.
    fn mark_pulses(&mut self, roots: &[Id], now: Id, key: &Key) {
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

impl Builder<'_> {
    /// A jump at a fixed time, or a continuous table, moves nothing abruptly when the unknowns change.
    pub fn look_for_jumps(&mut self) {
        let (model, graph) = (&self.model, &self.model.graph);
        let mut sought = vec![false; graph.size()];
        let mut may_jump = false;
        let rates =
            model.components.iter().map(|component| component.rate).chain(model.implicit.residuals.iter().copied());
        let resets = model.events.iter().filter(|event| !event.ends_simulation).map(|event| event.condition);
        let roots: Vec<Id> = rates
            .chain(resets)
            .chain(model.timers.iter().flat_map(|timer| &timer.on_leaving).map(|reset| reset.1))
            .chain(model.gates.iter().copied())
            .chain(model.readings.iter().map(|reading| reading.1))
            .chain(model.states.iter().map(|state| state.initial))
            .collect();
        for id in graph.reachable(&roots, |_| true) {
            let node = graph.node(id);
            let is_time = [model.clock.now, model.clock.start, model.clock.end].contains(&id);
            sought[id.index()] = node.children().any(|child| sought[child.index()])
                || (node == Node::Leaf && graph.tier(id) > Tier::Constant && !is_time);
            let is_stair = matches!(node, Node::Stair(stair, _) if !self.continuous_tables.contains(&stair));
            may_jump |= sought[id.index()]
                && (is_stair || graph.is_test(id) || matches!(node, Node::Binary(Binary::Rem | Binary::Atan2, ..)));
        }
        self.model.may_jump = may_jump || !(model.timers.is_empty() || model.end.is_static());
    }

    pub fn hold_switches(&mut self) -> Result<()> {
        let model = &mut self.model;
        let states = &model.components[..model.states.len()];
        let moving = states.iter().filter(|state| model.graph.literal(state.rate) != Some(0.0)).map(|state| state.leaf);
        let unknowns = model.implicit.unknowns.iter().map(|unknown| unknown.leaf);
        let mut rewriter = Rewriter {
            varying: moving
                .chain(unknowns)
                .chain(model.lines.iter().map(|line| line.leaf))
                .chain([model.clock.now])
                .collect(),
            graph: &mut model.graph,
            switches: &mut model.switches,
            continuous_tables: &self.continuous_tables,
            known: HashMap::new(),
            rewritten: HashMap::new(),
            key: None,
        };
        for event in &mut model.events {
            event.condition = rewriter.rewrite(event.condition, Some(&event.key));
        }
        for (residual, key) in model.implicit.residuals.iter_mut().zip(&model.implicit.keys) {
            *residual = rewriter.rewrite(*residual, Some(key));
        }
        for component in model.components.iter_mut().filter(|component| component.controlled) {
            component.rate = rewriter.rewrite(component.rate, Some(&component.key));
        }
        for watch in &mut model.watches {
            watch.node = rewriter.rewrite_watch(watch.node, &watch.key, watch.is_residual);
        }
        let rates = model.components.iter().map(|component| component.rate);
        let stepped: Vec<Id> =
            rates.chain(model.watches.iter().map(|w| w.node)).chain(model.events.iter().map(|e| e.condition)).collect();
        rewriter.mark_pulses(
            &[&stepped[..], &model.implicit.residuals].concat(),
            model.clock.now,
            &Key::new("dynamics"),
        );
        let others =
            model.components.iter_mut().filter(|component| !component.controlled).map(|component| &mut component.rate);
        let timed = model.timers.iter_mut().flat_map(|timer| &mut timer.on_leaving);
        let resets = model.events.iter_mut().flat_map(|event| &mut event.resets).chain(timed).map(|reset| &mut reset.1);
        for node in others.chain(resets).chain(model.signals.iter_mut().map(|signal| &mut signal.node)) {
            *node = rewriter.rewrite(*node, None);
        }
        let rates: Vec<Id> = model.components.iter().map(|component| component.rate).collect();
        for (component, rate) in model.components.iter_mut().zip(model.graph.hoist_factors(&rates)) {
            component.rate = rate;
        }
        find_cusps(model);
        self.differentiate()?;
        self.relate_switches()
    }

    /// Adds the Jacobian of the implicit equations, and the slope of each guard that can make the state slide.
    fn differentiate(&mut self) -> Result<()> {
        let one = self.model.graph.number(1.0);
        let count = self.model.implicit.unknowns.len();
        self.model.implicit.jacobian = vec![one; count * count];
        for column in 0..count {
            let (graph, implicit) = (&mut self.model.graph, &mut self.model.implicit);
            for (row, entry) in
                graph.derivatives(&implicit.residuals, &[(implicit.unknowns[column].leaf, one)]).into_iter().enumerate()
            {
                implicit.jacobian[row * count + column] = entry;
            }
            self.check_size(&Key::new("equations"))?;
        }
        let model = &mut self.model;
        let mut rates: Vec<(Id, Id)> =
            model.components[..model.states.len()].iter().map(|state| (state.leaf, state.rate)).collect();
        rates.push((model.clock.now, one));
        rates.extend(model.lines.iter().map(|line| (line.leaf, line.rate)));
        let guards: Vec<Id> = model.switches.iter().filter_map(|switch| switch.slope).collect();
        if model.graph.depends(&guards, |id| model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)) {
            model.implicit.drifts = model.graph.derivatives(&model.implicit.residuals, &rates);
            rates.extend(model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, unknown.rate)));
        }
        let slopes = model.graph.derivatives(&guards, &rates);
        for (slot, slope) in model.switches.iter_mut().filter_map(|switch| switch.slope.as_mut()).zip(slopes) {
            *slot = slope;
        }
        Ok(())
    }

    fn relate_switches(&mut self) -> Result<()> {
        let model = &mut self.model;
        if model.switches.len() > limits::SWITCHES {
            let message = format!("the model has more than the limit of {} jumps and corners", limits::SWITCHES);
            return Err(self.document.error_on_key(&model.switches[limits::SWITCHES].key, message));
        }
        let mut leaves: HashMap<Id, u8> = model.components.iter().map(|component| (component.leaf, 4)).collect();
        leaves.extend(
            model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, u8::MAX)).chain([(model.clock.now, 1)]),
        );
        leaves.extend(model.lines.iter().map(|line| (line.leaf, u8::MAX)));
        let degrees = model.graph.degrees(|leaf| leaves.get(&leaf).copied().unwrap_or(0));
        for watch in &mut model.watches {
            watch.is_quartic = degrees[watch.node.index()] <= 4;
        }
        let owners: HashMap<Id, usize> =
            model.switches.iter().enumerate().map(|(index, switch)| (switch.mode, index)).collect();
        for index in 0..model.switches.len() {
            let guard = model.switches[index].guard;
            model.switches[index].is_quartic = degrees[guard.index()] <= 4;
            let Switch { slope, mode, .. } = model.switches[index];
            let is_own = |id: Id| {
                id == mode || model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id || unknown.rate == id)
            };
            model.switches[index].steers_itself = model.graph.depends(slope.as_slice(), is_own);
            let read = model.graph.reachable(&[guard], |_| true);
            model.switches[index].states = (0..model.states.len())
                .filter(|&state| read.binary_search(&model.components[state].leaf).is_ok())
                .collect();
            for inner in read.iter().filter_map(|id| owners.get(id)) {
                model.switches[*inner].dependents.push(index);
                model.switches[index].is_dependent = true;
            }
        }
        Ok(())
    }
}
