//! Constants, and their values in each scenario. An array is one constant for each element.

mod follower;
mod matrices;
mod uncertain;

pub use follower::Follower;
pub use uncertain::Range;

use super::built_in::{built_in, call, truth_hint};
use super::order::{dependency_order, describe_cycle};
use super::source::Source;
use crate::error::{Result, suggestion};
use crate::expr::{Array, Function, Graph, Id, Item, Names, Shape, Tier, array_name, expand, split_element};
use crate::problem::{Document, Files, Key, Named, ProblemFile, Table, Values, limits};
use indexmap::{IndexMap, IndexSet};
use matrices::FixedMatrix;
use std::sync::Arc;
use uncertain::{Base, Ranged};

/// The most numbers that working out one value may pass through.
const MOST_NUMBERS: usize = 2_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    pub name: String,
    pub constants: Vec<f64>,
}

/// A new value for a declared constant, or for one of its elements.
#[derive(Clone, Debug)]
struct Change {
    declared: usize,
    indices: Option<Vec<usize>>,
    source: Source,
}

#[derive(Clone, Debug, Default)]
pub struct Constants {
    sources: IndexMap<String, Source>,
    /// These are not among the `sources`, and have no leaves.
    matrices: IndexMap<String, FixedMatrix>,
    /// Each declared one's shape, and the place of its first element.
    shapes: Vec<(Shape, usize)>,
    names: IndexSet<String>,
    pub leaves: Vec<Id>,
    /// The names in `[scenarios]`, and each of those in every combination with the `values` of `[uncertain]`.
    listed: Vec<String>,
    bases: Vec<Base>,
    ranged: Vec<Ranged>,
    /// The positions that `[uncertain]` gives `values` to.
    varied: Vec<usize>,
    plant: Vec<Change>,
    /// The elements that overrides have set, in every scenario.
    elements: Vec<Change>,
    /// The constants that bounds, grids, tables, weights or shapes were computed from, with the value they had.
    pub(super) built_in: IndexMap<usize, f64>,
}

/// Names that all have values already.
struct Plain<'p> {
    graph: Graph,
    constants: &'p Constants,
    value_of: &'p dyn Fn(usize) -> Array<f64>,
    /// By their place among the `sources`, which the `matrices` follow.
    seen: IndexMap<usize, Array<Id>>,
}

impl Names for Plain<'_> {
    fn graph(&mut self) -> &mut Graph {
        &mut self.graph
    }

    fn has_room(&mut self) -> std::result::Result<(), String> {
        (self.graph.size() <= MOST_NUMBERS)
            .then_some(())
            .ok_or_else(|| format!("this expands past the limit of {MOST_NUMBERS} numbers"))
    }

    fn value(&mut self, name: &str) -> std::result::Result<Array<Id>, String> {
        if let Some((index, _, matrix)) = self.constants.matrices.get_full(name) {
            let place = self.constants.sources.len() + index;
            let literals = self.seen.get(&place).cloned().map_or_else(|| matrix.literals(&mut self.graph), Ok)?;
            return Ok(self.seen.entry(place).or_insert(literals).clone());
        }
        let Some(declared) = self.constants.sources.get_index_of(name) else {
            let hint = || suggestion(name, self.constants.declared());
            let unknown = || {
                truth_hint(name).unwrap_or_else(|| {
                    format!("`{name}` is not a constant, and only constants can be used here{}", hint())
                })
            };
            return built_in(name).ok_or_else(unknown).map(|value| Array::scalar(self.graph.number(value)));
        };
        let literals = || {
            let values = (self.value_of)(declared);
            Array::new(values.shape, values.items.iter().map(|&value| self.graph.number(value)))
        };
        Ok(self.seen.entry(declared).or_insert_with(literals).clone())
    }

    fn known(&mut self, id: Id) -> Option<f64> {
        self.graph.literal(id)
    }

    fn structural(&mut self, _: Id) -> Option<f64> {
        None
    }

    fn finish(&mut self, id: Id) -> Id {
        id
    }

    fn function(&self, _: &str) -> Option<Arc<Function>> {
        None
    }

    fn overrides(&self, _: &str) -> bool {
        false
    }

    fn call(&mut self, name: &str, arguments: &[Id]) -> std::result::Result<Id, String> {
        let called = call(&mut self.graph, name, arguments, std::iter::empty());
        called
            .map_err(|message| message.replacen("unknown function", "only built-in functions can be used here, not", 1))
    }
}

impl Constants {
    pub(super) fn read(document: &Document, file: &ProblemFile, graph: &mut Graph) -> Result<Constants> {
        let mut constants = Constants::default();
        for (name, value) in &file.constants {
            match FixedMatrix::of(document, file, name, Source::of(document, Key::new("constants").join(name), value)?)
            {
                Ok(matrix) => drop(constants.matrices.insert(name.clone(), matrix)),
                Err(source) => drop(constants.sources.insert(name.clone(), *source)),
            }
        }
        for element in document.elements.iter().filter(|element| element.array.0[0] == "constants") {
            let source = Source::parse(document, element.key.clone(), &element.value)?;
            let declared = constants.find(document, &element.key, &element.array.0[1])?;
            constants.elements.push(Change { declared, indices: Some(element.indices.clone()), source });
        }
        for (name, table) in file.scenarios.iter().take(limits::SCENARIOS) {
            let changes = constants.changes(document, &Key::new("scenarios").join(name), table)?;
            constants.bases.push(Base::listed(name, constants.bases.len(), changes));
        }
        if constants.bases.is_empty() {
            constants.bases.push(Base::listed("nominal", 0, Vec::new()));
        }
        constants.listed = constants.bases.iter().map(|base| base.name.clone()).collect();
        let mut plant = file.mpc.plant.clone();
        plant.retain(|written, _| !file.has_state(array_name(written)) && !file.is_fitted(array_name(written)));
        constants.plant = constants.changes(document, &Key::new("mpc.plant"), &plant)?;
        for (name, array) in
            constants.sources.keys().zip(constants.work_out(document, &constants.bases[0].changes, &[])?)
        {
            constants.shapes.push((array.shape, constants.names.len()));
            constants.names.extend((0..array.items.len()).map(|place| array.shape.element(name, place)));
        }
        constants.read_uncertain(document, file)?;
        if file.scenarios.len() > limits::SCENARIOS || constants.bases.len() * constants.names.len() > 10_000_000 {
            let message =
                format!("more than the limit of {} scenarios, or of ten million values in all", limits::SCENARIOS);
            return Err(document.error_on_key(&Key::new("scenarios"), message));
        }
        constants.leaves = constants.names.iter().map(|_| graph.leaf(Tier::Constant)).collect();
        let is_per_scenario = |table: &Table| matches!(table.file, Some(Files::PerScenario(_)));
        let has_experiments = file.data.is_some() && constants.listed.len() > 1;
        constants
            .leaves
            .extend((has_experiments || file.tables.values().any(is_per_scenario)).then(|| graph.leaf(Tier::Constant)));
        Ok(constants)
    }

    fn find(&self, document: &Document, key: &Key, name: &str) -> Result<usize> {
        let message = || format!("`{name}` is not declared in [constants]{}", suggestion(name, self.declared()));
        self.sources.get_index_of(name).ok_or_else(|| document.error_on_key(key, message()))
    }

    fn changes(&self, document: &Document, key: &Key, table: &Named<Values>) -> Result<Vec<Change>> {
        let change = |(written, value): (&String, &Values)| {
            let (name, indices) =
                split_element(written).map_or((written.as_str(), None), |(name, indices)| (name, Some(indices)));
            let key = key.join(written);
            Ok(Change {
                declared: self.find(document, &key, name)?,
                indices,
                source: Source::of(document, key, value)?,
            })
        };
        table.iter().map(change).collect()
    }

    /// The leaf for a scenario's place among them, where they are experiments or have files of their own.
    pub(super) fn scenario_number(&self) -> Option<Id> {
        self.leaves.get(self.names.len()).copied()
    }

    /// As the file has them.
    pub fn declared(&self) -> impl Iterator<Item = &str> {
        self.sources.keys().chain(self.matrices.keys()).map(String::as_str)
    }

    /// With one for each element.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.get_index_of(name)
    }

    /// Whether the file works out the constant at a position from other constants.
    pub fn is_derived(&self, position: usize) -> bool {
        let source = &self.sources[self.shapes.partition_point(|own| own.1 <= position) - 1];
        source.syntax.names().any(|name| self.sources.contains_key(name) || self.matrices.contains_key(name))
    }

    /// A declared constant's shape, and the positions of its elements.
    pub fn elements(&self, name: &str) -> Option<(Shape, std::ops::Range<usize>)> {
        let (shape, first) = self.shapes[self.sources.get_index_of(name)?];
        Some((shape, first..first + shape.count()))
    }

    pub(super) fn all_sources(&self) -> impl Iterator<Item = &Source> {
        let changes = self.bases.iter().flat_map(|base| &base.changes).chain(&self.plant);
        let matrices = self.matrices.values().map(|matrix| &matrix.source);
        self.sources.values().chain(matrices).chain(changes.map(|change| &change.source))
    }

    /// Every scenario's constants, where those in `fixed` have the given value in all of them. The listed ones come first
    /// at the nominal point of the ranges, and then at each of the document's points.
    pub fn scenarios(&self, document: &Document, fixed: &[(usize, f64)]) -> Result<Vec<Scenario>> {
        let mut scenarios = Vec::new();
        for (label, values) in self.points(document, fixed)? {
            let fixed = [fixed, &values].concat();
            for base in &self.bases {
                scenarios.push(self.resolve(
                    document,
                    (base.number, &base.name_with(&label)),
                    &base.changes,
                    &fixed,
                )?);
            }
        }
        Ok(scenarios)
    }

    pub(super) fn listed(&self) -> impl Iterator<Item = &str> + Clone {
        self.listed.iter().map(String::as_str)
    }

    /// With no scenario's changes.
    pub fn nominal(&self, document: &Document, fixed: &[(usize, f64)]) -> Result<Scenario> {
        self.resolve(document, (0, "nominal"), &[], fixed)
    }

    pub fn plant(&self, document: &Document) -> Result<Scenario> {
        self.resolve(document, (0, "plant"), &self.plant, &[])
    }

    /// Whether a model built from these constants is still right for `scenarios`.
    pub fn fit(&self, scenarios: &[Scenario]) -> bool {
        scenarios.iter().all(|scenario| self.built_in.iter().all(|(&index, &value)| scenario.constants[index] == value))
    }

    fn resolve(
        &self,
        document: &Document,
        (number, name): (usize, &str),
        changes: &[Change],
        fixed: &[(usize, f64)],
    ) -> Result<Scenario> {
        let arrays = self.work_out(document, changes, fixed)?;
        Ok(Scenario {
            name: name.into(),
            constants: arrays
                .iter()
                .flat_map(|array| array.items.iter().copied())
                .chain(self.scenario_number().map(|_| number as f64))
                .collect(),
        })
    }

    /// The value of each declared constant. Once their shapes are known, no change may alter one.
    fn work_out(&self, document: &Document, changes: &[Change], fixed: &[(usize, f64)]) -> Result<Vec<Array<f64>>> {
        let mut sources: Vec<&Source> = self.sources.values().collect();
        changes
            .iter()
            .filter(|change| change.indices.is_none())
            .for_each(|change| sources[change.declared] = &change.source);
        let is_plant = !changes.is_empty() && std::ptr::eq(changes, &self.plant[..]);
        let (early, late) = if is_plant { (&self.elements[..], changes) } else { (changes, &self.elements[..]) };
        let patches: Vec<(&Change, &Vec<usize>)> =
            early.iter().chain(late).filter_map(|change| Some((change, change.indices.as_ref()?))).collect();
        let needs = |source: &Source| {
            source.syntax.names().filter_map(|name| self.sources.get_index_of(name)).collect::<Vec<usize>>()
        };
        let mut uses: Vec<Vec<usize>> = sources.iter().map(|source| needs(source)).collect();
        patches.iter().for_each(|(change, _)| uses[change.declared].extend(needs(&change.source)));
        let order = dependency_order(&uses).map_err(|cycle| {
            let names: Vec<&str> = self.declared().collect();
            document.error(&sources[cycle[0]].key, describe_cycle(&cycle, |i| names[i]))
        })?;
        let (mut arrays, mut total) = (vec![Array::scalar(f64::NAN); sources.len()], 0);
        for index in order {
            let evaluate = |source: &Source| self.evaluate_with(document, source, &|declared| arrays[declared].clone());
            let (known, key) = (self.shapes.get(index).copied(), &sources[index].key);
            let is_fixed =
                known.is_some_and(|(shape, first)| shape == Shape::Scalar && fixed.iter().any(|own| own.0 == first));
            let array = if is_fixed { Array::scalar(0.0) } else { evaluate(sources[index])? };
            let shape = known.map_or(array.shape, |known| known.0);
            let mut items = array
                .spread(shape)
                .map_err(|cause| document.error(key, format!("all scenarios must have one shape: {cause}")))?;
            for (change, indices) in patches.iter().filter(|patch| patch.0.declared == index) {
                let fault = |cause: String| document.error(&change.source.key, cause);
                items[shape.place(indices).map_err(fault)?] = evaluate(&change.source)?.only().map_err(fault)?;
            }
            let places = fixed.iter().filter_map(|&(position, value)| Some((position.checked_sub(known?.1)?, value)));
            places.filter(|own| own.0 < shape.count()).for_each(|(place, value)| items[place] = value);
            total += items.len();
            if total > limits::OPERATIONS {
                return Err(document
                    .error(key, format!("the constants have more elements than the limit of {}", limits::OPERATIONS)));
            }
            arrays[index] = Array::new(shape, items);
        }
        Ok(arrays)
    }

    /// The value of an expression of constants.
    pub(super) fn evaluate(&self, document: &Document, source: &Source, constants: &[f64]) -> Result<Array<f64>> {
        self.evaluate_with(document, source, &|declared| {
            let (shape, first) = self.shapes[declared];
            Array::new(shape, constants[first..first + shape.count()].iter().copied())
        })
    }

    fn evaluate_with(
        &self,
        document: &Document,
        source: &Source,
        value_of: &dyn Fn(usize) -> Array<f64>,
    ) -> Result<Array<f64>> {
        if let [(Item::Number(value), _)] = source.syntax.items[..] {
            return Ok(Array::scalar(value));
        }
        let mut plain = Plain { graph: Graph::default(), constants: self, value_of, seen: IndexMap::new() };
        let nodes =
            expand(&mut plain, &source.syntax, source.syntax.root()).map_err(|fault| source.fault(document, &fault))?;
        let values = Array::new(nodes.shape, nodes.items.iter().map(|&id| plain.graph.literal(id).unwrap_or(f64::NAN)));
        if values.items.iter().any(|value| value.is_nan()) {
            Err(document.error(&source.key, "this is not a number (NaN)"))
        } else {
            Ok(values)
        }
    }
}
