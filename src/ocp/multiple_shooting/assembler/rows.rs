//! The constraints of one stage.

use super::{Assembler, Parts, side_by_side};
use crate::model::{Input, Model, Part, TOLERANCE};
use crate::ocp::multiple_shooting::stage_function::Kind;
use crate::ocp::multiple_shooting::stage_function::{Value, WatchShape};

/// Inequalities aim this far into their tolerance, so that one which the start only just meets has an inside.
const LEEWAY: f64 = 1e-7;

/// A constraint of one stage: a scaled value of one scenario or none, plus unknowns times factors, plus a constant.
#[derive(Default)]
pub struct Row {
    pub source: Option<(usize, usize, f64)>,
    pub unknowns: Vec<(usize, f64)>,
    pub constant: f64,
    /// A position in the plan and its factor.
    pub given: Option<(usize, f64)>,
    pub is_equality: bool,
    /// For a part of one of the model's constraints: its reading, and how much this row changes with that.
    pub reading: Option<(usize, f64)>,
    /// The epigraph that a row with no `source` holds up.
    pub floor_of: Option<usize>,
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
                ..Row::default()
            };
            let limited = |(part, aim): (&Part, f64), side: f64, is_equality: bool| Row {
                source: Some((scenario, index, side * self.parts.objective.scaling.gain(part))),
                constant: if is_equality { 0.0 } else { -aim - LEEWAY },
                is_equality,
                reading: Some((part.row, side * self.parts.objective.scaling.gain(part))),
                ..Row::default()
            };
            let is_band = |row: usize| self.readings[&row].0.is_equality && self.readings[&row].1 > TOLERANCE;
            let is_needed = |watch: usize| match (value, self.watch_shapes[watch]) {
                (Value::WatchAtStart(_), shape) => shape == WatchShape::Straight { jumps: true },
                (Value::WatchAtEnd(_), _) => true,
                (_, shape) => shape == WatchShape::Curved,
            };
            match *value {
                Value::Guard(lift) if self.model.hybrid.lifts[lift].variation.is_some() => {}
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
        self.bound_sums(stage, &mut rows);
        self.tie_weights(stage, &mut rows);
        if function.kind == Kind::Finish {
            self.limit_tails(&mut rows);
        }
        rows
    }

    /// No tail may take its scenario past the latest final time.
    fn limit_tails(&self, rows: &mut Vec<Row>) {
        let Some(end) = self.parts.planned[self.model.layout.ends] else { return };
        let constant = -self.assembly.unknowns[end].bounds.1;
        let row = |&tail: &usize| Row { unknowns: vec![(end, 1.0), (tail, 1.0)], constant, ..Row::default() };
        rows.extend(self.parts.tails.iter().flatten().map(row));
    }

    /// The move into a node, times `factor`.
    pub(super) fn move_row(&self, input: &Input, node: usize, factor: f64) -> Row {
        let before = if node > 0 { input.values.start + node - 1 } else { input.values.end };
        self.row_of_the_plan([(input.values.start + node, factor), (before, -factor)])
    }

    /// A sum of the numbers at some positions of the plan, each times a factor.
    pub(super) fn row_of_the_plan(&self, terms: impl IntoIterator<Item = (usize, f64)>) -> Row {
        let mut row = Row::default();
        for (at, factor) in terms {
            if let Some(unknown) = self.parts.planned[at] {
                let unit = self.assembly.unknowns[unknown].unit;
                row.constant += factor * unit.origin;
                row.unknowns.push((unknown, factor * unit.scale));
            } else if let Some((at, factor)) = row.given.replace((at, factor)) {
                row.constant += factor * self.parts.plan.numbers[at];
            }
        }
        row
    }

    /// The moves into the nodes that are chosen at this stage, and out of them into fixed ones.
    fn limit_moves(&self, stage: usize, rows: &mut Vec<Row>) {
        let Parts { plan, grid, objective, .. } = self.parts;
        let limits = self.model.constraints.iter().filter(|constraint| constraint.limits_moves);
        for (input, limit) in self.model.inputs.iter().filter(|input| input.max_change.is_some()).zip(limits) {
            let most = input.max_change.unwrap_or(0.0);
            let factor = objective.scaling.gain(&limit.parts[0]) / most.max(1.0);
            let nodes = match input.is_gridded() {
                true => grid.moves(input, plan, stage),
                false if stage == 0 => usize::from(!input.has_previous(plan))..input.nodes.len(),
                false => continue,
            };
            let both_ways = nodes.flat_map(|node| [factor, -factor].map(|side| self.move_row(input, node, side)));
            rows.extend(both_ways.filter(|row| !row.unknowns.is_empty()).map(|row| Row {
                constant: row.constant - most * factor - LEEWAY,
                reading: Some((limit.parts[0].row, factor * most.max(1.0))),
                ..row
            }));
        }
    }
}
