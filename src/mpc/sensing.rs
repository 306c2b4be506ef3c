//! What a simulated plant shows its controller: the sensors, or else the states, with noise.

use super::plant::Plant;
use crate::model::{Estimated, Model, Place, Scenario};
use crate::optim::Random;
use crate::solution::Estimation;

pub struct Sensing<'m> {
    controller: &'m Model,
    noise: Random,
    pub log: Estimation,
}

impl<'m> Sensing<'m> {
    pub fn new(controller: &'m Model, (plant, truth): (&Model, &Scenario), seed: u64) -> Sensing<'m> {
        let sensors =
            plant.estimation.sensors.iter().map(|sensor| (sensor.name.clone(), sensor.column, Vec::new())).collect();
        let constant = |own: &Estimated| {
            if let Place::Constant(at) = own.place { Some((own.name.clone(), truth.constants[at])) } else { None }
        };
        let log =
            Estimation { sensors, constants: controller.estimation.estimated.iter().filter_map(constant).collect() };
        // A stream of its own, so that the noise is the same whatever the search does.
        Sensing { controller, noise: Random::new(!seed), log }
    }

    pub fn read(&mut self, plant: &Plant) -> Vec<(&'m str, f64)> {
        let model = self.controller;
        if model.estimation.sensors.is_empty() {
            let states = model.written_states().iter().zip(&model.estimation.noise);
            return states
                .map(|(state, noise)| (state.name.as_str(), plant.values[&state.name] + noise * self.noise.normal()))
                .collect();
        }
        let sensors = model.estimation.sensors.iter().zip(&plant.readings);
        let readings: Vec<_> = sensors
            .map(|(own, value)| (own.name.as_str(), value + own.noise.unwrap_or(0.0) * self.noise.normal()))
            .collect();
        self.log.sensors.iter_mut().zip(&readings).for_each(|(log, reading)| log.2.push(reading.1));
        readings
    }
}
