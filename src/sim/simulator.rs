//! Runs a block of jobs from start to end, interval by interval.

use super::accuracy::{Accuracy, Survey};
use super::compiled::Compiled;
use super::failure::{Cause, Failure};
use super::job::Job;
use super::motion::Horizon;
use super::observers::recorder::Recording;
use super::observers::sizes::Sizes;
use super::schedule::Schedule;
use super::steppers::explicit::DormandPrince;
use super::steppers::implicit::Radau;
use super::steppers::step::Stepper;
use super::switching::Moment;
use super::voyage::Voyage;
use crate::expr::{LANES, Lane, Mask, simd};
use crate::halt::Halt;
use crate::model::{Model, Role};
use crate::problem::Method;

/// Roughly the nanoseconds between two looks at the clock.
const BETWEEN_LOOKS: f64 = 1e5;

pub struct Simulator<'a> {
    voyage: Voyage<'a>,
    schedule: Schedule,
    explicit: DormandPrince,
    implicit: Radau,
    total_steps: [f64; LANES],
    /// Ends a simulation that is under way.
    pub halt: Halt,
}

impl<'a> Simulator<'a> {
    pub fn new(compiled: &'a Compiled) -> Simulator<'a> {
        Simulator {
            voyage: Voyage::new(compiled, compiled.shape.width),
            schedule: Schedule::default(),
            explicit: DormandPrince::new(compiled.model.components.len()),
            implicit: Radau::default(),
            total_steps: [0.0; LANES],
            halt: Halt::default(),
        }
    }

    /// Simulates up to `LANES` jobs, and writes each one's results to its stretch of `out`.
    pub fn run(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) {
        let mut lanes = Mask::from_fn(|lane| lane < jobs.len());
        (self.voyage.effort, self.total_steps) = (2.0, [0.0; LANES]);
        if accuracy.method != Method::Implicit {
            self.integrate(jobs, lanes, accuracy, false);
            self.deliver(lanes, out);
            lanes = lanes & self.voyage.motion.failed_by(&Cause::Stiff);
        }
        if lanes.some() {
            self.integrate(jobs, lanes, accuracy, true);
            self.deliver(lanes, out);
        }
    }

    /// Like `run`, and keeps each trajectory.
    pub fn record(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) -> Vec<Recording> {
        self.voyage.recorder.recordings = vec![Recording::default(); jobs.len()];
        self.run(jobs, accuracy, out);
        std::mem::take(&mut self.voyage.recorder.recordings)
    }

    /// Like `run`, and returns the residuals of each simulation that completes.
    pub fn residuals(&mut self, jobs: &[Job], accuracy: &Accuracy) -> Vec<Option<Vec<f64>>> {
        self.voyage.misfit.kept = vec![Vec::new(); jobs.len()];
        self.run(jobs, accuracy, &mut vec![0.0; jobs.len() * self.voyage.results.len()]);
        let kept = std::mem::take(&mut self.voyage.misfit.kept).into_iter().enumerate();
        kept.map(|(lane, residuals)| self.failure(lane).is_none().then_some(residuals)).collect()
    }

    /// Like `run`, and notes the sizes in each simulation that completes.
    pub fn survey(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) -> Vec<Survey> {
        self.voyage.sizes = Sizes::new(self.voyage.motion.step.from.len());
        self.run(jobs, accuracy, out);
        let (sizes, width) = (std::mem::take(&mut self.voyage.sizes), self.voyage.results.len());
        let survey = |lane: usize| {
            sizes.survey(
                lane,
                self.steps(lane),
                out[lane * width + Model::FINAL_TIME] - jobs[lane].plan.start(),
                &out[lane * width..][..self.voyage.motion.compiled.shape.readings],
            )
        };
        (0..jobs.len()).filter(|&lane| self.failure(lane).is_none()).map(survey).collect()
    }

    pub fn failure(&self, lane: usize) -> Option<&Failure> {
        self.voyage.motion.failures[lane].as_ref()
    }

    /// The steps attempted in the last run, rejected ones included.
    pub fn steps(&self, lane: usize) -> f64 {
        self.total_steps[lane]
    }

    /// The work of the last run, in explicit steps of the whole block.
    pub fn effort(&self) -> f64 {
        self.voyage.effort
    }

    fn deliver(&mut self, lanes: Mask, out: &mut [f64]) {
        let results = &self.voyage.results;
        for lane in lanes {
            self.total_steps[lane] += self.voyage.pace.steps[lane];
            for (slot, result) in out[lane * results.len()..].iter_mut().zip(results) {
                *slot = result[lane];
            }
        }
    }

    fn integrate(&mut self, jobs: &[Job], lanes: Mask, accuracy: &Accuracy, is_implicit: bool) {
        self.begin(jobs, lanes, accuracy, is_implicit);
        let (compiled, voyage, schedule) = (self.voyage.motion.compiled, &mut self.voyage, &mut self.schedule);
        let stepper: &mut dyn Stepper = if is_implicit { &mut self.implicit } else { &mut self.explicit };
        stepper.begin();
        let (halt, between_looks) = (&self.halt, BETWEEN_LOOKS / compiled.step_work());
        let (mut next_look, mut set_at_the_end) = (voyage.effort + between_looks, Mask::NONE);
        simd!(
            compiled.isa,
            for number in 0..compiled.shape.intervals {
                schedule.open_interval(&mut voyage.motion, number);
                let mut moving = voyage.unfinished();
                schedule.pass_samples(&mut voyage.motion, jobs, moving);
                let empty = moving & !voyage.motion.step.t.below(schedule.interval.until);
                voyage.peaks.watch_instant(&mut voyage.motion, empty);
                voyage.restart(accuracy, moving & !empty);
                loop {
                    moving = moving & voyage.unfinished() & voyage.motion.step.t.below(schedule.interval.until);
                    if moving.none() {
                        break;
                    }
                    if voyage.effort >= next_look {
                        next_look = voyage.effort + between_looks;
                        voyage
                            .motion
                            .fail(if halt.reason().is_some() { moving } else { Mask::NONE }, |_| Cause::Halted);
                    }
                    let sampled = schedule.pass_samples(&mut voyage.motion, jobs, moving);
                    voyage.restart(accuracy, sampled);
                    let ahead = (&schedule.interval, voyage.pass_stops(accuracy, moving, schedule.next_stop()));
                    voyage.advance(stepper, accuracy, ahead, moving & voyage.unfinished());
                }
                voyage.close_interval(&schedule.interval);
                let set = voyage.arrive(voyage.motion.system.alive & !voyage.switching.events.ended);
                set_at_the_end |= set & !voyage.unfinished();
                let going = voyage.unfinished();
                // An observer covers one period of a whole plan, and has no results for the other intervals.
                if going.none() && compiled.model.role == Role::Observer {
                    break;
                }
                let Voyage { motion, recorder, results, pace, .. } = voyage;
                let restarted = schedule.pass_breakpoint(motion, recorder, results, jobs, going);
                // The events' conditions are remembered, so that one which turns true on the boundary still fires.
                if restarted.some() {
                    motion.system.forget_modes(restarted);
                    pace.forget(restarted);
                }
            }
        );
        let goes_on = |lane: usize| jobs[lane.min(jobs.len() - 1)].plan.0[compiled.model.layout.past.goes_on] == 1.0;
        let closing = Mask::from_fn(|lane| !compiled.model.timers.is_empty() && !goes_on(lane));
        let ticked = self.voyage.finish_ticks(accuracy, set_at_the_end, closing & !self.voyage.fresh) & closing;
        self.finish(accuracy, is_implicit, ticked);
    }

    fn begin(&mut self, jobs: &[Job], lanes: Mask, accuracy: &Accuracy, is_implicit: bool) {
        let motion = &mut self.voyage.motion;
        let (model, registers) = (&motion.compiled.model, &mut motion.system.registers);
        // Spare lanes repeat a job, which keeps slow NaN and subnormal arithmetic out of them.
        let job = |lane: usize| &jobs[lane.min(jobs.len() - 1)];
        for (index, &leaf) in model.constants.leaves.iter().enumerate() {
            registers[leaf] = Lane::from_fn(|lane| job(lane).constants[index]);
        }
        for &(leaf, at) in &model.plan_leaves {
            registers[leaf] = Lane::from_fn(|lane| job(lane).plan.0[at]);
        }
        registers[model.clock.end] = Lane::from_fn(|lane| job(lane).plan.0[model.layout.ends + job(lane).scenario]);
        motion.compiled.per_run.run(registers);
        let (start, end) = (registers[model.clock.start], registers[model.clock.end]);
        motion.horizon = Horizon::new(start, end);
        (motion.step.t, motion.step.h) = (start, Lane::ZERO);
        motion.step.from.fill(Lane::ZERO);
        for (index, state) in model.states.iter().enumerate() {
            let measured = Lane::from_fn(|lane| job(lane).plan.0[model.layout.state + index]);
            motion.step.from[index] = measured.equals(measured).select(measured, registers[state.initial]);
        }
        motion.system.memory.begin(model, jobs, registers, &motion.step.from);
        self.voyage.results.fill(Lane::LOWEST);
        self.voyage.misfit.begin(model, jobs, lanes);
        self.voyage.begin(lanes, accuracy, is_implicit);
        let motion = &mut self.voyage.motion;
        for (index, state) in model.states.iter().enumerate() {
            motion.fail(!motion.step.from[index].finite(), |_| Cause::NotFinite(format!("states.{}", state.name)));
        }
        for line in &model.lines {
            let is_negative = !Lane::ZERO.at_most(motion.system.registers[line.lag]);
            motion.fail(is_negative, |_| Cause::NegativeDelay(line.key.to_string()));
        }
        motion.fail(!(start.at_most(end) & end.finite()), |_| Cause::EndsBeforeStart);
        self.schedule.begin(motion, jobs);
        self.recall_the_past(|at| Lane::from_fn(|lane| job(lane).plan.0[at]));
    }

    fn recall_the_past(&mut self, planned: impl Fn(usize) -> Lane) {
        let Voyage { motion, switching, peaks, .. } = &mut self.voyage;
        let (model, past) = (&motion.compiled.model, &motion.compiled.model.layout.past);
        switching.events.continued = planned(past.is_continued).equals(Lane::ONE);
        for (failed, at) in switching.events.failed_before.iter_mut().zip(past.conditions.clone()) {
            *failed = planned(at).equals(Lane::ZERO);
        }
        for (capture, at) in model.captures.iter().zip(past.captures.clone()) {
            motion.system.registers[capture.leaf] = planned(at);
        }
        for (watch, at) in peaks.watches.iter_mut().zip(past.peaks.clone()) {
            watch.past = Lane::LOWEST.max(planned(at));
            (watch.peak, watch.peak_time) = (watch.past, motion.horizon.start);
        }
    }

    /// `ticked` are the lanes in which a clock has set a state at the very end.
    fn finish(&mut self, accuracy: &Accuracy, is_implicit: bool, ticked: Mask) {
        let (compiled, voyage) = (self.voyage.motion.compiled, &mut self.voyage);
        let (model, timeless) = (&compiled.model, voyage.motion.system.alive & voyage.fresh);
        voyage.restart(accuracy, timeless);
        // An event that is due exactly at the final time still fires.
        if !model.events.is_empty() {
            let lanes = voyage.motion.system.alive & !voyage.switching.events.ended;
            voyage.settle(lanes, Moment::End);
            voyage.motion.system.apply_modes();
            let fired =
                lanes & voyage.motion.system.alive & voyage.switching.events.fired_at.equals(voyage.motion.step.t);
            voyage.recorder.row(&mut voyage.motion, fired, Mask::ALL);
        }
        // Nothing has yet looked at the edges in what is only read at the end.
        if compiled.reads_edges_at_the_end {
            voyage.widen_edges(accuracy, voyage.motion.system.alive);
        }
        let Voyage { motion, switching, peaks, recorder, results, misfit, .. } = voyage;
        self.schedule.capture_the_rest(motion, recorder);
        motion.load_here();
        motion.system.solve_unknowns();
        misfit.finish(motion);
        let just_fired = switching.events.fired_at.equals(motion.step.t) | ticked;
        peaks.watch_instant(motion, motion.system.alive & just_fired);
        peaks.finish(motion, timeless | just_fired);
        for (index, watch) in peaks.watches.iter().enumerate().filter(|_| ticked.some()) {
            let last = &mut results[compiled.shape.window_peaks(compiled.shape.intervals - 1, index).end - 1];
            last.set(ticked, last.max(watch.samples[0]));
        }
        for row in results.iter_mut().filter(|_| timeless.some()) {
            row.set(timeless & !row.finite(), Lane::ZERO);
        }
        motion.take_readings(switching.events.ended, results);
        // A plant is read after every period, when its terminal expressions need not mean anything.
        for ((key, _), reading) in model.readings.iter().zip(results.iter()).filter(|_| !model.role.is_driven()) {
            motion.fail(!reading.finite(), |_| Cause::NotFinite(key.to_string()));
        }
        if recorder.is_on() {
            let peaks: Vec<_> = peaks.watches.iter().map(|watch| (watch.peak, watch.peak_time)).collect();
            recorder.finish(motion, &peaks, (&switching.events.holding, switching.events.ended), is_implicit);
        }
    }
}
