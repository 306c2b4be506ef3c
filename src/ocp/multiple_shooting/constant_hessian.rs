//! With linear dynamics and a quadratic cost, the curvature of a block's values is the same at every point. So it is
//! differenced once, and again only if a probe shows that time or the constants have changed it.

use super::differences::{Differences, Site};
use super::runner::Runner;
use super::stage_function::Value;
use crate::expr::Lane;

/// Second differences of a quadratic are exact, so their moves can be long enough to drown the rounding.
const MOVE: f64 = 1.0 / 64.0;
/// The curvature holds while it predicts the probe's to this share of the terms in that.
const MOST_CHANGE: f64 = 1e-2;

#[derive(Default)]
pub struct ConstantHessian {
    /// The values that may be curved, and the arguments of each entry.
    values: Vec<usize>,
    pairs: Vec<(usize, usize)>,
    /// For each entry, one for each of those values. Empty until it has been taken.
    entries: Vec<Lane>,
    probed: Vec<Lane>,
}

/// The probe's move of an argument. No two neighbours have the same, so that changes in different entries do not cancel.
fn probe_move(argument: usize) -> f64 {
    MOVE / (1 + argument % 5) as f64
}

impl ConstantHessian {
    /// `None` if a stage fails.
    pub fn add_to(
        &mut self,
        differences: &mut Differences,
        runner: &mut Runner,
        site: &Site,
        hessian: &mut [f64],
    ) -> Option<()> {
        if self.entries.is_empty() || !self.holds(differences, runner, site)? {
            *self = ConstantHessian::of(differences, runner, site)?;
        }
        for &(value, weight) in differences.weights() {
            let Some(place) = self.values.iter().position(|&own| own == value) else { continue };
            for (&(i, j), entries) in self.pairs.iter().zip(self.entries.chunks(self.values.len())) {
                let lanes = site.block.arguments[i].lanes & site.block.arguments[j].lanes;
                site.add_hessian_entry((i, j), lanes, entries[place] * weight, hessian);
            }
        }
        Some(())
    }

    fn of(differences: &mut Differences, runner: &mut Runner, site: &Site) -> Option<ConstantHessian> {
        let (function, is_moved) = (site.function, |i: usize| site.block.arguments[i].lanes.some());
        let is_curved = |value: &usize| match function.values[*value] {
            Value::State(state) => function.curved_states[state],
            other => matches!(other, Value::Cost | Value::Capture(_)),
        };
        let values: Vec<usize> = (0..function.values.len()).filter(is_curved).collect();
        let squares = (0..function.arguments.len()).filter(|&i| function.is_curved[i]).map(|i| (i, i));
        let pairs: Vec<_> =
            squares.chain(function.pairs.iter().copied()).filter(|&(i, j)| is_moved(i) && is_moved(j)).collect();
        let (mut alone, mut entries) = (vec![Vec::new(); function.arguments.len()], Vec::new());
        for &(i, j) in &pairs {
            if i == j {
                alone[i] = differences.changes(runner, site, [(i, MOVE)].into_iter())?.to_vec();
            }
            let both = differences.changes(runner, site, [(i, MOVE), (j, MOVE)].into_iter())?;
            entries
                .extend(values.iter().map(|&own| (both[own] - alone[i][own] - alone[j][own]) * (1.0 / (MOVE * MOVE))));
        }
        Some(ConstantHessian { probed: vec![Lane::ZERO; values.len()], values, pairs, entries })
    }

    /// Compares it with a second difference along one direction.
    fn holds(&mut self, differences: &mut Differences, runner: &mut Runner, site: &Site) -> Option<bool> {
        self.probed.fill(Lane::ZERO);
        for side in [1.0, -1.0] {
            let moves = (0..site.function.arguments.len()).map(|argument| (argument, side * probe_move(argument)));
            let changes = differences.changes(runner, site, moves)?;
            self.probed.iter_mut().zip(&self.values).for_each(|(sum, &value)| *sum += changes[value]);
        }
        let is_predicted = |(place, probed): (usize, &Lane)| {
            let (mut sum, mut size) = (Lane::ZERO, Lane::ZERO);
            for (&(i, j), entries) in self.pairs.iter().zip(self.entries.chunks(self.values.len())) {
                let term = entries[place] * (probe_move(i) * probe_move(j) * if i == j { 1.0 } else { 2.0 });
                (sum, size) = (sum + term, size + term.abs());
            }
            let lanes = site.block.values[self.values[place]].lanes;
            lanes & (*probed - sum).abs().at_most(size * MOST_CHANGE) == lanes
        };
        Some(self.probed.iter().enumerate().all(is_predicted))
    }
}
