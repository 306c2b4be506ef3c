//! Measures the cost and the constraints against the ranges that they really cover, whatever their units and offsets.

use crate::expr::{Binary, Id, Node, Tier, Unary};
use crate::model::{Layout, Model, Part, Plan, Role, Scenario, TOLERANCE};
use crate::sim::{NOISE_LEVEL, RangeEstimate, range_of};

/// A default tolerance is at most this share of the range that its quantity covers.
const SHARE_OF_RANGE: f64 = 1e-5;
/// The share of its range that a simulation can resolve a quantity to, and the share of its size.
const RESOLUTION_OF_RANGE: f64 = 1e-11;
const RESOLUTION_OF_SIZE: f64 = 1e-14;
/// A value has an offset if it covers less than this share of its size.
const OFFSET: f64 = 1e-3;
/// Past this share of rounding error in a range, it belongs to something that hardly moves, and so hardly matters.
const MOST_ROUNDING: f64 = 1e-7;

#[derive(Clone, Debug, Default)]
pub struct Scaling {
    /// For each reading that is a residual, the factor by which it is held tighter than the format says.
    gains: Vec<f64>,
    /// The size of each lift's guard, of each watch and of each capture.
    pub guard_sizes: Vec<f64>,
    /// Those of the relaxed form, if there is one.
    pub relaxed_guard_sizes: Option<Vec<f64>>,
    pub watch_sizes: Vec<f64>,
    pub capture_sizes: Vec<f64>,
    /// The cost near the guess, without its sign.
    pub cost_size: f64,
    /// What is taken off the cost, so that the search's relative tests see how it varies.
    pub cost_origin: f64,
    /// How much the cost varies near the guess. 0 if that is not known.
    pub cost_spread: f64,
    /// The rounding error of the results as a share of their range, where an offset makes it large.
    pub rounding: f64,
}

/// Each node's value in the middle of the leaves' ranges, and how far it moves over them, to first order.
struct Spreads {
    values: Vec<f64>,
    spreads: Vec<f64>,
}

impl Spreads {
    fn new(model: &Model, scenario: &Scenario, plans: &[Plan], estimates: &[RangeEstimate]) -> Spreads {
        let (mut values, mut spreads) = (model.scalar_values(scenario), vec![0.0; model.graph.size()]);
        let mut set = |leaf: Id, (low, high): (f64, f64)| {
            (values[leaf.index()], spreads[leaf.index()]) = (low / 2.0 + high / 2.0, high - low)
        };
        let planned = |at: std::ops::Range<usize>| {
            let all = plans.iter().flat_map(|plan| &plan.numbers[at.clone()]);
            all.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &value| (low.min(value), high.max(value)))
        };
        let (start, span) =
            (plans[0].numbers[Layout::START], estimates.iter().map(|estimate| estimate.span).fold(0.0, f64::max));
        set(model.clock.now, (start, start + span));
        set(model.clock.end, planned(model.layout.final_times()));
        set(model.clock.ended, (0.0, 1.0));
        model.plan_leaves.iter().for_each(|&(leaf, at)| set(leaf, planned(at..at + 1)));
        for input in model.planned_inputs() {
            set(input.level, planned(input.values.clone()));
            // A controller's inputs will have previous values, whether or not they have at its first step.
            for &(leaf, at) in model.plan_leaves.iter().filter(|_| model.role == Role::Controller) {
                match at.checked_sub(input.values.end) {
                    Some(0) => set(leaf, planned(input.values.clone())),
                    Some(1) => set(leaf, (1.0, 1.0)),
                    _ => {}
                }
            }
        }
        model.delays.inputs.iter().for_each(|delayed_input| {
            set(delayed_input.level, planned(model.inputs[delayed_input.input].values.clone()))
        });
        model.delays.lines.iter().for_each(|line| set(line.leaf, UNKNOWN));
        model.forms.weights().for_each(|leaf| set(leaf, (0.0, 1.0)));
        for (i, component) in model.components.iter().enumerate() {
            set(component.leaf, range_of(estimates, i).unwrap_or(UNKNOWN));
        }
        let outputs = model.external.iter().flat_map(|external| external.outputs.iter().map(|output| output.level));
        model.implicit.unknowns.iter().map(|unknown| unknown.leaf).chain(outputs).for_each(|leaf| set(leaf, UNKNOWN));
        let mut found = Spreads { values, spreads };
        let summaries = model.outputs.captures.iter().map(|capture| (capture.leaf, capture.node));
        let summaries: Vec<(Id, Id)> =
            summaries.chain(model.outputs.watches.iter().map(|watch| (watch.peak, watch.node))).collect();
        found.propagate(model, &summaries.iter().map(|pair| pair.1).collect::<Vec<Id>>());
        for (leaf, node) in summaries {
            (found.values[leaf.index()], found.spreads[leaf.index()]) =
                (found.values[node.index()], found.spreads[node.index()]);
        }
        let parts = model.constraints.iter().flat_map(|constraint| &constraint.parts);
        found.propagate(model, &parts.flat_map(|part| [part.sides.lesser, part.sides.greater]).collect::<Vec<Id>>());
        found
    }

    fn propagate(&mut self, model: &Model, roots: &[Id]) {
        let graph = &model.graph;
        for id in graph.reachable(roots, |_| true).into_iter().filter(|&id| graph.node(id) != Node::Leaf) {
            let (node, values, spreads) = (graph.node(id), &self.values, &self.spreads);
            let value = graph.apply(node, |child| values[child.index()]);
            let moved = |child: Id, share: f64| {
                let shifted = |other: Id| {
                    values[other.index()] + if other == child { share * spreads[child.index()] } else { 0.0 }
                };
                (graph.apply(node, shifted) - value).abs()
            };
            let effects = node
                .children()
                .filter(|child| spreads[child.index()] != 0.0)
                .map(|child| moved(child, 0.5) + moved(child, -0.5));
            // Only one side of a choice acts at a time, but the middle does not show which.
            let spread = match node {
                Node::Binary(Binary::Min | Binary::Max, a, b) => {
                    spreads[a.index()].max(spreads[b.index()]) + 0.0 * value
                }
                Node::Select(_, a, b) => effects.sum::<f64>() + spreads[a.index()].max(spreads[b.index()]),
                Node::Row { .. } => {
                    graph.weighted_terms(node).iter().map(|(id, weight)| weight.abs() * spreads[id.index()]).sum()
                }
                _ => effects.sum(),
            };
            (self.values[id.index()], self.spreads[id.index()]) = (value, spread);
        }
    }

    fn sizes(&mut self, model: &Model, nodes: Vec<Id>) -> Vec<f64> {
        self.propagate(model, &nodes);
        nodes.iter().map(|id| self.values[id.index()].abs() + self.spreads[id.index()]).collect()
    }

    /// The range that a comparison's two sides cover, and their sizes, the smaller first.
    fn of(&self, part: &Part) -> (f64, [f64; 2]) {
        let [a, b] = [part.sides.lesser, part.sides.greater]
            .map(|side| (self.values[side.index()].abs(), self.spreads[side.index()]));
        (a.1 + b.1, [a.0.min(b.0), a.0.max(b.0)])
    }
}

const UNKNOWN: (f64, f64) = (f64::NAN, f64::NAN);

impl Scaling {
    /// From the range estimates of some plans. The first of each is the plan at hand, and the others show what else can be.
    pub fn new(model: &Model, scenario: &Scenario, plans: &[Plan], estimates: &[RangeEstimate]) -> Scaling {
        let mut scaling = Scaling { gains: vec![1.0; model.outputs.readings.len()], ..Scaling::default() };
        if estimates.is_empty() {
            return scaling;
        }
        scaling.relaxed_guard_sizes = model.forms.relaxed.as_ref().map(|form| {
            Spreads::new(form, scenario, plans, estimates)
                .sizes(form, form.hybrid.lifts.iter().map(|lift| lift.guard).collect())
        });
        if !(model.constraints.is_empty()
            && model.hybrid.lifts.is_empty()
            && model.outputs.watches.is_empty()
            && model.outputs.captures.is_empty())
        {
            let mut all = Spreads::new(model, scenario, plans, estimates);
            scaling.guard_sizes = all.sizes(model, model.hybrid.lifts.iter().map(|lift| lift.guard).collect());
            scaling.capture_sizes =
                all.sizes(model, model.outputs.captures.iter().map(|capture| capture.node).collect());
            scaling.watch_sizes = all.sizes(model, model.outputs.watches.iter().map(|watch| watch.node).collect());
            let own = Spreads::new(model, scenario, &plans[..1], &estimates[..1]);
            let defaults = model.constraints.iter().filter(|constraint| constraint.has_default_tolerance);
            for part in defaults.flat_map(|constraint| &constraint.parts) {
                // A single plan, as an external model's range estimate is, need not show what a quantity can cover.
                let (range, sizes) = all.of(part);
                let is_known = plans.len() > 1 && range > NOISE_LEVEL * sizes[1].max(1e-3);
                let (documented, resolved) = (TOLERANCE * sizes[0].max(1.0), RESOLUTION_OF_RANGE * own.of(part).0);
                if part.is_equality && resolved > documented && resolved.is_finite() && is_read_directly(model, part) {
                    scaling.gains[part.residual] = documented / resolved;
                } else if is_known {
                    scaling.gains[part.residual] =
                        (documented / (SHARE_OF_RANGE * range).max(RESOLUTION_OF_SIZE * sizes[1])).max(1.0);
                }
            }
        }
        let costs = estimates.iter().map(|estimate| estimate.readings[Model::COST]);
        let (least, most) = (costs.clone().fold(f64::INFINITY, f64::min), costs.fold(f64::NEG_INFINITY, f64::max));
        (scaling.cost_spread, scaling.cost_size) =
            (most - least, estimates[0].readings[Model::COST].abs().max(least.abs()));
        if most > least && most - least < OFFSET * most.abs() {
            scaling.cost_origin = least - 10.0 * (most - least);
        }
        let clock = (plans[0].start(), plans[0].start() + estimates[0].span);
        let ranges = (0..model.states.len()).filter_map(|i| range_of(estimates, i)).chain([clock, (least, most)]);
        let offsets = ranges
            .map(|(low, high)| high.abs() / (high - low))
            .filter(|ratio| ratio * OFFSET > 1.0 && ratio * NOISE_LEVEL < 1.0);
        scaling.rounding = (f64::EPSILON * offsets.fold(0.0, f64::max)).min(MOST_ROUNDING);
        scaling
    }

    /// Above 1 where the format's tolerance is large beside the range, and below 1 where it cannot be resolved.
    pub fn gain(&self, part: &Part) -> f64 {
        self.gains.get(part.residual).copied().unwrap_or(1.0)
    }

    /// For a plan that was not ours to choose: it is held to no more than the format says.
    pub fn lenient(mut self) -> Scaling {
        self.gains.iter_mut().for_each(|gain| *gain = gain.min(1.0));
        self
    }

    /// Takes what cannot be resolved from a scaling of a later plan.
    pub fn with_resolution_of(&self, later: &Scaling) -> Scaling {
        let gain = |(own, later): (&f64, &f64)| if *later < 1.0 { *later } else { own.max(1.0) };
        Scaling { gains: self.gains.iter().zip(&later.gains).map(gain).collect(), ..self.clone() }
    }
}

/// Whether the sides are sums and products, so that the estimate of their range cannot be inflated by a pole.
fn is_read_directly(model: &Model, part: &Part) -> bool {
    let graph = &model.graph;
    !graph.depends(&[part.sides.lesser, part.sides.greater], |id| match graph.node(id) {
        _ if graph.tier(id) == Tier::Constant => false,
        Node::Binary(Binary::Div, _, b) => graph.tier(b) > Tier::Constant,
        Node::Leaf | Node::Binary(Binary::Add | Binary::Sub | Binary::Mul, ..) | Node::Unary(Unary::Neg, _) => false,
        Node::List(..) | Node::Row { .. } => false,
        _ => true,
    })
}
