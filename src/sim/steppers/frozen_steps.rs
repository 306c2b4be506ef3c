//! The steps of one simulation, for others to repeat. Their results then differ smoothly, whatever their errors.

use super::implicit::DIVERGED;
use crate::expr::{LANES, Lane, Mask};

#[derive(Default)]
pub struct FrozenSteps {
    /// For each accepted step: how many equal ones the way to the next stop was divided into.
    counts: Vec<Lane>,
    next: [usize; LANES],
    current: Lane,
    writing: Mask,
    following: Mask,
}

impl FrozenSteps {
    pub fn close(&mut self) {
        (self.writing, self.following) = (Mask::NONE, Mask::NONE);
    }

    pub fn write(&mut self, lanes: Mask) {
        self.counts.clear();
        (self.next, self.writing, self.following) = ([0; LANES], lanes, Mask::NONE);
    }

    pub fn follow(&mut self, lanes: Mask) {
        (self.next, self.writing, self.following) = ([0; LANES], Mask::NONE, lanes);
    }

    pub fn is_writing(&self) -> bool {
        self.writing.some()
    }

    /// The most steps in any lane.
    pub fn length(&self) -> usize {
        self.counts.len()
    }

    /// The number of steps to the next stop, given what error control would like.
    #[inline(always)]
    pub fn direct(&mut self, mut count: Lane) -> Lane {
        for lane in self.following {
            count[lane] = self.counts.get(self.next[lane]).map_or(1.0, |counts| counts[lane]);
        }
        if self.writing.some() {
            self.current = count;
        }
        count
    }

    /// Accepts the step wherever the frozen steps are followed and it has a result at all. Returns those lanes.
    #[inline(always)]
    pub fn overrule(&self, error: &mut Lane, is_implicit: bool) -> Mask {
        if self.following.none() {
            return Mask::NONE;
        }
        let has_diverged = if is_implicit { error.equals(Lane::splat(DIVERGED)) } else { Mask::NONE };
        let lanes = self.following & error.finite() & !has_diverged;
        error.set(lanes, error.min(Lane::ONE));
        lanes
    }

    /// A lane whose step was rejected goes on under error control.
    #[inline(always)]
    pub fn note(&mut self, tried: Mask, accepted: Mask) {
        self.following.remove(tried & !accepted);
        for lane in accepted & self.writing {
            self.counts.resize(self.counts.len().max(self.next[lane] + 1), Lane::ONE);
            self.counts[self.next[lane]][lane] = self.current[lane];
        }
        (accepted & (self.writing | self.following)).into_iter().for_each(|lane| self.next[lane] += 1);
    }
}
