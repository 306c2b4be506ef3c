//! Keeps what the controller expected at each step of a closed loop, thinned to a size that can be looked at.

use super::Controller;
use crate::problem::InputKind;
use crate::sim::Clock;
use crate::solution::Predictions;
use crate::solve::Problem;

/// The most rows of one prediction, the most scenarios, and the most numbers in all.
const MOST_ROWS: usize = 60;
const MOST_SCENARIOS: usize = 9;
const MOST_NUMBERS: usize = 1_000_000;

pub struct Recorder {
    /// One step in so many is kept.
    stride: usize,
    kept: Predictions,
}

impl Recorder {
    pub fn new(problem: &Problem, steps: usize) -> Recorder {
        let model = problem.model();
        let states = model.written_states().iter().map(|state| ("states", state.name.clone()));
        let columns: Vec<_> =
            states.chain(model.planned_inputs().map(|input| ("inputs", input.name.clone()))).collect();
        let scenarios: Vec<String> =
            problem.scenarios.iter().take(MOST_SCENARIOS).map(|own| own.name.clone()).collect();
        let stride = (steps * scenarios.len() * MOST_ROWS * (1 + columns.len())).div_ceil(MOST_NUMBERS);
        let held_inputs = model.planned_inputs().map(|input| input.kind == InputKind::Hold);
        let is_held = model.written_states().iter().map(|_| false).chain(held_inputs).collect();
        Recorder { stride, kept: Predictions { columns, is_held, scenarios, courses: Vec::new() } }
    }

    pub fn record(&mut self, step: usize, controller: &Controller) {
        let (model, planner) = (controller.problem.model(), &controller.planner);
        let clock = Clock::of(model);
        for scenario in (0..self.kept.scenarios.len()).filter(|_| step.is_multiple_of(self.stride)) {
            let (rows, mut numbers) = (planner.prediction.rows(scenario), Vec::new());
            let plan = model.branch(&planner.plan, scenario);
            let (count, stride) = (rows.len(), rows.len().div_ceil(MOST_ROWS));
            // The rows at which a held input moves on are kept too, unless there are many.
            let held = model.inputs.iter().filter(|own| own.kind == InputKind::Hold && own.nodes.len() <= MOST_ROWS);
            let nodes: Vec<f64> = held.flat_map(|input| &plan.numbers[input.times.clone()]).copied().collect();
            let mut before = f64::NEG_INFINITY;
            for (index, row) in rows.enumerate() {
                let time = clock.just_after(row[0]);
                if index % stride != 0 && index + 1 != count && !nodes.iter().any(|&node| before < node && node <= time)
                {
                    continue;
                }
                before = time;
                numbers.extend(
                    row[..=model.written_states().len()]
                        .iter()
                        .copied()
                        .chain(model.planned_inputs().map(|input| input.value(&plan, time))),
                );
            }
            self.kept.courses.push((step, scenario, numbers));
        }
    }

    pub fn finish(self) -> Predictions {
        self.kept
    }
}
