//! Simulates the stages of one block, from their arguments to their values.

use super::block::Block;
use super::grid::feed;
use super::requests::Requests;
use super::stage_function::{Argument, Kind, StageFunction, Value, cost_components};
use crate::expr::{LANES, Lane, Mask};
use crate::model::{End, Model, Plan, Scenario};
use crate::sim::{Accuracy, StageInterval, StageSimulator, Stepping};

/// Evaluates stage functions.
pub struct Runner<'a> {
    pub model: &'a Model,
    pub scenarios: Vec<Scenario>,
    pub simulator: StageSimulator<'a>,
    /// The plan's own horizon, and how much later than in the file a computed end is.
    pub horizon: (f64, f64),
    pub delay: f64,
    /// How far a controller has moved that horizon since.
    pub lateness: f64,
    /// For each `initial` and `at`: whether it is taken at the start.
    pub is_initial: Vec<bool>,
    /// While set, the lifts' unknowns are ignored.
    pub is_exact: bool,
    pub runs: f64,
    pub has_variables: bool,
    pub requests: Option<Requests<'a>>,
}

impl Runner<'_> {
    /// Before the first run of a block.
    pub fn take_up(&mut self, block: &Block) {
        if self.scenarios.len() > 1 {
            self.load_constants(&block.scenarios);
        }
    }

    pub fn load_plan(&mut self, plan: &Plan) {
        let (model, registers) = (self.model, self.simulator.registers());
        let leaves = model.plan_leaves.iter().copied().chain([(model.clock.end, model.layout.ends)]);
        leaves.for_each(|(leaf, at)| registers[leaf] = Lane::splat(plan.numbers[at]));
        self.load_constants(&[0; LANES]);
    }

    fn load_constants(&mut self, scenarios: &[usize; LANES]) {
        for (index, &leaf) in self.model.constants.leaves.iter().enumerate() {
            self.simulator.registers()[leaf] = Lane::from_fn(|lane| self.scenarios[scenarios[lane]].constants[index]);
        }
        self.simulator.prepare_run();
    }

    /// Sets everything but the lifts. Returns the final time and the interval.
    #[inline(always)]
    fn load(&mut self, function: &StageFunction, block: &Block, arguments: &[Lane]) -> (Lane, (Lane, Lane)) {
        let (model, (start, planned_end)) = (self.model, self.horizon);
        self.simulator.components().fill(Lane::ZERO);
        for (argument, &value) in function.arguments.iter().zip(arguments) {
            match *argument {
                Argument::State(i) => self.simulator.components()[i] = value,
                Argument::Planned(leaf, _) => self.simulator.registers()[leaf] = value,
                Argument::FinalTime => self.simulator.registers()[model.clock.end] = value,
                Argument::Level(i) => self.simulator.registers()[feed(model, i).1[0]] = value,
                Argument::Capture(i) => self.simulator.registers()[model.outputs.captures[i].leaf] = value,
                Argument::Peak(i) => self.simulator.registers()[model.outputs.watches[i].peak] = value,
                Argument::NextLevel(_) | Argument::Lift(_) => {}
            }
        }
        if self.has_variables {
            self.simulator.prepare_run();
        }
        let registers = self.simulator.registers();
        if let End::Computed { node, .. } = model.end {
            registers[model.clock.end] = registers[node] + self.delay;
        }
        let (end, is_static) = (registers[model.clock.end], model.end.is_static());
        let stretch = (end - start) / (planned_end - start);
        let stretched = |time: Lane| if is_static { time + self.lateness } else { (time - start) * stretch + start };
        for (argument, &value) in function.arguments.iter().zip(arguments) {
            if let Argument::NextLevel(i) = *argument {
                let ([level, slope, begun], (since, until)) = (feed(model, i).1, block.node_times[i]);
                registers[begun] = stretched(since);
                registers[slope] = (value - registers[level]) / (stretched(until) - stretched(since));
            }
        }
        (end, (stretched(block.interval.0), stretched(block.interval.1)))
    }

    /// Returns the lanes whose values are all there and finite.
    #[inline(always)]
    pub fn run(
        &mut self,
        (function, block): (&StageFunction, &Block),
        lanes: Mask,
        (accuracy, stepping): (&Accuracy, Stepping),
        arguments: &[Lane],
        values: &mut [Lane],
    ) -> Mask {
        let (model, (end, (since, until))) = (self.model, self.load(function, block, arguments));
        let simulator = &mut self.simulator;
        self.runs += 1.0;
        if function.kind == Kind::Finish {
            simulator.stand_at(end);
        }
        // The guards come first among the values, in the order of their lifts.
        let lifts =
            function.arguments.iter().zip(arguments).filter_map(|(argument, value)| {
                if let Argument::Lift(i) = argument { Some((*i, *value)) } else { None }
            });
        for ((index, lifted), value) in lifts.zip(values.iter_mut()) {
            *value =
                simulator.lift_guard(index, if function.kind == Kind::Finish { end } else { (since + until) * 0.5 });
            simulator.registers()[model.hybrid.lifts[index].excess] =
                if self.is_exact { Lane::ZERO } else { lifted - value.max(Lane::ZERO) };
        }
        let (mut done, opening) = (lanes, block.interval.0.equals(Lane::splat(self.horizon.0)));
        let take_captures = |simulator: &mut StageSimulator, values: &mut [Lane], at_start: bool| {
            simulator.take_captures();
            for (what, value) in function.values.iter().zip(values) {
                if let Value::Capture(i) = *what
                    && self.is_initial[i] == at_start
                {
                    *value = simulator.registers()[model.outputs.captures[i].node];
                }
            }
        };
        match function.kind {
            Kind::Start => {}
            Kind::Finish => simulator.take_readings(),
            Kind::Interval => {
                if opening.some() && self.is_initial.contains(&true) {
                    simulator.stand_at(since);
                    take_captures(simulator, values, true);
                }
                let first_step = block.first_steps[usize::from(stepping != Stepping::Free)];
                let horizon = (Lane::splat(self.horizon.0 + self.lateness), end);
                let (jobs, lanes) = match &mut self.requests {
                    Some(requests) => requests.ask((model, &self.scenarios), (function, block), arguments, lanes),
                    None => (Vec::new(), lanes),
                };
                done = simulator.cross(
                    &StageInterval {
                        lanes,
                        horizon,
                        since,
                        until,
                        first_step,
                        opening,
                        holding: &block.holding,
                        jobs: &jobs,
                    },
                    accuracy,
                    stepping,
                );
                if self.is_initial.contains(&false) {
                    take_captures(simulator, values, false);
                }
            }
        }
        let mut poison = Lane::ZERO;
        for ((what, value), connection) in function.values.iter().zip(values).zip(&block.values) {
            match *what {
                Value::State(i) if function.kind == Kind::Start => {
                    *value = simulator.registers()[model.states[i].initial]
                }
                Value::State(i) => *value = simulator.components()[i],
                Value::Cost => {
                    *value = Lane::ZERO;
                    cost_components(model).for_each(|(i, weight)| *value += simulator.components()[i] * weight);
                }
                Value::WatchAtStart(i) => *value = simulator.first_watches[i],
                Value::WatchAtEnd(i) => *value = simulator.watch(i).0,
                Value::Window(i, window) => *value = simulator.watch(i).1[window],
                Value::Reading(row) | Value::OtherSide(row) => {
                    *value = simulator.registers()[model.outputs.readings[row].1]
                }
                Value::Capture(_) | Value::Guard(_) => {}
            }
            poison += connection.lanes.select(*value, Lane::ZERO) * 0.0;
        }
        done & poison.finite()
    }
}
