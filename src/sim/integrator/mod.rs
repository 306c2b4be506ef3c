//! Carries a block of lanes across one interval: step, look for crossings, accept, and settle after each jump.

mod jumps;
mod step;

use super::accuracy::Accuracy;
use super::clocks::Clocks;
use super::compiled::Compiled;
use super::edges::Edges;
use super::observers::kinks::Kinks;
use super::observers::misfit::Misfit;
use super::observers::peaks::Peaks;
use super::observers::recorder::Recorder;
use super::observers::sizes::Sizes;
use super::ode_state::{IntegratorState, Interval};
use super::step_limiter::StepLimiter;
use super::steppers::step_control::StepController;
use super::switching::Switching;
use crate::expr::{Lane, Mask};

/// The parts of a simulation. Each owns its state, and this only calls them in turn.
pub struct Integrator<'a> {
    pub ode_state: IntegratorState<'a>,
    pub step_control: StepController,
    pub switching: Switching<'a>,
    pub peaks: Peaks,
    kinks: Kinks,
    clocks: Clocks,
    pub misfit: Misfit,
    step_limiter: StepLimiter,
    edges: Edges,
    pub recorder: Recorder,
    pub sizes: Sizes,
    pub results: Vec<Lane>,
    /// The lanes that have yet to settle for the first time.
    pub fresh: Mask,
    /// The work so far, in explicit steps of the whole block.
    pub effort: f64,
}

impl<'a> Integrator<'a> {
    pub fn new(compiled: &'a Compiled, results: usize) -> Integrator<'a> {
        Integrator {
            ode_state: IntegratorState::new(compiled),
            step_control: StepController::default(),
            switching: Switching::new(&compiled.model),
            peaks: Peaks::new(compiled),
            kinks: Kinks::new(compiled.model.cost.running_kinks.len()),
            clocks: Clocks::new(compiled.model.hybrid.timers.len()),
            step_limiter: StepLimiter::new(&compiled.model),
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
        lanes.into_iter().for_each(|lane| self.ode_state.failures[lane] = None);
        self.ode_state.system.reset(lanes);
        Edges::forget(&mut self.ode_state.system);
        self.step_control.begin(&self.ode_state, accuracy, is_implicit);
        if !self.ode_state.system.memory.is_empty() {
            self.step_control.stay_within(self.ode_state.system.memory.shortest_lag(), &self.ode_state);
        }
        self.clocks.begin(&self.ode_state);
        self.switching.begin(&self.ode_state);
        self.switching.contacts.begin(accuracy);
        self.peaks.begin(self.recorder.is_on());
        self.kinks.begin();
        self.recorder.begin(lanes);
        self.sizes.begin(&self.ode_state.step.from, lanes);
        self.fresh = lanes;
    }

    #[inline(always)]
    pub fn unfinished(&self) -> Mask {
        self.ode_state.system.alive
            & !self.switching.events.ended
            & self.ode_state.step.t.below(self.ode_state.horizon.end)
    }

    /// Forgives arguments that are outside their domain by no more than the tolerance explains.
    #[inline(never)]
    pub fn widen_edges(&mut self, accuracy: &Accuracy, lanes: Mask) {
        let IntegratorState { system, step, horizon, .. } = &mut self.ode_state;
        self.edges.widen(system, (step.t, horizon.instant), &step.from, accuracy, lanes);
    }

    /// Counts what the constraints have read at the current time alone.
    #[inline(always)]
    pub fn count_instants(&mut self, interval: &Interval) {
        if self.switching.instants.pending.some() {
            self.peaks.raise_by_instants(&self.ode_state, &mut self.switching.instants, interval, &mut self.results);
        }
    }

    #[inline(always)]
    pub fn close_interval(&mut self, interval: &Interval) {
        self.peaks.fill_windows(&self.ode_state, interval, &mut self.results);
        self.count_instants(interval);
        self.kinks.close_interval(&self.ode_state, interval.number, &mut self.results);
    }
}
