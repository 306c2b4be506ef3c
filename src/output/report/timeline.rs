//! When each on/off input is on, as rows of bars on one time axis.

use super::chart::Style;
use super::{Chart, Page, Series};
use crate::solution::Trajectories;

/// More would be too thin to read.
const MOST_ROWS: usize = 10;

/// A column, and the range in which it is off.
type Switched = (usize, (f64, f64));

/// The stretches in which a column is outside the range `off`, as a line at `height` with gaps.
fn bars(rows: &[Vec<f64>], (column, off): Switched, height: f64) -> Vec<(f64, f64)> {
    let (mut points, mut was_on) = (Vec::new(), false);
    for (index, row) in rows.iter().enumerate() {
        let is_on = !(off.0..=off.1).contains(&row[1 + column]) && index + 1 < rows.len();
        if is_on != was_on || index == 0 || index + 1 == rows.len() {
            points.extend([was_on, is_on].map(|own| (row[0], if own { height } else { f64::NAN })));
        }
        was_on = is_on;
    }
    points
}

/// Of the first scenario.
pub fn add_timeline(page: &mut Page, trajectories: &Trajectories) {
    let columns = trajectories.columns.iter().enumerate();
    let switched: Vec<Switched> = columns.filter_map(|(at, own)| Some((at, own.off?))).take(MOST_ROWS).collect();
    let Some((_, rows)) = trajectories.rows.first().filter(|_| !switched.is_empty()) else { return };
    let (name, top) = (|column: usize| &trajectories.columns[column].name, switched.len() as f64 - 1.0);
    let series = |(index, &own): (usize, &Switched)| Series {
        style: Style::Bars,
        ..Series::line(name(own.0), index, bars(rows, own, top - index as f64))
    };
    let chart = Chart {
        title: "on and off".into(),
        x_label: trajectories.time_label(),
        series: switched.iter().enumerate().map(series).collect(),
        includes: vec![-0.5, top + 0.5],
        rows: switched.iter().rev().map(|own| name(own.0).clone()).collect(),
        ..Chart::default()
    };
    page.charts("Timeline", "A bar shows when an input is on.", &[chart]);
}
