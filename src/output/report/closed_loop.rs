//! The report of a closed loop.

use super::signals::{Signals, constraint_table};
use super::{Chart, Page, Series};
use crate::error::brief;
use crate::output::summary::closed_loop_headline;
use crate::solution::{ClosedLoop, ControlStep};

const MOST_CHARTS: usize = 60;

/// Those of the estimates, and those of the sensors.
fn estimation_charts(run: &ClosedLoop) -> [Vec<Chart>; 2] {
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
        let edges = [Series::line("two spreads away", 5, band(2.0)), Series::line("two spreads away", 5, band(-2.0))];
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

fn step_chart(
    run: &ClosedLoop,
    title: &str,
    is_logarithmic: bool,
    value: impl Fn(&ControlStep) -> Option<f64>,
) -> Chart {
    let of = |feasible: bool| {
        run.log
            .iter()
            .filter(|step| step.feasible == feasible)
            .filter_map(|step| Some((step.t, value(step)?)))
            .collect()
    };
    let series = vec![
        Series::scatter("feasible plan", 0, of(true)),
        Series::scatter("no plan known to be feasible", 1, of(false)),
    ];
    Chart { title: title.into(), x_label: run.trajectories.time_label(), series, is_logarithmic, ..Chart::default() }
}

pub fn closed_loop_report(run: &ClosedLoop) -> String {
    let mut page = Page::new(&run.problem, &run.description);
    page.verdict(run.feasible, &format!("Closed loop: {}", closed_loop_headline(run)), &run.warnings);
    constraint_table(&mut page, &run.constraints, &run.trajectories);
    super::timeline::add_timeline(&mut page, &run.trajectories);
    let mut signals = Signals::new(&run.trajectories, "");
    signals.predictions = Some(&run.predictions);
    let mut steps: Vec<(usize, f64)> = run.predictions.courses.iter().map(|own| (own.0, run.log[own.0].t)).collect();
    steps.dedup();
    page.packing.extras.insert("steps".into(), serde_json::json!(steps));
    page.charts(
        "The plant",
        "Faint lines are what the controller predicted, and red dashes are limits.",
        &signals.charts(),
    );
    page.slot("steps");
    signals.add_paths(&mut page);
    let [estimates, sensors] = estimation_charts(run);
    page.charts("The estimate", "A spread is a standard deviation.", &estimates);
    page.charts("The measurements", "", &sensors);
    page.charts("Accumulated violation", "", &signals.violation_charts());
    let budget = run.time_budget.iter().map(|seconds| 1e3 * seconds).collect();
    page.charts(
        "The controller",
        "",
        &[
            Chart { limits: budget, ..step_chart(run, "Time per step (ms)", true, |step| Some(1e3 * step.seconds)) },
            step_chart(run, "Simulations per step", true, |step| Some(step.simulations as f64)),
            step_chart(run, "Predicted cost", false, |step| step.cost),
        ],
    );
    page.table(
        "Final values",
        &["Name", "Value"],
        run.final_state.iter().map(|(name, value)| vec![name.clone(), brief(*value)]),
    );
    page.finish()
}
