//! Remembers recent evaluations, within a fixed amount of memory.

use super::trial::Trial;
use crate::optim::space::Space;
use std::collections::HashMap;

const GENERATION_BYTES: usize = 4 << 20;

/// Two generations: when the newer one is full, the older is forgotten.
#[derive(Default)]
pub struct Cache {
    newer: HashMap<u64, Trial>,
    older: HashMap<u64, Trial>,
    bytes: usize,
}

/// Of the values that the function sees, since different scaled points can round to the same ones.
pub fn key(values: &[f64]) -> u64 {
    values
        .iter()
        .fold(0, |hash, value| (hash ^ (value + 0.0).to_bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29))
}

impl Cache {
    pub fn get(&self, key: u64, values: &[f64], space: &Space) -> Option<Trial> {
        self.newer
            .get(&key)
            .or_else(|| self.older.get(&key))
            .filter(|trial| space.to_values(&trial.point) == values)
            .cloned()
    }

    pub fn insert(&mut self, key: u64, trial: Trial) {
        if self.bytes > GENERATION_BYTES {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.bytes = 0;
        }
        self.bytes += 8 * (trial.point.len() + trial.result.rows.len()) + 160;
        self.newer.insert(key, trial);
    }
}
