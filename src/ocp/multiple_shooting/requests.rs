//! Asks an external model that can be restarted for one interval in each lane.

use super::block::Block;
use super::stage_function::{Argument, StageFunction};
use crate::expr::{LANES, Lane, Mask};
use crate::halt::Halt;
use crate::model::{Layout, Model, Plan, Scenario};
use crate::problem::InputKind;
use crate::sim::StageSampler;
use crate::sim::{Job, Samples};
use std::sync::Arc;

pub struct Requests<'a> {
    sampler: StageSampler<'a>,
    halt: Halt,
    origin: f64,
    /// For each lane: a plan that covers its interval alone, and the answer to that.
    plans: Vec<Plan>,
    answers: Vec<Option<Arc<Samples>>>,
}

impl<'a> Requests<'a> {
    pub fn new(sampler: StageSampler<'a>, plan: &Plan, halt: &Halt) -> Requests<'a> {
        let (plans, answers) = (vec![plan.clone(); LANES], vec![None; LANES]);
        Requests { sampler, halt: halt.clone(), origin: plan.start(), plans, answers }
    }

    fn pose(&mut self, model: &Model, (function, block): (&StageFunction, &Block), arguments: &[Lane], lane: usize) {
        let (plan, (since, until)) = (&mut self.plans[lane].numbers, (block.interval.0[lane], block.interval.1[lane]));
        plan[Layout::START] = since;
        plan[model.layout.final_times()].fill(until);
        for (argument, value) in function.arguments.iter().zip(arguments) {
            match *argument {
                Argument::State(i) => plan[model.layout.state + i] = value[lane],
                Argument::Planned(_, at) => plan[at] = value[lane],
                Argument::Level(i) | Argument::NextLevel(i) => {
                    let Some(input) = model.inputs.get(i) else { continue };
                    let node =
                        plan[input.times.clone()].partition_point(|&time| time <= (since + until) / 2.0).max(1) - 1;
                    let (first, count) = match (argument, input.kind) {
                        (Argument::NextLevel(_), _) => (node + 1, 1),
                        // The last sample would otherwise carry a level that is no part of this stage.
                        (_, InputKind::Hold) => (node, 2),
                        _ => (node, 1),
                    };
                    plan[input.values.clone()].iter_mut().skip(first).take(count).for_each(|own| *own = value[lane]);
                }
                _ => {}
            }
        }
    }

    /// Returns a job for every lane, and those of `lanes` that have their samples.
    pub fn ask<'s>(
        &'s mut self,
        (model, scenarios): (&Model, &'s [Scenario]),
        (function, block): (&StageFunction, &Block),
        arguments: &[Lane],
        lanes: Mask,
    ) -> (Vec<Job<'s>>, Mask) {
        lanes.into_iter().for_each(|lane| self.pose(model, (function, block), arguments, lane));
        let job = |(plan, &scenario): (&'s Plan, &usize)| Job {
            plan,
            scenario,
            constants: &scenarios[scenario].constants,
            samples: None,
        };
        let mut jobs: Vec<Job> = self.plans.iter().zip(&block.scenarios).map(job).collect();
        let asked: Vec<Job> = lanes.into_iter().map(|lane| jobs[lane]).collect();
        for (lane, answer) in lanes.into_iter().zip((self.sampler)(&asked, self.origin, &self.halt)) {
            self.answers[lane] = answer.and_then(Result::ok);
        }
        jobs.iter_mut().zip(&self.answers).for_each(|(job, answer)| job.samples = answer.as_deref());
        let answered = lanes & Mask::from_fn(|lane| jobs[lane].samples.is_some());
        (jobs, answered)
    }
}
