//! The weights of the modes, in the stages of a relaxed form.

use super::rows::Row;
use super::{Assembler, Unknown};
use crate::ocp::multiple_shooting::stage_function::Kind;

impl Assembler<'_> {
    /// Adds an interval's weights to the unknowns that are `born` in it.
    pub(super) fn add_weights(&mut self, stage: usize, born: &mut Vec<usize>) {
        if self.function(stage).kind != Kind::Interval {
            return;
        }
        for group in &self.model.forms.mode_groups {
            let value = 1.0 / (group.weights.len() + 1) as f64;
            for &leaf in &group.weights {
                self.weights.insert(leaf, self.assembly.unknowns.len());
                born.push(self.assembly.unknowns.len());
                self.assembly.unknowns.push(Unknown {
                    bounds: (0.0, 1.0),
                    value,
                    ..Unknown::epigraph(1.0, 0.0, (stage, stage))
                });
            }
        }
    }

    /// They add up to at most 1, and each discrete input is their mixture of its levels.
    pub(super) fn tie_weights(&self, stage: usize, rows: &mut Vec<Row>) {
        for group in self.model.forms.mode_groups.iter().filter(|_| self.function(stage).kind == Kind::Interval) {
            let weights = || group.weights.iter().map(|leaf| self.weights[leaf]);
            if group.weights.len() > 1 {
                rows.push(Row {
                    unknowns: weights().map(|weight| (weight, 1.0)).collect(),
                    constant: -1.0,
                    ..Row::default()
                });
            }
            for (input, levels) in &group.levels {
                let at = self.parts.grid.piece(self.model, *input, self.parts.plan, stage).ends.0;
                let range = levels.iter().fold(0.0, |most: f64, level| most.max((level - levels[0]).abs()));
                let factor = if range > 0.0 { 1.0 / range } else { 1.0 };
                let mut row = self.row_of_the_plan([(at, -factor)]);
                row.unknowns
                    .extend(weights().zip(&levels[1..]).map(|(weight, level)| (weight, factor * (level - levels[0]))));
                rows.push(Row { constant: row.constant + factor * levels[0], is_equality: true, ..row });
            }
        }
    }
}
