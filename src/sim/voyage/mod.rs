//! Carries a block of lanes across one interval: step, look for crossings, accept, and settle after each jump.

mod jumps;
mod step;

use super::accuracy::Accuracy;
use super::clocks::Clocks;
use super::compiled::Compiled;
use super::edges::Edges;
use super::lookout::Lookout;
use super::motion::{Interval, Motion};
use super::observers::kinks::Kinks;
use super::observers::misfit::Misfit;
use super::observers::peaks::Peaks;
use super::observers::recorder::Recorder;
use super::observers::sizes::Sizes;
use super::steppers::pace::Pace;
use super::switching::Switching;
use crate::expr::{Lane, Mask};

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

    #[inline(always)]
    pub fn close_interval(&mut self, interval: &Interval) {
        self.peaks.fill_windows(&self.motion, interval, &mut self.results);
        self.kinks.close_interval(&self.motion, interval.number, &mut self.results);
    }
}
