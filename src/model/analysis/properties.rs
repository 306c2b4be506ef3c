//! What the expressions show about a model, and so what the searches may assume.

use crate::expr::{Binary, Id, Node, Tier, Unary};
use crate::model::external::External;
use crate::model::input::Input;
use crate::model::risk::RiskMeasure;
use crate::model::timing::End;
use crate::model::{Component, Model};
use crate::problem::InputKind;

impl Model {
    /// Whether a simulation can begin at any time, from any state.
    pub fn is_restartable(&self) -> bool {
        self.delays.lines.is_empty()
            && self.external.as_ref().is_none_or(|own| own.is_restartable() && !own.is_closed_loop)
    }

    /// Whether the horizon may be cut into segments, each of which every scenario starts from a stored state.
    pub fn may_be_split(&self) -> bool {
        self.is_restartable()
            && !matches!(self.end, End::Event(_))
            && !self.constants.has_ranges()
            && self.branches() == 1
    }

    /// Whether the horizon splits into stages whose places in it are known, and that hand on all that matters.
    pub fn may_be_chained(&self) -> bool {
        let is_gridded = |input: &&Input| matches!(input.kind, InputKind::Hold | InputKind::Linear);
        let is_anchored = self.inputs.iter().any(|input| input.until.is_some() || input.kind == InputKind::Polynomial)
            || self.outputs.captures.iter().any(|capture| capture.time.is_some());
        let is_node = |id: Id| {
            let place = self.plan_leaves.iter().find(|leaf| leaf.0 == id).map(|leaf| leaf.1);
            self.inputs.iter().filter(is_gridded).any(|input| place.is_some_and(|at| input.values.contains(&at)))
        };
        let read: Vec<Id> = self.final_rows().map(|row| self.outputs.readings[row].1).collect();
        let has_stages = |own: &External| {
            // A stage knows the outputs only while it is under way.
            let outputs = own.outputs.iter().map(|output| output.level);
            let wanted: Vec<Id> =
                self.outputs.captures.iter().map(|capture| capture.node).chain(read.iter().copied()).collect();
            self.is_restartable()
                && self.end.is_static()
                && own.sampled.is_empty()
                && !self.graph.depends(&wanted, |id| outputs.clone().any(|level| level == id))
        };
        self.external.as_ref().is_none_or(has_stages)
            && self.estimation.data.is_none()
            && (self.layout.scenarios == self.constants.base_count()
                || (self.cost.risk == RiskMeasure::Worst && self.branches() == 1))
            && self.delays.lines.is_empty()
            && (self.hybrid.timers.is_empty() || self.end.is_static())
            && !self.inputs.iter().any(|input| input.free_switching)
            && self
                .outputs
                .captures
                .iter()
                .filter_map(|capture| capture.time)
                .all(|time| self.graph.tier(time) == Tier::Constant)
            && !self.graph.depends(&read, |id| {
                self.graph.tier(id) == Tier::Run && self.graph.node(id) == Node::Leaf && is_node(id)
            })
            && match self.end {
                End::Fixed(_) => true,
                End::Computed { .. } => !is_anchored,
                End::Free(_) => !is_anchored && self.final_times() == 1,
                End::Event(_) => false,
            }
    }

    /// Whether nothing in the dynamics, the cost or a constraint has a corner or a jump.
    pub fn is_smooth(&self) -> bool {
        let rates = self.components.iter().filter(|component| component.controlled).map(|component| component.rate);
        let sides = self
            .constraints
            .iter()
            .flat_map(|constraint| &constraint.parts)
            .flat_map(|part| [part.sides.lesser, part.sides.greater]);
        let roots: Vec<Id> = rates
            .chain(sides)
            .chain(self.resets().map(|reset| reset.1))
            .chain([self.outputs.readings[Model::COST].1])
            .collect();
        let is_corner = |id: Id| {
            matches!(
                self.graph.node(id),
                Node::Unary(Unary::Abs, _) | Node::Binary(Binary::Min | Binary::Max | Binary::Hypot, ..)
            )
        };
        self.hybrid.switches.is_empty()
            && !self.hybrid.may_jump
            && self.external.is_none()
            && self.outputs.watches.iter().all(|watch| watch.is_residual)
            && !self.graph.depends(&roots, |id| is_corner(id) && self.graph.tier(id) > Tier::Constant)
    }

    /// Whether a state is a factor of every term of its own rate, so that it never changes sign.
    pub fn is_proportional(&self, state: usize) -> bool {
        let Component { leaf, rate, .. } = self.components[state];
        let mut vanishing = std::collections::HashSet::from([leaf]);
        for id in self.graph.reachable(&[rate], |_| true) {
            let is = |child: Id| vanishing.contains(&child);
            let vanishes = match self.graph.node(id) {
                Node::Binary(Binary::Mul, a, b) => is(a) || is(b),
                Node::Binary(Binary::Add | Binary::Sub, a, b) | Node::Select(_, a, b) => is(a) && is(b),
                Node::Binary(Binary::Div, a, _) | Node::Unary(Unary::Neg, a) => is(a),
                _ => self.graph.literal(id) == Some(0.0),
            };
            vanishing.extend(vanishes.then_some(id));
        }
        vanishing.contains(&rate)
    }
}
