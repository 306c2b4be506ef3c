//! Lays a plan out as a chain.
//!
//! A link's states are each scenario's own, then the unknowns that an earlier link chose and this or a later one still
//! needs. So a variable, a final time or a line's last node only makes the stages wider.

mod lanes;
mod rows;

use super::block::Block;
use super::grid::Stops;
use super::stage_function::{Argument, Course, Kind, Station, Value, bounded_watches, courses};
use crate::expr::Mask;
use crate::model::{Blend, Model, Part, Plan};
use crate::ocp::objective::Judge;
use crate::optim::Links;
use std::collections::HashMap;

/// An unknown that bounds others from above may be this many times its scale.
const EPIGRAPH_REACH: f64 = 100.0;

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

    fn give(&mut self, output: usize, planned: usize, unit: Unit) {
        self.wiring.givens.push(Given { output, planned, unit, term: unit.variable(self.parts.plan.0[planned]) });
    }

    fn connect(&mut self, (block, lane): (usize, usize), value: usize, output: usize, scale: f64) {
        let tap = &mut self.wiring.blocks[block].values[value];
        (tap.at[lane], tap.scale[lane], tap.lanes) = (output as u32, scale, tap.lanes | Mask::only(lane));
    }
}
