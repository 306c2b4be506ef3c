//! The implicit stepper's factors and iterations, kept from the first run on frozen steps for the runs that follow it.
//!
//! Those differ by tiny moves, so the same factors serve. And since each repeats the same arithmetic, their differences are
//! smooth however loosely the iterations have converged: Bock's internal numerical differentiation.

use crate::expr::{Lane, Mask};
use crate::sim::numerics::linear::LaneLu;

/// The most entries that are kept, which take 64 MB.
const MOST_ENTRIES: usize = 1 << 19;
/// Factors serve a step whose length is within this share of their own.
const SAME_LENGTH: f64 = 1e-2;

/// The simplified Newton iterations of one step.
#[derive(Default)]
pub struct Iterations {
    pub real: LaneLu,
    /// The complex system, written as a real one of twice the size.
    pub complex: LaneLu,
    pub h: Lane,
    /// The lanes that took part in each.
    pub lanes: Vec<Mask>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    #[default]
    Off,
    Writing,
    Reading,
}

#[derive(Default)]
pub struct FrozenFactors {
    /// Those past `count` only keep their memory.
    steps: Vec<Iterations>,
    count: usize,
    next: usize,
    mode: Mode,
}

impl FrozenFactors {
    /// For a run that chooses new steps to be frozen.
    pub fn forget(&mut self) {
        (self.count, self.mode) = (0, Mode::Off);
    }

    pub fn close(&mut self) {
        self.mode = Mode::Off;
    }

    /// For a run on the frozen steps.
    pub fn follow(&mut self) {
        (self.next, self.mode) = (0, if self.count == 0 { Mode::Writing } else { Mode::Reading });
    }

    pub fn is_writing(&self) -> bool {
        self.mode == Mode::Writing
    }

    /// Takes the iterations of a step that has converged, and leaves spare memory in their place.
    pub fn write(&mut self, own: &mut Iterations) {
        if (self.count + 1) * (own.real.entries.len() + own.complex.entries.len()) > MOST_ENTRIES {
            return self.close();
        }
        self.steps.resize_with(self.steps.len().max(self.count + 1), Iterations::default);
        std::mem::swap(&mut self.steps[self.count], own);
        self.count += 1;
    }

    /// Lends the next step's iterations until `give_back`, if they suit a step of this length.
    pub fn lend(&mut self, own: &mut Iterations, h: Lane, lanes: Mask) -> bool {
        if self.mode != Mode::Reading {
            return false;
        }
        let suits =
            |kept: &Iterations| lanes & (h - kept.h).abs().at_most(kept.h * SAME_LENGTH) & kept.lanes[0] == lanes;
        let Some(kept) = self.steps[..self.count].get_mut(self.next).filter(|kept| suits(kept)) else {
            self.close();
            return false;
        };
        std::mem::swap(kept, own);
        true
    }

    pub fn give_back(&mut self, own: &mut Iterations) {
        std::mem::swap(&mut self.steps[self.next], own);
        self.next += 1;
    }
}
