//! One step: attempt it, look inside it for crossings and peaks, and accept it or not.

use super::Integrator;
use crate::expr::{Lane, Mask, simd};
use crate::model::LineOrigin;
use crate::sim::accuracy::Accuracy;
use crate::sim::numerics::quartic::{Quartic, SAMPLE_AT};
use crate::sim::ode_state::{IntegratorState, Interval};
use crate::sim::step_limiter::RETREAT;
use crate::sim::steppers::step::Stepper;
use crate::sim::steppers::step_control::give_up;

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

impl Integrator<'_> {
    /// One attempt in every one of `lanes`, towards `stop`, cut short at the first crossing.
    #[inline(always)]
    pub fn advance(
        &mut self,
        stepper: &mut dyn Stepper,
        accuracy: &Accuracy,
        (interval, stop): (&Interval, Lane),
        lanes: Mask,
    ) {
        self.step_control.aim(&mut self.ode_state, stop, lanes);
        if !self.ode_state.system.memory.is_empty() {
            self.ode_state.system.memory.open_step(self.ode_state.step.h, lanes);
        }
        let effort = self.step_control.step_effort * if self.ode_state.system.sliding.some() { 4.0 } else { 1.0 };
        let mut error = stepper.attempt(&mut self.ode_state.system, &mut self.ode_state.step, accuracy, lanes);
        self.effort += effort * stepper.share_of_effort();
        let frozen = self.step_control.frozen_steps.overrule(&mut error, self.step_control.is_implicit);
        let (mut accepted, h) = (lanes & error.at_most(Lane::ONE), self.ode_state.step.h);
        let (mut crossed, mut span, mut limit) = (Mask::NONE, Lane::ONE, Lane::splat(f64::INFINITY));
        let alarmed = self.step_limiter.alarmed(&mut self.ode_state, accepted & !frozen);
        if alarmed.some() {
            accepted.remove(alarmed);
            limit.set(alarmed, h * RETREAT);
        }
        if accepted.some() && (self.peaks.is_on() || self.switching.has_guards()) {
            let mut found = self.inspect(stepper, accuracy, (accepted, frozen));
            found.misfit.set(frozen, found.misfit * 0.0);
            found.too_long.remove(frozen);
            (crossed, span) = (found.crossed, found.span);
            error.set(accepted, error.max(found.misfit) + found.misfit * 0.0);
            accepted = accepted & error.at_most(Lane::ONE) & !found.too_long;
            limit.set(found.too_long, h * (span * 0.9).max(Lane::splat(1e-3)));
        }
        self.step_control.adapt(h, error, limit, (lanes, accepted));
        self.step_control.detect_stiffness(&mut self.ode_state, stepper, accuracy, accepted);
        let troubled = lanes & (!accepted | self.step_control.exhausted(accuracy));
        if troubled.some() {
            self.handle_trouble(troubled, !error.equals(error), accuracy);
        }
        accepted = accepted & self.ode_state.system.alive;
        if accepted.some() {
            self.accept(stepper, accuracy, interval, (accepted, crossed & accepted), span);
        }
    }

    #[inline(always)]
    fn inspect(&mut self, stepper: &dyn Stepper, accuracy: &Accuracy, (lanes, frozen): (Mask, Mask)) -> Inspection {
        let probed = self.ode_state.probed();
        stepper.interpolate(&self.ode_state.system, &mut self.ode_state.step, probed);
        self.sample_step();
        let misfit = match self.peaks.is_on() && (lanes & !frozen).some() {
            true => frozen.select(Lane::ZERO, self.peaks.misfit(&self.ode_state, accuracy.rtol)),
            false => Lane::ZERO,
        };
        let mut found = Inspection { misfit, crossed: Mask::NONE, span: Lane::ONE, too_long: Mask::NONE };
        if self.switching.has_guards() {
            let (crossings, guards) = (&mut self.switching.crossings, lanes & misfit.at_most(Lane::ONE));
            let (worst, span) = crossings.find(&mut self.ode_state, guards);
            (found.misfit, found.span) = (misfit.max(worst), span);
            for (trace, switch) in crossings.guards.iter().zip(&self.ode_state.compiled.model.hybrid.switches) {
                found.crossed |= trace.crosses;
                // Shorter steps close in on a pulse that this one passed right over, until its flank shows.
                if switch.is_landmark {
                    found.too_long |=
                        trace.crosses & Lane::ZERO.below(trace.heading) & trace.samples[4].below(Lane::ZERO);
                }
            }
        }
        let shortest = self.ode_state.horizon.shortest;
        found.misfit = self.ode_state.step.h.if_below(shortest, Lane::ZERO, found.misfit.min(Lane::splat(f64::MAX)))
            + misfit * 0.0;
        found
    }

    /// The system must still be at the step's end.
    fn sample_step(&mut self) {
        let (ode_state, crossings) = (&mut self.ode_state, &mut self.switching.crossings);
        let tested = ode_state.compiled.has_curved_signals || ode_state.system.sliding.some();
        simd!(ode_state.compiled.isa, {
            ode_state.system.evaluate_probe();
            self.peaks.sample(ode_state, 4);
            crossings.sample(ode_state, 4);
            crossings.measure_noise(ode_state);
            for &slot in &[1, 2, 3, 5][..3 + usize::from(tested)] {
                ode_state.probe(Lane::splat(SAMPLE_AT[slot]));
                self.peaks.sample(ode_state, slot);
                crossings.sample(ode_state, slot);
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
        if !self.ode_state.system.memory.is_empty() {
            self.remember(stepper, lanes);
        }
        self.count_instants(interval);
        let (compiled, ode_state) = (self.ode_state.compiled, &mut self.ode_state);
        if self.peaks.is_on() {
            // A sliver between a breakpoint and a crossing that rounding set apart has no values of its own.
            let real = lanes & ode_state.horizon.instant.below(ode_state.step.h * span);
            self.peaks.raise(ode_state, interval, &mut self.results, real, span);
            self.peaks.move_on(lanes);
        }
        let reached = crossed.select(ode_state.step.t + ode_state.step.h * span, ode_state.step.end);
        let read = if compiled.model.estimation.data.is_some() {
            self.misfit.due(ode_state, lanes, reached)
        } else {
            Mask::NONE
        };
        if (crossed | read).some() {
            stepper.interpolate(&ode_state.system, &mut ode_state.step, &compiled.every_component);
        }
        if read.some() {
            self.misfit.take_step(ode_state, read, reached);
        }
        if crossed.some() {
            self.switching.cut_short(ode_state, crossed, span);
        }
        self.sizes.note(&ode_state.step, &ode_state.horizon, lanes);
        ode_state.move_on(lanes);
        self.step_limiter.move_on(ode_state, lanes);
        self.recorder.row(ode_state, lanes, crossed | interval.until.at_most(ode_state.step.t));
        if self.switching.has_guards() {
            self.step_control.note_crossings(ode_state, (lanes, crossed), span);
            let unsettled = self.switching.follow(ode_state, lanes, crossed);
            if unsettled.some() {
                self.restart_after_crossing(accuracy, unsettled & self.ode_state.system.alive);
            }
        }
    }

    #[inline(never)]
    fn handle_trouble(&mut self, lanes: Mask, undefined: Mask, accuracy: &Accuracy) {
        if (lanes & undefined).some() {
            self.widen_edges(accuracy, lanes & undefined);
        }
        let ode_state = &mut self.ode_state;
        // A held branch may be undefined past its edge, as sqrt(x) is in `if(x > 0, sqrt(x), 0)`.
        let loosened = lanes & undefined & !ode_state.system.loose;
        if loosened.some() && self.switching.has_guards() {
            ode_state.system.loose |= loosened;
            ode_state.system.apply_modes();
        }
        let (exhausted, stalled) =
            (lanes & self.step_control.exhausted(accuracy), lanes & self.step_control.stalled(ode_state));
        if (exhausted | stalled).none() {
            return;
        }
        self.switching.fail_endless(ode_state, exhausted & self.step_control.steps.below(self.switching.jumps() * 4.0));
        if (stalled & undefined).some() {
            ode_state.diagnose(stalled & undefined);
        }
        give_up(ode_state, accuracy, stalled, exhausted);
    }

    /// Leaves an arc of each delayed signal over the step.
    #[inline(never)]
    fn remember(&mut self, stepper: &dyn Stepper, lanes: Mask) {
        let IntegratorState { compiled, system, step, .. } = &mut self.ode_state;
        for (index, line) in compiled.model.delays.lines.iter().enumerate() {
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
        system.memory.close_step(lanes);
    }
}
