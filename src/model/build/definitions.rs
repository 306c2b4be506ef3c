//! Definitions, functions and feedback laws, which may use each other in any order.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Array, Function, Tier, bind, is_name};
use crate::model::Signal;
use crate::model::order::{dependency_order, describe_cycle};
use crate::model::source::Source;
use crate::problem::{InputKind, Key};
use indexmap::IndexMap;
use std::collections::HashSet;
use std::sync::Arc;

/// `f(a, b)` as a name and parameters.
fn signature(written: &str) -> Option<(&str, Vec<String>)> {
    let (name, rest) = written.trim().strip_suffix(')')?.split_once('(')?;
    let parameters: Vec<String> = rest.split(',').map(|parameter| parameter.trim().into()).collect();
    parameters.iter().all(|parameter| is_name(parameter)).then_some((name.trim(), parameters))
}

impl Builder<'_> {
    fn declare_function(&mut self, source: &mut Source, name: &str, parameters: Vec<String>) -> Result<()> {
        let fault = match (1..parameters.len()).find(|&at| parameters[..at].contains(&parameters[at])) {
            Some(twice) => format!("`{}` is named twice", parameters[twice]),
            None if Self::is_function(name) => format!("`{name}` is a built-in function; choose another name"),
            None => {
                parameters.iter().for_each(|parameter| bind(&mut source.syntax.items, parameter));
                let function = Arc::new(Function { parameters, body: source.syntax.clone() });
                self.functions.insert(name.into(), (function, source.clone()));
                return Ok(());
            }
        };
        Err(self.document.error_on_key(&source.key, fault))
    }

    pub fn order_definitions(&mut self) -> Result<()> {
        let (file, mut sources) = (self.file, IndexMap::new());
        for (name, input) in file.inputs.iter().filter(|(_, input)| input.kind == InputKind::Feedback) {
            let key = Key::new("inputs").join(name);
            let law = input.law.as_ref().ok_or_else(|| self.document.error_on_key(&key, "missing key `law`"))?;
            sources.insert(name.as_str(), self.source(key.join("law"), law)?);
        }
        for (written, values) in &file.definitions {
            let mut source = self.source(Key::new("definitions").join(written), values)?;
            let (name, parameters) =
                signature(written).map_or((written.as_str(), None), |(name, parameters)| (name, Some(parameters)));
            self.declare(&source.key, name)?;
            parameters.map_or(Ok(()), |parameters| self.declare_function(&mut source, name, parameters))?;
            sources.insert(name, source);
        }
        let forces = self.declare_forces()?;
        sources.extend(forces.iter().map(|(name, gap)| (name.as_str(), gap.clone())));
        // A call of `sum` is no use of a definition of that name.
        let needs = |source: &Source| {
            let calls = source.syntax.mentions().filter(|name| self.functions.contains_key(*name));
            source.syntax.names().chain(calls).filter_map(|name| sources.get_index_of(name)).collect()
        };
        let (uses, names): (Vec<Vec<usize>>, Vec<&str>) =
            (sources.values().map(needs).collect(), sources.keys().copied().collect());
        let order = dependency_order(&uses)
            .map_err(|cycle| self.document.error(&sources[cycle[0]].key, describe_cycle(&cycle, |i| names[i])))?;
        self.pending = order.into_iter().map(|index| (names[index].into(), sources[index].clone())).collect();
        Ok(())
    }

    /// Those that need only constants and variables, which the shapes of states may then use.
    pub fn fixed_definitions(&mut self) -> Result<()> {
        let mut waiting: HashSet<String> = HashSet::from(["t".into(), "delay".into(), "der".into()]);
        for (name, source) in std::mem::take(&mut self.pending) {
            let is_there = |name: &str| {
                self.arrays.contains_key(name)
                    || self.file.constants.contains_key(name)
                    || self.functions.contains_key(name)
                    || name == "pi"
            };
            if self.file.inputs.contains_key(&name)
                || self.is_force(&name)
                || source.syntax.mentions().any(|used| waiting.contains(used))
                || !source.syntax.names().all(is_there)
            {
                waiting.insert(name.clone());
                self.pending.push((name, source));
            } else {
                self.define(&name, &source)?;
            }
        }
        Ok(())
    }

    fn define(&mut self, name: &str, source: &Source) -> Result<()> {
        if self.functions.contains_key(name) {
            return Ok(());
        } else if self.is_force(name) {
            return self.define_force(name, source);
        }
        let size = self
            .file
            .inputs
            .get(name)
            .map(|input| self.shape(&Key::new("inputs").join(name), &input.size))
            .transpose()?;
        let mut array = self.shaped(source, Scope::Running, (&source.key, size.map(Option::unwrap_or_default)))?;
        if size.is_some() {
            let laws = self.clipped(name, &array)?;
            let elements = laws.into_iter().enumerate().map(|(place, law)| {
                let law = self.sampled(law);
                self.distinct_feedback(&array.shape.element(name, place), law)
            });
            array = Array::new(array.shape, elements);
        }
        self.bind(name, array);
        Ok(())
    }

    pub fn definitions(&mut self) -> Result<()> {
        std::mem::take(&mut self.pending).iter().try_for_each(|(name, source)| self.define(name, source))?;
        let mut shown: Vec<String> = self.model.inputs.iter().map(|input| input.name.clone()).collect();
        for (name, array) in self.file.definitions.keys().filter_map(|name| Some((name, self.arrays.get(name)?))) {
            // A table of numbers would only be a column for each.
            if array.items.len() == 1 || array.items.iter().any(|&id| self.model.graph.tier(id) > Tier::Constant) {
                shown.extend((0..array.items.len()).map(|place| array.shape.element(name, place)));
            }
        }
        self.model.outputs.signals.extend(shown.into_iter().map(|name| Signal { node: self.names[&name], name }));
        self.model.outputs.signals.extend(self.logged.iter().cloned());
        Ok(())
    }
}
