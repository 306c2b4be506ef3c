//! States, their rates, implicit equations and events.

use super::builder::Builder;
use super::guesses::searched_initial;
use super::lower::{Scope, Source};
use super::{Component, Role, Signal, State};
use crate::error::{Result, suggestion};
use crate::expr::{Binary, Id, Item, Tier};
use crate::problem::{Expr, Key, Named, ShortOrLong, limits};

#[derive(Clone, Debug)]
pub struct Event {
    pub key: Key,
    pub condition: Id,
    /// Each state that is reset, with its new value.
    pub resets: Vec<(usize, Id)>,
    pub ends_simulation: bool,
}

/// An algebraic unknown, or the derivative of a state that has no explicit rate.
#[derive(Clone, Debug)]
pub struct Unknown {
    pub name: String,
    pub leaf: Id,
    pub guess: Id,
    /// The leaf for its own time derivative, which sliding may need.
    pub rate: Id,
}

/// The equations that are solved for the unknowns at every evaluation.
#[derive(Clone, Debug, Default)]
pub struct Implicit {
    pub unknowns: Vec<Unknown>,
    pub keys: Vec<Key>,
    /// Each reads the unknown of its own number.
    pub residuals: Vec<Id>,
    /// Row by row.
    pub jacobian: Vec<Id>,
    /// How fast each residual would change if the unknowns stood still.
    pub drifts: Vec<Id>,
}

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
    /// Whether the plant takes this state from its FMU.
    pub fn is_replaced(&self, state: &str) -> bool {
        let outputs = self.file.mpc.external.as_ref().filter(|_| self.model.role == Role::Plant);
        outputs.is_some_and(|external| external.outputs.pairs().iter().any(|pair| pair.0 == state))
    }

    /// Refuses entries of `table` that name no state.
    pub fn require_states<T>(&self, key: &Key, table: &Named<T>) -> Result<()> {
        let Some(name) = table.keys().find(|name| !self.file.states.contains_key(*name)) else { return Ok(()) };
        let hint = suggestion(name, self.file.states.keys().map(String::as_str));
        Err(self.document.error_on_key(&key.join(name), format!("`{name}` is not declared in [states]{hint}")))
    }

    fn unknown(&mut self, name: String, guess: Id) -> Id {
        let [leaf, rate] = [(); 2].map(|()| self.model.graph.leaf(Tier::Instant));
        self.model.implicit.unknowns.push(Unknown { name, leaf, guess, rate });
        leaf
    }

    pub fn declare_states(&mut self) -> Result<()> {
        let file = self.file;
        for (table, count, limit) in
            [("states", file.states.len(), limits::STATES), ("equations", file.equations.len(), limits::EQUATIONS)]
        {
            if count > limit {
                return Err(self
                    .document
                    .error_on_key(&Key::new(table), format!("{count} is more than the limit of {limit}")));
            }
        }
        self.require_states(&Key::new("dynamics"), &file.dynamics)?;
        let zero = self.model.graph.number(0.0);
        for (name, state) in &file.states {
            if self.is_replaced(name) {
                continue;
            }
            let key = Key::new("states").join(name);
            self.declare(&key, name)?;
            let leaf = self.model.graph.leaf(Tier::Instant);
            self.names.insert(name.clone(), leaf);
            let unit = if let ShortOrLong::Long(long) = state { long.unit.clone() } else { None };
            self.model.states.push(State { name: name.clone(), unit, initial: zero, guess: None });
            let rate = if file.dynamics.contains_key(name) {
                zero
            } else if file.equations.is_empty() {
                return Err(self
                    .document
                    .error_on_key(&key, format!("the state `{name}` has no entry in [dynamics] or [equations]")));
            } else {
                let rate = self.unknown(format!("der({name})"), zero);
                self.rates.insert(name.clone(), rate);
                rate
            };
            self.model.components.push(Component {
                key: Key::new("dynamics").join(name),
                leaf,
                rate,
                controlled: true,
                is_violation: false,
            });
        }
        for (name, guess) in &file.algebraic {
            let key = Key::new("algebraic").join(name);
            self.declare(&key, name)?;
            let guess = self.expression(key, guess, Scope::Start)?;
            let node = self.unknown(name.clone(), guess);
            self.names.insert(name.clone(), node);
            self.model.signals.push(Signal { name: name.clone(), node });
        }
        Ok(())
    }

    pub fn dynamics(&mut self) -> Result<()> {
        let file = self.file;
        self.require_states(&Key::new("mpc.disturbance"), &file.mpc.disturbance)?;
        let mut rates = Vec::new();
        for i in 0..self.model.states.len() {
            let name = self.model.states[i].name.clone();
            let key = Key::new("states").join(&name);
            self.model.states[i].initial = match &file.states[&name] {
                ShortOrLong::Short(value) => self.expression(key, value, Scope::Start)?,
                ShortOrLong::Long(state) => match &state.initial {
                    ShortOrLong::Short(value) => self.expression(key.join("initial"), value, Scope::Start)?,
                    ShortOrLong::Long(_) => self.names[&searched_initial(&name)],
                },
            };
            if let Some(rate) = file.dynamics.get(&name) {
                self.model.components[i].rate =
                    self.expression(Key::new("dynamics").join(&name), rate, Scope::Running)?;
                rates.push((name.clone(), self.model.components[i].rate));
            }
            if let Some(push) = file.mpc.disturbance.get(&name) {
                let push = self.expression(Key::new("mpc.disturbance").join(&name), push, Scope::Running)?;
                if self.model.role == Role::Plant {
                    self.model.components[i].rate = self.model.graph.add(self.model.components[i].rate, push);
                }
            }
        }
        self.rates.extend(rates);
        self.equations()
    }

    fn equations(&mut self) -> Result<()> {
        for (label, text) in &self.file.equations {
            let source = Source::parse(self.document, Key::new("equations").join(label), text)?;
            let Some((Item::Binary(Binary::Equal, left, right), _)) = source.syntax.items.last() else {
                return Err(self.document.error(&source.key, "an equation needs the form `left == right`"));
            };
            let ids = self.items(&source, Scope::Running)?;
            let residual = self.model.graph.sub(ids[*left], ids[*right]);
            self.model.implicit.residuals.push(residual);
            self.model.implicit.keys.push(source.key);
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
            self.require_states(&key.join("set"), &event.set)?;
            let condition = self.condition(key.join("when"), &event.when)?;
            let mut resets = Vec::new();
            for (state, value) in &event.set {
                let value = self.expression(key.join("set").join(state), value, Scope::Running)?;
                resets.extend(
                    self.model.states.iter().position(|known| known.name == *state).map(|index| (index, value)),
                );
            }
            self.model.events.push(Event { key, condition, resets, ends_simulation: false });
        }
        if let ShortOrLong::Long(crate::problem::End { when: Some(when), .. }) = &self.file.time.end {
            let condition = self.condition(Key::new("time.end.when"), when)?;
            self.model.events.push(Event {
                key: Key::new("time.end"),
                condition,
                resets: Vec::new(),
                ends_simulation: true,
            });
        }
        Ok(())
    }

    fn condition(&mut self, key: Key, text: &Expr) -> Result<Id> {
        let node = self.expression(key.clone(), text, Scope::Running)?;
        if self.model.graph.is_test(node) {
            Ok(node)
        } else {
            Err(self.document.error(&key, "expected a condition that can change, such as `y < 0`"))
        }
    }
}
