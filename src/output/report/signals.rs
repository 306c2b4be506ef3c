//! The charts of a trajectory's signals, and the table of its constraints, for any kind of report.

use super::chart::{COLOURS, Map, Style};
use super::{Chart, Page, Series};
use crate::error::brief;
use crate::expr::array_name;
use crate::output::summary::{significant, status};
use crate::solution::{Column, ConstraintResult, Overlay, Predictions, Trajectories};
use indexmap::IndexMap;
use serde_json::json;
use std::ops::Range;

const MOST_DRAWN: usize = 100;
/// One more than a page shows, so that it can say that there are others.
const MOST_CHARTS: usize = 61;
/// The most numbers in a heat map, and the most times.
const MAP_NUMBERS: usize = 60_000;
const MAP_TIMES: usize = 400;
/// The most numbers, and the most signals, that are kept for plotting one against another.
const PATH_NUMBERS: usize = 1_500_000;
const PATH_SIGNALS: usize = 200;
const GUIDE_COLOUR: usize = 6;
const PREDICTION_COLOUR: usize = 1;

pub struct Signals<'t> {
    trajectories: &'t Trajectories,
    /// The scenarios that are drawn, the most prominent last: each one's rows, and a series with no points yet.
    drawn: Vec<(&'t [Vec<f64>], Series)>,
    pub marks: &'t [f64],
    pub predictions: Option<&'t Predictions>,
    /// Whether an array shares one chart.
    pub groups_arrays: bool,
}

fn titled(name: &str, column: &Column) -> String {
    column.unit.as_ref().map_or(name.into(), |unit| format!("{name} ({unit})"))
}

/// Each value is held until the next one differs.
fn as_steps(points: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    let jumps =
        points.windows(2).filter(|pair| pair[0].1 != pair[1].1).flat_map(|pair| [(pair[1].0, pair[0].1), pair[1]]);
    points.first().copied().into_iter().chain(jumps).chain(points.last().copied()).collect()
}

/// The stretches of names that belong to one array.
fn arrays<'n>(names: impl Iterator<Item = &'n str>, is_wanted: bool) -> Vec<Range<usize>> {
    let names: Vec<&str> = names.collect();
    let runs = names.chunk_by(|a, b| is_wanted && array_name(a) == array_name(b) && a != b);
    runs.scan(0, |first, run| Some(std::mem::replace(first, *first + run.len())..*first)).take(MOST_CHARTS).collect()
}

impl<'t> Signals<'t> {
    /// With more scenarios than colours, only `highlight` has one of its own.
    pub fn new(trajectories: &'t Trajectories, highlight: &str) -> Signals<'t> {
        let count = trajectories.rows.len();
        let look = |index: usize, name: &str| match count {
            1 => Series::default(),
            _ if count <= COLOURS.len() => Series::line(name, index, Vec::new()),
            _ if name == highlight => Series::line(&format!("{name} (worst cost)"), 1, Vec::new()),
            _ => Series { name: format!("{} others", count - 1), style: Style::Faint, ..Series::default() },
        };
        Signals::styled(trajectories, highlight, look)
    }

    pub fn styled(
        trajectories: &'t Trajectories,
        highlight: &str,
        look: impl Fn(usize, &str) -> Series,
    ) -> Signals<'t> {
        let (count, all) = (trajectories.rows.len(), trajectories.rows.iter().enumerate());
        let kept = all.filter(|(index, (name, _))| index % count.div_ceil(MOST_DRAWN) == 0 || *name == highlight);
        let own = |index: usize, name: &String| Series {
            scenario: if count > 1 { name.clone() } else { String::new() },
            ..look(index, name)
        };
        let mut drawn: Vec<_> = kept.map(|(index, (name, rows))| (&rows[..], own(index, name))).collect();
        drawn.sort_by_key(|(_, series)| series.style != Style::Faint);
        Signals { trajectories, drawn, marks: &[], predictions: None, groups_arrays: true }
    }

    fn lines(&self, column: usize) -> impl Iterator<Item = Series> {
        self.drawn.iter().map(move |(rows, look)| Series {
            points: rows.iter().map(|row| (row[0], row[1 + column])).collect(),
            ..look.clone()
        })
    }

    /// One column, with nothing beside it.
    pub fn plain(&self, column: usize, title: String) -> Chart {
        Chart {
            title,
            x_label: self.trajectories.time_label(),
            series: self.lines(column).collect(),
            ..Chart::default()
        }
    }

    fn predicted(&self, column: usize) -> Vec<Series> {
        let name = self.trajectories.columns.get(column).map(|own| &own.name);
        let Some((all, at)) =
            self.predictions.and_then(|all| Some((all, all.columns.iter().position(|own| Some(&own.1) == name)?)))
        else {
            return Vec::new();
        };
        let series = |(step, _, numbers): &(usize, usize, Vec<f64>)| {
            let rows = numbers.chunks_exact(1 + all.columns.len()).map(|row| (row[0], row[1 + at])).collect();
            let rows = if all.is_held[at] { as_steps(rows) } else { rows };
            Series { step: Some(*step), style: Style::Faint, ..Series::line("predicted", PREDICTION_COLOUR, rows) }
        };
        all.courses.iter().map(series).collect()
    }

    fn overlays(&self, columns: Range<usize>) -> impl Iterator<Item = Series> {
        let own = self
            .trajectories
            .overlays
            .iter()
            .filter(move |overlay| overlay.column.is_some_and(|at| columns.contains(&at)));
        own.map(|Overlay { name, is_limit, points, .. }| Series {
            style: if *is_limit { Style::Limit } else { Style::Guide },
            ..Series::line(array_name(name), GUIDE_COLOUR, points.clone())
        })
    }

    /// Of the most prominent scenario, at even times.
    fn heat_map(&self, columns: Range<usize>, mut title: String) -> Chart {
        let Some((rows, look)) = self.drawn.last().filter(|own| !own.0.is_empty()) else { return Chart::default() };
        let (start, end, count) =
            (rows[0][0], rows[rows.len() - 1][0], (MAP_NUMBERS / columns.len()).clamp(2, MAP_TIMES));
        let xs: Vec<f64> = (0..count).map(|k| start + (end - start) * (k as f64 + 0.5) / count as f64).collect();
        let value = |column: usize, time: f64| {
            let after = rows.partition_point(|row| row[0] < time).min(rows.len() - 1);
            let (from, to) = (&rows[after.saturating_sub(1)], &rows[after]);
            from[1 + column]
                + (to[1 + column] - from[1 + column])
                    * if to[0] > from[0] { (time - from[0]) / (to[0] - from[0]) } else { 0.0 }
        };
        let values = columns.clone().flat_map(|column| xs.iter().map(move |&time| value(column, time))).collect();
        let map =
            Map { ys: (1..=columns.len()).map(|place| place as f64).collect(), xs, values, y_label: "element".into() };
        title.extend((!look.scenario.is_empty()).then(|| format!(", in scenario {}", look.scenario)));
        Chart { title, x_label: self.trajectories.time_label(), map: Some(map), ..Chart::default() }
    }

    /// One column, a few in a colour each, or many as a heat map.
    fn chart<'n>(&self, columns: Range<usize>, title: String, name: impl Fn(usize) -> &'n str) -> Chart {
        let (first, mut series) = (columns.start, Vec::new());
        if columns.len() > COLOURS.len() {
            return self.heat_map(columns, title);
        }
        for column in columns.clone() {
            let recoloured = |own: Series| Series { name: name(column).into(), colour: column - first, ..own };
            let lines = self.predicted(column).into_iter().chain(self.lines(column));
            series.extend(lines.map(|own| if columns.len() > 1 { recoloured(own) } else { own }));
        }
        series.extend(self.overlays(columns.clone()));
        let envelope = self.trajectories.envelope.as_ref().filter(|own| columns.len() == 1 && first < own.bounds.len());
        let band = envelope
            .iter()
            .flat_map(|own| own.times.iter().zip(&own.bounds[first]))
            .map(|(&time, own)| (time, own.0, own.1))
            .collect();
        Chart { title, x_label: self.trajectories.time_label(), series, band, ..Chart::default() }
    }

    pub fn charts(&self) -> Vec<Chart> {
        let all = &self.trajectories.columns;
        let is_idle = |own: &Range<usize>| {
            all[own.start].name == "running_cost"
                && self.lines(own.start).all(|line| line.points.iter().all(|point| point.1 == 0.0 || point.1.is_nan()))
        };
        let of = |own: Range<usize>| {
            let (column, mut limits) =
                (&all[own.start], all[own.clone()].iter().flat_map(|own| own.limits.clone()).collect::<Vec<f64>>());
            limits.sort_by(f64::total_cmp);
            limits.dedup();
            let title = titled(if own.len() > 1 { array_name(&column.name) } else { &column.name }, column);
            Chart { limits, marks: self.marks.to_vec(), ..self.chart(own, title, |column| &all[column].name) }
        };
        let mut charts: Vec<Chart> = arrays(all.iter().map(|own| own.name.as_str()), self.groups_arrays)
            .into_iter()
            .filter(|own| !is_idle(own))
            .map(of)
            .collect();
        let mut tables: IndexMap<&str, Vec<Series>> = IndexMap::new();
        for overlay in self.trajectories.overlays.iter().filter(|overlay| overlay.column.is_none()) {
            let series = tables.entry(&overlay.name).or_default();
            series.push(Series::line("", GUIDE_COLOUR + series.len(), overlay.points.clone()));
        }
        let table = |(name, series)| Chart {
            title: format!("{name} (table)"),
            x_label: self.trajectories.time_label(),
            series,
            ..Chart::default()
        };
        let after_the_states = charts
            .len()
            .min(arrays(all.iter().take_while(|own| own.table == "states").map(|own| own.name.as_str()), true).len());
        charts.splice(after_the_states..after_the_states, tables.into_iter().map(table));
        charts
    }

    pub fn violation_charts(&self) -> Vec<Chart> {
        let (names, first) = (&self.trajectories.violations, self.trajectories.columns.len());
        let of = |own: Range<usize>| {
            let name = if own.len() > 1 { array_name(&names[own.start]) } else { &names[own.start] };
            let title =
                self.trajectories.texts.get(&names[own.start]).map_or(name.into(), |text| format!("{name}: {text}"));
            // So that noise about zero looks like zero.
            Chart {
                includes: vec![0.0, 1e-4],
                ..self.chart(first + own.start..first + own.end, title, |column| &names[column - first])
            }
        };
        arrays(names.iter().map(String::as_str), true).into_iter().map(of).collect()
    }

    /// Lets the reader plot any signal against any other. It begins with `x` and `y`, or else the first two.
    pub fn add_paths(&self, page: &mut Page) {
        let columns = &self.trajectories.columns[..self.trajectories.columns.len().min(PATH_SIGNALS)];
        if columns.len() < 2 || self.drawn.is_empty() {
            return;
        }
        let stride =
            (self.drawn.iter().map(|own| own.0.len()).sum::<usize>() * columns.len()).div_ceil(PATH_NUMBERS).max(1);
        let course = |(rows, look): &(&[Vec<f64>], Series)| {
            let mut array = |column: usize| page.packing.array(rows.iter().step_by(stride).map(move |row| row[column]));
            let (times, columns) = (array(0), (1..=columns.len()).map(array).collect::<Vec<usize>>());
            json!({ "name": look.name, "scenario": look.scenario, "style": look.style, "colour": look.rgb(), "times": times, "columns": columns })
        };
        let courses: Vec<_> = self.drawn.iter().map(course).collect();
        let place = |name: &str| columns.iter().position(|own| own.name == name);
        let first = place("x").zip(place("y")).unwrap_or((0, 1));
        let names: Vec<String> = columns.iter().map(|own| titled(&own.name, own)).collect();
        let paths =
            json!({ "names": names, "first": first, "timeLabel": self.trajectories.time_label(), "courses": courses });
        page.packing.extras.insert("paths".into(), paths);
        page.slot("against");
    }
}

pub fn constraint_table(
    page: &mut Page,
    constraints: &IndexMap<String, ConstraintResult>,
    trajectories: &Trajectories,
) {
    let size = |value: f64| if value == 0.0 { "0".into() } else { format!("{value:.2e}") };
    let row = |(name, c): (&String, &ConstraintResult)| {
        let (text, found) =
            (trajectories.texts.get(name).cloned().unwrap_or_default(), c.explanation.clone().unwrap_or_default());
        vec![
            name.clone(),
            text,
            status(c),
            size(c.residual),
            size(c.margin),
            c.price.map(significant).unwrap_or_default(),
            c.scenario.clone(),
            brief(c.time),
            found,
        ]
    };
    let time = format!("At {}", trajectories.time_label());
    page.table(
        "Constraints",
        &["Constraint", "Requires", "Status", "Residual", "Margin", "Price", "Worst scenario", &time, "What it found"],
        constraints.iter().map(row),
    );
}
