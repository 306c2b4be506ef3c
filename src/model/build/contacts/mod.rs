//! Reads `[contacts]`, and finds how each force acts on its gap.

mod exact;

use super::builder::Builder;
use super::lower::Scope;
use crate::error::{Error, Result, brief};
use crate::expr::{Array, Id, Node, Tier};
use crate::model::contacts::{Contact, Order};
use crate::model::source::Source;
use crate::model::{Role, Signal};
use crate::problem::{Key, limits};

/// An initial gap may be this far below 0, which is the rounding of numbers that are written with all their digits.
const ROUNDING: f64 = 1e-9;
const GAP_READS_A_FORCE: &str = "a gap cannot depend on a contact's force, which must act on its rate or its acceleration; for a force that \
     follows from the state, use `max(..., 0)`";

impl Builder<'_> {
    /// Each force with the source of its gap. They are ordered among the definitions, since the gap gives the shape.
    pub fn declare_forces(&mut self) -> Result<Vec<(String, Source)>> {
        let file = self.file;
        let declare = |(name, contact): (&String, &crate::problem::Contact)| {
            let key = Key::new("contacts").join(name);
            self.declare(&key.join("force"), &contact.force)?;
            let gap = self.source(key.join("gap"), &contact.gap)?;
            if gap.syntax.names().any(|name| name == contact.force) {
                return Err(self.document.error(&gap.key, GAP_READS_A_FORCE));
            }
            Ok((contact.force.clone(), gap))
        };
        file.contacts.iter().map(declare).collect()
    }

    pub fn is_force(&self, name: &str) -> bool {
        self.file.contacts.values().any(|contact| contact.force == name)
    }

    /// Lowers a gap, and gives its force a leaf for each element.
    pub fn define_force(&mut self, force: &str, gap: &Source) -> Result<()> {
        let (key, gaps) =
            (Key::new("contacts").join(&gap.key.0[1]), self.shaped(gap, Scope::Running, (&gap.key, None))?);
        let model = &mut self.model;
        if model.implicit.unknowns.len() + model.contacts.declared.len() + gaps.items.len() > limits::EQUATIONS {
            let message = format!("there are more contacts and equations than the limit of {}", limits::EQUATIONS);
            return Err(self.document.error_on_key(&key, message));
        }
        let (zero, mut leaves) = (model.graph.number(0.0), Vec::new());
        for (place, &gap) in gaps.items.iter().enumerate() {
            let (name, leaf) = (gaps.shape.element(force, place), model.graph.leaf(Tier::Instant));
            // The outputs of an external model stay the last of the solved signals.
            let solved = &model.outputs.signals[..model.outputs.solved_signals];
            let at = solved.partition_point(|signal| model.graph.node(signal.node) == Node::Leaf);
            model.outputs.signals.insert(at, Signal { name: name.clone(), node: leaf });
            model.outputs.solved_signals += 1;
            let (key, order) = (key.clone(), Order::default());
            let contact = Contact {
                key,
                name,
                gap,
                force: leaf,
                restitution: zero,
                order,
                rate: zero,
                response: zero,
                gain: zero,
            };
            model.contacts.declared.push(contact);
            leaves.push(leaf);
        }
        self.bind(force, Array::new(gaps.shape, leaves));
        Ok(())
    }

    /// Completes each contact. All the states and their rates must be known.
    pub fn contacts(&mut self) -> Result<()> {
        self.restitutions()?;
        for index in 0..self.model.contacts.declared.len() {
            let contact = self.differentiate_gap(self.model.contacts.declared[index].clone())?;
            self.check_constants(&contact)?;
            self.model.contacts.declared[index] = contact;
        }
        Ok(())
    }

    fn restitutions(&mut self) -> Result<()> {
        for (name, written) in &self.file.contacts {
            let (Some(values), forces) = (&written.restitution, self.arrays[&written.force].clone()) else { continue };
            let source = self.source(Key::new("contacts").join(name).join("restitution"), values)?;
            let nodes = self.shaped(&source, Scope::Running, (&source.key, Some(forces.shape)))?;
            let own = self.model.contacts.declared.iter_mut().filter(|contact| forces.items.contains(&contact.force));
            own.zip(nodes.items.iter()).for_each(|(contact, &node)| contact.restitution = node);
        }
        Ok(())
    }

    fn contact_error(&self, contact: &Contact, part: &str, message: impl std::fmt::Display) -> Error {
        self.document.error(&contact.key.join(part), message)
    }

    /// A force that `node` changes with.
    fn force_behind(&mut self, key: &Key, node: Id) -> Result<Option<String>> {
        let (read, one) = (self.reachable_through_equations(&[node]), self.model.graph.number(1.0));
        for other in
            self.model.contacts.declared.clone().into_iter().filter(|own| read.binary_search(&own.force).is_ok())
        {
            let slope = self.total_derivatives(key, &[node], &[(other.force, one)])?[0];
            if !self.is_zero(slope) {
                return Ok(Some(other.name));
            }
        }
        Ok(None)
    }

    /// Differentiates the gap with respect to time until its force appears.
    fn differentiate_gap(&mut self, mut contact: Contact) -> Result<Contact> {
        let (key, rates, one) = (contact.key.clone(), self.rates_of_leaves(), self.model.graph.number(1.0));
        if self.force_behind(&key, contact.gap)?.is_some() {
            return Err(self.contact_error(&contact, "gap", GAP_READS_A_FORCE));
        }
        contact.rate = self.total_derivatives(&key, &[contact.gap], &rates)?[0];
        for order in [Order::First, Order::Second] {
            contact.order = order;
            contact.response = match order {
                Order::First => contact.rate,
                Order::Second => self.total_derivatives(&key, &[contact.rate], &rates)?[0],
            };
            contact.gain = self.total_derivatives(&key, &[contact.response], &[(contact.force, one)])?[0];
            if !self.is_zero(contact.gain) {
                return self.check_order(&contact).map(|()| contact);
            }
        }
        let message = format!(
            "`{}` acts on neither the rate nor the acceleration of this gap, so it cannot open it; write the force \
             in [dynamics] or [equations], where it acts",
            contact.name
        );
        Err(self.contact_error(&contact, "force", message))
    }

    fn check_order(&mut self, contact: &Contact) -> Result<()> {
        let (name, read) = (&contact.name, self.model.graph.reachable(&[contact.rate], |_| true));
        let (part, message) = if contact.order == Order::First && !self.is_zero(contact.restitution) {
            ("restitution", format!("`{name}` acts on the rate of its gap, so there is no impact to bounce from"))
        } else if contact.order == Order::First {
            return Ok(());
        } else if let Some(other) = self.force_behind(&contact.key, contact.rate)? {
            ("gap", format!("`{name}` acts on the acceleration of this gap, so `{other}` cannot act on its rate"))
        } else if self.model.delays.lines.iter().any(|line| read.binary_search(&line.rate).is_ok()) {
            ("gap", "the acceleration of a delayed signal is not known; pass it through a state first".into())
        } else {
            return Ok(());
        };
        Err(self.contact_error(contact, part, message))
    }

    /// A node's value at the start of each scenario, if that follows from the constants alone.
    fn values_at_start(&mut self, node: Id) -> Vec<f64> {
        let model = &mut self.model;
        let states = model.components.iter().zip(&model.states).map(|(own, state)| (own.leaf, state.initial));
        let pairs: Vec<(Id, Id)> = states.chain([(model.clock.now, model.graph.number(model.start))]).collect();
        let initial = model.graph.substitute(&[node], &pairs)[0];
        let is_slack = |id: Id| self.slacks.values().any(|&slack| slack == id);
        let graph = &model.graph;
        let varies = |id: Id| graph.node(id) == Node::Leaf && graph.tier(id) > Tier::Constant && !is_slack(id);
        let scenarios = match (&self.plant, model.role) {
            _ if graph.depends(&[initial], varies) => &[][..],
            (Some(plant), Role::Plant) => std::slice::from_ref(plant),
            _ => &self.scenarios[..model.constants.base_count().min(self.scenarios.len())],
        };
        scenarios.iter().map(|scenario| model.constant_values(scenario, &[initial])[0]).collect()
    }

    /// Refuses on loading what the constants already rule out. The simulator finds the rest.
    fn check_constants(&mut self, contact: &Contact) -> Result<()> {
        if let Some(value) = self.values_at_start(contact.restitution).into_iter().find(|e| !(0.0..=1.0).contains(e)) {
            return Err(self.contact_error(
                contact,
                "restitution",
                format!("must be from 0 to 1, not {}", brief(value)),
            ));
        }
        // A closed loop's model starts wherever it is told to.
        let is_given = matches!(self.model.role, Role::OpenLoop | Role::Plant);
        if let Some(gap) = self.values_at_start(contact.gap).into_iter().find(|&gap| is_given && gap < -ROUNDING) {
            let message =
                format!("the gap of `{}` is {} at the start, and must be 0 or more", contact.name, brief(gap));
            return Err(self.contact_error(contact, "gap", message));
        }
        let is_constant = self.model.graph.tier(contact.gain) == Tier::Constant;
        if is_constant && self.values_at_start(contact.gain).into_iter().any(|gain| gain < 0.0) {
            let message =
                format!("`{}` closes this gap, so it cannot open it; change its sign where it acts", contact.name);
            return Err(self.contact_error(contact, "force", message));
        }
        Ok(())
    }
}
