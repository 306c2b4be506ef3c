//! Tells the beam search what an NLP's controls may be, and what its states and rows are.

use super::assembler::Unit;
use super::stage_function::{Kind, Value, WatchShape, watch_shapes};
use super::stages::MultipleShooting;
use crate::expr::{Id, Node, Tier};
use crate::model::{Input, Model, OnOff, Plan};
use crate::ocp::encoding::Encoding;
use crate::optim::{Control, Dwell, Level, OcpNlp, ScheduleLayout, Space, StageDims, StageLayout, StateRole};

/// Of a discrete unknown's levels, only so many around the relaxed value are tried, and the two at its bounds.
const MOST_LEVELS: i64 = 32;
/// A level that falls short of its dwell time by less than this share is long enough.
const ROUNDING: f64 = 1e-9;

fn off_and_on(own: &OnOff, unit: Unit) -> Vec<Level> {
    let level = |((low, high), rank)| Level { range: (unit.variable(low), unit.variable(high)), rank };
    [(own.idle, 0), (own.on, 1)].map(level).into()
}

fn ranks(lowest: i64, middle: i64, highest: i64) -> Vec<i64> {
    let first = middle.saturating_sub(MOST_LEVELS / 2).min(highest.saturating_sub(MOST_LEVELS - 1)).max(lowest);
    let around = first..=highest.min(first.saturating_add(MOST_LEVELS - 1));
    let mut ranks: Vec<i64> = [lowest].into_iter().chain(around).chain([highest]).collect();
    ranks.dedup();
    // An unknown without a bound has no level there.
    ranks.retain(|&rank| rank != i64::MIN && rank != i64::MAX);
    ranks
}

fn rank(input: &Input, value: f64) -> i64 {
    input.nodes[0].rank(value).round() as i64
}

/// Whether a leaf matters to more than the cost.
fn is_limited(model: &Model, leaf: Id) -> bool {
    let rows = model.final_rows().skip(1).map(|row| model.outputs.readings[row].1);
    let roots: Vec<Id> =
        rows.chain(model.stepped_nodes()).chain(model.hybrid.events.iter().map(|own| own.condition)).collect();
    model.graph.depends(&roots, |id| id == leaf)
}

/// A state that events alone change, and only by its own value, counts something.
fn role_of_state(model: &Model, state: usize) -> StateRole {
    let (graph, own) = (&model.graph, &model.components[state]);
    let is_other = |id: Id| graph.node(id) == Node::Leaf && graph.tier(id) > Tier::Constant && id != own.leaf;
    let values: Vec<Id> = model.resets().filter(|reset| reset.0 == state).map(|reset| reset.1).collect();
    let adds = |&value: &Id| graph.depends(&[value], |id| id == own.leaf);
    if graph.literal(own.rate) != Some(0.0) || values.is_empty() || graph.depends(&values, is_other) {
        StateRole::Continuous
    } else if !values.iter().all(adds) {
        StateRole::Discrete
    } else if is_limited(model, own.leaf) {
        StateRole::Count
    } else {
        StateRole::Cost
    }
}

impl MultipleShooting<'_> {
    pub fn schedule_layout(&self, encoding: &Encoding, space: &Space, point: &[f64]) -> ScheduleLayout {
        let (model, plan) = (&self.compiled.model, encoding.decode(&space.to_values(point)));
        let roles: Vec<StateRole> = (0..model.states.len()).map(|state| role_of_state(model, state)).collect();
        let stage = |(index, dims): (usize, &StageDims)| StageLayout {
            start: self.grid.times[index.saturating_sub(1)],
            controls: Vec::new(),
            states: (0..dims.states)
                .map(|at| roles.get(at % self.units.len().max(1)).filter(|_| at < self.dims().own_states))
                .map(|role| role.copied().unwrap_or(StateRole::Continuous))
                .collect(),
            is_stateless: vec![false; dims.constraints],
        };
        let mut layout =
            ScheduleLayout { stages: self.dims().stages.iter().enumerate().map(stage).collect(), dwells: Vec::new() };
        self.add_controls(&mut layout, encoding, space, point);
        self.add_dwells(&mut layout, encoding, &plan);
        for (input, lift, total) in self.assembly.variations() {
            match is_limited(model, model.hybrid.lifts[lift].excess) {
                false => self.set_role(&mut layout, total, StateRole::Cost),
                true if model.inputs[input].nodes[0].is_discrete() => {
                    self.set_role(&mut layout, total, StateRole::Count)
                }
                true => {}
            }
        }
        self.mark_stateless_rows(&mut layout);
        layout
    }

    /// In each stage that the unknown is handed to.
    fn set_role(&self, layout: &mut ScheduleLayout, unknown: usize, role: StateRole) {
        let unknown = &self.assembly.unknowns[unknown];
        for (stage, &variable) in (unknown.life.0..).zip(&unknown.copies).skip(1) {
            layout.stages[stage].states[variable - self.dims().stages[stage].variable] = role;
        }
    }

    fn add_controls(&self, layout: &mut ScheduleLayout, encoding: &Encoding, space: &Space, point: &[f64]) {
        for (index, (&axis, unknown)) in self.axes.iter().zip(&self.assembly.unknowns).enumerate() {
            let (own, stage) = (space.axes[axis], unknown.life.0);
            let on_off = encoding.model.hybrid.on_off.iter().find(|own| encoding.values[own.input].contains(&axis));
            let mut levels = on_off.map(|own| off_and_on(own, unknown.unit)).unwrap_or_default();
            if own.is_integer {
                let [lowest, middle, highest] =
                    [own.lower, point[axis], own.upper].map(|z| own.to_value(z).round() as i64);
                let level = |rank: i64| {
                    let value = unknown.unit.variable(encoding.value_of(axis, rank as f64));
                    Level { range: (value, value), rank }
                };
                levels = ranks(lowest, middle, highest).into_iter().map(level).collect();
                self.set_role(layout, index, StateRole::Discrete);
            }
            let variable = unknown.copies[0] - self.dims().stages[stage].variable;
            layout.stages[stage].controls.push(Control { variable: Some(variable), axis, levels, dwell: None });
        }
    }

    /// A node that is not free gets a control with a single level, since it may still begin or end a run.
    fn add_dwells(&self, layout: &mut ScheduleLayout, encoding: &Encoding, plan: &Plan) {
        let model = encoding.model;
        for (index, (input, axes)) in model.inputs.iter().zip(&encoding.values).enumerate() {
            let is_searched = self.axes.iter().any(|axis| axes.contains(axis));
            let Some(least) = input.min_hold.filter(|_| is_searched && input.nodes[0].is_discrete()) else { continue };
            let remembered = model.hybrid.switch_times.iter().position(|own| own.0 == index);
            let since = remembered
                .filter(|_| input.has_previous(plan))
                .map(|at| plan.numbers[model.layout.past.inputs.start + at]);
            let (dwell, mut last) = (Some(layout.dwells.len()), None);
            let running = since.map(|since| (rank(input, plan.numbers[input.values.end]), since));
            layout.dwells.push(Dwell { least: least * (1.0 - ROUNDING), running });
            for stage in 1..=self.grid.intervals() {
                let (node, controls) =
                    (*self.grid.nodes(input, plan, stage).start(), &mut layout.stages[stage].controls);
                if let Some(control) = controls.iter_mut().find(|control| control.axis == axes.start + node) {
                    control.dwell = dwell;
                } else if last != Some(node) {
                    let level = Level { range: (0.0, 0.0), rank: rank(input, plan.numbers[input.values.start + node]) };
                    controls.push(Control { variable: None, axis: axes.start + node, levels: vec![level], dwell });
                }
                last = Some(node);
            }
        }
    }

    fn mark_stateless_rows(&self, layout: &mut ScheduleLayout) {
        let (shapes, values) = (watch_shapes(&self.compiled.model), &self.functions[Kind::Interval as usize].values);
        for block in self.assembly.blocks.iter().filter(|block| block.kind == Kind::Interval) {
            let is_constant =
                |value: &Value| matches!(*value, Value::WatchAtEnd(watch) if shapes[watch] == WatchShape::Constant);
            for (_, connection) in values.iter().zip(&block.values).filter(|(value, _)| is_constant(value)) {
                for lane in connection.lanes {
                    let stage = block.stages[lane];
                    let row = connection.at[lane] as usize - self.dims().stages[stage].cost() - 1;
                    layout.stages[stage].is_stateless[row] = true;
                }
            }
        }
    }
}
