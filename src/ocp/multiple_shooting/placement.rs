//! What a chain's variables stand for: a point of the search space, and a course of the states.

use super::assembler::Unit;
use super::stages::Stages;
use crate::ocp::encoding::Encoding;
use crate::ocp::prediction::Prediction;
use crate::optim::{Placement, Space};
use crate::sim::segment_start;

impl Stages<'_> {
    /// For each state at the start of a segment of multiple shooting, in the plan's order: its variable and its unit.
    pub(super) fn joints(&self) -> impl Iterator<Item = (usize, Unit)> {
        let (model, (start, end)) = (&self.compiled.model, self.runner.horizon);
        let (states, segments) = (model.states.len(), model.layout.segments - 1);
        (0..model.layout.size - model.layout.segment_states).map(move |joint| {
            let (state, segment, scenario) = (joint % states, joint / states % segments + 1, joint / states / segments);
            let link = &self.wiring.links.links[self.stops.nearest(segment_start(model, segment, start, end)) + 1];
            (link.variable + scenario * self.units.len() + state, self.units[state])
        })
    }

    /// The states at the stops.
    pub fn predict(&self, variables: &[f64], prediction: &mut Prediction) {
        let states = self.compiled.model.states.len();
        prediction.clear(self.runner.scenarios.len(), states);
        for scenario in 0..self.runner.scenarios.len() {
            for (time, link) in self.stops.times.iter().zip(&self.wiring.links.links[1..]) {
                let own = variables[link.variable + scenario * self.units.len()..].iter().zip(&self.units[..states]);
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
            for (&time, link) in self.stops.times.iter().zip(&self.wiring.links.links[1..]).skip(1) {
                let own = variables[link.variable + scenario * self.units.len()..].iter_mut().zip(&self.units);
                own.zip(prediction.at(scenario, time))
                    .for_each(|((variable, unit), value)| *variable = unit.variable(value));
            }
        }
    }

    /// `point` supplies the axes that the chain leaves alone.
    pub fn placement<'e>(&self, encoding: &'e Encoding, space: &Space, point: &[f64]) -> Placement<'e> {
        let unknowns = self.wiring.unknowns.iter().map(|unknown| (unknown.copies[0], unknown.unit));
        let sources = self.axes.iter().copied().zip(unknowns).chain(encoding.joints.clone().zip(self.joints()));
        let (sources, space, point): (Vec<_>, _, _) = (sources.collect(), space.clone(), point.to_vec());
        Box::new(move |variables| {
            let mut point = point.clone();
            for &(axis, (variable, unit)) in &sources {
                let value = unit.value(variables[variable]);
                point[axis] = space.axes[axis].to_scaled(if encoding.joints.contains(&axis) {
                    value
                } else {
                    encoding.rank_of(axis, value)
                });
            }
            point
        })
    }
}
