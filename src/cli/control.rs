//! `control`: the controller over JSON lines.

use super::arguments::Control;
use super::{Exit, terminal};
use crate::error::{Error, Result};
use crate::model::Role;
use crate::mpc::{Controller, Line};
use std::io::{BufRead, Read};

const LONGEST_LINE: u64 = 1 << 20;
/// A warning may quote a constant, which every line could change.
const MOST_WARNINGS: usize = 100;

enum Received {
    Line,
    TooLong,
    End,
}

fn receive(input: &mut impl BufRead, line: &mut Vec<u8>) -> std::io::Result<Received> {
    line.clear();
    match input.by_ref().take(LONGEST_LINE).read_until(b'\n', line)? as u64 {
        0 => Ok(Received::End),
        LONGEST_LINE if !line.ends_with(b"\n") => input.skip_until(b'\n').map(|_| Received::TooLong),
        _ => Ok(Received::Line),
    }
}

fn warn_once(warnings: Vec<String>, warned: &mut Vec<String>) {
    for warning in warnings {
        if !warned.contains(&warning) && warned.len() < MOST_WARNINGS {
            terminal::warn(std::slice::from_ref(&warning));
            warned.push(warning);
        }
    }
}

pub fn control(Control { problem, state, search, common }: &Control) -> Result<Exit> {
    let problem = common.load(problem, search, Role::Controller)?;
    let mut controller = Controller::of(problem, &common.options(search, &Default::default())?)?;
    // The caller may not have had the last answer, and then sends its line again.
    let mut unconfirmed = match state {
        Some(path) if path.exists() => Some(controller.resume_with(path)?),
        Some(path) => controller.save(path).map(|()| None)?,
        None => None,
    };
    let (mut input, mut line, mut warned) = (std::io::stdin().lock(), Vec::new(), Vec::new());
    let mut first_step = Some(common.progress(None, "simulations in the first step"));
    for number in 1u64.. {
        warn_once(controller.problem.warnings(), &mut warned);
        controller.prepare();
        let unreadable = |cause| Error::invalid(format!("cannot read standard input: {cause}"));
        let answered = match receive(&mut input, &mut line).map_err(unreadable)? {
            Received::End => break,
            Received::TooLong => Err(Error::invalid(format!("longer than the limit of {} MiB", LONGEST_LINE >> 20))),
            _ if line.trim_ascii().is_empty() => continue,
            _ if unconfirmed.as_ref().is_some_and(|last| last.0.as_bytes() == line.trim_ascii()) => {
                terminal::send(&unconfirmed.take().unwrap_or_default().1)?;
                continue;
            }
            _ => Line::read(line.trim_ascii()).and_then(|line| {
                controller.answer_line(line, &mut |progress| {
                    first_step.iter().for_each(|bar| bar.set_position(progress.simulations))
                })
            }),
        };
        let is_step = answered.is_ok();
        if let Ok(step) = answered {
            (first_step, unconfirmed) = (None, None);
            terminal::warn(&step.warnings);
        }
        let refusal = |error| serde_json::json!({ "error": format!("line {number}: {error}") });
        let reply = format!("{}\n", answered.map_or_else(refusal, |step| serde_json::json!(step)));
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
