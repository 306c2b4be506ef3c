//! Reads the constraints that have a `when` at each instant when such a condition is on its edge.
//!
//! A step sees one side of each edge, so it would miss `t == 7`, or `t >= 8` at a final time of 8.

use crate::expr::{Lane, Mask};
use crate::model::Model;
use crate::sim::observers::recorder::{Action, Recorder};
use crate::sim::ode_state::IntegratorState;

pub struct Instants {
    /// The largest value of each instant watch at the current time, in the `pending` lanes.
    pub values: Vec<Lane>,
    pub pending: Mask,
    /// The lanes whose last instant is the first of another simulation, which knows the inputs there.
    pub continuing: Mask,
}

impl Instants {
    pub fn new(model: &Model) -> Instants {
        let values = vec![Lane::LOWEST; model.hybrid.instant_watches.len()];
        Instants { values, pending: Mask::NONE, continuing: Mask::NONE }
    }

    /// The system must have been evaluated, with each switch that touches an edge in the mode that lies on it.
    #[inline(always)]
    pub fn read(&mut self, ode_state: &mut IntegratorState, recorder: &mut Recorder, lanes: Mask) {
        if !self.values.is_empty() {
            self.read_on_edges(ode_state, recorder, lanes);
        }
    }

    #[inline(never)]
    fn read_on_edges(&mut self, ode_state: &mut IntegratorState, recorder: &mut Recorder, lanes: Mask) {
        let (hybrid, horizon) = (&ode_state.compiled.model.hybrid, &ode_state.horizon);
        let conditions =
            hybrid.switches.iter().zip(&ode_state.system.switches).filter(|(switch, _)| switch.is_condition);
        let on_edge = conditions.fold(Mask::NONE, |found, (_, state)| found | state.touching);
        let handed_over = self.continuing & (horizon.end - horizon.shortest).at_most(ode_state.step.t);
        let lanes = lanes & ode_state.system.alive & on_edge & !handed_over;
        if lanes.none() {
            return;
        }
        recorder.checkpoint(ode_state, lanes, Action::Instant);
        if ode_state.system.sliding.some() {
            ode_state.system.evaluate_all();
        }
        for (largest, instant) in self.values.iter_mut().zip(&hybrid.instant_watches) {
            let (value, before) =
                (ode_state.system.registers[instant.node], self.pending.select(*largest, Lane::LOWEST));
            largest.set(lanes, before.if_below(value, value, before));
        }
        self.pending |= lanes;
    }
}
