//! One simulation by one worker, which is started when it is needed and replaced when it fails.

use super::drive::Drive;
use super::journal::{Answer, Key, key_of};
use super::protocol::{Fault, Query, Reply, read_reply};
use super::worker::Worker;
use crate::expr::ScalarProgram;
use crate::halt::Halt;
use crate::model::{Backend, External, Model};
use crate::sim::{Job, Samples};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An FMU may write its results when it is terminated, and gets this long for that, unless its timeout is shorter.
const FMU_FAREWELL: Duration = Duration::from_secs(30);

pub struct Launcher<'a> {
    pub model: &'a Model,
    pub external: &'a External,
    pub program: &'a ScalarProgram,
    pub words: &'a [OsString],
    /// The start of the horizon, for jobs that are parts of it.
    pub origin: Option<f64>,
}

fn samples_before_failure(reply: &str) -> usize {
    serde_json::from_str::<Reply>(reply).ok().and_then(|own| own.reached).unwrap_or(0)
}

impl Launcher<'_> {
    pub fn start(&self) -> std::result::Result<Worker, String> {
        let (name, folder) = (PathBuf::from(&self.words[0]), &self.external.folder);
        // A relative path means the same as it does to the program's own arguments.
        let path =
            if name.components().count() > 1 { std::path::absolute(folder.join(&name)).unwrap_or(name) } else { name };
        let mut command = Command::new(&path);
        command.args(&self.words[1..]).current_dir(folder);
        let farewell =
            matches!(self.external.backend, Backend::Fmu(_)).then(|| FMU_FAREWELL.min(self.external.timeout));
        Worker::start(command, farewell).map_err(|cause| format!("cannot start `{}`: {cause}", path.display()))
    }

    /// `None` after a halt. An FMU that fails is asked again for the time before that, in which an end event may come.
    pub fn simulate(&self, slot: &mut Option<Worker>, question: &Question, halt: &Halt) -> Option<Answer> {
        let mut reached = 0;
        let fault = match self.attempt(slot, question, halt, &mut reached)? {
            Err(fault) if reached > 1 && !question.continues && self.model.ends_at_an_event() => fault,
            answer => return Some(answer),
        };
        let shorter = self.attempt(slot, &self.shortened(question.job, false, reached), halt, &mut 0)?;
        Some(shorter.map_err(|_| fault.clone()).map(Arc::unwrap_or_clone).map(|mut samples| {
            samples.times.push(self.model.end.latest().max(samples.times[reached - 1] + self.external.step));
            samples.outputs.iter_mut().chain(&mut samples.held).for_each(|values| values.push(values[reached - 1]));
            Samples { fault: Some(fault), ..samples }.into()
        }))
    }

    /// Sends one line and returns the reply. The worker is started if there is none.
    fn exchange(
        &self,
        slot: &mut Option<Worker>,
        request: &Query,
        limit: (Instant, Duration),
        halt: &Halt,
    ) -> Result<String, Fault> {
        let text = serde_json::to_string(&request.named(self.external)).unwrap_or_default();
        match slot {
            Some(worker) => worker.ask(text, limit, halt),
            None => slot.insert(self.start().map_err(Fault::Broken)?).ask(text, limit, halt),
        }
    }

    /// `reached` counts the samples that were got before any failure.
    fn attempt(
        &self,
        slot: &mut Option<Worker>,
        question: &Question,
        halt: &Halt,
        reached: &mut usize,
    ) -> Option<Answer> {
        let limit = (Instant::now() + self.external.timeout, self.external.timeout);
        let is_fresh = slot.is_none();
        let mut ask = |request: &Query| {
            let line = self.exchange(slot, request, limit, halt)?;
            let reply =
                read_reply(&line, self.external.outputs.iter().map(|output| output.name.as_str()), request.times.len());
            *reached = match question.whole {
                None => *reached + usize::from(reply.is_ok()),
                Some(_) if reply.is_ok() => 0,
                Some(_) => samples_before_failure(&line).min(request.times.len()),
            };
            match reply {
                // After an error, the standard promises little about an FMU's state.
                Err(Fault::Refused(message)) if matches!(self.external.backend, Backend::Fmu(_)) => {
                    Err(Fault::Broken(message))
                }
                other => other,
            }
        };
        let answer = match &question.whole {
            None => self.drive(question.job, question.most).closed_loop(question.continues, &mut ask),
            Some(whole) => whole
                .as_ref()
                .map_err(Fault::clone)
                .and_then(|(request, samples)| Ok(Samples { outputs: ask(request)?, ..samples.clone() })),
        };
        match answer {
            Ok(samples) => Some(Ok(samples.into())),
            Err(Fault::Refused(message)) => Some(Err(message)),
            Err(Fault::Broken(message)) => {
                let words = slot.take().map(Worker::last_words).filter(|words| !words.is_empty());
                Some(Err(words.map_or(message.clone(), |words| format!("{message}; its last words were:\n{words}"))))
            }
            Err(Fault::Spent) if is_fresh => slot.take().map(|_| Err("a new worker could not take a request".into())),
            Err(Fault::Spent) => {
                *slot = None;
                self.attempt(slot, question, halt, reached)
            }
            Err(Fault::Halted) => slot.take().and(None),
        }
    }

    pub fn question<'j>(&self, job: &'j Job<'j>, continues: bool) -> Question<'j> {
        self.shortened(job, continues, usize::MAX)
    }

    fn drive<'j>(&'j self, job: &'j Job<'j>, most: usize) -> Drive<'j> {
        let mut drive = Drive::new(self.model, self.external, self.program, job);
        (drive.most, drive.origin) = (most, self.origin.unwrap_or(drive.origin));
        drive
    }

    fn shortened<'j>(&self, job: &'j Job<'j>, continues: bool, most: usize) -> Question<'j> {
        let whole = (!self.external.is_closed_loop).then(|| self.drive(job, most).open_loop(continues));
        Question { job, continues, most, whole }
    }
}

pub struct Question<'a> {
    job: &'a Job<'a>,
    continues: bool,
    /// The most samples to ask for.
    most: usize,
    /// With no feedback, the whole request is known in advance.
    pub whole: Option<std::result::Result<(Query, Samples), Fault>>,
}

impl Question<'_> {
    /// Jobs that ask the model the same thing have the same key.
    pub fn key(&self) -> Key {
        match &self.whole {
            Some(Ok((request, samples))) => {
                let columns = [&request.times].into_iter().chain(&request.inputs).chain(&samples.held);
                key_of(columns.chain([&request.parameters, &request.state]).map(Vec::as_slice))
            }
            _ => key_of([&self.job.plan.numbers, self.job.constants, &[self.job.scenario as f64]].into_iter()),
        }
    }
}
