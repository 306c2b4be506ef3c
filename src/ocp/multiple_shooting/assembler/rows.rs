//! The constraints of one link.

use super::{Electrician, Parts, side_by_side};
use crate::model::{Model, Part, TOLERANCE};
use crate::ocp::multiple_shooting::grid::is_gridded;
use crate::ocp::multiple_shooting::stage_function::{Course, Kind, Value};

/// Inequalities aim this far into their tolerance, so that one which the start only just meets has an inside.
const LEEWAY: f64 = 1e-7;

/// A constraint of one link: a scaled value of one scenario or none, plus unknowns times factors, plus a constant.
pub struct Row {
    pub source: Option<(usize, usize, f64)>,
    pub unknowns: Vec<(usize, f64)>,
    pub constant: f64,
    /// A position in the plan and its factor.
    pub given: Option<(usize, f64)>,
    pub is_equality: bool,
}

impl Electrician<'_> {
    pub(super) fn rows(&self, link: usize) -> Vec<Row> {
        let (mut rows, station) = (Vec::new(), self.station(link));
        for (scenario, (index, value)) in (0..side_by_side(self.model))
            .flat_map(|scenario| station.values.iter().enumerate().map(move |value| (scenario, value)))
        {
            let under = |unknown: usize| Row {
                source: Some((scenario, index, 1.0 / self.wiring.unknowns[unknown].unit.scale)),
                unknowns: vec![(unknown, -1.0)],
                constant: 0.0,
                given: None,
                is_equality: false,
            };
            let limited = |(part, aim): (&Part, f64), side: f64, is_equality: bool| Row {
                source: Some((scenario, index, side * self.parts.judge.gauge.gain(part))),
                unknowns: Vec::new(),
                constant: if is_equality { 0.0 } else { -aim - LEEWAY },
                given: None,
                is_equality,
            };
            let is_band = |row: usize| self.readings[&row].0.is_equality && self.readings[&row].1 > TOLERANCE;
            let is_needed = |watch: usize| match (value, self.courses[watch]) {
                (Value::WatchAtStart(_), course) => course == Course::Straight { jumps: true },
                (Value::WatchAtEnd(_), _) => true,
                (_, course) => course == Course::Curved,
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
        self.limit_moves(link, &mut rows);
        rows
    }

    /// The moves into the nodes that are chosen at this link, and out of them into fixed ones.
    fn limit_moves(&self, link: usize, rows: &mut Vec<Row>) {
        let Parts { plan, planned, stops, judge, .. } = self.parts;
        let limits = self.model.constraints.iter().filter(|constraint| constraint.limits_moves);
        for (input, limit) in self.model.inputs.iter().filter(|input| input.max_change.is_some()).zip(limits) {
            let most = input.max_change.unwrap_or(0.0);
            let factor = judge.gauge.gain(&limit.parts[0]) / most.max(1.0);
            let nodes = match is_gridded(input) {
                true if self.station(link).kind == Kind::Interval => stops.nodes(input, plan, link),
                false if link == 0 => 0..=input.nodes.len() - 1,
                _ => continue,
            };
            let is_new = |node: &usize| link <= 1 || node > stops.nodes(input, plan, link - 1).end();
            for node in nodes.filter(is_new).filter(|&node| node > 0 || plan.0[input.values.end + 1] > 0.0) {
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
                    };
                    for (at, sign) in ends {
                        let Some(unknown) = planned[at] else {
                            row.given = Some((at, side * sign));
                            continue;
                        };
                        let unit = self.wiring.unknowns[unknown].unit;
                        row.constant += side * sign * unit.origin;
                        row.unknowns.push((unknown, side * sign * unit.scale));
                    }
                    rows.extend((!row.unknowns.is_empty()).then_some(row));
                }
            }
        }
    }
}
