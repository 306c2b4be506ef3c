//! The smooth form of a contact: a spring and a damper that only push, and that act a little before the gap has closed.

use super::Transition;
use crate::expr::{Binary, Graph, Id, Tier, Unary};
use crate::model::Model;
use crate::model::contacts::{Contact, Order};
use std::f64::consts::PI;

/// The spring's time constant, as a share of the width in time.
const TIME_CONSTANT: f64 = 0.5;
/// With this restitution added, (1 − e) / (π e) is within 10% of the damping ratio at which a spring that cannot pull
/// rebounds with e, and stays finite at 0.
const RESTITUTION_ADDED: f64 = 0.15;
/// The force lets go smoothly, over this share of the spring's part.
const RELEASE: f64 = 0.2;

fn add_transition(model: &mut Model, guard: Id, is_jump: bool) -> Id {
    let width = model.graph.leaf(Tier::Run);
    model.forms.transitions.push(Transition { guard, width, is_jump, largest_range: f64::INFINITY });
    width
}

/// `max(x, 0)`, rounded off so that it is `reach / 2` at 0. Also returns the root in it.
fn positive_part(graph: &mut Graph, x: Id, reach: Id) -> (Id, Id) {
    let (square, least) = (graph.mul(x, x), graph.mul(reach, reach));
    let sum = graph.add(square, least);
    let root = graph.unary(Unary::Sqrt, sum);
    let twice = graph.add(x, root);
    (graph.with(Binary::Mul, twice, 0.5), root)
}

/// Twice the damping ratio.
fn damping(graph: &mut Graph, restitution: Id) -> Id {
    let one = graph.number(1.0);
    let loss = graph.sub(one, restitution);
    let added = graph.with(Binary::Mul, loss, RESTITUTION_ADDED);
    let divisor = graph.add(restitution, added);
    let ratio = graph.div(loss, divisor);
    graph.with(Binary::Mul, ratio, 2.0 / PI)
}

/// At a closed gap the spring just matches `load`, so a body at rest stays there. Its reach shrinks with `time`.
fn force(graph: &mut Graph, contact: &Contact, load: Id, time: Id, reach: Id) -> Id {
    let (depth, two) = (graph.div(contact.gap, reach), graph.number(2.0));
    let depth = graph.neg(depth);
    let (compression, root) = positive_part(graph, depth, two);
    let spring = graph.mul(load, compression);
    if contact.order == Order::First {
        return graph.div(spring, contact.gain);
    }
    let (engagement, ratio) = (graph.div(compression, root), damping(graph, contact.restitution));
    let per_speed = graph.div(ratio, time);
    let damper = graph.fold(Binary::Mul, &[per_speed, engagement, contact.rate], 0.0);
    let (both, release) = (graph.sub(spring, damper), graph.with(Binary::Mul, spring, RELEASE));
    let push = positive_part(graph, both, release).0;
    graph.div(push, contact.gain)
}

/// Takes the forces out of the equations, and puts a function of the state in their place.
pub fn soften_contacts(model: &mut Model) {
    let contacts = std::mem::take(&mut model.contacts).declared;
    if contacts.is_empty() {
        return;
    }
    let implicit = &mut model.implicit;
    let others = implicit.unknowns.len() - contacts.len();
    implicit.unknowns.truncate(others);
    implicit.residuals.truncate(others);
    implicit.keys.truncate(others);
    let (zero, span) = (model.graph.number(0.0), model.graph.number(model.end.guess() - model.start));
    let (apart, width_in_time): (Vec<(Id, Id)>, Id) =
        (contacts.iter().map(|contact| (contact.force, zero)).collect(), add_transition(model, span, true));
    let time = model.graph.with(Binary::Mul, width_in_time, TIME_CONSTANT);
    let share = model.graph.div(width_in_time, span);
    let soften = |contact: &Contact| {
        // The load is the range of what would close the gap without any force. The reach is how far that goes in `time`.
        let free = model.graph.substitute(&[contact.response], &apart)[0];
        let (width, graph) = (add_transition(model, free, false), &mut model.graph);
        let (load, rate) = (graph.div(width, share), graph.mul(width, span));
        let rate = graph.with(Binary::Mul, rate, TIME_CONSTANT);
        let reach = if contact.order == Order::First { rate } else { graph.mul(rate, time) };
        let force = force(graph, contact, load, time, reach);
        (contact.force, graph.substitute(&[force], &apart)[0])
    };
    let forces: Vec<(Id, Id)> = contacts.iter().map(soften).collect();
    let Model { graph, components, implicit, hybrid, outputs, .. } = model;
    let mut roots: Vec<&mut Id> = components.iter_mut().map(|component| &mut component.rate).collect();
    roots.extend(&mut implicit.residuals);
    roots.extend(outputs.watches.iter_mut().map(|watch| &mut watch.node));
    roots.extend(outputs.captures.iter_mut().map(|capture| &mut capture.node));
    roots.extend(outputs.readings.iter_mut().map(|(_, node)| node));
    roots.extend(hybrid.instant_watches.iter_mut().map(|instant| &mut instant.node));
    for event in &mut hybrid.events {
        roots.extend(event.resets.iter_mut().map(|(_, value)| value).chain([&mut event.condition]));
    }
    roots.extend(hybrid.timers.iter_mut().flat_map(|timer| &mut timer.on_leaving).map(|(_, value)| value));
    let softened = graph.substitute(&roots.iter().map(|root| **root).collect::<Vec<Id>>(), &forces);
    roots.into_iter().zip(softened).for_each(|(root, new)| *root = new);
}
