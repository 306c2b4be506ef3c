//! The report of one solution.

use super::signals::{Signals, constraint_table};
use super::{Chart, Page, Series};
use crate::error::brief;
use crate::optim::Iteration;
use crate::output::summary::{advice, headline, relaxation, strategy_lines};
use crate::solution::{Optimality, Solution};

fn convergence_charts(solution: &Solution) -> Vec<Chart> {
    let (history, sign) = (&solution.details.history, solution.details.sign);
    let over = |value: &dyn Fn(&Iteration) -> Option<f64>| {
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

fn add_scenario_table(page: &mut Page, solution: &Solution) {
    let unit = solution.details.trajectories.time_unit.as_ref().map(|unit| format!(" ({unit})")).unwrap_or_default();
    let time = format!("Final time{unit}");
    let names = solution.scenarios.values().take(1).flat_map(|own| own.constants.keys().chain(own.final_state.keys()));
    let header: Vec<&str> = ["Scenario", "Cost", &time].into_iter().chain(names.map(String::as_str)).collect();
    let rows = solution.scenarios.iter().map(|(name, end)| {
        let values =
            [&end.cost, &end.final_time].into_iter().chain(end.constants.values()).chain(end.final_state.values());
        [name.clone()].into_iter().chain(values.map(|value| brief(*value))).collect()
    });
    page.table("Final values", &header, rows);
}

fn add_method(page: &mut Page, solution: &Solution) {
    page.table(
        "Method",
        &["How it was solved"],
        solution.strategy.iter().flat_map(strategy_lines).map(|line| vec![line]),
    );
    let phases = solution.timings.iter().flat_map(|own| {
        let names = ["Simulation", "Finite differences", "Quadratic programmes", "Restarts", "Final check"];
        names.into_iter().zip([own.simulation, own.differences, own.subproblems, own.restarts, own.check])
    });
    page.table(
        "Time",
        &["Spent on", "Seconds"],
        phases.map(|(name, seconds)| vec![name.into(), format!("{seconds:.3}")]),
    );
}

pub fn solution_report(solution: &Solution) -> String {
    let (details, mut page) = (&solution.details, Page::new(&solution.problem, &solution.details.description));
    let mut signals = Signals::new(&details.trajectories, solution.costliest().map_or("", |worst| worst.0));
    signals.marks = &details.switching_times;
    let is_good = solution.feasible && solution.optimality != Some(Optimality::Unconfirmed);
    page.verdict(is_good, &format!("Result: {}", headline(solution)), &solution.warnings);
    Some(advice(solution).trim())
        .into_iter()
        .filter(|text| !text.is_empty())
        .for_each(|text| page.paragraph("note", text));
    solution.uncertainty.iter().for_each(|own| page.paragraph("legend", &own.note));
    relaxation(solution).iter().for_each(|text| page.paragraph("legend", text));
    let variable = |(name, value): (&String, &f64)| {
        vec![name.clone(), brief(*value), details.units.get(name).cloned().unwrap_or_default()]
    };
    page.table("Variables", &["Variable", "Value", "Unit"], solution.variables.iter().map(variable));
    if let Some(fit) = &solution.fit {
        super::fit::add_fit(&mut page, fit, &details.trajectories, |column, title| signals.plain(column, title));
    }
    constraint_table(&mut page, &solution.constraints, &details.trajectories);
    super::timeline::add_timeline(&mut page, &details.trajectories);
    let notes = [
        details
            .trajectories
            .envelope
            .as_ref()
            .map(|_| "The band holds the sample of the ranges, and the lines are the worst cases."),
        (!details.switching_times.is_empty()).then_some("Dotted lines are switching times."),
        Some("Red dashes are limits."),
    ];
    page.charts("Trajectories", &notes.into_iter().flatten().collect::<Vec<_>>().join(" "), &signals.charts());
    page.slot("scenarios");
    signals.add_paths(&mut page);
    page.charts(
        "Accumulated violation",
        "The integral of the amount by which each path constraint fails.",
        &signals.violation_charts(),
    );
    page.charts("Convergence", "", &convergence_charts(solution));
    add_scenario_table(&mut page, solution);
    add_method(&mut page, solution);
    page.finish()
}
