//! The files of a closed loop.

use super::report::closed_loop_report;
use super::{Annotations, Csv, json, replace_all, trajectory_csv};
use crate::error::Result;
use crate::solution::{ClosedLoop, Column, Predictions, Trajectories};
use std::borrow::Cow;
use std::path::Path;

/// The plant's trajectory, with the latest reading, estimate and spread in each row, and the estimated constants' truth.
pub fn with_estimates(run: &ClosedLoop) -> Cow<'_, Trajectories> {
    let (Some(first), sensors) = (run.log.first().filter(|step| !step.estimate.is_empty()), &run.estimation.sensors)
    else {
        return Cow::Borrowed(&run.trajectories);
    };
    let (mut all, constants) = (run.trajectories.clone(), &run.estimation.constants);
    let estimates = ["estimate", "spread"]
        .into_iter()
        .flat_map(|kind| first.estimate.keys().map(move |name| format!("{kind}({name})")));
    let names =
        constants.keys().cloned().chain(sensors.iter().map(|own| format!("measured({})", own.0))).chain(estimates);
    let end = 1 + all.columns.len();
    all.columns.extend(names.map(|name| Column { name, table: "constants", ..Column::default() }));
    for row in all.rows.values_mut().flatten() {
        let index = run.log.partition_point(|step| step.t <= row[0]).saturating_sub(1);
        let (step, readings) = (&run.log[index], sensors.iter().map(|own| &own.2[index]));
        row.splice(
            end..end,
            constants.values().chain(readings).chain(step.estimate.values()).chain(step.spread.values()).copied(),
        );
    }
    Cow::Owned(all)
}

pub fn steps_csv(run: &ClosedLoop) -> Vec<u8> {
    const OWN: [&str; 10] =
        ["step", "t", "feasible", "cost", "stop", "simulations", "seconds", "message", "checked", "latency"];
    let named = run.log.first().into_iter().flat_map(|step| {
        let inputs = step.inputs.keys().map(|name| super::heading("inputs", name, &OWN));
        inputs.chain(step.variables.keys().map(|name| super::heading("variables", name, &OWN)))
    });
    let mut header = OWN.map(String::from).to_vec();
    header.splice(7..7, named);
    header.extend(run.trajectories.calendar.iter().map(|_| "timestamp".into()));
    let mut csv = Csv::new(&header);
    for (index, step) in run.log.iter().enumerate() {
        csv.number(index as f64);
        csv.number(step.t);
        csv.text(&step.feasible.to_string());
        csv.optional(step.cost);
        csv.text(step.stop.name());
        [step.simulations as f64, step.seconds]
            .iter()
            .chain(step.inputs.values())
            .chain(step.variables.values())
            .for_each(|&value| csv.number(value));
        csv.text(step.message.as_deref().unwrap_or_default());
        csv.text(&step.checked.to_string());
        csv.number(step.latency);
        run.trajectories.calendar.iter().for_each(|calendar| csv.text(&calendar.timestamp(step.t)));
        csv.end_row();
    }
    csv.finish()
}

pub fn predictions_csv(predictions: &Predictions) -> Vec<u8> {
    const OWN: [&str; 3] = ["step", "scenario", "t"];
    let named = predictions.columns.iter().map(|(table, name)| super::heading(table, name, &OWN));
    let mut csv = Csv::new(&OWN.map(String::from).into_iter().chain(named).collect::<Vec<String>>());
    for (step, scenario, numbers) in &predictions.courses {
        for row in numbers.chunks_exact(1 + predictions.columns.len()) {
            csv.number(*step as f64);
            csv.text(&predictions.scenarios[*scenario]);
            row.iter().for_each(|&value| csv.number(value));
            csv.end_row();
        }
    }
    csv.finish()
}

pub fn write_closed_loop(run: &ClosedLoop, folder: &Path) -> Result<()> {
    let trajectories = with_estimates(run);
    let columns = trajectories.columns.iter().map(super::column_heading);
    replace_all(
        folder,
        &[
            ("closed_loop.csv", trajectory_csv(&trajectories, None, columns, 0)),
            ("closed_loop.json", Annotations::of(&trajectories).to_json().into()),
            ("steps.csv", steps_csv(run)),
            ("predictions.csv", predictions_csv(&run.predictions)),
            ("report.html", closed_loop_report(run).into()),
            ("mpc.json", json(run).into()),
        ],
    )
}
