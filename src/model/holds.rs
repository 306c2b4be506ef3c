//! `min_hold`: how far a plan's levels are from lasting long enough, and the nearest plan in which they do.

use super::input::Input;
use super::plan::Plan;

/// A level that falls short by less than this share is long enough. A change below it is none.
pub const ROUNDING: f64 = 1e-9;

/// The least change that is a switch. Smaller ones lie between the levels, where the search only looks for a way.
pub fn least_switch(input: &Input) -> f64 {
    let node = &input.nodes[0];
    let gap = |rank: usize| {
        node.value(node.rank(node.min) + rank as f64 + 1.0) - node.value(node.rank(node.min) + rank as f64)
    };
    let gaps = (0..(node.rank(node.max) - node.rank(node.min)).round().clamp(1.0, 1e3) as usize).map(gap);
    if node.is_discrete() {
        (0.999 * gaps.fold(f64::INFINITY, f64::min)).max(f64::MIN_POSITIVE)
    } else {
        ROUNDING * (node.max - node.min).min(1.0)
    }
}

impl Input {
    /// Carries each level on until it has lasted long enough. `switched` is when the last one before the plan began.
    pub fn keep_holds(&self, plan: &mut Plan, switched: Option<f64>) {
        let (Some(least), values) = (self.min_hold.filter(|_| !self.free_switching), self.values.clone()) else {
            return;
        };
        if plan.numbers[values.clone()].iter().zip(&self.nodes).any(|(&value, node)| node.nearest(value) != value) {
            return;
        }
        let mut level =
            plan.numbers[if switched.is_some() && self.has_previous(plan) { values.end } else { values.start }];
        let mut since = switched.unwrap_or(f64::NEG_INFINITY);
        for (time, value) in self.times.clone().zip(values) {
            if plan.numbers[value] != level && plan.numbers[time] - since >= least * (1.0 - ROUNDING) {
                (level, since) = (plan.numbers[value], plan.numbers[time]);
            }
            plan.numbers[value] = level;
        }
    }
}
