//! Unknowns that do not change with time, searched initial values among them.

use super::builder::Builder;
use super::domain::Discrete;
use crate::error::Result;
use crate::expr::{Array, Binary, Id, Shape, Unary};
use crate::model::domain::Levels;
use crate::model::plan::Layout;
use crate::model::{Role, Variable};
use crate::problem::{self, Key, Scale, Values, ValuesOr, limits};

/// The name of the variable behind a state's searched initial value. No file can declare it.
pub fn searched_initial(state: &str) -> String {
    format!("initial({state})")
}

/// What a variable and a searched initial value have in common.
struct Written<'w> {
    /// The least, the most and the guess.
    range: [&'w Option<Values>; 3],
    levels: Levels,
    scale: Scale,
    each: bool,
    unit: &'w Option<String>,
}

impl Builder<'_> {
    /// With no name yet.
    fn variable(&mut self, key: &Key, [min, max, guess]: [Option<f64>; 3], written: &Written) -> Result<Variable> {
        let (mut domain, mut logarithmic) = (self.domain(key, [min, max, guess], &written.levels)?, None);
        if written.scale == Scale::Log {
            if domain.is_discrete() {
                return Err(self
                    .document
                    .error(&key.join("scale"), "only a continuous variable can be searched in its logarithm"));
            } else if min.is_some_and(|min| min < 0.0) || domain.max <= 0.0 || (guess.is_some() && domain.guess <= 0.0)
            {
                return Err(self.document.error(&key.join("scale"), "a logarithm needs bounds and a guess above 0"));
            }
            let (min, max) = *logarithmic.insert((domain.min.max(0.0), domain.max));
            domain = self.domain(
                key,
                [Some(min), Some(max), guess.map(|_| domain.guess)].map(|own| own.map(f64::ln)),
                &written.levels,
            )?;
        }
        Ok(Variable { name: String::new(), unit: written.unit.clone(), domain, logarithmic, experiment: None })
    }

    fn add_variable(&mut self, variable: Variable) -> Id {
        let (leaf, is_logarithmic) =
            (self.plan_leaf(Layout::VARIABLES + self.model.variables.len()), variable.logarithmic.is_some());
        self.model.variables.push(variable);
        if is_logarithmic { self.model.graph.unary(Unary::Exp, leaf) } else { leaf }
    }

    /// The node that is its own in each experiment.
    fn add_for_each(&mut self, variable: &Variable, experiments: &[String]) -> Id {
        let mut chosen = None;
        for (number, experiment) in experiments.iter().enumerate() {
            let (name, experiment) =
                (format!("{}[{experiment}]", variable.name), Some((variable.name.clone(), number)));
            let own = self.add_variable(Variable { name, experiment, ..variable.clone() });
            let (graph, earlier) = (&mut self.model.graph, chosen.zip(self.model.constants.scenario_number()));
            chosen = Some(earlier.map_or(own, |(earlier, scenario)| {
                let is_own = graph.with(Binary::Equal, scenario, number as f64);
                graph.select(is_own, own, earlier)
            }));
        }
        chosen.unwrap_or_else(|| self.add_variable(variable.clone()))
    }

    /// `name` gives each element's.
    fn add_variables(
        &mut self,
        key: &Key,
        written: &Written,
        shape: Shape,
        name: impl Fn(usize) -> String,
    ) -> Result<Array<Id>> {
        if written.each && self.file.data.is_none() {
            return Err(self.document.error(&key.join("each"), "there are no experiments without [data]"));
        }
        let is_apart = written.each && self.model.role == Role::OpenLoop;
        let experiments: Vec<String> = self.model.constants.listed().filter(|_| is_apart).map(String::from).collect();
        let count = self.model.variables.len() + shape.count() * experiments.len().max(1);
        if count > limits::CHAINED_UNKNOWNS {
            return Err(self.document.error_on_key(
                key,
                format!("{count} unknowns are more than the limit of {}", limits::CHAINED_UNKNOWNS),
            ));
        }
        let [min, max, guess] = [0, 1, 2]
            .map(|side| self.bounds(&key.join(["min", "max", "guess"][side]), written.range[side].as_ref(), shape));
        let (min, max, guess, mut nodes) = (min?, max?, guess?, Vec::new());
        for place in 0..shape.count() {
            let variable =
                Variable { name: name(place), ..self.variable(key, [min[place], max[place], guess[place]], written)? };
            nodes.push(self.add_for_each(&variable, &experiments));
        }
        Ok(Array::new(shape, nodes))
    }

    pub fn variables(&mut self) -> Result<()> {
        for (name, written) in &self.file.variables {
            let key = Key::new("variables").join(name);
            self.declare(&key, name)?;
            let problem::Variable { min, max, guess, integer, step, values, scale, each, unit, size } = written;
            let discrete = Discrete {
                integer: *integer,
                step: step.as_ref(),
                values: values.as_deref(),
                has_bounds: min.is_some() || max.is_some(),
            };
            let (levels, shape) = (self.levels(&key, discrete)?, self.shape(&key, size)?.unwrap_or_default());
            let written = Written { range: [min, max, guess], levels, scale: *scale, each: *each, unit };
            let leaves = self.add_variables(&key, &written, shape, |place| shape.element(name, place))?;
            self.bind(name, leaves);
        }
        for (name, state) in &self.file.states {
            if let ValuesOr::Long(problem::State { initial: ValuesOr::Long(range), unit, size, .. }) = state {
                let (key, problem::Searched { min, max, guess, scale, each }) = (Key::new("states").join(name), range);
                let written =
                    Written { range: [min, max, guess], levels: Levels::Continuous, scale: *scale, each: *each, unit };
                let shape = self.shape(&key, size)?.unwrap_or_default();
                let element = |place: usize| searched_initial(&shape.element(name, place));
                let leaves = self.add_variables(&key.join("initial"), &written, shape, element)?;
                self.arrays.insert(searched_initial(name), leaves);
            }
        }
        self.model.layout.ends = Layout::VARIABLES + self.model.variables.len();
        Ok(())
    }
}
