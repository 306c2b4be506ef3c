//! The worker that runs one instance of an unpacked FMU, and speaks the same lines as any other.

use super::binding::Fmu;
use super::description::{Description, Use, Variable};
use super::exchange::Integrator;
use super::library::claim_standard_output;
use crate::expr::split_element;
use crate::external::protocol::{Reply, Request};
use crate::problem::{Interface, limits, read_text};
use indexmap::IndexMap;
use std::io::{BufRead, Write};
use std::path::Path;

struct Host<'a> {
    fmu: Fmu<'a>,
    description: &'a Description,
    outputs: &'a [String],
    /// For model exchange.
    integrator: Option<Integrator>,
    /// The one step length that an FMU without variable steps gets, to the last digit.
    fixed_step: Option<f64>,
    /// Whether the instance has been used, and cannot be reset.
    is_spent: bool,
    /// The times of the last request whose outputs were read.
    reached: usize,
}

/// A variable, the number of its elements, and for some of a list of names, their place in that list and in the variable.
struct Group<'a> {
    variable: &'a Variable,
    count: usize,
    places: Vec<(usize, usize)>,
}

impl Group<'_> {
    fn set(&self, fmu: &mut Fmu, value: impl Fn(usize) -> Option<f64>) -> Result<(), String> {
        let mut all =
            if self.places.len() < self.count { fmu.get(self.variable, self.count)? } else { vec![0.0; self.count] };
        for &(listed, place) in &self.places {
            all[place] = value(listed).ok_or("too few input values")?;
        }
        fmu.set(self.variable, &all)
    }
}

impl<'a> Host<'a> {
    fn lengths(&self, variable: &Variable, request: &Request) -> Vec<usize> {
        let length = |(length, parameter): (usize, Option<String>)| {
            parameter.and_then(|own| request.parameters.get(&own)).map_or(length, |value| *value as usize)
        };
        self.description.dimensions(variable).into_iter().map(length).collect()
    }

    fn groups<'n>(
        &self,
        names: impl Iterator<Item = &'n String>,
        purpose: Use,
        request: &Request,
    ) -> Result<Vec<Group<'a>>, String> {
        let mut groups = IndexMap::new();
        for (listed, name) in names.enumerate() {
            let variable = self.description.find(name, purpose)?;
            let (lengths, indices) = (
                self.lengths(variable, request),
                split_element(name).filter(|_| *name != variable.name).map_or(Vec::new(), |own| own.1),
            );
            if lengths.len() != indices.len()
                || lengths.iter().zip(&indices).any(|(length, index)| !(1..=*length).contains(index))
            {
                return Err(format!("`{name}` is no element of an array of size {lengths:?}"));
            }
            let group = groups.entry(&variable.name).or_insert(Group {
                variable,
                count: lengths.iter().product(),
                places: Vec::new(),
            });
            group.places.push((
                listed,
                lengths.iter().zip(indices).fold(0, |place, (length, index)| place * length + index - 1),
            ));
        }
        Ok(groups.into_values().collect())
    }

    /// Where a continuous state of model exchange begins in their vector.
    fn offset(&self, variable: &Variable, request: &Request) -> Option<usize> {
        let states = &self.description.exchange.as_ref()?.states;
        let position = states
            .iter()
            .position(|&own| own == variable.reference && matches!(variable.kind.as_str(), "Real" | "Float64"))?;
        let count = |reference: &u32| {
            self.description
                .variables
                .iter()
                .find(|own| own.reference == *reference)
                .map_or(1, |own| self.lengths(own, request).iter().product())
        };
        Some(states[..position].iter().map(count).sum())
    }

    fn begin(&mut self, request: &Request, set_inputs: impl Fn(&mut Fmu) -> Result<(), String>) -> Result<(), String> {
        if !self.fmu.reset()? {
            self.is_spent = true;
            return Err("the FMU can neither be reset nor instantiated twice".into());
        }
        let (start, parameters) = (
            *request.times.first().ok_or("no times")?,
            self.groups(request.parameters.keys(), Use::Parameter, request)?,
        );
        let (structural, others): (Vec<_>, Vec<_>) =
            parameters.iter().partition(|own| own.variable.causality == "structuralParameter");
        let set_all = |fmu: &mut Fmu, groups: &[&Group]| {
            groups.iter().try_for_each(|own| own.set(fmu, |listed| Some(request.parameters[listed])))
        };
        if !structural.is_empty() {
            self.fmu.enter("EnterConfigurationMode").and_then(|()| set_all(&mut self.fmu, &structural))?;
            self.fmu.enter("ExitConfigurationMode")?;
        }
        set_all(&mut self.fmu, &others)?;
        let mut continuous = Vec::new();
        for group in self.groups(request.state.keys(), Use::State, request)? {
            match self.offset(group.variable, request) {
                Some(offset) => continuous
                    .extend(group.places.iter().map(|&(listed, place)| (offset + place, request.state[listed]))),
                None => group.set(&mut self.fmu, |listed| Some(request.state[listed]))?,
            }
        }
        self.fmu.enter_initialisation(start)?;
        set_inputs(&mut self.fmu)?;
        self.fmu.exit_initialisation()?;
        self.integrator =
            self.description.exchange.as_ref().map(|_| Integrator::new(&mut self.fmu, start)).transpose()?;
        let Some(integrator) = self.integrator.as_mut().filter(|_| !continuous.is_empty()) else { return Ok(()) };
        for (place, value) in continuous {
            *integrator.states.get_mut(place).ok_or("the FMU has fewer states than its description says")? = value;
        }
        integrator.jump(&mut self.fmu)
    }

    fn simulate(&mut self, request: &Request) -> Result<IndexMap<String, serde_json::Value>, String> {
        self.reached = 0;
        let (inputs, outputs) = (
            self.groups(request.inputs.keys(), Use::Input, request)?,
            self.groups(self.outputs.iter(), Use::Output, request)?,
        );
        let set_inputs = |fmu: &mut Fmu, k: usize| {
            inputs.iter().try_for_each(|own| own.set(fmu, |listed| request.inputs[listed].get(k).copied()))
        };
        if !request.continues {
            self.begin(request, |fmu| set_inputs(fmu, 0))?;
        }
        let mut columns = vec![Vec::new(); self.outputs.len()];
        for (k, &time) in request.times.iter().enumerate() {
            // Outputs are read before the next inputs are set: the standard allows no reading between that and the step.
            for group in &outputs {
                let values = self.fmu.get(group.variable, group.count)?;
                for &(listed, place) in &group.places {
                    let fault = || format!("`{}` is NaN or infinite at t = {time}", self.outputs[listed]);
                    columns[listed].push(Some(values[place]).filter(|value| value.is_finite()).ok_or_else(fault)?);
                }
            }
            self.reached = k + 1;
            let Some(&next) = request.times.get(k + 1) else { break };
            if let Some(integrator) = &mut self.integrator {
                if request.inputs.values().any(|values| k == 0 || values.get(k) != values.get(k - 1)) {
                    integrator.event(&mut self.fmu, |fmu| set_inputs(fmu, k))?;
                }
                integrator.advance(&mut self.fmu, next)?;
                continue;
            }
            let length = next - time;
            let allowed =
                if self.description.has_variable_step { length } else { *self.fixed_step.get_or_insert(length) };
            if (length / allowed - 1.0).abs() > 1e-6 {
                return Err(format!(
                    "the FMU cannot vary its step size, and a step of {length} follows one of {allowed}"
                ));
            }
            set_inputs(&mut self.fmu, k)?;
            self.fmu.step(time, allowed)?;
        }
        Ok(self.outputs.iter().cloned().zip(columns.into_iter().map(Into::into)).collect())
    }
}

/// Answers requests until its input closes or the FMU fails. The error is the host's last words.
pub fn serve(folder: &Path, outputs: &[String], is_exchange: bool) -> Result<(), String> {
    let mut replies = claim_standard_output().map_err(|cause| cause.to_string())?;
    let xml = read_text(&folder.join("modelDescription.xml"), limits::DATA_BYTES, &mut Vec::new())
        .map_err(|error| error.to_string())?;
    let mut description = Description::parse(&xml, is_exchange.then_some(Interface::ModelExchange))?;
    description.choose_platform(|binary| folder.join(binary).is_file());
    let mut host = Host {
        fmu: Fmu::load(folder, &description)?,
        description: &description,
        outputs,
        integrator: None,
        reached: 0,
        fixed_step: None,
        is_spent: false,
    };
    for line in std::io::stdin().lock().lines().map_while(Result::ok) {
        let reply = match serde_json::from_str(&line)
            .map_err(|cause| cause.to_string())
            .and_then(|request| host.simulate(&request))
        {
            Ok(outputs) => Reply { outputs: Some(outputs), ..Reply::default() },
            Err(message) => Reply {
                error: Some(message.into()),
                is_spent: host.is_spent,
                reached: Some(host.reached),
                ..Reply::default()
            },
        };
        writeln!(replies, "{}", serde_json::json!(reply)).map_err(|cause| cause.to_string())?;
        if reply.error.is_some() {
            break;
        }
    }
    Ok(())
}
