//! One line of the `control` protocol: how it is read, and the step that it asks for.

use super::{Controller, Measurement};
use crate::error::{Error, Result};
use crate::optim::Progress;
use crate::problem::Calendar;
use crate::solution::ControlStep;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"t\": 0, \"state\": {\"x\": 1}}")]
pub struct Line {
    pub t: Instant,
    pub state: Option<IndexMap<String, Numbers>>,
    pub measured: Option<IndexMap<String, Value>>,
    pub applied: Option<IndexMap<String, Numbers>>,
    #[serde(default)]
    pub set: IndexMap<String, Numbers>,
    #[serde(default)]
    pub tables: IndexMap<String, Forecast>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"x\": [0, 1], \"y\": [5, 7]}")]
pub struct Forecast {
    pub x: Vec<Instant>,
    pub y: Vec<f64>,
}

/// A time, or a timestamp.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or a timestamp")]
pub enum Instant {
    Time(f64),
    Stamp(String),
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, a list of numbers or a list of rows")]
pub enum Numbers {
    One(f64),
    Vector(Vec<f64>),
    Matrix(Vec<Vec<f64>>),
}

/// Python and others write `NaN` and `Infinity` bare, which is not JSON.
fn with_quoted_words(line: &[u8]) -> Vec<u8> {
    let (mut out, mut rest, mut is_quoted) = (Vec::with_capacity(line.len()), line, false);
    while let [first, ..] = rest {
        let words: [&[u8]; 6] = [b"NaN", b"nan", b"-Infinity", b"Infinity", b"-inf", b"inf"];
        let word = words.into_iter().find(|word| !is_quoted && rest.starts_with(word));
        let length = word.map_or(if is_quoted && *first == b'\\' { 2.min(rest.len()) } else { 1 }, <[u8]>::len);
        let quote: &[u8] = if word.is_some() { b"\"" } else { b"" };
        [quote, &rest[..length], quote].into_iter().for_each(|part| out.extend(part));
        (is_quoted, rest) = (is_quoted ^ (*first == b'"'), &rest[length..]);
    }
    out
}

impl Line {
    pub fn of(value: Value) -> Result<Line> {
        serde_path_to_error::deserialize(value).map_err(|cause| Error::invalid(format!("not a measurement: {cause}")))
    }

    pub fn read(line: &[u8]) -> Result<Line> {
        let parse = |text: &[u8]| {
            let mut reader = serde_json::Deserializer::from_slice(text);
            let read = serde_path_to_error::deserialize(&mut reader).map_err(|cause| cause.to_string())?;
            reader.end().map(|()| read).map_err(|cause| cause.to_string())
        };
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let read = parse(line).or_else(|cause: String| parse(&with_quoted_words(line)).map_err(|_| cause));
        read.map_err(|cause| Error::invalid(format!("not a measurement: {}", cause.replace(" line 1 ", " "))))
    }
}

/// A line has no key that tells the order of day and month.
const DATE_REMEDY: &str = "write the year first, as in 2026-04-03";

fn no_calendar(key: &str) -> Error {
    Error::invalid(format!("{key} must be a number, since the file has no `time.origin`"))
}

/// Timestamps are read together, so that their order tells which hour is meant when the clocks go back.
fn forecast_times(instants: &[Instant], calendar: Option<&Calendar>, key: &str) -> Result<Vec<f64>> {
    let stamps: Vec<&str> = instants
        .iter()
        .filter_map(|own| if let Instant::Stamp(text) = own { Some(text.as_str()) } else { None })
        .collect();
    let read = match calendar {
        _ if stamps.is_empty() => Vec::new(),
        Some(calendar) => {
            let times = calendar.times(&stamps, None, DATE_REMEDY);
            times.map_err(|error| Error::invalid(format!("{key}: {}", error.cause)))?.values
        }
        None => return Err(no_calendar(key)),
    };
    let mut read = read.into_iter();
    Ok(instants
        .iter()
        .filter_map(|own| if let Instant::Time(time) = own { Some(*time) } else { read.next() })
        .collect())
}

/// Whole arrays as their elements.
fn elements(values: &IndexMap<String, Numbers>) -> Vec<(String, f64)> {
    let mut all = Vec::new();
    for (name, numbers) in values {
        match numbers {
            Numbers::One(value) => all.push((name.replace(", ", ","), *value)),
            Numbers::Vector(row) => all.extend((1..).zip(row).map(|(i, value)| (format!("{name}[{i}]"), *value))),
            Numbers::Matrix(rows) => all.extend(
                (1..)
                    .zip(rows)
                    .flat_map(|(i, row)| (1..).zip(row).map(move |(j, value)| (format!("{name}[{i},{j}]"), *value))),
            ),
        }
    }
    all
}

/// As `elements`. A `null` is left out, and whatever else is no number is NaN.
fn readings(values: &IndexMap<String, Value>) -> Vec<(String, f64)> {
    fn add(all: &mut Vec<(String, f64)>, name: &str, indices: &str, value: &Value) {
        match value {
            Value::Null => {}
            Value::Array(items) => {
                (1..).zip(items).for_each(|(i, item)| add(all, name, &format!("{indices},{i}"), item))
            }
            _ => {
                let name = indices
                    .strip_prefix(',')
                    .map_or_else(|| name.replace(", ", ","), |indices| format!("{name}[{indices}]"));
                all.push((name, value.as_f64().unwrap_or(f64::NAN)));
            }
        }
    }
    let mut all = Vec::new();
    values.iter().for_each(|(name, value)| add(&mut all, name, "", value));
    all
}

fn borrowed(elements: &[(String, f64)]) -> Vec<(&str, f64)> {
    elements.iter().map(|(name, value)| (name.as_str(), *value)).collect()
}

impl Controller {
    /// In the hour that comes twice, a timestamp is in the second if it would otherwise go back in time. So is one that
    /// repeats the last, if the steps are so long that the second is nearer to when the next is due.
    fn time_of(&self, instant: &Instant) -> Result<f64> {
        let (text, calendar) = match instant {
            Instant::Time(time) => return Ok(*time),
            Instant::Stamp(text) => {
                (text, self.problem.model().info.calendar.as_ref().ok_or_else(|| no_calendar("t"))?)
            }
        };
        let [earlier, later] = calendar.possible_times(text, DATE_REMEDY).map_err(Error::invalid)?;
        let (Some(period), last) = (self.period, self.answer.t) else { return Ok(earlier) };
        let is_later = earlier < last || (earlier == last && period > (later - earlier) / 2.0);
        Ok(if is_later { later } else { earlier })
    }

    /// A line that is refused changes nothing, not even the constants that it sets.
    pub(crate) fn answer_line(&mut self, line: Line, observer: &mut dyn FnMut(&Progress)) -> Result<&ControlStep> {
        let calendar = self.problem.model().info.calendar.as_ref();
        let points = line
            .tables
            .iter()
            .map(|(name, table)| forecast_times(&table.x, calendar, &format!("tables.{name}.x")))
            .collect::<Result<Vec<_>>>()?;
        let tables: Vec<_> =
            line.tables.iter().zip(&points).map(|((name, table), x)| (name.as_str(), &x[..], &table.y[..])).collect();
        let (state, measured) = (line.state.as_ref().map(elements), line.measured.as_ref().map(readings));
        let (set, applied) = (elements(&line.set), line.applied.as_ref().map(elements).unwrap_or_default());
        let (state, measured, set, applied) =
            (state.as_deref().map(borrowed), measured.as_deref().map(borrowed), borrowed(&set), borrowed(&applied));
        let measurement = Measurement::at(self.time_of(&line.t)?).set(&set).applied(&applied).tables(&tables);
        let measurement = state.as_ref().map_or(measurement, |state| measurement.state(state));
        self.step_observed(&measured.as_ref().map_or(measurement, |readings| measurement.measured(readings)), observer)
    }
}
