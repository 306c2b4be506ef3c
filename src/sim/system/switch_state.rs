//! One switch, in every lane: the mode that it holds, and the range in which it does.

use crate::expr::{Lane, Mask, Registers, Stair};
use crate::model::{Model, SlipKind};

#[derive(Clone, Default)]
pub struct SwitchState {
    /// NaN where the switch follows its guard.
    pub mode: Lane,
    /// The mode holds while the guard stays between these.
    pub low: Lane,
    pub high: Lane,
    /// How far the errors in the states can move the guard of a cusp. Within that, its side means nothing.
    pub blur: Lane,
    /// The edge last reached, the direction of travel there (or 0), and when a side of it was chosen.
    pub edge: Lane,
    pub heading: Lane,
    pub decided_at: Lane,
    /// The modes on each side of the edge.
    pub below: Lane,
    pub above: Lane,
    /// Where the guard has just been located on the edge, and where it is there with no side chosen yet.
    pub arrived: Mask,
    pub touching: Mask,
    pub sliding: Mask,
    /// While sliding: the share of time spent above the edge, and how much more the guard rises there than below.
    pub share: Lane,
    pub pull: Lane,
    /// For friction that slips as one with another: that switch's number, or NaN, and 1 or -1 for the sense of its guard.
    pub leader: Lane,
    pub sense: Lane,
}

/// Hands the mode that a switch has in the registers on to those that follow it.
#[inline(always)]
pub fn lead_followers(model: &Model, switches: &[SwitchState], registers: &mut Registers, leader: usize) {
    for slip in &model.contacts.slips {
        if let SlipKind::Switch(index) = slip.kind {
            let (state, mode) = (&switches[index], registers[model.hybrid.switches[leader].mode]);
            registers[model.hybrid.switches[index].mode]
                .set(state.leader.equals(Lane::splat(leader as f64)), mode * state.sense);
        }
    }
}

impl SwitchState {
    /// Holds a mode, with its range stretched to a guard that rounding left just outside.
    pub fn hold(&mut self, lane: usize, mode: f64, guard: f64, stair: Stair, knots: &crate::expr::Cells) {
        let (low, high) = if mode.is_nan() { (mode, mode) } else { stair.edges(mode, knots) };
        self.mode[lane] = mode;
        (self.low[lane], self.high[lane]) = if mode.is_nan() { (low, high) } else { (low.min(guard), high.max(guard)) };
    }

    pub fn touch(&mut self, lane: usize, edge: f64, guard: f64, stair: Stair, knots: &crate::expr::Cells) {
        self.edge[lane] = edge;
        (self.below[lane], self.above[lane]) =
            (stair.apply(edge.next_down(), knots), stair.apply(edge.next_up(), knots));
        self.hold(lane, stair.apply(edge, knots), guard, stair, knots);
        self.touching |= Mask::only(lane);
    }

    pub fn side(&self, lane: usize, heading: f64) -> f64 {
        if heading > 0.0 { self.above[lane] } else { self.below[lane] }
    }
}
