//! Builds the NLP for a point, and chooses the variables that it starts from.

use super::assembler::{Assembly, Parts, Unit, Unknown};
use super::constant_hessian::ConstantHessian;
use super::context::{Basis, ShootingContext};
use super::differences::Differences;
use super::grid::has_tails;
use super::grid::{ShootingGrid, coarse_stride};
use super::runner::Runner;
use super::stage_function::{Kind, StageFunction};
use super::stages::MultipleShooting;
use super::state_guess;
use super::state_guess::StateGuess;
use super::unknowns::{PlanUnknowns, take_durations};
use crate::halt::Halt;
use crate::model::{Model, Plan};
use crate::ocp::prediction::Prediction;
use crate::optim::{Discretisation, Form, OcpDims, OcpNlp, Origin, Space};
use crate::sim::Accuracy;
use std::collections::BTreeMap;

/// Derivatives need far less accuracy than values, since an error in them moves the optimum only to second order.
const LOOSENING: f64 = 100.0;
/// The implicit stepper damps the fast modes whatever they do, so its error control sees less of the derivatives' errors.
const LOOSENING_WHEN_IMPLICIT: f64 = 10.0;
/// A smooth form is further from the model than even this leaves it.
const LOOSENING_WHEN_SMOOTHED: f64 = 1000.0;
/// A start that needs this many steps in one interval is no better than one that fails.
const CRAWLING_STEPS: f64 = 1000.0;
/// However little work is left, an interval may take this many.
const FEWEST_STEPS_ALLOWED: f64 = 100.0;

/// With no more pairs of arguments than this, a constant curvature is as quickly differenced as probed.
const FEWEST_KEPT_PAIRS: usize = 6;

/// An epigraph starts this far above what it bounds.
const HEADROOM: f64 = 0.01;

/// An external model's own error control leaves ripples in its answers, so its differences are this much longer.
const EXTERNAL_COARSENESS: f64 = 1024.0;

/// As `MultipleShooting::accuracies`. A state's absolute tolerance follows its unit.
fn accuracies(accuracy: &Accuracy, units: &[Unit], form: Form) -> [Accuracy; 3] {
    let mut tight = accuracy.clone();
    tight.atol.iter_mut().zip(units).for_each(|(atol, unit)| {
        *atol = atol.min(10.0 * accuracy.rtol * unit.scale).max(if unit.origin == 0.0 { 0.0 } else { *atol })
    });
    let loosened = |factor: f64| Accuracy {
        rtol: factor * tight.rtol,
        atol: tight.atol.iter().map(|atol| factor * atol).collect(),
        ..tight.clone()
    };
    match form {
        Form::Coarse => [LOOSENING; 3],
        Form::Smoothed => [LOOSENING, LOOSENING_WHEN_SMOOTHED, LOOSENING_WHEN_SMOOTHED],
        _ => [1.0, LOOSENING, LOOSENING_WHEN_IMPLICIT],
    }
    .map(loosened)
}

fn differences(model: &Model, rounding: f64) -> Differences {
    let mut differences = Differences::default();
    differences.has_corners = !model.is_smooth();
    differences.may_sketch = !differences.has_corners && !model.has_resets() && model.implicit.unknowns.is_empty();
    let least = if model.external.is_some() { EXTERNAL_COARSENESS } else { 1.0 };
    differences.coarseness = (rounding / f64::EPSILON).sqrt().max(least);
    differences
}

fn assemble(parts: Parts, unknowns: Vec<Unknown>, runner: &Runner) -> Assembly {
    let (start, own_states) = (parts.plan.start(), runner.scenarios.len() * parts.units.len());
    let free_end = parts.planned[runner.model.layout.ends].filter(|_| runner.is_stretched);
    let shares = (0..parts.grid.times.len()).map(|node| parts.grid.share(node)).collect();
    let mut assembly = Assembly::new(parts, unknowns);
    if let Some(end) = free_end.map(|unknown| &assembly.unknowns[unknown]) {
        assembly.dims.stretches.push((end.copies[0], end.unit.variable(start)));
    }
    (assembly.dims.own_states, assembly.dims.shares) = (own_states, shares);
    assembly
}

impl<'a> MultipleShooting<'a> {
    /// `None` if there is no horizon, or the states cannot be started from `origin`.
    pub fn new(
        basis: Basis<'a, '_>,
        accuracy: &Accuracy,
        space: &Space,
        from @ (axes, point): (&[usize], &[f64]),
        discretisation @ Discretisation { origin, form, .. }: Discretisation,
        halt: &Halt,
    ) -> Option<MultipleShooting<'a>> {
        let (context, mut plan) = (basis.1, basis.1.encoding.decode(&space.to_values(point)));
        let (mut nlp, guesses) =
            MultipleShooting::lay_out(basis.clone(), accuracy, (space, axes, &mut plan), discretisation, halt)?;
        nlp.load_widths(std::iter::repeat(f64::INFINITY));
        let runs = (nlp.assembly.blocks.len() * (1 + nlp.functions[Kind::Interval as usize].arguments.len())) as f64;
        let affordable = (discretisation.most_work / (runs * nlp.compiled.step_work())).max(FEWEST_STEPS_ALLOWED);
        nlp.accuracies.iter_mut().for_each(|own| own.most_steps = own.most_steps.min(affordable));
        if origin == Origin::Simulation {
            nlp.accuracies[0].most_steps = nlp.accuracies[0].most_steps.min(CRAWLING_STEPS);
        }
        // Inputs that have been thinned out would take an unstable plant somewhere else.
        nlp.start = if form == Form::Coarse && origin == Origin::Simulation {
            let fine = Discretisation { form: Form::Exact, ..discretisation };
            let whole = MultipleShooting::new(basis, accuracy, space, from, fine, halt)?;
            nlp.first_variables((&guesses, &plan), Origin::Line, Some(&whole.prediction(&whole.start)))?
        } else {
            nlp.first_variables((&guesses, &plan), origin, context.prediction)?
        };
        nlp.runner.is_exact = false;
        Some(nlp)
    }

    /// The NLP with no start yet, and what the file says of each scenario's states.
    pub(super) fn lay_out(
        (compiled, context, sampler): Basis<'a, '_>,
        accuracy: &Accuracy,
        (space, axes, plan): (&Space, &[usize], &mut Plan),
        Discretisation { form, is_lifted, .. }: Discretisation,
        halt: &Halt,
    ) -> Option<(MultipleShooting<'a>, Vec<Vec<StateGuess>>)> {
        let (ShootingContext { encoding, scenarios, objective, sizes, .. }, model) = (context, &compiled.model);
        let (is_coarse, is_preliminary) = (form == Form::Coarse, form == Form::Preliminary);
        let (durations, plan) = (&take_durations(encoding, plan), &*plan);
        let grid = ShootingGrid::new(model, &scenarios[0], plan, if is_coarse { coarse_stride(model)? } else { 1 })?;
        (durations.is_empty() || durations.len() + usize::from(has_tails(model)) == grid.intervals()).then_some(())?;
        let mut runner = Runner::new((compiled, context, sampler), (plan, &grid), halt);
        runner.is_stretched |= is_preliminary;
        let has_corners = model.has_lifted_corners();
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
        let PlanUnknowns { all, axes, planned, tails } =
            PlanUnknowns::new(context, (space, axes), (plan, &grid), is_preliminary);

        let parts = Parts {
            objective,
            plan,
            grid: &grid,
            functions: &functions,
            planned: &planned,
            durations,
            tails: &tails,
            units: &units,
        };
        let (assembly, (start, arguments, values)) = (assemble(parts, all, &runner), Default::default());
        let interval = &functions[Kind::Interval as usize];
        let kept_hessians =
            if interval.is_quadratic && interval.pairs.len() > FEWEST_KEPT_PAIRS { assembly.blocks.len() } else { 0 };
        let nlp = MultipleShooting {
            accuracies: accuracies(accuracy, &units[..model.states.len()], form),
            differences: differences(model, objective.scaling.rounding),
            constant_hessians: std::iter::repeat_with(ConstantHessian::default).take(kept_hessians).collect(),
            refresh: None,
            is_stale: false,
            compiled,
            axes,
            tails,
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
        let (OcpDims { stages, shares, .. }, units) = (self.assembly.dims.clone(), self.units.clone());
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
