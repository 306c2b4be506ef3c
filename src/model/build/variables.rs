//! Unknowns that do not change with time, searched initial values among them.

use super::builder::Builder;
use super::domain::Discrete;
use crate::error::Result;
use crate::expr::{Array, Id, Shape};
use crate::model::Variable;
use crate::model::domain::Levels;
use crate::model::plan::Layout;
use crate::problem::{self, Key, Values, ValuesOr, limits};

/// The name of the variable behind a state's searched initial value. No file can declare it.
pub fn searched_initial(state: &str) -> String {
    format!("initial({state})")
}

impl Builder<'_> {
    /// `range` holds the least, the most and the guess. `name` gives each element's.
    fn add_variables(
        &mut self,
        key: &Key,
        range: [&Option<Values>; 3],
        (shape, levels, unit): (Shape, &Levels, &Option<String>),
        name: impl Fn(usize) -> String,
    ) -> Result<Array<Id>> {
        let count = self.model.variables.len() + shape.count();
        if count > limits::CHAINED_UNKNOWNS {
            return Err(self.document.error_on_key(
                key,
                format!("{count} unknowns are more than the limit of {}", limits::CHAINED_UNKNOWNS),
            ));
        }
        let [min, max, guess] =
            [0, 1, 2].map(|side| self.bounds(&key.join(["min", "max", "guess"][side]), range[side].as_ref(), shape));
        let (min, max, guess, mut leaves) = (min?, max?, guess?, Vec::new());
        for place in 0..shape.count() {
            let domain = self.domain(key, [min[place], max[place], guess[place]], levels)?;
            leaves.push(self.plan_leaf(Layout::VARIABLES + self.model.variables.len()));
            self.model.variables.push(Variable { name: name(place), unit: unit.clone(), domain });
        }
        Ok(Array::new(shape, leaves))
    }

    pub fn variables(&mut self) -> Result<()> {
        for (name, written) in &self.file.variables {
            let key = Key::new("variables").join(name);
            self.declare(&key, name)?;
            let problem::Variable { min, max, guess, integer, step, values, unit, size } = written;
            let discrete = Discrete {
                integer: *integer,
                step: step.as_ref(),
                values: values.as_deref(),
                has_bounds: min.is_some() || max.is_some(),
            };
            let (levels, shape) = (self.levels(&key, discrete)?, self.shape(&key, size)?.unwrap_or_default());
            let leaves = self
                .add_variables(&key, [min, max, guess], (shape, &levels, unit), |place| shape.element(name, place))?;
            self.bind(name, leaves);
        }
        for (name, state) in &self.file.states {
            if let ValuesOr::Long(problem::State { initial: ValuesOr::Long(range), unit, size, .. }) = state {
                let (key, range) = (Key::new("states").join(name), [&range.min, &range.max, &range.guess]);
                let shape = self.shape(&key, size)?.unwrap_or_default();
                let element = |place: usize| searched_initial(&shape.element(name, place));
                let leaves =
                    self.add_variables(&key.join("initial"), range, (shape, &Levels::Continuous, unit), element)?;
                self.arrays.insert(searched_initial(name), leaves);
            }
        }
        self.model.layout.ends = Layout::VARIABLES + self.model.variables.len();
        Ok(())
    }
}
