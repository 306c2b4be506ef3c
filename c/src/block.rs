//! A controller whose values have fixed places, and that gathers what the next step is to be told.
//!
//! A step is then exactly a line of `control`: the time since the last one passed under the old constants and forecasts.

use crate::status::{Failure, Result};
use nmpc_mads::embed::{InOrder, Ports};
use nmpc_mads::{ControlStep, Controller};
use std::path::Path;

pub struct Block {
    pub controller: Controller,
    /// With the constants that are waiting.
    pub ports: Ports,
    constants: Vec<(String, f64)>,
    forecasts: Vec<(String, Vec<f64>, Vec<f64>)>,
    applied: Vec<f64>,
    has_answer: bool,
}

pub fn borrowed(constants: &[(String, f64)]) -> Vec<(&str, f64)> {
    constants.iter().map(|(name, value)| (name.as_str(), *value)).collect()
}

/// The last value of a constant is the only one that counts.
pub fn merge(constants: &mut Vec<(String, f64)>, name: &str, value: f64) {
    constants.retain(|own| own.0 != name);
    constants.push((name.into(), value));
}

impl Block {
    pub fn new(controller: Controller) -> Result<Block> {
        let ports = controller.ports_with(&[])?;
        let applied = vec![f64::NAN; ports.inputs.len()];
        Ok(Block { controller, ports, constants: Vec::new(), forecasts: Vec::new(), applied, has_answer: false })
    }

    fn check_ports(&self, ports: &Ports) -> Result<()> {
        let cause = "that changes the size of an array, which the caller's arrays cannot follow; change it before the controller is made";
        if ports.match_those_of(&self.ports) { Ok(()) } else { Err(Failure::invalid(cause)) }
    }

    pub fn set(&mut self, constants: &[(&str, f64)]) -> Result<()> {
        let mut all = self.constants.clone();
        constants.iter().for_each(|&(name, value)| merge(&mut all, name, value));
        let ports = self.controller.ports_with(&borrowed(&all))?;
        self.check_ports(&ports)?;
        (self.constants, self.ports) = (all, ports);
        Ok(())
    }

    pub fn forecast(&mut self, table: &str, x: &[f64], y: &[f64]) -> Result<()> {
        self.controller.check_forecast(table, x, y)?;
        self.forecasts.push((table.into(), x.into(), y.into()));
        Ok(())
    }

    /// One for each input.
    pub fn note_applied(&mut self, applied: &[f64]) -> Result<()> {
        if let Some((port, value)) = self.ports.inputs.iter().zip(applied).find(|own| own.1.is_infinite()) {
            return Err(Failure::invalid(format!("the applied `{}` must be finite, not {value}", port.name)));
        }
        self.applied.copy_from_slice(applied);
        Ok(())
    }

    fn forget_what_waits(&mut self) {
        self.constants.clear();
        self.forecasts.clear();
        self.applied.fill(f64::NAN);
    }

    pub fn step(&mut self, time: f64, readings: &[f64]) -> Result<&ControlStep> {
        let constants = borrowed(&self.constants);
        let tables: Vec<_> = self.forecasts.iter().map(|(name, x, y)| (name.as_str(), &x[..], &y[..])).collect();
        self.controller
            .observe(&InOrder { readings, applied: &self.applied }.at(time).set(&constants).tables(&tables))?;
        self.forget_what_waits();
        self.has_answer = true;
        Ok(self.controller.last_answer())
    }

    pub fn answer(&self) -> Result<&ControlStep> {
        self.has_answer
            .then(|| self.controller.last_answer())
            .ok_or_else(|| Failure::invalid("there has been no step yet"))
    }

    pub fn resume(&mut self, path: &Path) -> Result<()> {
        let mut controller = self.controller.clone();
        controller.resume(path)?;
        let ports = controller.ports_with(&[])?;
        self.check_ports(&ports)?;
        (self.controller, self.ports, self.has_answer) = (controller, ports, false);
        self.forget_what_waits();
        Ok(())
    }
}
