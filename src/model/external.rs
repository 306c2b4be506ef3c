//! The `[external]` table: what drives a black-box model, and the signals that come back.

use super::builder::Builder;
use super::lower::Scope;
use super::{Role, Signal};
use crate::error::Result;
use crate::expr::{Id, Tier};
use crate::problem::{self, Key, limits};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug)]
pub enum Backend {
    Fmu(PathBuf),
    Command(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Output {
    /// The name in the external model.
    pub name: String,
    /// Leaves for the value at the last sample, and the slope to the next.
    pub level: Id,
    pub slope: Id,
}

#[derive(Clone, Debug)]
pub struct External {
    pub key: Key,
    pub backend: Backend,
    pub folder: PathBuf,
    pub inputs: Vec<(String, Id)>,
    pub parameters: Vec<(String, Id)>,
    pub outputs: Vec<Output>,
    /// Each feedback input that is sampled: the leaf that holds it, and its law.
    pub sampled: Vec<(Id, Id)>,
    /// The leaf for the time of the last sample.
    pub since: Id,
    /// Whether what drives the model depends on what comes out of it, or on the file's states.
    pub is_closed_loop: bool,
    pub step: f64,
    pub timeout: Duration,
}

impl<'a> Builder<'a> {
    fn written_external(&self) -> Option<(Key, &'a problem::External)> {
        match self.model.role {
            Role::Plant => Some((Key::new("mpc.external"), self.file.mpc.external.as_ref()?)),
            Role::Observer => None,
            _ => Some((Key::new("external"), self.file.external.as_ref()?)),
        }
    }

    pub fn declare_outputs(&mut self) -> Result<()> {
        let Some((key, written)) = self.written_external() else { return Ok(()) };
        let folder = self.document.folder().to_path_buf();
        let backend = match (&written.fmu, &written.command) {
            (Some(path), None) => Backend::Fmu(folder.join(path)),
            (None, Some(_)) if self.model.role == Role::Plant => {
                return Err(self.document.error(
                    &key.join("command"),
                    "a command starts every simulation afresh, so only an FMU can be the plant",
                ));
            }
            (None, Some(words)) if !words.is_empty() => Backend::Command(words.clone()),
            _ => {
                return Err(self
                    .document
                    .error_on_key(&key, "give either `fmu` or a `command` with at least a program's name"));
            }
        };
        let timeout = written.timeout.unwrap_or(60.0);
        let timeout = Duration::try_from_secs_f64(timeout.min(1e9)).ok().filter(|_| timeout > 0.0);
        let timeout =
            timeout.ok_or_else(|| self.document.error(&key.join("timeout"), "must be a number of seconds above 0"))?;
        let since = self.model.graph.leaf(Tier::Interval);
        let mut outputs = Vec::new();
        for (ours, theirs) in written.outputs.pairs() {
            self.declare(&key.join("outputs"), ours)?;
            let graph = &mut self.model.graph;
            let (level, slope, elapsed) =
                (graph.leaf(Tier::Interval), graph.leaf(Tier::Interval), graph.sub(self.model.clock.now, since));
            let rise = graph.mul(slope, elapsed);
            let node = graph.add(level, rise);
            self.bind(ours, crate::expr::Array::scalar(node));
            self.model.signals.push(Signal { name: ours.into(), node });
            outputs.push(Output { name: theirs.into(), level, slope });
        }
        let (inputs, parameters, sampled) = Default::default();
        self.model.external = Some(External {
            key,
            backend,
            folder,
            inputs,
            parameters,
            outputs,
            sampled,
            since,
            is_closed_loop: false,
            step: 0.0,
            timeout,
        });
        Ok(())
    }

    /// With an FMU, a feedback input is held from one sample to the next.
    pub fn sampled(&mut self, law: Id) -> Id {
        match &mut self.model.external {
            Some(external) if matches!(external.backend, Backend::Fmu(_)) => {
                let leaf = self.model.graph.leaf(Tier::Interval);
                external.sampled.push((leaf, law));
                leaf
            }
            _ => law,
        }
    }

    pub fn connect_external(&mut self) -> Result<()> {
        let (Some((key, written)), Some(mut external)) = (self.written_external(), self.model.external.take()) else {
            return Ok(());
        };
        for (name, value) in &written.parameters {
            external
                .parameters
                .push((name.clone(), self.expression(key.join("parameters").join(name), value, Scope::Start)?));
        }
        for (name, value) in &written.inputs {
            external
                .inputs
                .push((name.clone(), self.expression(key.join("inputs").join(name), value, Scope::Running)?));
        }
        let span = self.model.longest_span();
        external.step =
            written.step.as_ref().map_or(Ok(span / 100.0), |step| self.positive(&key.join("step"), step))?;
        if span / external.step > limits::SAMPLES as f64 {
            return Err(self
                .document
                .error(&key.join("step"), format!("gives more than the limit of {} samples", limits::SAMPLES)));
        }
        let model = &self.model;
        let drivers: Vec<Id> =
            external.inputs.iter().map(|input| input.1).chain(external.sampled.iter().map(|pair| pair.1)).collect();
        let uses_states = model.graph.depends(&drivers, |id| {
            model.components.iter().any(|state| state.leaf == id)
                || model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
        });
        external.is_closed_loop =
            uses_states || model.graph.depends(&drivers, |id| external.outputs.iter().any(|output| output.level == id));
        let refusal = if external.is_closed_loop && matches!(external.backend, Backend::Command(_)) {
            Some(
                "a command gets all its inputs in advance, so they cannot depend on its outputs or on states; \
                  put the feedback inside the program and search its parameters, or use an FMU",
            )
        } else if model.graph.depends(&drivers, |id| self.delayed.contains_key(&id)) {
            Some("what drives an external model cannot be delayed; put the delay inside that model")
        } else if uses_states && (model.has_resets() || !self.file.equations.is_empty() || !self.delayed.is_empty()) {
            Some(
                "what drives an FMU can use the file's states only where there are no [events] or [equations], and no updates or delays",
            )
        } else {
            None
        };
        self.model.external = Some(external);
        refusal.map_or(Ok(()), |reason| Err(self.document.error_on_key(&key.join("inputs"), reason)))
    }
}
