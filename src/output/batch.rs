//! The files of a batch, and JUnit XML for a check.

use super::report::{batch_report, escape};
use super::{Csv, replace_all};
use crate::error::Result;
use crate::solution::{BatchSummary, CaseRow, Comparison, Status, Verdict};
use indexmap::IndexSet;
use std::path::Path;

const COLUMNS: [&str; 8] = ["status", "feasible", "cost", "residual", "stop", "simulations", "seconds", "solution"];

/// A constant that shares its name with a column of results goes by its full key.
pub fn heading(key: &str) -> String {
    match key {
        "solver.seed" => "seed".into(),
        "case" | "problem" | "seed" | "message" => format!("constants.{key}"),
        _ if COLUMNS.contains(&key) => format!("constants.{key}"),
        _ => key.into(),
    }
}

pub fn batch_csv(summary: &BatchSummary) -> Vec<u8> {
    let extras: IndexSet<&str> =
        summary.rows.iter().flat_map(|row| row.result.values.keys().map(String::as_str)).collect();
    let fixed = |names: &[&str]| names.iter().map(|name| name.to_string()).collect::<Vec<_>>();
    let keys = summary.keys.iter().map(|key| heading(key)).collect();
    let mut csv = Csv::new(
        &[
            fixed(&["case", "problem"]),
            keys,
            fixed(&COLUMNS),
            fixed(&Vec::from_iter(extras.iter().copied())),
            fixed(&["message"]),
        ]
        .concat(),
    );
    for CaseRow { case, problem, values, result } in &summary.rows {
        csv.number(*case as f64);
        [problem].into_iter().chain(values).for_each(|text| csv.text(text));
        csv.text(result.status.name());
        csv.text(&(result.status == Status::Feasible).to_string());
        csv.optional(result.cost);
        csv.optional(result.residual);
        csv.text(result.stop.map_or("", |stop| stop.name()));
        csv.number(result.simulations as f64);
        csv.number(result.seconds);
        csv.text(&if summary.is_replay || result.cost.is_none() {
            String::new()
        } else {
            format!("solutions/{}.json", result.key)
        });
        extras.iter().for_each(|name| csv.optional(result.values.get(*name).copied()));
        csv.text(&result.message);
        csv.end_row();
    }
    csv.finish()
}

/// The texts that were written.
pub struct BatchFiles {
    /// `summary.csv`.
    pub summary: String,
    /// `report.html`.
    pub report: String,
}

pub fn write_batch(summary: &BatchSummary, folder: &Path) -> Result<BatchFiles> {
    let (csv, report) = (batch_csv(summary), batch_report(summary));
    let files = BatchFiles { summary: String::from_utf8_lossy(&csv).into(), report: report.clone() };
    replace_all(folder, &[("report.html", report.into()), ("summary.csv", csv)]).map(|()| files)
}

pub fn junit(comparisons: &[Comparison]) -> String {
    let is_error = |comparison: &Comparison| matches!(comparison.verdict, Verdict::Invalid | Verdict::Unsolved);
    let errors = comparisons.iter().filter(|comparison| is_error(comparison)).count();
    let failures = comparisons.iter().filter(|comparison| !comparison.verdict.passes()).count() - errors;
    let seconds: f64 = comparisons.iter().map(|comparison| comparison.seconds).sum();
    let totals = format!(
        "name=\"nmpc-mads check\" tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\" time=\"{seconds:.3}\"",
        comparisons.len()
    );
    let case = |comparison: &Comparison| {
        let (message, tag) = (escape(&comparison.message), if is_error(comparison) { "error" } else { "failure" });
        let body = if comparison.verdict.passes() {
            format!("<system-out>{message}</system-out>")
        } else {
            format!("<{tag} message=\"{message}\">{message}</{tag}>")
        };
        format!(
            "    <testcase classname=\"nmpc-mads\" name=\"{}\" time=\"{:.3}\">{body}</testcase>\n",
            escape(&comparison.problem),
            comparison.seconds
        )
    };
    let cases: String = comparisons.iter().map(case).collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n  <testsuite {totals}>\n{cases}  </testsuite>\n</testsuites>\n"
    )
}
