//! CSV, JSON and HTML from finished results.

mod annotations;
mod batch;
mod closed_loop;
mod csv;
mod files;
mod report;
mod summary;

pub use annotations::Annotations;
pub use batch::{BatchFiles, batch_csv, junit, write_batch};
pub use closed_loop::{predictions_csv, steps_csv, with_estimates, write_closed_loop};
pub use csv::Csv;
pub use files::{prepare_folder, replace_all, replace_durably, safe_file_name};
pub use report::{closed_loop_report, comparison_report, escape, solution_report};
pub use summary::{batch_headline, closed_loop_summary, strategy_lines, summary};

use crate::error::{Error, Result};
use crate::optim::Step;
use crate::solution::{Column, Solution, Trajectories};
use std::path::Path;

pub fn json(value: &impl serde::Serialize) -> String {
    // These types have string keys only, and no other way to fail.
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}

/// A user's name that is also that of one of our own columns goes by its full key.
fn heading(table: &str, name: &str, own: &[&str]) -> String {
    if own.contains(&name) && !table.is_empty() { format!("{table}.{name}") } else { name.into() }
}

pub fn column_heading(column: &Column) -> String {
    heading(column.table, &column.name, &["scenario", "running_cost"])
}

/// `columns` of every row, after the time, and the scenario's name first if there is a heading for it.
pub fn trajectory_csv(
    trajectories: &Trajectories,
    scenario: Option<&str>,
    names: impl Iterator<Item = String>,
    first: usize,
) -> Vec<u8> {
    let mut header: Vec<String> = scenario.into_iter().chain(["t"]).map(String::from).chain(names).collect();
    let count = header.len() - 1 - usize::from(scenario.is_some());
    if trajectories.calendar.is_some() {
        header.push(if header.iter().any(|name| name == "timestamp") { "time.timestamp" } else { "timestamp" }.into());
    }
    let mut csv = Csv::new(&header);
    for (name, row) in trajectories.rows.iter().flat_map(|(name, rows)| rows.iter().map(move |row| (name, row))) {
        scenario.into_iter().for_each(|_| csv.text(name));
        [&row[0]].into_iter().chain(&row[1 + first..][..count]).for_each(|&value| csv.number(value));
        trajectories.calendar.iter().for_each(|calendar| csv.text(&calendar.timestamp(row[0])));
        csv.end_row();
    }
    csv.finish()
}

pub fn history_csv(solution: &Solution) -> Vec<u8> {
    let mut csv = Csv::new(&[
        "iteration",
        "simulations",
        "type",
        "step",
        "frame",
        "mesh",
        "feasible_cost",
        "infeasible_cost",
        "H",
        "eta",
        "solver",
    ]);
    for row in &solution.details.history {
        csv.text(&row.number.to_string());
        csv.text(&row.simulations.to_string());
        csv.text(row.outcome.name());
        csv.text(row.step.map_or("", Step::search_name));
        let signed = |cost: Option<f64>| cost.filter(|cost| cost.is_finite()).map(|cost| solution.details.sign * cost);
        let violation = row.infeasible.map(|incumbent| incumbent.1).or(row.feasible_cost.map(|_| 0.0));
        for value in [
            Some(row.frame),
            Some(row.mesh),
            signed(row.feasible_cost),
            signed(row.infeasible.map(|incumbent| incumbent.0)),
            violation,
            Some(row.eta),
        ] {
            csv.optional(value);
        }
        csv.text(row.step.map_or("", Step::name));
        csv.end_row();
    }
    csv.finish()
}

impl Solution {
    /// The text of `solution.json`.
    pub fn to_json(&self) -> String {
        json(self)
    }

    /// Writes `solution.json`, the trajectories, the history and `report.html`. On failure, earlier files stay as they were.
    ///
    /// A solution that was loaded has no trajectories, and is refused: write its simulation instead.
    pub fn write(&self, folder: impl AsRef<Path>) -> std::result::Result<(), crate::Error> {
        write_solution(self, folder.as_ref())
    }
}

fn write_solution(solution: &Solution, folder: &Path) -> Result<()> {
    let trajectories = &solution.details.trajectories;
    // Empty files would replace those that it was stored with.
    if trajectories.rows.is_empty() {
        return Err(Error::invalid(
            "a stored solution has nothing to plot; simulate it, and write that result instead",
        ));
    }
    let (columns, violations) = (
        trajectories.columns.iter().map(column_heading),
        trajectories.violations.iter().map(|name| heading("constraints.path", name, &["scenario", "t"])),
    );
    replace_all(
        folder,
        &[
            ("trajectory.csv", trajectory_csv(trajectories, Some("scenario"), columns, 0)),
            ("trajectory.json", Annotations::of(trajectories).to_json().into()),
            ("violations.csv", trajectory_csv(trajectories, Some("scenario"), violations, trajectories.columns.len())),
            ("history.csv", history_csv(solution)),
            ("report.html", solution_report(solution).into()),
            ("solution.json", solution.to_json().into()),
        ],
    )
}
