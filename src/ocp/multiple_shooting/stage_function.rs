//! The three things that a stage can compute, as functions from lanes to lanes: the initial state, one interval, and
//! the final readings.

use super::grid::has_tails;
use super::grid::{feed, feeds, free_input};
use crate::expr::{Binary, Id, Node, Unary};
use crate::model::{Component, End, Layout, Model, Watch};
use crate::problem::{Barrier, InputKind};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Start,
    Interval,
    Finish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    State(usize),
    /// A leaf that takes its value from this position in the plan, whatever the stage.
    Planned(Id, usize),
    FinalTime,
    /// With a final time for each scenario: how much later than the earliest it is, plus the start.
    Tail,
    /// With free switching: the shares of the horizon before the stage, and in it.
    Elapsed,
    Duration,
    /// A feed's level, and for a line its next node's too.
    Level(usize),
    NextLevel(usize),
    Lift(usize),
    /// The leaf for the weight of a mode, in a relaxed form.
    Weight(Id),
    Capture(usize),
    Peak(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    State(usize),
    Cost,
    Capture(usize),
    WatchAtStart(usize),
    WatchAtEnd(usize),
    Window(usize, usize),
    Guard(usize),
    Reading(usize),
    /// A reading again, for an equality whose tolerance makes it a band.
    OtherSide(usize),
}

pub struct StageFunction {
    pub kind: Kind,
    pub arguments: Vec<Argument>,
    pub values: Vec<Value>,
    /// The pairs of different arguments that may act together, and the arguments whose own effect may be curved.
    pub pairs: Vec<(usize, usize)>,
    pub is_curved: Vec<bool>,
    /// The arguments that are curved or in a pair.
    pub is_paired: Vec<bool>,
    /// Whether it crosses an interval of fixed length, with linear dynamics and watches, and with nothing else past a square.
    pub is_quadratic: bool,
    /// For each state, whether its rate is other than linear.
    pub curved_states: Vec<bool>,
}

/// Which samples of a watch bound it over an interval.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WatchShape {
    Constant,
    /// It is straight, and carries on from the interval before unless it `jumps`.
    Straight {
        jumps: bool,
    },
    Curved,
}

pub fn watch_shapes(model: &Model) -> Vec<WatchShape> {
    let (graph, states) = (&model.graph, &model.components[..model.states.len()]);
    let is_held = |id: Id| {
        model.inputs.iter().any(|input| input.kind == InputKind::Hold && input.level == id)
            || model.delays.inputs.iter().any(|delayed_input| delayed_input.level == id)
    };
    let is_moving = |id: Id| {
        id == model.clock.now
            || states.iter().any(|state| state.leaf == id)
            || model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
    };
    let rates = graph.degrees(|leaf| u8::from(is_moving(leaf)));
    let is_steady =
        |rate: Id| rates[rate.index()] == 0 && !graph.depends(&[rate], |id| matches!(graph.node(id), Node::Held(..)));
    let degrees = graph.degrees(|leaf| match states.iter().find(|state| state.leaf == leaf) {
        Some(state) if is_steady(state.rate) && !model.has_resets() => 1,
        _ if leaf == model.clock.now => 1,
        _ => 2 * u8::from(is_moving(leaf)),
    });
    let shape = |watch: &Watch| match degrees[watch.node.index()] {
        _ if graph.depends(&[watch.node], |id| matches!(graph.node(id), Node::Held(..))) => WatchShape::Curved,
        _ if model.external.is_some() => WatchShape::Curved,
        0 => WatchShape::Constant,
        1 => WatchShape::Straight { jumps: graph.depends(&[watch.node], is_held) },
        _ => WatchShape::Curved,
    };
    model.outputs.watches.iter().map(shape).collect()
}

/// The watches that the search must keep within bounds: those of enforced constraints, and the arguments of `peak`.
pub fn bounded_watches(model: &Model) -> impl Iterator<Item = usize> {
    let enforced = model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced());
    let limited = enforced.flat_map(|constraint| &constraint.parts).filter_map(|part| part.watch);
    limited.chain((0..model.outputs.watches.len()).filter(|&watch| !model.outputs.watches[watch].is_residual))
}

/// The components that add to the cost, each with its weight.
pub fn cost_components(model: &Model) -> impl Iterator<Item = (usize, f64)> {
    let penalised = model.constraints.iter().filter(|constraint| constraint.barrier == Barrier::Penalty);
    [(model.states.len(), model.cost.sign)]
        .into_iter()
        .chain(penalised.filter_map(|constraint| Some((constraint.component?, constraint.weight))))
}

impl Argument {
    fn leaves(self, model: &Model) -> Vec<Id> {
        match self {
            Argument::State(i) => vec![model.components[i].leaf],
            Argument::Planned(leaf, _) | Argument::Weight(leaf) => vec![leaf],
            Argument::FinalTime | Argument::Tail => vec![model.clock.end],
            Argument::Elapsed => vec![model.clock.now],
            Argument::Duration => Vec::new(),
            Argument::Level(i) | Argument::NextLevel(i) => feed(model, i).1[..2].to_vec(),
            Argument::Lift(i) => vec![model.hybrid.lifts[i].excess],
            Argument::Capture(i) => vec![model.outputs.captures[i].leaf],
            Argument::Peak(i) => vec![model.outputs.watches[i].peak],
        }
    }
}

fn arguments(model: &Model, kind: Kind, lifts: &[usize]) -> Vec<Argument> {
    let is_of_a_grid = |at: usize| {
        model.inputs.iter().any(|own| own.is_gridded() && (own.times.start..own.values.end + 2).contains(&at))
    };
    let global = model.plan_leaves.iter().filter(|&&(_, at)| at != Layout::START && !is_of_a_grid(at));
    let global = global.map(|&(leaf, at)| Argument::Planned(leaf, at));
    if kind == Kind::Start {
        return global.collect();
    }
    let mut arguments: Vec<Argument> = (0..model.states.len()).map(Argument::State).chain(global).collect();
    arguments.push(Argument::FinalTime);
    arguments.extend(has_tails(model).then_some(Argument::Tail));
    if kind == Kind::Interval && free_input(model).is_some() {
        arguments.extend([Argument::Elapsed, Argument::Duration]);
    }
    for (index, input) in feeds(model) {
        arguments.push(Argument::Level(index));
        arguments.extend((input.kind == InputKind::Linear).then_some(Argument::NextLevel(index)));
    }
    arguments.extend(lifts.iter().copied().map(Argument::Lift));
    arguments.extend(model.forms.weights().filter(|_| kind == Kind::Interval).map(Argument::Weight));
    if kind == Kind::Finish {
        arguments.extend((0..model.outputs.captures.len()).map(Argument::Capture));
        let peaks = bounded_watches(model).filter(|&watch| !model.outputs.watches[watch].is_residual);
        arguments.extend(peaks.map(Argument::Peak));
    }
    arguments
}

/// All but the guards of the lifts, and the nodes that they come from.
fn values(model: &Model, kind: Kind, windows: usize) -> (Vec<Value>, Vec<Id>) {
    let (states, captures) = ((0..model.states.len()).map(Value::State), &model.outputs.captures);
    match kind {
        Kind::Start => (states.collect(), model.states.iter().map(|state| state.initial).collect()),
        Kind::Interval => {
            let mut values: Vec<Value> =
                states.chain([Value::Cost]).chain((0..captures.len()).map(Value::Capture)).collect();
            for watch in bounded_watches(model) {
                values.extend([Value::WatchAtStart(watch), Value::WatchAtEnd(watch)]);
                values.extend((0..windows).map(|window| Value::Window(watch, window)));
            }
            (values, model.stepped_nodes().into_iter().chain(captures.iter().map(|capture| capture.node)).collect())
        }
        Kind::Finish => (
            model.final_rows().map(Value::Reading).chain(model.final_rows().skip(1).map(Value::OtherSide)).collect(),
            model.final_rows().map(|row| model.outputs.readings[row].1).collect(),
        ),
    }
}

impl StageFunction {
    pub fn new(model: &Model, kind: Kind, windows: usize, is_lifted: bool) -> StageFunction {
        let is_own = |&index: &usize| {
            let lift = &model.hybrid.lifts[index];
            (is_lifted || lift.variation.is_some()) && kind != Kind::Start && lift.is_final == (kind == Kind::Finish)
        };
        let lifts: Vec<usize> = (0..model.hybrid.lifts.len()).filter(is_own).collect();
        let (own_values, mut roots) = values(model, kind, windows);
        roots.extend(lifts.iter().map(|&lift| model.hybrid.lifts[lift].guard));
        let mut function = StageFunction {
            kind,
            arguments: arguments(model, kind, &lifts),
            values: lifts.iter().copied().map(Value::Guard).chain(own_values).collect(),
            pairs: Vec::new(),
            is_curved: Vec::new(),
            is_paired: Vec::new(),
            is_quadratic: false,
            curved_states: Vec::new(),
        };
        function.find_hessian_sparsity(model, &roots);
        function
    }

    /// About how often it is run for its derivatives, and for its curvature.
    pub fn runs(&self, has_corners: bool) -> (usize, usize) {
        let (paired, pairs) = (self.is_paired.iter().filter(|is| **is).count(), self.pairs.len());
        (self.arguments.len() + 1, 2 * paired + if has_corners { 2 * pairs } else { pairs })
    }

    fn find_hessian_sparsity(&mut self, model: &Model, roots: &[Id]) {
        let (graph, is_interval) = (&model.graph, self.kind == Kind::Interval);
        let mut moving: HashSet<Id> = self.arguments.iter().flat_map(|argument| argument.leaves(model)).collect();
        moving.extend((self.kind == Kind::Finish && !matches!(model.end, End::Fixed(_))).then_some(model.clock.now));
        let degrees = graph.degrees(|leaf| u8::from(moving.contains(&leaf)));
        let (read, of) = (graph.reachable(roots, |_| true), |id: Id| degrees[id.index()]);
        let is_nonlinear = |&id: &Id| match graph.node(id) {
            Node::Binary(Binary::Add | Binary::Sub, ..)
            | Node::Unary(Unary::Neg, _)
            | Node::List(..)
            | Node::Row { .. } => false,
            Node::Binary(Binary::Mul, a, b) => of(a) > 0 && of(b) > 0,
            Node::Binary(Binary::Div, _, b) | Node::Select(b, ..) => of(b) > 0,
            Node::Held(_, _, guard) => of(guard) > 0,
            _ => of(id) > 1,
        };
        let mut curved = graph.reachable(&read.iter().copied().filter(is_nonlinear).collect::<Vec<Id>>(), |_| true);
        // What moves a state within the interval is as curved as that state.
        for _ in 0..if is_interval { model.states.len() } else { 0 } {
            let states =
                model.components[..model.states.len()].iter().filter(|state| curved.binary_search(&state.leaf).is_ok());
            let wider = graph
                .reachable(&states.map(|state| state.rate).chain(curved.iter().copied()).collect::<Vec<Id>>(), |_| {
                    true
                });
            if std::mem::replace(&mut curved, wider).len() == curved.len() {
                break;
            }
        }
        let is_opaque = (self.kind != Kind::Start && (model.has_resets() || !model.implicit.unknowns.is_empty()))
            || (is_interval && model.external.is_some());
        let is_among = |nodes: &[Id], argument: &Argument| {
            is_opaque || argument.leaves(model).iter().any(|leaf| nodes.binary_search(leaf).is_ok())
        };
        // The length of an interval multiplies every rate.
        let stretches = |argument: &Argument| match (&model.end, argument) {
            (_, Argument::Duration) => true,
            (End::Free(_) | End::Event(_), Argument::FinalTime | Argument::Tail) => {
                is_interval || curved.binary_search(&model.clock.now).is_ok()
            }
            (End::Computed { node, .. }, &Argument::Planned(leaf, _)) => {
                self.kind != Kind::Start && graph.depends(&[*node], |id| id == leaf)
            }
            _ => false,
        };
        let roles: Vec<[bool; 3]> = self
            .arguments
            .iter()
            .map(|argument| [stretches(argument), is_among(&curved, argument), is_among(&read, argument)])
            .collect();
        let act_together = |&(i, j): &(usize, usize)| {
            let (a, b) = (roles[i], roles[j]);
            (a[1] && b[1]) || (a[0] && (b[2] || b[0])) || (b[0] && a[2])
        };
        self.pairs = (0..roles.len()).flat_map(|i| (0..i).map(move |j| (i, j))).filter(act_together).collect();
        // A state that nothing here reads, as that of an `integral` is, may add up a square as the cost does.
        let is_quadratic =
            |state: &Component| of(state.rate) <= if read.binary_search(&state.leaf).is_ok() { 1 } else { 2 };
        self.curved_states = model.components[..model.states.len()].iter().map(|state| of(state.rate) > 1).collect();
        self.is_quadratic = is_interval
            && !is_opaque
            && !roles.iter().any(|role| role[0])
            && model.components[..model.states.len()].iter().all(is_quadratic)
            && model.outputs.watches.iter().all(|watch| of(watch.node) <= 1)
            && cost_components(model).all(|(i, _)| of(model.components[i].rate) <= 2)
            && model.outputs.captures.iter().all(|capture| of(capture.node) <= 2)
            && model.forms.transitions.is_empty()
            && model.is_smooth();
        self.is_curved = roles.iter().map(|role| role[0] || role[1]).collect();
        self.is_paired.clone_from(&self.is_curved);
        self.pairs.iter().for_each(|&(i, j)| (self.is_paired[i], self.is_paired[j]) = (true, true));
    }
}
