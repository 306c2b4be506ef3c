//! Simulates many plans in all their scenarios: blocks of lanes, spread over threads when that pays.

use super::threads;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Plan, Scenario};
use crate::sim::{Accuracy, Cause, Compiled, Failure, Job, Samples, Simulator};
use std::borrow::Cow;
use std::sync::{Arc, Mutex, PoisonError};

/// Waking a thread costs tens of microseconds, so each must get at least this many nanoseconds of work.
const WORK_PER_THREAD: f64 = 80_000.0;

/// Restarts seldom go on for long enough to use more threads than this.
const MOST_FORKS: usize = 16;

/// Runs an external model.
pub trait Sampler: Send {
    /// The model's answer for each job, or why there is none. `None` for a job that was skipped after a halt.
    fn sample(&mut self, jobs: &[Job], halt: &Halt) -> Vec<Option<Result<Arc<Samples>, String>>>;

    /// The same for jobs that each cover one stage of a horizon that begins at `origin`.
    fn sample_stages(&mut self, jobs: &[Job], _origin: f64, halt: &Halt) -> Vec<Option<Result<Arc<Samples>, String>>> {
        self.sample(jobs, halt)
    }
}

/// `Sampler::sample_stages`, for the stage-wise NLP to use between this simulator's own requests.
pub type StageSampler<'a> =
    Arc<dyn Fn(&[Job], f64, &Halt) -> Vec<Option<Result<Arc<Samples>, String>>> + Send + Sync + 'a>;

/// How one job ended.
#[derive(Clone, Debug, Default)]
pub enum Ending {
    #[default]
    Skipped,
    Completed,
    Failed(Failure),
}

/// Some plans, as each scenario follows them.
pub struct JobList<'p> {
    scenarios: &'p [Scenario],
    pub plans: Vec<Cow<'p, Plan>>,
    branches: usize,
}

impl JobList<'_> {
    pub fn jobs(&self) -> Vec<Job<'_>> {
        let mut jobs = Vec::with_capacity(self.plans.len() / self.branches * self.scenarios.len());
        for branches in self.plans.chunks(self.branches) {
            let pairs = self.scenarios.iter().zip(branches.iter().cycle()).enumerate();
            jobs.extend(pairs.map(|(scenario, (own, plan))| Job {
                plan,
                scenario,
                constants: &own.constants,
                samples: None,
            }));
        }
        jobs
    }
}

pub struct BatchSimulator<'a> {
    pub compiled: &'a Compiled,
    pub scenarios: &'a [Scenario],
    sampler: Option<Arc<Mutex<&'a mut dyn Sampler>>>,
    threads: usize,
    simulators: Vec<Simulator<'a>>,
    /// A repeatable estimate of the nanoseconds spent, in all and on a recent block.
    pub work: f64,
    block_work: f64,
}

impl<'a> BatchSimulator<'a> {
    pub fn new(
        compiled: &'a Compiled,
        scenarios: &'a [Scenario],
        threads: usize,
        sampler: Option<&'a mut dyn Sampler>,
    ) -> BatchSimulator<'a> {
        BatchSimulator {
            compiled,
            scenarios,
            sampler: sampler.map(|sampler| Arc::new(Mutex::new(sampler))),
            threads: threads.max(1),
            simulators: vec![Simulator::new(compiled)],
            work: 0.0,
            block_work: 0.0,
        }
    }

    /// A batch simulator of one thread for each of this one's. An external model has its own workers, and cannot be shared.
    pub fn forks(&self) -> impl Iterator<Item = BatchSimulator<'a>> {
        let count = if self.threads > 1 && self.sampler.is_none() { self.threads.min(MOST_FORKS) } else { 0 };
        (0..count).map(|_| BatchSimulator::new(self.compiled, self.scenarios, 1, None))
    }

    pub fn stage_sampler(&self) -> Option<StageSampler<'a>> {
        let sampler = self.sampler.clone()?;
        Some(Arc::new(move |jobs, origin, halt| {
            sampler.lock().unwrap_or_else(PoisonError::into_inner).sample_stages(jobs, origin, halt)
        }))
    }

    /// Makes `simulator` stop on this halt. `run` has one of its own.
    pub fn obey(&mut self, halt: Halt) {
        self.simulators[0].halt = halt;
    }

    pub fn halt(&self) -> &Halt {
        &self.simulators[0].halt
    }

    pub fn simulator(&mut self) -> &mut Simulator<'a> {
        &mut self.simulators[0]
    }

    /// The results of one plan, all its scenarios together.
    pub fn width(&self) -> usize {
        self.compiled.shape.width * self.scenarios.len()
    }

    pub fn job_list<'p>(&self, plans: &'p [Plan]) -> JobList<'p>
    where
        'a: 'p,
    {
        let (model, branches) = (&self.compiled.model, self.compiled.model.branches());
        let all = plans.iter().flat_map(|plan| (0..branches).map(move |index| model.branch(plan, index)));
        JobList { scenarios: self.scenarios, plans: all.collect(), branches }
    }

    /// What the external model gives for each job. Empty if there is no such model.
    pub fn sample(&mut self, jobs: &[Job], halt: &Halt) -> Vec<Result<Arc<Samples>, Ending>> {
        let answers = self
            .sampler
            .as_ref()
            .map(|own| own.lock().unwrap_or_else(PoisonError::into_inner).sample(jobs, halt))
            .unwrap_or_default();
        let failed =
            |job: &Job, message| Ending::Failed(Failure { time: job.plan.start(), cause: Cause::External(message) });
        answers
            .into_iter()
            .zip(jobs)
            .map(|(answer, job)| answer.ok_or(Ending::Skipped)?.map_err(|message| failed(job, message)))
            .collect()
    }

    /// Every job's results, one after another, and how each job ended.
    pub fn run(&mut self, plans: &[Plan], accuracy: &Accuracy, halt: &Halt) -> (Vec<f64>, Vec<Ending>) {
        self.run_jobs(&self.job_list(plans).jobs(), accuracy, halt)
    }

    pub fn run_jobs(&mut self, jobs: &[Job], accuracy: &Accuracy, halt: &Halt) -> (Vec<f64>, Vec<Ending>) {
        let (samples, mut jobs) = (self.sample(jobs, halt), jobs.to_vec());
        Job::attach(&mut jobs, &samples);
        // What an external model has been paid for is always used.
        let halt = if samples.is_empty() { halt } else { &Halt::default() };
        let (width, blocks) = (self.compiled.shape.width, jobs.len().div_ceil(LANES));
        let (mut results, mut endings) = (vec![0.0; jobs.len() * width], vec![Ending::Skipped; jobs.len()]);
        let threads = self.threads.min(blocks).min((self.block_work * blocks as f64 / WORK_PER_THREAD) as usize).max(1);
        while self.simulators.len() < threads {
            self.simulators.push(Simulator::new(self.compiled));
        }
        let queue = jobs.chunks(LANES).zip(results.chunks_mut(LANES * width)).zip(endings.chunks_mut(LANES));
        let queue = Mutex::new((queue, 0.0));
        let drain = |simulator: &mut Simulator| {
            let (mut steps, own) = (0.0, std::mem::replace(&mut simulator.halt, halt.clone()));
            loop {
                let mut shared = queue.lock().unwrap_or_else(PoisonError::into_inner);
                shared.1 += steps;
                let Some(((jobs, results), endings)) = shared.0.next() else { break };
                drop(shared);
                if halt.reason().is_some() {
                    break;
                }
                simulator.run(jobs, accuracy, results);
                for (lane, ending) in endings.iter_mut().enumerate() {
                    *ending = match simulator.failure(lane) {
                        None => Ending::Completed,
                        Some(failure) if failure.cause == Cause::Halted => Ending::Skipped,
                        Some(failure) => Ending::Failed(failure.clone()),
                    };
                }
                steps = simulator.effort();
            }
            simulator.halt = own;
        };
        threads::share(&mut self.simulators[..threads], self.threads, drain);
        // Whole numbers, so the sum is the same in any order.
        let effort = queue.into_inner().unwrap_or_else(PoisonError::into_inner).1;
        let work = effort * self.compiled.step_work() + 2.0 * results.len() as f64;
        (self.work, self.block_work) = (self.work + work, work / blocks.max(1) as f64);
        for (ending, samples) in endings.iter_mut().zip(&samples) {
            if let Err(instead) = samples {
                *ending = instead.clone();
            }
        }
        (results, endings)
    }
}
