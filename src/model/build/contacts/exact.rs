//! Turns contacts into the equations, guards and jumps with which the simulator keeps them exactly.

use crate::error::Result;
use crate::expr::{Binary, Edge, Id, Node, Stair, Tier};
use crate::model::analysis::Switch;
use crate::model::build::Builder;
use crate::model::contacts::{Complementarity, Contact, Entry, Order, Slip, SlipKind, Unilateral};
use crate::model::dynamics::Unknown;
use crate::model::{Component, Model, StateKind};
use crate::problem::Key;

/// A rate below this share of what the forces add to it is the rounding error of solving for them.
const CANCELLED: f64 = 1e-13;

impl Builder<'_> {
    /// Makes each force an unknown of the implicit equations, which is 0 or holds its gap closed. It must come before
    /// the switches are held. Without it, nothing gives the forces a value.
    pub fn enforce_contacts(&mut self) -> Result<()> {
        let contacts = self.model.contacts.declared.clone();
        let impulses = contacts.iter().map(|contact| self.impulse_direction(contact)).collect::<Result<Vec<_>>>()?;
        let mechanical = contacts.iter().zip(&impulses).filter(|(contact, _)| contact.order == Order::Second);
        let velocities: Vec<usize> = mechanical.flat_map(|(_, impulse)| impulse).map(|entry| entry.component).collect();
        for (contact, impulse) in contacts.into_iter().zip(impulses) {
            let (position, impact) = if contact.order == Order::First {
                let both = self.unilateral(&contact.key, contact.gap, impulse)?;
                (both.clone(), both)
            } else {
                let shift = self.displacement(&contact.key, &impulse, &velocities)?;
                (
                    self.unilateral(&contact.key, contact.gap, shift)?,
                    self.unilateral(&contact.key, contact.rate, impulse)?,
                )
            };
            let closed = self.model.graph.leaf(Tier::Instant);
            self.model.contacts.exact.push(Complementarity { contact, closed, switch: 0, position, impact });
        }
        let Model { graph, implicit, contacts, .. } = &mut self.model;
        for Complementarity { contact, closed, .. } in &contacts.exact {
            let (guess, rate, bounds) =
                (graph.number(0.0), graph.leaf(Tier::Instant), (f64::NEG_INFINITY, f64::INFINITY));
            implicit.unknowns.push(Unknown { name: contact.name.clone(), leaf: contact.force, guess, bounds, rate });
            implicit.residuals.push(graph.select(*closed, contact.response, contact.force));
            implicit.keys.push(contact.key.clone());
        }
        Ok(())
    }

    /// The derivative of each component's rate with respect to the force.
    fn impulse_direction(&mut self, contact: &Contact) -> Result<Vec<Entry>> {
        let (rates, one): (Vec<Id>, Id) =
            (self.model.components.iter().map(|own| own.rate).collect(), self.model.graph.number(1.0));
        let mut entries = Vec::new();
        for (component, node) in
            self.total_derivatives(&contact.key, &rates, &[(contact.force, one)])?.into_iter().enumerate()
        {
            if self.model.components[component].is_violation || self.is_zero(node) {
                continue;
            }
            let model = &self.model;
            if !model.graph.depends(&[node], |id| model.contacts.declared.iter().any(|other| other.force == id)) {
                entries.push(Entry { component, node });
                continue;
            }
            // An integral of the square of an impulse has no finite value, so such a cost counts the force alone.
            let is_state = model.states.get(component).is_some_and(|state| state.kind != StateKind::Integral);
            let is_in_gap = model.graph.depends(&[contact.gap], |id| id == model.components[component].leaf);
            if is_state && (contact.order == Order::Second || is_in_gap) {
                let (force, state) = (&contact.name, &model.states[component].name);
                let message = format!(
                    "the rate of `{state}` must be linear in `{force}`, or an impact would have no finite effect"
                );
                return Err(self.contact_error(contact, "force", message));
            }
        }
        Ok(entries)
    }

    /// The way in which the positions move when the velocities are those of an impulse.
    fn displacement(&mut self, key: &Key, impulse: &[Entry], velocities: &[usize]) -> Result<Vec<Entry>> {
        let components = &self.model.components;
        let moved: Vec<(Id, Id)> = impulse.iter().map(|entry| (components[entry.component].leaf, entry.node)).collect();
        let positions: Vec<usize> =
            (0..self.model.written_states().len()).filter(|own| !velocities.contains(own)).collect();
        let rates: Vec<Id> = positions.iter().map(|&state| components[state].rate).collect();
        let slopes = positions.into_iter().zip(self.total_derivatives(key, &rates, &moved)?);
        Ok(slopes
            .map(|(component, node)| Entry { component, node })
            .filter(|entry| !self.is_zero(entry.node))
            .collect())
    }

    fn unilateral(&mut self, key: &Key, value: Id, direction: Vec<Entry>) -> Result<Unilateral> {
        let (read, one) = (self.reachable_through_equations(&[value]), self.model.graph.number(1.0));
        let mut gradient = Vec::new();
        for component in 0..self.model.states.len() {
            let leaf = self.model.components[component].leaf;
            if read.binary_search(&leaf).is_ok() {
                gradient.push(Entry { component, node: self.total_derivatives(key, &[value], &[(leaf, one)])?[0] });
            }
        }
        Ok(Unilateral { value, gradient, direction })
    }
}

impl Model {
    /// Gives each exact contact its switch, after all the others. Those must be held already.
    pub(in crate::model) fn add_contact_switches(&mut self) {
        self.find_slips();
        self.cancel_rounding();
        for own in &mut self.contacts.exact {
            let guard = self.graph.select(own.closed, own.contact.force, own.position.value);
            let [operand, mode] = [(); 2].map(|()| self.graph.leaf(Tier::Instant));
            own.switch = self.hybrid.switches.len();
            self.hybrid.switches.push(Switch::new(own.contact.key.clone(), Stair::Sign, guard, operand, mode));
        }
    }

    /// Makes a rate exactly 0 where the forces cancel it, or error control would follow the rounding of a body at rest.
    fn cancel_rounding(&mut self) {
        let (graph, mut loads) = (&mut self.graph, vec![Vec::new(); self.states.len()]);
        for own in &self.contacts.exact {
            for entry in own.impact.direction.iter().filter(|entry| entry.component < self.states.len()) {
                let load = graph.mul(entry.node, own.contact.force);
                loads[entry.component].push(graph.abs(load));
            }
        }
        for (component, loads) in self.components.iter_mut().zip(loads).filter(|(_, loads)| !loads.is_empty()) {
            let (load, size, zero) =
                (graph.fold(Binary::Add, &loads, 0.0), graph.abs(component.rate), graph.number(0.0));
            let rounding = graph.with(Binary::Mul, load, CANCELLED);
            let is_rounding = graph.binary(Binary::Less, size, rounding);
            component.rate = graph.select(is_rounding, zero, component.rate);
        }
    }

    fn contacts_that_read(&self, slip: SlipKind) -> Vec<usize> {
        let leaf = match slip {
            SlipKind::Switch(index) => self.hybrid.switches[index].mode,
            SlipKind::Length { floor } => floor,
        };
        let reads = |own: &Complementarity| {
            own.impact.direction.iter().any(|entry| self.graph.depends(&[entry.node], |id| id == leaf))
        };
        (0..self.contacts.exact.len()).filter(|&index| reads(&self.contacts.exact[index])).collect()
    }

    /// Finds what changes the direction of an impulse while that acts.
    fn find_slips(&mut self) {
        let graph = &self.graph;
        let entries = || self.contacts.exact.iter().flat_map(|own| &own.impact.direction);
        let directions: Vec<Id> = entries().map(|entry| entry.node).collect();
        let moved: Vec<Id> = entries().map(|entry| self.components[entry.component].leaf).collect();
        let is_moved = |id: Id| moved.contains(&id) || self.implicit.unknowns.iter().any(|unknown| unknown.leaf == id);
        let (read, mut found) = (graph.reachable(&directions, |_| true), Vec::new());
        for (index, switch) in self.hybrid.switches.iter().enumerate() {
            if read.binary_search(&switch.mode).is_ok() && graph.depends(&[switch.guard], is_moved) {
                match switch.slope {
                    Some(_) => found.push((switch.guard, SlipKind::Switch(index))),
                    None => self.contacts.corners.push(index),
                }
            }
        }
        found.extend(read.iter().filter_map(|&id| match graph.node(id) {
            Node::Binary(Binary::Snap(Edge::Length), length, floor) if graph.depends(&[length], is_moved) => {
                Some((length, SlipKind::Length { floor }))
            }
            _ => None,
        }));
        let unheld = graph.reachable(&directions, |id| !matches!(graph.node(id), Node::Held(..)));
        self.contacts.has_straight_impulses = self.contacts.corners.is_empty() && !unheld.into_iter().any(is_moved);
        for (value, kind) in found {
            let (read, one) = (self.graph.reachable(&[value], |_| true), self.graph.number(1.0));
            let states = self.components.iter().enumerate().filter(|(_, own)| read.binary_search(&own.leaf).is_ok());
            let entry = |(component, own): (usize, &Component)| Entry {
                component,
                node: self.graph.derivatives(&[value], &[(own.leaf, one)])[0],
            };
            let (gradient, contacts) = (states.map(entry).collect(), self.contacts_that_read(kind));
            self.contacts.slips.push(Slip { value, gradient, kind, contacts });
        }
    }
}
