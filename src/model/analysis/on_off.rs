//! Finds the continuous inputs that are either off or on, since a cost or a rate jumps as they leave a bound.

use super::is_corner_in_disguise;
use crate::expr::{Id, Node, ScalarProgram, Stair, Tier};
use crate::model::{Input, Model, Scenario};
use crate::problem::InputKind;

/// A jump within this share of the range from a bound is at that bound, as in `if(u > 0.001, ...)`.
const NEAR: f64 = 0.02;
/// Within this share, the values short of the jump are not worth a search, and off is the bound itself.
const AT_THE_BOUND: f64 = 0.002;
/// A test must not change over so many further samples of the range.
const SAMPLES: u32 = 50;
/// An input that is on keeps this share of its range away from the jump.
const CLEARANCE: f64 = 1e-6;
const BISECTIONS: u32 = 30;

#[derive(Clone, Debug)]
pub struct OnOff {
    pub input: usize,
    /// The bound at which it is off, and the range in which a search keeps it while it is on.
    pub off: f64,
    pub on: (f64, f64),
    /// The same while it is off.
    pub idle: (f64, f64),
    /// The slightly wider range in which it is on.
    pub counts_as_on: (f64, f64),
    /// Whether it is on at all values but `off`, as the relaxation takes it to be.
    pub jumps_at_the_bound: bool,
    /// The tests that tell the two apart, each with its value while the input is on.
    pub tests: Vec<(Id, f64)>,
}

impl OnOff {
    /// For an input that is off at `off`, and whose other bound is `far`.
    fn new(
        model: &Model,
        scenario: &Scenario,
        (input, tests): (usize, &[Id]),
        (off, far): (f64, f64),
    ) -> Option<OnOff> {
        let (mut values, program) = (model.scalar_values(scenario), ScalarProgram::new(&model.graph, tests));
        let mut at = |share: f64| -> Vec<f64> {
            values[model.inputs[input].level.index()] = off + share * (far - off);
            program.run(&model.graph, &mut values);
            tests.iter().map(|test| values[test.index()]).collect()
        };
        let samples: Vec<Vec<f64>> =
            (0..SAMPLES).map(|k| at(NEAR + (1.0 - NEAR) * f64::from(k) / f64::from(SAMPLES))).collect();
        let (when_off, when_on) = (at(0.0), &samples[0]);
        let is_own =
            |&test: &usize| when_off[test] != when_on[test] && samples.iter().all(|own| own[test] == when_on[test]);
        let own: Vec<usize> = (0..tests.len()).filter(is_own).collect();
        let (mut below, mut above) = (0.0, NEAR);
        for _ in 0..BISECTIONS {
            let (middle, values) = ((below + above) / 2.0, at((below + above) / 2.0));
            (below, above) =
                if own.iter().all(|&test| values[test] == when_on[test]) { (below, middle) } else { (middle, above) };
        }
        let from = |share: f64| ((off + share * (far - off)).min(far), (off + share * (far - off)).max(far));
        let idle = off + (far - off) * if below > AT_THE_BOUND { below - CLEARANCE } else { 0.0 };
        let tests: Vec<(Id, f64)> = own.into_iter().map(|test| (tests[test], when_on[test])).collect();
        (!tests.is_empty()).then_some(OnOff {
            input,
            off,
            on: from(above + CLEARANCE),
            counts_as_on: from(above),
            jumps_at_the_bound: above < CLEARANCE,
            idle: (off.min(idle), off.max(idle)),
            tests,
        })
    }
}

fn has_even_bounds(input: &Input) -> bool {
    let (min, max) = input.range();
    let is_even = input.nodes.iter().all(|node| !node.is_discrete() && (node.min, node.max) == (min, max));
    input.kind == InputKind::Hold && is_even && min < max && (max - min).is_finite()
}

impl Model {
    /// The comparisons and signs that act in an interval and read nothing that varies but this input.
    fn tests_of(&self, input: &Input, jumps: &[Id]) -> Vec<Id> {
        let is_other =
            |id: Id| self.graph.node(id) == Node::Leaf && self.graph.tier(id) > Tier::Constant && id != input.level;
        let is_own =
            |&id: &Id| self.graph.depends(&[id], |id| id == input.level) && !self.graph.depends(&[id], is_other);
        jumps.iter().copied().filter(is_own).collect()
    }

    /// Before corners are lifted and switches are held.
    pub fn find_on_off_inputs(&mut self, scenario: &Scenario) {
        let conditions = self.hybrid.events.iter().map(|event| event.condition);
        let roots: Vec<Id> =
            self.stepped_nodes().into_iter().chain(conditions).chain(self.resets().map(|own| own.1)).collect();
        let mut jumps = self.graph.reachable(&roots, |id| !is_corner_in_disguise(&self.graph, id));
        jumps.retain(|&id| match self.graph.node(id) {
            _ if self.graph.tier(id) != Tier::Interval => false,
            Node::Binary(op, ..) => op.compares(),
            node => matches!(node, Node::Stair(Stair::Sign | Stair::Ceil, _)),
        });
        if jumps.is_empty() || !self.may_have_a_schedule() {
            return;
        }
        let is_delayed = |index: usize| self.delays.inputs.iter().any(|own| own.input == index && own.lag.is_some());
        let find = |(index, input): (usize, &Input)| {
            (has_even_bounds(input) && !is_delayed(index)).then_some(())?;
            let (tests, (min, max)) = (self.tests_of(input, &jumps), input.range());
            [(min, max), (max, min)].into_iter().find_map(|ends| OnOff::new(self, scenario, (index, &tests), ends))
        };
        self.hybrid.on_off = self.inputs.iter().enumerate().filter_map(find).collect();
    }

    /// Whether its stages can be tried one by one, each from many states.
    fn may_have_a_schedule(&self) -> bool {
        let conditions = self.hybrid.events.len() * self.layout.scenarios;
        self.external.is_none() && self.branches() == 1 && conditions <= u64::BITS as usize && self.has_stages()
    }

    /// Whether there are modes to choose along the horizon: the levels of a discrete input, or off and on.
    pub fn is_schedule(&self) -> bool {
        let has_levels = |input: &Input| {
            input.is_gridded() && input.nodes.iter().any(|node| node.is_discrete() && node.min < node.max)
        };
        (self.inputs.iter().any(has_levels) || !self.hybrid.on_off.is_empty()) && self.may_have_a_schedule()
    }
}
