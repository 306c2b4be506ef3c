//! Integrates an FMU for model exchange: Dormand and Prince's pair with error control, and its state and time events.

use super::binding::{Fmu, Vector};
use crate::sim::{ERROR_WEIGHTS, STAGES, Stage};

const RTOL: f64 = 1e-9;
/// Errors count against a state's size, down to this share of the largest that it has been.
const FLOOR: f64 = 1e-3;
/// They also count against this share of its nominal value, so that a state at rest need not follow its rounding noise.
/// The share is small because an FMU that knows no nominal value says 1, however small the state.
const NOMINAL_FLOOR: f64 = 1e-4;
/// A step is a little shorter than its error allows, and changes within these factors.
const SAFETY: f64 = 0.9;
const LEAST_FACTOR: f64 = 0.2;
const GREATEST_FACTOR: f64 = 5.0;
/// A step grows by up to this factor to reach a stop, which avoids a sliver.
const STRETCH: f64 = 1.01;
/// An event is located to this share of the time.
const LOCATION: f64 = 1e-13;
/// For one stretch between samples. A stiff model, or one that chatters, runs into the first.
const MOST_STEPS: usize = 1_000_000;
const MOST_ROUNDS: usize = 1_000;

/// One attempt at a step.
struct Trial {
    end: f64,
    states: Vec<f64>,
    /// 1 is the limit.
    error: f64,
    has_crossed: bool,
    /// What the FMU said, if it discarded the step.
    refusal: Option<String>,
}

impl Trial {
    fn failed(end: f64, refusal: Option<String>) -> Trial {
        Trial { end, states: Vec::new(), error: f64::INFINITY, has_crossed: false, refusal }
    }

    /// The error is of the fifth order in the length.
    fn next_length(&self, start: f64) -> f64 {
        (self.end - start) * (SAFETY * self.error.powf(-0.2)).clamp(LEAST_FACTOR, GREATEST_FACTOR)
    }
}

#[derive(Default)]
pub struct Integrator {
    time: f64,
    pub states: Vec<f64>,
    largest: Vec<f64>,
    nominals: Vec<f64>,
    indicators: Vec<f64>,
    length: f64,
    next_event: f64,
}

impl Integrator {
    /// The FMU has just been initialised.
    pub fn new(fmu: &mut Fmu, time: f64) -> Result<Integrator, String> {
        let (states, indicators) = fmu.counts()?;
        let (states, indicators) = (vec![0.0; states], vec![0.0; indicators]);
        let mut own = Integrator {
            time,
            largest: states.clone(),
            nominals: states.clone(),
            states,
            indicators,
            length: f64::INFINITY,
            next_event: 0.0,
        };
        own.finish_event(fmu)?;
        own.read_nominals(fmu);
        Ok(own)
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
        let mut has_new_nominals = false;
        for _ in 0..MOST_ROUNDS {
            let update = fmu.update().map_err(|cause| format!("{cause} at t = {}", self.time))?;
            has_new_nominals |= update.has_new_nominals;
            if !update.needs_another {
                self.next_event = update.next_event;
                fmu.enter("EnterContinuousTimeMode")?;
                if has_new_nominals {
                    self.read_nominals(fmu);
                }
                fmu.read(Vector::States, &mut self.states)?;
                return fmu.read(Vector::Indicators, &mut self.indicators);
            }
        }
        Err(format!("an event does not settle at t = {}", self.time))
    }

    /// FMUs that leave out the function get the standard's default.
    fn read_nominals(&mut self, fmu: &mut Fmu) {
        let is_read = fmu.read(Vector::Nominals, &mut self.nominals).is_ok();
        for nominal in &mut self.nominals {
            *nominal = if is_read && nominal.is_normal() { nominal.abs() } else { 1.0 };
        }
    }

    /// Leaves the FMU at the step's end.
    fn attempt(&self, fmu: &mut Fmu, end: f64) -> Result<Trial, String> {
        let (length, mut rates, mut point) = (end - self.time, Vec::<Vec<f64>>::new(), self.states.clone());
        let along = |rates: &[Vec<f64>], weights: &[f64], i: usize| {
            length * rates.iter().zip(weights).map(|(rate, weight)| weight * rate[i]).sum::<f64>()
        };
        for Stage { node: share, weights } in STAGES {
            point.iter_mut().enumerate().for_each(|(i, value)| *value = self.states[i] + along(&rates, weights, i));
            if point.iter().any(|value| !value.is_finite()) {
                return Ok(Trial::failed(end, None));
            }
            let mut rate = vec![0.0; point.len()];
            fmu.set_point(if share == 1.0 { end } else { self.time + share * length }, &point)?;
            fmu.read(Vector::Rates, &mut rate)?;
            rates.push(rate);
        }
        let floor = |i: usize| (FLOOR * self.largest[i]).max(NOMINAL_FLOOR * self.nominals[i]);
        let size = |i: usize| point[i].abs().max(self.states[i].abs()).max(floor(i));
        let errors = (0..point.len()).map(|i| along(&rates, &ERROR_WEIGHTS, i).abs() / (RTOL * size(i)));
        let error = errors.map(|error| if error.is_nan() { f64::INFINITY } else { error }).fold(0.0, f64::max);
        let mut indicators = self.indicators.clone();
        fmu.read(Vector::Indicators, &mut indicators)?;
        let has_crossed = indicators.iter().zip(&self.indicators).any(|(new, old)| (*new > 0.0) != (*old > 0.0));
        Ok(Trial { end, states: point, error, has_crossed, refusal: None })
    }

    /// With `Discard`, an FMU asks for a shorter step.
    fn trial(&self, fmu: &mut Fmu, end: f64) -> Result<Trial, String> {
        self.attempt(fmu, end)
            .or_else(|cause| if fmu.has_discarded { Ok(Trial::failed(end, Some(cause))) } else { Err(cause) })
    }

    /// The step that ends just past the first crossing before `end`, or else one on the way that failed.
    fn locate(&self, fmu: &mut Fmu, mut end: f64, instant: f64) -> Result<Trial, String> {
        let mut before = self.time;
        while end - before > instant {
            let middle = self.trial(fmu, (before + end) / 2.0)?;
            if middle.refusal.is_some() {
                return Ok(middle);
            }
            (before, end) = if middle.has_crossed { (before, middle.end) } else { (middle.end, end) };
        }
        self.trial(fmu, end).map(|trial| Trial { has_crossed: true, ..trial })
    }

    fn accept(&mut self, fmu: &mut Fmu, trial: Trial) -> Result<(), String> {
        self.largest.iter_mut().zip(&trial.states).for_each(|(largest, value)| *largest = largest.max(value.abs()));
        (self.time, self.states) = (trial.end, trial.states);
        if fmu.complete_step()? || trial.has_crossed || self.time >= self.next_event {
            self.event(fmu, |_| Ok(()))
        } else {
            fmu.read(Vector::Indicators, &mut self.indicators)
        }
    }

    pub fn advance(&mut self, fmu: &mut Fmu, until: f64) -> Result<(), String> {
        let instant = LOCATION * until.abs().max(until - self.time);
        for _ in 0..MOST_STEPS {
            if self.time >= until {
                return Ok(());
            }
            // A planned event that only rounding sets apart from a sample comes before it.
            let stop = if self.next_event <= until + instant { self.next_event.max(self.time) } else { until };
            let end = if self.time + STRETCH * self.length < stop { self.time + self.length } else { stop };
            let mut trial = self.trial(fmu, end)?;
            let (wanted, is_sound) = (trial.next_length(self.time), trial.error <= 1.0);
            self.length = if end == stop && is_sound { wanted.max(self.length) } else { wanted };
            if is_sound && trial.has_crossed {
                trial = self.locate(fmu, end, instant)?;
                self.length = if trial.refusal.is_some() { trial.next_length(self.time) } else { self.length };
            }
            if is_sound && trial.refusal.is_none() {
                self.accept(fmu, trial)?;
            } else if trial.end - self.time <= instant {
                let cause = trial.refusal.map(|cause| format!(": {cause} for every step")).unwrap_or_default();
                return Err(format!("its states cannot be integrated past t = {}{cause}", self.time));
            }
        }
        Err(format!("it takes over {MOST_STEPS} steps at t = {}; if it is stiff, use co-simulation", self.time))
    }
}
