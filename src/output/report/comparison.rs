//! Several runs on the same axes.

use super::chart::{Chart, Style, coincide};
use super::signals::Signals;
use super::{Page, Series};
use crate::error::brief;
use crate::solution::{Column, Overlay, StoredRun, Trajectories};
use indexmap::IndexSet;

/// A run with more scenarios than this has them faint.
const MOST_BOLD: usize = 4;
const MOST_DRAWN: usize = 14;
const NOTE: &str = "Red dashes are the limits of any run, and a line of several colours is shared by those runs.";

/// The unit that the runs give, or all of them if they disagree.
fn unit<'u>(units: impl Iterator<Item = &'u Option<String>>) -> Option<String> {
    let distinct: IndexSet<&str> = units.flatten().map(String::as_str).collect();
    (!distinct.is_empty()).then(|| Vec::from_iter(distinct).join(" or "))
}

fn merged_column(runs: &[StoredRun], name: &str) -> Column {
    let own = || runs.iter().flat_map(|run| &run.trajectories.columns).filter(|column| column.name == name);
    let limits = own().flat_map(|column| column.limits.iter().copied()).collect();
    Column { name: name.into(), unit: unit(own().map(|column| &column.unit)), limits, ..Column::default() }
}

/// Each once, although several runs may have it.
fn merged_overlays(runs: &[StoredRun], names: &IndexSet<&String>) -> Vec<Overlay> {
    let mut all: Vec<Overlay> = Vec::new();
    for (own, overlay) in
        runs.iter().flat_map(|run| run.trajectories.overlays.iter().map(|own| (&run.trajectories, own)))
    {
        let column = overlay.column.and_then(|at| names.get_index_of(&own.columns[at].name));
        let rounding = 1e-9 * overlay.points.iter().fold(0.0, |most, point| point.1.abs().max(most));
        if !all.iter().any(|known| known.column == column && coincide(&known.points, &overlay.points, rounding)) {
            all.push(Overlay { column, ..overlay.clone() });
        }
    }
    all
}

/// Every signal of any run, NaN where a run lacks it, and the run behind each scenario.
fn merged(runs: &[StoredRun]) -> (Trajectories, Vec<usize>) {
    let names: IndexSet<&String> =
        runs.iter().flat_map(|run| &run.trajectories.columns).map(|column| &column.name).collect();
    let (mut all, mut owners) = (Trajectories::default(), Vec::new());
    all.columns = names.iter().map(|name| merged_column(runs, name)).collect();
    all.overlays = merged_overlays(runs, &names);
    all.time_unit = unit(runs.iter().map(|run| &run.trajectories.time_unit));
    for (index, StoredRun { run, trajectories: own, .. }) in runs.iter().enumerate() {
        let places: Vec<Option<usize>> =
            names.iter().map(|&name| own.columns.iter().position(|column| column.name == *name)).collect();
        let widened = |row: &Vec<f64>| {
            [row[0]].into_iter().chain(places.iter().map(|place| place.map_or(f64::NAN, |at| row[1 + at]))).collect()
        };
        for (scenario, rows) in own.rows.iter().step_by(own.rows.len().div_ceil(MOST_DRAWN).max(1)) {
            all.rows.insert(
                if own.rows.len() > 1 { format!("{run}: {scenario}") } else { run.clone() },
                rows.iter().map(widened).collect(),
            );
            owners.resize(all.rows.len(), index);
        }
    }
    (all, owners)
}

pub fn comparison_report(runs: &[StoredRun]) -> String {
    let mut page = Page::new("Comparison", "");
    let variables: IndexSet<&String> = runs.iter().flat_map(|run| run.variables.keys()).collect();
    let header: Vec<&str> = ["Run", "Problem", "Verdict", "Cost", "Simulations"]
        .into_iter()
        .chain(variables.iter().map(|name| name.as_str()))
        .collect();
    let row = |run: &StoredRun| {
        let own = [
            run.run.clone(),
            run.problem.clone(),
            if run.feasible { "feasible" } else { "INFEASIBLE" }.into(),
            brief(run.cost),
            run.simulations.to_string(),
        ];
        own.into_iter()
            .chain(variables.iter().map(|&name| run.variables.get(name).copied().map(brief).unwrap_or_default()))
            .collect()
    };
    page.table("Runs", &header, runs.iter().map(row));
    let (all, owners) = merged(runs);
    let look = |index: usize, _: &str| {
        let run = &runs[owners[index]];
        Series {
            style: if run.trajectories.rows.len() > MOST_BOLD { Style::Faint } else { Style::Line },
            ..Series::line(&run.run, owners[index], Vec::new())
        }
    };
    let mut signals = Signals::styled(&all, "", look);
    signals.groups_arrays = false;
    let mut charts = signals.charts();
    charts.iter_mut().for_each(Chart::stripe_coinciding_lines);
    page.charts("Trajectories", NOTE, &charts);
    page.slot("scenarios");
    signals.add_paths(&mut page);
    page.finish()
}
