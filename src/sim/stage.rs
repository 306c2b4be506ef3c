//! Simulates one interval in each lane, from a state and with inputs that the caller sets.

use super::accuracy::Accuracy;
use super::compiled::Compiled;
use super::failure::Cause;
use super::job::Job;
use super::motion::{Horizon, Interval};
use super::samples::SampleCursor;
use super::steppers::explicit::DormandPrince;
use super::steppers::implicit::Radau;
use super::steppers::sketch::Sketch;
use super::steppers::step::Stepper;
use super::voyage::Voyage;
use crate::expr::{Lane, Mask, Registers, simd};
use crate::halt::Halt;
use crate::problem::Method;

/// The steps between two looks at the clock.
const BETWEEN_LOOKS: u32 = 64;

/// The interval of each lane.
pub struct Leg<'l> {
    pub lanes: Mask,
    pub horizon: (Lane, Lane),
    pub since: Lane,
    pub until: Lane,
    /// The step that a whole simulation would try first.
    pub first_step: Lane,
    /// The lanes that open the horizon, and for the others, where each event's condition held before.
    pub opening: Mask,
    pub holding: &'l [Mask],
    /// With an external model: what it has answered for each lane.
    pub jobs: &'l [Job<'l>],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pacing {
    /// Under error control, and the second keeps the steps.
    Free,
    Leading,
    /// On the steps that were kept, and the second does not look for peaks.
    Following,
    FollowingBlindly,
    /// Roughly, on this many equal steps. Only for a smooth model that is not stiff.
    Sketching(usize),
}

pub struct StageSimulator<'a> {
    voyage: Voyage<'a>,
    explicit: DormandPrince,
    implicit: Radau,
    sketch: Sketch,
    samples: SampleCursor,
    /// The most steps that any leg has taken.
    pub most_steps: f64,
    /// Once any stage has proved stiff, all are taken to be.
    pub is_stiff: bool,
    /// Each watch at the start of the last leg.
    pub first_watches: Vec<Lane>,
    halt: Halt,
}

impl<'a> StageSimulator<'a> {
    pub fn new(compiled: &'a Compiled, halt: Halt) -> StageSimulator<'a> {
        StageSimulator {
            voyage: Voyage::new(compiled, compiled.shape.interval(0).end),
            explicit: DormandPrince::new(compiled.model.components.len()),
            implicit: Radau::default(),
            sketch: Sketch::default(),
            samples: SampleCursor::default(),
            most_steps: 0.0,
            is_stiff: compiled.model.integrator.method == Method::Implicit,
            first_watches: vec![Lane::ZERO; compiled.model.watches.len()],
            halt,
        }
    }

    #[inline(always)]
    pub fn registers(&mut self) -> &mut Registers {
        &mut self.voyage.motion.system.registers
    }

    /// Every component: set before a leg, and read after it.
    #[inline(always)]
    pub fn components(&mut self) -> &mut [Lane] {
        &mut self.voyage.motion.step.from
    }

    /// Evaluates what follows from the constants and the variables.
    #[inline(always)]
    pub fn prepare_run(&mut self) {
        self.voyage.motion.compiled.per_stage.run(self.registers());
    }

    /// The guard of a lift at a time, with no mode held.
    pub fn lift_guard(&mut self, index: usize, time: Lane) -> Lane {
        let motion = &mut self.voyage.motion;
        motion.system.load(time, &motion.step.from);
        motion.compiled.lifts[index].run(&mut motion.system.registers);
        motion.system.registers[motion.compiled.model.lifts[index].guard]
    }

    /// Puts the current state in the registers, with its algebraic unknowns, at a time.
    pub fn stand_at(&mut self, time: Lane) {
        let motion = &mut self.voyage.motion;
        motion.compiled.per_interval.run(&mut motion.system.registers);
        motion.system.reset(Mask::ALL);
        motion.step.t = time;
        motion.load_here();
        motion.system.solve_unknowns();
    }

    /// Evaluates the arguments of `initial` and `at` where the registers stand.
    pub fn take_captures(&mut self) {
        self.voyage.motion.compiled.captures.run(self.registers());
    }

    /// Evaluates what is read at the final time, where the registers stand. No integral has anything in it.
    pub fn take_readings(&mut self) {
        let compiled = self.voyage.motion.compiled;
        compiled.per_interval.run(self.registers());
        compiled.readings.run(self.registers());
    }

    /// Returns the lanes that reach the end, where it leaves the registers.
    pub fn cross(&mut self, leg: &Leg, accuracy: &Accuracy, pacing: Pacing) -> Mask {
        if let Pacing::Sketching(steps) = pacing {
            self.sketch(leg, steps);
            return leg.lanes;
        }
        let (compiled, voyage) = (self.voyage.motion.compiled, &mut self.voyage);
        let stepper: &mut dyn Stepper = if self.is_stiff { &mut self.implicit } else { &mut self.explicit };
        stepper.begin();
        simd!(compiled.isa, {
            if !leg.jobs.is_empty() {
                self.samples.begin(&mut voyage.motion, leg.jobs, leg.lanes);
            }
            compiled.per_interval.run(&mut voyage.motion.system.registers);
            voyage.motion.horizon = Horizon::new(leg.horizon.0, leg.horizon.1);
            (voyage.motion.step.t, voyage.motion.step.h) = (leg.since, Lane::ZERO);
            voyage.begin(leg.lanes, accuracy, self.is_stiff);
            voyage.results[compiled.shape.readings..].fill(Lane::LOWEST);
            voyage.fresh = if leg.holding.is_empty() { Mask::NONE } else { leg.lanes & leg.opening };
            voyage.switching.events.holding.copy_from_slice(leg.holding);
            voyage.pace.h = voyage.pace.h.min(leg.first_step);
            voyage.peaks.is_resting = pacing == Pacing::FollowingBlindly;
            match pacing {
                Pacing::Free => voyage.pace.script.close(),
                Pacing::Leading => voyage.pace.script.write(leg.lanes),
                _ => voyage.pace.script.follow(leg.lanes),
            }
            voyage.restart(accuracy, leg.lanes);
            self.first_watches
                .iter_mut()
                .zip(&voyage.peaks.watches)
                .for_each(|(first, watch)| *first = watch.samples[0]);
            let interval = Interval { number: 0, since: leg.since, until: leg.until };
            for step in 1u32.. {
                let moving = voyage.motion.system.alive & voyage.motion.step.t.below(leg.until);
                if moving.none() {
                    break;
                } else if step.is_multiple_of(BETWEEN_LOOKS) && self.halt.reason().is_some() {
                    voyage.motion.fail(moving, |_| Cause::Halted);
                }
                let mut until = leg.until;
                if !leg.jobs.is_empty() {
                    let sampled = self.samples.pass(&mut voyage.motion, leg.jobs, moving);
                    voyage.restart(accuracy, sampled);
                    until = until.min(self.samples.next);
                }
                let stop = voyage.pass_stops(accuracy, moving, until);
                voyage.advance(stepper, accuracy, (&interval, stop), moving & voyage.motion.system.alive);
            }
            voyage.peaks.fill_windows(&voyage.motion, &interval, &mut voyage.results);
            voyage.motion.load_here();
            voyage.motion.system.solve_unknowns();
            if voyage.peaks.is_resting && !voyage.peaks.is_empty() {
                voyage.motion.system.evaluate_probe();
                voyage.peaks.sample(&voyage.motion, 0);
            }
        });
        if !compiled.model.timers.is_empty() {
            let closing = (leg.horizon.1 - voyage.motion.horizon.shortest).at_most(leg.until);
            let set = voyage.arrive(voyage.motion.system.alive);
            voyage.finish_ticks(accuracy, set & closing, closing);
            voyage.motion.load_here();
            voyage.motion.system.solve_unknowns();
        }
        let alive = voyage.motion.system.alive;
        alive.into_iter().for_each(|lane| self.most_steps = self.most_steps.max(voyage.pace.steps[lane]));
        self.is_stiff |= alive != leg.lanes && (voyage.motion.failed_by(&Cause::Stiff) & leg.lanes).some();
        alive
    }

    #[inline(always)]
    fn sketch(&mut self, leg: &Leg, steps: usize) {
        let Voyage { motion, peaks, effort, .. } = &mut self.voyage;
        *effort += 0.4 * steps as f64;
        simd!(motion.compiled.isa, {
            motion.compiled.per_interval.run(&mut motion.system.registers);
            motion.system.reset(leg.lanes);
            if !peaks.is_empty() {
                motion.system.load(leg.since, &motion.step.from);
                motion.system.evaluate_probe();
                peaks.sample(motion, 0);
                self.first_watches.iter_mut().zip(&peaks.watches).for_each(|(first, watch)| *first = watch.samples[0]);
            }
            self.sketch.cross(&mut motion.system, &mut motion.step.from, (leg.since, leg.until), steps);
            motion.system.load(leg.until, &motion.step.from);
            if !peaks.is_empty() {
                motion.system.evaluate_probe();
                peaks.sample(motion, 0);
            }
        })
    }

    /// A watch at the end of the last leg, and its peak in each window.
    #[inline(always)]
    pub fn watch(&self, index: usize) -> (Lane, &[Lane]) {
        let windows = self.voyage.motion.compiled.shape.window_peaks(0, index);
        (self.voyage.peaks.watches[index].samples[0], &self.voyage.results[windows])
    }

    /// What the next interval of a whole simulation would start with: its step, and the conditions that hold.
    pub fn handover(&self) -> (Lane, &[Mask]) {
        (self.voyage.pace.h, &self.voyage.switching.events.holding)
    }

    pub fn windows(&self) -> usize {
        self.voyage.motion.compiled.shape.windows
    }

    /// The most steps that a lane of the last leading leg took.
    pub fn steps_led(&self) -> usize {
        self.voyage.pace.script.length()
    }

    /// The work since the last call, in explicit steps of a block.
    pub fn take_effort(&mut self) -> f64 {
        std::mem::take(&mut self.voyage.effort)
    }
}
