//! The constraints of one stage.

use super::{Assembler, Parts, side_by_side};
use crate::model::{Model, Part, TOLERANCE};
use crate::ocp::multiple_shooting::grid::is_gridded;
use crate::ocp::multiple_shooting::stage_function::{Kind, Value, WatchShape};

/// Inequalities aim this far into their tolerance, so that one which the start only just meets has an inside.
const LEEWAY: f64 = 1e-7;

/// A constraint of one stage: a scaled value of one scenario or none, plus unknowns times factors, plus a constant.
pub struct Row {
    pub source: Option<(usize, usize, f64)>,
    pub unknowns: Vec<(usize, f64)>,
    pub constant: f64,
    /// A position in the plan and its factor.
    pub given: Option<(usize, f64)>,
    pub is_equality: bool,
    /// For a part of one of the model's constraints: its reading, and how much this row changes with that.
    pub reading: Option<(usize, f64)>,
}

impl Assembler<'_> {
    pub(super) fn rows(&self, stage: usize) -> Vec<Row> {
        let (mut rows, function) = (Vec::new(), self.function(stage));
        for (scenario, (index, value)) in (0..side_by_side(self.model))
            .flat_map(|scenario| function.values.iter().enumerate().map(move |value| (scenario, value)))
        {
            let under = |unknown: usize| Row {
                source: Some((scenario, index, 1.0 / self.assembly.unknowns[unknown].unit.scale)),
                unknowns: vec![(unknown, -1.0)],
                constant: 0.0,
                given: None,
                is_equality: false,
                reading: None,
            };
            let limited = |(part, aim): (&Part, f64), side: f64, is_equality: bool| Row {
                source: Some((scenario, index, side * self.parts.objective.scaling.gain(part))),
                unknowns: Vec::new(),
                constant: if is_equality { 0.0 } else { -aim - LEEWAY },
                given: None,
                is_equality,
                reading: Some((part.row, side * self.parts.objective.scaling.gain(part))),
            };
            let is_band = |row: usize| self.readings[&row].0.is_equality && self.readings[&row].1 > TOLERANCE;
            let is_needed = |watch: usize| match (value, self.watch_shapes[watch]) {
                (Value::WatchAtStart(_), shape) => shape == WatchShape::Straight { jumps: true },
                (Value::WatchAtEnd(_), _) => true,
                (_, shape) => shape == WatchShape::Curved,
            };
            match *value {
                Value::Guard(lift) => rows.push(under(self.lifts[&(scenario, lift)])),
                Value::WatchAtStart(watch) | Value::WatchAtEnd(watch) | Value::Window(watch, _) if is_needed(watch) => {
                    rows.push(
                        self.watches
                            .get(&watch)
                            .map_or_else(|| under(self.peaks[&(scenario, watch)]), |&part| limited(part, 1.0, false)),
                    );
                }
                Value::Reading(Model::COST) => rows.extend(self.worst.map(under).map(|mut row| {
                    row.unknowns.extend(self.excesses.get(scenario).map(|own| (own.0, -1.0)));
                    row
                })),
                Value::Reading(row) => {
                    rows.push(limited(self.readings[&row], 1.0, self.readings[&row].0.is_equality && !is_band(row)))
                }
                Value::OtherSide(row) if is_band(row) => rows.push(limited(self.readings[&row], -1.0, false)),
                _ => {}
            }
        }
        self.limit_moves(stage, &mut rows);
        rows
    }

    /// The moves into the nodes that are chosen at this stage, and out of them into fixed ones.
    fn limit_moves(&self, stage: usize, rows: &mut Vec<Row>) {
        let Parts { plan, planned, grid, objective, .. } = self.parts;
        let limits = self.model.constraints.iter().filter(|constraint| constraint.limits_moves);
        for (input, limit) in self.model.inputs.iter().filter(|input| input.max_change.is_some()).zip(limits) {
            let most = input.max_change.unwrap_or(0.0);
            let factor = objective.scaling.gain(&limit.parts[0]) / most.max(1.0);
            let nodes = match is_gridded(input) {
                true if self.function(stage).kind == Kind::Interval => grid.nodes(input, plan, stage),
                false if stage == 0 => 0..=input.nodes.len() - 1,
                _ => continue,
            };
            let is_new = |node: &usize| stage <= 1 || node > grid.nodes(input, plan, stage - 1).end();
            for node in nodes.filter(is_new).filter(|&node| node > 0 || plan.numbers[input.values.end + 1] > 0.0) {
                let ends = [
                    (input.values.start + node, 1.0),
                    (if node > 0 { input.values.start + node - 1 } else { input.values.end }, -1.0),
                ];
                for side in [factor, -factor] {
                    let mut row = Row {
                        source: None,
                        unknowns: Vec::new(),
                        constant: -most * factor - LEEWAY,
                        given: None,
                        is_equality: false,
                        reading: Some((limit.parts[0].row, factor * most.max(1.0))),
                    };
                    for (at, sign) in ends {
                        let Some(unknown) = planned[at] else {
                            row.given = Some((at, side * sign));
                            continue;
                        };
                        let unit = self.assembly.unknowns[unknown].unit;
                        row.constant += side * sign * unit.origin;
                        row.unknowns.push((unknown, side * sign * unit.scale));
                    }
                    rows.extend((!row.unknowns.is_empty()).then_some(row));
                }
            }
        }
    }
}
