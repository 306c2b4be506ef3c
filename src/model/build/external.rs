//! Reads the `[external]` table.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Array, Id, Shape, Tier};
use crate::model::external::{Backend, External, Outline, Output};
use crate::model::{Role, Signal, StateKind};
use crate::problem;
use crate::problem::{Interface, Key, limits};
use std::time::Duration;

/// In seconds. The longest is as good as none, and can still be added to an instant.
const USUAL_TIMEOUT: f64 = 60.0;
const LONGEST_TIMEOUT: f64 = 1e9;

impl<'a> Builder<'a> {
    /// A model that can be restarted is also its own plant, and its own observer.
    fn written_external(&self) -> Option<(Key, &'a problem::External)> {
        match (self.model.role, &self.file.mpc.external, &self.file.external) {
            (Role::Plant, Some(plant), _) => Some((Key::new("mpc.external"), plant)),
            (role, _, Some(own)) if !role.is_driven() || !own.states.is_empty() => Some((Key::new("external"), own)),
            _ => None,
        }
    }

    pub fn is_external_state(&self, name: &str) -> bool {
        self.written_external().is_some_and(|(_, written)| written.states.contains_key(name))
    }

    /// The shape of an FMU's variable, if it is an array.
    fn external_shape(&mut self, name: &str) -> Result<Option<Shape>> {
        let (Some((key, written)), Some(dimensions)) =
            (self.written_external(), self.outline.arrays.get(name).cloned())
        else {
            return Ok(None);
        };
        let mut length = |(length, parameter): &(usize, Option<String>)| match parameter
            .as_ref()
            .and_then(|own| written.parameters.get_key_value(own))
        {
            Some((name, problem::Values::One(value))) => self
                .checked(&key.join("parameters").join(name), value, "a whole number, 0 or more", |n| {
                    n >= 0.0 && n.fract() == 0.0
                })
                .map(|n| n as usize),
            _ => Ok(*length),
        };
        match dimensions.iter().map(&mut length).collect::<Result<Vec<_>>>()?[..] {
            [length] if length <= limits::EXTERNAL_ELEMENTS => Ok(Some(Shape::Vector(length))),
            [rows, columns] if rows.saturating_mul(columns) <= limits::EXTERNAL_ELEMENTS => {
                Ok(Some(Shape::Matrix(rows, columns)))
            }
            _ => Err(self.document.error_on_key(
                &key,
                format!(
                    "`{name}` has over two dimensions, or more elements than the limit of {}",
                    limits::EXTERNAL_ELEMENTS
                ),
            )),
        }
    }

    /// The nodes of an entry, in the shape that the model has for it.
    fn external_entry(
        &mut self,
        key: Key,
        (name, values): (&str, &problem::Values),
        scope: Scope,
    ) -> Result<Array<Id>> {
        let (shape, source) = (self.external_shape(name)?, self.source(key.join(name), values)?);
        self.shaped(&source, scope, (&source.key, shape))
    }

    /// Each becomes a state that follows the samples, so that a plan can measure, estimate and restart it like any other.
    fn declare_external_states(&mut self, outputs: &mut Vec<Output>) -> Result<Vec<(usize, usize)>> {
        let (Some((key, written)), mut states) = (self.written_external(), Vec::new()) else { return Ok(Vec::new()) };
        for (name, values) in &written.states {
            self.declare(&key.join("states").join(name), name)?;
            let (initial, first, mut leaves) = (
                self.external_entry(key.join("states"), (name, values), Scope::Start)?,
                self.model.states.len(),
                Vec::new(),
            );
            if first + initial.items.len() > limits::STATES {
                return Err(self
                    .document
                    .error_on_key(&key.join("states"), format!("more states than the limit of {}", limits::STATES)));
            }
            for (place, &value) in initial.items.iter().enumerate() {
                let ([level, slope], element) =
                    ([(); 2].map(|()| self.model.graph.leaf(Tier::Interval)), initial.shape.element(name, place));
                states.push((self.model.states.len(), outputs.len()));
                leaves.push(self.hidden_state(
                    (element.clone(), StateKind::Written),
                    key.join("states").join(name),
                    value,
                    slope,
                ));
                outputs.push(Output { name: element, level, slope });
            }
            self.states.insert(name.clone(), (initial.shape, first..self.model.states.len()));
            self.bind(name, Array::new(initial.shape, leaves));
        }
        Ok(states)
    }

    /// By default a hundredth of the horizon, in whole steps of an FMU's own.
    fn sample_period(&mut self, key: &Key, written: &problem::External) -> Result<f64> {
        let (hundredth, inner) = (self.model.longest_span() / 100.0, self.outline.inner_step);
        let Some(step) = &written.step else {
            return Ok(self
                .outline
                .fixed_step
                .or(inner.map(|inner| inner * (hundredth / inner).round().max(1.0)))
                .unwrap_or(hundredth));
        };
        let step = self.positive(&key.join("step"), step)?;
        if let Some(inner) = inner.filter(|inner| (step / inner - (step / inner).round().max(1.0)).abs() > 1e-6) {
            self.warn(format!(
                "{key}.step is no multiple of the FMU's own step of {inner}, so its outputs may lag their samples"
            ));
        }
        Ok(step)
    }

    fn backend(&self, key: &Key, written: &problem::External) -> Result<Backend> {
        let function = self.document.simulator.as_ref().filter(|_| key.0[0] == "external");
        if written.interface.is_some() && written.fmu.is_none() {
            return Err(self
                .document
                .error_on_key(&key.join("interface"), "only an `fmu` has interfaces to choose from"));
        }
        match (&written.fmu, &written.command, function) {
            (None, _, Some(function)) => Ok(Backend::Function(function.clone())),
            (Some(path), None, None) => Ok(Backend::Fmu(self.document.folder().join(path))),
            (None, Some(_), _) if self.model.role == Role::Plant && written.states.is_empty() => Err(self.document.error(
                &key.join("command"),
                "a command starts every simulation afresh, so only an FMU can be the plant, or a command with `states`",
            )),
            (None, Some(words), _) if !words.is_empty() => Ok(Backend::Command(words.clone())),
            _ => Err(self.document.error_on_key(key, "give either `fmu` or a `command` with at least a program's name")),
        }
    }

    pub fn declare_outputs(&mut self) -> Result<()> {
        let Some((key, written)) = self.written_external() else { return Ok(()) };
        let (backend, timeout) = (self.backend(&key, written)?, written.timeout.unwrap_or(USUAL_TIMEOUT));
        let timeout = Duration::try_from_secs_f64(timeout.min(LONGEST_TIMEOUT)).ok().filter(|_| timeout > 0.0);
        let timeout =
            timeout.ok_or_else(|| self.document.error(&key.join("timeout"), "must be a number of seconds above 0"))?;
        let (since, mut outputs) = (self.model.graph.leaf(Tier::Interval), Vec::new());
        self.outline = if let Backend::Fmu(path) = &backend { (self.read_outline)(path) } else { Outline::default() };
        if written.interface == Some(Interface::ModelExchange) {
            (self.outline.inner_step, self.outline.fixed_step) = (None, None);
        }
        let states = self.declare_external_states(&mut outputs)?;
        if written.states.is_empty() && written.outputs.pairs().is_empty() {
            return Err(self.document.error_on_key(&key, "missing key `outputs`, or `states`"));
        }
        self.declare_other_outputs(since, &mut outputs)?;
        self.model.external = Some(External {
            key,
            backend,
            interface: written.interface,
            folder: self.document.folder().into(),
            inputs: Vec::new(),
            parameters: Vec::new(),
            outputs,
            states,
            sampled: Vec::new(),
            since,
            is_closed_loop: false,
            step: 0.0,
            timeout,
        });
        Ok(())
    }

    /// Those that are not states. Each is linear from the last sample, whose time is `since`, to the next.
    fn declare_other_outputs(&mut self, since: Id, outputs: &mut Vec<Output>) -> Result<()> {
        let Some((key, written)) = self.written_external() else { return Ok(()) };
        for (ours, theirs) in
            written.outputs.pairs().into_iter().filter(|pair| pair.0 != pair.1 || !written.states.contains_key(pair.0))
        {
            self.declare(&key.join("outputs"), ours)?;
            let (shape, mut nodes) = (self.external_shape(theirs)?.unwrap_or_default(), Vec::new());
            for place in 0..shape.count() {
                let graph = &mut self.model.graph;
                let (level, slope, elapsed) =
                    (graph.leaf(Tier::Interval), graph.leaf(Tier::Interval), graph.sub(self.model.clock.now, since));
                let rise = graph.mul(slope, elapsed);
                let node = graph.add(level, rise);
                nodes.push(node);
                self.model.outputs.signals.push(Signal { name: shape.element(ours, place), node });
                outputs.push(Output { name: shape.element(theirs, place), level, slope });
            }
            self.bind(ours, Array::new(shape, nodes));
        }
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
        for (table, entries, scope, out) in [
            ("parameters", &written.parameters, Scope::Start, &mut external.parameters),
            ("inputs", &written.inputs, Scope::Running, &mut external.inputs),
        ] {
            for (name, values) in entries {
                let nodes = self.external_entry(key.join(table), (name, values), scope)?;
                out.extend(
                    nodes.items.iter().enumerate().map(|(place, &node)| (nodes.shape.element(name, place), node)),
                );
            }
        }
        let is_its_own = |state: &usize| external.states.iter().any(|own| own.0 == *state);
        if let Some(state) = self.model.resets().map(|reset| reset.0).find(is_its_own) {
            let message =
                format!("`{}` belongs to the external model, so no event can set it", self.model.states[state].name);
            return Err(self.document.error_on_key(&key.join("states"), message));
        }
        let span = self.model.longest_span();
        external.step = self.sample_period(&key, written)?;
        if span / external.step > limits::SAMPLES as f64 {
            return Err(self
                .document
                .error(&key.join("step"), format!("gives more than the limit of {} samples", limits::SAMPLES)));
        }
        let fed_back = self.check_feedback(&mut external);
        self.model.external = Some(external);
        fed_back
    }

    /// Notes whether what drives the model depends on what it does, and refuses the kinds of feedback that cannot work.
    fn check_feedback(&self, external: &mut External) -> Result<()> {
        let model = &self.model;
        let drivers: Vec<Id> =
            external.inputs.iter().map(|input| input.1).chain(external.sampled.iter().map(|pair| pair.1)).collect();
        let uses_states = model.graph.depends(&drivers, |id| {
            model.components.iter().any(|state| state.leaf == id)
                || model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
        });
        external.is_closed_loop =
            uses_states || model.graph.depends(&drivers, |id| external.outputs.iter().any(|output| output.level == id));
        let refusal = if external.is_closed_loop && !matches!(external.backend, Backend::Fmu(_)) {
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
        refusal.map_or(Ok(()), |reason| Err(self.document.error_on_key(&external.key.join("inputs"), reason)))
    }
}
