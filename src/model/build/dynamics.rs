//! Reads the states' rates, the implicit equations and the events.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Array, Binary, Id, Item};
use crate::model::Role;
use crate::model::dynamics::{Event, Implicit};
use crate::model::source::Source;
use crate::problem::{Expr, Key, ShortOrLong, limits};

/// Gives `row` a column of its own, moving other rows aside if need be.
fn assign(row: usize, columns_of: &[Vec<usize>], owner: &mut [Option<usize>], tried: &mut [bool]) -> bool {
    for &column in &columns_of[row] {
        if !std::mem::replace(&mut tried[column], true)
            && owner[column].is_none_or(|other| assign(other, columns_of, owner, tried))
        {
            owner[column] = Some(row);
            return true;
        }
    }
    false
}

impl Builder<'_> {
    pub fn dynamics(&mut self) -> Result<()> {
        self.initial_values()?;
        for (state, _, rate) in self.per_state(&Key::new("dynamics"), &self.file.dynamics)? {
            self.model.components[state].rate = rate;
        }
        let written: Vec<(Id, Id)> = self.model.components.iter().map(|state| (state.leaf, state.rate)).collect();
        for (state, _, push) in self.per_state(&Key::new("mpc.disturbance"), &self.file.mpc.disturbance)? {
            if self.model.role == Role::Plant {
                self.model.components[state].rate = self.model.graph.add(self.model.components[state].rate, push);
            }
        }
        self.rates.extend(written);
        self.equations()
    }

    fn equations(&mut self) -> Result<()> {
        for (label, text) in &self.file.equations {
            let source = Source::parse(self.document, Key::new("equations").join(label), text)?;
            let Some((Item::Binary(Binary::Equal, left, right), _)) = source.syntax.items.last() else {
                return Err(self.document.error(&source.key, "an equation needs the form `left == right`"));
            };
            let (left, right) =
                (self.item(&source, *left, Scope::Running)?, self.item(&source, *right, Scope::Running)?);
            let shape = Array::common_shape(&[&left, &right])
                .map_err(|cause| source.error(self.document, source.syntax.root(), cause))?;
            if self.model.implicit.residuals.len() + shape.count() > limits::EQUATIONS {
                return Err(self
                    .document
                    .error(&source.key, format!("more equations than the limit of {}", limits::EQUATIONS)));
            }
            for place in 0..shape.count() {
                self.model.implicit.residuals.push(self.model.graph.sub(left.at(place), right.at(place)));
                self.model.implicit.keys.push(source.key.clone());
            }
        }
        let Implicit { unknowns, residuals, keys, .. } = &self.model.implicit;
        let names = unknowns.iter().map(|unknown| unknown.name.as_str()).collect::<Vec<_>>().join(", ");
        if unknowns.len() != residuals.len() {
            let message = format!(
                "there are {} equations for {} unknowns ({names}); each algebraic unknown and each state without [dynamics] needs one",
                residuals.len(),
                unknowns.len()
            );
            return Err(self
                .document
                .error_on_key(&Key::new(if residuals.is_empty() { "algebraic" } else { "equations" }), message));
        }
        let columns = |residual: &Id| {
            let used = self.model.graph.reachable(&[*residual], |_| true);
            (0..unknowns.len()).filter(|&j| used.binary_search(&unknowns[j].leaf).is_ok()).collect()
        };
        let columns_of: Vec<Vec<usize>> = residuals.iter().map(columns).collect();
        let mut owner = vec![None; unknowns.len()];
        match (0..residuals.len()).find(|&row| !assign(row, &columns_of, &mut owner, &mut vec![false; unknowns.len()])) {
            None => {
                let matched = owner.into_iter().flatten().map(|row| (residuals[row], keys[row].clone())).unzip();
                (self.model.implicit.residuals, self.model.implicit.keys) = matched;
                Ok(())
            }
            Some(row) => Err(self.document.error(&keys[row], format!(
                "this equation determines none of the unknowns ({names}) that the others leave, so the system has an \
                 index above 1; differentiate it with respect to time until one appears"
            ))),
        }
    }

    pub fn events(&mut self) -> Result<()> {
        for (name, event) in &self.file.events {
            let key = Key::new("events").join(name);
            let resets = self
                .per_state(&key.join("set"), &event.set)?
                .into_iter()
                .map(|(state, _, value)| (state, value))
                .collect();
            match (&event.when, &event.every, &event.first) {
                (Some(when), None, None) => self.events_when(key, when, resets)?,
                (None, Some(every), first) => self.timed_event(key, every, first.as_ref(), resets)?,
                _ => {
                    return Err(self.document.error_on_key(&key, "give either `when`, or `every` and perhaps `first`"));
                }
            }
        }
        if let ShortOrLong::Long(crate::problem::End { when: Some(when), .. }) = &self.file.time.end
            && self.has_task()
        {
            let condition = self.condition(Key::new("time.end.when"), when)?;
            self.model.hybrid.events.push(Event {
                key: Key::new("time.end"),
                condition,
                resets: Vec::new(),
                ends_simulation: true,
            });
        }
        Ok(())
    }

    /// A condition on an array is an event for each element, which resets its own element of each array of that shape.
    fn events_when(&mut self, key: Key, when: &Expr, resets: Vec<(usize, Id)>) -> Result<()> {
        let conditions = self.array(&Source::parse(self.document, key.join("when"), when)?, Scope::Running)?;
        for (place, &condition) in conditions.items.iter().enumerate() {
            let is_others = |state: usize| {
                self.states.values().any(|(shape, states)| {
                    *shape == conditions.shape && states.contains(&state) && state != states.start + place
                })
            };
            let resets = resets.iter().copied().filter(|reset| !is_others(reset.0)).collect();
            let condition = self.tested(&key.join("when"), condition)?;
            self.model.hybrid.events.push(Event { key: key.clone(), condition, resets, ends_simulation: false });
        }
        Ok(())
    }

    fn condition(&mut self, key: Key, text: &Expr) -> Result<Id> {
        let node = self.expression(key.clone(), text, Scope::Running)?;
        self.tested(&key, node)
    }

    fn tested(&self, key: &Key, node: Id) -> Result<Id> {
        if self.model.graph.is_test(node) {
            Ok(node)
        } else {
            Err(self.document.error(key, "expected a condition that can change, such as `y < 0`"))
        }
    }
}
