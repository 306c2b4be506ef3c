//! Simulates one stage from sixteen states at once, for the beam search.

use super::assembler::Assembly;
use super::block::Block;
use super::context::Basis;
use super::stage_function::Kind;
use super::stages::MultipleShooting;
use crate::expr::{LANES, Lane, Mask, simd};
use crate::halt::Halt;
use crate::optim::{Discretisation, Expansion, Form, OcpNlp, Origin, ScheduleNlp, Space, StageDims};
use crate::sim::{Accuracy, Stepping};
use std::ops::Range;

/// An unknown of one stage that must stay above some of its rows. All are counted from the stage's first.
struct Epigraph {
    variable: usize,
    rows: Vec<usize>,
    /// Its lower bound, if it is chosen here. One that is handed on can only rise.
    least: Option<f64>,
}

pub struct StageExpander<'a> {
    pub nlp: MultipleShooting<'a>,
    /// The outputs without the stage functions and the terms.
    constants: Vec<f64>,
    /// For each stage.
    epigraphs: Vec<Vec<Epigraph>>,
    /// The stage that is loaded: its terms, and its block for each scenario.
    stage: Option<usize>,
    terms: Range<usize>,
    blocks: Vec<Block>,
    /// The step that the integrator would have taken next.
    step: f64,
}

fn epigraphs(assembly: &Assembly) -> Vec<Vec<Epigraph>> {
    let (unknowns, stages) = (&assembly.unknowns, &assembly.dims.stages);
    let mut all: Vec<Vec<Epigraph>> = stages.iter().map(|_| Vec::new()).collect();
    let stage_of = |output: &usize| stages.partition_point(|stage| stage.output <= *output) - 1;
    // The excesses over a tail's threshold come first, so that the threshold stays where it is.
    for unknown in unknowns.iter().rev() {
        for floors in unknown.floors.chunk_by(|a, b| stage_of(a) == stage_of(b)) {
            let index = stage_of(&floors[0]);
            all[index].push(Epigraph {
                variable: unknown.copies[index - unknown.life.0] - stages[index].variable,
                rows: floors.iter().map(|output| output - stages[index].output).collect(),
                least: (unknown.life.0 == index).then_some(unknown.bounds.0),
            });
        }
    }
    // A relaxation starts each `variation` a little above 0, which would rule out a schedule that just meets its limit.
    let from_zero = |total: usize| Epigraph { variable: unknowns[total].copies[0], rows: Vec::new(), least: Some(0.0) };
    all[0].extend(assembly.variations().map(|(.., total)| from_zero(total)));
    all
}

impl<'a> StageExpander<'a> {
    pub fn new(
        basis: Basis<'a, '_>,
        accuracy: &Accuracy,
        space: &Space,
        (axes, point): (&[usize], &[f64]),
        halt: &Halt,
    ) -> Option<StageExpander<'a>> {
        let mut plan = basis.1.encoding.decode(&space.to_values(point));
        let discretisation = Discretisation { is_lifted: false, ..Discretisation::of(Form::Exact, Origin::Line) };
        let mut nlp = MultipleShooting::lay_out(basis, accuracy, (space, axes, &mut plan), discretisation, halt)?.0;
        let mut constants = vec![0.0; nlp.dims().end().output];
        nlp.start_outputs(&mut constants);
        nlp.runner.is_exact = false;
        let epigraphs = epigraphs(&nlp.assembly);
        Some(StageExpander {
            nlp,
            constants,
            epigraphs,
            stage: None,
            terms: 0..0,
            blocks: Vec::new(),
            step: f64::INFINITY,
        })
    }

    fn load(&mut self, stage: usize) {
        let (assembly, dims) = (&self.nlp.assembly, self.nlp.dims().stages[stage]);
        let first = assembly.blocks.partition_point(|block| block.stages[LANES - 1] < stage);
        self.blocks.clear();
        for block in assembly.blocks[first..].iter().take_while(|block| block.stages[0] <= stage) {
            for lane in block.lanes.into_iter().filter(|&lane| block.stages[lane] == stage) {
                let mut copy = block.clone();
                copy.repeat(block, lane);
                copy.first_steps[0] = Lane::splat(if stage > 1 { self.step } else { f64::INFINITY });
                self.blocks.push(copy);
            }
        }
        let before = |output: usize| assembly.terms.partition_point(|term| term.0 < output);
        (self.stage, self.terms) = (Some(stage), before(dims.output)..before(dims.outputs().end));
    }

    /// Adds one scenario's values to the outputs, and returns the lanes that have them.
    #[inline(always)]
    fn run(&mut self, scenario: usize, dims: &StageDims, lanes: Mask, at: &mut Expansion) -> Mask {
        let (MultipleShooting { functions, runner, accuracies, arguments, values, .. }, block) =
            (&mut self.nlp, &mut self.blocks[scenario]);
        let (function, first_bit) = (&functions[block.kind as usize], scenario * block.holding.len());
        for (bit, holding) in (first_bit..).zip(&mut block.holding) {
            *holding = Mask::from_fn(|lane| at.conditions[lane] >> bit & 1 == 1);
        }
        arguments.clear();
        arguments.extend(block.arguments.iter().map(|own| match own.lanes.some() {
            true => own.origin + own.scale * at.variables[own.at[0] as usize - dims.variable],
            false => own.origin,
        }));
        values.resize(function.values.len(), Lane::ZERO);
        runner.take_up(block);
        let done = loop {
            let was_stiff = runner.simulator.is_stiff;
            let done = runner.run((function, block), lanes, (&accuracies[0], Stepping::Free), arguments, values);
            if runner.simulator.is_stiff == was_stiff {
                break done;
            }
        };
        for (connection, value) in block.values.iter().zip(values.iter()).filter(|(own, _)| own.lanes.some()) {
            at.outputs[connection.at[0] as usize - dims.output] += connection.scale * *value;
        }
        let (step, holding) = runner.simulator.handover();
        if block.kind == Kind::Interval {
            self.step = done.into_iter().map(|lane| step[lane]).reduce(f64::min).unwrap_or(self.step);
            for (bit, holding) in (first_bit..).zip(holding) {
                (0..LANES).for_each(|lane| {
                    at.conditions[lane] = at.conditions[lane] & !(1 << bit) | u64::from(holding.has(lane)) << bit
                });
            }
        }
        done
    }

    /// Puts each epigraph on the highest of its rows.
    #[inline(always)]
    fn tighten(&self, stage: usize, dims: &StageDims, at: &mut Expansion) {
        for Epigraph { variable, rows, least } in &self.epigraphs[stage] {
            let excess = rows.iter().fold(Lane::LOWEST, |most, &row| most.max(at.outputs[row]));
            let change = excess.max(least.map_or(Lane::ZERO, |least| Lane::splat(least) - at.variables[*variable]));
            at.variables[*variable] += change;
            let terms =
                self.nlp.assembly.terms[self.terms.clone()].iter().filter(|term| term.1 == dims.variable + variable);
            terms.for_each(|&(output, _, factor)| at.outputs[output - dims.output] += change * factor);
        }
    }
}

impl ScheduleNlp for StageExpander<'_> {
    fn nlp(&mut self) -> &mut dyn OcpNlp {
        &mut self.nlp
    }

    fn expand(&mut self, stage: usize, lanes: Mask, at: &mut Expansion) -> Mask {
        if self.stage != Some(stage) {
            self.load(stage);
        }
        let dims = self.nlp.dims().stages[stage];
        simd!(self.nlp.compiled.isa, {
            at.outputs.clear();
            at.outputs.extend(self.constants[dims.outputs()].iter().map(|&constant| Lane::splat(constant)));
            for &(output, variable, factor) in &self.nlp.assembly.terms[self.terms.clone()] {
                at.outputs[output - dims.output] += at.variables[variable - dims.variable] * factor;
            }
            let mut done = lanes;
            for scenario in 0..self.blocks.len() {
                done = self.run(scenario, &dims, done, at);
            }
            self.tighten(stage, &dims, at);
            done
        })
    }
}
