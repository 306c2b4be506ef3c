//! The optimal control problem as a chain of stages, for the stage-wise search.

mod block;
mod choice;
mod course;
mod differences;
mod station;
mod stops;
mod wiring;

pub use choice::{is_dense_possible, preference};
pub use course::guessed;

use super::{Encoding, Judge};
use crate::expr::{LANES, Lane, Mask, simd};
use crate::mads::{Chain, Halt, Links, Origin, Space};
use crate::model::{Input, Plan, Scenario};
use crate::problem::Method;
use crate::sim::{Accuracy, Compiled, Pacing, StageSimulator, segment_start};
use block::Runner;
use course::Course;
use differences::{Differences, Site};
use station::{Kind, Station};
use stops::Stops;
use wiring::{Parts, Unit, Unknown, Wiring};

/// Slopes need far less accuracy than values, since an error in them moves the optimum only to second order.
const LOOSENING: f64 = 100.0;
/// A trial is wild, and not worth finishing, if an interval takes this many steps plus this multiple of the usual.
const WILD_STEPS: (f64, f64) = (100.0, 10.0);
/// A start that needs this many steps in one interval is no better than one that fails.
const CRAWLING_STEPS: f64 = 1000.0;
/// An epigraph starts this far above what it bounds.
const HEADROOM: f64 = 0.01;

/// What a chain is built on.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub encoding: &'a Encoding<'a>,
    pub scenarios: &'a [Scenario],
    pub judge: Judge<'a>,
    /// Each state's usual size, or 0 if that is not known.
    pub sizes: &'a [f64],
}

pub struct Stages<'a> {
    compiled: &'a Compiled,
    encoding: &'a Encoding<'a>,
    space: Space,
    /// The point that it was built at, and the axis of each of the plan's unknowns.
    point: Vec<f64>,
    axes: Vec<usize>,
    stops: Stops,
    units: Vec<Unit>,
    stations: [Station; 3],
    wiring: Wiring,
    runner: Runner<'a>,
    /// For values, and for slopes.
    accuracies: [Accuracy; 2],
    differences: Differences,
    start: Vec<f64>,
    is_lifted: bool,
    /// Whether a point that was differentiated has been stiff.
    was_stiff: bool,
    arguments: Vec<Lane>,
    values: Vec<Lane>,
}

/// The plan's unknowns among `axes`, their axes, and which stands at each position of the plan.
fn unknowns(
    encoding: &Encoding,
    space: &Space,
    (axes, plan): (&[usize], &Plan),
    stops: &Stops,
) -> (Vec<Unknown>, Vec<usize>, Vec<Option<usize>>) {
    let model = encoding.model;
    let read =
        model.graph.reachable(&model.final_rows().map(|row| model.readings[row].1).collect::<Vec<_>>(), |_| true);
    let lives = stops.lives(model, plan, |input: &Input| {
        read.binary_search(&input.level).is_ok() || !model.implicit.unknowns.is_empty()
    });
    let (mut found, mut own_axes, mut planned) = (Vec::new(), Vec::new(), vec![None; lives.len()]);
    for &index in axes {
        let Some((at, life)) = encoding.plan_position(index).and_then(|at| Some((at, lives[at]?))) else { continue };
        let axis = space.axes[index];
        let value_at = |z: f64| encoding.value_of(index, axis.to_value(z));
        // Levels that are unevenly spaced are relaxed over their whole range.
        let (low, high) = (axis.clamp(0.0), axis.clamp(axis.clamp(0.0) + 1.0));
        let (low, high) = if high > low { (low, high) } else { (axis.clamp(high - 1.0), high) };
        let unit = Unit { origin: value_at(low), scale: (value_at(high) - value_at(low)) / (high - low) };
        let (bounds, value) = ((axis.lower - low, axis.upper - low), (plan.0[at] - unit.origin) / unit.scale);
        planned[at] = Some(found.len());
        found.push(Unknown { unit, bounds, value, life, copies: Vec::new(), floors: Vec::new() });
        own_axes.push(index);
    }
    (found, own_axes, planned)
}

impl<'a> Stages<'a> {
    /// `None` if there is no horizon, or the states cannot be started from `origin`.
    pub fn new(
        setting: Setting<'a>,
        accuracy: &Accuracy,
        space: &Space,
        (axes, point): (&[usize], &[f64]),
        (origin, lifted): (Origin, bool),
        halt: &Halt,
    ) -> Option<Stages<'a>> {
        let Setting { encoding, scenarios, judge, sizes } = setting;
        let (compiled, model, plan) = (judge.compiled, encoding.model, encoding.decode(&space.to_values(point)));
        let stops = Stops::new(model, &scenarios[0], &plan)?;
        let mut runner = Runner {
            model,
            scenarios,
            simulator: StageSimulator::new(compiled, halt.clone()),
            horizon: (plan.start(), model.earliest_end(&plan)),
            delay: encoding.window.delay,
            is_initial: stops.captures.iter().map(|&stop| stop == 0).collect(),
            is_exact: true,
            runs: 0.0,
            has_variables: !model.variables.is_empty() || model.planned_inputs().any(|input| !stops::is_gridded(input)),
        };
        let registers = runner.simulator.registers();
        model
            .plan_leaves
            .iter()
            .chain(&[(model.clock.end, model.layout.ends)])
            .for_each(|&(leaf, at)| registers[leaf] = Lane::splat(plan.0[at]));
        runner.load_constants(&[0; LANES]);
        let lifts: Vec<usize> = (0..model.lifts.len()).filter(|_| lifted).collect();
        let stations = [Kind::Start, Kind::Interval, Kind::Finish]
            .map(|kind| Station::new(model, kind, compiled.shape.windows, &lifts));
        let courses: Vec<Vec<Course>> =
            scenarios.iter().enumerate().map(|scenario| Course::of_states(model, scenario, &plan, &stops)).collect();
        let units = course::units(judge, &courses[0], sizes, accuracy);
        let (unknowns, axes, planned) = unknowns(encoding, space, (axes, &plan), &stops);
        let mut wiring = Wiring::new(Parts {
            judge,
            plan: &plan,
            stops: &stops,
            stations: &stations,
            unknowns,
            planned: &planned,
            units: &units,
        });
        if let Some(end) = planned[model.layout.ends].map(|unknown| &wiring.unknowns[unknown]) {
            wiring.links.stretches.push((end.copies[0], (plan.start() - end.unit.origin) / end.unit.scale));
        }
        wiring.links.own_states = scenarios.len() * units.len();
        let mut tight = accuracy.clone();
        tight.atol.iter_mut().zip(&units[..model.states.len()]).for_each(|(atol, unit)| {
            *atol = atol.min(10.0 * accuracy.rtol * unit.scale).max(if unit.origin == 0.0 { 0.0 } else { *atol })
        });

        let loose = Accuracy {
            rtol: LOOSENING * tight.rtol,
            atol: tight.atol.iter().map(|atol| LOOSENING * atol).collect(),
            ..tight.clone()
        };
        let mut differences = Differences::default();
        differences.has_corners = !model.is_smooth();
        differences.may_sketch = model.is_smooth() && model.events.is_empty() && model.implicit.unknowns.is_empty();
        differences.coarseness = (judge.gauge.rounding / f64::EPSILON).sqrt().max(1.0);
        let (space, point, accuracies, is_lifted) = (space.clone(), point.to_vec(), [tight, loose], !lifts.is_empty());
        let (start, arguments, values) = Default::default();
        let mut stages = Stages {
            compiled,
            encoding,
            space,
            point,
            axes,
            stops,
            units,
            stations,
            wiring,
            runner,
            accuracies,
            differences,
            start,
            is_lifted,
            was_stiff: model.integrator.method == Method::Implicit,
            arguments,
            values,
        };

        if origin == Origin::Simulation {
            stages.accuracies[0].most_steps = stages.accuracies[0].most_steps.min(CRAWLING_STEPS);
        }
        stages.start = stages.first_variables(&courses, origin)?;
        stages.runner.is_exact = false;
        Some(stages)
    }

    fn first_variables(&mut self, courses: &[Vec<Course>], origin: Origin) -> Option<Vec<f64>> {
        let end = self.wiring.links.end();
        let (mut variables, mut outputs) = (vec![0.0; end.variable], vec![0.0; end.output]);
        self.wiring
            .unknowns
            .iter()
            .for_each(|unknown| unknown.copies.iter().for_each(|&at| variables[at] = unknown.value));
        let (links, units, shares) = (
            self.wiring.links.links.clone(),
            self.units.clone(),
            (0..self.stops.times.len()).map(|stop| self.stops.share(stop)).collect::<Vec<f64>>(),
        );
        let mut place = |index: usize, variables: &mut [f64]| {
            for (scenario, courses) in courses.iter().enumerate().filter(|_| index > 0) {
                for ((at, course), unit) in (links[index].variable + scenario * units.len()..).zip(courses).zip(&units)
                {
                    let guess =
                        course.guess.as_ref().filter(|_| origin != Origin::Simulation).map(|guess| guess[index - 1]);
                    let value = if index == 1 {
                        Some(course.initial)
                    } else {
                        guess.or((origin == Origin::Line).then(|| course.on_a_line(shares[index - 1])))
                    };
                    variables[at] = value.map_or(variables[at], |value| (value - unit.origin) / unit.scale);
                }
            }
        };
        if origin == Origin::Line || (origin == Origin::Guess && courses[0].iter().all(|course| course.guess.is_some()))
        {
            (0..links.len()).for_each(|index| place(index, &mut variables));
        } else {
            self.roll(&mut variables, &mut place, &mut outputs)?;
        }
        if self.wiring.unknowns.iter().any(|unknown| !unknown.floors.is_empty()) {
            self.evaluate(&variables, &mut outputs)?;
            for unknown in self.wiring.unknowns.iter().filter(|unknown| !unknown.floors.is_empty()) {
                let value =
                    unknown.floors.iter().fold(unknown.bounds.0, |most, &output| most.max(outputs[output])) + HEADROOM;
                unknown.copies.iter().for_each(|&at| variables[at] = value.min(unknown.bounds.1));
            }
        }
        Some(variables)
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

    fn point(&self, variables: &[f64]) -> Vec<f64> {
        let (model, mut point) = (self.encoding.model, self.point.clone());
        for (unknown, &axis) in self.wiring.unknowns.iter().zip(&self.axes) {
            let value = unknown.unit.origin + unknown.unit.scale * variables[unknown.copies[0]];
            point[axis] = self.space.axes[axis].to_scaled(self.encoding.rank_of(axis, value));
        }
        let (start, end) = self.runner.horizon;
        for (joint, axis) in self.encoding.joints.clone().enumerate() {
            let (state, segment) = (joint % model.states.len(), joint / model.states.len());
            let (scenario, segment) =
                (segment / (model.layout.segments - 1), segment % (model.layout.segments - 1) + 1);
            let link = &self.wiring.links.links[self.stops.nearest(segment_start(model, segment, start, end)) + 1];
            let Unit { origin, scale } = self.units[state];
            point[axis] = self.space.axes[axis]
                .to_scaled(origin + scale * variables[link.variable + scenario * self.units.len() + state]);
        }
        point
    }

    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        outputs.copy_from_slice(&self.wiring.constants);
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
        outputs.copy_from_slice(&self.wiring.constants);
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
        bends.fill(0.0);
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
            simd!(self.compiled.isa, differences.add_curvature(runner, &site, bends));
            let lanes = block.lanes;
            self.hand_over(index, lanes, (step, Pacing::Leading));
        }
        Some(())
    }

    fn sharpen(&mut self) {
        self.differences.may_sketch = false;
    }

    fn blur(&mut self, width: f64) {
        self.differences.blur = width;
    }

    fn passes(&self) -> u64 {
        let station = &self.stations[Kind::Interval as usize];
        let curved = station.pairs.len() + station.is_curved.iter().filter(|is| **is).count();
        (station.arguments.len() + curved) as u64
    }

    fn take_work(&mut self) -> f64 {
        (self.runner.simulator.take_effort() + 0.5 * std::mem::take(&mut self.runner.runs)).round()
            * self.compiled.step_work()
    }

    fn is_lifted(&self) -> bool {
        self.is_lifted
    }
}
