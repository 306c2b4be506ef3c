//! Guesses that change with time, and initial values that are searched.

use super::builder::Builder;
use super::lower::{Scope, Source};
use super::{Layout, Levels, Variable};
use crate::error::{Result, brief};
use crate::expr::{Id, Node, ScalarProgram};
use crate::problem::{self, InputKind, Key, OneOrMany, ShortOrLong};

/// The name of the variable behind a state's searched initial value. No file can declare it.
pub fn searched_initial(state: &str) -> String {
    format!("initial({state})")
}

impl Builder<'_> {
    pub fn searched_initial_values(&mut self) -> Result<()> {
        for (name, state) in &self.file.states {
            let ShortOrLong::Long(problem::State { initial: ShortOrLong::Long(range), unit, .. }) = state else {
                continue;
            };
            let key = Key::new("states").join(name).join("initial");
            let min = self.optional_bound(&key, "min", &range.min)?;
            let max = self.optional_bound(&key, "max", &range.max)?;
            let guess = self.optional_bound(&key, "guess", &range.guess)?;
            let domain = self.domain(&key, [min, max, guess], &Levels::Continuous)?;
            let leaf = self.plan_leaf(Layout::VARIABLES + self.model.variables.len());
            self.names.insert(searched_initial(name), leaf);
            self.model.variables.push(Variable { name: searched_initial(name), unit: unit.clone(), domain });
        }
        Ok(())
    }

    /// An input's guess, if that names the time.
    pub fn timed_guess(&self, key: &Key, input: &problem::Input) -> Result<Option<Source>> {
        let Some(OneOrMany::One(text)) = &input.guess else { return Ok(None) };
        let source = Source::parse(self.document, key.join("guess"), text)?;
        let is_timed = source.syntax.names().any(|name| name == "t");
        Ok(is_timed.then_some(source))
    }

    /// A guess's node, and its values at `times` in the first scenario.
    fn course(&mut self, source: &Source, times: &[f64]) -> Result<(Id, Vec<f64>)> {
        // A guess that reads past the end of a table is no reason to warn about the answer.
        let uses = self.model.table_uses.len();
        let node = self.root(source, Scope::Running)?;
        self.model.table_uses.truncate(uses);
        let model = &self.model;
        let is_allowed = |id: Id| {
            id == model.clock.now
                || model.constants.leaves.contains(&id)
                || self.slacks.values().any(|&slack| slack == id)
        };
        if model.graph.depends(&[node], |id| model.graph.node(id) == Node::Leaf && !is_allowed(id)) {
            return Err(self.document.error(&source.key, "a guess may use only t, constants and tables"));
        }
        let (program, mut values) =
            (ScalarProgram::new(&model.graph, &[node]), model.scalar_values(&self.scenarios[0]));
        let value_at = |&time: &f64| {
            values[model.clock.now.index()] = time;
            program.run(&model.graph, &mut values);
            let undefined = || self.document.error(&source.key, format!("is NaN or infinite at t = {}", brief(time)));
            Some(values[node.index()]).filter(|value| value.is_finite()).ok_or_else(undefined)
        };
        Ok((node, times.iter().map(value_at).collect::<Result<_>>()?))
    }

    pub fn guesses(&mut self) -> Result<()> {
        let (file, start, end) = (self.file, self.model.start, self.model.end.guess());
        for index in 0..self.model.states.len() {
            let name = &self.model.states[index].name;
            let ShortOrLong::Long(problem::State { guess: Some(text), .. }) = &file.states[name] else { continue };
            let source = Source::parse(self.document, Key::new("states").join(name).join("guess"), text)?;
            let times: Vec<f64> = (1..=16).map(|k| start + (end - start) * f64::from(k) / 16.0).collect();
            self.model.states[index].guess = Some(self.course(&source, &times)?.0);
        }
        for (index, (name, written)) in file.inputs.iter().enumerate() {
            let Some(source) = self.timed_guess(&Key::new("inputs").join(name), written)? else { continue };
            let input = &self.model.inputs[index];
            let time = |node: usize| input.node_time(node, start, input.until.unwrap_or(end));
            let middle = |node: usize| {
                if input.kind == InputKind::Hold { (time(node) + time(node + 1)) / 2.0 } else { time(node) }
            };
            let (node, values) = self.course(&source, &(0..input.nodes.len()).map(middle).collect::<Vec<f64>>())?;
            let (model, constants) = (&mut self.model, &self.scenarios[0].constants);
            let read = model.graph.reachable(&[node], |_| true);
            let used = (0..constants.len()).filter(|&i| read.binary_search(&model.constants.leaves[i]).is_ok());
            model.constants.built_in.extend(used.map(|i| (i, constants[i])).collect::<Vec<_>>());
            model.inputs[index].nodes.iter_mut().zip(values).for_each(|(node, value)| node.guess = node.nearest(value));
        }
        Ok(())
    }
}
