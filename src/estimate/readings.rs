//! The readings of one instant: what they were expected to be, and how much each is to be trusted.

use super::belief::{Belief, Root};
use super::gate::Gate;
use super::image::Image;
use super::observer::{Observer, Output};
use crate::model::Sensor;
use crate::sim::Leg;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// A sensor with no `noise` is taken to be exact to this share of its range, which allows for the integrator's error.
const EXACT: f64 = 1e-6;
/// An error that is uniform over a step has the variance of the step's square over this.
const UNIFORM: f64 = 12.0;

/// A reading that has been admitted.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    pub sensor: usize,
    pub value: f64,
    pub noise: f64,
    /// What a moving horizon takes the sensor to be, if its own derivative says nothing.
    #[serde(default)]
    pub regression: Option<Regression>,
}

/// The linear function of an estimate that is nearest to a sensor over the sigma points.
#[derive(Clone, Serialize, Deserialize)]
pub struct Regression {
    pub offset: f64,
    pub gradient: DVector<f64>,
}

/// What a belief says of the sensors.
pub struct Expectation {
    root: Root,
    image: Image,
    pub mean: DVector<f64>,
    /// The standard deviation of each sensor's signal, and that of a reading about the signal.
    spreads: Vec<f64>,
    noises: Vec<f64>,
}

impl Expectation {
    pub fn new(observer: &mut Observer, instant: &Leg, belief: &Belief, gates: &mut [Gate]) -> Expectation {
        let root = belief.root();
        let image = observer.transform(instant, Output::Readings, &belief.mean, &root.columns);
        let (mean, spreads) = (image.mean(), image.spreads());
        let rounds = observer.model().estimation.sensors.iter().any(|own| own.resolution.is_some());
        let centre = || DMatrix::from_column_slice(belief.mean.len(), 1, belief.mean.as_slice());
        let steps = rounds.then(|| observer.evaluate(instant, &centre(), Output::Resolutions));
        let noise = |(i, (sensor, gate)): (usize, (&Sensor, &mut Gate))| {
            let exact = (EXACT * gate.note_range(mean[i], spreads[i])).max(1e-100);
            sensor.noise.unwrap_or(exact).hypot(steps.as_ref().map_or(0.0, |steps| steps[i] / UNIFORM.sqrt()))
        };
        let noises = observer.model().estimation.sensors.iter().zip(gates).enumerate().map(noise).collect();
        Expectation { root, image, mean, spreads, noises }
    }

    /// The standard deviation of a reading from its prediction.
    pub fn deviation(&self, sensor: usize) -> f64 {
        self.spreads[sensor].hypot(self.noises[sensor])
    }

    pub fn reading(&self, sensor: usize, value: f64) -> Reading {
        Reading { sensor, value, noise: self.noises[sensor], regression: None }
    }

    /// The unscented filter's update of the belief that this was made from.
    pub fn update(&self, belief: &mut Belief, readings: &[Reading]) {
        let image = self.image.rows(&readings.iter().map(|own| own.sensor).collect::<Vec<usize>>());
        let column = |of: &dyn Fn(&Reading) -> f64| DVector::from_iterator(readings.len(), readings.iter().map(of));
        let noise = image.scatter() + DMatrix::from_diagonal(&column(&|own| own.noise * own.noise));
        belief.update((&self.root.columns, &image.jacobian), &noise, &column(&|own| own.value - self.mean[own.sensor]));
    }

    /// For a sensor that is flat at the mean but not over the sigma points, as a threshold is: takes it as the filter does.
    pub fn regress(&self, belief: &Belief, reading: &mut Reading) {
        let Some(gradient) = self.root.gradient(&self.image.jacobian.row(reading.sensor).transpose()) else { return };
        let offset = self.mean[reading.sensor] - gradient.dot(&belief.mean);
        reading.noise = reading.noise.hypot(self.image.rows(&[reading.sensor]).scatter()[0].sqrt());
        reading.regression = Some(Regression { offset, gradient });
    }
}
