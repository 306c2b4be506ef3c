//! Sums that the stages carry along: of the sizes of an input's moves, for `variation`, and of free durations.

use super::LEAST_DURATION;
use super::rows::Row;
use super::{Assembler, Assembly, Unknown};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Summed {
    /// Each addend is an epigraph for the size of a move.
    Moves { lift: usize, input: usize },
    /// Each is its stage's share of the horizon.
    Durations,
}

pub struct Sum {
    pub of: Summed,
    /// The unknown that carries it, which is chosen before the first stage.
    pub total: usize,
    /// For each stage: its addends, each with the node that it belongs to.
    pub addends: Vec<Vec<Addend>>,
}

#[derive(Clone, Copy)]
pub struct Addend {
    node: usize,
    pub unknown: usize,
}

/// A duration's unit is this many times the mean one, as an input's is about twice its usual size.
const DURATION_UNIT: f64 = 2.0;

fn above_zero(scale: f64, life: (usize, usize)) -> Unknown {
    Unknown { bounds: (0.0, f64::INFINITY), ..Unknown::epigraph(scale, 0.0, life) }
}

impl Assembler<'_> {
    pub(super) fn add_variations(&mut self, last: usize) {
        let (model, plan) = (self.model, self.parts.plan);
        for (lift, index) in model.hybrid.lifts.iter().enumerate().filter_map(|(at, own)| Some((at, own.variation?))) {
            let (input, unknowns) = (&model.inputs[index], &mut self.assembly.unknowns);
            let planned = self.parts.planned[input.values.clone()].iter().flatten();
            let scale = planned.map(|&unknown| unknowns[unknown].unit.scale.abs()).fold(0.0, f64::max);
            let mut sum = Sum { of: Summed::Moves { lift, input: index }, total: unknowns.len(), addends: Vec::new() };
            unknowns.push(above_zero(scale, (0, last)));
            for stage in 0..=last {
                let nodes = self.parts.grid.moves(input, plan, stage);
                sum.addends.push(
                    nodes.clone().zip(unknowns.len()..).map(|(node, unknown)| Addend { node, unknown }).collect(),
                );
                unknowns.extend(nodes.map(|_| above_zero(scale, (stage, stage))));
            }
            self.assembly.sums.push(sum);
        }
    }

    pub(super) fn add_durations(&mut self, last: usize) {
        let (durations, unknowns) = (self.parts.durations, &mut self.assembly.unknowns);
        if durations.is_empty() {
            return;
        }
        let mut sum = Sum { of: Summed::Durations, total: unknowns.len(), addends: vec![Vec::new(); last + 1] };
        unknowns.push(Unknown { bounds: (f64::NEG_INFINITY, f64::INFINITY), ..above_zero(1.0, (0, last)) });
        let scale = DURATION_UNIT / durations.len() as f64;
        for (node, duration) in durations.iter().enumerate() {
            sum.addends[node + 1].push(Addend { node, unknown: unknowns.len() });
            let (value, bounds) = (duration.max(LEAST_DURATION) / scale, (LEAST_DURATION / scale, f64::INFINITY));
            unknowns.push(Unknown { value, bounds, ..above_zero(scale, (node + 1, node + 1)) });
        }
        self.assembly.sums.push(sum);
    }

    /// Each epigraph is at least its move and the opposite of that. The durations fill the horizon.
    pub(super) fn bound_sums(&self, stage: usize, rows: &mut Vec<Row>) {
        for Sum { of, total, addends } in &self.assembly.sums {
            let Summed::Moves { input, .. } = *of else {
                let elapsed = [(0, 0.0), (addends.len() - 1, 1.0)].into_iter().filter(|(at, _)| *at == stage);
                let row = |(_, share): (usize, f64)| Row {
                    unknowns: vec![(*total, 1.0)],
                    constant: -share,
                    is_equality: true,
                    ..Row::default()
                };
                rows.extend(elapsed.map(row));
                continue;
            };
            for &Addend { node, unknown } in &addends[stage] {
                let factor = 1.0 / self.assembly.unknowns[unknown].unit.scale;
                for mut row in [factor, -factor].map(|side| self.move_row(&self.model.inputs[input], node, side)) {
                    row.unknowns.push((unknown, -1.0));
                    rows.push(Row { floor_of: Some(unknown), ..row });
                }
            }
        }
    }

    /// Adds a stage's addends to the sums that it hands on. `handed_on` are the unknowns from the output `first` on.
    pub(super) fn add_addends(&mut self, stage: usize, first: usize, handed_on: &[usize]) {
        for index in 0..self.assembly.sums.len() {
            let sum = &self.assembly.sums[index];
            let Some(place) = handed_on.iter().position(|&unknown| unknown == sum.total) else { continue };
            let term = |own: &Addend| (first + place, self.copy(own.unknown), self.assembly.weight(sum, own));
            let terms: Vec<_> = sum.addends[stage].iter().map(term).collect();
            self.assembly.terms.extend(terms);
        }
    }
}

impl Assembly {
    fn weight(&self, sum: &Sum, addend: &Addend) -> f64 {
        self.unknowns[addend.unknown].unit.scale / self.unknowns[sum.total].unit.scale
    }

    pub(super) fn durations(&self) -> Option<&Sum> {
        self.sums.iter().find(|sum| sum.of == Summed::Durations)
    }

    /// For each `variation`: its input, its lift, and the unknown that carries it.
    pub fn variations(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        self.sums.iter().filter_map(|sum| match sum.of {
            Summed::Moves { lift, input } => Some((input, lift, sum.total)),
            Summed::Durations => None,
        })
    }

    /// Where the free durations are among the variables, in order.
    pub fn duration_variables(&self) -> Vec<usize> {
        let addends = self.durations().into_iter().flat_map(|sum| sum.addends.iter().flatten());
        addends.map(|own| self.unknowns[own.unknown].copies[0]).collect()
    }

    /// Makes each sum agree with its addends.
    pub fn add_up(&self, variables: &mut [f64]) {
        for sum in &self.sums {
            for (pair, addends) in self.unknowns[sum.total].copies.windows(2).zip(&sum.addends) {
                let term = |own: &Addend| self.weight(sum, own) * variables[self.unknowns[own.unknown].copies[0]];
                variables[pair[1]] = variables[pair[0]] + addends.iter().map(term).sum::<f64>();
            }
        }
    }
}
