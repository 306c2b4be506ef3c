//! Several runs on the same axes.

use super::chart::Style;
use super::signals::Signals;
use super::{Page, Series};
use crate::error::brief;
use crate::solution::{Column, StoredRun, Trajectories};
use indexmap::IndexSet;

/// A run with more scenarios than the first has them faint, and only the second number are drawn.
const SCENARIOS: (usize, usize) = (4, 14);

/// Every signal of any run, NaN where a run lacks it, and the run behind each scenario.
fn merged(runs: &[StoredRun]) -> (Trajectories, Vec<usize>) {
    let names: IndexSet<&String> =
        runs.iter().flat_map(|run| &run.trajectories.columns).map(|column| &column.name).collect();
    let (mut all, mut owners) = (Trajectories::default(), Vec::new());
    all.columns = names.iter().map(|&name| Column { name: name.clone(), ..Column::default() }).collect();
    for (index, StoredRun { run, trajectories: own, .. }) in runs.iter().enumerate() {
        let places: Vec<Option<usize>> =
            names.iter().map(|&name| own.columns.iter().position(|column| column.name == *name)).collect();
        let widened = |row: &Vec<f64>| {
            [row[0]].into_iter().chain(places.iter().map(|place| place.map_or(f64::NAN, |at| row[1 + at]))).collect()
        };
        for (scenario, rows) in own.rows.iter().step_by(own.rows.len().div_ceil(SCENARIOS.1).max(1)) {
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
            style: if run.trajectories.rows.len() > SCENARIOS.0 { Style::Faint } else { Style::Line },
            ..Series::line(&run.run, owners[index], Vec::new())
        }
    };
    let mut signals = Signals::styled(&all, "", look);
    signals.groups_arrays = false;
    page.charts("Trajectories", "", &signals.charts());
    page.slot("scenarios");
    signals.add_paths(&mut page);
    page.finish()
}
