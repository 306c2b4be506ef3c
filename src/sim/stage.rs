//! Simulates one interval in each lane, from a state and with inputs that the caller sets.

use super::accuracy::Accuracy;
use super::compiled::Compiled;
use super::failure::Cause;
use super::integrator::Integrator;
use super::job::Job;
use super::ode_state::{Horizon, Interval};
use super::samples::SampleCursor;
use super::steppers::explicit::DormandPrince;
use super::steppers::implicit::Radau;
use super::steppers::sketch::Sketch;
use super::steppers::step::Stepper;
use super::switching::Moment;
use crate::expr::{Lane, Mask, Registers, simd};
use crate::halt::Halt;
use crate::problem::Method;

/// The steps between two looks at the clock.
const BETWEEN_LOOKS: u32 = 64;

/// The interval of each lane.
pub struct StageInterval<'l> {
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
pub enum Stepping {
    /// Under error control.
    Free,
    /// The same, and the steps are kept.
    Leading,
    /// On the steps that were kept.
    Following,
    /// The same, without looking for peaks.
    FollowingBlindly,
    /// Roughly, on this many equal steps. Only for a smooth model that is not stiff.
    Sketching(usize),
}

pub struct StageSimulator<'a> {
    integrator: Integrator<'a>,
    explicit: DormandPrince,
    implicit: Radau,
    sketch: Sketch,
    samples: SampleCursor,
    /// The most steps that any interval has taken.
    pub most_steps: f64,
    /// Once any stage has proved stiff, all are taken to be. Frozen steps are the first to.
    pub is_stiff: bool,
    pub is_stiff_when_frozen: bool,
    /// Each watch at the start of the last interval.
    pub first_watches: Vec<Lane>,
    halt: Halt,
}

#[inline(always)]
fn begin_interval(
    integrator: &mut Integrator,
    stage: &StageInterval,
    accuracy: &Accuracy,
    stepping: Stepping,
    is_stiff: bool,
) {
    let compiled = integrator.ode_state.compiled;
    compiled.per_interval.run(&mut integrator.ode_state.system.registers);
    integrator.ode_state.horizon = Horizon::new(stage.horizon.0, stage.horizon.1);
    (integrator.ode_state.step.t, integrator.ode_state.step.h) = (stage.since, Lane::ZERO);
    integrator.begin(stage.lanes, accuracy, is_stiff);
    integrator.results[compiled.shape.readings..].fill(Lane::LOWEST);
    integrator.fresh = if stage.holding.is_empty() { Mask::NONE } else { stage.lanes & stage.opening };
    integrator.switching.events.holding.copy_from_slice(stage.holding);
    integrator.step_control.h = integrator.step_control.h.min(stage.first_step);
    integrator.peaks.is_resting = stepping == Stepping::FollowingBlindly;
    match stepping {
        Stepping::Free => integrator.step_control.frozen_steps.close(),
        Stepping::Leading => integrator.step_control.frozen_steps.write(stage.lanes),
        _ => integrator.step_control.frozen_steps.follow(stage.lanes),
    }
    integrator.restart(accuracy, stage.lanes);
}

/// Deals with the last instant of an interval: its ticks, and at the final time the constraints that apply only there.
fn finish_interval(integrator: &mut Integrator, stage: &StageInterval, accuracy: &Accuracy) {
    let closing = (stage.horizon.1 - integrator.ode_state.horizon.shortest).at_most(stage.until);
    let set = integrator.arrive(integrator.ode_state.system.alive);
    integrator.finish_ticks(accuracy, set & closing, closing);
    let closing = closing & integrator.ode_state.system.alive;
    if closing.some() && !integrator.switching.instants.values.is_empty() {
        integrator.settle(closing, Moment::End);
    }
    integrator.count_instants(&Interval { number: 0, since: stage.since, until: stage.until });
    integrator.ode_state.load_here();
    integrator.ode_state.system.solve_unknowns();
}

impl<'a> StageSimulator<'a> {
    pub fn new(compiled: &'a Compiled, halt: Halt) -> StageSimulator<'a> {
        StageSimulator {
            integrator: Integrator::new(compiled, compiled.shape.interval(0).end),
            explicit: DormandPrince::new(compiled.model.components.len()),
            implicit: Radau::default(),
            sketch: Sketch::default(),
            samples: SampleCursor::default(),
            most_steps: 0.0,
            is_stiff: compiled.model.settings.integrator.method == Method::Implicit,
            is_stiff_when_frozen: compiled.model.settings.integrator.method == Method::Implicit,
            first_watches: vec![Lane::ZERO; compiled.model.outputs.watches.len()],
            halt,
        }
    }

    #[inline(always)]
    pub fn registers(&mut self) -> &mut Registers {
        &mut self.integrator.ode_state.system.registers
    }

    /// Every component: set before an interval, and read after it.
    #[inline(always)]
    pub fn components(&mut self) -> &mut [Lane] {
        &mut self.integrator.ode_state.step.from
    }

    /// Takes each event's condition just before the horizon, so that one which the first input turns true fires.
    pub fn recall_conditions(&mut self, conditions: &[f64]) {
        let failed = self.integrator.switching.events.failed_before.iter_mut();
        failed.zip(conditions).for_each(|(failed, &held)| *failed = if held == 0.0 { Mask::ALL } else { Mask::NONE });
    }

    /// Evaluates what follows from the constants and the variables.
    #[inline(always)]
    pub fn prepare_run(&mut self) {
        self.integrator.ode_state.compiled.per_stage.run(self.registers());
    }

    /// The guard of a lift at a time, with no mode held.
    pub fn lift_guard(&mut self, index: usize, time: Lane) -> Lane {
        let ode_state = &mut self.integrator.ode_state;
        ode_state.system.load(time, &ode_state.step.from);
        ode_state.compiled.lifts[index].run(&mut ode_state.system.registers);
        ode_state.system.registers[ode_state.compiled.model.hybrid.lifts[index].guard]
    }

    /// Puts the current state in the registers, with its algebraic unknowns and forces, at a time.
    pub fn stand_at(&mut self, time: Lane) {
        let ode_state = &mut self.integrator.ode_state;
        ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
        ode_state.system.reset(Mask::ALL);
        ode_state.step.t = time;
        if ode_state.compiled.reads_forces_at_instants {
            let clock = ode_state.compiled.model.clock;
            ode_state.horizon =
                Horizon::new(ode_state.system.registers[clock.start], ode_state.system.registers[clock.end]);
            self.integrator.switching.contacts.forget();
            self.integrator.switching.settle_modes(ode_state, Mask::ALL, Moment::End);
            ode_state.system.forget_modes(Mask::ALL);
        }
        ode_state.load_here();
        ode_state.system.solve_unknowns();
    }

    /// Evaluates the arguments of `initial` and `at` where the registers stand.
    pub fn take_captures(&mut self) {
        self.integrator.ode_state.compiled.captures.run(self.registers());
    }

    /// Evaluates the guards of a smooth form where the registers stand.
    pub fn take_transitions(&mut self) {
        self.integrator.ode_state.compiled.transitions.run(self.registers());
    }

    /// Evaluates what is read at the final time, where the registers stand. No integral has anything in it.
    pub fn take_readings(&mut self) {
        let compiled = self.integrator.ode_state.compiled;
        compiled.per_interval.run(self.registers());
        compiled.readings.run(self.registers());
    }

    /// Returns the lanes that reach the end, where it leaves the registers.
    pub fn cross(&mut self, stage: &StageInterval, accuracy: &Accuracy, stepping: Stepping) -> Mask {
        if let Stepping::Sketching(steps) = stepping {
            self.sketch(stage, steps);
            return stage.lanes;
        }
        let (compiled, integrator) = (self.integrator.ode_state.compiled, &mut self.integrator);
        match stepping {
            Stepping::Free => self.implicit.frozen_factors.close(),
            Stepping::Leading => self.implicit.frozen_factors.forget(),
            _ => self.implicit.frozen_factors.follow(),
        }
        let is_stiff = if stepping == Stepping::Free { &mut self.is_stiff } else { &mut self.is_stiff_when_frozen };
        let stepper: &mut dyn Stepper = if *is_stiff { &mut self.implicit } else { &mut self.explicit };
        stepper.begin();
        simd!(compiled.isa, {
            if !stage.jobs.is_empty() {
                self.samples.begin(&mut integrator.ode_state, stage.jobs, stage.lanes);
            }
            begin_interval(integrator, stage, accuracy, stepping, *is_stiff);
            self.first_watches
                .iter_mut()
                .zip(&integrator.peaks.watches)
                .for_each(|(first, watch)| *first = watch.samples[0]);
            let interval = Interval { number: 0, since: stage.since, until: stage.until };
            for step in 1u32.. {
                let moving = integrator.ode_state.system.alive & integrator.ode_state.step.t.below(stage.until);
                if moving.none() {
                    break;
                } else if step.is_multiple_of(BETWEEN_LOOKS) && self.halt.reason().is_some() {
                    integrator.ode_state.fail(moving, |_| Cause::Halted);
                }
                let mut until = stage.until;
                if !stage.jobs.is_empty() {
                    let sampled = self.samples.pass(&mut integrator.ode_state, stage.jobs, moving);
                    integrator.restart(accuracy, sampled);
                    until = until.min(self.samples.next);
                }
                let stop = integrator.pass_stops(accuracy, moving, until);
                integrator.advance(stepper, accuracy, (&interval, stop), moving & integrator.ode_state.system.alive);
            }
            integrator.peaks.fill_windows(&integrator.ode_state, &interval, &mut integrator.results);
            integrator.ode_state.load_here();
            integrator.ode_state.system.solve_unknowns();
            if integrator.peaks.is_resting && !integrator.peaks.is_empty() {
                integrator.ode_state.system.evaluate_probe();
                integrator.peaks.sample(&integrator.ode_state, 0);
            }
        });
        if !(compiled.model.hybrid.timers.is_empty() && compiled.model.hybrid.instant_watches.is_empty()) {
            finish_interval(integrator, stage, accuracy);
        }
        let alive = integrator.ode_state.system.alive;
        alive.into_iter().for_each(|lane| self.most_steps = self.most_steps.max(integrator.step_control.steps[lane]));
        *is_stiff |= alive != stage.lanes && (integrator.ode_state.failed_by(&Cause::Stiff) & stage.lanes).some();
        alive
    }

    #[inline(always)]
    fn sketch(&mut self, stage: &StageInterval, steps: usize) {
        let Integrator { ode_state, peaks, effort, .. } = &mut self.integrator;
        *effort += 0.4 * steps as f64;
        simd!(ode_state.compiled.isa, {
            ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
            ode_state.system.reset(stage.lanes);
            if !peaks.is_empty() {
                ode_state.system.load(stage.since, &ode_state.step.from);
                ode_state.system.evaluate_probe();
                peaks.sample(ode_state, 0);
                self.first_watches.iter_mut().zip(&peaks.watches).for_each(|(first, watch)| *first = watch.samples[0]);
            }
            self.sketch.cross(&mut ode_state.system, &mut ode_state.step.from, (stage.since, stage.until), steps);
            ode_state.system.load(stage.until, &ode_state.step.from);
            if !peaks.is_empty() {
                ode_state.system.evaluate_probe();
                peaks.sample(ode_state, 0);
            }
        })
    }

    /// A watch at the end of the last interval, and its peak in each window.
    #[inline(always)]
    pub fn watch(&self, index: usize) -> (Lane, &[Lane]) {
        let windows = self.integrator.ode_state.compiled.shape.window_peaks(0, index);
        (self.integrator.peaks.watches[index].samples[0], &self.integrator.results[windows])
    }

    /// What the next interval of a whole simulation would start with: its step, and the conditions that hold.
    pub fn handover(&self) -> (Lane, &[Mask]) {
        (self.integrator.step_control.h, &self.integrator.switching.events.holding)
    }

    pub fn windows(&self) -> usize {
        self.integrator.ode_state.compiled.shape.windows
    }

    /// The most steps that a lane of the last `Leading` interval took.
    pub fn steps_led(&self) -> usize {
        self.integrator.step_control.frozen_steps.length()
    }

    /// The work since the last call, in explicit steps of a block.
    pub fn take_effort(&mut self) -> f64 {
        std::mem::take(&mut self.integrator.effort)
    }
}
