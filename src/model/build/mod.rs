//! Builds a model from a problem file, one table after another.

mod builder;
mod calendar;
mod comparisons;
mod constraints;
mod contacts;
mod data;
mod definitions;
mod delays;
mod derivatives;
mod domain;
mod dynamics;
mod edges;
mod experiments;
mod external;
mod guesses;
mod holds;
mod inputs;
mod learned;
mod log;
mod logs;
mod lower;
mod numbers;
mod past;
mod recourse;
mod risk;
mod sensors;
mod settings;
mod states;
mod summaries;
mod tables;
mod timers;
mod timing;
mod variables;

pub use builder::Builder;
pub use comparisons::margin;
pub use tables::ascend;

use super::analysis::NarrowFeatures;
use super::constants::{Constants, Scenario};
use super::external::Outline;
use super::plan::Layout;
use super::timing::End;
use super::{Clock, Component, Model, Role};
use crate::error::Result;
use crate::expr::{Array, Binary, Id, Tier};
use crate::problem::{Document, Goal, Key, ProblemFile};
use indexmap::IndexMap;
use lower::Scope;
use std::collections::{HashMap, HashSet};
use std::path::Path;

impl Model {
    /// The model, and the scenarios to simulate it in.
    pub fn build(
        document: &Document,
        role: Role,
        read_outline: fn(&Path) -> Outline,
    ) -> Result<(Model, Vec<Scenario>)> {
        let mut file = document.read()?;
        let experiments = experiments::arrange(document, &mut file, role)?;
        let mut builder = Builder::new(document, &file, role, read_outline)?;
        builder.mark_moving_constants()?;
        builder.start_time()?;
        builder.model.info.warnings.extend(experiments.warnings);
        builder.read_logs(experiments.sheets)?;
        builder.variables()?;
        file.tables.iter().try_for_each(|(name, table)| builder.table(name, table))?;
        file.learned.iter().try_for_each(|(name, learned)| builder.learned(name, learned))?;
        builder.order_definitions()?;
        builder.fixed_definitions()?;
        builder.declare_states()?;
        builder.declare_outputs()?;
        builder.model.outputs.solved_signals = builder.model.outputs.signals.len();
        for (name, input) in &file.inputs {
            if !builder.logged_input(name, input)? {
                builder.inputs(name, input)?;
            }
        }
        if builder.logged.is_empty() {
            builder.final_time()?
        } else {
            builder.end_with_the_logs()?
        }
        builder.definitions()?;
        builder.sensors()?;
        builder.data()?;
        builder.guesses()?;
        builder.dynamics()?;
        builder.events()?;
        builder.updates()?;
        if !experiments.unused.is_empty() {
            builder.warn_of_unused_scenarios(&experiments.unused)?;
        }
        builder.connect_external()?;
        builder.cost_and_constraints()?;
        builder.contacts()?;
        builder.enforce_contacts()?;
        builder.read_sensors();
        builder.settings()?;
        builder.estimated()?;
        builder.refuse_idle_overrides()?;
        builder.model.keep_as_written();
        builder.model.find_on_off_inputs(&builder.scenarios[0]);
        builder.add_relaxed_form();
        builder.add_smooth_form();
        builder.model.lift_corners();
        builder.add_staged_form();
        builder.prepare_for_stepping()?;
        let Builder { mut model, scenarios, .. } = builder;
        if matches!(role, Role::Controller | Role::Observer) {
            model.detach_tables(Model::FORECAST_ROOM);
        }
        let scenarios = match role {
            Role::Plant => vec![model.constants.plant(document)?],
            Role::Observer => vec![model.constants.nominal(document, &[])?],
            _ => scenarios,
        };
        Ok((model, scenarios))
    }
}

impl<'a> Builder<'a> {
    fn new(
        document: &'a Document,
        file: &'a ProblemFile,
        role: Role,
        read_outline: fn(&Path) -> Outline,
    ) -> Result<Builder<'a>> {
        let stem = document.path.file_stem().unwrap_or_default().to_string_lossy();
        let mut model = Model { role, ..Model::default() };
        model.info.name = file.name.clone().unwrap_or(stem.into());
        model.info.description = file.description.clone().unwrap_or_default();
        let [now, start, end, ended] =
            [Tier::Instant, Tier::Run, Tier::Run, Tier::Instant].map(|tier| model.graph.leaf(tier));
        model.clock = Clock { now, start, end, ended };
        model.plan_leaves.push((start, Layout::START));
        model.constants = Constants::read(document, file, &mut model.graph)?;
        let mut builder = Builder {
            document,
            file,
            scenarios: model.constants.scenarios(document, &[])?,
            plant: (!file.mpc.plant.is_empty()).then(|| model.constants.plant(document)).transpose()?,
            names: HashMap::new(),
            arrays: HashMap::new(),
            functions: IndexMap::new(),
            learned: IndexMap::new(),
            pending: Vec::new(),
            known: HashMap::new(),
            patched: HashSet::new(),
            states: IndexMap::new(),
            delayed: HashMap::new(),
            model,
            declared: IndexMap::new(),
            rates: HashMap::new(),
            moving: HashSet::new(),
            logs: Vec::new(),

            sensor_shapes: Vec::new(),
            own_tables: HashMap::new(),
            logged: Vec::new(),
            outline: Outline::default(),
            read_outline,
            wall_seconds: HashMap::new(),
            continuous_tables: HashSet::new(),
            summaries: HashMap::new(),
            slacks: HashMap::new(),
            plan_leaves: HashMap::new(),
        };
        builder.bind("t", Array::scalar(now));
        for name in file.constants.keys() {
            builder.declare(&Key::new("constants").join(name), name)?;
            if let Some((shape, elements)) = builder.model.constants.elements(name) {
                builder.bind(name, Array::new(shape, builder.model.constants.leaves[elements].iter().copied()));
            }
        }
        for source in builder.model.constants.all_sources() {
            builder.model.info.files.extend(source.files.iter().cloned());
            builder.model.info.warnings.extend(source.warnings.iter().cloned());
        }
        Ok(builder)
    }

    /// Finds where the integrator must stop or slow down.
    pub fn prepare_for_stepping(&mut self) -> Result<()> {
        self.look_for_jumps();
        self.hold_switches()?;
        self.model.hybrid.narrow_features = NarrowFeatures::for_model(&mut self.model);
        Ok(())
    }

    /// Whether the file's cost and constraints apply. They are a controller's task, and no part of an experiment.
    pub fn has_task(&self) -> bool {
        self.model.role != Role::Observer && self.logged.is_empty()
    }

    /// What the data add to each scenario's cost, so that the total has their sum.
    fn misfit_term(&mut self, is_plain: bool) -> Option<Id> {
        let (count, model) = (self.scenarios.len(), &mut self.model);
        let data = model.estimation.data.as_mut()?;
        data.is_plain =
            is_plain && model.inputs.is_empty() && model.variables.iter().all(|own| !own.domain.is_discrete());
        Some(model.graph.with(Binary::Mul, data.misfit, (count as f64 / model.cost.risk.mass()).round()))
    }

    fn cost_and_constraints(&mut self) -> Result<()> {
        let (none, has_task) = (Default::default(), self.has_task());
        let cost = if has_task { &self.file.cost } else { &none };
        let (running_key, terminal_key) = (Key::new("cost.running"), Key::new("cost.terminal"));
        let zero = self.model.graph.number(0.0);
        let running = cost
            .running
            .as_ref()
            .map_or(Ok(zero), |text| self.expression(running_key.clone(), text, Scope::Running))?;
        let terminal = cost
            .terminal
            .as_ref()
            .map_or(Ok(zero), |text| self.expression(terminal_key.clone(), text, Scope::Final))?;
        // All is lowered first, since an integral adds a state, and the states come before the other components.
        let written = if has_task { self.written_constraints()? } else { Default::default() };
        let (sign, accumulated) =
            (if cost.goal == Goal::Maximize { -1.0 } else { 1.0 }, self.model.graph.leaf(Tier::Instant));
        self.model.cost.sign = sign;
        self.risk(cost)?;
        let states: Vec<(Key, Id)> =
            self.model.components.iter().map(|state| (state.key.clone(), state.leaf)).collect();
        self.model.outputs.readings = vec![
            (terminal_key.clone(), zero),
            (Key::new("time.end"), self.model.clock.now),
            (running_key.clone(), accumulated),
        ];
        self.model.outputs.readings.extend(states);
        self.model.components.push(Component {
            key: running_key,
            leaf: accumulated,
            rate: running,
            controlled: true,
            is_violation: false,
        });
        let mut terms = if has_task { self.constraints(written)? } else { Vec::new() };
        let is_plain = cost.running.is_none() && cost.terminal.is_none() && self.model.constraints.is_empty();
        terms.extend(self.misfit_term(is_plain));
        self.model.cost.is_given = cost.running.is_some() || cost.terminal.is_some() || !terms.is_empty();
        let graph = &mut self.model.graph;
        let own = graph.add(terminal, accumulated);
        terms.push(graph.with(Binary::Mul, own, sign));
        let (total, signed_running) = (graph.fold(Binary::Add, &terms, 0.0), graph.with(Binary::Mul, running, sign));
        self.model.outputs.readings[Model::COST].1 =
            if self.model.role == Role::OpenLoop { self.while_in_horizon(total, 0.0) } else { total };
        self.model.cost.terminal_kinks = self.kinks(&terminal_key, total);
        if self.model.external.is_none() {
            self.running_kinks(signed_running);
        }
        self.check_size(&terminal_key)?;
        self.check_capture_times()
    }

    fn refuse_idle_overrides(&self) -> Result<()> {
        if !self.has_task() {
            return Ok(());
        }
        let idle = self
            .document
            .elements
            .iter()
            .find(|element| element.array.0[0] != "constants" && !self.patched.contains(&element.key));
        idle.map_or(Ok(()), |element| {
            Err(self.document.error(&element.key, "there is no array here whose elements can be set one by one"))
        })
    }

    fn check_capture_times(&self) -> Result<()> {
        let model = &self.model;
        let times: Vec<Id> = model
            .outputs
            .captures
            .iter()
            .filter_map(|capture| capture.time)
            .filter(|&t| model.graph.tier(t) == Tier::Constant)
            .collect();
        if times.is_empty() || model.role != Role::OpenLoop || matches!(model.end, End::Computed { .. }) {
            return Ok(());
        }
        let values = model.constant_values(&self.scenarios[0], &times);
        let Some((time, value)) =
            times.into_iter().zip(values).find(|(_, value)| !(model.start..=model.end.latest()).contains(value))
        else {
            return Ok(());
        };
        let user = model.outputs.readings.iter().find(|(_, node)| {
            model
                .graph
                .depends(&[*node], |id| model.outputs.captures.iter().any(|c| c.leaf == id && c.time == Some(time)))
        });
        let message = format!(
            "`at` asks for the time {value}, outside the horizon from {} to {}",
            model.start,
            model.end.latest()
        );
        Err(self.document.error(&user.map_or(Key::new("time.end"), |(key, _)| key.clone()), message))
    }
}
