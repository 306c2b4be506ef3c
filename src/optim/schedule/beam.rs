//! One pass of the beam search: extends each kept schedule by each mode of the next stage, and keeps the most promising.

use super::guide::Guide;
use super::modes::Mode;
use super::selection::{Candidates, Selection};
use crate::expr::{LANES, Lane, Mask};
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::nlp::{Dwell, Expansion, Schedule, StageLayout, StateRole};
use crate::optim::oracle::Oracle;
use std::collections::HashSet;

/// Ranking and sorting one extension takes about this work.
const WORK_PER_EXTENSION: f64 = 80.0;
/// Discrete states are told apart to this many steps in a unit.
const STEPS_PER_UNIT: f64 = 1e6;

/// The level that a signal with a dwell time has, and the first stage in which it may change.
#[derive(Clone, Copy)]
struct Run {
    rank: Option<i64>,
    free_from: usize,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// So far, with the penalties.
    cost: f64,
    is_lost: bool,
    conditions: u64,
    parent: usize,
    /// A hash of the levels so far.
    levels: u64,
}

/// Partial schedules that end at one stage.
#[derive(Default)]
struct Layer {
    nodes: Vec<Node>,
    /// For each: the states that it hands on, then the values of the layout's controls.
    rows: Vec<f64>,
    stride: usize,
    runs: Vec<Run>,
    /// The cost so far with the costates' cost to go, and the same with the curvature's.
    bounds: Vec<f64>,
    ranks: Vec<f64>,
    classes: Vec<u64>,
}

/// For each kept node of a stage, its parent and its controls.
struct Choices {
    parents: Vec<u32>,
    values: Vec<f64>,
}

/// A whole schedule.
pub struct Candidate {
    pub point: Vec<f64>,
    /// With its penalties.
    pub cost: f64,
    pub is_lost: bool,
}

pub struct Pass {
    /// The cheapest first. No two have the same levels.
    pub candidates: Vec<Candidate>,
    pub has_overflowed: bool,
}

pub struct Beam<'b, 'a> {
    schedule: &'b mut Schedule<'a>,
    guide: &'b Guide,
    modes: &'b [Vec<Mode>],
    kept: Layer,
    extended: Layer,
    history: Vec<Choices>,
    selection: Selection,
    at: Expansion,
    /// For each dwell time, the first stage in which a level that begins in the present one may end.
    releases: Vec<usize>,
}

fn hash(hash: u64, value: u64) -> u64 {
    (hash.rotate_left(29) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn first_stage_from(stages: &[StageLayout], time: f64) -> usize {
    stages.partition_point(|stage| stage.start < time)
}

impl Layer {
    fn clear(&mut self, stride: usize) {
        self.nodes.clear();
        self.rows.clear();
        self.runs.clear();
        self.bounds.clear();
        self.ranks.clear();
        self.classes.clear();
        self.stride = stride;
    }
}

impl<'b, 'a> Beam<'b, 'a> {
    pub fn new(schedule: &'b mut Schedule<'a>, guide: &'b Guide, modes: &'b [Vec<Mode>]) -> Beam<'b, 'a> {
        let run = |dwell: &Dwell| Run {
            rank: dwell.running.map(|(rank, _)| rank),
            free_from: dwell
                .running
                .map_or(0, |(_, since)| first_stage_from(&schedule.layout.stages, since + dwell.least)),
        };
        let (runs, first) =
            (schedule.layout.dwells.iter().map(run).collect(), Node { conditions: u64::MAX, ..Node::default() });
        let kept = Layer { nodes: vec![first], runs, ranks: vec![0.0], ..Layer::default() };
        let (extended, history, selection, at, releases) = Default::default();
        Beam { schedule, guide, modes, kept, extended, history, selection, at, releases }
    }

    /// Whether a node's dwell times allow a mode.
    fn allows(&self, stage: usize, node: usize, mode: &Mode) -> bool {
        let runs = &self.kept.runs[node * self.releases.len()..];
        let mut levels = self.schedule.layout.stages[stage].controls.iter().zip(&mode.levels);
        levels.all(|(control, level)| {
            control.dwell.is_none_or(|own| runs[own].free_from <= stage || runs[own].rank == Some(level.rank))
        })
    }

    /// Extends up to sixteen nodes by one mode.
    fn extend(&mut self, stage: usize, (first, count): (usize, usize), mode: &Mode) {
        let lanes =
            Mask::from_fn(|lane| lane < count && (self.releases.is_empty() || self.allows(stage, first + lane, mode)));
        if lanes.none() {
            return;
        }
        let (dims, controls) = (&self.guide.dims.stages[stage], &self.schedule.layout.stages[stage].controls);
        let node = |lane: usize| first + lane.min(count - 1);
        mode.apply(controls, &self.guide.stages[stage], dims.states, &mut self.at.variables);
        self.at.conditions = std::array::from_fn(|lane| self.kept.nodes[node(lane)].conditions);
        let done = self.schedule.stages.expand(stage, lanes, &mut self.at);
        let score = self.guide.score(stage, &self.at.outputs);
        let cost = Lane::from_fn(|lane| self.kept.nodes[node(lane)].cost) + score.cost + score.penalty;
        let rank = cost + score.linear + self.guide.pull(stage, &self.at.outputs);
        let levels = mode.levels.iter().fold(1, |all, level| hash(all, level.rank as u64));
        for lane in done & rank.finite() {
            let is_lost = self.kept.nodes[node(lane)].is_lost || score.breach[lane] > 0.0;
            self.extended.nodes.push(Node {
                cost: cost[lane],
                is_lost,
                conditions: self.at.conditions[lane],
                parent: node(lane),
                levels: hash(self.kept.nodes[node(lane)].levels, levels),
            });
            self.extended.bounds.push(cost[lane] + score.linear[lane]);
            self.extended.ranks.push(rank[lane]);
            self.add_states(stage, lane, mode);
        }
    }

    /// Completes the node that was added last.
    fn add_states(&mut self, stage: usize, lane: usize, mode: &Mode) {
        let (Layer { nodes, rows, runs, classes, .. }, at, count) = (&mut self.extended, &self.at, self.releases.len());
        let (layout, node) = (&self.schedule.layout.stages, nodes[nodes.len() - 1]);
        let mut class = hash(1, node.conditions);
        for (state, role) in at.outputs.iter().zip(layout.get(stage + 1).iter().flat_map(|next| &next.states)) {
            rows.push(state[lane]);
            if matches!(role, StateRole::Discrete | StateRole::Count) {
                class = hash(class, (state[lane] * STEPS_PER_UNIT).round() as i64 as u64);
            }
        }
        runs.extend_from_slice(&self.kept.runs[node.parent * count..][..count]);
        let own = runs.len() - count;
        for (control, level) in layout[stage].controls.iter().zip(&mode.levels) {
            rows.push(control.variable.map_or(0.0, |variable| at.variables[variable][lane]));
            let Some(dwell) = control.dwell.filter(|&dwell| runs[own + dwell].rank != Some(level.rank)) else {
                continue;
            };
            let free_from = if runs[own + dwell].rank.is_some() { self.releases[dwell] } else { 0 };
            runs[own + dwell] = Run { rank: Some(level.rank), free_from };
        }
        for run in &runs[own..] {
            class = hash(hash(class, run.rank.unwrap_or(0) as u64), run.free_from.saturating_sub(stage + 1) as u64);
        }
        classes.push(class);
    }

    fn extend_all(&mut self, stage: usize) {
        let (dims, layout) = (self.guide.dims.stages[stage], &self.schedule.layout);
        self.releases.clear();
        self.releases.extend(
            layout
                .dwells
                .iter()
                .map(|dwell| first_stage_from(&layout.stages, layout.stages[stage].start + dwell.least)),
        );
        self.extended.clear(dims.next + layout.stages[stage].controls.len());
        self.at.variables.resize(dims.size, Lane::ZERO);
        for first in (0..self.kept.nodes.len()).step_by(LANES) {
            let count = LANES.min(self.kept.nodes.len() - first);
            for mode in &self.modes[stage] {
                // An expansion may raise a state that is an epigraph.
                for (state, variable) in self.at.variables[..dims.states].iter_mut().enumerate() {
                    *variable =
                        Lane::from_fn(|lane| self.kept.rows[(first + lane.min(count - 1)) * self.kept.stride + state]);
                }
                self.extend(stage, (first, count), mode);
            }
        }
    }

    /// Leaves in `selection.kept` the extensions that are not lost, or all if all are, and whose bound is within `margin`.
    fn screen(&mut self, margin: f64) {
        let (Layer { nodes, bounds, .. }, kept) = (&self.extended, &mut self.selection.kept);
        let are_lost = nodes.iter().all(|node| node.is_lost);
        kept.clear();
        kept.extend((0..nodes.len()).filter(|&index| nodes[index].is_lost == are_lost));
        let least = kept.iter().map(|&index| bounds[index]).fold(f64::INFINITY, f64::min);
        kept.retain(|&index| bounds[index] <= least + margin);
    }

    fn thin(&mut self, stage: usize, width: usize) {
        let (Layer { rows, stride, ranks, classes, .. }, roles) =
            (&self.extended, &self.schedule.layout.stages[stage + 1].states);
        let coordinates: Vec<usize> = (0..roles.len()).filter(|&state| roles[state] == StateRole::Continuous).collect();

        let all = Candidates { rows, stride: *stride, coordinates: &coordinates, ranks, classes };
        self.selection.thin(&all, width, self.guide.least_cost);
    }

    fn keep(&mut self, stage: usize) {
        let (from, to, count) = (&self.extended, &mut self.kept, self.releases.len());
        let (states, mut choices) =
            (self.guide.dims.stages[stage].next, Choices { parents: Vec::new(), values: Vec::new() });
        to.clear(states);
        for &index in &self.selection.kept {
            let (own, controls) = from.rows[index * from.stride..][..from.stride].split_at(states);
            to.nodes.push(from.nodes[index]);
            to.rows.extend_from_slice(own);
            to.runs.extend_from_slice(&from.runs[index * count..][..count]);
            to.ranks.push(from.ranks[index]);
            choices.parents.push(from.nodes[index].parent as u32);
            choices.values.extend_from_slice(controls);
        }
        self.history.push(choices);
    }

    /// The point that a kept node of the last stage stands for.
    fn point(&self, mut node: usize) -> Vec<f64> {
        let mut variables = vec![0.0; self.guide.dims.end().variable];
        for (stage, choices) in self.history.iter().enumerate().rev() {
            let (dims, controls) = (&self.guide.dims.stages[stage], &self.schedule.layout.stages[stage].controls);
            variables[dims.variable..][..dims.size].copy_from_slice(&self.guide.stages[stage].reference);
            for (control, &value) in controls.iter().zip(&choices.values[node * controls.len()..]) {
                control.variable.into_iter().for_each(|at| variables[dims.variable + at] = value);
            }
            node = choices.parents[node] as usize;
        }
        (self.schedule.place)(&variables)
    }

    /// Keeps `width` nodes of each stage, and none whose bound is more than `margin` above the least.
    pub fn run(mut self, oracle: &mut Oracle, width: usize, margin: f64) -> Budgeted<Pass> {
        let (last, mut unpaid) = (self.modes.len() - 1, 0);
        for stage in 0..=last {
            self.extend_all(stage);
            unpaid += self.extended.nodes.len();
            oracle.add_work(
                self.schedule.stages.nlp().take_work() + WORK_PER_EXTENSION * self.extended.nodes.len() as f64,
            );
            oracle.spend((unpaid / last) as u64)?;
            unpaid %= last;
            self.screen(if stage < last { margin } else { f64::INFINITY });
            // The boundary constraints get all that there is to choose from.
            if stage + 1 < last {
                self.thin(stage, width);
            }

            self.keep(stage);
        }
        let mut order: Vec<usize> = (0..self.kept.nodes.len()).collect();
        order.sort_by(|&a, &b| self.kept.ranks[a].total_cmp(&self.kept.ranks[b]));
        let mut seen = HashSet::new();
        order.retain(|&node| seen.insert(self.kept.nodes[node].levels));
        let candidate = |&node: &usize| Candidate {
            point: self.point(node),
            cost: self.kept.ranks[node],
            is_lost: self.kept.nodes[node].is_lost,
        };
        Ok(Pass {
            candidates: order.iter().take(LANES).map(candidate).collect(),
            has_overflowed: self.selection.has_overflowed,
        })
    }
}
