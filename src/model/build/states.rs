//! Declares the states and the algebraic unknowns, and reads the tables that have an entry for each state.

use super::builder::Builder;
use super::lower::Scope;
use super::variables::searched_initial;
use crate::error::{Result, suggestion};
use crate::expr::{Array, Id, Item, Shape, Tier, array_name, split_element};
use crate::model::domain::Levels;
use crate::model::dynamics::Unknown;
use crate::model::source::Source;
use crate::model::{Component, Role, Signal, State, StateKind};
use crate::problem::{self, Key, Named, Values, ValuesOr, limits};

/// Whether a table has an entry for an element of a state, alone or with the others.
fn has_entry(table: &Named<Values>, (name, shape): (&str, Shape), place: usize) -> bool {
    let is_own = |written: &String| {
        split_element(written).is_some_and(|(array, indices)| array == name && shape.place(&indices) == Ok(place))
    };
    table.contains_key(name) || (shape != Shape::Scalar && table.keys().any(is_own))
}

impl Builder<'_> {
    /// Whether the plant takes this state from its FMU.
    pub fn is_replaced(&self, state: &str) -> bool {
        let outputs = self.file.mpc.external.as_ref().filter(|_| self.model.role == Role::Plant);
        outputs.is_some_and(|external| {
            external.states.contains_key(state) || external.outputs.pairs().iter().any(|pair| pair.0 == state)
        })
    }

    /// The shape of what a table's entry names, and its places among the model's states. None if an FMU replaces it.
    pub fn states_named(&self, key: &Key, written: &str) -> Result<(Shape, std::ops::Range<usize>)> {
        let (name, indices) = split_element(written).map_or((written, None), |(name, indices)| (name, Some(indices)));
        match (self.states.get(name), indices) {
            (None, _) if self.file.has_state(name) => Ok((Shape::Scalar, 0..0)),
            (None, _) => {
                let hint = suggestion(name, self.file.states.keys().map(String::as_str));
                Err(self.document.error_on_key(key, format!("`{name}` is not declared in [states]{hint}")))
            }
            (Some(whole), None) => Ok(whole.clone()),
            (Some((shape, states)), Some(indices)) => {
                let place =
                    states.start + shape.place(&indices).map_err(|cause| self.document.error_on_key(key, cause))?;
                Ok((Shape::Scalar, place..place + 1))
            }
        }
    }

    /// Each state that a table has an entry for, with the entry's key and its node. An element's own entry comes last.
    pub fn per_state(&mut self, key: &Key, table: &Named<Values>) -> Result<Vec<(usize, Key, Id)>> {
        let mut entries = indexmap::IndexMap::new();
        for is_element in [false, true] {
            for (written, values) in table.iter().filter(|(written, _)| split_element(written).is_some() == is_element)
            {
                let ((shape, states), source) =
                    (self.states_named(&key.join(written), written)?, self.source(key.join(written), values)?);
                let nodes = self.shaped(&source, Scope::Running, (&source.key, Some(shape)))?;
                entries.extend(
                    states.zip(nodes.items.iter()).map(|(state, &node)| (state, (state, source.key.clone(), node))),
                );
            }
        }
        Ok(entries.into_values().collect())
    }

    fn unknown(&mut self, name: String, guess: Id, bounds: (f64, f64)) -> Id {
        let [leaf, rate] = [(); 2].map(|()| self.model.graph.leaf(Tier::Instant));
        self.model.implicit.unknowns.push(Unknown { name, leaf, guess, bounds, rate });
        leaf
    }

    /// Adds a state that results do not show, and returns its leaf.
    pub fn hidden_state(&mut self, (name, kind): (String, StateKind), key: Key, initial: Id, rate: Id) -> Id {
        let leaf = self.model.graph.leaf(Tier::Instant);
        self.model.states.push(State { name, unit: None, initial, guess: None, kind });
        self.model.components.push(Component { key, leaf, rate, controlled: true, is_violation: false });
        leaf
    }

    /// A state's initial value, unless that is searched.
    fn initial_source(&mut self, name: &str) -> Result<Option<Source>> {
        let key = Key::new("states").join(name);
        match &self.file.states[name] {
            ValuesOr::Short(values) => self.source(key, values).map(Some),
            ValuesOr::Long(problem::State { initial: ValuesOr::Short(values), .. }) => {
                self.source(key.join("initial"), values).map(Some)
            }
            ValuesOr::Long(_) => Ok(None),
        }
    }

    /// A number's own faults are left for later, when all that it may be mistaken for has been declared.
    fn shape_of(&mut self, source: &Source) -> Result<Shape> {
        let is_array = |name: &str| self.arrays.get(name).is_some_and(|array| array.shape != Shape::Scalar);
        let has_arrays = source.syntax.items.iter().any(|(item, _)| match item {
            Item::Name(name) => is_array(name),
            Item::Call(name, _) => self.functions.contains_key(name) || name == "concat",
            other => matches!(other, Item::List(_) | Item::Comprehension(..)),
        });
        if has_arrays { self.array(source, Scope::Start).map(|array| array.shape) } else { Ok(Shape::Scalar) }
    }

    fn refuse_too_many(&self, key: &Key, count: usize, limit: usize) -> Result<()> {
        if count <= limit {
            Ok(())
        } else {
            Err(self.document.error_on_key(key, format!("{count} is more than the limit of {limit}")))
        }
    }

    fn declare_state(&mut self, name: &str, written: &ValuesOr<problem::State>) -> Result<()> {
        let (file, key, zero) = (self.file, Key::new("states").join(name), self.model.graph.number(0.0));
        self.declare(&key, name)?;
        let (size, unit) = if let ValuesOr::Long(long) = written {
            (self.shape(&key, &long.size)?, long.unit.clone())
        } else {
            (None, None)
        };
        let shape = match (size, self.initial_source(name)?) {
            (None, Some(source)) => self.shape_of(&source)?,
            _ => size.unwrap_or_default(),
        };
        let (first, mut leaves) = (self.model.states.len(), Vec::new());
        self.refuse_too_many(&Key::new("states"), first + shape.count(), limits::STATES)?;
        for place in 0..shape.count() {
            let (element, leaf) = (shape.element(name, place), self.model.graph.leaf(Tier::Instant));
            let rate = match [&file.dynamics, &file.updates].map(|table| has_entry(table, (name, shape), place)) {
                [true, true] => return Err(self.document.error_on_key(&key, format!("`{element}` is in both [dynamics] and [updates]; for a jump on a clock, use an event with `every`"))),
                [false, false] if file.equations.is_empty() => return Err(self.document.error_on_key(&key, format!("the state `{element}` has no entry in [dynamics] or [equations], or in [updates]"))),
                [false, false] => {
                    let rate = self.unknown(format!("der({element})"), zero, (f64::NEG_INFINITY, f64::INFINITY));
                    *self.rates.entry(leaf).or_insert(rate)
                }
                _ => zero,
            };
            self.model.components.push(Component {
                key: Key::new("dynamics").join(&element),
                leaf,
                rate,
                controlled: true,
                is_violation: false,
            });
            self.model.states.push(State {
                name: element,
                unit: unit.clone(),
                initial: zero,
                guess: None,
                kind: StateKind::Written,
            });
            leaves.push(leaf);
        }
        self.states.insert(name.into(), (shape, first..self.model.states.len()));
        self.bind(name, Array::new(shape, leaves));
        Ok(())
    }

    fn declare_algebraic(&mut self, name: &str, written: &ValuesOr<problem::Algebraic>) -> Result<()> {
        let key = Key::new("algebraic").join(name);
        self.declare(&key, name)?;
        let (guess, long) = match written {
            ValuesOr::Short(values) => (Some(self.source(key.clone(), values)?), None),
            ValuesOr::Long(long) => {
                (long.guess.as_ref().map(|guess| self.source(key.join("guess"), guess)).transpose()?, Some(long))
            }
        };
        let size = long.map(|long| self.shape(&key, &long.size)).transpose()?.flatten();
        let guesses = guess.map(|source| self.shaped(&source, Scope::Start, (&key, size))).transpose()?;
        let shape = guesses.as_ref().map(|guesses| guesses.shape).or(size).unwrap_or_default();
        self.refuse_too_many(
            &Key::new("equations"),
            self.model.implicit.unknowns.len() + shape.count(),
            limits::EQUATIONS,
        )?;
        let min = self.bounds(&key.join("min"), long.and_then(|long| long.min.as_ref()), shape)?;
        let (max, mut leaves) =
            (self.bounds(&key.join("max"), long.and_then(|long| long.max.as_ref()), shape)?, Vec::new());
        for place in 0..shape.count() {
            let (domain, element) =
                (self.domain(&key, [min[place], max[place], None], &Levels::Continuous)?, shape.element(name, place));
            let guess =
                guesses.as_ref().map_or_else(|| self.model.graph.number(domain.guess), |guesses| guesses.items[place]);
            leaves.push(self.unknown(element.clone(), guess, (domain.min, domain.max)));
            self.model.outputs.signals.push(Signal { name: element, node: leaves[place] });
        }
        self.bind(name, Array::new(shape, leaves));
        Ok(())
    }

    pub fn declare_states(&mut self) -> Result<()> {
        let file = self.file;
        self.refuse_too_many(&Key::new("states"), file.states.len(), limits::STATES)?;
        self.refuse_too_many(&Key::new("equations"), file.equations.len(), limits::EQUATIONS)?;
        for (table, entries) in [("dynamics", &file.dynamics), ("updates", &file.updates)] {
            entries
                .keys()
                .try_for_each(|written| self.states_named(&Key::new(table).join(written), written).map(drop))?;
        }
        for (name, state) in &file.states {
            if !self.is_replaced(name) {
                self.declare_state(name, state)?;
            }
        }
        self.refuse_too_many(&Key::new("equations"), self.model.implicit.unknowns.len(), limits::EQUATIONS)?;
        file.algebraic.iter().try_for_each(|(name, written)| self.declare_algebraic(name, written))
    }

    pub fn initial_values(&mut self) -> Result<()> {
        for (name, (shape, states)) in
            self.states.clone().into_iter().filter(|own| !self.is_external_state(&own.0)).collect::<Vec<_>>()
        {
            let values = match self.initial_source(&name)? {
                Some(source) => self.shaped(&source, Scope::Start, (&Key::new("states").join(&name), Some(shape)))?,
                None => self.arrays[&searched_initial(&name)].clone(),
            };
            self.model.states[states]
                .iter_mut()
                .zip(values.items.iter())
                .for_each(|(state, &initial)| state.initial = initial);
        }
        let (key, file) = (Key::new("mpc.plant"), self.file);
        let mut own: Vec<_> =
            file.mpc.plant.iter().filter(|(written, _)| file.has_state(array_name(written))).collect();
        own.sort_by_key(|(written, _)| split_element(written).is_some());
        for (written, values) in own {
            let ((shape, states), source) =
                (self.states_named(&key.join(written), written)?, self.source(key.join(written), values)?);
            let values = self.shaped(&source, Scope::Start, (&source.key, Some(shape)))?;
            let pairs = self.model.states[states].iter_mut().zip(values.items.iter());
            pairs.filter(|_| self.model.role == Role::Plant).for_each(|(state, &initial)| state.initial = initial);
        }
        Ok(())
    }
}
