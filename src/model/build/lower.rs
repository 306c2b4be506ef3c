//! Turns values of the file into graph nodes, resolving names and checking that each may be used where it stands.

use super::builder::Builder;
use super::summaries::SUMMARIES;
use crate::error::{Result, suggestion};
use crate::expr::{
    ARRAY_FUNCTIONS, Array, FUNCTIONS, Function, Graph, Id, Names, Shape, Tier, arity_error, expand, is_name,
};
use crate::model::built_in::{built_in, call, truth_hint};
use crate::model::source::Source;
use crate::problem::{Expr, Key, Values, limits};
use std::sync::Arc;

/// When an expression is evaluated, which decides what it may name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Before a simulation: constants and variables.
    Start,
    Running,
    /// At the final time, where the summaries of a trajectory exist too.
    Final,
}

/// The builder, while it expands the value at one key.
struct Lowering<'l, 'a> {
    builder: &'l mut Builder<'a>,
    key: &'l Key,
    scope: Scope,
}

impl Names for Lowering<'_, '_> {
    fn graph(&mut self) -> &mut Graph {
        &mut self.builder.model.graph
    }

    fn has_room(&mut self) -> std::result::Result<(), String> {
        self.builder.has_room()
    }

    fn value(&mut self, name: &str) -> std::result::Result<Array<Id>, String> {
        self.builder.name(name, self.scope)
    }

    fn matrix(&self, name: &str) -> Option<Array<f64>> {
        self.builder.model.constants.matrix(name).map(|matrix| matrix.numbers.clone())
    }

    fn call_learned(&mut self, name: &str, arguments: &[Array<Id>]) -> Option<std::result::Result<Array<Id>, String>> {
        self.builder.call_learned(name, arguments)
    }

    fn known(&mut self, id: Id) -> Option<f64> {
        self.builder.known(id)
    }

    fn structural(&mut self, id: Id) -> Option<f64> {
        self.builder.structural(id)
    }

    fn finish(&mut self, id: Id) -> Id {
        self.builder.with_soft_edge(id)
    }

    fn function(&self, name: &str) -> Option<Arc<Function>> {
        self.builder.functions.get(name).map(|function| function.0.clone())
    }

    fn overrides(&self, name: &str) -> bool {
        self.builder.model.tables.by_name.contains_key(name)
    }

    fn call(&mut self, name: &str, arguments: &[Id]) -> std::result::Result<Id, String> {
        self.builder.function(self.key, name, arguments, self.scope)
    }
}

impl Builder<'_> {
    /// Reserves a name for the thing at `key`.
    pub fn declare(&mut self, key: &Key, name: &str) -> Result<()> {
        let fault = if let Some(state) = name.strip_suffix("(0)") {
            format!("`{name}` cannot be a name: give the initial value under [states], as `{state} = ...`")
        } else if !is_name(name) {
            format!("`{name}` cannot be a name: use letters, digits and _, and start with a letter")
        } else if matches!(name, "t" | "pi") {
            format!("`{name}` is built in; choose another name")
        } else if let Some(first) = self.declared.insert(name.into(), key.clone()) {
            format!("`{name}` is declared twice; the other is {first}")
        } else {
            return Ok(());
        };
        Err(self.document.error_on_key(key, fault))
    }

    /// Gives a name its value, and the same to the name of each element.
    pub fn bind(&mut self, name: &str, array: Array<Id>) {
        self.names.extend(array.items.iter().enumerate().map(|(place, &id)| (array.shape.element(name, place), id)));
        self.arrays.insert(name.into(), array);
    }

    /// Whether a file cannot declare a function of this name. Those that came later give way to its own.
    pub fn is_function(name: &str) -> bool {
        ["der", "initial", "at", "peak", "variation"].contains(&name) || FUNCTIONS.iter().any(|f| f.0 == name)
    }

    pub fn source(&mut self, key: Key, values: &Values) -> Result<Source> {
        let source = Source::of(self.document, key, values)?;
        self.model.info.files.extend(source.files.iter().cloned());
        source.warnings.iter().for_each(|warning| self.warn(warning.clone()));
        Ok(source)
    }

    pub fn expression(&mut self, key: Key, value: &Expr, scope: Scope) -> Result<Id> {
        let source = Source::parse(self.document, key, value)?;
        self.root(&source, scope)
    }

    pub fn root(&mut self, source: &Source, scope: Scope) -> Result<Id> {
        self.array(source, scope)?.only().map_err(|cause| self.document.error(&source.key, cause))
    }

    pub fn array(&mut self, source: &Source, scope: Scope) -> Result<Array<Id>> {
        self.item(source, source.syntax.root(), scope)
    }

    /// The nodes of one item of the tree.
    pub fn item(&mut self, source: &Source, item: usize, scope: Scope) -> Result<Array<Id>> {
        let expanded = expand(&mut Lowering { builder: self, key: &source.key, scope }, &source.syntax, item);
        expanded.map_err(|mut fault| match fault.function.as_ref().map(|name| &self.functions[name].1) {
            Some(body) => {
                fault.message += &format!(" (called from {})", source.key);
                body.fault(self.document, &fault)
            }
            None => source.fault(self.document, &fault),
        })
    }

    /// The solution of a square system, whose matrix is given row by row.
    pub fn solve_linear(&mut self, key: &Key, matrix: Vec<Id>, side: Vec<Id>) -> Result<Vec<Id>> {
        let (size, scope) = (side.len(), Scope::Running);
        let (matrix, side) = (Array::new(Shape::Matrix(size, size), matrix), Array::vector(side));
        let solution = crate::expr::solve(&mut Lowering { builder: self, key, scope }, &matrix, &side, size);
        solution.map(|array| array.items.to_vec()).map_err(|cause| self.document.error_on_key(key, cause))
    }

    /// The overrides of single elements of the array at `key`: each one's place, key and value.
    pub fn patches(&mut self, key: &Key, shape: Shape) -> Result<Vec<(usize, Key, Expr)>> {
        let patch = |element: &crate::problem::Element| {
            self.patched.insert(element.key.clone());
            let place = shape.place(&element.indices).map_err(|cause| self.document.error(&element.key, cause))?;
            Ok((place, element.key.clone(), element.value.clone()))
        };
        self.document.elements_of(key).map(patch).collect()
    }

    /// A node for each element of something of this shape. `key` is the one under which overrides name its elements.
    pub fn shaped(&mut self, source: &Source, scope: Scope, (key, shape): (&Key, Option<Shape>)) -> Result<Array<Id>> {
        let array = self.array(source, scope)?;
        let shape = shape.unwrap_or(array.shape);
        let mut nodes = array.spread(shape).map_err(|cause| self.document.error(&source.key, cause))?;
        for (place, key, value) in self.patches(key, shape)? {
            nodes[place] = self.expression(key, &value, scope)?;
        }
        Ok(Array::new(shape, nodes))
    }

    fn has_room(&self) -> std::result::Result<(), String> {
        let has_room = self.model.graph.size() <= limits::OPERATIONS;
        has_room
            .then_some(())
            .ok_or_else(|| format!("the model grows past the limit of {} operations", limits::OPERATIONS))
    }

    pub fn check_size(&self, key: &Key) -> Result<()> {
        self.has_room().map_err(|cause| self.document.error_on_key(key, cause))
    }

    fn name(&mut self, name: &str, scope: Scope) -> std::result::Result<Array<Id>, String> {
        if let Some(matrix) = self.model.constants.matrix(name).filter(|_| !self.arrays.contains_key(name)) {
            self.arrays.insert(name.into(), matrix.literals(&mut self.model.graph)?);
        }
        let is_changing = |array: &Array<Id>| array.items.iter().any(|&id| self.model.graph.tier(id) > Tier::Run);
        let is_callable =
            Self::is_function(name) || ARRAY_FUNCTIONS.contains(&name) || self.functions.contains_key(name);
        match (self.arrays.get(name), built_in(name)) {
            (Some(array), _)
                if scope == Scope::Start && !self.file.constants.contains_key(name) && is_changing(array) =>
            {
                Err(format!("`{name}` changes with time, and only constants and variables can be used here"))
            }
            (Some(array), _) => Ok(array.clone()),
            _ if self.model.tables.by_name.contains_key(name) => {
                Err(format!("`{name}` is a table: call it, as in `{name}(t)`"))
            }
            _ if self.learned.contains_key(name) => {
                Err(format!("`{name}` is a learned model: call it, as in `{name}([a, b])`"))
            }
            _ if self.declared.contains_key(name) && !self.functions.contains_key(name) => {
                Err(format!("`{name}` is not known yet here: use constants and variables"))
            }
            (None, Some(value)) => Ok(Array::scalar(self.model.graph.number(value))),
            _ if is_callable => Err(format!("`{name}` is a function: call it, as in `{name}(x)`")),
            _ if name == "time" => Err("unknown name `time`; time is `t`".into()),
            _ => Err(truth_hint(name).unwrap_or_else(|| {
                format!(
                    "unknown name `{name}`{}",
                    suggestion(name, self.declared.keys().map(String::as_str).chain(["pi"]))
                )
            })),
        }
    }

    fn function(&mut self, key: &Key, name: &str, arguments: &[Id], scope: Scope) -> std::result::Result<Id, String> {
        if let Some(table) = self.model.tables.by_name.get(name) {
            if arguments.len() != table.dimensions() {
                return Err(arity_error(name, table.dimensions(), arguments.len()));
            }
            self.model.tables.uses.extend(table.uses(name, arguments, scope == Scope::Final));
            let value = table.lookup(&mut self.model.graph, arguments);
            if scope != Scope::Final && self.model.graph.tier(value) > Tier::Run {
                self.model.tables.lookups.entry(value).or_insert_with(|| name.into());
            }
            return Ok(value);
        }
        match (name, SUMMARIES.iter().find(|(summary, _)| *summary == name)) {
            ("der", _) => {
                let rate = arguments
                    .first()
                    .filter(|_| arguments.len() == 1 && scope != Scope::Start)
                    .and_then(|state| self.rates.get(state));
                rate.copied().ok_or("`der` takes the name of a state, and belongs in [equations]".into())
            }
            ("delay", _) if arguments.len() != 2 => Err(arity_error(name, 2, arguments.len())),
            ("delay", _) => self.delay(key, arguments[0], arguments[1]),
            (_, Some(_)) if scope != Scope::Final => {
                Err(format!("`{name}` can be used only in cost.terminal and boundary constraints"))
            }
            (_, Some(&(_, wanted))) if wanted != arguments.len() => Err(arity_error(name, wanted, arguments.len())),
            (_, Some(_)) => self.summary(key, name, arguments),
            _ if self.declared.contains_key(name) && !Self::is_function(name) => {
                Err(self.not_a_function(name, arguments))
            }
            ("hour" | "weekday", _) => self.calendar_function(name, arguments),
            _ => {
                let others = self
                    .model
                    .tables
                    .by_name
                    .keys()
                    .chain(self.functions.keys())
                    .chain(self.learned.keys())
                    .map(String::as_str);
                call(
                    &mut self.model.graph,
                    name,
                    arguments,
                    others.chain(SUMMARIES.iter().map(|summary| summary.0)).chain(["delay", "hour", "weekday"]),
                )
            }
        }
    }

    fn not_a_function(&self, name: &str, arguments: &[Id]) -> String {
        let is_signal = self.names.get(name).is_some_and(|&id| self.model.graph.tier(id) > Tier::Run);
        let time = arguments
            .first()
            .filter(|_| is_signal && arguments.len() == 1)
            .and_then(|&id| self.model.graph.literal(id));
        let hint = match time {
            _ if self.arrays.get(name).is_some_and(|array| array.shape != Shape::Scalar) => {
                format!("an index goes in square brackets, as in `{name}[1]`")
            }
            Some(time) if time == self.model.start => format!(
                "its initial value is given in [states], and is `initial({name})` in cost.terminal and boundary \
                 constraints; anywhere else, make it a constant"
            ),
            Some(time) => format!("write `at({time}, {name})`, in cost.terminal or a boundary constraint"),
            None => format!("write `{name}` alone for its value, or `{name} * (...)` to multiply"),
        };
        format!("`{name}` is not a function: {hint}")
    }
}
