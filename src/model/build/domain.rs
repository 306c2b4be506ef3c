//! Reads the bounds, the guess and the levels of an unknown.

use super::builder::Builder;
use crate::error::{Result, brief};
use crate::model::domain::{Domain, Levels};
use crate::problem::{Expr, Key};

/// The keys that make an unknown discrete.
pub struct Discrete<'a> {
    pub integer: bool,
    pub step: Option<&'a Expr>,
    pub values: Option<&'a [Expr]>,
    pub has_bounds: bool,
}

impl Builder<'_> {
    /// A grid's origin is left at NaN where it is the lower bound, which may differ from node to node.
    pub fn levels(&mut self, key: &Key, discrete: Discrete) -> Result<Levels> {
        match discrete {
            Discrete { integer: false, step: None, values: None, .. } => Ok(Levels::Continuous),
            Discrete { integer: true, step: None, values: None, .. } => Ok(Levels::Grid { origin: 0.0, step: 1.0 }),
            Discrete { integer: false, step: Some(step), values: None, .. } => {
                Ok(Levels::Grid { origin: f64::NAN, step: self.positive(&key.join("step"), step)? })
            }
            Discrete { integer: false, step: None, values: Some(values @ [_, ..]), has_bounds: false } => {
                let mut levels = self.numbers(&key.join("values"), values)?;
                levels.sort_by(f64::total_cmp);
                levels.dedup();
                Ok(Levels::List(levels.into()))
            }
            Discrete { values: Some([]), .. } => {
                Err(self.document.error(&key.join("values"), "needs at least one value"))
            }
            _ => Err(self.document.error_on_key(
                key,
                "give only one of `integer`, `step` and `values`; `values` also replaces `min` and `max`",
            )),
        }
    }

    pub fn numbers(&mut self, key: &Key, values: &[Expr]) -> Result<Vec<f64>> {
        values.iter().enumerate().map(|(i, value)| self.number(&key.join(i), value)).collect()
    }

    pub fn optional_bound(&mut self, key: &Key, name: &str, value: &Option<Expr>) -> Result<Option<f64>> {
        value.as_ref().map(|value| self.bound(&key.join(name), value)).transpose()
    }

    pub fn domain(&mut self, key: &Key, [min, max, guess]: [Option<f64>; 3], levels: &Levels) -> Result<Domain> {
        let (min, max) = (min.unwrap_or(f64::NEG_INFINITY), max.unwrap_or(f64::INFINITY));
        let mut domain = Domain { min, max, guess: 0.0, levels: levels.clone() };
        match &mut domain.levels {
            Levels::Continuous => {}
            Levels::List(levels) => (domain.min, domain.max) = (levels[0], levels[levels.len() - 1]),
            Levels::Grid { origin, .. } => {
                if origin.is_nan() {
                    *origin = if min.is_finite() { min } else { 0.0 };
                }
                domain.min = domain.value((domain.rank(min) - 1e-9).ceil()).max(min);
                domain.max = domain.value((domain.rank(max) + 1e-9).floor()).min(max);
            }
        }
        if domain.min > domain.max || min == f64::INFINITY || max == f64::NEG_INFINITY {
            return Err(self
                .document
                .error_on_key(key, format!("no allowed value lies between min = {min} and max = {max}")));
        }
        if guess.is_some_and(f64::is_infinite) {
            return Err(self.document.error(&key.join("guess"), "must be finite"));
        }
        let middle = domain.min / 2.0 + domain.max / 2.0;
        domain.guess = domain.nearest(guess.unwrap_or(if middle.is_finite() { middle } else { 0.0 }));
        if let Some(guess) = guess.filter(|guess| (guess - domain.guess).abs() > 1e-12 * guess.abs()) {
            self.warn(format!(
                "{key}.guess: {} is not allowed, so the search starts from {}",
                brief(guess),
                brief(domain.guess)
            ));
        }
        Ok(domain)
    }
}
