//! Delayed signals: an input on a fixed grid is read from the plan again, and anything else from the simulation's own past.

use super::Model;
use super::input::Input;
use super::plan::Plan;
use crate::expr::Id;
use crate::problem::{InputKind, Key};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// An input's pieces again, after those of its past.
#[derive(Clone, Debug)]
pub struct DelayedInput {
    pub input: usize,
    /// How much later they come. With none, each comes one node later, and the first stands twice.
    pub lag: Option<f64>,
    /// The positions in a plan of the pieces before the start, the oldest first. A linear input's have two values each.
    pub past: Range<usize>,
    /// How many those are, and the period at which they repeat.
    pub levels: usize,
    pub spacing: f64,
    /// As an input's.
    pub level: Id,
    pub slope: Id,
    pub since: Id,
}

impl DelayedInput {
    pub fn pieces(&self, input: &Input) -> usize {
        self.levels + input.nodes.len()
    }

    /// The positions in a plan of how long before the start each piece of the past began.
    pub fn ages(&self) -> Range<usize> {
        self.past.end..self.past.end + self.levels
    }

    /// When a piece begins. Never, for one past the last.
    pub fn begins(&self, input: &Input, plan: &Plan, piece: usize) -> f64 {
        let source = match piece.checked_sub(self.levels) {
            None => plan.start() - plan.numbers[self.ages().start + piece],
            Some(node) if node < input.nodes.len() => plan.numbers[input.times.start + node],
            Some(_) => f64::INFINITY,
        };
        source + self.lag.unwrap_or(0.0)
    }

    /// The positions in a plan of a piece's first and last values.
    pub fn ends(&self, input: &Input, piece: usize) -> (usize, usize) {
        let Some(node) = piece.checked_sub(self.levels) else {
            let width = self.past.len() / self.levels;
            return (self.past.start + piece * width, self.past.start + (piece + 1) * width - 1);
        };
        let first = input.values.start + node.saturating_sub(usize::from(self.lag.is_none()));
        (first, (first + usize::from(input.kind == InputKind::Linear)).min(input.values.end - 1))
    }

    pub fn piece_at(&self, input: &Input, plan: &Plan, time: f64) -> usize {
        let (mut low, mut high) = (0, self.pieces(input));
        while high > low + 1 {
            let middle = (low + high) / 2;
            (low, high) = if self.begins(input, plan, middle) <= time { (middle, high) } else { (low, middle) };
        }
        low
    }

    /// The values of its three leaves in a piece.
    pub fn leaves(&self, input: &Input, plan: &Plan, piece: usize) -> [(Id, f64); 3] {
        let ((first, last), since) = (self.ends(input, piece), self.begins(input, plan, piece));
        let length = self.begins(input, plan, piece + 1) - since;
        let slope = if length > 0.0 { (plan.numbers[last] - plan.numbers[first]) / length } else { 0.0 };
        [(self.level, plan.numbers[first]), (self.slope, slope), (self.since, since)]
    }
}

/// A signal that the simulator remembers.
#[derive(Clone, Debug)]
pub struct Line {
    pub key: Key,
    pub source: Id,
    pub origin: Origin,
    pub lag: Id,
    /// The leaves for its delayed value, and for that value's rate.
    pub leaf: Id,
    pub rate: Id,
}

#[derive(Clone, Copy, Debug)]
pub enum Origin {
    State(usize),
    Input(usize),
}

/// A quartic in the share of `length` since `start`. It is in force until the next one starts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arc {
    pub start: f64,
    pub length: f64,
    pub coefficients: [f64; 5],
}

/// What a line's source has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    /// Its value before the first arc.
    pub before: f64,
    pub arcs: Vec<Arc>,
    /// When it may have jumped or turned a corner, and through how many delays each such cause had come.
    pub breaks: Vec<(f64, u8)>,
    pub lag: f64,
}

impl Trace {
    /// The value and the rate at a time, on the arc that is in force at `side`.
    pub fn at(&self, time: f64, side: f64) -> (f64, f64) {
        let Some(arc) = self.arcs[..self.arcs.partition_point(|arc| arc.start <= side)].last() else {
            return (self.before, 0.0);
        };
        let (c, x) = (&arc.coefficients, (time - arc.start) / arc.length);
        (
            c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4]))),
            (c[1] + x * (2.0 * c[2] + x * (3.0 * c[3] + x * 4.0 * c[4]))) / arc.length,
        )
    }

    /// Drops what no delay of up to `reach` can see from `now` on.
    pub fn forget(&mut self, now: f64, reach: f64) {
        let oldest = now - 2.0 * reach.max(self.lag);
        self.arcs.drain(..self.arcs.partition_point(|arc| arc.start <= oldest).saturating_sub(1));
        self.breaks.retain(|own| own.0 >= oldest);
    }
}

impl Model {
    /// Puts the delayed signals of a time into the leaves of a scalar evaluation.
    pub fn load_delayed(&self, plan: &Plan, traces: &[Trace], time: f64, values: &mut [f64]) {
        for (delayed_input, input) in
            self.delays.inputs.iter().map(|delayed_input| (delayed_input, &self.inputs[delayed_input.input]))
        {
            delayed_input
                .leaves(input, plan, delayed_input.piece_at(input, plan, time))
                .into_iter()
                .for_each(|(leaf, value)| values[leaf.index()] = value);
        }
        for (line, trace) in self.delays.lines.iter().zip(traces) {
            values[line.leaf.index()] = trace.at(time - trace.lag, time - trace.lag).0;
        }
    }
}
