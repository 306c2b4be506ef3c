//! Says what a violated constraint found, in the terms of the file.

use crate::error::{brief, distinguished};
use crate::expr::{Id, Node, ScalarProgram, Tier};
use crate::model::{Constraint, Model, Part, Plan, Scenario, Written};
use crate::sim::Recording;
use crate::solution::ConstraintResult;

const MOST_NAMES: usize = 6;

/// One scenario of a plan, as it was recorded.
pub struct Scene<'a> {
    pub model: &'a Model,
    pub plan: &'a Plan,
    pub scenario: (usize, &'a Scenario),
    pub recording: &'a Recording,
}

impl Scene<'_> {
    /// The values of `nodes` at a row of the recording.
    pub fn evaluate(&self, row: &[f64], nodes: &[Id]) -> Vec<f64> {
        self.evaluator(nodes)(row)
    }

    /// The same, for many rows.
    pub fn evaluator(&self, nodes: &[Id]) -> impl FnMut(&[f64]) -> Vec<f64> {
        let (model, mut values) = (self.model, self.model.scalar_values(self.scenario.1));
        let program = ScalarProgram::new(&model.graph, nodes);
        model.load_plan(self.plan, self.scenario.0, &mut values);
        move |row| {
            self.load(row, &mut values);
            program.run(&model.graph, &mut values);
            nodes.iter().map(|node| values[node.index()]).collect()
        }
    }

    fn load(&self, row: &[f64], values: &mut [f64]) {
        let model = self.model;
        model.load_delayed(self.plan, &self.recording.traces, row[0], values);
        let signals = &row[1 + model.components.len()..];
        let states = model.components.iter().map(|component| component.leaf).zip(&row[1..]);
        let solved =
            model.outputs.signals[..model.outputs.solved_signals].iter().map(|signal| signal.node).zip(signals);
        let outputs = model.external.iter().flat_map(|external| &external.outputs).map(|output| output.level);
        let outputs = outputs.rev().zip(signals[..model.outputs.solved_signals].iter().rev());
        let inputs = model.inputs.iter().map(|input| input.level).zip(&signals[model.outputs.solved_signals..]);
        let captures = model.outputs.captures.iter().map(|capture| capture.leaf).zip(&self.recording.captures);
        let peaks =
            model.outputs.watches.iter().map(|watch| watch.peak).zip(self.recording.peaks.iter().map(|peak| &peak.0));
        let known = states.chain(solved).chain(outputs).chain(inputs).chain(captures).chain(peaks);
        known.chain([(model.clock.now, &row[0])]).for_each(|(leaf, value)| values[leaf.index()] = *value);
    }

    fn sides(&self, part: &Part, row: &[f64]) -> (f64, f64) {
        let values = self.evaluate(row, &[part.sides.lesser, part.sides.greater]);
        (values[0], values[1])
    }

    fn residual(&self, part: &Part, row: &[f64]) -> f64 {
        let (lesser, greater) = self.sides(part, row);
        part.violation((lesser - greater) / lesser.abs().min(greater.abs()).max(1.0))
    }

    /// The rows on both sides of a time, and between them, since the worst may be on either side of a jump.
    fn rows_around(&self, time: f64) -> Vec<Vec<f64>> {
        let rows = &self.recording.rows;
        let after = rows.partition_point(|row| row[0] < time).min(rows.len() - 1);
        let mut found = rows[after.saturating_sub(1)..rows.len().min(after + 2)].to_vec();
        let (a, b) = (&rows[after.saturating_sub(1)], &rows[after]);
        if a[0] < time && time < b[0] {
            found.push(a.iter().zip(b).map(|(from, to)| from + (to - from) * (time - a[0]) / (b[0] - a[0])).collect());
        }
        found
    }

    /// Whether no unknown can change a comparison's value at the start.
    fn is_settled_at_start(&self, part: &Part) -> bool {
        let (model, graph) = (self.model, &self.model.graph);
        let mut read = graph.reachable(&[part.sides.lesser, part.sides.greater], |_| true);
        let states =
            model.components.iter().zip(&model.states).filter(|(state, _)| read.binary_search(&state.leaf).is_ok());
        read = [&read[..], &states.map(|(_, state)| state.initial).collect::<Vec<Id>>()].concat();
        let is_chosen = |id: Id| matches!(graph.tier(id), Tier::Run | Tier::Interval) && graph.node(id) == Node::Leaf;
        let is_solved = |id: Id| model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id);
        !graph.depends(&read, |id| is_chosen(id) || is_solved(id))
    }

    pub fn explain(&self, constraint: &Constraint, result: &mut ConstraintResult) {
        let Some((first, last)) = self.recording.rows.first().zip(self.recording.rows.last()) else { return };
        let is_path = constraint.component.is_some();
        let rows = if is_path { self.rows_around(result.time) } else { vec![last.clone()] };
        let cases = constraint.parts.iter().flat_map(|part| rows.iter().map(move |row| (part, row)));
        let judged = cases.map(|(part, row)| (self.residual(part, row), part, row)).filter(|case| !case.0.is_nan());
        let Some((_, part, row)) = judged.max_by(|a, b| a.0.total_cmp(&b.0)) else { return };
        let found = if part.sides.written == Written::Otherwise {
            let names = &constraint.names[..constraint.names.len().min(MOST_NAMES)];
            let values = self.evaluate(row, &names.iter().map(|name| name.1).collect::<Vec<Id>>());
            names.iter().zip(values).map(|(name, value)| format!(", {} is {}", name.0, brief(value))).collect()
        } else {
            let (lesser, greater) = self.sides(part, row);
            let (left, right) =
                if part.sides.written == Written::Reversed { (greater, lesser) } else { (lesser, greater) };
            (result.left, result.right) = (Some(left), Some(right));
            let (left, right) = distinguished(left, right);
            format!(", the left side is {left} and the right side {right}")
        };
        let is_first = self.plan.numbers[self.model.layout.past.is_continued].is_nan();
        let applies = |watch: usize| self.evaluate(first, &[self.model.outputs.watches[watch].node])[0] > 0.0;
        let breaks = |part: &Part| {
            self.is_settled_at_start(part)
                && self.residual(part, first) > constraint.tolerance
                && part.watch.is_some_and(applies)
        };
        result.broken_at_start = is_path && is_first && constraint.parts.iter().any(breaks);
        let start = if result.broken_at_start { "; the initial state already breaks it" } else { "" };
        let time = distinguished(result.time, self.model.start).0;
        let link = if found.is_empty() { "which fails" } else { "but" };
        result.explanation = Some(format!("needs `{}`, {link} at t = {time}{found}{start}", constraint.text));
    }
}
