//! What an NLP's variables stand for: a point of the search space, and a course of the states.

use super::assembler::Unit;
use super::stages::MultipleShooting;
use crate::ocp::encoding::Encoding;
use crate::ocp::prediction::Prediction;
use crate::optim::{Placement, Space};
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

    /// The states at the stops.
    pub fn predict(&self, variables: &[f64], prediction: &mut Prediction) {
        let states = self.compiled.model.states.len();
        prediction.clear(self.runner.scenarios.len(), states);
        for scenario in 0..self.runner.scenarios.len() {
            for (time, stage) in self.grid.times.iter().zip(&self.assembly.dims.stages[1..]) {
                let own = variables[stage.variable + scenario * self.units.len()..].iter().zip(&self.units[..states]);
                prediction.push(
                    scenario,
                    time + self.runner.lateness,
                    own.map(|(variable, unit)| unit.value(*variable)),
                );
            }
        }
    }

    pub(super) fn prediction(&self, variables: &[f64]) -> Prediction {
        let mut prediction = Prediction::default();
        self.predict(variables, &mut prediction);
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
        let durations = self.assembly.duration_variables();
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
            // Each interval takes a share of the time that is left.
            let mut left: f64 = durations.iter().map(|&at| variables[at]).sum();
            for (axis, &at) in encoding.shares.iter().flat_map(Range::clone).zip(&durations) {
                point[axis] = space.axes[axis].to_scaled(variables[at] / left);
                left -= variables[at];
            }
            point
        })
    }
}
