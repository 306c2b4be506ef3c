//! One step: attempt it, look inside it for crossings and peaks, and accept it or not.

use super::Voyage;
use crate::expr::{Lane, Mask, simd};
use crate::model::LineOrigin;
use crate::sim::accuracy::Accuracy;
use crate::sim::lookout::RETREAT;
use crate::sim::motion::{Interval, Motion};
use crate::sim::numerics::quartic::{Quartic, SAMPLE_AT};
use crate::sim::steppers::pace::give_up;
use crate::sim::steppers::step::Stepper;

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

impl Voyage<'_> {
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
}
