//! Puts each scenario of a link in a lane, and connects what it reads and what it hands on.

use super::{Electrician, GivenLane, Parts, Unit, side_by_side};
use crate::expr::{Lane, Mask};
use crate::model::{Blend, Model};
use crate::ocp::multiple_shooting::block::Block;
use crate::ocp::multiple_shooting::grid::feeds;
use crate::ocp::multiple_shooting::stage_function::{Argument, Kind, Value};
use crate::optim::Link;

impl Electrician<'_> {
    /// Gives one scenario of a link a lane, with its arguments, states and cost connected.
    pub(super) fn seat(&mut self, index: usize, link: &Link, scenario: usize) -> (usize, usize) {
        let (model, station, Parts { plan, stops, planned, units, .. }) =
            (self.model, self.station(index), &self.parts);
        let (plan, stops, planned, units, own) = (*plan, *stops, *planned, *units, scenario * units.len());
        if self.wiring.blocks.last().is_none_or(|block| block.kind != station.kind || block.lanes == Mask::ALL) {
            self.wiring.blocks.push(Block::empty(model, station));
        }
        // Each argument is a variable in some unit, or else a position in the plan.
        let state = |i: usize| Ok((units[i], link.variable + own + i));
        let unknown = |index: usize| Ok((self.wiring.unknowns[index].unit, self.copy(index)));
        let in_plan = |at: usize| match planned[at].filter(|&found| self.wiring.unknowns[found].life.1 >= index) {
            Some(found) => unknown(found),
            None => Err(at),
        };
        let piece = |feed: usize| stops.piece(model, feed, plan, index);
        let source = |argument: &Argument| match *argument {
            Argument::State(i) => state(i),
            Argument::Capture(i) => state(model.states.len() + i),
            Argument::Planned(_, at) => in_plan(at),
            Argument::FinalTime => in_plan(model.layout.ends),
            Argument::Level(i) => in_plan(piece(i).ends.0),
            Argument::NextLevel(i) => in_plan(piece(i).ends.1),
            Argument::Lift(lift) => unknown(self.lifts[&(scenario, lift)]),
            Argument::Peak(watch) => unknown(self.peaks[&(scenario, watch)]),
        };
        let sources: Vec<Result<(Unit, usize), usize>> = station.arguments.iter().map(source).collect();
        let seat =
            (self.wiring.blocks.len() - 1, self.wiring.blocks[self.wiring.blocks.len() - 1].lanes.into_iter().count());
        let (block, stop) = (&mut self.wiring.blocks[seat.0], index.clamp(1, stops.intervals()));
        block.lanes |= Mask::only(seat.1);
        // The lanes after it repeat it until they get a link of their own, which keeps NaN out of them.
        let rest = Mask::from_fn(|lane| lane >= seat.1);
        block.links[seat.1..].fill(index);
        block.scenarios[seat.1..].fill(scenario);
        block.interval.0.set(rest, Lane::splat(stops.times[stop - 1]));
        block.interval.1.set(rest, Lane::splat(stops.times[stop]));
        for (feed, (since, until)) in feeds(model).map(|(feed, _)| (feed, piece(feed).times)) {
            block.node_times[feed].0.set(rest, Lane::splat(since));
            block.node_times[feed].1.set(rest, Lane::splat(until));
        }
        for (argument, (tap, source)) in block.arguments.iter_mut().zip(sources).enumerate() {
            let (unit, variable) = source.unwrap_or_else(|at| (Unit { origin: plan.0[at], scale: 0.0 }, 0));
            self.wiring.given_lanes.extend(source.err().map(|planned| GivenLane {
                block: seat.0,
                argument,
                lane: seat.1,
                planned,
            }));
            tap.at[seat.1..].fill(variable as u32);
            tap.origin.set(rest, Lane::splat(unit.origin));
            tap.scale.set(rest, Lane::splat(unit.scale));
            tap.lanes |= if source.is_ok() { Mask::only(seat.1) } else { Mask::NONE };
        }
        self.hand_on(index, link, scenario, seat);
        seat
    }

    /// Connects a scenario's next states and its cost.
    fn hand_on(&mut self, index: usize, link: &Link, scenario: usize, seat: (usize, usize)) {
        let (model, station, plan, units) = (self.model, self.station(index), self.parts.plan, self.parts.units);
        let (first, states) = (scenario * units.len(), model.states.len());
        let share = match &model.blend {
            Blend::Shares(shares) if side_by_side(model) > 1 => shares[scenario],
            _ => 1.0,
        };
        let mut is_kept = vec![station.kind == Kind::Interval; units.len()];
        for (position, value) in station.values.iter().enumerate() {
            let (own, known) = match *value {
                Value::State(i) if station.kind == Kind::Start => (i, Some(model.layout.state + i)),
                Value::State(i) => (i, None),
                Value::Capture(i) if self.parts.stops.captures[i].max(1) == index => {
                    let is_initial = model.captures[i].time.is_none();
                    (states + i, is_initial.then_some(model.layout.past.captures.start + i))
                }
                Value::Cost if self.worst.is_some() => {
                    self.connect(
                        seat,
                        position,
                        link.output + first + units.len() - 1,
                        1.0 / units[units.len() - 1].scale,
                    );
                    continue;
                }
                Value::Cost | Value::Reading(Model::COST) if self.worst.is_none() => {
                    self.connect(seat, position, link.cost(), share);
                    continue;
                }
                _ => continue,
            };
            let (Unit { origin, scale }, output) = (units[own], link.output + first + own);
            is_kept[own] = false;
            if let Some(planned) = known.filter(|&at| !plan.0[at].is_nan()) {
                self.give(output, planned, units[own]);
            } else {
                self.wiring.constants[output] = -origin / scale;
                self.connect(seat, position, output, 1.0 / scale);
            }
        }
        let kept = (first..).zip(is_kept).filter(|(_, is_kept)| *is_kept);
        self.wiring.terms.extend(kept.map(|(at, _)| (link.output + at, link.variable + at, 1.0)));
    }
}
