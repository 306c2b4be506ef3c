//! What a controller asks of the NLP that it keeps from step to step, whether that is one chain of stages or a tree.

use super::branches::grow;
use super::context::Basis;
use super::stages::MultipleShooting;
use crate::halt::Halt;
use crate::model::Plan;
use crate::ocp::prediction::Prediction;
use crate::optim::{Discretisation, OcpNlp, Space, Tree};
use crate::sim::Accuracy;

pub trait Receding<'a>: OcpNlp + Send + Sync {
    /// The first chain. All have the same grid.
    fn chain(&self) -> &MultipleShooting<'a>;

    /// Hands over each chain, with the number of its first scenario.
    fn change_chains(&mut self, change: &mut dyn FnMut(usize, &mut MultipleShooting<'a>));

    /// A stage's number in its own chain.
    fn number(&self, stage: usize) -> usize;

    /// Moves the states along by the time that the horizon has `moved`, and takes the inputs from a plan that has.
    fn take_plan(&mut self, plan: &Plan, moved: f64, variables: &mut [f64], scratch: &mut [f64]);

    fn write_plan(&mut self, variables: &[f64], plan: &mut Plan);

    /// As `MultipleShooting::follow_givens`.
    fn take_givens(&mut self, plan: &Plan, outputs: &mut [f64]) -> bool;

    /// Adds each scenario's states at the stops.
    fn predict(&mut self, variables: &[f64], prediction: &mut Prediction);

    /// The stage whose interval holds the middle of this one's, once the horizon has `moved`.
    fn source(&self, stage: usize, moved: f64) -> usize {
        let number = self.number(stage);
        stage - number + self.chain().later_stage(number, moved)
    }
}

/// `None` if the states cannot be started from `origin`.
pub fn receding<'a>(
    basis: Basis<'a, '_>,
    accuracy: &Accuracy,
    (space, point): (&Space, &[f64]),
    discretisation: Discretisation,
    halt: &Halt,
) -> Option<Box<dyn Receding<'a> + 'a>> {
    let from = (&space.free(false)[..], point);
    Some(match basis.0.model.branches() {
        1 => Box::new(MultipleShooting::new(basis, accuracy, space, from, discretisation, halt)?),
        _ => Box::new(grow(basis, accuracy, space, from, discretisation, halt)?.0),
    })
}

impl<'a> Receding<'a> for MultipleShooting<'a> {
    fn chain(&self) -> &MultipleShooting<'a> {
        self
    }

    fn change_chains(&mut self, change: &mut dyn FnMut(usize, &mut MultipleShooting<'a>)) {
        change(0, self);
    }

    fn number(&self, stage: usize) -> usize {
        stage
    }

    fn take_plan(&mut self, plan: &Plan, moved: f64, variables: &mut [f64], scratch: &mut [f64]) {
        self.slide_states(variables, moved, &mut scratch[..variables.len()]);
        self.read_plan(&plan.numbers, variables);
    }

    fn write_plan(&mut self, variables: &[f64], plan: &mut Plan) {
        self.write_numbers(variables, &mut plan.numbers);
    }

    fn take_givens(&mut self, plan: &Plan, outputs: &mut [f64]) -> bool {
        self.follow_givens(plan, outputs)
    }

    fn predict(&mut self, variables: &[f64], prediction: &mut Prediction) {
        self.add_prediction(variables, 0, prediction);
    }
}

impl<'a> Receding<'a> for Tree<MultipleShooting<'a>> {
    fn chain(&self) -> &MultipleShooting<'a> {
        self.first_branch()
    }

    fn change_chains(&mut self, change: &mut dyn FnMut(usize, &mut MultipleShooting<'a>)) {
        self.change_branches(|index, nlp, _| change(index, nlp));
    }

    fn number(&self, stage: usize) -> usize {
        stage.saturating_sub(1) % self.chain().dims().stages.len()
    }

    fn take_plan(&mut self, plan: &Plan, moved: f64, variables: &mut [f64], scratch: &mut [f64]) {
        self.edit_branches(variables, |index, nlp, own| {
            nlp.slide_states(own, moved, &mut scratch[..own.len()]);
            nlp.read_plan(&nlp.compiled.model.branch(plan, index).numbers, own);
        });
    }

    fn write_plan(&mut self, variables: &[f64], plan: &mut Plan) {
        self.read_branches(variables, |index, nlp, own| {
            nlp.write_numbers(own, if index == 0 { &mut plan.numbers } else { &mut plan.branches[index - 1] })
        });
    }

    fn take_givens(&mut self, plan: &Plan, _: &mut [f64]) -> bool {
        self.change_branches(|_, nlp, outputs| _ = nlp.follow_givens(plan, outputs));
        true
    }

    fn predict(&mut self, variables: &[f64], prediction: &mut Prediction) {
        self.read_branches(variables, |index, nlp, own| nlp.add_prediction(own, index, prediction));
    }
}
