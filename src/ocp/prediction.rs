//! Where a plan is expected to take the states, in each scenario.

use crate::solve::Checked;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Prediction {
    states: usize,
    /// For each scenario, rows of a time and the states, end to end.
    rows: Vec<Vec<f64>>,
}

impl Prediction {
    pub fn of(checked: &Checked, states: usize) -> Prediction {
        let flatten = |rows: &[Vec<f64>]| rows.iter().flat_map(|row| &row[..=states]).copied().collect();
        Prediction { states, rows: checked.rollouts.iter().map(|rollout| flatten(&rollout.recording.rows)).collect() }
    }

    /// Keeps the memory, for the next one.
    pub fn clear(&mut self, scenarios: usize, states: usize) {
        self.rows.resize(scenarios, Vec::new());
        self.rows.iter_mut().for_each(Vec::clear);
        self.states = states;
    }

    /// Further scenarios are expected to go where the first ones do.
    pub fn repeat_for(&mut self, scenarios: usize) {
        self.rows = self.rows.iter().cycle().take(scenarios).cloned().collect();
    }

    /// That of one scenario alone.
    pub fn of_scenario(&self, scenario: usize) -> Prediction {
        Prediction { states: self.states, rows: self.rows.get(scenario).cloned().into_iter().collect() }
    }

    pub fn push(&mut self, scenario: usize, time: f64, state: impl Iterator<Item = f64>) {
        self.rows[scenario].push(time);
        self.rows[scenario].extend(state);
    }

    pub fn is_empty(&self) -> bool {
        self.rows.first().is_none_or(Vec::is_empty)
    }

    pub fn rows(&self, scenario: usize) -> std::slice::ChunksExact<'_, f64> {
        self.rows.get(scenario).map_or(&[][..], Vec::as_slice).chunks_exact(1 + self.states)
    }

    /// The states at a time, straight between rows and level beyond them. Nothing if there are no rows.
    pub fn at(&self, scenario: usize, time: f64) -> impl Iterator<Item = f64> {
        let (count, row) = (self.rows(scenario).len(), |index: usize| self.rows(scenario).nth(index).unwrap_or(&[0.0]));
        let (mut low, mut high) = (0, count.saturating_sub(1));
        while high > low + 1 {
            let middle = (low + high) / 2;
            (low, high) = if row(middle)[0] <= time { (middle, high) } else { (low, middle) };
        }
        let (before, after) = (row(low), row(high));
        let share =
            if after[0] > before[0] { ((time - before[0]) / (after[0] - before[0])).clamp(0.0, 1.0) } else { 1.0 };
        before[1..].iter().zip(&after[1..]).map(move |(from, to)| from + share * (to - from))
    }
}
