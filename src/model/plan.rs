//! A plan: every number that a simulation depends on besides the constants, in one flat array.

use super::constants::Scenario;
use super::delays::Trace;
use super::domain::Domain;
use super::input::Input;
use super::timers::Timer;
use super::timing::End;
use super::{Model, StateKind};
use crate::expr::{Id, ScalarProgram};
use crate::problem::InputKind;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Plan {
    /// As `Layout` places them.
    pub numbers: Vec<f64>,
    /// In a closed loop, what each delayed signal did before the start.
    pub traces: Option<Arc<[Trace]>>,
    /// With recourse, the numbers up to the final times again for each scenario after the first, of which only its own
    /// nodes are read.
    #[serde(default)]
    pub branches: Vec<Vec<f64>>,
}

/// Where things are in a plan. The start, the variables and the inputs come first, as they do for the plant.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// One final time per scenario.
    pub ends: usize,
    pub past: Past,
    /// The measured state to start from, or NaN for the file's.
    pub state: usize,
    /// For each scenario, the state at the start of each segment but the first.
    pub segment_states: usize,
    pub segments: usize,
    pub scenarios: usize,
    pub size: usize,
}

/// Where a plan keeps the snapshot that it starts from, besides the states. NaN there is nothing to remember.
#[derive(Clone, Debug, Default)]
pub struct Past {
    /// 1 if an earlier simulation has dealt with the first instant already.
    pub is_continued: usize,
    /// Whether each event's condition held just before the start.
    pub conditions: Range<usize>,
    /// The value of each `initial`, and the peak of each watch so far.
    pub captures: Range<usize>,
    pub peaks: Range<usize>,
    /// 1 if another simulation will take over at the end.
    pub goes_on: usize,
    /// When each input with a `min_hold` last switched, and how far each with a `variation` has moved. Then for each delayed
    /// input, the pieces that are still on their way and how long ago each began.
    pub inputs: Range<usize>,
    /// For an estimator whose samples follow the measurements: the time that they are counted from.
    pub sample_origin: Option<usize>,
}

impl Past {
    pub fn new(model: &Model, first: usize) -> Past {
        let conditions = first + 1..first + 1 + model.hybrid.events.len();
        let captures = conditions.end..conditions.end + model.outputs.captures.len();
        let peaks = captures.end..captures.end + model.outputs.watches.len();
        let pieces: usize = model.delays.inputs.iter().map(|own| own.past.len() + own.levels).sum();
        let inputs =
            peaks.end + 1..peaks.end + 1 + model.hybrid.switch_times.len() + model.hybrid.past_moves.len() + pieces;
        let is_planned = |first: Id| first != model.clock.start && model.graph.literal(first).is_none();
        let sample_origin = model.sample_timer().filter(|timer| is_planned(timer.first)).map(|_| inputs.end);
        Past { is_continued: first, conditions, captures, goes_on: peaks.end, peaks, inputs, sample_origin }
    }

    pub fn end(&self) -> usize {
        self.sample_origin.map_or(self.inputs.end, |at| at + 1)
    }
}

impl Layout {
    pub const START: usize = 0;
    pub const VARIABLES: usize = 1;

    pub fn final_times(&self) -> Range<usize> {
        self.ends..self.ends + self.scenarios
    }

    pub fn measured_state(&self) -> Range<usize> {
        self.state..self.segment_states
    }

    /// Where the state at the start of `segment`, 1 or later, is.
    pub fn segment_state(&self, scenario: usize, segment: usize) -> Range<usize> {
        let states = self.measured_state().len();
        let first = self.segment_states + (scenario * (self.segments - 1) + segment - 1) * states;
        first..first + states
    }
}

impl Plan {
    pub fn start(&self) -> f64 {
        self.numbers[Layout::START]
    }

    /// Without its branches.
    pub fn trunk(&self) -> Plan {
        Plan { numbers: self.numbers.clone(), traces: self.traces.clone(), branches: Vec::new() }
    }

    /// For the same model with another number of scenarios.
    pub fn refit(&mut self, from: &Layout, to: &Layout) {
        let ends = self.numbers[from.final_times()].to_vec();
        self.numbers.splice(from.final_times(), ends.into_iter().cycle().take(to.scenarios));
    }
}

impl Model {
    /// The file's guess. States at the starts of segments are NaN, which means to carry on from the segment before.
    pub fn guess(&self) -> Plan {
        let mut plan = Plan { numbers: vec![f64::NAN; self.layout.size], traces: None, branches: Vec::new() };
        plan.numbers[Layout::START] = self.start;
        for (i, variable) in self.variables.iter().enumerate() {
            plan.numbers[Layout::VARIABLES + i] = variable.domain.guess;
        }
        plan.numbers[self.layout.final_times()].fill(self.end.guess());
        self.estimation.data.iter().for_each(|data| data.shorten(&mut plan.numbers[self.layout.final_times()]));
        for input in self.planned_inputs() {
            let until = input.until.unwrap_or(self.end.guess());
            for (i, node) in input.nodes.iter().enumerate() {
                plan.numbers[input.times.start + i] = input.node_time(i, self.start, until);
                plan.numbers[input.values.start + i] = node.guess;
            }
            input.set_previous(&mut plan, input.previous);
        }
        plan.numbers[self.layout.past.inputs.clone()].fill(f64::MIN);
        for own in &self.delays.inputs {
            plan.numbers[own.past.clone()].fill(self.inputs[own.input].previous.unwrap_or(0.0));
            own.ages().rev().zip(1..).for_each(|(at, back)| plan.numbers[at] = f64::from(back) * own.spacing);
        }
        self.layout.past.sample_origin.into_iter().for_each(|at| plan.numbers[at] = self.start);
        plan
    }

    /// For a plan that was saved with less room for the past of the inputs and the samples. That part becomes the guess's.
    pub fn make_room_for_the_past(&self, plan: &mut Plan) {
        let (layout, first) = (&self.layout, self.layout.past.inputs.start);
        if plan.numbers.len() != layout.size {
            plan.numbers.resize(plan.numbers.len().max(first + layout.size - layout.state), f64::NAN);
            let saved = first..plan.numbers.len() - (layout.size - layout.state);
            plan.numbers.splice(saved, self.guess().numbers[first..layout.state].iter().copied());
        }
    }

    /// The timer of `[updates]`.
    pub fn sample_timer(&self) -> Option<&Timer> {
        self.hybrid.timers.iter().find(|timer| !timer.on_arrival.is_empty())
    }

    /// Where the pending value of a sampled state is.
    pub fn pending(&self, state: usize) -> Option<usize> {
        self.states.iter().position(|own| own.kind == StateKind::Next(state))
    }

    pub fn is_sampled(&self, state: usize) -> bool {
        self.pending(state).is_some()
    }

    /// How many a search may choose. One for each listed scenario must serve the whole of the ranges.
    pub fn final_times(&self) -> usize {
        self.constants.base_count().min(self.layout.scenarios)
    }

    /// Without the states of multiple shooting.
    pub fn unknowns(&self) -> usize {
        let per_input =
            |input: &Input| input.nodes.len() + if input.free_switching { input.intervals() - 1 } else { 0 };
        let free_ends = if matches!(self.end, End::Free(_)) { self.final_times() } else { 0 };
        let own: usize = self.inputs.iter().filter_map(|input| Some(input.nodes.len() - input.shared?)).sum();
        self.variables.len()
            + self.planned_inputs().map(per_input).sum::<usize>()
            + free_ends
            + own * (self.branches() - 1)
    }

    fn domains(&self) -> impl Iterator<Item = &Domain> {
        self.variables.iter().map(|variable| &variable.domain).chain(self.inputs.iter().flat_map(|input| &input.nodes))
    }

    pub fn has_continuous_unknowns(&self) -> bool {
        self.domains().any(|domain| !domain.is_discrete() && domain.min < domain.max)
    }

    pub fn has_free_switching(&self) -> bool {
        self.inputs.iter().any(|input| input.free_switching)
    }

    pub fn has_discrete_unknowns(&self) -> bool {
        self.domains().any(Domain::is_discrete)
    }

    pub fn planned_inputs(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().filter(|input| input.kind != InputKind::Feedback)
    }

    /// The state at the start of a plan: as measured, or else as the file has it.
    pub fn initial_state(&self, plan: &Plan, index: usize, scenario: &Scenario) -> Vec<f64> {
        let (mut values, nodes) =
            (self.scalar_values(scenario), self.states.iter().map(|state| state.initial).collect::<Vec<_>>());
        self.load_plan(plan, index, &mut values);
        ScalarProgram::new(&self.graph, &nodes).run(&self.graph, &mut values);
        let pairs = nodes.iter().zip(&plan.numbers[self.layout.measured_state()]);
        pairs.map(|(node, &measured)| if measured.is_nan() { values[node.index()] } else { measured }).collect()
    }

    pub fn variable_values(&self, plan: &Plan) -> indexmap::IndexMap<String, f64> {
        self.variables
            .iter()
            .zip(&plan.numbers[Layout::VARIABLES..])
            .map(|(variable, value)| (variable.name.clone(), variable.value(*value)))
            .collect()
    }

    pub fn earliest_end(&self, plan: &Plan) -> f64 {
        plan.numbers[self.layout.final_times()].iter().copied().fold(f64::INFINITY, f64::min)
    }

    /// Works out a final time that depends on the variables, `delay` later than the file has it, and those that repeat others.
    pub fn compute_end(&self, plan: &mut Plan, scenario: &Scenario, delay: f64) {
        if let End::Computed { node, program, .. } = &self.end {
            let mut values = self.scalar_values(scenario);
            self.load_plan(plan, 0, &mut values);
            program.run(&self.graph, &mut values);
            plan.numbers[self.layout.final_times()].fill(values[node.index()] + delay);
        }
        let (ends, chosen) = (&mut plan.numbers[self.layout.final_times()], self.final_times());
        (chosen..ends.len()).for_each(|scenario| ends[scenario] = ends[scenario - chosen]);
    }
}
