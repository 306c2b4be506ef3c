//! Runs a block of jobs from start to end, interval by interval.

use super::accuracy::{Accuracy, RangeEstimate};
use super::compiled::Compiled;
use super::failure::{Cause, Failure};
use super::integrator::Integrator;
use super::job::Job;
use super::observers::recorder::Recording;
use super::observers::sizes::Sizes;
use super::ode_state::Horizon;
use super::schedule::Schedule;
use super::steppers::explicit::DormandPrince;
use super::steppers::implicit::Radau;
use super::steppers::step::Stepper;
use super::switching::Moment;
use crate::expr::{LANES, Lane, Mask, simd};
use crate::halt::Halt;
use crate::model::{Model, Role};
use crate::problem::Method;

/// Roughly the nanoseconds between two looks at the clock.
const BETWEEN_LOOKS: f64 = 1e5;

/// When to look next for a halt, and how often, in steps.
struct Watchdog<'h> {
    halt: &'h Halt,
    period: f64,
    due: f64,
}

/// Steps until every `moving` lane has reached the end of the current interval, or has ended.
#[inline(always)]
fn cross_interval(
    integrator: &mut Integrator,
    schedule: &mut Schedule,
    stepper: &mut dyn Stepper,
    (jobs, accuracy): (&[Job], &Accuracy),
    watchdog: &mut Watchdog,
    mut moving: Mask,
) {
    loop {
        moving = moving & integrator.unfinished() & integrator.ode_state.step.t.below(schedule.interval.until);
        if moving.none() {
            break;
        }
        if integrator.effort >= watchdog.due {
            watchdog.due = integrator.effort + watchdog.period;
            let halted = if watchdog.halt.reason().is_some() { moving } else { Mask::NONE };
            integrator.ode_state.fail(halted, |_| Cause::Halted);
        }
        let sampled = schedule.pass_samples(&mut integrator.ode_state, jobs, moving);
        integrator.restart(accuracy, sampled);
        let ahead = (&schedule.interval, integrator.pass_stops(accuracy, moving, schedule.next_stop()));
        integrator.advance(stepper, accuracy, ahead, moving & integrator.unfinished());
    }
}

pub struct Simulator<'a> {
    integrator: Integrator<'a>,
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
            integrator: Integrator::new(compiled, compiled.shape.width),
            schedule: Schedule::default(),
            explicit: DormandPrince::new(compiled.model.components.len()),
            implicit: Radau::default(),
            total_steps: [0.0; LANES],
            halt: Halt::default(),
        }
    }

    pub fn compiled(&self) -> &'a Compiled {
        self.integrator.ode_state.compiled
    }

    /// Simulates up to `LANES` jobs, and writes each one's results to its stretch of `out`.
    pub fn run(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) {
        let mut lanes = Mask::from_fn(|lane| lane < jobs.len());
        (self.integrator.effort, self.total_steps) = (2.0, [0.0; LANES]);
        if accuracy.method != Method::Implicit {
            self.integrate(jobs, lanes, accuracy, false);
            self.deliver(lanes, out);
            lanes = lanes & self.integrator.ode_state.failed_by(&Cause::Stiff);
        }
        if lanes.some() {
            self.integrate(jobs, lanes, accuracy, true);
            self.deliver(lanes, out);
        }
    }

    /// Like `run`, and keeps each trajectory.
    pub fn record(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) -> Vec<Recording> {
        self.integrator.recorder.recordings = vec![Recording::default(); jobs.len()];
        self.run(jobs, accuracy, out);
        std::mem::take(&mut self.integrator.recorder.recordings)
    }

    /// Like `run`, and returns the first `wanted` residuals or more of each simulation that completes.
    pub fn residuals(&mut self, jobs: &[Job], accuracy: &Accuracy, wanted: usize) -> Vec<Option<Vec<f64>>> {
        (self.integrator.misfit.kept, self.integrator.misfit.wanted) = (vec![Vec::new(); jobs.len()], wanted);
        self.run(jobs, accuracy, &mut vec![0.0; jobs.len() * self.integrator.results.len()]);
        let kept = std::mem::take(&mut self.integrator.misfit.kept).into_iter().enumerate();
        kept.map(|(lane, residuals)| self.failure(lane).is_none().then_some(residuals)).collect()
    }

    /// Like `run`, and notes the sizes in each simulation that completes.
    pub fn estimate_ranges(&mut self, jobs: &[Job], accuracy: &Accuracy, out: &mut [f64]) -> Vec<RangeEstimate> {
        self.integrator.sizes = Sizes::new(self.integrator.ode_state.step.from.len());
        self.run(jobs, accuracy, out);
        let (sizes, width) = (std::mem::take(&mut self.integrator.sizes), self.integrator.results.len());
        let estimate = |lane: usize| {
            sizes.estimate_ranges(
                lane,
                self.steps(lane),
                out[lane * width + Model::FINAL_TIME] - jobs[lane].plan.start(),
                &out[lane * width..][..self.integrator.ode_state.compiled.shape.readings],
            )
        };
        (0..jobs.len()).filter(|&lane| self.failure(lane).is_none()).map(estimate).collect()
    }

    pub fn failure(&self, lane: usize) -> Option<&Failure> {
        self.integrator.ode_state.failures[lane].as_ref()
    }

    /// The steps attempted in the last run, rejected ones included.
    pub fn steps(&self, lane: usize) -> f64 {
        self.total_steps[lane]
    }

    /// The work of the last run, in explicit steps of the whole block.
    pub fn effort(&self) -> f64 {
        self.integrator.effort
    }

    fn deliver(&mut self, lanes: Mask, out: &mut [f64]) {
        let results = &self.integrator.results;
        for lane in lanes {
            self.total_steps[lane] += self.integrator.step_control.steps[lane];
            for (slot, result) in out[lane * results.len()..].iter_mut().zip(results) {
                *slot = result[lane];
            }
        }
    }

    fn integrate(&mut self, jobs: &[Job], lanes: Mask, accuracy: &Accuracy, is_implicit: bool) {
        self.begin(jobs, lanes, accuracy, is_implicit);
        let (compiled, integrator, schedule) =
            (self.integrator.ode_state.compiled, &mut self.integrator, &mut self.schedule);
        let stepper: &mut dyn Stepper = if is_implicit { &mut self.implicit } else { &mut self.explicit };
        stepper.begin();
        let period = BETWEEN_LOOKS / compiled.step_work();
        let (mut watchdog, mut set_at_the_end) =
            (Watchdog { halt: &self.halt, period, due: integrator.effort + period }, Mask::NONE);
        simd!(
            compiled.isa,
            for number in 0..compiled.shape.intervals {
                schedule.open_interval(&mut integrator.ode_state, number);
                let moving = integrator.unfinished();
                schedule.pass_samples(&mut integrator.ode_state, jobs, moving);
                let empty = moving & !integrator.ode_state.step.t.below(schedule.interval.until);
                integrator.peaks.watch_instant(&mut integrator.ode_state, empty);
                integrator.restart(accuracy, moving & !empty);
                cross_interval(integrator, schedule, stepper, (jobs, accuracy), &mut watchdog, moving);
                integrator.close_interval(&schedule.interval);
                let set = integrator.arrive(integrator.ode_state.system.alive & !integrator.switching.events.ended);
                set_at_the_end |= set & !integrator.unfinished();
                let going = integrator.unfinished();
                // An observer covers one period of a whole plan, and has no results for the other intervals.
                if going.none() && compiled.model.role == Role::Observer {
                    break;
                }
                let Integrator { ode_state, recorder, results, step_control, .. } = integrator;
                let restarted = schedule.pass_breakpoint(ode_state, recorder, results, jobs, going);
                // The events' conditions are remembered, so that one which turns true on the boundary still fires.
                if restarted.some() {
                    ode_state.system.forget_modes(restarted);
                    step_control.forget(restarted);
                }
            }
        );
        let closing = if compiled.model.hybrid.timers.is_empty() {
            Mask::NONE
        } else {
            !self.integrator.switching.instants.continuing
        };
        let ticked = self.integrator.finish_ticks(accuracy, set_at_the_end, closing & !self.integrator.fresh) & closing;

        self.finish(accuracy, is_implicit, ticked);
    }

    fn begin(&mut self, jobs: &[Job], lanes: Mask, accuracy: &Accuracy, is_implicit: bool) {
        let ode_state = &mut self.integrator.ode_state;
        let (model, registers) = (&ode_state.compiled.model, &mut ode_state.system.registers);
        // Spare lanes repeat a job, which keeps slow NaN and subnormal arithmetic out of them.
        let job = |lane: usize| &jobs[lane.min(jobs.len() - 1)];
        for (index, &leaf) in model.constants.leaves.iter().enumerate() {
            registers[leaf] = Lane::from_fn(|lane| job(lane).constants[index]);
        }
        for &(leaf, at) in &model.plan_leaves {
            registers[leaf] = Lane::from_fn(|lane| job(lane).plan.numbers[at]);
        }
        registers[model.clock.end] =
            Lane::from_fn(|lane| job(lane).plan.numbers[model.layout.ends + job(lane).scenario]);
        ode_state.compiled.per_run.run(registers);
        let (start, end) = (registers[model.clock.start], registers[model.clock.end]);
        ode_state.horizon = Horizon::new(start, end);
        (ode_state.step.t, ode_state.step.h) = (start, Lane::ZERO);
        ode_state.step.from.fill(Lane::ZERO);
        for (index, state) in model.states.iter().enumerate() {
            let measured = Lane::from_fn(|lane| job(lane).plan.numbers[model.layout.state + index]);
            ode_state.step.from[index] = measured.equals(measured).select(measured, registers[state.initial]);
        }
        ode_state.system.memory.begin(model, jobs, registers, &ode_state.step.from, ode_state.horizon.shortest);
        self.integrator.results.fill(Lane::LOWEST);
        self.integrator.misfit.begin(model, jobs, lanes);
        self.integrator.begin(lanes, accuracy, is_implicit);
        let is_measured =
            |lane: usize| job(lane).plan.numbers[model.layout.measured_state()].iter().any(|x| !x.is_nan());
        let is_checked = !model.contacts.exact.is_empty() && model.role != Role::Observer;
        self.integrator.switching.contacts.strict = Mask::from_fn(|lane| is_checked && !is_measured(lane));
        let ode_state = &mut self.integrator.ode_state;
        for (index, state) in model.states.iter().enumerate() {
            ode_state
                .fail(!ode_state.step.from[index].finite(), |_| Cause::NotFinite(format!("states.{}", state.name)));
        }
        for line in &model.delays.lines {
            let is_negative = !Lane::ZERO.at_most(ode_state.system.registers[line.lag]);
            ode_state.fail(is_negative, |_| Cause::NegativeDelay(line.key.to_string()));
        }
        ode_state.fail(!(start.at_most(end) & end.finite()), |_| Cause::EndsBeforeStart);
        self.schedule.begin(ode_state, jobs);
        self.recall_the_past(|at| Lane::from_fn(|lane| job(lane).plan.numbers[at]));
    }

    fn recall_the_past(&mut self, planned: impl Fn(usize) -> Lane) {
        let Integrator { ode_state, switching, peaks, .. } = &mut self.integrator;
        let (model, past) = (&ode_state.compiled.model, &ode_state.compiled.model.layout.past);
        switching.instants.continuing = planned(past.goes_on).equals(Lane::ONE);
        switching.events.continued = planned(past.is_continued).equals(Lane::ONE);
        for (failed, at) in switching.events.failed_before.iter_mut().zip(past.conditions.clone()) {
            *failed = planned(at).equals(Lane::ZERO);
        }
        for (capture, at) in model.outputs.captures.iter().zip(past.captures.clone()) {
            ode_state.system.registers[capture.leaf] = planned(at);
        }
        for (watch, at) in peaks.watches.iter_mut().zip(past.peaks.clone()) {
            watch.past = Lane::LOWEST.max(planned(at));
            (watch.peak, watch.peak_time) = (watch.past, ode_state.horizon.start);
        }
    }

    /// `ticked` are the lanes in which a clock has set a state at the very end.
    fn finish(&mut self, accuracy: &Accuracy, is_implicit: bool, ticked: Mask) {
        let (compiled, integrator) = (self.integrator.ode_state.compiled, &mut self.integrator);
        let (model, timeless) = (&compiled.model, integrator.ode_state.system.alive & integrator.fresh);
        integrator.restart(accuracy, timeless);
        // An event that is due exactly at the final time still fires, and a constraint that begins there applies.
        if !(model.hybrid.events.is_empty() && model.hybrid.instant_watches.is_empty()) {
            let lanes = integrator.ode_state.system.alive & !integrator.switching.events.ended;
            integrator.settle(lanes, Moment::End);
            integrator.ode_state.system.apply_modes();
            let fired = lanes
                & integrator.ode_state.system.alive
                & integrator.switching.events.fired_at.equals(integrator.ode_state.step.t);
            integrator.recorder.row(&mut integrator.ode_state, fired, Mask::ALL);
            integrator.count_instants(&self.schedule.interval);
        }
        // Nothing has yet looked at the edges in what is only read at the end.
        if compiled.reads_edges_at_the_end {
            integrator.widen_edges(accuracy, integrator.ode_state.system.alive);
        }
        let Integrator { ode_state, switching, peaks, recorder, results, misfit, .. } = integrator;
        self.schedule.capture_the_rest(ode_state, recorder);
        // A reading at the very end sees the log's last row.
        self.schedule.knots.pass(ode_state, ode_state.system.alive);
        ode_state.load_here();
        ode_state.system.solve_unknowns();
        misfit.finish(ode_state);
        let just_fired = switching.events.fired_at.equals(ode_state.step.t) | ticked;
        peaks.watch_instant(ode_state, ode_state.system.alive & just_fired);
        peaks.finish(ode_state, timeless | just_fired);
        for (index, watch) in peaks.watches.iter().enumerate().filter(|_| ticked.some()) {
            let last = &mut results[compiled.shape.window_peaks(compiled.shape.intervals - 1, index).end - 1];
            last.set(ticked, last.max(watch.samples[0]));
        }
        for row in results.iter_mut().filter(|_| timeless.some()) {
            row.set(timeless & !row.finite(), Lane::ZERO);
        }
        ode_state.take_readings(switching.events.ended, results);
        // A closed loop is read after every period, when its terminal expressions need not mean anything.
        for ((key, _), reading) in model.outputs.readings.iter().zip(results.iter()).filter(|_| !model.role.is_driven())
        {
            ode_state.fail(!reading.finite() & !switching.instants.continuing, |_| Cause::NotFinite(key.to_string()));
        }
        if recorder.is_on() {
            let peaks: Vec<_> = peaks.watches.iter().map(|watch| (watch.peak, watch.peak_time)).collect();
            recorder.finish(ode_state, &peaks, (&switching.events.holding, switching.events.ended), is_implicit);
        }
    }
}
