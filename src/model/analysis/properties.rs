//! What the expressions show about a model, and so what the searches may assume.

use crate::expr::{Binary, Id, Node, Tier, Unary};

use crate::model::{Component, Model};

impl Model {
    /// Whether a simulation can begin at any time, from any state.
    pub fn is_restartable(&self) -> bool {
        self.delays.lines.is_empty()
            && self.external.as_ref().is_none_or(|own| own.is_restartable() && !own.is_closed_loop)
    }

    /// Whether the file says where every state goes.
    pub fn has_state_guesses(&self) -> bool {
        !self.states.is_empty() && self.states.iter().all(|state| state.guess.is_some())
    }

    /// Whether the horizon may be cut into segments, each of which every scenario starts from a stored state.
    pub fn may_be_split(&self) -> bool {
        self.is_restartable() && !self.ends_at_an_event() && !self.constants.has_ranges() && self.branches() == 1
    }

    /// Whether an expression jumps as the unknowns vary, or an impact may pass a node.
    pub fn may_jump(&self) -> bool {
        self.hybrid.may_jump || !self.contacts.exact.is_empty()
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
