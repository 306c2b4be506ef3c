//! Direct access to the evaluator and the simulator, for benchmarks.

use crate::expr::{Isa, LANES, Lane, Registers};
use crate::halt::Halt;
use crate::model::{Model, Plan};
use crate::ocp::estimate_ranges;
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, Compiled};
use crate::solve::{Problem, guess};

/// A problem compiled for one instruction set, and a plan for it.
pub struct Harness {
    problem: Problem,
    plan: Plan,
}

impl Harness {
    pub const LANES: usize = LANES;

    /// One for each instruction set that the processor has, with its name, the widest last.
    pub fn for_each_isa(problem: &Problem) -> Vec<(&'static str, Harness)> {
        let of = |isa: Isa| {
            let mut problem = problem.clone();
            problem.compiled = Compiled::new(problem.model().clone(), isa).into();
            (isa.name(), Harness { plan: guess(problem.model(), &problem.scenarios[0]), problem })
        };
        Isa::available().into_iter().map(of).collect()
    }

    /// A function that evaluates the states' rates on one block, at this state and with every input at this level.
    pub fn rates(&self, state: &[f64], level: f64) -> impl FnMut() -> f64 + '_ {
        let (compiled, model) = (&*self.problem.compiled, self.problem.model());
        let mut registers = Registers::new(&model.graph);
        let states = model.components.iter().map(|component| component.leaf).zip(state.iter().copied());
        let constants = model.constants.leaves.iter().copied().zip(self.problem.scenarios[0].constants.iter().copied());
        states
            .chain(constants)
            .chain(model.inputs.iter().map(|input| (input.level, level)))
            .for_each(|(leaf, value)| registers[leaf] = Lane::splat(value));
        let rates: Vec<_> = model.components[..state.len()].iter().map(|component| component.rate).collect();
        let program = compiled.prepare(&mut registers, &rates);
        move || {
            program.run(std::hint::black_box(&mut registers));
            rates.iter().map(|&rate| registers[rate][0]).sum()
        }
    }

    /// A function that simulates `count` copies of the guess, as the search does, and returns a final state.
    pub fn simulations(&self, count: usize, threads: usize) -> impl FnMut() -> Vec<f64> + '_ {
        let (model, halt) = (self.problem.model(), Halt::default());
        let (mut batch, plans): (BatchSimulator, _) =
            (self.problem.batch(threads, None), vec![self.plan.clone(); count]);
        let accuracy = Accuracy::for_search(model, &estimate_ranges(&mut batch, &plans[..1], &halt), 1.0);
        move || batch.run(&plans, &accuracy, &halt).0[Model::FINAL_STATE..][..model.states.len()].to_vec()
    }
}
