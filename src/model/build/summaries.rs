//! What terminal expressions may say of the whole horizon.

use super::builder::Builder;
use crate::expr::{Binary, Id, Node, Stair, Tier};
use crate::model::timing::End;
use crate::model::{Capture, Model, Role, StateKind, Watch};
use crate::problem::{Horizon, InputKind, Key, limits};

/// Each with the number of its arguments.
pub const SUMMARIES: [(&str, usize); 6] =
    [("initial", 1), ("at", 2), ("peak", 1), ("integral", 1), ("variation", 1), ("roughness", 1)];

impl Builder<'_> {
    pub fn summary(&mut self, key: &Key, name: &str, arguments: &[Id]) -> Result<Id, String> {
        let input = self
            .model
            .inputs
            .iter()
            .position(|input| !input.nodes.is_empty() && self.names.get(&input.name) == Some(&arguments[0]));
        let no_input = || format!("`{name}` takes the name of a hold, linear or polynomial input");
        match name {
            "integral" => self.integral(key, arguments[0]),
            "roughness" => self.roughness(key, input.ok_or_else(no_input)?),
            "variation" => Ok(self.variation(input.ok_or_else(no_input)?)),
            _ => self.at_one_time(key, name, arguments),
        }
    }

    fn variation(&mut self, input: usize) -> Id {
        let moves = self.moves(input);
        let (sum, known) = (self.model.graph.fold(Binary::Add, &moves, 0.0), &mut self.model.hybrid.variations);
        if !moves.is_empty() && self.model.inputs[input].kind != InputKind::Polynomial && !known.contains(&(input, sum))
        {
            known.push((input, sum));
        }
        let (Model { graph, hybrid, role, inputs, .. }, horizon) = (&mut self.model, self.file.mpc.horizon);
        if *role != Role::Controller || horizon != Horizon::Shrinking || !inputs[input].is_gridded() {
            return sum;
        }
        let known = hybrid.past_moves.iter().find(|own| own.0 == input).map(|own| own.1);
        let (leaf, zero) = (known.unwrap_or_else(|| graph.leaf(Tier::Run)), graph.number(0.0));
        hybrid.past_moves.extend(known.is_none().then_some((input, leaf)));
        // A plan that remembers nothing has a negative number there.
        let past = graph.binary(Binary::Max, leaf, zero);
        graph.binary(Binary::Add, sum, past)
    }

    fn at_one_time(&mut self, key: &Key, name: &str, arguments: &[Id]) -> std::result::Result<Id, String> {
        let (node, time) = (arguments[arguments.len() - 1], (name == "at").then(|| arguments[0]));
        if let Some(&known) = self.summaries.get(&(name == "peak", time, node)) {
            return Ok(known);
        }
        if self.summaries.len() >= limits::SUMMARIES {
            return Err(format!(
                "there are more uses of `initial`, `at` and `peak` than the limit of {}",
                limits::SUMMARIES
            ));
        }
        let model = &mut self.model;
        if model.graph.depends(&[node], |id| self.summaries.values().any(|&leaf| leaf == id)) {
            return Err(format!("`{name}` cannot contain `initial`, `at` or `peak`"));
        }
        if time.is_some_and(|time| model.graph.tier(time) > Tier::Run) {
            return Err("the time in `at(time, expression)` must be an expression of constants and variables".into());
        }
        let leaf = model.graph.leaf(Tier::Instant);
        match name {
            "peak" => model.outputs.watches.push(Watch {
                key: key.clone(),
                node,
                peak: leaf,
                is_residual: false,
                is_quartic: false,
            }),
            _ => model.outputs.captures.push(Capture { time, node, leaf }),
        }
        self.summaries.insert((name == "peak", time, node), leaf);
        Ok(leaf)
    }

    fn integral(&mut self, key: &Key, rate: Id) -> Result<Id, String> {
        let integrals =
            self.model.states.iter().zip(&self.model.components).filter(|(state, _)| state.kind == StateKind::Integral);
        if let Some((_, known)) = integrals.clone().find(|(_, known)| known.rate == rate) {
            return Ok(known.leaf);
        }
        let is_summary = |id: Id| {
            self.summaries.values().any(|&leaf| leaf == id) || integrals.clone().any(|(_, known)| known.leaf == id)
        };
        if self.model.graph.depends(&[rate], is_summary) {
            return Err("`integral` cannot contain `initial`, `at`, `peak` or another integral".into());
        } else if self.model.states.len() >= limits::STATES {
            return Err(format!("each integral is a state, and that makes more than the limit of {}", limits::STATES));
        }
        let (name, zero) = (format!("integral({})", integrals.count() + 1), self.model.graph.number(0.0));
        Ok(self.hidden_state((name, StateKind::Integral), key.clone(), zero, rate))
    }

    /// The length of each interval of a fixed grid that lies within a fixed horizon.
    fn lengths(&self, input: usize) -> Option<Vec<f64>> {
        let (input, start, &End::Fixed(end)) = (&self.model.inputs[input], self.model.start, &self.model.end) else {
            return None;
        };
        let is_moving = self.model.role == Role::Plant
            || (self.model.role == Role::Controller && self.file.mpc.horizon == Horizon::Shrinking);
        let mut times: Vec<f64> =
            (0..input.nodes.len()).map(|node| input.node_time(node, start, input.until.unwrap_or(end))).collect();
        times.extend((input.kind == InputKind::Hold).then_some(end));
        let is_plain = !(is_moving
            || input.free_switching
            || input.kind == InputKind::Polynomial
            || self.model.external.is_some());
        let lengths: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        (is_plain && times[times.len() - 1] <= end && lengths.iter().all(|&length| length > 0.0)).then_some(lengths)
    }

    /// Where it can, it spreads each squared move over the interval that follows. Then no term spans the stages.
    fn roughness(&mut self, key: &Key, index: usize) -> Result<Id, String> {
        let Some(lengths) = self.lengths(index) else {
            let squares: Vec<Id> =
                self.changes(index).into_iter().map(|change| self.model.graph.mul(change, change)).collect();
            return Ok(self.model.graph.fold(Binary::Add, &squares, 0.0));
        };
        let (input, clock) = (self.model.inputs[index].clone(), self.model.clock);
        let before = (input.kind == InputKind::Hold).then(|| self.delayed_input(index, None));
        let graph = &mut self.model.graph;
        let length = if lengths.iter().all(|length| (length / lengths[0] - 1.0).abs() < 1e-9) {
            graph.number(lengths[0])
        } else {
            let ends = lengths[..lengths.len() - 1]
                .iter()
                .scan(0.0, |time, length| Some(std::mem::replace(time, *time + length) + length));
            let (knots, elapsed) = (graph.add_array(ends.collect()), graph.sub(clock.now, clock.start));
            let (cell, lengths) = (graph.insert(Node::Stair(Stair::Cell(knots), elapsed)), graph.add_array(lengths));
            graph.insert(Node::Gather(lengths, cell))
        };
        let change = before.map_or(input.slope, |before| graph.sub(input.level, before));
        let square = graph.mul(change, change);
        let rate = graph.binary(if before.is_some() { Binary::Div } else { Binary::Mul }, square, length);
        let within = self.integral(key, rate)?;
        if input.previous.is_none() && self.model.role == Role::OpenLoop {
            return Ok(within);
        }
        let (previous, is_given) = (self.plan_leaf(input.values.end), self.plan_leaf(input.values.end + 1));
        let graph = &mut self.model.graph;
        let first = graph.sub(input.level, previous);
        let first = graph.mul(first, first);
        let first = graph.mul(is_given, first);
        self.at_one_time(key, "initial", &[first]).map(|first| self.model.graph.add(within, first))
    }
}
