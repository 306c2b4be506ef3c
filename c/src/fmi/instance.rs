//! One instance: the standard's state machine around a controller, for both versions.

use super::sampler::Sampler;
use crate::block::{Block, borrowed, merge};
use crate::status::{Failure, NMPC_ERROR_INVALID, NMPC_UNCONFIRMED, Result, status_of};
use nmpc_mads::embed::{Causality, Manifest, Variable, variables};
use std::ffi::c_int;
use std::path::PathBuf;

/// Two times are the same if they differ by less than this share of a communication step, which allows for rounding.
const SAME_TIME: f64 = 1e-3;
/// A communication step of this many periods has left out a sample.
const TOO_LONG: f64 = 1.5;
/// A warning may quote a parameter, which every step could change.
const MOST_WARNINGS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Instantiated,
    Initialising,
    Stepping,
    /// Also after an error.
    Terminated,
}

pub struct Instance {
    resources: PathBuf,
    manifest: Manifest,
    variables: Vec<Variable>,
    block: Block,
    pub phase: Phase,
    pub time: f64,
    stop_time: Option<f64>,
    sampler: Sampler,
    readings: Vec<f64>,
    status: c_int,
    /// The parameters that were set before the first step, and those that the controller has yet to be given.
    initial: Vec<(String, f64)>,
    changed: Vec<(String, f64)>,
    has_warned_of_long_steps: bool,
    /// The warnings about the problem that `export` or the log has shown.
    known_warnings: Vec<String>,
    /// What has yet to be logged.
    pub warnings: Vec<String>,
}

impl Instance {
    pub fn new(resources: PathBuf, token: &str) -> Result<Instance> {
        let manifest = Manifest::read(&resources)?;
        if token != manifest.token {
            return Err(Failure::invalid("the description and the resources are not those of one FMU"));
        }
        let block = Block::new(manifest.controller(&resources, &[])?)?;
        Ok(Instance {
            resources,
            manifest,
            variables: variables(&block.ports),
            readings: block.ports.readings.iter().map(|port| port.start).collect(),
            known_warnings: block.controller.warnings(),
            block,
            phase: Phase::Instantiated,
            time: 0.0,
            stop_time: None,
            sampler: Sampler::default(),
            status: NMPC_UNCONFIRMED,
            initial: Vec::new(),
            changed: Vec::new(),
            has_warned_of_long_steps: false,
            warnings: Vec::new(),
        })
    }

    pub fn reset(&mut self) -> Result<()> {
        Instance::new(self.resources.clone(), &self.manifest.token).map(|new| *self = new)
    }

    fn expect(&self, phases: &[Phase]) -> Result<()> {
        let state = match self.phase {
            phase if phases.contains(&phase) => return Ok(()),
            Phase::Instantiated => "before initialisation",
            Phase::Initialising => "during initialisation",
            Phase::Stepping => "after initialisation",
            Phase::Terminated => "after termination or an error",
        };
        Err(Failure::invalid(format!("this call is not allowed {state}")))
    }

    pub fn set_up(&mut self, start_time: f64, stop_time: Option<f64>) -> Result<()> {
        self.expect(&[Phase::Instantiated])?;
        (self.time, self.stop_time) = (start_time, stop_time);
        if start_time.is_finite() { Ok(()) } else { Err(Failure::invalid("the start time must be finite")) }
    }

    /// Goes on to a phase from the one before it.
    pub fn enter(&mut self, phase: Phase) -> Result<()> {
        self.expect(&[match phase {
            Phase::Terminated => Phase::Stepping,
            Phase::Stepping => Phase::Initialising,
            _ => Phase::Instantiated,
        }])?;
        if phase == Phase::Stepping {
            self.take_parameters()?;
        }
        self.phase = phase;
        Ok(())
    }

    /// Parameters are taken together, since a pair of bounds may make sense only so. Before the first step, the controller is
    /// built again, so that its first estimate follows them too.
    fn take_parameters(&mut self) -> Result<()> {
        if self.changed.is_empty() {
            return Ok(());
        }
        let changed = std::mem::take(&mut self.changed);
        if self.block.answer().is_ok() {
            return self.block.set(&borrowed(&changed));
        }
        changed.iter().for_each(|(name, value)| merge(&mut self.initial, name, *value));
        self.block = Block::new(self.manifest.controller(&self.resources, &borrowed(&self.initial))?)?;
        Ok(())
    }

    fn variable(&self, reference: u32) -> Result<&Variable> {
        let unknown = || Failure::invalid(format!("no variable has the value reference {reference}"));
        self.variables.get(reference as usize).ok_or_else(unknown)
    }

    fn parameter(&self, index: usize) -> f64 {
        let port = &self.block.ports.constants[index];
        self.changed.iter().find(|own| own.0 == port.name).map_or(port.start, |own| own.1)
    }

    pub fn real(&mut self, reference: u32) -> Result<f64> {
        let causality = self.variable(reference)?.causality;
        let is_calculated = !matches!(causality, Causality::Time | Causality::Reading(_) | Causality::Constant(_));
        if is_calculated && matches!(self.phase, Phase::Initialising | Phase::Stepping) {
            self.take_parameters()?;
        }
        let estimate = |index: usize| self.block.controller.estimates().nth(index).unwrap_or((f64::NAN, f64::NAN));
        Ok(match causality {
            Causality::Time => self.time,
            Causality::Reading(index) => self.readings[index],
            Causality::Input(index) => {
                self.block.answer().map_or(self.block.ports.inputs[index].start, |step| step.inputs[index])
            }
            Causality::Estimate(index) => estimate(index).0,
            Causality::Spread(index) => estimate(index).1,
            Causality::Constant(index) | Causality::DerivedConstant(index) => self.parameter(index),
            Causality::Status => return Err(Failure::invalid("the status is an integer")),
        })
    }

    pub fn integer(&mut self, reference: u32) -> Result<c_int> {
        match self.variable(reference)? {
            Variable { causality: Causality::Status, .. } => Ok(self.status),
            Variable { name, .. } => Err(Failure::invalid(format!("`{name}` is not an integer"))),
        }
    }

    pub fn set_real(&mut self, reference: u32, value: f64) -> Result<()> {
        self.expect(&[Phase::Instantiated, Phase::Initialising, Phase::Stepping])?;
        let Variable { name, causality, .. } = self.variable(reference)?;
        match *causality {
            Causality::Reading(index) => self.readings[index] = value,
            // Importers set every parameter, and one that keeps its value must not replace those of the scenarios.
            Causality::Constant(index) if value == self.parameter(index) => {}
            Causality::Constant(index) if value.is_finite() => {
                merge(&mut self.changed, &self.block.ports.constants[index].name, value)
            }
            Causality::Constant(_) => return Err(Failure::invalid(format!("`{name}` must be finite, not {value}"))),
            _ => return Err(Failure::invalid(format!("`{name}` is neither an input nor a parameter"))),
        }
        Ok(())
    }

    fn check_step(&self, time: f64, length: f64) -> Result<()> {
        let rounding = SAME_TIME * length + f64::EPSILON * time.abs();
        Err(Failure::invalid(if !(length > 0.0 && (time + length).is_finite()) {
            format!("a step from {time} cannot have the length {length}")
        } else if time < self.time - rounding {
            format!("the step from {time} would repeat time, since the last one ended at {}", self.time)
        } else if let Some(stop) = self.stop_time.filter(|&stop| time + length > stop + rounding) {
            format!("the step to {} goes past the stop time {stop}", time + length)
        } else {
            return Ok(());
        }))
    }

    pub fn step(&mut self, time: f64, length: f64) -> Result<()> {
        self.expect(&[Phase::Stepping])?;
        self.check_step(time, length)?;
        self.take_parameters()?;
        let period = self.block.ports.period;
        if length > TOO_LONG * period && !std::mem::replace(&mut self.has_warned_of_long_steps, true) {
            self.warnings.push(format!(
                "the step of {length} holds the outputs for longer than the controller's period of {period}"
            ));
        }
        if self.sampler.is_due(time, length, period) {
            self.sample(time);
            self.sampler.note(time, period);
            self.note_new_warnings();
        }
        self.time = time + length;
        Ok(())
    }

    /// A parameter can bring one, as when it replaces the values that scenarios gave it.
    fn note_new_warnings(&mut self) {
        for warning in self.block.controller.warnings() {
            if !self.known_warnings.contains(&warning) && self.known_warnings.len() < MOST_WARNINGS {
                self.known_warnings.push(warning.clone());
                self.warnings.push(warning);
            }
        }
    }

    /// Readings that the controller refuses leave the outputs as they were. Trouble is logged as it begins.
    fn sample(&mut self, time: f64) {
        let before = self.status;
        match self.block.step(time, &self.readings) {
            Ok(step) => {
                self.status = status_of(step);
                let trouble = step.message.iter().filter(|_| self.status > NMPC_UNCONFIRMED && self.status != before);
                self.warnings.extend(trouble.chain(&step.warnings).map(|message| format!("at {time}: {message}")));
            }
            Err(Failure { message, .. }) => {
                self.status = NMPC_ERROR_INVALID;
                self.warnings
                    .extend((self.status != before).then(|| format!("at {time}: {message}; the outputs are held")));
            }
        }
    }
}
