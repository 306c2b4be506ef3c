//! What the file says of where the states go: their guesses and their known ends. And the scales that follow.

use super::assembler::{Unit, counts_the_worst};
use super::context::StateSize;
use super::grid::ShootingGrid;
use crate::expr::{ScalarProgram, Tier};
use crate::model::{Model, Plan, Scenario};
use crate::ocp::objective::Objective;
use crate::sim::{Accuracy, NOISE_LEVEL};

/// A range estimate in which a state grew this many times past all that the file says of it, and past its early size, has
/// run away.
const RUNAWAY: f64 = 1e4;

/// A state's guess at shares of the horizon, if it has one.
pub fn guessed(
    model: &Model,
    scenario: &Scenario,
    state: usize,
    shares: impl Iterator<Item = f64>,
) -> Option<Vec<f64>> {
    let (guess, mut values) = (model.states[state].guess?, model.scalar_values(scenario));
    let (fixed, varying) = ScalarProgram::new(&model.graph, &[guess]).split(&model.graph);
    fixed.run(&model.graph, &mut values);
    let at = |share: f64| {
        values[model.clock.now.index()] = model.start + share * (model.end.guess() - model.start);
        varying.run(&model.graph, &mut values);
        values[guess.index()]
    };
    Some(shares.map(at).collect::<Vec<f64>>()).filter(|values| values.iter().all(|value| value.is_finite()))
}

/// One state in one scenario.
pub struct StateGuess {
    pub initial: f64,
    /// The constant that a boundary constraint sets it equal to.
    pub end: Option<f64>,
    /// At each stop.
    pub guess: Option<Vec<f64>>,
}

impl StateGuess {
    pub fn of_states(
        model: &Model,
        (index, scenario): (usize, &Scenario),
        plan: &Plan,
        grid: &ShootingGrid,
    ) -> Vec<StateGuess> {
        let enforced = || model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced());
        let state_guess = |(state, initial): (usize, f64)| {
            let equalities = enforced().flat_map(|constraint| &constraint.parts).filter(|part| part.is_equality);
            let mut sides = equalities
                .flat_map(|part| [(part.sides.lesser, part.sides.greater), (part.sides.greater, part.sides.lesser)]);
            let end = sides
                .find(|&(own, other)| own == model.components[state].leaf && model.graph.tier(other) == Tier::Constant);
            let guess = guessed(model, scenario, state, (0..grid.times.len()).map(|grid_node| grid.share(grid_node)));
            StateGuess { initial, end: end.map(|(_, other)| model.constant_values(scenario, &[other])[0]), guess }
        };
        model.initial_state(plan, index, scenario).into_iter().enumerate().map(state_guess).collect()
    }

    pub fn on_a_line(&self, share: f64) -> f64 {
        self.initial + share * (self.end.unwrap_or(self.initial) - self.initial)
    }

    fn size(&self) -> f64 {
        let all = self.guess.iter().flatten().chain(&self.end).chain([&self.initial]);
        all.map(|value| value.abs()).filter(|&size| size > NOISE_LEVEL).fold(0.0, f64::max)
    }
}

/// The units of what each scenario hands on.
pub fn units(
    objective: Objective,
    state_guesses: &[StateGuess],
    estimated_sizes: &[StateSize],
    accuracy: &Accuracy,
) -> Vec<Unit> {
    let (model, told) = (&objective.compiled.model, state_guesses.iter().map(StateGuess::size).collect::<Vec<f64>>());
    let growths = estimated_sizes
        .iter()
        .zip(&told)
        .filter(|(_, told)| **told > 0.0)
        .map(|(seen, told)| seen.usual / told.max(seen.early));
    // A state that friction holds starts at nearly 0 whatever its size, so with jumps one state alone proves nothing.
    let growth = growths.reduce(if model.may_jump() { f64::min } else { f64::max }).unwrap_or(0.0);
    let trust = if growth > RUNAWAY { 10.0 / growth } else { 1.0 };
    let positive = |scale: f64| if scale > 0.0 && scale.is_finite() { scale } else { 1.0 };
    let unit = |i: usize| match accuracy.cap[i].is_finite()
        && state_guesses[i].end.is_none_or(|end| (end - state_guesses[i].initial).abs() < accuracy.cap[i])
    {
        true => Unit { origin: state_guesses[i].initial, scale: accuracy.cap[i] },
        false => Unit { origin: 0.0, scale: positive(told[i].max(trust * estimated_sizes[i].usual)) },
    };
    let others = objective
        .scaling
        .capture_sizes
        .iter()
        .copied()
        .chain(std::iter::repeat(1.0))
        .take(model.outputs.captures.len());
    let others = others.chain(counts_the_worst(model).then_some(trust * objective.scaling.cost_size));
    (0..state_guesses.len()).map(unit).chain(others.map(|size| Unit { origin: 0.0, scale: positive(size) })).collect()
}
