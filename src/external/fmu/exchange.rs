//! Integrates an FMU for model exchange: Dormand and Prince's pair with error control, and its state and time events.

use super::binding::{Fmu, Vector};
use crate::sim::{ERROR_WEIGHTS, STAGES};

const RTOL: f64 = 1e-9;
/// Errors count against a state's size, down to this share of the largest that it has been.
const FLOOR: f64 = 1e-3;
/// An event is located to this share of the time.
const LOCATION: f64 = 1e-13;
/// For one stretch between samples. A stiff model, or one that chatters, runs into the first.
const MOST_STEPS: usize = 1_000_000;
const MOST_ROUNDS: usize = 1_000;

#[derive(Default)]
pub struct Integrator {
    time: f64,
    pub states: Vec<f64>,
    largest: Vec<f64>,
    indicators: Vec<f64>,
    length: f64,
    next_event: f64,
}

impl Integrator {
    /// The FMU has just been initialised.
    pub fn new(fmu: &mut Fmu, time: f64) -> Result<Integrator, String> {
        let (states, indicators) = fmu.counts()?;
        let (states, indicators) = (vec![0.0; states], vec![0.0; indicators]);
        let mut own =
            Integrator { time, largest: states.clone(), states, indicators, length: f64::INFINITY, next_event: 0.0 };
        own.finish_event(fmu).map(|()| own)
    }

    /// After `states` have been changed from outside.
    pub fn jump(&mut self, fmu: &mut Fmu) -> Result<(), String> {
        fmu.set_point(self.time, &self.states)?;
        self.event(fmu, |_| Ok(()))
    }

    /// An event, in which `change` may set any input.
    pub fn event(&mut self, fmu: &mut Fmu, change: impl FnOnce(&mut Fmu) -> Result<(), String>) -> Result<(), String> {
        fmu.enter("EnterEventMode").and_then(|()| change(fmu))?;
        self.finish_event(fmu)
    }

    fn finish_event(&mut self, fmu: &mut Fmu) -> Result<(), String> {
        for _ in 0..MOST_ROUNDS {
            let (again, next) = fmu.update().map_err(|cause| format!("{cause} at t = {}", self.time))?;
            if !again {
                self.next_event = next;
                fmu.enter("EnterContinuousTimeMode")?;
                fmu.read(Vector::States, &mut self.states)?;
                return fmu.read(Vector::Indicators, &mut self.indicators);
            }
        }
        Err(format!("an event does not settle at t = {}", self.time))
    }

    /// Leaves the FMU at the step's end. Returns the states there, the error where 1 is the limit, and whether an indicator crossed.
    fn attempt(&self, fmu: &mut Fmu, end: f64) -> Result<(Vec<f64>, f64, bool), String> {
        let (length, mut rates, mut point) = (end - self.time, Vec::<Vec<f64>>::new(), self.states.clone());
        let along = |rates: &[Vec<f64>], weights: &[f64], i: usize| {
            length * rates.iter().zip(weights).map(|(rate, weight)| weight * rate[i]).sum::<f64>()
        };
        for (share, weights) in STAGES {
            point.iter_mut().enumerate().for_each(|(i, value)| *value = self.states[i] + along(&rates, weights, i));
            if point.iter().any(|value| !value.is_finite()) {
                return Ok((point, f64::INFINITY, false));
            }
            let mut rate = vec![0.0; point.len()];
            fmu.set_point(if share == 1.0 { end } else { self.time + share * length }, &point)?;
            fmu.read(Vector::Rates, &mut rate)?;
            rates.push(rate);
        }
        let size = |i: usize| point[i].abs().max(self.states[i].abs()).max(FLOOR * self.largest[i]).max(1e-12);
        let errors = (0..point.len()).map(|i| along(&rates, &ERROR_WEIGHTS, i).abs() / (RTOL * size(i)));
        let error = errors.map(|error| if error.is_nan() { f64::INFINITY } else { error }).fold(0.0, f64::max);
        let mut indicators = self.indicators.clone();
        fmu.read(Vector::Indicators, &mut indicators)?;
        Ok((point, error, indicators.iter().zip(&self.indicators).any(|(new, old)| (*new > 0.0) != (*old > 0.0))))
    }

    pub fn advance(&mut self, fmu: &mut Fmu, until: f64) -> Result<(), String> {
        let instant = LOCATION * until.abs().max(until - self.time);
        for _ in 0..MOST_STEPS {
            if self.time >= until {
                return Ok(());
            }
            // A planned event that only rounding sets apart from a sample comes before it.
            let stop = if self.next_event <= until + instant { self.next_event.max(self.time) } else { until };
            let mut end = if self.time + 1.01 * self.length < stop { self.time + self.length } else { stop };
            let (mut point, error, has_crossed) = self.attempt(fmu, end)?;
            let wanted = (end - self.time) * (0.9 * error.powf(-0.2)).clamp(0.2, 5.0);
            self.length = if end == stop && error <= 1.0 { wanted.max(self.length) } else { wanted };
            if error > 1.0 && end - self.time <= instant {
                return Err(format!("its states cannot be integrated past t = {}", self.time));
            } else if error > 1.0 {
                continue;
            }
            if has_crossed {
                let mut before = self.time;
                while end - before > instant {
                    let middle = (before + end) / 2.0;
                    (before, end) = if self.attempt(fmu, middle)?.2 { (before, middle) } else { (middle, end) };
                }
                point = self.attempt(fmu, end)?.0;
            }
            self.largest.iter_mut().zip(&point).for_each(|(largest, value)| *largest = largest.max(value.abs()));
            (self.time, self.states) = (end, point);
            if fmu.complete_step()? || has_crossed || end >= self.next_event {
                self.event(fmu, |_| Ok(()))?;
            } else {
                fmu.read(Vector::Indicators, &mut self.indicators)?;
            }
        }
        Err(format!(
            "it takes over {MOST_STEPS} steps at t = {}; if it is stiff, export it for co-simulation",
            self.time
        ))
    }
}
