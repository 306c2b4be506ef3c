//! Lets the stage-wise SQP take the corners out of a stage.
//!
//! An optimum often lies on a corner, such as that of `abs(u)`, where slopes mislead. Each corner is a smooth
//! expression plus a multiple of `max(guard, 0)`. The search replaces that by an unknown of its own, which is at least
//! 0 and at least the guard. The graph only gains a leaf for the difference, which is 0 in every true simulation.

use crate::expr::{Binary, Graph, Id, Node, Tier, Unary};
use crate::model::Model;
use std::collections::{HashMap, HashSet};

/// Each widens every stage.
const MOST_LIFTS: usize = 24;

#[derive(Clone, Debug)]
pub struct Lift {
    pub guard: Id,
    /// The leaf for the search's unknown less `max(guard, 0)`.
    pub excess: Id,
    /// Whether it is read at the final time, and not in the intervals.
    pub is_final: bool,
    /// If the guard is the `variation` of this input. The stages add that up, so its unknown is never done without.
    pub variation: Option<usize>,
}

struct Lifter<'a> {
    graph: &'a mut Graph,
    lifts: &'a mut Vec<Lift>,
    corners: HashSet<Id>,
    rewritten: HashMap<Id, Id>,
    is_final: bool,
}

/// Whether `guard` is a factor of `root`, and `root` reads it in no other way.
fn is_multiple(graph: &Graph, root: Id, guard: Id) -> bool {
    let reads = |id: Id| graph.depends(&[id], |id| id == guard);
    let mut id = root;
    while id != guard {
        id = match graph.node(id) {
            Node::Binary(Binary::Mul | Binary::Div, a, b) if !reads(b) => a,
            Node::Binary(Binary::Mul, a, b) if !reads(a) => b,
            Node::Unary(Unary::Neg, a) => a,
            _ => return id == root && graph.literal(id) == Some(0.0),
        };
    }
    true
}

/// For `if(g > 0, a * g, b * g)`: `g`, and the branches above and below 0.
fn branches(graph: &Graph, node: Node) -> Option<(Id, Id, Id)> {
    let Node::Select(test, then, otherwise) = node else { return None };
    let Node::Binary(Binary::Less | Binary::AtMost, a, b) = graph.node(test) else { return None };
    let found = if graph.literal(a) == Some(0.0) { (b, then, otherwise) } else { (a, otherwise, then) };
    let is_about_zero = graph.literal(a) == Some(0.0) || graph.literal(b) == Some(0.0);
    (is_about_zero && is_multiple(graph, found.1, found.0) && is_multiple(graph, found.2, found.0)).then_some(found)
}

/// Whether an `if` is continuous, and so no more than a corner.
pub fn is_corner_in_disguise(graph: &Graph, id: Id) -> bool {
    branches(graph, graph.node(id)).is_some()
}

/// What decides which side of a corner a node is on.
fn deciders(graph: &Graph, id: Id) -> Vec<Id> {
    match graph.node(id) {
        Node::Unary(Unary::Abs, a) => vec![a],
        Node::Binary(Binary::Min | Binary::Max, a, b) => vec![a, b],
        node => branches(graph, node).map(|found| found.0).into_iter().collect(),
    }
}

impl Lifter<'_> {
    fn excess(&mut self, guard: Id) -> Option<Id> {
        let own = || self.lifts.iter().filter(|lift| lift.is_final == self.is_final);
        if let Some(known) = own().find(|lift| lift.guard == guard) {
            return Some(known.excess);
        }
        let excess = (own().count() < MOST_LIFTS).then(|| self.graph.leaf(Tier::Interval))?;
        self.lifts.push(Lift { guard, excess, is_final: self.is_final, variation: None });
        Some(excess)
    }

    fn lift(&mut self, id: Id) -> Option<Id> {
        let shift = match self.graph.node(id) {
            Node::Unary(Unary::Abs, a) => {
                let excess = self.excess(a)?;
                self.graph.add(excess, excess)
            }
            Node::Binary(op @ (Binary::Min | Binary::Max), a, b) => {
                let guard = self.graph.sub(a, b);
                let excess = self.excess(guard)?;
                if op == Binary::Max { excess } else { self.graph.neg(excess) }
            }
            node => {
                let (guard, above, below) = branches(self.graph, node)?;
                let excess = self.excess(guard)?;
                let [above, below] =
                    [above, below].map(|branch| self.graph.substitute(&[branch], &[(guard, excess)])[0]);
                self.graph.sub(above, below)
            }
        };
        Some(self.graph.add(id, shift))
    }

    fn rewrite(&mut self, root: &mut Id) {
        for id in self.graph.reachable(&[*root], |id| !self.rewritten.contains_key(&id)) {
            if !self.rewritten.contains_key(&id) {
                let old = self.graph.node(id);
                let node = old.map(|child| self.rewritten[&child]);
                let new = if node == old { id } else { self.graph.insert(node) };
                let lifted = if self.corners.contains(&id) { self.lift(new) } else { None };
                self.rewritten.insert(id, lifted.unwrap_or(new));
            }
        }
        *root = self.rewritten[root];
    }
}

/// The corners under `roots` that a held input decides, and that nothing moves within an interval but a jump in time.
/// If they `may_move`, those that any input or sampled state has a say in.
fn input_corners(model: &Model, roots: &[Id], may_move: bool) -> HashSet<Id> {
    let graph = &model.graph;
    let (mut moving, mut stateful, mut planned) = (HashSet::new(), HashSet::new(), HashSet::new());
    let sampled: Vec<Id> = (0..model.states.len())
        .filter(|&state| may_move && model.is_sampled(state))
        .map(|state| model.components[state].leaf)
        .collect();
    let mut nodes = graph.reachable(roots, |_| true);
    for &id in &nodes {
        let (node, is_leaf) = (graph.node(id), graph.node(id) == Node::Leaf);
        let inherits = |set: &HashSet<Id>| node.children().any(|child| set.contains(&child));
        let is_sampled = is_leaf && sampled.contains(&id);
        let is_instant = is_leaf && graph.tier(id) == Tier::Instant && !is_sampled;
        let is_stateful = (is_instant && id != model.clock.now) || inherits(&stateful);
        let is_planned = is_sampled || model.inputs.iter().any(|input| input.level == id) || inherits(&planned);
        let is_stair = matches!(node, Node::Stair(..)) || graph.is_test(id);
        let is_moving = is_instant || (inherits(&moving) && (!is_stair || is_stateful || is_planned));
        for (set, is) in [(&mut moving, is_moving), (&mut stateful, is_stateful), (&mut planned, is_planned)] {
            set.extend(is.then_some(id));
        }
    }
    nodes.retain(|&id| {
        let deciders = deciders(graph, id);
        deciders.iter().any(|id| planned.contains(id)) && (may_move || !deciders.iter().any(|id| moving.contains(id)))
    });
    nodes.into_iter().collect()
}

impl Model {
    /// Whether it has any lift but those of a `variation`, which are always used.
    pub fn has_lifted_corners(&self) -> bool {
        self.hybrid.lifts.iter().any(|lift| lift.variation.is_none())
    }

    /// Adds its lift's excess to each `variation`, wherever the last stage reads that.
    pub fn lift_variations(&mut self) {
        let rows: Vec<usize> = self.final_rows().collect();
        for &(input, guard) in &self.hybrid.variations {
            let excess = self.graph.leaf(Tier::Interval);
            self.hybrid.lifts.push(Lift { guard, excess, is_final: true, variation: Some(input) });
            let lifted = self.graph.add(guard, excess);
            let sides = self.constraints.iter_mut().flat_map(|constraint| &mut constraint.parts);
            for side in sides.flat_map(|part| [&mut part.sides.lesser, &mut part.sides.greater]) {
                *side = self.graph.substitute(&[*side], &[(guard, lifted)])[0];
            }
            for &row in &rows {
                let reading = &mut self.outputs.readings[row].1;
                *reading = self.graph.substitute(&[*reading], &[(guard, lifted)])[0];
            }
        }
    }

    pub fn lift_corners(&mut self) {
        if !self.has_stages() {
            return;
        }
        self.lift_variations();
        let model = self;
        let inequalities = |is_path: bool| {
            let enforced = model.constraints.iter().filter(|constraint| constraint.is_staged());
            enforced
                .flat_map(|constraint| &constraint.parts)
                .filter(move |part| part.watch.is_some() == is_path && !part.is_equality)
        };
        let sides = |is_path: bool| inequalities(is_path).flat_map(|part| [part.sides.lesser, part.sides.greater]);
        let rates = model.components.iter().filter(|component| component.controlled).map(|component| component.rate);
        let mut running = input_corners(model, &rates.chain(sides(true)).collect::<Vec<Id>>(), false);
        // A corner that moves within an interval is lifted as it stands in the middle. That leaves a far smaller one, and
        // is worth a try in the cost, which mostly grows with its corners.
        if model.implicit.unknowns.is_empty() {
            running.extend(input_corners(model, &[model.components[model.states.len()].rate], true));
        }
        let is_open = |id: Id| model.hybrid.variations.iter().all(|(_, sum)| *sum != id);
        let mut last = model
            .graph
            .reachable(&sides(false).chain([model.outputs.readings[Model::COST].1]).collect::<Vec<Id>>(), is_open);
        last.retain(|&id| {
            is_open(id) && deciders(&model.graph, id).iter().any(|&id| model.graph.tier(id) > Tier::Constant)
        });
        let rows: Vec<usize> = inequalities(false).map(|part| part.row).chain([Model::COST]).collect();

        let (graph, lifts) = (&mut model.graph, &mut model.hybrid.lifts);
        let mut lifter = Lifter { graph, lifts, corners: running, rewritten: HashMap::new(), is_final: false };
        let rates =
            model.components.iter_mut().filter(|component| component.controlled).map(|component| &mut component.rate);
        rates
            .chain(model.outputs.watches.iter_mut().map(|watch| &mut watch.node))
            .for_each(|root| lifter.rewrite(root));
        let mut lifter =
            Lifter { corners: last.into_iter().collect(), rewritten: HashMap::new(), is_final: true, ..lifter };
        rows.into_iter().for_each(|row| lifter.rewrite(&mut model.outputs.readings[row].1));
    }
}
