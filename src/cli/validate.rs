//! `validate`: checks files, and describes what would be searched. No simulation or external code is run.

use super::arguments::{Common, Search, Validate};
use super::{Exit, terminal};
use crate::error::{Error, Result, brief, quoted};
use crate::estimate::Estimator;
use crate::external::fmu;
use crate::model::{Backend, Domain, End, Input, Levels, Model, Role};
use crate::ocp::{Encoding, Window};
use crate::output::{json, strategy_lines};
use crate::problem::InputKind;
use crate::solve::{Problem, Task};
use std::path::Path;

fn range(domain: &Domain) -> String {
    let (min, max) = (brief(domain.min), brief(domain.max));
    match &domain.levels {
        Levels::Continuous => format!("from {min} to {max}"),
        Levels::Grid { step, .. } => format!("from {min} to {max} in steps of {}", brief(*step)),
        Levels::List(levels) => format!("one of {} levels from {min} to {max}", levels.len()),
    }
}

fn describe_input(input: &Input) -> String {
    let Some(first) = input.nodes.first() else { return "a feedback law".into() };
    let (min, max) = input.range();
    let times =
        if input.free_switching { format!(" and {} switching times", input.intervals() - 1) } else { String::new() };
    let kind = if input.kind == InputKind::Polynomial {
        format!("polynomial of degree {}", input.intervals())
    } else {
        format!("{:?}", input.kind).to_lowercase()
    };
    format!("{kind}, {} values {}{times}", input.nodes.len(), range(&Domain { min, max, ..first.clone() }))
}

fn describe(model: &Model) -> Vec<String> {
    let end = match &model.end {
        End::Fixed(end) => brief(*end),
        End::Computed { .. } => "a time that the variables give".into(),
        End::Free(domain) => format!("a searched time {}, one per scenario", range(domain)),
        End::Event(latest) => format!("an event, by {} at the latest", brief(*latest)),
    };
    let mut lines = vec![format!("time: from {} to {end}", brief(model.start))];
    lines.extend(model.variables.iter().map(|variable| {
        let scale = if variable.logarithmic.is_some() { ", searched in its logarithm" } else { "" };
        format!("variable {}: {}{scale}", variable.name, range(&variable.own_domain()))
    }));
    lines.extend(model.inputs.iter().map(|input| format!("input {}: {}", input.name, describe_input(input))));
    lines.extend(model.inputs.iter().filter_map(|input| {
        Some(format!("input {}: each scenario has its own nodes after the first {}", input.name, input.shared?))
    }));
    lines.extend(model.hybrid.timers.iter().map(|timer| format!("{}: every {}", timer.key, brief(timer.every))));
    lines.extend(model.contacts.declared.iter().map(|contact| {
        let derivative = if contact.order == crate::model::Order::First { "rate" } else { "acceleration" };
        format!("{}: the force {} acts on the gap's {derivative}", contact.key, contact.name)
    }));
    lines.extend(model.info.learned.iter().map(|(name, inputs)| format!("learned {name}: takes {inputs}")));
    let delays = model.delays.lines.len() + model.delays.inputs.iter().filter(|echo| echo.lag.is_some()).count();
    lines.extend((delays > 0).then(|| format!("delayed signals: {delays}")));
    lines.extend((model.layout.segments > 1).then(|| format!("multiple shooting: {} segments", model.layout.segments)));
    let names: Vec<&str> = model.constraints.iter().map(|constraint| constraint.name.as_str()).collect();
    lines.extend((!names.is_empty()).then(|| format!("constraints: {}", names.join(", "))));
    lines.extend((!model.cost.is_given).then(|| "no cost: the task is to find a feasible point".into()));
    lines
}

fn describe_external(problem: &Problem) -> Result<Vec<String>> {
    let Some(external) = &problem.model().external else { return Ok(Vec::new()) };
    match &external.backend {
        Backend::Command(words) => Ok(vec![format!("{}: the command {words:?}, which was not run", external.key)]),
        Backend::Function(_) => Ok(Vec::new()),
        Backend::Fmu(path) => {
            let description = fmu::describe(&problem.document, external, path)?;
            let version = if description.is_version_3 { 3 } else { 2 };
            let mut lines = vec![format!(
                "{}: the FMI {version}.0 FMU `{}`, which was not run, with these variables",
                external.key, description.name
            )];
            for variable in &description.variables {
                let start = variable.start.as_ref().map(|start| format!(", start {start}")).unwrap_or_default();
                lines.push(format!(
                    "  {}: {}, {} {}{start}",
                    variable.name, variable.causality, variable.variability, variable.kind
                ));
            }
            // The list is most useful when a name is wrong.
            description
                .check(&problem.document, external)
                .inspect_err(|_| terminal::note(&(lines.join("\n") + "\n")))
                .map(|()| lines)
        }
    }
}

fn validate_one(path: &Path, common: &Common) -> Result<(String, serde_json::Value)> {
    let problem = common.load(path, &Search::default(), Role::OpenLoop)?;
    let model = problem.model();
    let mut lines = [describe(model), describe_external(&problem)?].concat();
    let ranges = model.constants.ranges(&problem.document, &problem.fixed)?;
    lines.extend(
        ranges.iter().map(|own| format!("uncertain {}: from {} to {}", own.name, brief(own.min), brief(own.max))),
    );
    if model.settings.mpc.external.is_some() {
        lines.extend(describe_external(&problem.in_role(Role::Plant)?)?);
    }
    // A solve over ranges adds their worst cases as scenarios, which may rule out what the nominal one allows.
    let posed = if ranges.is_empty() {
        problem.clone()
    } else {
        problem.at_points(&[ranges.iter().map(|own| own.min).collect()])?
    };
    let strategy = posed.strategy(Task::Solve { is_warm: false });
    strategy.check_size(&posed.compiled).map_err(|error| Error::in_file(path, error))?;
    let strategy = strategy.describe(posed.model());
    lines.extend(strategy_lines(&strategy));
    let encoding = Encoding::new(model, &problem.scenarios[0], model.guess(), Window::default());
    let space = encoding.space(&vec![0.0; encoding.size()], &vec![1.0; model.states.len()]);
    let (unknowns, states, scenarios) = (
        space.axes.iter().filter(|axis| axis.is_free()).count(),
        model.written_states().len(),
        problem.scenarios.len(),
    );
    let mut warnings = problem.warnings();
    // With data, the closed loop has no model until they are fitted. An external one is never run here.
    if !model.estimation.sensors.is_empty() && model.estimation.data.is_none() && model.external.is_none() {
        lines.push(format!(
            "measurements: {}",
            quoted(model.estimation.sensors.iter().map(|sensor| sensor.name.as_str()))
        ));
        warnings.extend(
            Estimator::new(&problem.in_role(Role::Controller)?, None)?.into_iter().flat_map(|own| own.warnings),
        );
    }
    terminal::warn(&warnings);
    let count = |number: usize, noun: &str| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let text = format!(
        "{}: valid, with {}, {} and {}\n  {}\n",
        path.display(),
        count(unknowns, "unknown"),
        count(states, "state"),
        count(scenarios, "scenario"),
        lines.join("\n  ")
    );
    let (file, name) = (path.display().to_string(), problem.name());
    Ok((
        text,
        serde_json::json!({ "file": file, "valid": true, "problem": name, "unknowns": unknowns, "states": states, "scenarios": scenarios, "strategy": strategy, "details": lines, "warnings": warnings }),
    ))
}

pub fn validate(Validate { problems, common }: &Validate) -> Result<Exit> {
    let (mut exit, mut results) = (Exit::Success, Vec::new());
    for path in problems {
        match validate_one(path, common) {
            Ok((text, result)) => {
                terminal::say(if common.json || common.quiet { "" } else { &text })?;
                results.push(result);
            }
            Err(error) => {
                terminal::report(&error);
                results.push(serde_json::json!({ "file": path.display().to_string(), "valid": false, "error": error.to_string() }));
                exit = Exit::Invalid;
            }
        }
    }
    terminal::print(&if common.json { json(&results) } else { String::new() }).map(|()| exit)
}
