//! The workers of one run. Jobs go to whichever is free, and answers are returned in order.

use super::drive::{Drive, sample_times};
use super::journal::{Journal, Key};
use super::launcher::{Launcher, Question};
use super::segments::{join, segment_plan};
use super::worker::Worker;
use super::{fmu, function};
use crate::error::Result;
use crate::expr::ScalarProgram;
use crate::halt::Halt;
use crate::model::{Backend, External, Model, Role};
use crate::problem::Document;
use crate::sim::Sampler;
use crate::sim::{Compiled, Job, Samples};
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// `None` for a job that was skipped after a halt.
type Sampled<T = Arc<Samples>> = Option<std::result::Result<T, String>>;

pub struct PoolOptions<'a> {
    pub is_allowed: bool,
    pub workers: usize,
    /// The `nmpc-mads` program, which hosts FMUs.
    pub host: &'a Path,
}

pub struct Pool {
    workers: Vec<Option<Worker>>,
    compiled: Arc<Compiled>,
    program: ScalarProgram,
    words: Vec<OsString>,
    pub journal: Journal,
    /// A plant has one long life, where a prediction starts afresh each time.
    has_begun: bool,
    _unpacked: Option<tempfile::TempDir>,
}

/// The workers that a controller shares with its estimator, and with its copies.
#[derive(Clone)]
pub struct SharedPool(Arc<Mutex<Pool>>);

impl std::fmt::Debug for SharedPool {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("SharedPool")
    }
}

impl SharedPool {
    pub fn new(pool: Pool) -> SharedPool {
        SharedPool(Arc::new(Mutex::new(pool)))
    }

    pub fn serve(&self, compiled: &Arc<Compiled>) -> MutexGuard<'_, Pool> {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pool.serve(compiled);
        pool
    }
}

impl Pool {
    /// Works for another build of the same file from now on.
    pub fn serve(&mut self, compiled: &Arc<Compiled>) {
        if let Some(external) = compiled.model.external.as_ref().filter(|_| !Arc::ptr_eq(compiled, &self.compiled)) {
            (self.program, self.compiled) = (Drive::program(&compiled.model, external), compiled.clone());
        }
    }

    /// `None` for a model with nothing external.
    pub fn new(document: &Document, compiled: &Arc<Compiled>, options: &PoolOptions) -> Result<Option<Pool>> {
        let model = &compiled.model;
        let Some(external) = &model.external else { return Ok(None) };
        let is_function = matches!(external.backend, Backend::Function(_));
        if !options.is_allowed && !is_function {
            let message = "this problem runs code from outside nmpc-mads; if you trust it, pass --allow-external";
            return Err(document.error_on_key(&external.key, message));
        }
        let (words, unpacked): (Vec<OsString>, _) = match &external.backend {
            Backend::Command(words) => (words.iter().map(OsString::from).collect(), None),
            Backend::Function(_) => (Vec::new(), None),
            Backend::Fmu(path) => {
                let description = fmu::describe(document, external, path)?;
                description.check(document, external)?;
                if !description.has_variable_step {
                    require_even_steps(document, model, external)?;
                }
                let folder = fmu::unpack(path)?;
                let mut words: Vec<OsString> = vec![options.host.into(), "fmu-host".into()];
                words.extend(description.exchange.is_some().then(|| "--model-exchange".into()));
                words.extend(["--".into(), folder.path().into()]);
                words.extend(external.outputs.iter().map(|output| (&output.name).into()));
                (words, Some(folder))
            }
        };
        let program = Drive::program(model, external);
        let launcher = Launcher { model, external, program: &program, words: &words, origin: None };
        let mut workers: Vec<Option<Worker>> = (0..options.workers.max(1)).map(|_| None).collect();
        workers[0] = (!is_function)
            .then(|| launcher.start())
            .transpose()
            .map_err(|message| document.error_on_key(&external.key, message))?;
        Ok(Some(Pool {
            workers,
            compiled: compiled.clone(),
            program,
            words,
            journal: Journal::temporary()?,
            has_begun: false,
            _unpacked: unpacked,
        }))
    }
}

fn require_even_steps(document: &Document, model: &Model, external: &External) -> Result<()> {
    let plan = model.guess();
    let times = sample_times(
        model,
        (model.start, external.step),
        &Job { plan: &plan, scenario: 0, constants: &[], samples: None },
    )
    .unwrap_or_default();
    let is_even = times.windows(2).all(|pair| ((pair[1].0 - pair[0].0) / external.step - 1.0).abs() < 1e-6);
    if is_even && model.end.is_static() && !model.has_free_switching() {
        return Ok(());
    }
    let message = "this FMU cannot vary its step size, so the final time and every input node must be fixed, and a whole number of steps from the start";
    Err(document.error(&external.key.join("step"), message))
}

impl Sampler for Pool {
    fn sample_stages(&mut self, jobs: &[Job], origin: f64, halt: &Halt) -> Vec<Sampled> {
        self.ask(jobs, Some(origin), halt)
    }

    fn sample(&mut self, jobs: &[Job], halt: &Halt) -> Vec<Sampled> {
        let (compiled, mut all) = (self.compiled.clone(), vec![Some(Ok(Vec::<Arc<Samples>>::new())); jobs.len()]);
        let model = &compiled.model;
        let Some(external) = model.external.as_ref().filter(|_| model.layout.segments > 1) else {
            return self.ask(jobs, None, halt);
        };
        for segment in 0..model.layout.segments {
            let plan = |(index, own): (usize, &Sampled<Vec<Arc<Samples>>>)| {
                let before = own.as_ref()?.as_ref().ok()?.last().map(Arc::as_ref);
                Some((index, segment_plan((model, external), &jobs[index], segment, before)))
            };
            let plans: Vec<_> = all.iter().enumerate().filter_map(plan).collect();
            let own: Vec<Job> = plans.iter().map(|(index, plan)| Job { plan, ..jobs[*index] }).collect();
            for ((index, _), answer) in plans.iter().zip(self.ask(&own, jobs.first().map(|job| job.plan.start()), halt))
            {
                all[*index] = all[*index].take().zip(answer).map(|(earlier, new)| Ok([earlier?, vec![new?]].concat()));
            }
        }
        let joined = |segments: Vec<Arc<Samples>>| Arc::new(join(external, segments.iter().map(Arc::as_ref)));
        all.into_iter().map(|own| own.map(|own| own.map(joined))).collect()
    }
}

impl Pool {
    fn ask(&mut self, jobs: &[Job], origin: Option<f64>, halt: &Halt) -> Vec<Sampled> {
        let model = &self.compiled.model;
        let Some(external) = &model.external else { return Vec::new() };
        let launcher = &Launcher { model, external, program: &self.program, words: &self.words, origin };
        if model.role == Role::Plant && !external.is_restartable() {
            let step = |job| {
                launcher.simulate(
                    &mut self.workers[0],
                    &launcher.question(job, std::mem::replace(&mut self.has_begun, true)),
                    halt,
                )
            };
            return jobs.iter().map(step).collect();
        }
        let questions: Vec<Question> = jobs.iter().map(|job| launcher.question(job, false)).collect();
        let keys: Vec<Key> = questions.iter().map(Question::key).collect();
        let (mut answers, mut open) = (HashMap::new(), Vec::new());
        for (&key, question) in keys.iter().zip(&questions) {
            answers.entry(key).or_insert_with(|| {
                self.journal.find(key).or_else(|| {
                    open.push((key, question));
                    None
                })
            });
        }
        if let Backend::Function(own) = &external.backend {
            let (asked, questions): (Vec<Key>, Vec<&Question>) = std::mem::take(&mut open).into_iter().unzip();
            for (key, answer) in asked.into_iter().zip(function::answer_all(own, external, &questions, halt)) {
                answer.iter().for_each(|answer| self.journal.add(key, answer));
                answers.insert(key, answer);
            }
        }
        let busy = open.len().min(self.workers.len());
        let shared = Mutex::new((open.into_iter(), &mut self.journal, &mut answers));
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let drain = |slot: &mut Option<Worker>| {
            let next = || lock().0.next().filter(|_| halt.reason().is_none());
            while let Some((key, question)) = next() {
                let Some(answer) = launcher.simulate(slot, question, halt) else { return };
                let mut shared = lock();
                shared.1.add(key, &answer);
                shared.2.insert(key, Some(answer));
            }
        };
        std::thread::scope(|scope| {
            let mut slots = self.workers[..busy].iter_mut();
            let own = slots.next();
            slots.for_each(|slot| drop(scope.spawn(|| drain(slot))));
            own.map(drain);
        });
        keys.iter().map(|key| answers[key].clone()).collect()
    }
}
