//! Rewrites the model so that each jump and corner can be held on one side through a step.
//!
//! Every such operation becomes a function of a stair of some guard. Operations on the same guard, such as `sign(v)`,
//! `abs(v)` and `v > 0`, share one switch, so they can never disagree.

mod rewriter;
mod time_tables;

use super::cusps::find_cusps;
use crate::error::Result;
use crate::expr::{Binary, Graph, Id, Node, Stair, Tier};
use crate::model::Model;
use crate::model::build::Builder;
use crate::problem::{Key, limits};
use rewriter::Rewriter;
use std::collections::HashMap;

#[derive(Clone, Debug)]
pub struct Switch {
    /// The first expression that uses it.
    pub key: Key,
    pub stair: Stair,
    pub guard: Id,
    /// An operand of the guard, whose size sets the guard's rounding error.
    pub operand: Id,
    /// The leaf that holds the mode. NaN lets the switch follow its guard.
    pub mode: Id,
    /// The guard's time derivative, if the switch is a jump and not merely a corner.
    pub slope: Option<Id>,
    /// Whether anything tests the guard for equality.
    pub tests_equality: bool,
    /// Marks the flank of a smooth pulse, which a step must end on and not merely pass over.
    pub is_landmark: bool,
    /// Whether five samples of a step determine the guard exactly.
    pub is_quartic: bool,
    /// Whether the slope may depend on the mode, which sliding requires.
    pub steers_itself: bool,
    /// Whether the guard depends on the mode of another switch, and so can jump onto its own edge.
    pub is_dependent: bool,
    /// Whether it is a corner at which a rate may have an infinite slope, as `q * abs(q) == dp` has.
    pub is_cusp: bool,
    /// Whether a constraint's `when` reads it, so that the instant on its edge counts.
    pub is_condition: bool,
    /// The states that the guard reads.
    pub states: Vec<usize>,
    /// The switches whose guards depend on this one's mode.
    pub dependents: Vec<usize>,
}

/// Rewrites all that steers a step, and adds a switch for each jump and corner in it.
fn hold_stepped(model: &mut Model, rewriter: &mut Rewriter) {
    for event in &mut model.hybrid.events {
        event.condition = rewriter.rewrite(event.condition, Some(&event.key));
    }
    for (residual, key) in model.implicit.residuals.iter_mut().zip(&model.implicit.keys) {
        *residual = rewriter.rewrite(*residual, Some(key));
    }
    for component in model.components.iter_mut().filter(|component| component.controlled) {
        component.rate = rewriter.rewrite(component.rate, Some(&component.key));
    }
    for watch in &mut model.outputs.watches {
        watch.node = rewriter.rewrite_watch(watch.node, &watch.key, watch.is_residual);
    }
    for own in &mut model.contacts.exact {
        for node in [&mut own.position.value, &mut own.impact.value, &mut own.contact.response] {
            *node = rewriter.rewrite(*node, Some(&own.contact.key));
        }
    }
    let gates: Vec<Id> = model.hybrid.gates.iter().map(|&gate| rewriter.rewrite(gate, None)).collect();
    let read = rewriter.graph.reachable(&gates, |_| true);
    rewriter.switches.iter_mut().for_each(|switch| switch.is_condition = read.binary_search(&switch.mode).is_ok());
    let stepped: Vec<Id> = (model.components.iter().map(|component| component.rate))
        .chain(model.outputs.watches.iter().map(|watch| watch.node))
        .chain(model.hybrid.events.iter().map(|event| event.condition))
        .chain(model.implicit.residuals.iter().copied())
        .collect();
    rewriter.mark_pulses(&stepped, model.clock.now, &Key::new("dynamics"));
}

/// Rewrites all else that is evaluated along the way, with the switches that there are.
fn share_switches(model: &mut Model, rewriter: &mut Rewriter) {
    let Model { components, hybrid, outputs, contacts, estimation, .. } = model;
    let rates = components.iter_mut().filter(|component| !component.controlled).map(|component| &mut component.rate);
    let timed = hybrid.timers.iter_mut().flat_map(|timer| &mut timer.on_leaving);
    let resets = hybrid.events.iter_mut().flat_map(|event| &mut event.resets).chain(timed).map(|(_, value)| value);
    let instants = hybrid.instant_watches.iter_mut().map(|instant| &mut instant.node);
    let signals = outputs.signals.iter_mut().map(|signal| &mut signal.node);
    let noises = estimation.sensors.iter_mut().filter_map(|sensor| sensor.varying_noise.as_mut());
    for node in rates.chain(resets).chain(instants).chain(signals).chain(noises) {
        *node = rewriter.rewrite(*node, None);
    }
    for own in &mut contacts.exact {
        let held = [own.position.value, own.impact.value];
        own.nodes_mut().filter(|node| !held.contains(node)).for_each(|node| *node = rewriter.rewrite(*node, None));
    }
}

impl Switch {
    /// A corner, about which nothing more is known yet.
    pub fn new(key: Key, stair: Stair, guard: Id, operand: Id, mode: Id) -> Switch {
        Switch {
            key,
            stair,
            guard,
            operand,
            mode,
            slope: None,
            tests_equality: false,
            is_landmark: false,
            is_quartic: false,
            steers_itself: false,
            is_dependent: false,
            is_cusp: false,
            is_condition: false,
            states: Vec::new(),
            dependents: Vec::new(),
        }
    }
}

impl Builder<'_> {
    /// A jump at a fixed time, or a continuous table, moves nothing abruptly when the unknowns change.
    pub fn look_for_jumps(&mut self) {
        let (model, graph) = (&self.model, &self.model.graph);
        let mut sought = vec![false; graph.size()];
        let mut may_jump = false;
        let is_excess = |id: Id| model.hybrid.lifts.iter().any(|lift| lift.excess == id);
        let rates =
            model.components.iter().map(|component| component.rate).chain(model.implicit.residuals.iter().copied());
        let resets = model.hybrid.events.iter().filter(|event| !event.ends_simulation).map(|event| event.condition);
        let roots: Vec<Id> = rates
            .chain(resets)
            .chain(model.hybrid.timers.iter().flat_map(|timer| &timer.on_leaving).map(|reset| reset.1))
            .chain(model.hybrid.gates.iter().copied())
            .chain(model.outputs.readings.iter().map(|reading| reading.1))
            .chain(model.states.iter().map(|state| state.initial))
            .collect();
        for id in graph.reachable(&roots, |_| true) {
            let node = graph.node(id);
            let is_time = [model.clock.now, model.clock.start, model.clock.end].contains(&id);
            sought[id.index()] = node.children().any(|child| sought[child.index()])
                || (node == Node::Leaf && graph.tier(id) > Tier::Constant && !is_time && !is_excess(id));
            let is_stair = matches!(node, Node::Stair(stair, _) if !self.continuous_tables.contains(&stair));
            may_jump |= sought[id.index()]
                && (is_stair || graph.is_test(id) || matches!(node, Node::Binary(Binary::Rem | Binary::Atan2, ..)));
        }

        self.model.hybrid.may_jump = may_jump || !(model.hybrid.timers.is_empty() || model.end.is_static());
    }

    pub fn hold_switches(&mut self) -> Result<()> {
        let model = &mut self.model;
        let states = &model.components[..model.states.len()];
        let moving = states.iter().filter(|state| model.graph.literal(state.rate) != Some(0.0)).map(|state| state.leaf);
        let unknowns = model.implicit.unknowns.iter().map(|unknown| unknown.leaf);
        let delayed = model.delays.lines.iter().map(|line| line.leaf);
        let (mut graph, mut switches) = (Graph::default(), Vec::new());
        let varying = moving.chain(unknowns).chain(delayed).chain([model.clock.now]).collect();
        std::mem::swap(&mut graph, &mut model.graph);
        let mut rewriter = Rewriter {
            varying,
            is_activation: graph.activations(),
            time_tables: (model.estimation.data.is_some() && model.external.is_none()).then(|| {
                time_tables::TimeTables { now: model.clock.now, scenarios: &self.own_tables, found: Vec::new() }
            }),
            graph: &mut graph,
            switches: &mut switches,
            continuous_tables: &self.continuous_tables,
            known: HashMap::new(),
            rewritten: HashMap::new(),
            key: None,
        };
        hold_stepped(model, &mut rewriter);
        share_switches(model, &mut rewriter);
        model.hybrid.time_tables = rewriter.time_tables.map_or(Vec::new(), |tables| tables.found);
        (model.graph, model.hybrid.switches) = (graph, switches);
        let rates: Vec<Id> = model.components.iter().map(|component| component.rate).collect();
        for (component, rate) in model.components.iter_mut().zip(model.graph.hoist_factors(&rates)) {
            component.rate = rate;
        }
        find_cusps(model);
        model.add_contact_switches();
        self.differentiate()?;
        self.relate_switches()
    }

    /// Adds the Jacobian of the implicit equations, and the slope of each guard that can make the state slide.
    fn differentiate(&mut self) -> Result<()> {
        let one = self.model.graph.number(1.0);
        let count = self.model.implicit.unknowns.len();
        self.model.implicit.jacobian = vec![one; count * count];
        for column in 0..count {
            let (graph, implicit) = (&mut self.model.graph, &mut self.model.implicit);
            for (row, entry) in
                graph.derivatives(&implicit.residuals, &[(implicit.unknowns[column].leaf, one)]).into_iter().enumerate()
            {
                implicit.jacobian[row * count + column] = entry;
            }
            self.check_size(&Key::new("equations"))?;
        }
        let (mut rates, model) = (self.rates_of_leaves(), &mut self.model);
        let guards: Vec<Id> = model.hybrid.switches.iter().filter_map(|switch| switch.slope).collect();
        if model.graph.depends(&guards, |id| model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)) {
            model.implicit.drifts = model.graph.derivatives(&model.implicit.residuals, &rates);
            rates.extend(model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, unknown.rate)));
        }
        let slopes = model.graph.derivatives(&guards, &rates);
        for (slot, slope) in model.hybrid.switches.iter_mut().filter_map(|switch| switch.slope.as_mut()).zip(slopes) {
            *slot = slope;
        }
        Ok(())
    }

    fn relate_switches(&mut self) -> Result<()> {
        let model = &mut self.model;
        if model.hybrid.switches.len() > limits::SWITCHES {
            let message = format!("the model has more than the limit of {} jumps and corners", limits::SWITCHES);
            return Err(self.document.error_on_key(&model.hybrid.switches[limits::SWITCHES].key, message));
        }
        let mut leaves: HashMap<Id, u8> = model.components.iter().map(|component| (component.leaf, 4)).collect();
        leaves.extend(
            model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, u8::MAX)).chain([(model.clock.now, 1)]),
        );
        leaves.extend(model.delays.lines.iter().map(|line| (line.leaf, u8::MAX)));
        let degrees = model.graph.degrees(|leaf| leaves.get(&leaf).copied().unwrap_or(0));
        for watch in &mut model.outputs.watches {
            watch.is_quartic = degrees[watch.node.index()] <= 4;
        }
        let owners: HashMap<Id, usize> =
            model.hybrid.switches.iter().enumerate().map(|(index, switch)| (switch.mode, index)).collect();
        for index in 0..model.hybrid.switches.len() {
            let guard = model.hybrid.switches[index].guard;
            model.hybrid.switches[index].is_quartic = degrees[guard.index()] <= 4;
            let Switch { slope, mode, .. } = model.hybrid.switches[index];
            let is_own = |id: Id| {
                id == mode || model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id || unknown.rate == id)
            };
            model.hybrid.switches[index].steers_itself = model.graph.depends(slope.as_slice(), is_own);
            let read = model.graph.reachable(&[guard], |_| true);
            model.hybrid.switches[index].states = (0..model.states.len())
                .filter(|&state| read.binary_search(&model.components[state].leaf).is_ok())
                .collect();
            for inner in read.iter().filter_map(|id| owners.get(id)) {
                model.hybrid.switches[*inner].dependents.push(index);
                model.hybrid.switches[index].is_dependent = true;
            }
        }
        Ok(())
    }
}
