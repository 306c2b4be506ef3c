//! An array that compiled programs read, and that a new forecast can rewrite in place.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// It is rewritten only between simulations, so the atomics are plain loads and stores.
#[derive(Debug)]
pub struct Cells {
    used: AtomicUsize,
    slots: Vec<AtomicU64>,
}

/// Bisection is as quick as anything for so many values.
const FEW: usize = 16;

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
        let (slots, is_up_to) = (self.used(), |slot: &AtomicU64| f64::from_bits(slot.load(Relaxed)) <= value);
        if slots.len() > FEW {
            // Long tables are mostly even, so the place can be worked out, give or take one for rounding.
            let (first, last) = self.ends();
            let from =
                (((value - first) / (last - first) * (slots.len() - 1) as f64) as usize).clamp(1, slots.len() - 3) - 1;
            if let [a, b, c, d, ..] = &slots[from..]
                && is_up_to(a)
                && !is_up_to(d)
            {
                return from + 1 + usize::from(is_up_to(b)) + usize::from(is_up_to(c));
            }
        }
        slots.partition_point(is_up_to)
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

#[cfg(test)]
mod tests {
    use super::Cells;

    #[test]
    fn a_place_is_the_same_in_even_and_uneven_values() {
        for power in [1.0, 1.01, 3.0] {
            let values: Vec<f64> = (0..99).map(|k| (0.1 * f64::from(k)).powf(power)).collect();
            let near = values.iter().flat_map(|own| [own.next_down(), *own, own + 0.05]);
            for value in near.chain([f64::NAN, f64::INFINITY, -1e300]) {
                let count = values.iter().filter(|&&own| own <= value).count();
                assert_eq!(Cells::new(&values, 0).count_up_to(value), count, "{value}");
            }
        }
    }
}
