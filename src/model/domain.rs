//! The values that one unknown may take.

use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Levels {
    #[default]
    Continuous,
    /// `origin` plus whole multiples of `step`.
    Grid { origin: f64, step: f64 },
    /// Ascending.
    List(Arc<[f64]>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Domain {
    pub min: f64,
    pub max: f64,
    pub guess: f64,
    pub levels: Levels,
}

impl Domain {
    pub fn is_discrete(&self) -> bool {
        self.levels != Levels::Continuous
    }

    /// The value on the scale where levels are whole numbers.
    pub fn rank(&self, value: f64) -> f64 {
        match &self.levels {
            Levels::Continuous => value,
            Levels::Grid { origin, step } => (value - origin) / step,
            Levels::List(levels) if levels.len() == 1 => 0.0,
            Levels::List(levels) => {
                let below = levels.partition_point(|&level| level <= value).clamp(1, levels.len() - 1) - 1;
                below as f64 + (value - levels[below]) / (levels[below + 1] - levels[below])
            }
        }
    }

    /// The inverse of `rank`. Between levels it interpolates, which is what a relaxation needs.
    pub fn value(&self, rank: f64) -> f64 {
        match &self.levels {
            Levels::Continuous => rank,
            // Dividing by 10 gives 0.3 where multiplying by 0.1 gives 0.30000000000000004.
            Levels::Grid { origin, step } if (1.0 / step).fract() == 0.0 => (origin / step + rank) / (1.0 / step) + 0.0,
            Levels::Grid { origin, step } => origin + rank * step,
            Levels::List(levels) => {
                let below = (rank as usize).min(levels.len() - 1);
                levels[below]
                    + levels.get(below + 1).map_or(0.0, |above| (rank - below as f64) * (above - levels[below]))
            }
        }
    }

    /// The allowed value nearest to `value`.
    pub fn nearest(&self, value: f64) -> f64 {
        let inside = value.clamp(self.min, self.max);
        if self.is_discrete() { self.value(self.rank(inside).round()).clamp(self.min, self.max) } else { inside }
    }
}
