//! Constraints on the unknowns alone, which are tested, and where possible met, before any simulation.

use super::encoding::Encoding;
use super::objective::Objective;
use crate::expr::{Id, ScalarProgram};
use crate::model::{Part, Plan, Scenario};
use crate::optim::{Axis, Space};

const MOST_PROJECTIONS: usize = 40;

#[derive(Clone)]
struct Test<'a> {
    part: &'a Part,
    row: Id,
    residual: Id,
    threshold: f64,
    aim: f64,
}

#[derive(Clone)]
pub struct Screen<'a> {
    encoding: &'a Encoding<'a>,
    tests: Vec<Test<'a>>,
    program: ScalarProgram,
    /// One scenario is enough, unless the tests use constants that differ. Branches are left to the simulation.
    scenarios: &'a [Scenario],
    /// The continuous unknowns that the tests read.
    axes: Vec<(usize, Axis)>,
    values: Vec<f64>,
}

impl<'a> Screen<'a> {
    pub fn new(
        encoding: &'a Encoding<'a>,
        space: &Space,
        scenarios: &'a [Scenario],
        objective: Objective,
    ) -> Screen<'a> {
        let model = encoding.model;
        let mut tests = Vec::new();
        for constraint in model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced()) {
            for (part, (row, residual)) in constraint.parts.iter().filter_map(|part| Some((part, part.screen?))) {
                let gain = objective.scaling.gain(part);
                let aim = if part.is_equality { 0.0 } else { objective.aim(constraint.tolerance) / gain };
                tests.push(Test {
                    part,
                    row,
                    residual,
                    threshold: objective.threshold(constraint.tolerance, part.is_equality) / gain,
                    aim,
                });
            }
        }
        let roots: Vec<Id> = tests.iter().flat_map(|test| [test.row, test.residual]).collect();
        let used = model.graph.reachable(&roots, |_| true);
        let is_used = |leaf: &Id| used.binary_search(leaf).is_ok();
        let differs =
            |index: usize| scenarios.iter().any(|other| other.constants[index] != scenarios[0].constants[index]);
        let count = if model.branches() == 1
            && model.constants.leaves.iter().enumerate().any(|(index, leaf)| is_used(leaf) && differs(index))
        {
            scenarios.len()
        } else {
            1
        };
        let read: Vec<usize> = model.plan_leaves.iter().filter(|(leaf, _)| is_used(leaf)).map(|pair| pair.1).collect();
        let axes = space
            .free(false)
            .into_iter()
            .filter(|&i| encoding.plan_position(i).is_some_and(|at| read.contains(&at)))
            .map(|i| (i, space.axes[i]))
            .collect();
        let (program, values) = (
            ScalarProgram::new(&model.graph, &roots),
            if tests.is_empty() { Vec::new() } else { vec![0.0; model.graph.size()] },
        );
        Screen { encoding, tests, program, scenarios: &scenarios[..count], axes, values }
    }

    fn evaluate(&mut self, plan: &Plan, scenario: usize) {
        let model = self.encoding.model;
        model.load_constants(&self.scenarios[scenario], &mut self.values);
        model.load_plan(plan, scenario, &mut self.values);
        self.program.run(&model.graph, &mut self.values);
    }

    /// The total excess over the thresholds, and the test and scenario with the largest.
    pub fn excess(&mut self, plan: &Plan) -> (f64, Option<(usize, usize)>) {
        let (mut total, mut worst) = (0.0, (0.0, None));
        for scenario in 0..if self.tests.is_empty() { 0 } else { self.scenarios.len() } {
            self.evaluate(plan, scenario);
            for (index, test) in self.tests.iter().enumerate() {
                // A NaN is left to the simulation, which will name it.
                let excess = (test.part.violation(self.values[test.residual.index()]) - test.threshold).max(0.0);
                total += excess;
                worst = if excess > worst.0 { (excess, Some((index, scenario))) } else { worst };
            }
        }
        (total, worst.1)
    }

    /// Clips each move to `max_change` and each switch to `min_hold`, then projects onto the most violated test until none is.
    pub fn repair(&mut self, point: &mut [f64]) -> bool {
        if self.tests.is_empty() {
            return false;
        }
        let mut plan = self.encoding.decode(point);
        if self.excess(&plan).1.is_none() {
            return false;
        }
        for input in self.encoding.model.planned_inputs() {
            let Some(most) = input.max_change else { continue };
            let mut last = input.has_previous(&plan).then_some(plan.numbers[input.values.end]);
            for (value, node) in plan.numbers[input.values.clone()].iter_mut().zip(&input.nodes) {
                *value = last.map_or(*value, |last| value.clamp(last - most, last + most).clamp(node.min, node.max));
                last = Some(*value);
            }
        }
        let model = self.encoding.model;
        for (index, input) in model.inputs.iter().enumerate() {
            let switched = model
                .hybrid
                .switch_times
                .iter()
                .position(|own| own.0 == index)
                .map(|at| plan.numbers[model.layout.past.inputs.start + at]);
            input.keep_holds(&mut plan, switched);
        }
        for _ in 0..MOST_PROJECTIONS {
            let Some((test, scenario)) = self.excess(&plan).1 else { break };
            if self.project(&mut plan, test, scenario).is_none() {
                break;
            }
        }
        let repaired = self.encoding.encode(&plan);
        let moved = self.axes.iter().map(|axis| axis.0).chain(
            self.encoding
                .values
                .iter()
                .zip(&self.encoding.model.inputs)
                .filter(|(_, input)| input.max_change.is_some() || input.min_hold.is_some())
                .flat_map(|(values, _)| values.clone()),
        );
        moved.for_each(|i| point[i] = repaired[i]);
        true
    }

    /// One Newton step onto a test's boundary. `None` if no unknown can move it.
    fn project(&mut self, plan: &mut Plan, test: usize, scenario: usize) -> Option<()> {
        const STEP: f64 = 1e-8;
        let (row, aim) = (self.tests[test].row.index(), self.tests[test].aim);
        self.evaluate(plan, scenario);
        let (excess, mut slopes) = (self.values[row] - aim, Vec::new());
        for (i, axis) in self.axes.clone() {
            let at = self.encoding.plan_position(i)?;
            let value = plan.numbers[at];
            plan.numbers[at] += STEP * axis.scale;
            self.evaluate(plan, scenario);
            plan.numbers[at] = value;
            let (slope, z) = ((self.values[row] - aim - excess) / STEP, axis.to_scaled(value));
            let is_blocked = if slope * excess > 0.0 { z <= axis.lower } else { z >= axis.upper };
            slopes.push((at, axis, if is_blocked || !slope.is_finite() { 0.0 } else { slope }));
        }
        let length = Some(excess / slopes.iter().map(|slope| slope.2 * slope.2).sum::<f64>())
            .filter(|length| length.is_finite())?;
        for (at, axis, slope) in slopes {
            plan.numbers[at] = axis.to_value(axis.to_scaled(plan.numbers[at]) - length * slope);
        }
        Some(())
    }
}
