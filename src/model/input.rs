//! One input: its nodes, its grid, and its place in a plan.

use super::Model;
use super::domain::Domain;
use super::plan::Plan;
use crate::expr::Id;
use crate::problem::InputKind;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Input {
    pub name: String,
    pub unit: Option<String>,
    pub kind: InputKind,
    /// Empty for feedback.
    pub nodes: Vec<Domain>,
    pub free_switching: bool,
    pub until: Option<f64>,
    pub previous: Option<f64>,
    pub max_change: Option<f64>,
    pub min_hold: Option<f64>,
    /// How many first nodes all scenarios have in common, unless that is all of them.
    pub shared: Option<usize>,
    /// For an uneven grid, the share of its span before each node, and 1.
    pub shares: Option<Arc<[f64]>>,
    /// Positions in a plan. The previous value, and whether there is one, follow the values.
    pub times: Range<usize>,
    pub values: Range<usize>,
    /// Leaves for the current piece: its first value, its slope and the time at which it began.
    pub level: Id,
    pub slope: Id,
    pub since: Id,
}

impl Input {
    /// Whether it is read piece by piece, between nodes in time.
    pub fn is_gridded(&self) -> bool {
        matches!(self.kind, InputKind::Hold | InputKind::Linear)
    }

    pub fn intervals(&self) -> usize {
        self.nodes.len() - usize::from(self.kind != InputKind::Hold)
    }

    /// The time of a node on the fixed grid from `start` to `until`.
    pub fn node_time(&self, node: usize, start: f64, until: f64) -> f64 {
        let share = self.shares.as_ref().map_or(node as f64 / self.intervals().max(1) as f64, |shares| shares[node]);
        let share = if self.kind == InputKind::Polynomial { (1.0 - (PI * share).cos()) / 2.0 } else { share };
        if share == 1.0 { until } else { start + (until - start) * share }
    }

    /// The least and the most that any node may be.
    pub fn range(&self) -> (f64, f64) {
        self.nodes
            .iter()
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), node| (low.min(node.min), high.max(node.max)))
    }

    pub fn clip(&self, value: f64) -> f64 {
        value.max(self.range().0).min(self.range().1)
    }

    /// The planned value at a time. At a node, that is the node's own.
    pub fn value(&self, plan: &Plan, time: f64) -> f64 {
        self.clip(value_at(self.kind, (&plan.numbers[self.times.clone()], &plan.numbers[self.values.clone()]), time))
    }

    /// Whether a plan knows the value that it had before the start.
    pub fn has_previous(&self, plan: &Plan) -> bool {
        plan.numbers[self.values.end + 1] > 0.0
    }

    pub fn set_previous(&self, plan: &mut Plan, previous: Option<f64>) {
        plan.numbers[self.values.end] = previous.unwrap_or(0.0);
        plan.numbers[self.values.end + 1] = f64::from(previous.is_some());
    }

    /// The level, slope and start of the piece that begins at a node.
    #[inline(always)]
    pub fn piece(&self, plan: &Plan, node: usize) -> [f64; 3] {
        let (time, value) = (self.times.start + node, self.values.start + node);
        let sloped =
            self.kind == InputKind::Linear && time + 1 < self.times.end && plan.numbers[time + 1] > plan.numbers[time];
        let slope = if sloped {
            (plan.numbers[value + 1] - plan.numbers[value]) / (plan.numbers[time + 1] - plan.numbers[time])
        } else {
            0.0
        };
        [plan.numbers[value], slope, plan.numbers[time]]
    }

    /// Puts the piece in force at `time` into the leaves of a scalar evaluation.
    pub fn load(&self, plan: &Plan, time: f64, values: &mut [f64]) {
        let node = plan.numbers[self.times.clone()].partition_point(|&t| t <= time).max(1) - 1;
        for (leaf, value) in [self.level, self.slope, self.since].into_iter().zip(self.piece(plan, node)) {
            values[leaf.index()] = value;
        }
    }
}

impl Model {
    /// The node of a straight piece, from the leaves for its level, its slope and its start.
    pub(super) fn ramp(&mut self, [level, slope, since]: [Id; 3]) -> Id {
        let elapsed = self.graph.sub(self.clock.now, since);
        let rise = self.graph.mul(slope, elapsed);
        self.graph.add(level, rise)
    }
}

/// An input's value, given its nodes. A polynomial is not clipped here.
pub fn value_at(kind: InputKind, (times, values): (&[f64], &[f64]), time: f64) -> f64 {
    let (time, last) = (time.clamp(times[0], times[times.len() - 1]), times.len() - 1);
    let node = times.partition_point(|&t| t <= time).max(1) - 1;
    match kind {
        InputKind::Hold => values[node],
        _ if node == last || time == times[node] => values[node],
        InputKind::Polynomial => {
            // The barycentric formula for Chebyshev-Lobatto nodes.
            let weight = |i: usize| {
                (if i.is_multiple_of(2) { 1.0 } else { -1.0 }) * (if i == 0 || i == last { 0.5 } else { 1.0 })
                    / (time - times[i])
            };
            (0..=last).map(|i| weight(i) * values[i]).sum::<f64>() / (0..=last).map(weight).sum::<f64>()
        }
        _ => values[node] + (values[node + 1] - values[node]) * (time - times[node]) / (times[node + 1] - times[node]),
    }
}
