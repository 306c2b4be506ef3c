//! Turns `min_hold` into a constraint.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::{Binary, Id, Tier};
use crate::model::Role;
use crate::model::holds::{ROUNDING, least_switch};
use crate::problem::{Horizon, Key};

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
            self.model.hybrid.switch_times.push((index, leaf));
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
