//! The report of one solution.

use super::summary::{headline, status};
use super::{Chart, Page, Series};
use crate::error::brief;
use crate::solution::{ConstraintResult, Solution, Trajectories};
use indexmap::IndexMap;

/// With more scenarios than this, only one has a colour of its own, and only so many are drawn.
const MOST_COLOURED: usize = 7;
const MOST_DRAWN: usize = 100;

fn chart(trajectories: &Trajectories, column: usize, title: String, highlight: &str) -> Chart {
    let count = trajectories.rows.len();
    let mut series = Vec::new();
    for (index, (name, rows)) in trajectories
        .rows
        .iter()
        .enumerate()
        .filter(|(i, (name, _))| i % count.div_ceil(MOST_DRAWN) == 0 || *name == highlight)
    {
        let (label, colour) = match count {
            1 => (String::new(), Some(0)),
            ..=MOST_COLOURED => (name.clone(), Some(index)),
            _ => (format!("{name} (worst cost)"), (name == highlight).then_some(1)),
        };
        series.push(Series {
            name: label,
            points: rows.iter().map(|row| (row[0], row[1 + column])).collect(),
            colour,
            is_scatter: false,
        });
    }
    series.sort_by_key(|series| series.colour.is_some());
    Chart { title, x_label: trajectories.time_label(), series, ..Chart::default() }
}

pub fn trajectory_charts(trajectories: &Trajectories, marks: &[f64], highlight: &str) -> Vec<Chart> {
    let last = trajectories.columns.len().saturating_sub(1);
    let has_running_cost = trajectories.rows.values().flatten().any(|row| row[1 + last] != 0.0);
    let shown = trajectories.columns.iter().enumerate().filter(|(index, _)| *index < last || has_running_cost);
    shown
        .take(61)
        .map(|(index, column)| {
            let title = column.unit.as_ref().map_or(column.name.clone(), |unit| format!("{} ({unit})", column.name));
            Chart {
                limits: column.limits.clone(),
                marks: marks.to_vec(),
                ..chart(trajectories, index, title, highlight)
            }
        })
        .collect()
}

pub fn violation_charts(trajectories: &Trajectories, highlight: &str) -> Vec<Chart> {
    let of = |(index, name): (usize, &String)| Chart {
        // So that noise about zero looks like zero.
        includes: vec![0.0, 1e-4],
        ..chart(trajectories, trajectories.columns.len() + index, name.clone(), highlight)
    };
    trajectories.violations.iter().enumerate().take(61).map(of).collect()
}

pub fn constraint_table(page: &mut Page, constraints: &IndexMap<String, ConstraintResult>) {
    let row = |(name, c): (&String, &ConstraintResult)| {
        let size = |value: f64| if value == 0.0 { "0".into() } else { format!("{value:.2e}") };
        vec![
            name.clone(),
            status(c),
            size(c.residual),
            size(c.margin),
            c.scenario.clone(),
            brief(c.time),
            c.explanation.clone().unwrap_or_default(),
        ]
    };
    page.table(
        "Constraints",
        &["Constraint", "Status", "Residual", "Margin", "Worst scenario", "Time", "What it found"],
        constraints.iter().map(row),
    );
}

fn convergence_charts(solution: &Solution) -> Vec<Chart> {
    let (history, sign) = (&solution.details.history, solution.details.sign);
    let over = |value: &dyn Fn(&crate::mads::Iteration) -> Option<f64>| {
        history.iter().filter_map(|row| Some((row.simulations as f64, value(row)?))).collect()
    };
    let chart = |title: &str, series: Vec<Series>, is_logarithmic| Chart {
        title: title.into(),
        x_label: "simulations".into(),
        series,
        is_logarithmic,
        ..Chart::default()
    };
    let costs = vec![
        Series::line("feasible incumbent", 0, over(&|row| Some(sign * row.feasible_cost?))),
        Series::scatter("infeasible incumbent", 1, over(&|row| Some(sign * row.infeasible?.0))),
    ];
    let sizes = vec![
        Series::line("frame size", 0, over(&|row| Some(row.frame))),
        Series::scatter("violation H", 1, over(&|row| Some(row.infeasible?.1))),
    ];
    if history.is_empty() {
        Vec::new()
    } else {
        vec![chart("Cost", costs, false), chart("Frame and violation", sizes, true)]
    }
}

pub fn solution_report(solution: &Solution) -> String {
    let (details, mut page) = (&solution.details, Page::new(&solution.problem, &solution.details.description));
    page.verdict(solution.feasible, &format!("Result: {}", headline(solution)), &solution.warnings);
    let variable = |(name, value): (&String, &f64)| {
        vec![name.clone(), brief(*value), details.units.get(name).cloned().unwrap_or_default()]
    };
    page.table("Variables", &["Variable", "Value", "Unit"], solution.variables.iter().map(variable));
    if let Some(fit) = &solution.fit {
        super::fit::add_fit(&mut page, fit, &details.trajectories, |column, title| {
            chart(&details.trajectories, column, title, "")
        });
    }
    constraint_table(&mut page, &solution.constraints);
    let worst = solution.costliest().map_or("", |worst| worst.0);
    let note = if details.switching_times.is_empty() {
        "Dashed lines are limits."
    } else {
        "Dotted lines are switching times, and dashed lines are limits."
    };
    page.charts("Trajectories", note, &trajectory_charts(&details.trajectories, &details.switching_times, worst));
    let note = "The integral of the amount by which each path constraint fails.";
    page.charts("Accumulated violation", note, &violation_charts(&details.trajectories, worst));
    page.charts("Convergence", "", &convergence_charts(solution));
    let states =
        solution.scenarios.values().take(1).flat_map(|scenario| scenario.final_state.keys().map(String::as_str));
    let header: Vec<&str> = ["Scenario", "Cost", "Final time"].into_iter().chain(states).collect();
    let rows = solution.scenarios.iter().map(|(name, end)| {
        [name.clone()]
            .into_iter()
            .chain([end.cost, end.final_time].iter().chain(end.final_state.values()).map(|value| brief(*value)))
            .collect()
    });
    page.table("Final values", &header, rows);
    page.finish()
}
