//! The readings of all experiments, in the order of the residuals.

use crate::model::Model;

/// A reading varies about its mean by at least this share of its size, so that a constant one has a scale too.
const LEAST_VARIATION: f64 = 1e-3;

#[derive(Clone, Copy)]
pub struct Reading {
    pub sensor: usize,
    pub scenario: usize,
    pub time: f64,
    pub value: f64,
    /// That of its sensor, if the file states it as a number.
    pub noise: Option<f64>,
    /// Whether it varies instead, so that the reading has two rows.
    pub has_varying_noise: bool,
}

impl Reading {
    pub fn rows(&self) -> usize {
        1 + usize::from(self.has_varying_noise)
    }
}

pub fn readings(model: &Model) -> impl Iterator<Item = Reading> {
    let (sensors, data) = (&model.estimation.sensors, model.estimation.data.iter());
    let experiments = data.flat_map(|data| (0..model.layout.scenarios).map(|index| (index, data.experiment(index))));
    let all = experiments.flat_map(move |(scenario, own)| {
        own.readings.iter().enumerate().map(move |(at, &value)| {
            let (row, sensor) = (at / sensors.len(), at % sensors.len());
            let (noise, has_varying_noise) = (sensors[sensor].noise, sensors[sensor].varying_noise.is_some());
            Reading { sensor, scenario, time: own.times[row], value, noise, has_varying_noise }
        })
    });
    all.filter(|own| !own.value.is_nan())
}

/// The norm of the readings about their means, each over its noise.
pub fn data_size(model: &Model) -> f64 {
    let compared = |own: Reading| match model.estimation.sensors[own.sensor].is_logarithmic {
        true => Reading { value: own.value.ln(), ..own },
        false => own,
    };
    let mut sums = vec![0.0; model.estimation.sensors.len()];
    let mut counts = sums.clone();
    for Reading { sensor, value, .. } in readings(model).map(compared) {
        sums[sensor] += value;
        counts[sensor] += 1.0;
    }
    let square = |Reading { sensor, value, noise, .. }| {
        let away = (value - sums[sensor] / counts[sensor]).abs().max(LEAST_VARIATION * value.abs());
        (away / noise.unwrap_or(1.0)).powi(2)
    };
    Some(readings(model).map(compared).map(square).sum::<f64>().sqrt()).filter(|size| *size > 0.0).unwrap_or(1.0)
}
