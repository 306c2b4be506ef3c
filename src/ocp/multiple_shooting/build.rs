//! Builds the NLP for a point, and chooses the variables that it starts from.

use crate::model::{Plan, Scenario};

use super::assembler::{Assembly, Parts, Unit, Unknown};
use super::differences::Differences;
use super::grid::{ShootingGrid, coarse_stride, is_gridded};
use super::requests::Requests;
use super::runner::Runner;
use super::stage_function::{Kind, StageFunction};
use super::stages::MultipleShooting;
use super::state_guess;
use super::state_guess::StateGuess;
use crate::halt::Halt;
use crate::ocp::encoding::Encoding;
use crate::ocp::objective::Objective;
use crate::ocp::prediction::Prediction;
use crate::optim::{Discretisation, OcpNlp, Origin, Space};
use crate::sim::StageSampler;
use crate::sim::{Accuracy, Compiled, StageSimulator};

/// Derivatives need far less accuracy than values, since an error in them moves the optimum only to second order.
const LOOSENING: f64 = 100.0;
/// A start that needs this many steps in one interval is no better than one that fails.
const CRAWLING_STEPS: f64 = 1000.0;
/// An epigraph starts this far above what it bounds.
const HEADROOM: f64 = 0.01;

/// An external model's own error control leaves ripples in its answers, so its differences are this much longer.
const EXTERNAL_COARSENESS: f64 = 1024.0;

/// What an NLP is built on.
#[derive(Clone, Copy)]
pub struct ShootingContext<'a> {
    pub encoding: &'a Encoding<'a>,
    pub scenarios: &'a [Scenario],
    pub objective: Objective<'a>,
    /// Where an earlier plan was expected to go. If given, the states start there.
    pub prediction: Option<&'a Prediction>,
    /// Each state's usual size, or 0 if that is not known.
    pub sizes: &'a [f64],
}

/// The plan's unknowns among `axes`, their axes, and which stands at each position of the plan.
fn unknowns(
    encoding: &Encoding,
    space: &Space,
    (axes, plan): (&[usize], &Plan),
    grid: &ShootingGrid,
) -> (Vec<Unknown>, Vec<usize>, Vec<Option<usize>>) {
    let model = encoding.model;
    let read = model
        .graph
        .reachable(&model.final_rows().map(|row| model.outputs.readings[row].1).collect::<Vec<_>>(), |_| true);
    let lives =
        grid.lives(model, plan, |level| read.binary_search(&level).is_ok() || !model.implicit.unknowns.is_empty());
    let (mut found, mut own_axes, mut planned) = (Vec::new(), Vec::new(), vec![None; lives.len()]);
    for &index in axes {
        let Some((at, life)) = encoding.plan_position(index).and_then(|at| Some((at, lives[at]?))) else { continue };
        let axis = space.axes[index];
        let value_at = |z: f64| encoding.value_of(index, axis.to_value(z));
        // Levels that are unevenly spaced are relaxed over their whole range.
        let (low, high) = (axis.clamp(0.0), axis.clamp(axis.clamp(0.0) + 1.0));
        let (low, high) = if high > low { (low, high) } else { (axis.clamp(high - 1.0), high) };
        let unit = Unit { origin: value_at(low), scale: (value_at(high) - value_at(low)) / (high - low) };
        let (bounds, value) = ((axis.lower - low, axis.upper - low), (plan.numbers[at] - unit.origin) / unit.scale);
        planned[at] = Some(found.len());
        found.push(Unknown { unit, bounds, value, life, planned: Some(at), copies: Vec::new(), floors: Vec::new() });
        own_axes.push(index);
    }
    (found, own_axes, planned)
}

impl<'a> MultipleShooting<'a> {
    /// `None` if there is no horizon, or the states cannot be started from `origin`.
    pub fn new(
        (compiled, context, sampler): (&'a Compiled, ShootingContext, Option<StageSampler<'a>>),
        accuracy: &Accuracy,
        space: &Space,
        from @ (axes, point): (&[usize], &[f64]),
        Discretisation { origin, is_lifted: lifted, is_coarse }: Discretisation,
        halt: &Halt,
    ) -> Option<MultipleShooting<'a>> {
        let ShootingContext { encoding, scenarios, objective, sizes, prediction } = context;
        let (model, plan) = (&compiled.model, encoding.decode(&space.to_values(point)));
        let grid = ShootingGrid::new(model, &scenarios[0], &plan, if is_coarse { coarse_stride(model)? } else { 1 })?;
        let mut runner = Runner {
            model,
            scenarios: scenarios.to_vec(),
            simulator: StageSimulator::new(compiled, halt.clone()),
            horizon: (plan.start(), model.earliest_end(&plan)),
            delay: encoding.window.delay,
            is_initial: grid.captures.iter().map(|&grid_node| grid_node == 0).collect(),
            lateness: 0.0,
            is_exact: true,
            runs: 0.0,
            requests: sampler.clone().map(|sampler| Requests::new(sampler, &plan, halt)),
            has_variables: !model.variables.is_empty() || model.planned_inputs().any(|input| !is_gridded(input)),
        };
        runner.load_plan(&plan);
        let is_lifted = lifted && !model.hybrid.lifts.is_empty() && model.external.is_none();
        let functions = [Kind::Start, Kind::Interval, Kind::Finish]
            .map(|kind| StageFunction::new(model, kind, compiled.shape.windows, is_lifted));
        let state_guesses: Vec<Vec<StateGuess>> =
            scenarios.iter().enumerate().map(|scenario| StateGuess::of_states(model, scenario, &plan, &grid)).collect();
        let units = state_guess::units(objective, &state_guesses[0], sizes, accuracy);
        let (unknowns, axes, planned) = unknowns(encoding, space, (axes, &plan), &grid);
        let mut assembly = Assembly::new(Parts {
            objective,
            plan: &plan,
            grid: &grid,
            functions: &functions,
            unknowns,
            planned: &planned,
            units: &units,
        });
        if let Some(end) = planned[model.layout.ends].map(|unknown| &assembly.unknowns[unknown]) {
            assembly.dims.stretches.push((end.copies[0], (plan.start() - end.unit.origin) / end.unit.scale));
        }
        assembly.dims.own_states = scenarios.len() * units.len();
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
        differences.may_sketch = !differences.has_corners && !model.has_resets() && model.implicit.unknowns.is_empty();
        differences.coarseness = (objective.scaling.rounding / f64::EPSILON).sqrt().max(if model.external.is_some() {
            EXTERNAL_COARSENESS
        } else {
            1.0
        });
        let tight = if is_coarse { loose.clone() } else { tight };
        let accuracies = [tight, loose];
        let (start, arguments, values) = Default::default();
        let mut nlp = MultipleShooting {
            compiled,
            axes,
            grid,
            units,
            functions,
            assembly,
            was_stiff: runner.simulator.is_stiff,
            runner,
            accuracies,
            differences,
            start,
            is_lifted,
            refresh: None,
            is_stale: false,

            arguments,
            values,
        };

        if origin == Origin::Simulation {
            nlp.accuracies[0].most_steps = nlp.accuracies[0].most_steps.min(CRAWLING_STEPS);
        }
        // Inputs that have been thinned out would take an unstable plant somewhere else.
        let discretisation = Discretisation { origin, is_lifted: lifted, is_coarse: false };
        nlp.start = if is_coarse && origin == Origin::Simulation {
            let whole =
                MultipleShooting::new((compiled, context, sampler), accuracy, space, from, discretisation, halt)?;
            nlp.first_variables(&state_guesses, Origin::Line, Some(&whole.prediction(&whole.start)))?
        } else {
            nlp.first_variables(&state_guesses, origin, prediction)?
        };
        nlp.runner.is_exact = false;
        Some(nlp)
    }

    fn first_variables(
        &mut self,
        state_guesses: &[Vec<StateGuess>],
        origin: Origin,
        through: Option<&Prediction>,
    ) -> Option<Vec<f64>> {
        let end = self.assembly.dims.end();
        let (mut variables, mut outputs) = (vec![0.0; end.variable], vec![0.0; end.output]);
        self.assembly
            .unknowns
            .iter()
            .for_each(|unknown| unknown.copies.iter().for_each(|&at| variables[at] = unknown.value));
        let (stages, units, shares) = (
            self.assembly.dims.stages.clone(),
            self.units.clone(),
            (0..self.grid.times.len()).map(|grid_node| self.grid.share(grid_node)).collect::<Vec<f64>>(),
        );
        let mut place = |index: usize, variables: &mut [f64]| {
            for (scenario, state_guesses) in state_guesses.iter().enumerate().filter(|_| index > 0) {
                for ((at, state_guess), unit) in
                    (stages[index].variable + scenario * units.len()..).zip(state_guesses).zip(&units)
                {
                    let guess = state_guess
                        .guess
                        .as_ref()
                        .filter(|_| origin != Origin::Simulation)
                        .map(|guess| guess[index - 1]);
                    let value = if index == 1 {
                        Some(state_guess.initial)
                    } else {
                        guess.or((origin == Origin::Line).then(|| state_guess.on_a_line(shares[index - 1])))
                    };
                    variables[at] = value.map_or(variables[at], |value| (value - unit.origin) / unit.scale);
                }
            }
        };
        if origin == Origin::Line
            || (origin == Origin::Guess && state_guesses[0].iter().all(|state_guess| state_guess.guess.is_some()))
        {
            (0..stages.len()).for_each(|index| place(index, &mut variables));
        } else {
            self.roll(&mut variables, &mut place, &mut outputs)?;
        }
        through.into_iter().for_each(|prediction| self.pass_through(prediction, &mut variables));
        self.raise_epigraphs(variables, &mut outputs)
    }

    fn raise_epigraphs(&mut self, mut variables: Vec<f64>, outputs: &mut [f64]) -> Option<Vec<f64>> {
        if self.assembly.unknowns.iter().any(|unknown| !unknown.floors.is_empty()) {
            self.evaluate(&variables, outputs)?;
            for unknown in self.assembly.unknowns.iter().filter(|unknown| !unknown.floors.is_empty()) {
                let value =
                    unknown.floors.iter().fold(unknown.bounds.0, |most, &output| most.max(outputs[output])) + HEADROOM;
                unknown.copies.iter().for_each(|&at| variables[at] = value.min(unknown.bounds.1));
            }
        }
        Some(variables)
    }
}
