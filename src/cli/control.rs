//! `control`: the controller over JSON lines.

use super::arguments::Control;
use super::line::{Line, elements, readings, times};
use super::{Exit, terminal};
use crate::error::{Error, Result};
use crate::mads::Progress;
use crate::model::Role;
use crate::mpc::{Controller, Measurement};
use crate::solution::ControlStep;
use std::io::{BufRead, Read};

const LONGEST_LINE: u64 = 1 << 20;

fn borrowed(elements: &[(String, f64)]) -> Vec<(&str, f64)> {
    elements.iter().map(|(name, value)| (name.as_str(), *value)).collect()
}

/// A line that is refused changes nothing, not even the constants that it sets.
fn answer<'c>(
    controller: &'c mut Controller,
    line: &[u8],
    observer: &mut dyn FnMut(&Progress),
) -> Result<&'c ControlStep> {
    let (line, calendar) = (Line::read(line)?, controller.problem.model().calendar.as_ref());
    let points = line
        .tables
        .iter()
        .map(|(name, table)| times(&table.x, calendar, &format!("tables.{name}.x")))
        .collect::<Result<Vec<_>>>()?;
    let tables: Vec<_> =
        line.tables.iter().zip(&points).map(|((name, table), x)| (name.as_str(), &x[..], &table.y[..])).collect();
    let (state, measured) = (line.state.as_ref().map(elements), line.measured.as_ref().map(readings));
    let (set, applied) = (elements(&line.set), line.applied.as_ref().map(elements).unwrap_or_default());
    let (state, measured, set, applied) =
        (state.as_deref().map(borrowed), measured.as_deref().map(borrowed), borrowed(&set), borrowed(&applied));
    let measurement = Measurement::at(times(&[line.t], calendar, "t")?[0]).set(&set).applied(&applied).tables(&tables);
    let measurement = state.as_ref().map_or(measurement, |state| measurement.state(state));
    controller
        .step_observed(&measured.as_ref().map_or(measurement, |readings| measurement.measured(readings)), observer)
}

pub fn control(Control { problem, state, search, common }: &Control) -> Result<Exit> {
    let problem = common.load(problem, search, Role::Controller)?;
    let mut controller = Controller::new(&problem, &common.options(search, &Default::default())?)?;
    // The caller may not have had the last answer, and then sends its line again.
    let mut unconfirmed = match state {
        Some(path) if path.exists() => Some(controller.resume_with(path)?),
        Some(path) => controller.save(path).map(|()| None)?,
        None => None,
    };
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
            _ if unconfirmed.as_ref().is_some_and(|last| last.0.as_bytes() == line.trim_ascii()) => {
                terminal::send(&unconfirmed.take().unwrap_or_default().1)?;
                continue;
            }
            _ => answer(&mut controller, line.trim_ascii(), &mut |progress| {
                first_step.iter().for_each(|bar| bar.set_position(progress.simulations))
            }),
        };
        let is_step = answered.is_ok();
        if let Ok(step) = answered {
            (first_step, unconfirmed) = (None, None);
            terminal::warn(&step.warnings);
        }
        let reply = answered.map_or_else(
            |error| serde_json::json!({ "error": format!("line {number}: {error}") }),
            |step| serde_json::json!(step),
        );
        let reply = format!("{reply}\n");
        if let Some(path) = state.as_ref().filter(|_| is_step) {
            // The plant needs its input more than the file needs saving.
            let saved = controller.save_with(path, (String::from_utf8_lossy(line.trim_ascii()).into(), reply.clone()));
            saved.err().into_iter().for_each(|error| terminal::warn(&[error.to_string()]));
        }
        if !terminal::send(&reply)? {
            break;
        }
        // A caller on the same core should have its answer before the next step is prepared.
        std::thread::yield_now();
    }
    Ok(Exit::Success)
}
