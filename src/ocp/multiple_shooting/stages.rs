//! Evaluates and differences the NLP, block by block.

use super::assembler::{Assembly, Unit};
use super::block::Block;
use super::constant_hessian::ConstantHessian;
use super::differences::{Differences, Site};
use super::grid::ShootingGrid;
use super::hessian_refresh::HessianRefresh;
use super::runner::Runner;
use super::stage_function::{Kind, StageFunction};
use crate::expr::{LANES, Lane, Mask, simd};
use crate::optim::{Multiplier, OcpDims, OcpNlp};
use crate::sim::{Accuracy, Compiled, Stepping};
use crate::timings::Phase;

/// A trial is wild, and not worth finishing, if an interval takes this many steps plus this multiple of the usual.
const WILD_EXTRA_STEPS: f64 = 100.0;
const WILD_STEPS_FACTOR: f64 = 10.0;

pub struct MultipleShooting<'a> {
    pub(super) compiled: &'a Compiled,
    /// The axis of each of the plan's unknowns.
    pub(super) axes: Vec<usize>,
    /// As `PlanUnknowns::tails`.
    pub(super) tails: Vec<Option<usize>>,
    pub(super) grid: ShootingGrid,
    pub(super) units: Vec<Unit>,
    pub(super) functions: [StageFunction; 3],
    pub(super) assembly: Assembly,
    pub(super) runner: Runner<'a>,
    /// For values, and for derivatives by the explicit and the implicit stepper.
    pub(super) accuracies: [Accuracy; 3],
    pub(super) differences: Differences,
    pub(super) start: Vec<f64>,
    pub(super) is_lifted: bool,
    /// One for each block if the intervals have a constant curvature that is worth keeping, and otherwise none.
    pub(super) constant_hessians: Vec<ConstantHessian>,
    /// Set once the intervals take turns for curvature, with room for the copy of one.
    pub(super) refresh: Option<(HessianRefresh, Block)>,
    /// Whether the next differences take all of it nonetheless.
    pub(super) is_stale: bool,
    pub(super) arguments: Vec<Lane>,
    pub(super) values: Vec<Lane>,
}

impl MultipleShooting<'_> {
    pub(super) fn start_outputs(&self, outputs: &mut [f64]) {
        outputs.copy_from_slice(&self.assembly.constants);
        self.assembly.givens.iter().for_each(|given| outputs[given.output] += given.term);
    }

    /// With the linear terms, which need no differences.
    fn start_jacobian(&self, jacobian: &mut [f64]) -> Option<()> {
        jacobian.fill(0.0);
        let mut stages = self.assembly.dims.stages.iter().peekable();
        for &(output, variable, factor) in &self.assembly.terms {
            while stages.next_if(|stage| stage.outputs().end <= output).is_some() {}
            let stage = stages.peek()?;
            jacobian[stage.jacobian_row(output - stage.output).start + variable - stage.variable] += factor;
        }
        Some(())
    }

    fn takes_whole_hessian(&self) -> bool {
        self.is_stale || self.refresh.is_none()
    }

    fn take_a_turn(&mut self, variables: &[f64], weights: &[f64], hessian: &mut [f64]) {
        let Some((refresh, copy)) = &mut self.refresh else { return };
        let (dims, scenarios, intervals) = (&self.assembly.dims, self.runner.scenarios.len(), self.grid.intervals());
        let (differences, runner) = (&mut self.differences, &mut self.runner);
        let first_block = scenarios.div_ceil(LANES);
        for _ in 0..refresh.count.min(intervals) {
            hessian[dims.stages[refresh.next].hessian_range()].fill(0.0);
            for slot in (refresh.next - 1) * scenarios..refresh.next * scenarios {
                copy.repeat(&self.assembly.blocks[first_block + slot / LANES], slot % LANES);
                let (function, accuracy) = (
                    &self.functions[Kind::Interval as usize],
                    &self.accuracies[1 + usize::from(runner.simulator.is_stiff_when_frozen)],
                );
                let site = Site { dims, function, block: copy, variables, accuracy };
                differences.weigh(&site, weights, self.compiled.shape.windows);
                simd!(self.compiled.isa, refresh.add_hessian(differences, runner, &site, hessian));
            }
            refresh.next = refresh.next % intervals + 1;
        }
    }

    /// Runs some lanes of a block, adds their values to the outputs, and hands over to their next intervals.
    fn run_block(&mut self, index: usize, lanes: Mask, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        let block = &self.assembly.blocks[index];
        let function = &self.functions[block.kind as usize];
        self.values.resize(function.values.len(), Lane::ZERO);
        self.runner.take_up(block);
        simd!(self.compiled.isa, {
            block.gather(variables, &mut self.arguments);
            loop {
                let was_stiff = self.runner.simulator.is_stiff;
                if self.runner.run(
                    (function, block),
                    lanes,
                    (&self.accuracies[0], Stepping::Free),
                    &self.arguments,
                    &mut self.values,
                ) == lanes
                {
                    block.scatter(&self.values, lanes, outputs);
                    return Some(());
                }
                (self.runner.simulator.is_stiff != was_stiff).then_some(())?;
            }
        })?;
        self.hand_over(index, lanes, (self.runner.simulator.handover().0, Stepping::Free));
        Some(())
    }

    /// So that each interval takes the steps, and fires the events, that it would in a whole simulation.
    fn hand_over(&mut self, index: usize, lanes: Mask, (step, stepping): (Lane, Stepping)) {
        let (holding, blocks) = (self.runner.simulator.handover().1, &mut self.assembly.blocks);
        for lane in if blocks[index].kind == Kind::Interval { lanes } else { Mask::NONE } {
            let next = lane + self.runner.scenarios.len();
            let Some(block) = blocks.get_mut(index + next / LANES).filter(|block| block.kind == Kind::Interval) else {
                continue;
            };
            block.first_steps[usize::from(stepping != Stepping::Free)][next % LANES] = step[lane];
            for (later, held) in block.holding.iter_mut().zip(holding).filter(|_| stepping == Stepping::Free) {
                later.remove(Mask::only(next % LANES));
                *later |= if held.has(lane) { Mask::only(next % LANES) } else { Mask::NONE };
            }
        }
    }
}

impl OcpNlp for MultipleShooting<'_> {
    fn dims(&self) -> &OcpDims {
        &self.assembly.dims
    }

    fn start(&self) -> &[f64] {
        &self.start
    }

    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        let _timed = Phase::Simulation.begin();
        self.start_outputs(outputs);
        self.assembly
            .terms
            .iter()
            .for_each(|&(output, variable, factor)| outputs[output] += factor * variables[variable]);
        (0..self.assembly.blocks.len())
            .try_for_each(|index| self.run_block(index, self.assembly.blocks[index].lanes, variables, outputs))
    }

    fn roll(
        &mut self,
        variables: &mut [f64],
        feedback: &mut dyn FnMut(usize, &mut [f64]),
        outputs: &mut [f64],
    ) -> Option<()> {
        let _timed = Phase::Simulation.begin();
        self.start_outputs(outputs);
        let (mut term, mut block) = (0, 0);
        for index in 0..self.assembly.dims.stages.len() {
            let stage = self.assembly.dims.stages[index];
            feedback(index, variables);
            while let Some(&(output, variable, factor)) =
                self.assembly.terms.get(term).filter(|term| term.0 < stage.outputs().end)
            {
                outputs[output] += factor * variables[variable];
                term += 1;
            }
            while let Some(own) = self.assembly.blocks.get(block) {
                let (lanes, is_last) =
                    (own.lanes & Mask::from_fn(|lane| own.stages[lane] == index), own.stages[LANES - 1] == index);
                if lanes.some() {
                    self.run_block(block, lanes, variables, outputs)?;
                }
                block += usize::from(is_last);
                if !is_last {
                    break;
                }
            }
            variables[stage.variables().end..][..stage.next].copy_from_slice(&outputs[stage.output..stage.cost()]);
        }
        Some(())
    }

    fn differentiate(
        &mut self,
        variables: &[f64],
        jacobian: &mut [f64],
        (weights, hessian): (&[f64], &mut [f64]),
    ) -> Option<()> {
        let _timed = Phase::Differences.begin();
        let (is_whole, last) = (self.takes_whole_hessian(), self.assembly.dims.stages.len() - 1);
        for (index, stage) in self.assembly.dims.stages.iter().enumerate() {
            if is_whole || index == 0 || index == last {
                hessian[stage.hessian_range()].fill(0.0);
            }
        }
        self.start_jacobian(jacobian)?;
        // A wild trial may be stiff where no plan that is kept ever is.
        self.runner.simulator.is_stiff &= self.runner.simulator.is_stiff_when_frozen;
        let usual = std::mem::take(&mut self.runner.simulator.most_steps);
        self.accuracies[0].most_steps = self.accuracies[1].most_steps.min(WILD_EXTRA_STEPS + WILD_STEPS_FACTOR * usual);
        for index in 0..self.assembly.blocks.len() {
            let (block, differences, runner) = (&self.assembly.blocks[index], &mut self.differences, &mut self.runner);
            if block.arguments.iter().all(|connection| connection.lanes.none()) {
                continue;
            }
            let was_stiff = runner.simulator.is_stiff_when_frozen;
            let accuracy = &self.accuracies[1 + usize::from(was_stiff)];
            let site = Site {
                dims: &self.assembly.dims,
                function: &self.functions[block.kind as usize],
                block,
                variables,
                accuracy,
            };
            differences.weigh(&site, weights, self.compiled.shape.windows);
            if simd!(self.compiled.isa, differences.lead(runner, &site)).is_none() {
                (runner.simulator.is_stiff_when_frozen != was_stiff).then_some(())?;
                return self.differentiate(variables, jacobian, (weights, hessian));
            }
            let step = runner.simulator.handover().0;
            simd!(self.compiled.isa, differences.add_jacobian(runner, &site, jacobian));
            match self.constant_hessians.get_mut(index).filter(|_| block.kind == Kind::Interval) {
                Some(constant) => constant.add_to(differences, runner, &site, hessian)?,
                None if is_whole || block.kind != Kind::Interval => {
                    simd!(self.compiled.isa, differences.add_hessian(runner, &site, hessian))
                }
                _ => {}
            }
            let lanes = block.lanes;
            self.hand_over(index, lanes, (step, Stepping::Leading));
        }
        if !is_whole {
            self.take_a_turn(variables, weights, hessian);
        }
        self.is_stale = false;
        Some(())
    }

    fn multipliers(&self, weights: &[f64]) -> Vec<Multiplier> {
        let priced = self.assembly.priced.iter();
        priced.map(|&(output, unit)| Multiplier { value: unit.value * weights[output], ..unit }).collect()
    }

    fn tighten(&mut self) {
        let [values, derivatives @ ..] = &mut self.accuracies;
        derivatives.iter_mut().for_each(|own| *own = Accuracy { most_steps: own.most_steps, ..values.clone() });
    }

    fn sharpen(&mut self) {
        (self.differences.may_sketch, self.is_stale) = (false, true);
    }

    fn blur(&mut self, width: f64) {
        self.differences.blur = width;
    }

    fn passes(&self) -> u64 {
        let (jacobian, curvature) = self.functions[Kind::Interval as usize].runs(self.differences.has_corners);
        let turn =
            self.refresh.as_ref().map_or(0.0, |(refresh, _)| refresh.count as f64 / self.grid.intervals() as f64);
        let share = if self.takes_whole_hessian() && self.constant_hessians.is_empty() { 1.0 } else { turn.min(1.0) };
        (jacobian as f64 + share * curvature as f64).ceil() as u64
    }

    fn take_work(&mut self) -> f64 {
        (self.runner.simulator.take_effort() + 0.5 * std::mem::take(&mut self.runner.runs)).round()
            * self.compiled.step_work()
    }

    fn guard_ranges(&mut self, variables: &[f64]) -> Vec<f64> {
        self.measure_guards(variables)
    }

    fn set_widths(&mut self, widths: &[f64]) {
        self.load_widths(widths.iter().copied());
    }

    fn may_jump(&self) -> bool {
        self.compiled.model.may_jump()
    }

    fn has_corners(&self) -> bool {
        self.differences.has_corners
    }

    fn is_lifted(&self) -> bool {
        self.is_lifted
    }
}
