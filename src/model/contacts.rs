//! Contacts: a gap that is never below 0, and a force that is never below 0 and acts only while the gap is closed.

use crate::expr::Id;
use crate::problem::Key;

/// Which time derivative of its gap a force acts on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// The rate, as an overflow does.
    First,
    /// The acceleration, as in mechanics.
    #[default]
    Second,
}

/// One element of a contact in the file.
#[derive(Clone, Debug)]
pub struct Contact {
    pub key: Key,
    /// That of the force.
    pub name: String,
    pub gap: Id,
    /// A leaf.
    pub force: Id,
    pub restitution: Id,
    pub order: Order,
    /// The gap's time derivative.
    pub rate: Id,
    /// The derivative that the force acts on, and how much each unit of the force adds to it.
    pub response: Id,
    pub gain: Id,
}

/// An entry of a sparse vector over the components.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub component: usize,
    pub node: Id,
}

/// A quantity that a contact keeps from being negative, its gradient, and the way in which the state jumps to raise it.
#[derive(Clone, Debug)]
pub struct Unilateral {
    pub value: Id,
    pub gradient: Vec<Entry>,
    pub direction: Vec<Entry>,
}

/// What the simulator needs to keep a contact exactly.
#[derive(Clone, Debug)]
pub struct Complementarity {
    pub contact: Contact,
    /// A leaf that is 1 while the contact is closed. The force is then the unknown that makes the response 0.
    pub closed: Id,
    /// The switch whose guard is the force while it is closed and the gap while it is open.
    pub switch: usize,
    /// The gap, and the displacement that opens it.
    pub position: Unilateral,
    /// What an impulse changes, which at second order is the gap's rate, and what a unit impulse does.
    pub impact: Unilateral,
}

/// A quantity that an impulse moves, and that changes what the impulse does when it reaches 0: the slip of friction.
#[derive(Clone, Debug)]
pub struct Slip {
    pub value: Id,
    pub gradient: Vec<Entry>,
    pub kind: SlipKind,
    /// The contacts whose directions depend on it.
    pub contacts: Vec<usize>,
}

#[derive(Clone, Copy, Debug)]
pub enum SlipKind {
    /// The guard of this switch, as in `sign(v)`.
    Switch(usize),
    /// The length that divides a vector, as in `v / norm(v)`, with the leaf below which it is not taken to fall.
    Length { floor: Id },
}

#[derive(Clone, Debug, Default)]
pub struct Contacts {
    pub declared: Vec<Contact>,
    /// One for each of those, unless the model is smoothed.
    pub exact: Vec<Complementarity>,
    pub slips: Vec<Slip>,
    /// The other switches that an impulse moves and depends on, which are only corners.
    pub corners: Vec<usize>,
    /// Whether an impulse moves the state in a straight line while no slip changes its mode.
    pub has_straight_impulses: bool,
}

impl Complementarity {
    /// All that must be evaluated to make the state jump.
    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Id> {
        let parts = [&mut self.position, &mut self.impact].into_iter().flat_map(|own| {
            own.gradient.iter_mut().chain(&mut own.direction).map(|entry| &mut entry.node).chain([&mut own.value])
        });
        parts.chain([&mut self.contact.restitution, &mut self.contact.gain])
    }
}

impl Contacts {
    /// Whether a contact can hold a state still, which then rests at the rounding error of the last jump.
    pub fn may_hold(&self, state: usize) -> bool {
        let mut entries = self.exact.iter().flat_map(|own| own.position.direction.iter().chain(&own.impact.direction));
        entries.any(|entry| entry.component == state)
    }

    /// All that must be evaluated to make the state jump.
    pub fn jump_nodes(&self) -> Vec<Id> {
        let mut nodes = Vec::new();
        self.exact.clone().iter_mut().for_each(|own| nodes.extend(own.nodes_mut().map(|node| *node)));
        for slip in &self.slips {
            nodes.extend(slip.gradient.iter().map(|entry| entry.node).chain([slip.value]));
        }
        nodes
    }
}
