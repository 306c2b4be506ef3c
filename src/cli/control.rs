//! `control`: the controller over JSON lines.

use super::arguments::Control;
use super::{Exit, terminal};
use crate::error::{Error, Result};
use crate::mads::Progress;
use crate::model::Role;
use crate::mpc::Controller;
use crate::solution::ControlStep;
use indexmap::IndexMap;
use serde::Deserialize;
use std::io::{BufRead, Read};

const LONGEST_LINE: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"t\": 0, \"state\": {\"x\": 1}}")]
struct Measurement {
    t: Instant,
    state: IndexMap<String, Numbers>,
    #[serde(default)]
    set: IndexMap<String, Numbers>,
}

/// A time, or a timestamp.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or a timestamp")]
enum Instant {
    Time(f64),
    Stamp(String),
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, a list of numbers or a list of rows")]
enum Numbers {
    One(f64),
    Vector(Vec<f64>),
    Matrix(Vec<Vec<f64>>),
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

fn borrowed(elements: &[(String, f64)]) -> Vec<(&str, f64)> {
    elements.iter().map(|(name, value)| (name.as_str(), *value)).collect()
}

/// A line that is refused changes nothing, not even the constants that it sets.
fn answer<'c>(
    controller: &'c mut Controller,
    line: &[u8],
    observer: &mut dyn FnMut(&Progress),
) -> Result<&'c ControlStep> {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let mut reader = serde_json::Deserializer::from_slice(line);
    let read = serde_path_to_error::deserialize(&mut reader)
        .map_err(|cause| cause.to_string())
        .and_then(|read| reader.end().map(|()| read).map_err(|cause| cause.to_string()));
    let measurement: Measurement =
        read.map_err(|cause| Error::invalid(format!("not a measurement: {}", cause.replace(" line 1 ", " "))))?;
    let time = match (measurement.t, &controller.problem.model().calendar) {
        (Instant::Time(time), _) => time,
        (Instant::Stamp(text), Some(calendar)) => {
            calendar.times(&[&text], (None, "t"), &mut Vec::new()).map_err(|(_, cause)| Error::invalid(cause))?[0]
        }
        (Instant::Stamp(_), None) => {
            return Err(Error::invalid("t must be a number, since the file has no `time.origin`"));
        }
    };
    let (state, set) = (elements(&measurement.state), elements(&measurement.set));
    if !set.is_empty() {
        let changed = controller.with_constants(&borrowed(&set))?;
        controller.read(Some(&changed), time, &borrowed(&state))?;
        controller.adopt(changed);
    }
    controller.step_observed(time, &borrowed(&state), observer)
}

pub fn control(Control { problem, search, common }: &Control) -> Result<Exit> {
    let problem = common.load(problem, search, Role::Controller)?;
    let mut controller = Controller::new(&problem, &common.options(search, &Default::default())?)?;
    let (mut input, mut line, mut warned) = (std::io::stdin().lock(), Vec::new(), Vec::new());
    let mut first_step = Some(common.progress(None, "simulations in the first step"));
    for number in 1u64.. {
        for warning in controller.problem.warnings() {
            if !warned.contains(&warning) && warned.len() < 100 {
                terminal::warn(std::slice::from_ref(&warning));
                warned.push(warning);
            }
        }
        controller.prepare();
        line.clear();
        let unreadable = |cause| Error::invalid(format!("cannot read standard input: {cause}"));
        let answered = match input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).map_err(unreadable)? as u64
        {
            0 => break,
            LONGEST_LINE if !line.ends_with(b"\n") => {
                input.skip_until(b'\n').map_err(unreadable)?;
                Err(Error::invalid(format!("longer than the limit of {} MiB", LONGEST_LINE >> 20)))
            }
            _ if line.trim_ascii().is_empty() => continue,
            _ => answer(&mut controller, line.trim_ascii(), &mut |progress| {
                first_step.iter().for_each(|bar| bar.set_position(progress.simulations))
            }),
        };
        if let Ok(step) = answered {
            first_step = None;
            terminal::warn(&step.warnings);
        }
        let reply = answered.map_or_else(
            |error| serde_json::json!({ "error": format!("line {number}: {error}") }),
            |step| serde_json::json!(step),
        );
        if !terminal::send(&format!("{reply}\n"))? {
            break;
        }
        // A caller on the same core should have its answer before the next step is prepared.
        std::thread::yield_now();
    }
    Ok(Exit::Success)
}
