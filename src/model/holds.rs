//! `min_hold`: how far a plan's levels are from lasting long enough, and the nearest plan in which they do.

use super::builder::Builder;
use super::{Input, Plan, Role};
use crate::error::Result;
use crate::expr::{Binary, Id, Tier};
use crate::problem::{Horizon, Key};

/// A level that falls short by less than this share is long enough. A change below it is none.
const ROUNDING: f64 = 1e-9;

/// The least change that is a switch. Smaller ones lie between the levels, where the search only looks for a way.
fn least_switch(input: &Input) -> f64 {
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
        if plan.0[values.clone()].iter().zip(&self.nodes).any(|(&value, node)| node.nearest(value) != value) {
            return;
        }
        let mut level =
            plan.0[if switched.is_some() && plan.0[values.end + 1] > 0.0 { values.end } else { values.start }];
        let mut since = switched.unwrap_or(f64::NEG_INFINITY);
        for (time, value) in self.times.clone().zip(values) {
            if plan.0[value] != level && plan.0[time] - since >= least * (1.0 - ROUNDING) {
                (level, since) = (plan.0[value], plan.0[time]);
            }
            plan.0[value] = level;
        }
    }
}

impl Builder<'_> {
    /// The sum, over each two switches that are too close, of the share by which they are.
    pub fn hold_shortfall(&mut self, index: usize) -> Result<Option<Id>> {
        let (input, role, start) = (self.model.inputs[index].clone(), self.model.role, self.model.start);
        let Some(least) = input.min_hold.filter(|&least| least > 0.0 && role != Role::Plant) else { return Ok(None) };
        let (mut changes, count) = (self.moves(index), input.nodes.len());
        // The first run of a horizon is exempt, unless a closed loop knows when it began.
        changes.drain(..usize::from(role == Role::OpenLoop && changes.len() == count));
        let (first, mut switches) = (count - changes.len(), Vec::new());
        if role == Role::Controller {
            let leaf = self.model.graph.leaf(Tier::Run);
            self.model.switch_times.push((index, leaf));
            switches.push((0, leaf, self.model.graph.number(1.0)));
        }
        for (node, change) in (first..).zip(changes) {
            let (time, size) =
                (self.plan_leaf(input.times.start + node), self.model.graph.number(least_switch(&input)));
            switches.push((node, time, self.model.graph.binary(Binary::AtMost, size, change)));
        }
        let is_steady = !input.free_switching && self.model.end.is_static();
        let is_steady = is_steady && (role == Role::OpenLoop || self.file.mpc.horizon == Horizon::Receding);
        let (until, mut terms) = (input.until.unwrap_or(self.model.end.guess()), Vec::new());
        for (at, &(node, time, is_switch)) in switches.iter().enumerate() {
            let is_near = |later: &&(usize, Id, Id)| {
                !is_steady || input.node_time(later.0, start, until) - input.node_time(node, start, until) < least
            };
            for &(_, later, is_later_switch) in switches[at + 1..].iter().take_while(is_near) {
                let graph = &mut self.model.graph;
                let (gap, enough) = (graph.sub(later, time), graph.number(1.0 - ROUNDING));
                let (share, both) = (graph.with(Binary::Div, gap, least), graph.mul(is_switch, is_later_switch));
                let lack = graph.sub(enough, share);
                let lack = graph.with(Binary::Max, lack, 0.0);
                terms.push(graph.mul(both, lack));
            }
            self.check_size(&Key::new("inputs").join(&input.name).join("min_hold"))?;
        }
        Ok(Some(self.model.graph.fold(Binary::Add, &terms, 0.0)))
    }
}
