//! The unknowns, scaled so that each one's useful range is about 1.

/// Bounds wider than this many times the guess say nothing about the unknown's scale.
const WIDEST: f64 = 1e4;

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    bounds: (f64, f64),
    origin: f64,
    pub scale: f64,
    /// The bounds, scaled.
    pub lower: f64,
    pub upper: f64,
    pub is_integer: bool,
}

impl Axis {
    pub fn new(min: f64, max: f64, guess: f64, is_integer: bool) -> Axis {
        let (range, size) = (max - min, guess.abs().max(1.0));
        if range == 0.0 || range <= WIDEST * size {
            return Axis::scaled(min, max, min, if range > 0.0 { range } else { 1.0 }, is_integer);
        }
        let size = if guess == 0.0 || is_integer { size } else { guess.abs().max(1e-3) };
        Axis::scaled(min, max, guess, if range.is_finite() { 100.0 * size } else { 4.0 * size }, is_integer)
    }

    /// Whether the bounds say nothing about the unknown's scale.
    pub fn is_open(&self) -> bool {
        self.upper - self.lower > 1.0 + 1e-9
    }

    /// With another scale, or with that of its bounds if they are then near enough.
    pub fn rescaled(self, scale: f64) -> Axis {
        let (min, max) = self.bounds;
        match max - min <= 100.0 * scale {
            true => Axis::scaled(min, max, min, max - min, self.is_integer),
            false => Axis::scaled(min, max, self.origin, scale, self.is_integer),
        }
    }

    /// With a scale far below that of its bounds, about the value in them that is nearest to 0.
    pub fn magnified(self, scale: f64) -> Axis {
        let (min, max) = self.bounds;
        Axis::scaled(min, max, 0f64.clamp(min, max), scale, self.is_integer)
    }

    pub fn scaled(min: f64, max: f64, origin: f64, scale: f64, is_integer: bool) -> Axis {
        Axis {
            bounds: (min, max),
            origin,
            scale,
            lower: (min - origin) / scale,
            upper: (max - origin) / scale,
            is_integer,
        }
    }

    /// Fixes the unknown, and keeps its scale.
    pub fn pin(&mut self, value: f64) {
        *self = Axis::scaled(value, value, value, self.scale, self.is_integer);
    }

    /// Keeps the unknown within further bounds as well, as far as its own allow.
    pub fn narrow(&mut self, low: f64, high: f64) {
        let (min, max) = self.bounds;
        *self = Axis::scaled(low.clamp(min, max), high.clamp(min, max), self.origin, self.scale, self.is_integer);
    }

    pub fn is_free(&self) -> bool {
        self.lower < self.upper
    }

    pub fn clamp(&self, z: f64) -> f64 {
        let raised = if z > self.lower { z } else { self.lower };
        if raised < self.upper { raised } else { self.upper }
    }

    /// The distance between neighbouring integers.
    pub fn unit(&self) -> f64 {
        1.0 / self.scale
    }

    pub fn round(&self, z: f64) -> f64 {
        self.to_scaled((self.origin + z * self.scale).round())
    }

    pub fn to_scaled(self, value: f64) -> f64 {
        self.clamp((value - self.origin) / self.scale)
    }

    pub fn to_value(self, z: f64) -> f64 {
        let value = self.origin + z * self.scale;
        if z >= self.upper {
            self.bounds.1
        } else if z <= self.lower {
            self.bounds.0
        } else if self.is_integer && (value - value.round()).abs() < 1e-12 * self.scale.max(value.abs()) {
            value.round()
        } else {
            value.max(self.bounds.0).min(self.bounds.1)
        }
    }

    /// The stretch that far restarts sample: all of it, unless the bounds are missing or very wide.
    pub fn reach(&self, widening: f64) -> (f64, f64) {
        if self.is_open() { (self.clamp(-widening), self.clamp(widening)) } else { (self.lower, self.upper) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Space {
    pub axes: Vec<Axis>,
}

impl Space {
    pub fn to_scaled(&self, values: &[f64]) -> Vec<f64> {
        self.axes.iter().zip(values).map(|(axis, &value)| axis.to_scaled(value)).collect()
    }

    pub fn to_values(&self, point: &[f64]) -> Vec<f64> {
        self.axes.iter().zip(point).map(|(axis, &z)| axis.to_value(z)).collect()
    }

    /// The free axes that are integers, or those that are not.
    pub fn free(&self, integer: bool) -> Vec<usize> {
        (0..self.axes.len()).filter(|&i| self.axes[i].is_free() && self.axes[i].is_integer == integer).collect()
    }
}
