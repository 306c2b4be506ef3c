//! Where the horizon is cut into stages, and from which stage to which each unknown of the plan is needed.

use crate::expr::Id;
use crate::model::End;
use crate::model::{Input, Layout, Model, Plan, Scenario};
use crate::problem::InputKind;
use crate::sim::segment_start;
use std::ops::{Range, RangeInclusive};

/// Times closer than this share of the horizon are one.
const SAME_TIME: f64 = 1e-10;
/// A coarse grid has about this many intervals, which fill two blocks of lanes.
const COARSE_INTERVALS: usize = 32;

/// Stage 0 gives the initial state, stage k the interval that ends at `times[k]`, and the last one the final readings.
pub struct ShootingGrid {
    pub times: Vec<f64>,
    /// For each `initial` and `at`: the stop at which it is taken.
    pub captures: Vec<usize>,
    /// Above 1 on a coarse grid, where only one node in so many is an unknown.
    pub stride: usize,
}

/// The input whose switching times are free. A model with stages has no other grid beside it.
pub fn free_input(model: &Model) -> Option<usize> {
    model.inputs.iter().position(|input| input.free_switching)
}

/// Whether each scenario has a final time of its own. The inputs' grids then end at the earliest, and a last interval takes
/// each scenario on from there to its own.
pub fn has_tails(model: &Model) -> bool {
    matches!(model.end, End::Free(_)) && model.final_times() > 1
}

/// Whether the grid has an end that is hard to search for as it stands. In the preliminary form it stretches up to an end
/// event, so that no stage is empty, or ends before all the final times, so that any may prove the earliest.
pub fn has_preliminary_form(model: &Model) -> bool {
    let may_stretch = |input: &Input| input.until.is_none() && input.kind != InputKind::Polynomial;
    let is_plain =
        model.inputs.iter().all(may_stretch) && model.delays.inputs.is_empty() && model.layout.scenarios == 1;
    has_tails(model) || (model.ends_at_an_event() && is_plain && !model.has_discrete_unknowns())
}

/// The signals that are read from the plan piece by piece: the gridded inputs, then the delayed inputs. Each has its input.
pub fn feeds(model: &Model) -> impl Iterator<Item = (usize, &Input)> {
    (0..model.inputs.len() + model.delays.inputs.len())
        .map(|index| (index, feed(model, index).0))
        .filter(|(_, input)| input.is_gridded())
}

/// A feed's input, and the leaves for its level, its slope and the start of its piece.
pub fn feed(model: &Model, index: usize) -> (&Input, [Id; 3]) {
    match model.inputs.get(index).ok_or_else(|| &model.delays.inputs[index - model.inputs.len()]) {
        Ok(input) => (input, [input.level, input.slope, input.since]),
        Err(delayed_input) => {
            (&model.inputs[delayed_input.input], [delayed_input.level, delayed_input.slope, delayed_input.since])
        }
    }
}

/// What a stage reads of a feed: the positions in the plan of its two ends, and their times.
pub struct Piece {
    pub ends: (usize, usize),
    pub times: (f64, f64),
}

/// The stride of the coarse grid, if there is one. A limit on moves ties each node to its neighbour.
pub fn coarse_stride(model: &Model) -> Option<usize> {
    let gridded = || model.inputs.iter().filter(|input| input.is_gridded());
    let stride = gridded().map(Input::intervals).max()?.div_ceil(COARSE_INTERVALS);
    let is_free =
        |input: &Input| input.max_change.is_none() && !input.free_switching && input.intervals() >= 4 * stride;
    (stride > 1
        && model.external.is_none()
        && !model.ends_at_an_event()
        && model.delays.inputs.is_empty()
        && model.hybrid.timers.is_empty()
        && model.hybrid.variations.is_empty()
        && gridded().all(is_free))
    .then_some(stride)
}

impl ShootingGrid {
    pub fn new(model: &Model, scenario: &Scenario, plan: &Plan, stride: usize) -> Option<ShootingGrid> {
        let (start, end) = (plan.start(), model.earliest_end(plan));
        let when = |time: Option<_>| time.map_or(start, |node| model.constant_values(scenario, &[node])[0]);
        let captures: Vec<f64> = model.outputs.captures.iter().map(|capture| when(capture.time)).collect();
        let nodes = model
            .inputs
            .iter()
            .filter(|input| input.is_gridded())
            .flat_map(|input| plan.numbers[input.times.clone()].iter().step_by(stride));
        let segments = (1..model.layout.segments).map(|segment| segment_start(model, segment, start, end));
        let delayed_inputs = model.delays.inputs.iter().flat_map(|delayed_input| {
            let input = &model.inputs[delayed_input.input];
            (0..delayed_input.pieces(input)).map(move |piece| delayed_input.begins(input, plan, piece))
        });
        let same = SAME_TIME * (end - start);
        let mut times: Vec<f64> = nodes
            .chain(&captures)
            .copied()
            .chain(delayed_inputs)
            .chain(segments)
            .filter(|&time| start + same < time && time < end - same)
            .collect();
        times.extend([start, end]);
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, earlier| *later - *earlier <= same);
        times.extend(has_tails(model).then(|| end + (end - start) / times.len() as f64));
        let mut grid = ShootingGrid { times, captures: Vec::new(), stride };
        grid.captures = captures.into_iter().map(|time| grid.nearest(time)).collect();
        (end > start && end.is_finite()).then_some(grid)
    }

    pub fn intervals(&self) -> usize {
        self.times.len() - 1
    }

    /// The share of the horizon before a stop.
    pub fn share(&self, grid_node: usize) -> f64 {
        (self.times[grid_node] - self.times[0]) / (self.times[self.intervals()] - self.times[0])
    }

    pub fn nearest(&self, time: f64) -> usize {
        let after = self.times.partition_point(|&grid_node| grid_node < time).clamp(1, self.intervals());
        after - usize::from(time - self.times[after - 1] < self.times[after] - time)
    }

    /// The nodes of an input that a stage reads: one for a hold, and both ends for a line.
    pub fn nodes(&self, input: &Input, plan: &Plan, stage: usize) -> RangeInclusive<usize> {
        let stage = stage.clamp(1, self.intervals());
        let middle = (self.times[stage - 1] + self.times[stage]) / 2.0;
        let node = plan.numbers[input.times.clone()].partition_point(|&time| time <= middle).max(1) - 1;
        let node = node - node % self.stride;
        node..=(node + self.stride * usize::from(input.kind == InputKind::Linear)).min(input.nodes.len() - 1)
    }

    /// The nodes of a gridded input that a stage is the first to read, and that have a value before them to move from.
    pub fn moves(&self, input: &Input, plan: &Plan, stage: usize) -> Range<usize> {
        let has_previous = input.has_previous(plan);
        match stage {
            _ if stage == 0 || stage > self.intervals() => 0..0,
            1 => usize::from(!has_previous)..self.nodes(input, plan, 1).end() + 1,
            _ => self.nodes(input, plan, stage - 1).end() + 1..self.nodes(input, plan, stage).end() + 1,
        }
    }

    pub fn piece(&self, model: &Model, index: usize, plan: &Plan, stage: usize) -> Piece {
        let input = feed(model, index).0;
        let Some(delayed_input) =
            index.checked_sub(model.inputs.len()).map(|delayed_input| &model.delays.inputs[delayed_input])
        else {
            let ((first, last), times) =
                (self.nodes(input, plan, stage).into_inner(), &plan.numbers[input.times.clone()]);
            return Piece {
                ends: (input.values.start + first, input.values.start + last),
                times: (times[first], if last > first { times[last] } else { f64::INFINITY }),
            };
        };
        let stage = stage.clamp(1, self.intervals());
        let piece = delayed_input.piece_at(input, plan, (self.times[stage - 1] + self.times[stage]) / 2.0);
        Piece {
            ends: delayed_input.ends(input, piece),
            times: (delayed_input.begins(input, plan, piece), delayed_input.begins(input, plan, piece + 1)),
        }
    }

    /// For each position in the plan, the first and the last stage that need it. `outlives` tells whether a level is
    /// read at the final time.
    pub fn lives(&self, model: &Model, plan: &Plan, outlives: impl Fn(Id) -> bool) -> Vec<Option<(usize, usize)>> {
        let (mut lives, last) = (vec![None; model.layout.size], self.intervals() + 1);
        lives[Layout::VARIABLES..][..model.variables.len()].fill(Some((0, last)));
        lives[model.layout.ends] = Some((0, last));
        for input in model.planned_inputs() {
            let lives = &mut lives[input.values.clone()];
            if !input.is_gridded() {
                lives.fill(Some((0, last)));
                continue;
            }
            for stage in 1..last + usize::from(outlives(input.level)) {
                for node in <[usize; 2]>::from(self.nodes(input, plan, stage).into_inner()) {
                    lives[node] = Some((lives[node].map_or(stage, |life| life.0), stage));
                }
            }
            // A move is limited and counted in the stage that makes it.
            let is_counted = model.hybrid.variations.iter().any(|(own, _)| model.inputs[*own].values == input.values);
            for node in (1..lives.len()).filter(|_| input.max_change.is_some() || is_counted) {
                if let Some(((born, _), before)) = lives[node].zip(lives[node - 1].as_mut()) {
                    before.1 = before.1.max(born);
                }
            }
        }
        for (index, delayed_input) in (model.inputs.len()..).zip(&model.delays.inputs) {
            for stage in 1..last + usize::from(outlives(delayed_input.level)) {
                for at in <[usize; 2]>::from(self.piece(model, index, plan, stage).ends) {
                    lives[at] = lives[at].map(|life| (life.0, life.1.max(stage)));
                }
            }
        }
        lives
    }
}
