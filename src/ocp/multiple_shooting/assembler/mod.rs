//! Lays a plan out as an NLP.
//!
//! A stage's states are each scenario's own, then the unknowns that an earlier stage chose and this or a later one still
//! needs. So a variable, a final time or a line's last node only makes the stages wider.

mod lanes;
mod modes;
mod rows;
mod sums;

use super::block::Block;
use super::grid::ShootingGrid;
use super::stage_function::{Argument, Kind, StageFunction, Value, WatchShape, bounded_watches, watch_shapes};
use crate::expr::Id;
use crate::expr::Mask;
use crate::model::{Model, Part, Plan, RiskMeasure};
use crate::ocp::objective::Objective;
use crate::optim::{Multiplier, OcpDims, StageDims};
use rows::Row;
use std::collections::HashMap;
use sums::{Sum, Summed};

/// An unknown that bounds others from above may be this many times its scale.
const EPIGRAPH_REACH: f64 = 100.0;

/// A free duration is at least this share of the horizon, so that it has a step whose length can be differenced.
pub const LEAST_DURATION: f64 = 1e-9;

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
    /// Its position among the variables, in each stage of its life.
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

/// What an NLP is made from.
pub struct Parts<'p> {
    pub objective: Objective<'p>,
    pub plan: &'p Plan,
    pub grid: &'p ShootingGrid,
    pub functions: &'p [StageFunction; 3],
    /// Which unknown stands at each position of the plan.
    pub planned: &'p [Option<usize>],
    /// With free switching, each stage's share of the horizon.
    pub durations: &'p [f64],
    /// With a final time for each scenario, the unknown for each one's tail. The earliest has none.
    pub tails: &'p [Option<usize>],
    /// For each scenario's states: the model's, the captures, then the cost so far if the worst scenario counts.
    pub units: &'p [Unit],
}

pub struct Assembly {
    pub dims: OcpDims,
    pub blocks: Vec<Block>,
    pub unknowns: Vec<Unknown>,
    /// What the outputs are without the stage functions: constants, and terms of an output, a variable and a factor.
    pub constants: Vec<f64>,
    pub terms: Vec<(usize, usize, f64)>,
    /// The outputs, and the lanes of arguments, that follow numbers of the plan which are no unknowns.
    pub givens: Vec<Given>,
    pub given_lanes: Vec<GivenLane>,
    /// The outputs that are parts of the model's constraints, each with the multiplier that a weight of 1 stands for.
    pub priced: Vec<(usize, Multiplier)>,
    sums: Vec<Sum>,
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

struct Assembler<'p> {
    parts: Parts<'p>,
    model: &'p Model,
    assembly: Assembly,
    watch_shapes: Vec<WatchShape>,
    /// The part behind each reading and each watch, with where it aims.
    readings: HashMap<usize, (&'p Part, f64)>,
    watches: HashMap<usize, (&'p Part, f64)>,
    /// The epigraphs of each scenario's peaks, and of the present stage's lifts.
    peaks: HashMap<(usize, usize), usize>,
    lifts: HashMap<(usize, usize), usize>,
    /// The present stage's unknown for each weight of a mode.
    weights: HashMap<Id, usize>,
    /// The worst cost or the threshold of a tail, and in a tail, each scenario's excess over it with its share.
    worst: Option<usize>,
    excesses: Vec<(usize, f64)>,
}

/// The scenarios in one NLP. Those with inputs of their own each have an NLP to themselves.
pub fn side_by_side(model: &Model) -> usize {
    if model.branches() > 1 { 1 } else { model.layout.scenarios }
}

/// Whether each scenario must carry its cost to the end, to be compared with the others there.
pub fn counts_the_worst(model: &Model) -> bool {
    side_by_side(model) > 1 && !matches!(model.cost.risk, RiskMeasure::Shares(_)) && model.cost.is_given
}

impl Assembly {
    /// `unknowns` are the plan's.
    pub fn new(parts: Parts, unknowns: Vec<Unknown>) -> Assembly {
        let objective = parts.objective;
        let (model, last) = (&objective.compiled.model, parts.grid.intervals() + 1);
        let assembly = Assembly {
            dims: OcpDims::default(),
            blocks: Vec::new(),
            unknowns,
            constants: Vec::new(),
            terms: Vec::new(),
            givens: Vec::new(),
            given_lanes: Vec::new(),
            priced: Vec::new(),
            sums: Vec::new(),
        };
        let (readings, watches, peaks, lifts, weights) = Default::default();
        let mut assembler = Assembler {
            parts,
            model,
            assembly,
            watch_shapes: watch_shapes(model),
            readings,
            watches,
            peaks,
            lifts,
            weights,
            worst: None,
            excesses: Vec::new(),
        };
        assembler.aim_constraints();
        assembler.add_epigraphs(last);
        assembler.add_variations(last);
        assembler.add_durations(last);
        let mut births = vec![Vec::new(); last + 1];
        assembler.assembly.unknowns.iter().enumerate().for_each(|(index, unknown)| births[unknown.life.0].push(index));
        let mut carried = Vec::new();
        for (stage, born) in births.into_iter().enumerate() {
            carried = assembler.add_stage(stage, carried, born);
        }
        assembler.assembly
    }
}

impl<'p> Assembler<'p> {
    fn aim_constraints(&mut self) {
        for constraint in &self.model.constraints {
            for part in &constraint.parts {
                let aimed = (part, self.parts.objective.aim(constraint.tolerance));
                self.readings.insert(part.row, aimed);
                self.watches.extend(part.watch.map(|watch| (watch, aimed)));
            }
        }
    }

    /// Those of the peaks, and of the worst cost or its tail.
    fn add_epigraphs(&mut self, last: usize) {
        let (model, unknowns) = (self.model, &mut self.assembly.unknowns);
        for watch in bounded_watches(model).filter(|&watch| !model.outputs.watches[watch].is_residual) {
            for scenario in 0..side_by_side(model) {
                let size = self.parts.objective.scaling.watch_sizes.get(watch).copied().unwrap_or(1.0);
                self.peaks.insert((scenario, watch), unknowns.len());
                unknowns.push(Unknown::epigraph(size, -EPIGRAPH_REACH, (0, last)));
            }
        }
        let Some(cost) = self.parts.units.last().filter(|_| counts_the_worst(model)) else { return };
        let above =
            |lower: f64| Unknown { bounds: (lower, f64::INFINITY), ..Unknown::epigraph(cost.scale, 0.0, (last, last)) };
        self.worst = Some(unknowns.len());
        unknowns.push(above(f64::NEG_INFINITY));
        for &share in if let RiskMeasure::Tail(shares) = &model.cost.risk { &shares[..] } else { &[] } {
            self.excesses.push((unknowns.len(), share.min(1.0)));
            unknowns.push(above(0.0));
        }
    }

    fn function(&self, stage: usize) -> &'p StageFunction {
        &self.parts.functions[usize::from(stage > 0) + usize::from(stage > self.parts.grid.intervals())]
    }

    /// Adds a stage, and returns the unknowns that it hands on.
    fn add_stage(&mut self, index: usize, carried: Vec<usize>, mut born: Vec<usize>) -> Vec<usize> {
        let (function, scenarios, own) = (self.function(index), side_by_side(self.model), self.parts.units.len());
        for (scenario, argument) in
            (0..scenarios).flat_map(|scenario| function.arguments.iter().map(move |argument| (scenario, argument)))
        {
            let Argument::Lift(lift) = *argument else { continue };
            if let Some(input) = self.model.hybrid.lifts[lift].variation {
                let sum = self.assembly.sums.iter().find(|sum| sum.of == Summed::Moves { lift, input });
                self.lifts.extend(sum.map(|sum| ((scenario, lift), sum.total)));
            } else {
                let scaling = self.parts.objective.scaling;
                let sizes = scaling.relaxed_guard_sizes.as_ref().filter(|_| self.model.forms.is_relaxed);
                let size = sizes.unwrap_or(&scaling.guard_sizes).get(lift).copied().unwrap_or(1.0);
                self.lifts.insert((scenario, lift), self.assembly.unknowns.len());
                born.push(self.assembly.unknowns.len());
                self.assembly.unknowns.push(Unknown::epigraph(size, 0.0, (index, index)));
            }
        }
        self.add_weights(index, &mut born);
        let rows = self.rows(index);
        let controls: Vec<(f64, f64)> = born.iter().map(|&unknown| self.assembly.unknowns[unknown].bounds).collect();
        let mut present = [carried, born].concat();
        let handed_on = present.iter().filter(|&&unknown| self.assembly.unknowns[unknown].life.1 > index).count();
        let next = if function.kind == Kind::Finish { 0 } else { scenarios * own + handed_on };
        let stage =
            self.assembly.dims.push(&controls, next, &rows.iter().map(|row| row.is_equality).collect::<Vec<bool>>());
        self.assembly.constants.resize(stage.outputs().end, 0.0);
        for (at, &unknown) in (stage.variable + stage.size - present.len()..).zip(&present) {
            self.assembly.unknowns[unknown].copies.push(at);
        }
        present.retain(|&unknown| self.assembly.unknowns[unknown].life.1 > index);
        for (output, &unknown) in (stage.output + scenarios * own..).zip(&present) {
            self.assembly.terms.push((output, self.copy(unknown), 1.0));
        }
        self.add_addends(index, stage.output + scenarios * own, &present);
        let lanes: Vec<(usize, usize)> =
            (0..scenarios).map(|scenario| self.assign_lane(index, &stage, scenario)).collect();
        for (output, row) in (stage.cost() + 1..).zip(rows) {
            self.add_row((index, &stage), &lanes, output, row);
        }
        if function.kind == Kind::Finish {
            self.assembly.constants[stage.cost()] -= self.parts.objective.scaling.cost_origin;
            for (unknown, share) in self.worst.map(|worst| (worst, 1.0)).into_iter().chain(self.excesses.clone()) {
                self.assembly.terms.push((
                    stage.cost(),
                    self.copy(unknown),
                    share * self.assembly.unknowns[unknown].unit.scale,
                ));
            }
        }
        present
    }

    /// `lanes` holds each scenario's block and lane.
    fn add_row(&mut self, (index, stage): (usize, &StageDims), lanes: &[(usize, usize)], output: usize, row: Row) {
        let function = self.function(index);
        self.assembly.constants[output] = row.constant;
        if let Some((planned, factor)) = row.given {
            self.give(output, planned, Unit { origin: 0.0, scale: 1.0 / factor });
        }
        if let Some((scenario, value, scale)) = row.source {
            self.connect(lanes[scenario], value, output, scale);
            if function.values[value] == Value::Reading(Model::COST) {
                self.assembly.terms.push((output, stage.variable + (scenario + 1) * self.parts.units.len() - 1, 1.0));
            }
        }
        if let Some((reading, value)) = row.reading {
            let within = row.source.and_then(|(_, value, _)| self.span(index, function.values[value]));
            let scenario = row.source.map_or(0, |(scenario, ..)| scenario);
            self.assembly.priced.push((output, Multiplier { scenario, row: reading, within, value }));
        }
        for (unknown, factor) in row.unknowns {
            self.assembly.terms.push((output, self.copy(unknown), factor));
            self.assembly.unknowns[unknown].floors.extend(row.source.map(|_| output));
        }
        row.floor_of.into_iter().for_each(|unknown| self.assembly.unknowns[unknown].floors.push(output));
    }

    /// The shares of the horizon over which a stage's value watches a signal.
    fn span(&self, index: usize, value: Value) -> Option<(f64, f64)> {
        let (grid, windows) = (self.parts.grid, self.parts.objective.compiled.shape.windows);
        let window = match value {
            Value::WatchAtStart(_) => 0,
            Value::WatchAtEnd(_) => windows - 1,
            Value::Window(_, window) => window,
            _ => return None,
        };
        let (since, length) = (grid.share(index - 1), (grid.share(index) - grid.share(index - 1)) / windows as f64);
        Some((since + length * window as f64, since + length * (window + 1) as f64))
    }

    /// An unknown's position in the stage being added.
    fn copy(&self, unknown: usize) -> usize {
        self.assembly.unknowns[unknown].copies.last().copied().unwrap_or(0)
    }

    fn give(&mut self, output: usize, planned: usize, unit: Unit) {
        self.assembly.givens.push(Given {
            output,
            planned,
            unit,
            term: unit.variable(self.parts.plan.numbers[planned]),
        });
    }

    fn connect(&mut self, (block, lane): (usize, usize), value: usize, output: usize, scale: f64) {
        let connection = &mut self.assembly.blocks[block].values[value];
        (connection.at[lane], connection.scale[lane], connection.lanes) =
            (output as u32, scale, connection.lanes | Mask::only(lane));
    }
}
