//! Guesses that change with time.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::{Result, brief};
use crate::expr::{Array, Id, Node, ScalarProgram, Shape};
use crate::model::source::Source;
use crate::problem::{self, InputKind, Key, ValuesOr};

impl Builder<'_> {
    /// An input's guess, if that names the time.
    pub fn timed_guess(&mut self, key: &Key, input: &problem::Input) -> Result<Option<Source>> {
        let source = input.guess.as_ref().map(|guess| self.source(key.join("guess"), guess)).transpose()?;
        Ok(source.filter(|source| source.syntax.names().any(|name| name == "t")))
    }

    fn guess_nodes(&mut self, source: &Source, shape: Shape) -> Result<Array<Id>> {
        // A guess that reads past the end of a table is no reason to warn about the answer.
        let uses = self.model.tables.uses.len();
        self.shaped(source, Scope::Running, (&source.key, Some(shape)))
            .inspect(|_| self.model.tables.uses.truncate(uses))
    }

    /// A guess's values at `times` in the first scenario.
    fn course(&mut self, source: &Source, node: Id, times: &[f64]) -> Result<Vec<f64>> {
        let model = &self.model;
        let is_allowed = |id: Id| {
            id == model.clock.now
                || model.constants.leaves.binary_search(&id).is_ok()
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
        times.iter().map(value_at).collect()
    }

    pub fn guesses(&mut self) -> Result<()> {
        let (file, start, end) = (self.file, self.model.start, self.model.end.guess());
        for (name, (shape, states)) in self.states.clone() {
            let Some(ValuesOr::Long(problem::State { guess: Some(guess), .. })) = file.states.get(&name) else {
                continue;
            };
            let source = self.source(Key::new("states").join(&name).join("guess"), guess)?;
            let times: Vec<f64> = (1..=16).map(|k| start + (end - start) * f64::from(k) / 16.0).collect();
            for (state, &node) in states.zip(self.guess_nodes(&source, shape)?.items.iter()) {
                self.course(&source, node, &times)?;
                self.model.states[state].guess = Some(node);
            }
        }
        let mut first = 0;
        let is_planned =
            |name: &str| self.model.inputs.iter().any(|input| crate::expr::array_name(&input.name) == name);
        for (name, written) in file.inputs.iter().filter(|(name, _)| is_planned(name)).collect::<Vec<_>>() {
            let shape = self.arrays[name].shape;
            let elements = first..first + shape.count();
            first = elements.end;
            let Some(source) = self.timed_guess(&Key::new("inputs").join(name), written)? else { continue };
            for (index, &node) in elements.zip(self.guess_nodes(&source, shape)?.items.iter()) {
                let input = &self.model.inputs[index];
                let time = |node: usize| input.node_time(node, start, input.until.unwrap_or(end));
                let middle = |node: usize| {
                    if input.kind == InputKind::Hold { (time(node) + time(node + 1)) / 2.0 } else { time(node) }
                };
                let values = self.course(&source, node, &(0..input.nodes.len()).map(middle).collect::<Vec<f64>>())?;
                self.build_in_all(&[node]);
                self.model.inputs[index]
                    .nodes
                    .iter_mut()
                    .zip(values)
                    .for_each(|(node, value)| node.guess = node.nearest(value));
            }
        }
        Ok(())
    }
}
