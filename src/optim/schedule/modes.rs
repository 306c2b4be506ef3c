//! The modes of one stage: each combination of its levels, with values of its continuous controls that suit it.

use super::guide::{Guide, StageGuide};
use crate::expr::{LANES, Lane, Mask};
use crate::optim::nlp::{Control, Expansion, Level, Schedule};

/// The most combinations that are looked at, and the most that are kept.
const MOST_COMBINATIONS: usize = 1024;
const MOST_MODES: usize = 32;
/// Each round narrows the search for a continuous value to 2 / 15 of its range.
const ROUNDS: usize = 4;
/// With more continuous controls, the response of the relaxation has to do.
const MOST_SEARCHED: usize = 8;

#[derive(Clone)]
pub struct Mode {
    /// For each control of the layout. A continuous one has its bounds.
    pub levels: Vec<Level>,
    pub values: Vec<f64>,
    /// Whether the continuous values also respond to the state.
    pub has_feedback: bool,
}

impl Mode {
    /// The controls that have a range of values, if they are few enough to be tried one by one.
    fn continuous(&self) -> impl Iterator<Item = usize> {
        let open = (0..self.levels.len()).filter(|&at| self.levels[at].range.0 < self.levels[at].range.1);
        let are_few = open.clone().count() <= MOST_SEARCHED;
        open.filter(move |_| are_few)
    }

    /// That range, or a unit to either side where it is wider.
    fn reach(&self, control: usize) -> (f64, f64) {
        let ((low, high), centre) = (self.levels[control].range, self.values[control]);
        (low.max(centre - 1.0), high.min(centre + 1.0))
    }

    /// The same levels with each continuous control in turn at `count` values across its range.
    pub fn spread(&self, count: usize) -> impl Iterator<Item = Mode> {
        self.continuous().flat_map(move |control| {
            (0..count).map(move |sample| {
                let (mut mode, (low, high)) = (self.clone(), self.reach(control));
                let value = low + (high - low) * sample as f64 / (count - 1) as f64;
                (mode.values[control], mode.levels[control].range) = (value, (value, value));
                mode
            })
        })
    }

    /// Sets the controls of a stage whose states are in place.
    #[inline]
    pub fn apply(&self, controls: &[Control], guide: &StageGuide, states: usize, variables: &mut [Lane]) {
        for (at, &value) in guide.reference.iter().enumerate().skip(states) {
            variables[at] = Lane::splat(value);
        }
        for (((control, level), &value), gain) in controls.iter().zip(&self.levels).zip(&self.values).zip(&guide.gains)
        {
            let (Some(at), mut value) = (control.variable, Lane::splat(value)) else { continue };
            for (state, gain) in gain.iter().take(states).enumerate().filter(|_| self.has_feedback) {
                value += (variables[state] - guide.reference[state]) * *gain;
            }
            variables[at] = value.max(Lane::splat(level.range.0)).min(Lane::splat(level.range.1));
        }
    }
}

/// Each control's levels. While they make too many combinations, the one furthest from the relaxation is dropped.
fn choices(controls: &[Control], guide: &StageGuide, bounds: &[(f64, f64)]) -> Vec<Vec<Level>> {
    let levels = |control: &Control| match control.variable {
        Some(at) if control.levels.is_empty() => vec![Level { range: bounds[at], rank: 0 }],
        _ => control.levels.clone(),
    };
    let mut choices: Vec<Vec<Level>> = controls.iter().map(levels).collect();
    while choices.iter().map(|levels| levels.len() as f64).product::<f64>() > MOST_COMBINATIONS as f64 {
        let distance = |&(control, level): &(usize, usize)| {
            let (value, (low, high)) =
                (controls[control].variable.map_or(0.0, |at| guide.reference[at]), choices[control][level].range);
            (value - value.clamp(low, high)).abs()
        };
        let open = (0..choices.len()).filter(|&control| choices[control].len() > 1);
        let all = open.flat_map(|control| (0..choices[control].len()).map(move |level| (control, level)));
        let Some((control, level)) = all.max_by(|a, b| distance(a).total_cmp(&distance(b))) else { break };
        choices[control].remove(level);
    }
    choices
}

/// With the continuous values that the relaxation's curvature suggests for these levels.
fn respond(controls: &[Control], guide: &StageGuide, levels: Vec<Level>) -> Mode {
    let moves = || {
        controls
            .iter()
            .zip(&levels)
            .filter(|(own, _)| own.is_discrete())
            .filter_map(|(own, level)| Some((own.variable?, level.range.0)))
    };
    let value =
        |((control, level), gain): ((&Control, &Level), &Vec<f64>)| match control.variable.filter(|_| !gain.is_empty())
        {
            Some(at) => {
                let response: f64 = moves().map(|(other, value)| gain[other] * (value - guide.reference[other])).sum();
                (guide.reference[at] + response).clamp(level.range.0, level.range.1)
            }
            None => level.range.0,
        };
    Mode { values: controls.iter().zip(&levels).zip(&guide.gains).map(value).collect(), levels, has_feedback: true }
}

/// Tries modes of one stage from the relaxation's state.
pub struct ModeFinder<'f, 'a> {
    pub schedule: &'f mut Schedule<'a>,
    pub guide: &'f Guide,
    pub stage: usize,
    pub at: Expansion,
    /// How often a stage has been simulated.
    pub blocks: usize,
}

impl ModeFinder<'_, '_> {
    /// For each lane's values: the Hamiltonian with its penalties, and whether no state could make it feasible.
    fn try_values(&mut self, value: impl Fn(usize, usize) -> f64) -> (Lane, Mask) {
        let (layout, own, at) =
            (&self.schedule.layout.stages[self.stage], &self.guide.stages[self.stage], &mut self.at);
        at.variables.clear();
        at.variables.extend(own.reference.iter().map(|&value| Lane::splat(value)));
        for (index, variable) in
            layout.controls.iter().enumerate().filter_map(|(index, own)| Some((index, own.variable?)))
        {
            at.variables[variable] = Lane::from_fn(|lane| value(lane, index));
        }
        (at.conditions, self.blocks) = ([u64::MAX; LANES], self.blocks + 1);
        let done = self.schedule.stages.expand(self.stage, Mask::ALL, at);
        let (score, rows) =
            (self.guide.score(self.stage, &at.outputs), &at.outputs[at.outputs.len() - own.rows.len()..]);
        let fixed = own
            .rows
            .iter()
            .zip(rows)
            .zip(&layout.is_stateless)
            .filter(|((row, _), is_stateless)| row.is_hard && **is_stateless);
        let is_barred =
            fixed.fold(Mask::NONE, |barred, ((row, value), _)| barred | Lane::ZERO.below(row.excess(*value)));
        let hamiltonian = score.cost + score.linear + score.soft_penalty;
        ((done & hamiltonian.finite()).select(hamiltonian, Lane::splat(f64::INFINITY)), is_barred & done)
    }

    /// The same levels with the continuous values that cost least, one control at a time, if that is a gain.
    fn cheapest(&mut self, mode: &Mode, hamiltonian: f64) -> Option<Mode> {
        let (mut best, mut least) = (Mode { has_feedback: false, ..mode.clone() }, hamiltonian);

        for control in mode.continuous().filter(|_| self.stage > 0).collect::<Vec<usize>>() {
            let (mut low, mut high) = mode.reach(control);
            for _ in 0..ROUNDS {
                let (first, step) = (low, (high - low) / (LANES - 1) as f64);
                let value = |lane: usize| first + step * lane as f64;
                let found = self.try_values(|lane, at| if at == control { value(lane) } else { best.values[at] }).0;
                let lane = (0..LANES).min_by(|&a, &b| found[a].total_cmp(&found[b]))?;
                if found[lane] < least - self.guide.least_cost {
                    (best.values[control], least) = (value(lane), found[lane]);
                }
                (low, high) = (value(lane.saturating_sub(1)), value((lane + 1).min(LANES - 1)));
            }
        }
        (least < hamiltonian).then_some(best)
    }

    pub fn find(&mut self) -> Vec<Mode> {
        let (controls, own) = (&self.schedule.layout.stages[self.stage].controls, &self.guide.stages[self.stage]);
        let choices = choices(controls, own, &self.guide.dims.bounds[self.guide.dims.stages[self.stage].variables()]);

        let count: usize = choices.iter().map(Vec::len).product();
        let levels = |number: usize| {
            let picks = choices.iter().scan(number, |rest, levels| {
                Some(levels[std::mem::replace(rest, *rest / levels.len()) % levels.len()])
            });
            picks.collect()
        };
        let all: Vec<Mode> = (0..count).map(|number| respond(controls, own, levels(number))).collect();
        let mut ranked: Vec<(f64, bool, Mode)> = Vec::new();
        for block in all.chunks(LANES) {
            let (hamiltonian, is_barred) =
                self.try_values(|lane, control| block[lane.min(block.len() - 1)].values[control]);
            ranked.extend(
                block.iter().enumerate().map(|(lane, mode)| (hamiltonian[lane], is_barred.has(lane), mode.clone())),
            );
        }
        if ranked.iter().any(|(_, is_barred, _)| !is_barred) {
            ranked.retain(|(_, is_barred, _)| !is_barred);
        }
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        ranked.truncate(MOST_MODES);
        let cheaper: Vec<Mode> =
            ranked.iter().filter_map(|(hamiltonian, _, mode)| self.cheapest(mode, *hamiltonian)).collect();
        ranked.into_iter().map(|(.., mode)| mode).chain(cheaper).collect()
    }
}
