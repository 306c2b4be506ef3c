//! Puts each scenario of a stage in a lane, and connects what it reads and what it hands on.

use super::{Assembler, GivenLane, Parts, Unit, side_by_side};
use crate::expr::{Lane, Mask};
use crate::model::Layout;
use crate::model::{Model, RiskMeasure};
use crate::ocp::multiple_shooting::block::Block;
use crate::ocp::multiple_shooting::grid::feeds;
use crate::ocp::multiple_shooting::stage_function::{Argument, Kind, Value};
use crate::optim::StageDims;

impl Assembler<'_> {
    /// Each argument is a variable in some unit, or else a position in the plan.
    fn sources(&self, index: usize, stage: &StageDims, scenario: usize) -> Vec<Result<(Unit, usize), usize>> {
        let (model, function, Parts { plan, grid, planned, units, .. }) =
            (self.model, self.function(index), &self.parts);
        let own = scenario * units.len();
        let state = |i: usize| Ok((units[i], stage.variable + own + i));
        let unknown = |index: usize| Ok((self.assembly.unknowns[index].unit, self.copy(index)));
        let in_plan = |at: usize| match planned[at].filter(|&found| self.assembly.unknowns[found].life.1 >= index) {
            Some(found) => unknown(found),
            None => Err(at),
        };
        let piece = |feed: usize| grid.piece(model, feed, plan, index);
        let source = |argument: &Argument| match *argument {
            Argument::State(i) => state(i),
            Argument::Capture(i) => state(model.states.len() + i),
            Argument::Planned(_, at) => in_plan(at),
            Argument::FinalTime => in_plan(model.layout.ends + if model.ends_at_an_event() { scenario } else { 0 }),
            Argument::Elapsed => self.assembly.durations().map_or(Err(0), |sum| unknown(sum.total)),
            Argument::Duration => self
                .assembly
                .durations()
                .and_then(|sum| sum.addends[index].first())
                .map_or(Err(0), |own| unknown(own.unknown)),
            Argument::Tail => {
                let tail = self.parts.tails[scenario % self.parts.tails.len()];
                tail.filter(|_| index >= grid.intervals()).map_or(Err(Layout::START), unknown)
            }
            Argument::Level(i) => in_plan(piece(i).ends.0),
            Argument::NextLevel(i) => in_plan(piece(i).ends.1),
            Argument::Lift(lift) => unknown(self.lifts[&(scenario, lift)]),
            Argument::Weight(leaf) => unknown(self.weights[&leaf]),
            Argument::Peak(watch) => unknown(self.peaks[&(scenario, watch)]),
        };
        function.arguments.iter().map(source).collect()
    }

    /// Gives one scenario of a stage a lane, with its arguments, states and cost connected.
    pub(super) fn assign_lane(&mut self, index: usize, stage: &StageDims, scenario: usize) -> (usize, usize) {
        let (model, function, plan, grid) = (self.model, self.function(index), self.parts.plan, self.parts.grid);
        if self.assembly.blocks.last().is_none_or(|block| block.kind != function.kind || block.lanes == Mask::ALL) {
            self.assembly.blocks.push(Block::empty(model, function));
        }
        let (sources, piece) =
            (self.sources(index, stage, scenario), |feed: usize| grid.piece(model, feed, plan, index));
        let slot = (
            self.assembly.blocks.len() - 1,
            self.assembly.blocks[self.assembly.blocks.len() - 1].lanes.into_iter().count(),
        );
        let (block, grid_node) = (&mut self.assembly.blocks[slot.0], index.clamp(1, grid.intervals()));
        block.lanes |= Mask::only(slot.1);
        // The lanes after it repeat it until they get a stage of their own, which keeps NaN out of them.
        let rest = Mask::from_fn(|lane| lane >= slot.1);
        block.stages[slot.1..].fill(index);
        block.scenarios[slot.1..].fill(scenario);
        block.interval.0.set(rest, Lane::splat(grid.times[grid_node - 1]));
        block.interval.1.set(rest, Lane::splat(grid.times[grid_node]));
        for (feed, (since, until)) in feeds(model).map(|(feed, _)| (feed, piece(feed).times)) {
            block.node_times[feed].0.set(rest, Lane::splat(since));
            block.node_times[feed].1.set(rest, Lane::splat(until));
        }
        for (argument, (connection, source)) in block.arguments.iter_mut().zip(sources).enumerate() {
            let (unit, variable) = source.unwrap_or_else(|at| (Unit { origin: plan.numbers[at], scale: 0.0 }, 0));
            self.assembly.given_lanes.extend(source.err().map(|planned| GivenLane {
                block: slot.0,
                argument,
                lane: slot.1,
                planned,
            }));
            connection.at[slot.1..].fill(variable as u32);
            connection.origin.set(rest, Lane::splat(unit.origin));
            connection.scale.set(rest, Lane::splat(unit.scale));
            connection.lanes |= if source.is_ok() { Mask::only(slot.1) } else { Mask::NONE };
        }
        self.hand_on(index, stage, scenario, slot);
        slot
    }

    /// Connects a scenario's next states and its cost.
    fn hand_on(&mut self, index: usize, stage: &StageDims, scenario: usize, slot: (usize, usize)) {
        let (model, function, plan, units) = (self.model, self.function(index), self.parts.plan, self.parts.units);
        let (first, states) = (scenario * units.len(), model.states.len());
        let share = match &model.cost.risk {
            RiskMeasure::Shares(shares) if side_by_side(model) > 1 => shares[scenario],
            _ => 1.0,
        };
        let mut is_kept = vec![function.kind == Kind::Interval; units.len()];
        for (position, value) in function.values.iter().enumerate() {
            let (own, known) = match *value {
                Value::State(i) if function.kind == Kind::Start => (i, Some(model.layout.state + i)),
                Value::State(i) => (i, None),
                Value::Capture(i) if self.parts.grid.captures[i].max(1) == index => {
                    let is_initial = model.outputs.captures[i].time.is_none();
                    (states + i, is_initial.then_some(model.layout.past.captures.start + i))
                }
                Value::Cost if self.worst.is_some() => {
                    self.connect(
                        slot,
                        position,
                        stage.output + first + units.len() - 1,
                        1.0 / units[units.len() - 1].scale,
                    );
                    continue;
                }
                Value::Cost | Value::Reading(Model::COST) if self.worst.is_none() => {
                    self.connect(slot, position, stage.cost(), share);
                    continue;
                }
                _ => continue,
            };
            let (Unit { origin, scale }, output) = (units[own], stage.output + first + own);
            is_kept[own] = false;
            if let Some(planned) = known.filter(|&at| !plan.numbers[at].is_nan()) {
                self.give(output, planned, units[own]);
            } else {
                self.assembly.constants[output] = -origin / scale;
                self.connect(slot, position, output, 1.0 / scale);
            }
        }
        let kept = (first..).zip(is_kept).filter(|(_, is_kept)| *is_kept);
        self.assembly.terms.extend(kept.map(|(at, _)| (stage.output + at, stage.variable + at, 1.0)));
    }
}
