//! What an NLP's variables stand for: a point of the search space, and a course of the states.

use super::assembler::Unit;
use super::stages::MultipleShooting;
use crate::ocp::encoding::Encoding;
use crate::ocp::prediction::Prediction;
use crate::optim::{Placement, Space};
use crate::problem::InputKind;
use crate::sim::segment_start;
use std::ops::Range;

impl MultipleShooting<'_> {
    /// For each state at the start of a segment of multiple shooting, in the plan's order: its variable and its unit.
    pub(super) fn node_states(&self) -> impl Iterator<Item = (usize, Unit)> {
        let (model, (start, end)) = (&self.compiled.model, self.runner.horizon);
        let (states, segments) = (model.states.len(), model.layout.segments - 1);
        (0..model.layout.size - model.layout.segment_states).map(move |node_state| {
            let (state, segment, scenario) =
                (node_state % states, node_state / states % segments + 1, node_state / states / segments);
            let stage = &self.assembly.dims.stages[self.grid.nearest(segment_start(model, segment, start, end)) + 1];
            (stage.variable + scenario * self.units.len() + state, self.units[state])
        })
    }

    /// Adds the states at the stops, for the scenarios from `first` on.
    pub(super) fn add_prediction(&self, variables: &[f64], first: usize, prediction: &mut Prediction) {
        let states = self.compiled.model.states.len();
        for scenario in 0..self.runner.scenarios.len() {
            for (time, stage) in self.grid.times.iter().zip(&self.assembly.dims.stages[1..]) {
                let own = variables[stage.variable + scenario * self.units.len()..].iter().zip(&self.units[..states]);
                prediction.push(
                    first + scenario,
                    time + self.runner.lateness,
                    own.map(|(variable, unit)| unit.value(*variable)),
                );
            }
        }
    }

    pub(super) fn prediction(&self, variables: &[f64]) -> Prediction {
        let mut prediction = Prediction::default();
        prediction.clear(self.runner.scenarios.len(), self.compiled.model.states.len());
        self.add_prediction(variables, 0, &mut prediction);
        prediction
    }

    /// Puts the states after the first stop where they were predicted to be.
    pub(super) fn pass_through(&self, prediction: &Prediction, variables: &mut [f64]) {
        for scenario in 0..self.runner.scenarios.len() {
            for (&time, stage) in self.grid.times.iter().zip(&self.assembly.dims.stages[1..]).skip(1) {
                let own = variables[stage.variable + scenario * self.units.len()..].iter_mut().zip(&self.units);
                own.zip(prediction.at(scenario, time))
                    .for_each(|((variable, unit), value)| *variable = unit.variable(value));
            }
        }
    }

    /// `point` supplies the axes that the NLP leaves alone.
    pub fn placement<'e>(&self, encoding: &'e Encoding, space: &Space, point: &[f64]) -> Placement<'e> {
        let unknowns = self.assembly.unknowns.iter().map(|unknown| (unknown.copies[0], unknown.unit));
        let sources =
            self.axes.iter().copied().zip(unknowns).chain(encoding.node_states.clone().zip(self.node_states()));
        let (sources, space, point): (Vec<_>, _, _) = (sources.collect(), space.clone(), point.to_vec());
        let (durations, grid_end, stride) = (self.assembly.duration_variables(), self.grid_end(), self.grid.stride);
        Box::new(move |variables| {
            let mut point = point.clone();
            for &(axis, (variable, unit)) in &sources {
                let value = unit.value(variables[variable]);
                point[axis] = space.axes[axis].to_scaled(if encoding.node_states.contains(&axis) {
                    value
                } else {
                    encoding.rank_of(axis, value)
                });
            }
            if stride > 1 {
                fill_between(encoding, &space, stride, &mut point);
            }
            // Each interval takes a share of the time that is left.
            let mut left: f64 = durations.iter().map(|&at| variables[at]).sum();
            for (axis, &at) in encoding.shares.iter().flat_map(Range::clone).zip(&durations) {
                point[axis] = space.axes[axis].to_scaled(variables[at] / left);
                left -= variables[at];
            }
            match &grid_end {
                Some(end) => space.to_scaled(&end.place(encoding, variables, &space.to_values(&point))),
                None => point,
            }
        })
    }

    /// `None` if that is simply the plan's final time.
    fn grid_end(&self) -> Option<GridEnd> {
        let source = |unknown: usize| (self.assembly.unknowns[unknown].copies[0], self.assembly.unknowns[unknown].unit);
        let (model, unknowns) = (&self.compiled.model, &self.assembly.unknowns);
        let end = match model.ends_at_an_event() {
            true => self.runner.is_stretched.then_some(self.axes.len()),
            false => unknowns.iter().position(|own| own.planned == Some(model.layout.ends) && !self.tails.is_empty()),
        };
        Some(GridEnd { end: source(end?), tails: self.tails.iter().map(|tail| tail.map(source)).collect() })
    }
}

/// Gives the nodes that a coarse grid skips the values that their inputs have there.
fn fill_between(encoding: &Encoding, space: &Space, stride: usize, point: &mut [f64]) {
    for (input, values) in encoding.model.inputs.iter().zip(&encoding.values).filter(|(input, _)| input.is_gridded()) {
        let (times, axes) = (&encoding.template.numbers[input.times.clone()], &space.axes[values.clone()]);
        let own = &mut point[values.clone()];
        for node in 0..own.len() {
            let before = node - node % stride;
            let after = if input.kind == InputKind::Linear { (before + stride).min(own.len() - 1) } else { before };
            let share =
                if after > before { (times[node] - times[before]) / (times[after] - times[before]) } else { 0.0 };
            let [from, to] = [before, after].map(|at| axes[at].to_value(own[at]));
            own[node] = axes[node].clamp(axes[node].to_scaled(from + share * (to - from)));
        }
    }
}

/// The variables and the units of the end of an NLP's grid, and of each scenario's tail after that.
struct GridEnd {
    end: (usize, Unit),
    tails: Vec<Option<(usize, Unit)>>,
}

impl GridEnd {
    /// Sets the final times of a point. If the plan's grid then ends later than the NLP's, its inputs are moved onto it.
    fn place(&self, encoding: &Encoding, variables: &[f64], point: &[f64]) -> Vec<f64> {
        let (model, mut plan) = (encoding.model, encoding.decode(point));
        let (start, end) = (plan.start(), self.end.1.value(variables[self.end.0]));
        for (own, tail) in plan.numbers[model.layout.final_times()].iter_mut().zip(&self.tails) {
            *own = end + tail.map_or(0.0, |(at, unit)| unit.scale * variables[at]);
        }
        let stretched = encoding.decode(&encoding.encode_times(&plan, point));
        let (mut plan, until) = (stretched.clone(), model.earliest_end(&stretched));
        let share = (end - start) / (until - start);
        for input in model.inputs.iter().filter(|input| input.is_gridded() && share < 1.0) {
            let times = &stretched.numbers[input.times.clone()];
            for (node, &time) in times.iter().enumerate() {
                if input.free_switching {
                    plan.numbers[input.times.start + node] = start + share * (time - start);
                    continue;
                }
                let next =
                    if input.kind == InputKind::Hold { times.get(node + 1).copied().unwrap_or(until) } else { time };
                plan.numbers[input.values.start + node] =
                    input.value(&stretched, start + ((time + next) / 2.0 - start) / share);
            }
        }
        if share < 1.0 { encoding.encode(&plan) } else { encoding.encode_times(&plan, point) }
    }
}
