//! Advances snapshots over an interval under given inputs. The plant, the controller and the estimators all do it here.

use super::accuracy::{Accuracy, Extent, RangeEstimate};
use super::batch::Sampler;
use super::clock::Clock;
use super::failure::{Cause, Failure};
use super::job::{Job, Samples};
use super::observers::recorder::Recording;
use super::simulator::Simulator;
use super::snapshot::Snapshot;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Input, Model, Plan};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What drives a model: a plan, except for the inputs that are held at a value.
#[derive(Clone, Copy)]
pub struct Drive<'d> {
    pub plan: &'d Plan,
    /// One for each input, or none at all.
    pub held: &'d [Option<f64>],
}

/// An interval of time: the snapshot at its start, and the inputs and the constants that are in force.
#[derive(Clone, Serialize, Deserialize)]
pub struct Leg {
    pub plan: Plan,
    pub constants: Vec<f64>,
}

impl Leg {
    /// `drive` may be a plan for the same file in another role.
    pub fn new(model: &Model, start: &Snapshot, drive: Drive, until: f64, constants: &[f64]) -> Leg {
        let (clock, layout) = (Clock::of(model), &model.layout);
        let mut plan = Plan { numbers: drive.plan.numbers[..layout.ends].to_vec(), traces: None, branches: Vec::new() };
        plan.numbers.resize(layout.size, f64::NAN);
        start.write(model, &mut plan);
        plan.numbers[layout.final_times()].fill(until);
        plan.numbers[layout.past.goes_on] = 1.0;
        for (index, input) in model.inputs.iter().enumerate() {
            clock.snap_nodes(input, &mut plan, [start.time, until]);
            if let Some(&Some(level)) = drive.held.get(index) {
                plan.numbers[input.values.clone()].fill(level);
            }
        }
        Leg { plan, constants: constants.to_vec() }
    }

    /// A leg of no length, whose results are what the sensors read at a snapshot. They see the inputs just before.
    pub fn instant(model: &Model, at: &Snapshot, drive: Drive, constants: &[f64]) -> Leg {
        let before = Clock::of(model).just_before(at.time);
        let last = |(index, input): (usize, &Input)| {
            let planned = || (!input.nodes.is_empty()).then(|| input.value(drive.plan, before));
            drive.held.get(index).copied().flatten().or_else(planned)
        };
        let held: Vec<Option<f64>> = model.inputs.iter().enumerate().map(last).collect();
        let mut leg = Leg::new(model, at, Drive { held: &held, ..drive }, at.time, constants);
        leg.plan.numbers[model.layout.past.conditions.clone()].fill(f64::NAN);
        leg
    }

    /// Nothing will follow this leg, so the timed events at its end are its own.
    pub fn close(&mut self, model: &Model) {
        self.plan.numbers[model.layout.past.goes_on] = 0.0;
    }
}

/// How much of a snapshot is brought up to date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// The time and the states alone, which needs no recording.
    States,
    All,
}

/// One snapshot on its way over a leg, and what its simulation gave.
#[derive(Clone)]
pub struct Run {
    pub snapshot: Snapshot,
    pub constants: Vec<f64>,
    pub results: Vec<f64>,
    /// Under `Keep::All`.
    pub recording: Recording,
    /// With one, the snapshot has stayed where it was.
    pub failure: Option<Failure>,
    plan: Plan,
}

impl Run {
    /// At the start of a leg.
    pub fn new(model: &Model, leg: &Leg) -> Run {
        let (snapshot, constants, plan) = (Snapshot::of(model, &leg.plan), leg.constants.clone(), leg.plan.clone());
        Run { snapshot, constants, plan, results: Vec::new(), recording: Recording::default(), failure: None }
    }

    /// As `new`, in the memory that this one has.
    pub fn reset(&mut self, model: &Model, leg: &Leg) {
        self.snapshot.read(model, &leg.plan);
        self.constants.clone_from(&leg.constants);
    }

    fn job(&self) -> Job<'_> {
        Job { plan: &self.plan, scenario: 0, constants: &self.constants, samples: None }
    }
}

/// A leg is given up after far more steps than this, which is what one may well need.
const USUAL_STEPS: f64 = 1e3;
/// Errors count against a state's value, but against no more than this many times its variation, whatever its offset.
const CAP_IN_SIZES: f64 = 10.0;

impl Accuracy {
    /// For a leg of which only the states matter. `sizes` are how far each varies.
    pub fn for_leg(model: &Model, sizes: &[f64], tightening: f64) -> Accuracy {
        let size = |i: usize| sizes.get(i).copied().filter(|_| i < model.states.len()).unwrap_or(0.0);
        let extent = |i: usize| Extent { low: 0.0, initial: 0.0, ..Extent::at(size(i)) };
        let extents = (0..model.components.len()).map(extent).collect();
        let estimate = RangeEstimate { extents, steps: USUAL_STEPS, ..RangeEstimate::default() };
        let mut accuracy = Accuracy { fewest_steps: 1.0, ..Accuracy::for_search(model, &[estimate], tightening) };
        for i in (0..model.states.len()).filter(|&i| size(i) > 0.0) {
            accuracy.cap[i] = CAP_IN_SIZES * size(i);
        }
        accuracy.atol[model.states.len()..].fill(f64::INFINITY);
        accuracy
    }
}

/// What simulates a model.
pub struct Propagator<'p, 'a> {
    pub simulator: &'p mut Simulator<'a>,
    pub accuracy: &'p Accuracy,
}

/// The external model's answer for each job, or nothing if there is no such model.
fn sample(sampler: Option<&mut dyn Sampler>, jobs: &[Job]) -> Vec<Result<Arc<Samples>, Cause>> {
    let answers = sampler.into_iter().flat_map(|sampler| sampler.sample(jobs, &Halt::default()));
    answers.map(|answer| answer.ok_or(Cause::Halted)?.map_err(Cause::External)).collect()
}

impl Propagator<'_, '_> {
    /// Advances the snapshot of each of up to `LANES` runs to the end of the leg, or to the end event.
    pub fn advance(&mut self, leg: &Leg, runs: &mut [Run], keep: Keep, sampler: Option<&mut dyn Sampler>) {
        let compiled = self.simulator.compiled();
        let (model, width, count) = (&compiled.model, compiled.shape.width, runs.len());
        for run in runs.iter_mut() {
            run.plan.numbers.clone_from(&leg.plan.numbers);
            run.snapshot.write(model, &mut run.plan);
        }
        let mut jobs: [Job; LANES] = std::array::from_fn(|lane| runs[lane.min(count - 1)].job());
        let (samples, mut results) = (sample(sampler, &jobs[..count]), vec![0.0; count * width]);
        Job::attach(&mut jobs, &samples);
        let mut recordings = Vec::new();
        match keep {
            Keep::States => self.simulator.run(&jobs[..count], self.accuracy, &mut results),
            Keep::All => recordings = self.simulator.record(&jobs[..count], self.accuracy, &mut results),
        }
        for (lane, (run, results)) in runs.iter_mut().zip(results.chunks_exact(width)).enumerate() {
            let refusal = samples.get(lane).and_then(|samples| samples.clone().err());
            let refusal = refusal.map(|cause| Failure { time: run.snapshot.time, cause });
            run.failure = refusal.or_else(|| self.simulator.failure(lane).cloned());
            results.clone_into(&mut run.results);
            if run.failure.is_none() {
                run.snapshot.take_up(model, results, recordings.get(lane));
            }
            recordings.get_mut(lane).into_iter().for_each(|recording| run.recording = std::mem::take(recording));
        }
    }

    /// Advances the leg's own snapshot, and keeps all.
    pub fn follow(&mut self, leg: &Leg, sampler: Option<&mut dyn Sampler>) -> Run {
        let mut runs = [Run::new(&self.simulator.compiled().model, leg)];
        self.advance(leg, &mut runs, Keep::All, sampler);
        let [run] = runs;
        run
    }
}
