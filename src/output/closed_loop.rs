//! The files and the summary of a closed loop.

use super::estimation::{estimation_charts, with_estimates};
use super::report::{constraint_table, trajectory_charts, violation_charts};
use super::summary::constraint_lines;
use super::{Chart, Csv, Page, Series, json, replace_all, trajectory_csv};
use crate::error::{Result, brief};
use crate::solution::{ClosedLoop, ControlStep, Predictions};
use std::path::Path;

fn headline(run: &ClosedLoop) -> String {
    let verdict = match &run.error {
        Some(error) => error,
        None if run.feasible => "the plant kept its constraints",
        None => "INFEASIBLE: the plant broke a constraint",
    };
    let terminal = run
        .terminal_cost
        .filter(|&cost| cost != 0.0)
        .map(|cost| format!(", terminal cost {}", brief(cost)))
        .unwrap_or_default();
    let (cost, times) = (brief(run.cost), &run.step_seconds);
    format!(
        "{verdict}. Running cost {cost}{terminal}. {} steps{} and {} simulations; a step took {:.3} ms at the median, and {:.3} ms at most.",
        run.steps,
        if run.interrupted { " (interrupted)" } else { "" },
        run.simulations,
        1e3 * times.median,
        1e3 * times.max
    )
}

pub fn closed_loop_summary(run: &ClosedLoop) -> String {
    format!("{}: {}\n{}", run.problem, headline(run), constraint_lines(&run.constraints, false))
}

fn steps_csv(run: &ClosedLoop) -> Vec<u8> {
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

fn predictions_csv(predictions: &Predictions) -> Vec<u8> {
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

fn report(run: &ClosedLoop) -> String {
    let mut page = Page::new(&run.problem, &run.description);
    page.verdict(run.feasible, &format!("Closed loop: {}", headline(run)), &run.warnings);
    constraint_table(&mut page, &run.constraints);
    page.charts("The plant", "Dashed lines are limits.", &trajectory_charts(&run.trajectories, &[], ""));
    let [estimates, sensors] = estimation_charts(run);
    page.charts("The estimate", "A spread is a standard deviation.", &estimates);
    page.charts("The measurements", "", &sensors);
    page.charts("Accumulated violation", "", &violation_charts(&run.trajectories, ""));
    let budget = run.time_budget.iter().map(|seconds| (1e3 * seconds).log10()).collect();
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

pub fn write_closed_loop(run: &ClosedLoop, folder: &Path) -> Result<()> {
    let trajectories = with_estimates(run);
    let columns = trajectories.columns.iter().map(super::column_heading);
    replace_all(
        folder,
        &[
            ("closed_loop.csv", trajectory_csv(&trajectories, None, columns, 0)),
            ("steps.csv", steps_csv(run)),
            ("predictions.csv", predictions_csv(&run.predictions)),
            ("report.html", report(run).into()),
            ("mpc.json", json(run).into()),
        ],
    )
}
