//! What a plant shows, and what is uncertain about it.

use super::Model;
use crate::expr::Id;
use crate::problem::EstimatorKind;

/// The steps that moving-horizon estimation looks back over.
const WINDOW: usize = 10;

#[derive(Clone, Debug)]
pub struct Sensor {
    pub name: String,
    pub noise: Option<f64>,
    /// In a fit, a noise that is no one number.
    pub varying_noise: Option<Id>,
    /// Whether a fit compares the logarithms of its readings.
    pub is_logarithmic: bool,
    /// Its place among the states and then the signals, as in a trajectory.
    pub column: usize,
    /// Its place in the results of a plant or an observer.
    pub reading: usize,
    /// For an observer of a sensor that rounds: the place of the step between two readings. `reading` is then not rounded.
    pub resolution: Option<usize>,
    /// Readings that differ by this are the same.
    pub period: Option<f64>,
}

impl Sensor {
    /// What a fit makes of the model's value and a reading, in the unit of the noise.
    pub fn error(&self, value: f64, reading: f64) -> f64 {
        if self.is_logarithmic { (value / reading).ln() } else { self.difference(value, reading) }
    }

    /// `value - other`, the short way round.
    pub fn difference(&self, value: f64, other: f64) -> f64 {
        let difference = value - other;
        self.period.map_or(difference, |period| difference - period * (difference / period).round())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    State(usize),
    Constant(usize),
}

#[derive(Clone, Debug)]
pub struct Estimated {
    pub name: String,
    pub place: Place,
    pub spread: f64,
    pub drift: f64,
    pub bounds: (f64, f64),
}

impl Model {
    pub fn sensor_node(&self, sensor: &Sensor) -> Id {
        let signal = sensor.column.checked_sub(self.written_states().len());
        signal.map_or_else(|| self.components[sensor.column].leaf, |signal| self.outputs.signals[signal].node)
    }

    /// The steps in the window, under moving-horizon estimation.
    pub fn window(&self) -> Option<usize> {
        (self.settings.mpc.estimator == EstimatorKind::Mhe)
            .then(|| self.settings.mpc.window.map_or(WINDOW, |steps| steps.0 as usize))
    }
}
