//! Evaluates and differences the chain, block by block.

use super::assembler::{Unit, Wiring};
use super::block::Block;
use super::differences::{Differences, Site};
use super::grid::Stops;
use super::hessian_refresh::Turns;
use super::runner::Runner;
use super::stage_function::{Kind, Station};
use crate::expr::{LANES, Lane, Mask, simd};
use crate::optim::{Chain, Links};
use crate::sim::{Accuracy, Compiled, Pacing};

/// A trial is wild, and not worth finishing, if an interval takes this many steps plus this multiple of the usual.
const WILD_STEPS: (f64, f64) = (100.0, 10.0);

pub struct Stages<'a> {
    pub(super) compiled: &'a Compiled,
    /// The axis of each of the plan's unknowns.
    pub(super) axes: Vec<usize>,
    pub(super) stops: Stops,
    pub(super) units: Vec<Unit>,
    pub(super) stations: [Station; 3],
    pub(super) wiring: Wiring,
    pub(super) runner: Runner<'a>,
    /// For values, and for slopes.
    pub(super) accuracies: [Accuracy; 2],
    pub(super) differences: Differences,
    pub(super) start: Vec<f64>,
    pub(super) is_lifted: bool,
    /// Whether a point that was differentiated has been stiff.
    pub(super) was_stiff: bool,
    /// Set once the intervals take turns for curvature, with room for the copy of one.
    pub(super) turns: Option<(Turns, Block)>,
    /// Whether the next differences take all of it nonetheless.
    pub(super) is_stale: bool,
    pub(super) arguments: Vec<Lane>,
    pub(super) values: Vec<Lane>,
}

impl Stages<'_> {
    fn start_outputs(&self, outputs: &mut [f64]) {
        outputs.copy_from_slice(&self.wiring.constants);
        self.wiring.givens.iter().for_each(|given| outputs[given.output] += given.term);
    }

    fn take_a_turn(&mut self, variables: &[f64], weights: &[f64], bends: &mut [f64]) {
        let Some((turns, copy)) = &mut self.turns else { return };
        let (links, scenarios, intervals) = (&self.wiring.links, self.runner.scenarios.len(), self.stops.intervals());
        let (differences, runner) = (&mut self.differences, &mut self.runner);
        let first_block = scenarios.div_ceil(LANES);
        for _ in 0..turns.count.min(intervals) {
            bends[links.links[turns.next].bends()].fill(0.0);
            for seat in (turns.next - 1) * scenarios..turns.next * scenarios {
                copy.repeat(&self.wiring.blocks[first_block + seat / LANES], seat % LANES);
                let accuracy = &self.accuracies[usize::from(!runner.simulator.is_stiff)];
                let site =
                    Site { links, station: &self.stations[Kind::Interval as usize], block: copy, variables, accuracy };
                differences.weigh(&site, weights, self.compiled.shape.windows);
                simd!(self.compiled.isa, turns.add_curvature(differences, runner, &site, bends));
            }
            turns.next = turns.next % intervals + 1;
        }
    }

    /// Runs some lanes of a block, adds their values to the outputs, and hands over to their next intervals.
    fn run_block(&mut self, index: usize, lanes: Mask, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        let block = &self.wiring.blocks[index];
        let station = &self.stations[block.kind as usize];
        self.values.resize(station.values.len(), Lane::ZERO);
        self.runner.take_up(block);
        simd!(self.compiled.isa, {
            block.gather(variables, &mut self.arguments);
            loop {
                let was_stiff = self.runner.simulator.is_stiff;
                if self.runner.run(
                    (station, block),
                    lanes,
                    (&self.accuracies[0], Pacing::Free),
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
        self.hand_over(index, lanes, (self.runner.simulator.handover().0, Pacing::Free));
        Some(())
    }

    /// So that each interval takes the steps, and fires the events, that it would in a whole simulation.
    fn hand_over(&mut self, index: usize, lanes: Mask, (step, pacing): (Lane, Pacing)) {
        let (holding, blocks) = (self.runner.simulator.handover().1, &mut self.wiring.blocks);
        for lane in if blocks[index].kind == Kind::Interval { lanes } else { Mask::NONE } {
            let next = lane + self.runner.scenarios.len();
            let Some(block) = blocks.get_mut(index + next / LANES).filter(|block| block.kind == Kind::Interval) else {
                continue;
            };
            block.first_steps[usize::from(pacing != Pacing::Free)][next % LANES] = step[lane];
            for (later, held) in block.holding.iter_mut().zip(holding).filter(|_| pacing == Pacing::Free) {
                later.remove(Mask::only(next % LANES));
                *later |= if held.has(lane) { Mask::only(next % LANES) } else { Mask::NONE };
            }
        }
    }
}

impl Chain for Stages<'_> {
    fn links(&self) -> &Links {
        &self.wiring.links
    }

    fn start(&self) -> &[f64] {
        &self.start
    }

    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        self.start_outputs(outputs);
        self.wiring
            .terms
            .iter()
            .for_each(|&(output, variable, factor)| outputs[output] += factor * variables[variable]);
        (0..self.wiring.blocks.len())
            .try_for_each(|index| self.run_block(index, self.wiring.blocks[index].lanes, variables, outputs))
    }

    fn roll(
        &mut self,
        variables: &mut [f64],
        steer: &mut dyn FnMut(usize, &mut [f64]),
        outputs: &mut [f64],
    ) -> Option<()> {
        self.start_outputs(outputs);
        let (mut term, mut block) = (0, 0);
        for index in 0..self.wiring.links.links.len() {
            let link = self.wiring.links.links[index];
            steer(index, variables);
            while let Some(&(output, variable, factor)) =
                self.wiring.terms.get(term).filter(|term| term.0 < link.outputs().end)
            {
                outputs[output] += factor * variables[variable];
                term += 1;
            }
            while let Some(own) = self.wiring.blocks.get(block) {
                let (lanes, is_last) =
                    (own.lanes & Mask::from_fn(|lane| own.links[lane] == index), own.links[LANES - 1] == index);
                if lanes.some() {
                    self.run_block(block, lanes, variables, outputs)?;
                }
                block += usize::from(is_last);
                if !is_last {
                    break;
                }
            }
            variables[link.variables().end..][..link.next].copy_from_slice(&outputs[link.output..link.cost()]);
        }
        Some(())
    }

    fn differentiate(
        &mut self,
        variables: &[f64],
        slopes: &mut [f64],
        (weights, bends): (&[f64], &mut [f64]),
    ) -> Option<()> {
        slopes.fill(0.0);
        let (takes_turns, last) = (self.turns.is_some() && !self.is_stale, self.wiring.links.links.len() - 1);
        let due = self
            .wiring
            .links
            .links
            .iter()
            .enumerate()
            .filter(|&(index, _)| !takes_turns || index == 0 || index == last);
        due.for_each(|(_, link)| bends[link.bends()].fill(0.0));
        let mut links = self.wiring.links.links.iter().peekable();
        for &(output, variable, factor) in &self.wiring.terms {
            while links.next_if(|link| link.outputs().end <= output).is_some() {}
            let link = links.peek()?;
            slopes[link.slopes_of(output - link.output).start + variable - link.variable] += factor;
        }
        // A wild trial may be stiff where no plan that is kept ever is.
        self.runner.simulator.is_stiff = self.was_stiff;
        let usual = std::mem::take(&mut self.runner.simulator.most_steps);
        self.accuracies[0].most_steps = self.accuracies[1].most_steps.min(WILD_STEPS.0 + WILD_STEPS.1 * usual);
        for index in 0..self.wiring.blocks.len() {
            let (block, differences, runner) = (&self.wiring.blocks[index], &mut self.differences, &mut self.runner);
            if block.arguments.iter().all(|tap| tap.lanes.none()) {
                continue;
            }
            // The implicit stepper's iterations stop at a share of the tolerance, which must stay below the differences.
            let accuracy = &self.accuracies[usize::from(!runner.simulator.is_stiff)];
            let site = Site {
                links: &self.wiring.links,
                station: &self.stations[block.kind as usize],
                block,
                variables,
                accuracy,
            };
            differences.weigh(&site, weights, self.compiled.shape.windows);
            if simd!(self.compiled.isa, differences.lead(runner, &site)).is_none() {
                (runner.simulator.is_stiff != self.was_stiff).then_some(())?;
                self.was_stiff = true;
                return self.differentiate(variables, slopes, (weights, bends));
            }
            let step = runner.simulator.handover().0;
            simd!(self.compiled.isa, differences.add_slopes(runner, &site, slopes));
            if !takes_turns || block.kind != Kind::Interval {
                simd!(self.compiled.isa, differences.add_curvature(runner, &site, bends));
            }
            let lanes = block.lanes;
            self.hand_over(index, lanes, (step, Pacing::Leading));
        }
        if takes_turns {
            self.take_a_turn(variables, weights, bends);
        }
        self.is_stale = false;
        Some(())
    }

    fn sharpen(&mut self) {
        (self.differences.may_sketch, self.is_stale) = (false, true);
    }

    fn blur(&mut self, width: f64) {
        self.differences.blur = width;
    }

    fn passes(&self) -> u64 {
        let (slopes, curvature) = self.stations[Kind::Interval as usize].runs(self.differences.has_corners);
        let turns = self.turns.as_ref().filter(|_| !self.is_stale);
        let share = turns.map_or(1.0, |(turns, _)| (turns.count as f64 / self.stops.intervals() as f64).min(1.0));
        (slopes as f64 + share * curvature as f64).ceil() as u64
    }

    fn take_work(&mut self) -> f64 {
        (self.runner.simulator.take_effort() + 0.5 * std::mem::take(&mut self.runner.runs)).round()
            * self.compiled.step_work()
    }

    fn is_lifted(&self) -> bool {
        self.is_lifted
    }
}
