//! Keeps wild readings away from the estimate, without locking out a real change. Nothing here depends on a sensor's zero.

use super::RESOLVED;
use serde::{Deserialize, Serialize};

/// A reading is wild beyond this many standard deviations of its prediction. That allows for a model that is too sure.
const WILD: f64 = 20.0;
/// So many plausible wild readings in a row are a change of the plant.
const REPEATS: u32 = 3;
/// A wild reading is plausible within this many standard deviations, or this many times the sensor's range.
const PLAUSIBLE_DEVIATIONS: f64 = 1000.0;
const PLAUSIBLE_RANGES: f64 = 100.0;
/// So is one within this many ranges that carries on from the last and differs from it. A failed sensor repeats one number.
const MOVING_RANGES: f64 = 1e6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Ordinary,
    Wild,
    /// The readings have been wild for long enough to show that it is the estimate that is wrong.
    Change,
}

/// What is remembered of one sensor.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Gate {
    /// The plausible wild readings in a row.
    streak: u32,
    /// Whether the last reading was refused.
    pub was_refused: bool,
    #[serde(default)]
    last_wild: Option<f64>,
    /// The first prediction, and the furthest that any has been from it or been uncertain by.
    #[serde(default)]
    origin: Option<f64>,
    #[serde(default)]
    range: f64,
}

impl Gate {
    /// Notes a prediction and its standard deviation, and returns how far the sensor's signal is known to vary.
    pub fn note_range(&mut self, predicted: f64, spread: f64) -> f64 {
        if predicted.is_finite() && spread.is_finite() {
            let moved = (predicted - *self.origin.get_or_insert(predicted)).abs();
            self.range = self.range.max(moved).max(spread).max(RESOLVED * predicted.abs());
        }
        self.range
    }

    /// `deviation` is that of a reading from its prediction.
    pub fn judge(&mut self, reading: f64, predicted: f64, deviation: f64) -> Verdict {
        let surprise = (reading - predicted).abs();
        if surprise <= WILD * deviation {
            (self.streak, self.last_wild) = (0, None);
            return Verdict::Ordinary;
        }
        let range = self.range.max(deviation);
        let carries_on = |last: f64| reading != last && (reading - last).abs() < surprise.max((last - predicted).abs());
        let is_moving = surprise <= MOVING_RANGES * range && self.last_wild.is_none_or(carries_on);
        let is_plausible = is_moving || surprise <= (PLAUSIBLE_DEVIATIONS * deviation).max(PLAUSIBLE_RANGES * range);
        self.streak = if is_plausible { self.streak.saturating_add(1) } else { 0 };
        self.last_wild = Some(reading).filter(|reading| reading.is_finite());
        match self.streak {
            ..REPEATS => Verdict::Wild,
            REPEATS => Verdict::Change,
            _ => Verdict::Ordinary,
        }
    }
}
