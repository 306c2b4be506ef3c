//! An array that compiled programs read, and that a new forecast can rewrite in place.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// It is rewritten only between simulations, so the atomics are plain loads and stores.
#[derive(Debug)]
pub struct Cells {
    used: AtomicUsize,
    slots: Vec<AtomicU64>,
}

pub static NO_CELLS: Cells = Cells { used: AtomicUsize::new(0), slots: Vec::new() };

impl Cells {
    /// With room for at least `room` values.
    pub fn new(values: &[f64], room: usize) -> Cells {
        let slot = |at: usize| AtomicU64::new(values.get(at).map_or(0, |value| value.to_bits()));
        Cells { used: values.len().into(), slots: (0..room.max(values.len())).map(slot).collect() }
    }

    #[inline(always)]
    fn used(&self) -> &[AtomicU64] {
        &self.slots[..self.used.load(Relaxed)]
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Option<f64> {
        self.used().get(at).map(|slot| f64::from_bits(slot.load(Relaxed)))
    }

    /// How many are at most `value`, if they ascend.
    #[inline(always)]
    pub fn count_up_to(&self, value: f64) -> usize {
        self.used().partition_point(|slot| f64::from_bits(slot.load(Relaxed)) <= value)
    }

    /// The first and the last.
    pub fn ends(&self) -> (f64, f64) {
        (self.get(0).unwrap_or(f64::NAN), self.get(self.used().len().wrapping_sub(1)).unwrap_or(f64::NAN))
    }

    pub fn values(&self) -> Vec<f64> {
        (0..).map_while(|at| self.get(at)).collect()
    }

    /// There must be room.
    pub fn rewrite(&self, values: &[f64]) {
        self.slots[..values.len()].iter().zip(values).for_each(|(slot, value)| slot.store(value.to_bits(), Relaxed));
        self.used.store(values.len(), Relaxed);
    }
}
