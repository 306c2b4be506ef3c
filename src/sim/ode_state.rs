//! Where each lane is, and whether it is still going: what every part of the simulator works on.

use super::compiled::Compiled;
use super::failure::{Cause, Failure};
use super::steppers::step::Step;
use super::system::System;
use crate::expr::{LANES, Lane, Mask};

/// Crossings closer than this share of the horizon are simultaneous.
pub const SIMULTANEOUS: f64 = 1e-13;
/// A step shorter than this share of the horizon is taken to resolve its guards, as it never would at a pole.
const SHORTEST_RESOLVED: f64 = 1e-10;

#[derive(Clone, Copy, Default)]
pub struct Horizon {
    pub start: Lane,
    pub end: Lane,
    pub length: Lane,
    /// `SIMULTANEOUS` and `SHORTEST_RESOLVED` as times, which are longer where the clock is far from zero.
    pub instant: Lane,
    pub shortest: Lane,
}

impl Horizon {
    pub fn new(start: Lane, end: Lane) -> Horizon {
        let (length, tick) = (end - start, start.abs().max(end.abs()) * f64::EPSILON);
        let (instant, shortest) = ((length * SIMULTANEOUS).max(tick), (length * SHORTEST_RESOLVED).max(tick * 32.0));
        Horizon { start, end, length, instant, shortest }
    }
}

/// The stretch between two breakpoints.
#[derive(Clone, Copy, Default)]
pub struct Interval {
    pub number: usize,
    pub since: Lane,
    pub until: Lane,
}

pub struct IntegratorState<'a> {
    pub compiled: &'a Compiled,
    pub system: System<'a>,
    pub step: Step,
    pub horizon: Horizon,
    pub failures: [Option<Failure>; LANES],
}

impl<'a> IntegratorState<'a> {
    pub fn new(compiled: &'a Compiled) -> IntegratorState<'a> {
        let (system, step) = (System::new(compiled), Step::new(compiled.model.components.len()));
        IntegratorState { compiled, system, step, horizon: Horizon::default(), failures: Default::default() }
    }

    /// Puts the current time and state in the registers.
    #[inline(always)]
    pub fn load_here(&mut self) {
        self.system.load(self.step.t, &self.step.from);
    }

    pub fn evaluate_here(&mut self) {
        self.system.apply_modes();
        self.load_here();
        self.system.evaluate_unblended();
    }

    /// Makes the end of the step the current point.
    #[inline(always)]
    pub fn move_on(&mut self, lanes: Mask) {
        let model = &self.compiled.model;
        self.step.t.set(lanes, self.step.end);
        for (i, component) in model.components.iter().enumerate() {
            // The method's negative weights can make the integral of a violation dip.
            let to = if component.is_violation { self.step.to[i].max(self.step.from[i]) } else { self.step.to[i] };
            self.step.from[i].set(lanes, to);
            self.step.rate_from[i].set(lanes, self.step.rate_to[i]);
        }
        if !model.implicit.unknowns.is_empty() {
            self.load_here();
            self.system.solve_unknowns();
            self.system.anchor_unknowns(lanes);
            self.fail_unsolved(lanes);
        }
    }

    /// The states that sampling a step needs.
    pub fn probed(&self) -> &'a [usize] {
        let compiled = self.compiled;
        if self.system.sliding.some() {
            &compiled.every_component[..compiled.model.states.len()]
        } else {
            &compiled.probed
        }
    }

    /// Evaluates the watches and guards on the dense output.
    #[inline(always)]
    pub fn probe(&mut self, at: Lane) {
        let model = &self.compiled.model;
        for &i in self.probed() {
            self.system.registers[model.components[i].leaf] = self.step.dense[i].at(at);
        }
        self.system.registers[model.clock.now] = self.step.t + self.step.h * at;
        self.system.evaluate_probe();
    }

    /// Evaluates what is read at the final time. `ended` are the lanes whose end event has fired.
    pub fn take_readings(&mut self, ended: Mask, results: &mut [Lane]) {
        let (model, registers) = (&self.compiled.model, &mut self.system.registers);
        for (component, value) in model.components.iter().zip(&self.step.from) {
            registers[component.leaf] = *value;
        }
        registers[model.clock.ended] = ended.select(Lane::ONE, Lane::ZERO);
        self.compiled.readings.run(registers);
        for (result, (_, node)) in results.iter_mut().zip(&model.outputs.readings) {
            *result = registers[*node];
        }
    }

    pub fn failed_by(&self, cause: &Cause) -> Mask {
        Mask::from_fn(|lane| self.failures[lane].as_ref().is_some_and(|failure| failure.cause == *cause))
    }

    /// Ends the lanes that are still alive among `lanes`.
    #[inline(always)]
    pub fn fail(&mut self, lanes: Mask, cause: impl Fn(usize) -> Cause) {
        for lane in lanes & self.system.alive {
            self.failures[lane] = Some(Failure { time: self.step.t[lane], cause: cause(lane) });
        }
        self.system.alive.remove(lanes);
    }

    /// Ends the lanes in which the last evaluation could not solve the implicit equations.
    #[inline(always)]
    pub fn fail_unsolved(&mut self, lanes: Mask) {
        let singular = self.system.newton.singular;
        self.fail(lanes & self.system.newton.unsolved, |lane| Cause::Unsolved { is_singular: singular.has(lane) });
    }

    /// Ends `lanes`, naming the first expression that is not finite here or a little way ahead.
    #[inline(never)]
    pub fn diagnose(&mut self, lanes: Mask) {
        let model = &self.compiled.model;
        for reach in [0.0, 1.0, 30.0, 1e3, 1e6] {
            let h = self.step.h * reach;
            let ahead = |(from, rate): (&Lane, &Lane)| if reach == 0.0 { *from } else { *from + *rate * h };
            let state: Vec<Lane> = self.step.from.iter().zip(&self.step.rate_from).map(ahead).collect();
            self.system.load(self.step.t + h, &state);
            self.system.evaluate_all();
            self.fail_unsolved(lanes);
            let rates = model.components.iter().map(|component| (&component.key, component.rate));
            for (key, node) in rates.chain(model.outputs.watches.iter().map(|watch| (&watch.key, watch.node))) {
                self.fail(lanes & !self.system.registers[node].finite(), |_| Cause::NotFinite(key.to_string()));
            }
        }
        self.fail(lanes, |_| Cause::NotFinite("the state".into()));
    }
}
