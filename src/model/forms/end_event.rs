//! An end event as the stages see it: a final time that is searched, at which the event's condition is on its edge.

use crate::expr::{Binary, Tier};
use crate::model::build::margin;
use crate::model::{Model, Part, Watch};

/// The condition may hold by this much before the end. Without that room, the last stages would have no inside.
const ROOM: f64 = 1e-3;

/// Returns whether there was an end event.
pub fn make_final_time_free(model: &mut Model) -> bool {
    let Some(event) = model.hybrid.events.pop_if(|event| event.ends_simulation) else { return false };
    let (graph, name) = (&mut model.graph, event.key.to_string());
    let distance = margin(graph, event.condition, model.clock.now, false);
    // The constraint that the event must come turns into these two.
    for constraint in model.constraints.iter_mut().filter(|constraint| constraint.name == name) {
        let (past, peak) = (graph.neg(distance), graph.leaf(Tier::Instant));
        let (node, watches) = (graph.with(Binary::Sub, past, ROOM), &mut model.outputs.watches);
        let not_before = Part { watch: Some(watches.len()), ..constraint.parts[0].clone() };
        watches.push(Watch { key: event.key.clone(), node, peak, is_residual: true, is_quartic: false });
        model.outputs.readings[not_before.row].1 = distance;
        constraint.parts = vec![not_before, Part { is_equality: true, ..constraint.parts[0].clone() }];
    }
    true
}
