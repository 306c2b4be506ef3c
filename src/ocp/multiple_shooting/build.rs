//! Builds the NLP for a point, and chooses the variables that it starts from.

use super::assembler::{Assembly, Parts, Unit, Unknown};
use super::context::{Basis, ShootingContext};
use super::differences::Differences;
use super::grid::{ShootingGrid, coarse_stride, free_input};

use super::runner::Runner;
use super::stage_function::{Kind, StageFunction};
use super::stages::MultipleShooting;
use super::state_guess;
use super::state_guess::StateGuess;
use crate::halt::Halt;
use crate::model::{Model, Plan};
use crate::ocp::encoding::Encoding;
use crate::ocp::prediction::Prediction;
use crate::optim::{Discretisation, OcpNlp, Origin, Space};
use crate::sim::Accuracy;
use std::collections::BTreeMap;

/// Derivatives need far less accuracy than values, since an error in them moves the optimum only to second order.
const LOOSENING: f64 = 100.0;
/// A start that needs this many steps in one interval is no better than one that fails.
const CRAWLING_STEPS: f64 = 1000.0;
/// An end event comes within this share of the longest horizon, so that a whole simulation is sure to find it.
const LATEST_EVENT: f64 = 1.0 - 1e-5;
/// An epigraph starts this far above what it bounds.
const HEADROOM: f64 = 0.01;

/// An external model's own error control leaves ripples in its answers, so its differences are this much longer.
const EXTERNAL_COARSENESS: f64 = 1024.0;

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

/// With an end event: adds each scenario's final time, which is no unknown of the search, as one of the NLP.
fn add_event_times(
    model: &Model,
    plan: &Plan,
    times: &[f64],
    (unknowns, planned): (&mut Vec<Unknown>, &mut [Option<usize>]),
    last: usize,
) {
    for (at, &time) in model.layout.final_times().zip(times) {
        let unit = Unit { origin: plan.start(), scale: plan.numbers[at] - plan.start() };
        let (bounds, value, life) = ((0.0, LATEST_EVENT), unit.variable(time), (0, last));
        planned[at] = Some(unknowns.len());
        unknowns.push(Unknown { unit, bounds, value, life, planned: None, copies: Vec::new(), floors: Vec::new() });
    }
}

/// With free switching: lays that input on an even grid, so that no interval is empty, and returns the true shares.
fn take_durations(encoding: &Encoding, plan: &mut Plan) -> Vec<f64> {
    let Some(input) = free_input(encoding.model).map(|index| &encoding.model.inputs[index]) else { return Vec::new() };
    let ((start, end), starts) = (encoding.span(input, plan), &plan.numbers[input.times.clone()][..input.intervals()]);
    let ends = starts[1..].iter().chain([&end]);
    let durations = starts.iter().zip(ends).map(|(since, until)| (until - since) / (end - start)).collect();
    encoding.lay_grid(input, plan);
    durations
}

/// For values, and for derivatives. A state's absolute tolerance follows its unit.
fn accuracies(accuracy: &Accuracy, units: &[Unit], is_coarse: bool) -> [Accuracy; 2] {
    let mut tight = accuracy.clone();
    tight.atol.iter_mut().zip(units).for_each(|(atol, unit)| {
        *atol = atol.min(10.0 * accuracy.rtol * unit.scale).max(if unit.origin == 0.0 { 0.0 } else { *atol })
    });
    let atol = tight.atol.iter().map(|atol| LOOSENING * atol).collect();
    let loose = Accuracy { rtol: LOOSENING * tight.rtol, atol, ..tight.clone() };
    [if is_coarse { loose.clone() } else { tight }, loose]
}

fn differences(model: &Model, rounding: f64) -> Differences {
    let mut differences = Differences::default();
    differences.has_corners = !model.is_smooth();
    differences.may_sketch = !differences.has_corners && !model.has_resets() && model.implicit.unknowns.is_empty();
    let least = if model.external.is_some() { EXTERNAL_COARSENESS } else { 1.0 };
    differences.coarseness = (rounding / f64::EPSILON).sqrt().max(least);
    differences
}

/// The assembly, and the axis of each of its first unknowns.
fn assemble(context: ShootingContext, (space, axes): (&Space, &[usize]), mut parts: Parts) -> (Assembly, Vec<usize>) {
    let (model, plan, own_states) = (context.encoding.model, parts.plan, context.scenarios.len() * parts.units.len());
    let (mut unknowns, axes, mut planned) = unknowns(context.encoding, space, (axes, plan), parts.grid);
    let free_end = planned[model.layout.ends];
    add_event_times(model, plan, context.event_times, (&mut unknowns, &mut planned), parts.grid.intervals() + 1);
    parts.unknowns = unknowns;
    let mut assembly = Assembly::new(Parts { planned: &planned, ..parts });
    if let Some(end) = free_end.map(|unknown| &assembly.unknowns[unknown]) {
        assembly.dims.stretches.push((end.copies[0], (plan.start() - end.unit.origin) / end.unit.scale));
    }
    assembly.dims.own_states = own_states;
    (assembly, axes)
}

impl<'a> MultipleShooting<'a> {
    /// `None` if there is no horizon, or the states cannot be started from `origin`.
    pub fn new(
        basis: Basis<'a, '_>,
        accuracy: &Accuracy,
        space: &Space,
        from @ (axes, point): (&[usize], &[f64]),
        discretisation @ Discretisation { origin, is_coarse, .. }: Discretisation,
        halt: &Halt,
    ) -> Option<MultipleShooting<'a>> {
        let (context, mut plan) = (basis.1, basis.1.encoding.decode(&space.to_values(point)));
        let (mut nlp, guesses) =
            MultipleShooting::lay_out(basis.clone(), accuracy, (space, axes, &mut plan), discretisation, halt)?;
        nlp.load_widths(std::iter::repeat(f64::INFINITY));
        if origin == Origin::Simulation {
            nlp.accuracies[0].most_steps = nlp.accuracies[0].most_steps.min(CRAWLING_STEPS);
        }
        // Inputs that have been thinned out would take an unstable plant somewhere else.
        nlp.start = if is_coarse && origin == Origin::Simulation {
            let fine = Discretisation { is_coarse: false, ..discretisation };
            let whole = MultipleShooting::new(basis, accuracy, space, from, fine, halt)?;
            nlp.first_variables((&guesses, &plan), Origin::Line, Some(&whole.prediction(&whole.start)))?
        } else {
            nlp.first_variables((&guesses, &plan), origin, context.prediction)?
        };
        nlp.runner.is_exact = false;
        Some(nlp)
    }

    /// The NLP with no start yet, and what the file says of each scenario's states.
    fn lay_out(
        (compiled, context, sampler): Basis<'a, '_>,
        accuracy: &Accuracy,
        (space, axes, plan): (&Space, &[usize], &mut Plan),
        Discretisation { is_coarse, is_lifted, .. }: Discretisation,
        halt: &Halt,
    ) -> Option<(MultipleShooting<'a>, Vec<Vec<StateGuess>>)> {
        let (ShootingContext { encoding, scenarios, objective, sizes, .. }, model) = (context, &compiled.model);
        let (durations, plan) = (&take_durations(encoding, plan), &*plan);
        let grid = ShootingGrid::new(model, &scenarios[0], plan, if is_coarse { coarse_stride(model)? } else { 1 })?;
        (durations.is_empty() || durations.len() == grid.intervals()).then_some(())?;
        let runner = Runner::new((compiled, context, sampler), (plan, &grid), halt);
        let has_corners = model.hybrid.lifts.iter().any(|lift| lift.variation.is_none());
        let is_lifted = is_lifted && has_corners && model.external.is_none();
        let functions = [Kind::Start, Kind::Interval, Kind::Finish]
            .map(|kind| StageFunction::new(model, kind, compiled.shape.windows, is_lifted));
        // The file's own constraints say where a state ends, and a form may have others.
        let guesses: Vec<Vec<StateGuess>> = scenarios
            .iter()
            .enumerate()
            .map(|scenario| StateGuess::of_states(encoding.model, scenario, plan, &grid))
            .collect();
        let units = state_guess::units(objective, &guesses[0], sizes, accuracy);
        let parts = Parts {
            objective,
            plan,
            grid: &grid,
            functions: &functions,
            unknowns: Vec::new(),
            planned: &[],
            durations,
            units: &units,
        };
        let ((assembly, axes), (start, arguments, values)) =
            (assemble(context, (space, axes), parts), Default::default());
        let nlp = MultipleShooting {
            accuracies: accuracies(accuracy, &units[..model.states.len()], is_coarse),
            differences: differences(model, objective.scaling.rounding),
            was_stiff: runner.simulator.is_stiff,
            refresh: None,
            is_stale: false,
            compiled,
            axes,
            grid,
            units,
            functions,
            assembly,
            runner,
            start,
            is_lifted,
            arguments,
            values,
        };
        Some((nlp, guesses))
    }

    fn first_variables(
        &mut self,
        (state_guesses, plan): (&[Vec<StateGuess>], &Plan),
        origin: Origin,
        through: Option<&Prediction>,
    ) -> Option<Vec<f64>> {
        let end = self.assembly.dims.end();
        let (mut variables, mut outputs) = (vec![0.0; end.variable], vec![0.0; end.output]);
        self.assembly
            .unknowns
            .iter()
            .for_each(|unknown| unknown.copies.iter().for_each(|&at| variables[at] = unknown.value));
        self.assembly.add_up(&mut variables);
        let (stages, units, shares) = (
            self.assembly.dims.stages.clone(),
            self.units.clone(),
            (0..self.grid.times.len()).map(|grid_node| self.grid.share(grid_node)).collect::<Vec<f64>>(),
        );
        // Where the horizon is split, a simulation starts each segment from the plan's own state.
        let stored = self.node_states().zip(&plan.numbers[self.compiled.model.layout.segment_states..]);
        let stored = stored.filter(|(_, value)| origin == Origin::Simulation && value.is_finite());
        let stored: BTreeMap<usize, f64> = stored.map(|((at, unit), value)| (at, unit.variable(*value))).collect();
        let mut place = |index: usize, variables: &mut [f64]| {
            stored.range(stages[index].variables()).for_each(|(&at, &value)| variables[at] = value);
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
            self.assembly.add_up(&mut variables);
        }
        Some(variables)
    }
}
