//! Carries a block of lanes across one interval: step, look for crossings, accept, and settle after each jump.

use super::accuracy::Accuracy;
use super::clocks::Clocks;
use super::compiled::Compiled;
use super::edges::Edges;
use super::lookout::{Lookout, RETREAT};
use super::motion::{Interval, Motion};
use super::numerics::quartic::{Quartic, SAMPLE_AT};
use super::observers::kinks::Kinks;
use super::observers::misfit::Misfit;
use super::observers::peaks::Peaks;
use super::observers::recorder::{Action, Recorder};
use super::observers::sizes::Sizes;
use super::schedule::capture;
use super::steppers::pace::{Pace, give_up};
use super::steppers::step::Stepper;
use super::switching::{Moment, Switching};
use crate::expr::{Lane, Mask, simd};
use crate::model::LineOrigin;

/// The parts of a simulation. Each owns its state, and this only calls them in turn.
pub struct Voyage<'a> {
    pub motion: Motion<'a>,
    pub pace: Pace,
    pub switching: Switching<'a>,
    pub peaks: Peaks,
    kinks: Kinks,
    clocks: Clocks,
    pub misfit: Misfit,
    lookout: Lookout,
    edges: Edges,
    pub recorder: Recorder,
    pub sizes: Sizes,
    pub results: Vec<Lane>,
    /// The lanes that have yet to settle for the first time.
    pub fresh: Mask,
    /// The work so far, in explicit steps of the whole block.
    pub effort: f64,
}

/// What the samples of a step show.
struct Inspection {
    /// How badly the step resolves the watches and guards, where 1 is the limit. NaN where one is not finite.
    misfit: Lane,
    /// The lanes in which a guard leaves its range, and the share of the step before that.
    crossed: Mask,
    span: Lane,
    /// The lanes whose step passed right over a pulse.
    too_long: Mask,
}

impl<'a> Voyage<'a> {
    pub fn new(compiled: &'a Compiled, results: usize) -> Voyage<'a> {
        Voyage {
            motion: Motion::new(compiled),
            pace: Pace::default(),
            switching: Switching::new(&compiled.model),
            peaks: Peaks::new(compiled),
            kinks: Kinks::new(compiled.model.running_kinks.len()),
            clocks: Clocks::new(compiled.model.timers.len()),
            lookout: Lookout::new(&compiled.model),
            edges: Edges::default(),
            misfit: Misfit::default(),
            recorder: Recorder::default(),
            sizes: Sizes::default(),
            results: vec![Lane::ZERO; results],
            fresh: Mask::NONE,
            effort: 0.0,
        }
    }

    /// The horizon, the time and the state must be in place.
    pub fn begin(&mut self, lanes: Mask, accuracy: &Accuracy, is_implicit: bool) {
        lanes.into_iter().for_each(|lane| self.motion.failures[lane] = None);
        self.motion.system.reset(lanes);
        Edges::forget(&mut self.motion.system);
        self.pace.begin(&self.motion, accuracy, is_implicit);
        if !self.motion.system.memory.is_empty() {
            self.pace.stay_within(self.motion.system.memory.shortest_lag(), &self.motion);
        }
        self.clocks.begin(&self.motion);
        self.switching.begin(&self.motion);
        self.peaks.begin(self.recorder.is_on());
        self.kinks.begin();
        self.recorder.begin(lanes);
        self.sizes.begin(&self.motion.step.from, lanes);
        self.fresh = lanes;
    }

    #[inline(always)]
    pub fn unfinished(&self) -> Mask {
        self.motion.system.alive & !self.switching.events.ended & self.motion.step.t.below(self.motion.horizon.end)
    }

    /// Forgives arguments that are outside their domain by no more than the tolerance explains.
    #[inline(never)]
    pub fn widen_edges(&mut self, accuracy: &Accuracy, lanes: Mask) {
        let Motion { system, step, horizon, .. } = &mut self.motion;
        self.edges.widen(system, (step.t, horizon.instant), &step.from, accuracy, lanes);
    }

    pub fn settle(&mut self, lanes: Mask, moment: Moment) {
        self.switching.settle(&mut self.motion, &mut self.recorder, lanes, moment);
    }

    /// Prepares to step on from a point where anything may have jumped.
    #[inline(always)]
    pub fn restart(&mut self, accuracy: &Accuracy, lanes: Mask) {
        if lanes.none() {
            return;
        }
        if !self.motion.system.memory.is_empty() {
            let Motion { system, step, horizon, .. } = &mut self.motion;
            system.memory.note_break(step.t, lanes, false);
            system.memory.pass(step.t + horizon.shortest, lanes);
        }
        self.resume(accuracy, lanes);
    }

    #[inline(always)]
    fn resume(&mut self, accuracy: &Accuracy, lanes: Mask) {
        if (lanes & self.fresh).some() {
            self.widen_edges(accuracy, lanes & self.fresh);
            self.take_up(lanes & self.fresh);
        }
        if !self.switching.is_empty() {
            self.settle(lanes & self.motion.system.alive & !self.switching.events.ended, Moment::Within);
            self.motion.system.apply_modes();
        }
        let mut broken = self.take_first_samples(lanes);
        if broken.some() {
            broken = self.forgive(accuracy, broken);
        }
        self.recorder.checkpoint(&self.motion, lanes, Action::Restart);
        if broken.some() {
            self.motion.diagnose(broken);
        }
        let alive = lanes & self.motion.system.alive;
        self.recorder.row(&mut self.motion, alive, Mask::ALL);
    }

    #[inline(never)]
    fn forgive(&mut self, accuracy: &Accuracy, lanes: Mask) -> Mask {
        self.widen_edges(accuracy, lanes);
        // A branch may also be undefined on its very edge, as `x * ln(x)` is in `if(x > 0, x * ln(x), 0)`.
        let broken = self.take_first_samples(lanes);
        self.motion.system.loose |= broken;
        self.motion.system.apply_modes();
        self.take_first_samples(broken)
    }

    /// Evaluates all that the next step starts from. Returns the lanes in which some of that is not finite.
    #[inline(always)]
    fn take_first_samples(&mut self, lanes: Mask) -> Mask {
        let motion = &mut self.motion;
        motion.load_here();
        motion.system.evaluate_rates();
        motion.system.anchor_unknowns(lanes);
        motion.fail_unsolved(lanes);
        let mut poison = Lane::ZERO;
        for (rate, component) in motion.step.rate_from.iter_mut().zip(&motion.compiled.model.components) {
            rate.set(lanes, motion.system.registers[component.rate]);
            poison += *rate * 0.0;
        }
        self.lookout.resume(motion, lanes);
        if !self.peaks.is_empty() || self.switching.has_guards() {
            motion.system.evaluate_probe();
            poison += self.peaks.resume(motion, lanes);
            self.switching.crossings.resume(motion, lanes);
        }
        lanes & !poison.finite() & !self.switching.events.ended
    }

    #[inline(never)]
    fn restart_after_crossing(&mut self, accuracy: &Accuracy, lanes: Mask) {
        self.effort += 2.0;
        simd!(self.motion.compiled.isa, self.restart(accuracy, lanes))
    }

    /// Deals with the ticks and echoes that lanes have reached within an interval, and returns where they must stop next.
    #[inline(always)]
    pub fn pass_stops(&mut self, accuracy: &Accuracy, lanes: Mask, until: Lane) -> Lane {
        if self.clocks.is_empty() && self.motion.system.memory.is_empty() {
            until
        } else {
            self.pass_own_stops(accuracy, lanes, until)
        }
    }

    #[inline(never)]
    fn pass_own_stops(&mut self, accuracy: &Accuracy, lanes: Mask, until: Lane) -> Lane {
        // A stop that only rounding sets apart from the interval's end is at that end.
        let last = until - self.motion.horizon.shortest;
        let lanes = lanes & self.motion.step.t.below(last);
        let (set, Motion { system, step, horizon, .. }) = (self.arrive(lanes), &mut self.motion);
        let echoed = system.memory.pass(step.t + horizon.shortest, lanes);
        system.memory.note_break(step.t, echoed, true);
        system.memory.note_break(step.t, set, false);
        if (set | echoed).some() {
            simd!(self.motion.compiled.isa, self.resume(accuracy, set | echoed));
        }
        self.leave_ticks(accuracy, lanes);
        let next = self.clocks.next().min(self.motion.system.memory.next());
        next.if_below(last, next, until)
    }

    /// Hands the sampled states their new values, in the lanes that have reached a tick, and returns those.
    #[inline(always)]
    pub fn arrive(&mut self, lanes: Mask) -> Mask {
        if self.clocks.is_empty() {
            Mask::NONE
        } else {
            self.clocks.arrive(&mut self.motion, &mut self.recorder, lanes)
        }
    }

    /// Returns the lanes in which an event fired.
    fn leave_ticks(&mut self, accuracy: &Accuracy, lanes: Mask) -> Mask {
        let mut fired = Mask::NONE;
        for (index, timer) in self.motion.compiled.model.timers.iter().enumerate() {
            let alive = lanes & self.motion.system.alive & !self.switching.events.ended;
            let left = self.clocks.leave(index, &mut self.motion, &mut self.recorder, alive);
            // Nothing reads a sampled state's next value before the next tick.
            if left.some() && timer.on_arrival.is_empty() {
                self.restart_after_crossing(accuracy, left & self.motion.system.alive);
                fired |= left;
            }
        }
        fired
    }

    /// At the end of a horizon, after `arrive` has `set` some lanes. Events that are due fire, in those that `close` there.
    /// Returns the lanes whose state has changed.
    pub fn finish_ticks(&mut self, accuracy: &Accuracy, set: Mask, close: Mask) -> Mask {
        if set.some() {
            self.restart_after_crossing(accuracy, set & self.motion.system.alive);
        }
        set | self.leave_ticks(accuracy, close)
    }

    /// Leaves an arc of each delayed signal over the step.
    #[inline(never)]
    fn remember(&mut self, stepper: &dyn Stepper, lanes: Mask) {
        let Motion { compiled, system, step, .. } = &mut self.motion;
        for (index, line) in compiled.model.lines.iter().enumerate() {
            let curve = match line.origin {
                LineOrigin::State(state) => {
                    stepper.interpolate(system, step, &[state]);
                    step.dense[state]
                }
                LineOrigin::Input(_) => Quartic::through(&SAMPLE_AT.map(|share| {
                    system.registers[compiled.model.clock.now] = step.t + step.h * share;
                    compiled.sources.run(&mut system.registers);
                    system.registers[line.source]
                })),
            };
            system.memory.add_arc(index, (step.t, step.h), &curve.0, lanes);
        }
    }

    /// The first instant of a simulation.
    #[inline(never)]
    fn take_up(&mut self, lanes: Mask) {
        let model = &self.motion.compiled.model;
        self.fresh.remove(lanes);
        let starting = lanes & self.motion.step.t.equals(self.motion.horizon.start);
        for index in (0..model.captures.len()).filter(|&index| model.captures[index].time.is_none() && starting.some())
        {
            // A closed loop's horizon may have begun before this simulation did.
            let known = self.motion.system.registers[model.captures[index].leaf].finite();
            capture(&mut self.motion, &mut self.recorder, index, starting & !known);
        }
        if !self.switching.is_empty() {
            self.recorder.row(&mut self.motion, if model.events.is_empty() { Mask::NONE } else { starting }, Mask::ALL);
            self.settle(lanes, Moment::Start);
        }
    }

    /// One attempt in every one of `lanes`, towards `stop`, cut short at the first crossing.
    #[inline(always)]
    pub fn advance(
        &mut self,
        stepper: &mut dyn Stepper,
        accuracy: &Accuracy,
        (interval, stop): (&Interval, Lane),
        lanes: Mask,
    ) {
        self.pace.aim(&mut self.motion, stop, lanes);
        self.effort += self.pace.step_effort * if self.motion.system.sliding.some() { 4.0 } else { 1.0 };
        let mut error = stepper.attempt(&mut self.motion.system, &mut self.motion.step, accuracy, lanes);
        let scripted = self.pace.script.overrule(&mut error, self.pace.is_implicit);
        let (mut accepted, h) = (lanes & error.at_most(Lane::ONE), self.motion.step.h);
        let (mut crossed, mut span, mut limit) = (Mask::NONE, Lane::ONE, Lane::splat(f64::INFINITY));
        let alarmed = self.lookout.alarmed(&mut self.motion, accepted & !scripted);
        if alarmed.some() {
            accepted.remove(alarmed);
            limit.set(alarmed, h * RETREAT);
        }
        if accepted.some() && (self.peaks.is_on() || self.switching.has_guards()) {
            let mut found = self.inspect(stepper, accuracy, (accepted, scripted));
            found.misfit.set(scripted, found.misfit * 0.0);
            found.too_long.remove(scripted);
            (crossed, span) = (found.crossed, found.span);
            error.set(accepted, error.max(found.misfit) + found.misfit * 0.0);
            accepted = accepted & error.at_most(Lane::ONE) & !found.too_long;
            limit.set(found.too_long, h * (span * 0.9).max(Lane::splat(1e-3)));
        }
        self.pace.adapt(h, error, limit, (lanes, accepted));
        self.pace.detect_stiffness(&mut self.motion, stepper, accuracy, accepted);
        let troubled = lanes & (!accepted | self.pace.exhausted(accuracy));
        if troubled.some() {
            self.handle_trouble(troubled, !error.equals(error), accuracy);
        }
        accepted = accepted & self.motion.system.alive;
        if accepted.some() {
            self.accept(stepper, accuracy, interval, (accepted, crossed & accepted), span);
        }
    }

    #[inline(always)]
    fn inspect(&mut self, stepper: &dyn Stepper, accuracy: &Accuracy, (lanes, scripted): (Mask, Mask)) -> Inspection {
        let probed = self.motion.probed();
        stepper.interpolate(&self.motion.system, &mut self.motion.step, probed);
        self.sample_step();
        let misfit = match self.peaks.is_on() && (lanes & !scripted).some() {
            true => scripted.select(Lane::ZERO, self.peaks.misfit(&self.motion, accuracy.rtol)),
            false => Lane::ZERO,
        };
        let mut found = Inspection { misfit, crossed: Mask::NONE, span: Lane::ONE, too_long: Mask::NONE };
        if self.switching.has_guards() {
            let (crossings, guards) = (&mut self.switching.crossings, lanes & misfit.at_most(Lane::ONE));
            let (worst, span) = crossings.find(&mut self.motion, guards);
            (found.misfit, found.span) = (misfit.max(worst), span);
            for (trace, switch) in crossings.guards.iter().zip(&self.motion.compiled.model.switches) {
                found.crossed |= trace.crosses;
                // Shorter steps close in on a pulse that this one passed right over, until its flank shows.
                if switch.is_landmark {
                    found.too_long |=
                        trace.crosses & Lane::ZERO.below(trace.heading) & trace.samples[4].below(Lane::ZERO);
                }
            }
        }
        let shortest = self.motion.horizon.shortest;
        found.misfit =
            self.motion.step.h.if_below(shortest, Lane::ZERO, found.misfit.min(Lane::splat(f64::MAX))) + misfit * 0.0;
        found
    }

    /// The system must still be at the step's end.
    fn sample_step(&mut self) {
        let (motion, crossings) = (&mut self.motion, &mut self.switching.crossings);
        let tested = motion.compiled.has_curved_signals || motion.system.sliding.some();
        simd!(motion.compiled.isa, {
            motion.system.evaluate_probe();
            self.peaks.sample(motion, 4);
            crossings.sample(motion, 4);
            crossings.gauge_noise(motion);
            for &slot in &[1, 2, 3, 5][..3 + usize::from(tested)] {
                motion.probe(Lane::splat(SAMPLE_AT[slot]));
                self.peaks.sample(motion, slot);
                crossings.sample(motion, slot);
            }
        })
    }

    #[inline(always)]
    fn accept(
        &mut self,
        stepper: &dyn Stepper,
        accuracy: &Accuracy,
        interval: &Interval,
        (lanes, crossed): (Mask, Mask),
        span: Lane,
    ) {
        if !self.motion.system.memory.is_empty() {
            self.remember(stepper, lanes);
        }
        let (compiled, motion) = (self.motion.compiled, &mut self.motion);
        if self.peaks.is_on() {
            // A sliver between a breakpoint and a crossing that rounding set apart has no values of its own.
            let real = lanes & motion.horizon.instant.below(motion.step.h * span);
            self.peaks.raise(motion, interval, &mut self.results, real, span);
            self.peaks.move_on(lanes);
        }
        let reached = crossed.select(motion.step.t + motion.step.h * span, motion.step.end);
        let read = if compiled.model.data.is_some() { self.misfit.due(motion, lanes, reached) } else { Mask::NONE };
        if (crossed | read).some() {
            stepper.interpolate(&motion.system, &mut motion.step, &compiled.every_component);
        }
        if read.some() {
            self.misfit.take_step(motion, read, reached);
        }
        if crossed.some() {
            self.switching.cut_short(motion, crossed, span);
        }
        self.sizes.note(&motion.step, lanes);
        motion.move_on(lanes);
        self.lookout.move_on(motion, lanes);
        self.recorder.row(motion, lanes, crossed | interval.until.at_most(motion.step.t));
        if self.switching.has_guards() {
            self.pace.note_crossings(motion, (lanes, crossed), span);
            let unsettled = self.switching.follow(motion, lanes, crossed);
            if unsettled.some() {
                self.restart_after_crossing(accuracy, unsettled & self.motion.system.alive);
            }
        }
    }

    #[inline(never)]
    fn handle_trouble(&mut self, lanes: Mask, undefined: Mask, accuracy: &Accuracy) {
        if (lanes & undefined).some() {
            self.widen_edges(accuracy, lanes & undefined);
        }
        let motion = &mut self.motion;
        // A held branch may be undefined past its edge, as sqrt(x) is in `if(x > 0, sqrt(x), 0)`.
        let loosened = lanes & undefined & !motion.system.loose;
        if loosened.some() && self.switching.has_guards() {
            motion.system.loose |= loosened;
            motion.system.apply_modes();
        }
        let (exhausted, stalled) = (lanes & self.pace.exhausted(accuracy), lanes & self.pace.stalled(motion));
        if (exhausted | stalled).none() {
            return;
        }
        self.switching.fail_endless(motion, exhausted & self.pace.steps.below(self.switching.jumps() * 4.0));
        if (stalled & undefined).some() {
            motion.diagnose(stalled & undefined);
        }
        give_up(motion, accuracy, stalled, exhausted);
    }

    #[inline(always)]
    pub fn close_interval(&mut self, interval: &Interval) {
        self.peaks.fill_windows(&self.motion, interval, &mut self.results);
        self.kinks.close_interval(&self.motion, interval.number, &mut self.results);
    }
}
