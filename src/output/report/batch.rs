//! The report of a batch.

use super::chart::{Map, extent};
use super::{Chart, Page, Series};
use crate::error::brief;
use crate::output::batch::heading;
use crate::output::summary::batch_headline;
use crate::solution::{BatchSummary, CaseRow, Status};
use indexmap::IndexSet;

/// The keys whose pairs get a map.
const MOST_MAPPED: usize = 3;
/// A key with more values than this is pooled in bins, which should each hold a few cases.
const MOST_VALUES: usize = 100;
const MOST_BINS: usize = 30;

/// Where each case lies along a key, and the key's label. Values that are no numbers are counted from 1.
fn axis(summary: &BatchSummary, rows: &[&CaseRow], key: Option<usize>) -> (Vec<f64>, String) {
    let texts: IndexSet<&str> = rows.iter().filter_map(|row| Some(row.values[key?])).collect();
    let is_numeric = texts.iter().all(|text| text.parse::<f64>().is_ok_and(f64::is_finite));
    let place = |row: &&CaseRow| match key.map(|key| row.values[key]) {
        Some(text) if is_numeric => text.parse().unwrap_or(0.0),
        Some(text) => texts.get_index_of(text).map_or(0.0, |index| index as f64 + 1.0),
        None => row.case as f64,
    };
    let listed: Vec<String> =
        texts.iter().take(8).enumerate().map(|(index, text)| format!("{} = {text}", index + 1)).collect();
    let note = if is_numeric { String::new() } else { format!(" ({})", listed.join(", ")) };
    (rows.iter().map(place).collect(), key.map_or("case".into(), |key| heading(summary.keys[key])) + &note)
}

fn distinct(places: &[f64]) -> Vec<f64> {
    let mut places = places.to_vec();
    places.sort_by(f64::total_cmp);
    places.dedup();
    places
}

fn is_feasible(row: &CaseRow) -> bool {
    row.result.status == Status::Feasible
}

/// The cost, and the share of feasible cases, against one key or else against the case number.
fn charts(summary: &BatchSummary, rows: &[&CaseRow], key: Option<usize>, prefix: &str) -> [Chart; 2] {
    let (places, label) = axis(summary, rows, key);
    let cases = || places.iter().copied().zip(rows);
    let costs = |status: Status| {
        cases().filter(|own| own.1.result.status == status).filter_map(|(x, row)| Some((x, row.result.cost?))).collect()
    };
    let mut outcomes: Vec<(f64, f64)> = cases().map(|(x, row)| (x, f64::from(is_feasible(row)))).collect();
    outcomes.sort_by(|a, b| a.0.total_cmp(&b.0));
    // Cases with the same value are pooled, and so are neighbours in a large sample.
    let groups: Vec<&[(f64, f64)]> = if distinct(&places).len() > MOST_VALUES {
        outcomes.chunks(outcomes.len().div_ceil(MOST_BINS)).collect()
    } else {
        outcomes.chunk_by(|a, b| a.0 == b.0).collect()
    };
    let share = |group: &&[(f64, f64)]| {
        (group[group.len() / 2].0, 100.0 * group.iter().map(|outcome| outcome.1).sum::<f64>() / group.len() as f64)
    };
    let chart = |title: &str, series| Chart {
        title: format!("{prefix}{title} against {label}"),
        x_label: label.clone(),
        series,
        ..Chart::default()
    };
    [
        chart(
            "Cost",
            vec![
                Series::scatter("feasible", 0, costs(Status::Feasible)),
                Series::scatter("infeasible", 1, costs(Status::Infeasible)),
            ],
        ),
        Chart {
            includes: vec![0.0, 100.0],
            ..chart("Feasible cases (%)", vec![Series::scatter("", 2, groups.iter().map(share).collect())])
        },
    ]
}

/// The mean feasible cost, and the share of feasible cases, over two keys.
fn maps(summary: &BatchSummary, rows: &[&CaseRow], keys: [usize; 2], prefix: &str) -> [Chart; 2] {
    let [(across, x_label), (up, y_label)] = keys.map(|key| axis(summary, rows, Some(key)));
    let [xs, ys] = [&across, &up].map(|places| {
        let (values, bins) = (distinct(places), (rows.len() / 4).isqrt().clamp(2, MOST_BINS));
        let (low, high) = extent(values.iter().copied()).unwrap_or_default();
        let is_grid = values.len() <= MOST_VALUES && 2 * values.len() <= rows.len();
        if is_grid || low == high {
            values
        } else {
            (0..bins).map(|bin| low + (high - low) * (bin as f64 + 0.5) / bins as f64).collect()
        }
    });
    let [x_edges, y_edges] = [&xs, &ys].map(|centres| Map::edges(centres));
    let cell = |edges: &[f64], place: f64| edges.partition_point(|&edge| edge <= place).clamp(1, edges.len() - 1) - 1;
    let chart = |title: &str, value: &dyn Fn(&CaseRow) -> Option<f64>| {
        let mut sums = vec![(0.0, 0.0); xs.len() * ys.len()];
        for ((x, y), value) in across.iter().zip(&up).zip(rows).filter_map(|(place, row)| Some((place, value(row)?))) {
            let sum = &mut sums[cell(&y_edges, *y) * xs.len() + cell(&x_edges, *x)];
            *sum = (sum.0 + value, sum.1 + 1.0);
        }
        let map = Map {
            xs: xs.clone(),
            ys: ys.clone(),
            values: sums.iter().map(|sum| sum.0 / sum.1).collect(),
            y_label: y_label.clone(),
        };
        Chart {
            title: format!("{prefix}{title} over {x_label} and {y_label}"),
            x_label: x_label.clone(),
            map: Some(map),
            ..Chart::default()
        }
    };
    [
        chart("Cost", &|row| row.result.cost.filter(|_| is_feasible(row))),
        Chart {
            includes: vec![0.0, 100.0],
            ..chart("Feasible cases (%)", &|row| Some(100.0 * f64::from(is_feasible(row))))
        },
    ]
}

pub fn batch_report(summary: &BatchSummary) -> String {
    let problems: Vec<&[CaseRow]> = summary.rows.chunk_by(|a, b| a.problem == b.problem).collect();
    let title = if let [only] = problems[..] { format!("{}: batch", only[0].problem) } else { "Batch".into() };
    let mut page = Page::new(&title, if summary.is_replay { "One stored plan, replayed in every case." } else { "" });
    page.verdict(summary.count(Status::Feasible) == summary.rows.len(), &batch_headline(summary), summary.warnings);
    let (mut all, mut mapped) = (Vec::new(), Vec::new());
    let keys: Vec<usize> =
        (0..summary.keys.len()).filter(|&key| summary.keys[key] != "solver.seed").take(MOST_MAPPED).collect();
    for rows in problems.iter().take(30).filter(|_| !summary.keys.is_empty()) {
        let prefix = if problems.len() > 1 { format!("{}: ", rows[0].problem) } else { String::new() };
        let rows: Vec<&CaseRow> = rows.iter().collect();
        all.extend((0..summary.keys.len().min(30)).flat_map(|key| charts(summary, &rows, Some(key), &prefix)));
        let pairs = keys.iter().flat_map(|&a| keys.iter().filter(move |&&b| b > a).map(move |&b| [a, b]));
        mapped.extend(pairs.flat_map(|pair| maps(summary, &rows, pair, &prefix)));
    }
    all.extend(
        summary
            .keys
            .is_empty()
            .then(|| charts(summary, &summary.rows.iter().collect::<Vec<_>>(), None, ""))
            .into_iter()
            .flatten(),
    );
    page.charts("Maps", "Each cell is the mean of its cases. One with no feasible case has no cost.", &mapped);
    page.charts("Cost and feasibility", "", &all);
    let header: Vec<String> = ["Case", "Problem"]
        .iter()
        .map(|name| name.to_string())
        .chain(summary.keys.iter().map(|key| heading(key)))
        .chain(["Status", "Cost", "Message"].map(String::from))
        .collect();
    let cells = |row: &CaseRow| {
        let values = row.values.iter().map(|text| text.parse().map_or(text.to_string(), brief));
        let result = [
            row.result.status.name().into(),
            row.result.cost.map(brief).unwrap_or_default(),
            row.result.message.clone(),
        ];
        [row.case.to_string(), row.problem.into()].into_iter().chain(values).chain(result).collect()
    };
    page.table(
        "Cases that are not feasible",
        &header,
        summary.rows.iter().filter(|row| row.result.status != Status::Feasible).map(cells),
    );
    page.table("All cases", &header, summary.rows.iter().map(cells));
    page.finish()
}
