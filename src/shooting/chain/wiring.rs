//! Lays a plan out as a chain.
//!
//! A link's states are each scenario's own, then the unknowns that an earlier link chose and this or a later one still
//! needs. So a variable, a final time or a line's last node only makes the stages wider.

use super::block::Block;
use super::station::{Argument, Course, Kind, Station, Value, bounded_watches, courses};
use super::stops::{Stops, feeds, is_gridded};
use crate::expr::{Lane, Mask};
use crate::mads::{Link, Links};
use crate::model::{Blend, Model, Part, Plan, TOLERANCE};

use crate::shooting::Judge;
use std::collections::HashMap;

/// An unknown that bounds others from above may be this many times its scale.
const EPIGRAPH_REACH: f64 = 100.0;
/// Inequalities aim this far into their tolerance, so that one which the start only just meets has an inside.
const LEEWAY: f64 = 1e-7;

/// A quantity is `origin + scale * variable`.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    pub origin: f64,
    pub scale: f64,
}

impl Unit {
    pub fn value(self, variable: f64) -> f64 {
        self.origin + self.scale * variable
    }

    pub fn variable(self, value: f64) -> f64 {
        (value - self.origin) / self.scale
    }
}

#[derive(Clone)]
pub struct Unknown {
    pub unit: Unit,
    pub bounds: (f64, f64),
    pub value: f64,
    pub life: (usize, usize),
    /// Its position in the plan, unless it is an epigraph.
    pub planned: Option<usize>,
    /// Its position among the variables, in each link of its life.
    pub copies: Vec<usize>,
    /// For an epigraph, the outputs that it must stay above.
    pub floors: Vec<usize>,
}

impl Unknown {
    fn epigraph(scale: f64, lower: f64, life: (usize, usize)) -> Unknown {
        let unit = Unit { origin: 0.0, scale: if scale > 0.0 && scale.is_finite() { scale } else { 1.0 } };
        Unknown {
            unit,
            bounds: (lower, EPIGRAPH_REACH),
            value: 0.0,
            life,
            planned: None,
            copies: Vec::new(),
            floors: Vec::new(),
        }
    }
}

/// What a chain is made from.
pub struct Parts<'p> {
    pub judge: Judge<'p>,
    pub plan: &'p Plan,
    pub stops: &'p Stops,
    pub stations: &'p [Station; 3],
    /// The plan's unknowns, and which stands at each position of the plan.
    pub unknowns: Vec<Unknown>,
    pub planned: &'p [Option<usize>],
    /// For each scenario's states: the model's, the captures, then the cost so far if the worst scenario counts.
    pub units: &'p [Unit],
}

pub struct Wiring {
    pub links: Links,
    pub blocks: Vec<Block>,
    pub unknowns: Vec<Unknown>,
    /// What the outputs are without the stations: constants, and terms of an output, a variable and a factor.
    pub constants: Vec<f64>,
    pub terms: Vec<(usize, usize, f64)>,
    /// The outputs, and the lanes of arguments, that follow numbers of the plan which are no unknowns.
    pub givens: Vec<Given>,
    pub given_lanes: Vec<GivenLane>,
}

/// A number of the plan, in this unit, that is added to an output.
pub struct Given {
    pub output: usize,
    pub planned: usize,
    pub unit: Unit,
    pub term: f64,
}

pub struct GivenLane {
    pub block: usize,
    pub argument: usize,
    pub lane: usize,
    pub planned: usize,
}

/// A constraint of one link: a scaled value of one scenario or none, plus unknowns times factors, plus a constant.
struct Row {
    source: Option<(usize, usize, f64)>,
    unknowns: Vec<(usize, f64)>,
    constant: f64,
    /// A position in the plan and its factor.
    given: Option<(usize, f64)>,
    is_equality: bool,
}

struct Electrician<'p> {
    parts: Parts<'p>,
    model: &'p Model,
    wiring: Wiring,
    courses: Vec<Course>,
    /// The part behind each reading and each watch, with where it aims.
    readings: HashMap<usize, (&'p Part, f64)>,
    watches: HashMap<usize, (&'p Part, f64)>,
    /// The epigraphs of each scenario's peaks, and of the present link's lifts.
    peaks: HashMap<(usize, usize), usize>,
    lifts: HashMap<(usize, usize), usize>,
    /// The worst cost or the threshold of a tail, and in a tail, each scenario's excess over it with its share.
    worst: Option<usize>,
    excesses: Vec<(usize, f64)>,
}

/// The scenarios in one chain. Those with inputs of their own each have a chain to themselves.
pub fn side_by_side(model: &Model) -> usize {
    if model.branches() > 1 { 1 } else { model.layout.scenarios }
}

/// Whether each scenario must carry its cost to the end, to be compared with the others there.
pub fn counts_the_worst(model: &Model) -> bool {
    side_by_side(model) > 1 && !matches!(model.blend, Blend::Shares(_)) && model.has_cost
}

impl Wiring {
    pub fn new(mut parts: Parts) -> Wiring {
        let (judge, unknowns) = (parts.judge, std::mem::take(&mut parts.unknowns));
        let (model, last) = (&judge.compiled.model, parts.stops.intervals() + 1);
        let wiring = Wiring {
            links: Links::default(),
            blocks: Vec::new(),
            unknowns,
            constants: Vec::new(),
            terms: Vec::new(),
            givens: Vec::new(),
            given_lanes: Vec::new(),
        };
        let (readings, watches, peaks, lifts) = Default::default();
        let mut electrician = Electrician {
            parts,
            model,
            wiring,
            courses: courses(model),
            readings,
            watches,
            peaks,
            lifts,
            worst: None,
            excesses: Vec::new(),
        };
        for constraint in &model.constraints {
            for part in &constraint.parts {
                let aimed = (part, judge.aim(constraint.tolerance));
                electrician.readings.insert(part.row, aimed);
                electrician.watches.extend(part.watch.map(|watch| (watch, aimed)));
            }
        }
        for watch in bounded_watches(model).filter(|&watch| !model.watches[watch].is_residual) {
            for scenario in 0..side_by_side(model) {
                let size = judge.gauge.watch_sizes.get(watch).copied().unwrap_or(1.0);
                electrician.peaks.insert((scenario, watch), electrician.wiring.unknowns.len());
                electrician.wiring.unknowns.push(Unknown::epigraph(size, -EPIGRAPH_REACH, (0, last)));
            }
        }
        if let Some(cost) = electrician.parts.units.last().filter(|_| counts_the_worst(model)) {
            electrician.worst = Some(electrician.wiring.unknowns.len());
            let bounds = (f64::NEG_INFINITY, f64::INFINITY);
            electrician.wiring.unknowns.push(Unknown { bounds, ..Unknown::epigraph(cost.scale, 0.0, (last, last)) });
            for &share in if let Blend::Tail(shares) = &model.blend { &shares[..] } else { &[] } {
                electrician.excesses.push((electrician.wiring.unknowns.len(), share.min(1.0)));
                electrician
                    .wiring
                    .unknowns
                    .push(Unknown { bounds: (0.0, f64::INFINITY), ..Unknown::epigraph(cost.scale, 0.0, (last, last)) });
            }
        }
        let mut births = vec![Vec::new(); last + 1];
        electrician.wiring.unknowns.iter().enumerate().for_each(|(index, unknown)| births[unknown.life.0].push(index));
        let mut carried = Vec::new();
        for (link, born) in births.into_iter().enumerate() {
            carried = electrician.wire(link, carried, born);
        }
        electrician.wiring
    }
}

impl<'p> Electrician<'p> {
    fn station(&self, link: usize) -> &'p Station {
        &self.parts.stations[usize::from(link > 0) + usize::from(link > self.parts.stops.intervals())]
    }

    /// Adds a link, and returns the unknowns that it hands on.
    fn wire(&mut self, index: usize, carried: Vec<usize>, mut born: Vec<usize>) -> Vec<usize> {
        let (station, scenarios, own) = (self.station(index), side_by_side(self.model), self.parts.units.len());
        for (scenario, argument) in
            (0..scenarios).flat_map(|scenario| station.arguments.iter().map(move |argument| (scenario, argument)))
        {
            if let Argument::Lift(lift) = *argument {
                let size = self.parts.judge.gauge.guard_sizes.get(lift).copied().unwrap_or(1.0);
                self.lifts.insert((scenario, lift), self.wiring.unknowns.len());
                born.push(self.wiring.unknowns.len());
                self.wiring.unknowns.push(Unknown::epigraph(size, 0.0, (index, index)));
            }
        }
        let rows = self.rows(index);
        let controls: Vec<(f64, f64)> = born.iter().map(|&unknown| self.wiring.unknowns[unknown].bounds).collect();
        let mut present = [carried, born].concat();
        let handed_on = present.iter().filter(|&&unknown| self.wiring.unknowns[unknown].life.1 > index).count();
        let next = if station.kind == Kind::Finish { 0 } else { scenarios * own + handed_on };
        let link =
            self.wiring.links.push(&controls, next, &rows.iter().map(|row| row.is_equality).collect::<Vec<bool>>());
        self.wiring.constants.resize(link.outputs().end, 0.0);
        for (at, &unknown) in (link.variable + link.size - present.len()..).zip(&present) {
            self.wiring.unknowns[unknown].copies.push(at);
        }
        present.retain(|&unknown| self.wiring.unknowns[unknown].life.1 > index);
        for (output, &unknown) in (link.output + scenarios * own..).zip(&present) {
            self.wiring.terms.push((output, self.copy(unknown), 1.0));
        }
        let lanes: Vec<(usize, usize)> = (0..scenarios).map(|scenario| self.seat(index, &link, scenario)).collect();
        for (output, row) in (link.cost() + 1..).zip(rows) {
            self.wiring.constants[output] = row.constant;
            if let Some((planned, factor)) = row.given {
                self.give(output, planned, Unit { origin: 0.0, scale: 1.0 / factor });
            }
            if let Some((scenario, value, scale)) = row.source {
                self.connect(lanes[scenario], value, output, scale);
                if station.values[value] == Value::Reading(Model::COST) {
                    self.wiring.terms.push((output, link.variable + (scenario + 1) * own - 1, 1.0));
                }
            }
            for (unknown, factor) in row.unknowns {
                self.wiring.terms.push((output, self.copy(unknown), factor));
                self.wiring.unknowns[unknown].floors.extend(row.source.map(|_| output));
            }
        }
        if station.kind == Kind::Finish {
            self.wiring.constants[link.cost()] -= self.parts.judge.gauge.cost_origin;
            for (unknown, share) in self.worst.map(|worst| (worst, 1.0)).into_iter().chain(self.excesses.clone()) {
                self.wiring.terms.push((
                    link.cost(),
                    self.copy(unknown),
                    share * self.wiring.unknowns[unknown].unit.scale,
                ));
            }
        }
        present
    }

    /// An unknown's position in the link being wired.
    fn copy(&self, unknown: usize) -> usize {
        self.wiring.unknowns[unknown].copies.last().copied().unwrap_or(0)
    }

    fn rows(&self, link: usize) -> Vec<Row> {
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

    fn give(&mut self, output: usize, planned: usize, unit: Unit) {
        self.wiring.givens.push(Given { output, planned, unit, term: unit.variable(self.parts.plan.0[planned]) });
    }

    fn connect(&mut self, (block, lane): (usize, usize), value: usize, output: usize, scale: f64) {
        let tap = &mut self.wiring.blocks[block].values[value];
        (tap.at[lane], tap.scale[lane], tap.lanes) = (output as u32, scale, tap.lanes | Mask::only(lane));
    }

    /// Gives one scenario of a link a lane, with its arguments, states and cost connected.
    fn seat(&mut self, index: usize, link: &Link, scenario: usize) -> (usize, usize) {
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
