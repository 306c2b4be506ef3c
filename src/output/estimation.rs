//! A closed loop's measurements and estimates, beside the truth.

use super::{Chart, Series};
use crate::solution::{ClosedLoop, Column, ControlStep, Trajectories};
use std::borrow::Cow;

const MOST_CHARTS: usize = 60;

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

/// Those of the estimates, and those of the sensors.
pub fn estimation_charts(run: &ClosedLoop) -> [Vec<Chart>; 2] {
    let (plant, times) = (&run.trajectories, || run.log.iter().map(|step| step.t));
    let course = |column: usize| plant.rows.values().flatten().map(|row| (row[0], row[1 + column])).collect::<Vec<_>>();
    let chart = |title: &String, series| Chart {
        title: title.clone(),
        x_label: plant.time_label(),
        series,
        ..Chart::default()
    };
    let estimate = |(index, name): (usize, &String)| {
        let band = |side: f64| {
            run.log
                .iter()
                .map(|step: &ControlStep| (step.t, step.estimate[index] + side * step.spread[index]))
                .collect()
        };
        let truth =
            match (run.estimation.constants.get(name), plant.columns.iter().position(|column| column.name == *name)) {
                (Some(&value), _) => times().map(|time| (time, value)).collect(),
                (_, column) => column.map(course).unwrap_or_default(),
            };
        let edges = [Series::line("two spreads away", 5, band(2.0)), Series::line("", 5, band(-2.0))];
        chart(
            name,
            edges
                .into_iter()
                .chain([Series::line("truth", 6, truth), Series::line("estimate", 1, band(0.0))])
                .collect(),
        )
    };
    let sensor = |(name, column, readings): &(String, usize, Vec<f64>)| {
        let measured = Series::scatter("measured", 1, times().zip(readings.iter().copied()).collect());
        chart(name, vec![measured, Series::line("truth", 6, course(*column))])
    };
    let names = run.log.iter().take(1).flat_map(|step| step.estimate.keys());
    [
        names.enumerate().take(MOST_CHARTS).map(estimate).collect(),
        run.estimation.sensors.iter().take(MOST_CHARTS).map(sensor).collect(),
    ]
}
