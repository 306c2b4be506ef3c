//! Proves from the graph that a problem is convex in its unknowns, so that any stationary point is a global optimum.
//!
//! A state is as curved as its initial value, its rate and its resets together: an Euler step keeps that, and so does
//! the limit of many. So the rules for expressions are applied until the states' curvatures stop changing.

use super::quadratic;
use crate::expr::{Binary, Convexity, Curvature, Id, Node, Tier, Unary};
use crate::model::Model;
use crate::model::constants::Scenario;
use crate::model::plan::Layout;
use crate::model::timing::End;
use crate::problem::InputKind;

/// After this many passes, a state that no unknown has reached yet is taken to be reached, which bounds the work.
const PASSES_FOR_FIXED_STATES: usize = 8;

/// The model's expressions as the file has them, before corners are lifted and switches are held.
#[derive(Clone, Debug, Default)]
pub struct AsWritten {
    /// Each leaf that follows from an expression, as a state does from its rate.
    sources: Vec<(Id, Id)>,
    /// Each leaf for a peak, and its argument.
    peaks: Vec<(Id, Id)>,
    /// What must not depend on the unknowns: the conditions of events and of constraints, lags, and the times of `at`.
    conditions: Vec<Id>,
    /// What must be affine, convex, and the cost.
    equalities: Vec<Id>,
    inequalities: Vec<Id>,
    cost: Id,
}

impl Model {
    pub fn keep_as_written(&mut self) {
        let model = self;
        let mut own = AsWritten { cost: model.outputs.readings[Model::COST].1, ..AsWritten::default() };
        let leaf = |state: usize| model.components[state].leaf;
        let integrated = model.components.iter().filter(|component| component.controlled);
        own.sources.extend(integrated.map(|component| (component.leaf, component.rate)));
        own.sources.extend(model.states.iter().enumerate().map(|(index, state)| (leaf(index), state.initial)));
        own.sources.extend(model.resets().map(|&(state, value)| (leaf(state), value)));
        own.sources.extend(model.outputs.captures.iter().map(|capture| (capture.leaf, capture.node)));
        own.sources.extend(model.delays.lines.iter().map(|line| (line.leaf, line.source)));
        let peaks = model.outputs.watches.iter().filter(|watch| !watch.is_residual);
        own.peaks.extend(peaks.map(|watch| (watch.peak, watch.node)));
        own.conditions.extend(model.hybrid.events.iter().map(|event| event.condition));
        own.conditions.extend(&model.hybrid.gates);
        own.conditions.extend(model.delays.lines.iter().map(|line| line.lag));
        own.conditions.extend(model.outputs.captures.iter().filter_map(|capture| capture.time));
        own.equalities.extend(&model.implicit.residuals);
        // No relaxation has a dwell time.
        for constraint in model.constraints.iter().filter(|own| own.barrier.is_enforced() && !own.is_dwell_time) {
            for part in &constraint.parts {
                let gap = model.graph.sub(part.sides.lesser, part.sides.greater);
                if part.is_equality { &mut own.equalities } else { &mut own.inequalities }.push(gap);
            }
        }
        model.as_written = own;
    }
}

struct Proof<'m> {
    model: &'m Model,
    /// The nodes that matter, in order.
    nodes: &'m [Id],
    shapes: Vec<Convexity>,
}

impl Model {
    /// Whether the problem is proved convex, with the constants of these scenarios.
    pub fn is_convex(&self, scenarios: &[Scenario]) -> bool {
        !self.has_discrete_unknowns() && self.is_convex_between_levels(scenarios)
    }

    /// Whether its relaxation is, so that the optimum of that is a bound on the cost of any plan.
    pub fn is_relaxation_convex(&self, scenarios: &[Scenario]) -> bool {
        let form = self.forms.relaxed.as_deref().unwrap_or(self);
        form.hybrid.events.len() == self.hybrid.events.len()
            && self.hybrid.on_off.iter().all(|own| own.jumps_at_the_bound)
            && form.is_convex_between_levels(scenarios)
    }

    fn is_convex_between_levels(&self, scenarios: &[Scenario]) -> bool {
        let own = &self.as_written;
        let has_fixed_times = matches!(self.end, End::Fixed(_)) && !self.has_free_switching();
        if !has_fixed_times || self.external.is_some() || self.constants.has_ranges() {
            return false;
        }
        let pairs = own.sources.iter().chain(&own.peaks).flat_map(|&(leaf, node)| [leaf, node]);
        let others = [&own.conditions, &own.equalities, &own.inequalities].into_iter().flatten().copied();
        let nodes = self.graph.reachable(&pairs.chain(others).chain([own.cost]).collect::<Vec<Id>>(), |_| true);
        scenarios.iter().all(|scenario| Proof::new(self, &nodes, scenario).holds())
    }
}

impl<'m> Proof<'m> {
    /// A leaf that is not named here is unknown, so that a new kind cannot be taken for convex.
    fn new(model: &'m Model, nodes: &'m [Id], scenario: &Scenario) -> Proof<'m> {
        let mut shapes = vec![Convexity::unbounded(Curvature::Unknown); model.graph.size()];
        let mut set =
            |leaf: Id, curvature: Curvature, hull: &[f64]| shapes[leaf.index()] = Convexity::among(curvature, hull);
        for (&leaf, &value) in model.constants.leaves.iter().zip(&scenario.constants) {
            set(leaf, Curvature::Fixed, &[value]);
        }
        let (guess, end) = (model.guess(), model.end.latest());
        for &(leaf, at) in &model.plan_leaves {
            let variable = at.checked_sub(Layout::VARIABLES).and_then(|index| model.variables.get(index));
            let node = model.inputs.iter().find_map(|input| input.nodes.get(at.checked_sub(input.values.start)?));
            match variable.map(|variable| &variable.domain).or(node) {
                Some(domain) => set(leaf, Curvature::Affine, &[domain.min, domain.max]),
                None => set(leaf, Curvature::Fixed, &[guess.numbers[at]]),
            }
        }
        model.forms.weights().for_each(|leaf| set(leaf, Curvature::Affine, &[0.0, 1.0]));
        set(model.clock.now, Curvature::Fixed, &[model.start, end]);
        set(model.clock.end, Curvature::Fixed, &[end]);
        let inputs = model.planned_inputs().filter(|input| input.kind != InputKind::Polynomial);
        let own =
            inputs.map(|input| (<[f64; 2]>::from(input.range()).to_vec(), [input.level, input.slope, input.since]));
        let delayed = model.delays.inputs.iter().map(|own| (Vec::new(), [own.level, own.slope, own.since]));
        for (hull, [level, slope, since]) in own.chain(delayed) {
            set(level, Curvature::Affine, &hull);
            set(slope, Curvature::Affine, &[]);
            set(since, Curvature::Fixed, &[]);
        }
        for unknown in &model.implicit.unknowns {
            // Bounds on a root would cut it off.
            let is_free = unknown.bounds == (f64::NEG_INFINITY, f64::INFINITY);
            set(unknown.leaf, if is_free { Curvature::Affine } else { Curvature::Unknown }, &[]);
        }
        for &(leaf, _) in model.as_written.sources.iter().chain(&model.as_written.peaks) {
            set(leaf, Curvature::Fixed, &[]);
        }
        Proof { model, nodes, shapes }
    }

    fn holds(mut self) -> bool {
        let own = &self.model.as_written;
        for pass in 1.. {
            if self.propagate().is_none() {
                return false;
            }
            let floor = if pass < PASSES_FOR_FIXED_STATES { Curvature::Fixed } else { Curvature::Affine };
            let mut has_changed = false;
            let sources = own.sources.iter().map(|source| (source, floor));
            let all = sources.chain(own.peaks.iter().map(|peak| (peak, Curvature::Convex)));
            // All are found before any leaf changes, since the other nodes' shapes follow from the leaves as they were.
            let found: Vec<(Id, Curvature)> =
                all.map(|(&(leaf, node), least)| (leaf, self.refined(node).plus(least))).collect();
            for (leaf, curvature) in found {
                let old = self.shapes[leaf.index()].curvature;
                let new = old.plus(curvature);
                if new == Curvature::Unknown {
                    return false;
                }
                (self.shapes[leaf.index()].curvature, has_changed) = (new, has_changed || new != old);
            }
            if !has_changed {
                break;
            }
        }
        own.conditions.iter().all(|id| self.shapes[id.index()].curvature == Curvature::Fixed)
            && own.equalities.iter().all(|&id| self.refined(id).is_affine())
            && own.inequalities.iter().chain([&own.cost]).all(|&id| self.refined(id).is_convex())
    }

    /// `None` as soon as the proof is sure to fail.
    fn propagate(&mut self) -> Option<()> {
        let graph = &self.model.graph;
        for &id in self.nodes.iter().filter(|&&id| graph.node(id) != Node::Leaf) {
            let is_number = |child: Id| self.shapes[child.index()].value().is_some();
            // A weighted sum is looked at whole, once something else reads it.
            let operands = match graph.node(id) {
                Node::Binary(Binary::Add | Binary::Sub, ..) | Node::Unary(Unary::Neg, _) => 0,
                Node::Binary(Binary::Mul | Binary::Div, _, b) if is_number(b) => 0,
                Node::Binary(Binary::Mul, a, _) if is_number(a) => 0,
                Node::Binary(Binary::Snap(_), ..) => 1,
                _ => usize::MAX,
            };
            for child in graph.node(id).children().take(operands) {
                (self.refined(child) != Curvature::Unknown).then_some(())?;
            }
            let shape = graph.shape(id, |child| self.shapes[child.index()]);
            self.shapes[id.index()] =
                self.known_range(id).map_or(shape, |hull| Convexity::among(shape.curvature, &hull));
        }
        Some(())
    }

    /// A table stays within its points, and a linear input within its nodes' bounds, which their formulas do not show.
    fn known_range(&self, id: Id) -> Option<Vec<f64>> {
        let model = self.model;
        if model.graph.tier(id) != Tier::Instant {
            return None;
        }
        let table = model.tables.lookups.get(&id).and_then(|name| model.tables.by_name.get(name));
        if let Some(table) = table.filter(|table| table.dimensions() == 1 && table.others.is_none()) {
            return Some(model.graph.array(table.coefficients[0][0]).values());
        }
        let Node::Binary(Binary::Add, level, rise) = model.graph.node(id) else { return None };
        let input = model.inputs.iter().find(|input| input.kind == InputKind::Linear && input.level == level)?;
        model
            .graph
            .node(rise)
            .children()
            .any(|child| child == input.slope)
            .then(|| <[f64; 2]>::from(input.range()).to_vec())
    }

    fn refined(&mut self, id: Id) -> Curvature {
        let (graph, own) = (&self.model.graph, self.shapes[id.index()].curvature);
        if own == Curvature::Unknown && graph.node(id) != Node::Leaf {
            self.shapes[id.index()].curvature = quadratic::curvature(graph, &self.shapes, id);
        }
        self.shapes[id.index()].curvature
    }
}
