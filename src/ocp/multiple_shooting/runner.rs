//! Simulates the stages of one block, from their arguments to their values.

use super::block::Block;
use super::context::Basis;
use super::grid::{ShootingGrid, feed};
use super::requests::Requests;
use super::stage_function::{Argument, Kind, StageFunction, Value, cost_components};
use crate::expr::{Isa, LANES, Lane, Mask};
use crate::halt::Halt;
use crate::model::{End, Model, Plan, Scenario};
use crate::sim::{Accuracy, StageInterval, StageSimulator, Stepping};

/// As the arguments of these names have them.
#[derive(Default)]
struct FreeTimes {
    elapsed: Lane,
    duration: Option<Lane>,
    tail: Option<Lane>,
}

/// Evaluates stage functions.
pub struct Runner<'a> {
    pub model: &'a Model,
    pub isa: Isa,
    pub scenarios: Vec<Scenario>,
    pub simulator: StageSimulator<'a>,
    /// The plan's own horizon, and how much later than in the file a computed end is.
    pub horizon: (f64, f64),
    pub delay: f64,
    /// How far a controller has moved that horizon since.
    pub lateness: f64,
    /// For each `initial` and `at`: whether it is taken at the start.
    pub is_initial: Vec<bool>,
    /// Whether the grid stretches with the final time.
    pub is_stretched: bool,
    /// While set, the lifts' unknowns are ignored.
    pub is_exact: bool,
    pub runs: f64,
    pub has_variables: bool,
    pub requests: Option<Requests<'a>>,
}

impl<'a> Runner<'a> {
    pub fn new(
        (compiled, context, sampler): Basis<'a, '_>,
        (plan, grid): (&Plan, &ShootingGrid),
        halt: &Halt,
    ) -> Runner<'a> {
        let model = &compiled.model;
        let mut runner = Runner {
            model,
            isa: compiled.isa,
            scenarios: context.scenarios.to_vec(),
            simulator: StageSimulator::new(compiled, halt.clone()),
            horizon: (plan.start(), model.earliest_end(plan)),
            delay: context.encoding.window.delay,
            is_initial: grid.captures.iter().map(|&grid_node| grid_node == 0).collect(),
            lateness: 0.0,
            is_stretched: !model.end.is_static(),
            is_exact: true,
            runs: 0.0,
            requests: sampler.map(|sampler| Requests::new(sampler, plan, halt)),
            has_variables: !model.variables.is_empty() || model.planned_inputs().any(|input| !input.is_gridded()),
        };
        runner.load_plan(plan);
        runner
    }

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
        self.simulator.recall_conditions(&plan.numbers[model.layout.past.conditions.clone()]);
        self.load_constants(&[0; LANES]);
    }

    fn load_constants(&mut self, scenarios: &[usize; LANES]) {
        for (index, &leaf) in self.model.constants.leaves.iter().enumerate() {
            self.simulator.registers()[leaf] = Lane::from_fn(|lane| self.scenarios[scenarios[lane]].constants[index]);
        }
        self.simulator.prepare_run();
    }

    /// Sets the states and the leaves that are arguments, and returns the arguments that place the stage in time.
    #[inline(always)]
    fn load_arguments(&mut self, function: &StageFunction, arguments: &[Lane]) -> FreeTimes {
        let (model, mut times) = (self.model, FreeTimes::default());
        self.simulator.components().fill(Lane::ZERO);
        for (argument, &value) in function.arguments.iter().zip(arguments) {
            match *argument {
                Argument::State(i) => self.simulator.components()[i] = value,
                Argument::Planned(leaf, _) | Argument::Weight(leaf) => self.simulator.registers()[leaf] = value,
                Argument::FinalTime => self.simulator.registers()[model.clock.end] = value,
                Argument::Level(i) => self.simulator.registers()[feed(model, i).1[0]] = value,
                Argument::Capture(i) => self.simulator.registers()[model.outputs.captures[i].leaf] = value,
                Argument::Peak(i) => self.simulator.registers()[model.outputs.watches[i].peak] = value,
                Argument::Elapsed => times.elapsed = value,
                Argument::Duration => times.duration = Some(value),
                Argument::Tail => times.tail = Some(value - self.horizon.0),
                Argument::NextLevel(_) | Argument::Lift(_) => {}
            }
        }
        if self.has_variables {
            self.simulator.prepare_run();
        }
        times
    }

    /// Sets everything but the lifts. Returns the final time and the interval.
    #[inline(always)]
    fn load(&mut self, function: &StageFunction, block: &Block, arguments: &[Lane]) -> (Lane, (Lane, Lane)) {
        let (model, (start, planned_end)) = (self.model, self.horizon);
        let FreeTimes { elapsed, duration, tail } = self.load_arguments(function, arguments);
        let registers = self.simulator.registers();
        if let End::Computed { node, .. } = model.end {
            registers[model.clock.end] = registers[node] + self.delay;
        }
        let (end, is_static) = (registers[model.clock.end], !self.is_stretched);
        let stretch = (end - start) / (planned_end - start);
        let stretched = |time: Lane| if is_static { time + self.lateness } else { (time - start) * stretch + start };
        let free = duration.map(|duration| {
            let since = elapsed * (end - start) + start;
            (since, since + duration * (end - start))
        });
        let placed = |(since, until): (Lane, Lane)| free.unwrap_or((stretched(since), stretched(until)));
        for (argument, &value) in function.arguments.iter().zip(arguments) {
            if let Argument::NextLevel(i) = *argument {
                let ([level, slope, begun], (since, until)) = (feed(model, i).1, placed(block.node_times[i]));
                registers[begun] = since;
                registers[slope] = (value - registers[level]) / (until - since);
            }
        }
        let (since, until) = placed(block.interval);
        if let Some(tail) = tail {
            let is_tail = block.interval.0.equals(Lane::splat(planned_end));
            // The other stages must not take the end of the grid for the final time.
            let own_end = end + is_tail.select(tail, end - start);
            registers[model.clock.end] = own_end;
            return (own_end, (is_tail.select(end, since), is_tail.select(own_end, until)));
        }
        // The stages after an end event are empty.
        (end, if model.ends_at_an_event() { (since.min(end), until.min(end)) } else { (since, until) })
    }

    /// Leaves the guards of a smooth form in the registers, as they are at the start of a block's stages.
    pub fn take_guards(&mut self, (function, block): (&StageFunction, &Block), arguments: &[Lane]) {
        self.take_up(block);
        let (end, (since, _)) = self.load(function, block, arguments);
        self.simulator.stand_at(if function.kind == Kind::Finish { end } else { since });
        self.simulator.take_transitions();
    }

    /// Sets each lift's excess. The guards come first among the values, in the order of their lifts.
    #[inline(always)]
    fn lift(&mut self, function: &StageFunction, time: Lane, arguments: &[Lane], values: &mut [Lane]) {
        let lifts =
            function.arguments.iter().zip(arguments).filter_map(|(argument, value)| {
                if let Argument::Lift(i) = argument { Some((*i, *value)) } else { None }
            });
        for ((index, lifted), value) in lifts.zip(values) {
            *value = self.simulator.lift_guard(index, time);
            self.simulator.registers()[self.model.hybrid.lifts[index].excess] =
                if self.is_exact { Lane::ZERO } else { lifted - value.max(Lane::ZERO) };
        }
    }

    /// Those that are taken at the start of the horizon, or else the others.
    #[inline(always)]
    fn take_captures(&mut self, function: &StageFunction, values: &mut [Lane], at_start: bool) {
        self.simulator.take_captures();
        for (what, value) in function.values.iter().zip(values) {
            if let Value::Capture(i) = *what
                && self.is_initial[i] == at_start
            {
                *value = self.simulator.registers()[self.model.outputs.captures[i].node];
            }
        }
    }

    /// Reads the values from where the simulator stands. Returns the lanes in which all that are needed are finite.
    #[inline(always)]
    fn read_values(&mut self, (function, block): (&StageFunction, &Block), values: &mut [Lane]) -> Mask {
        let (model, simulator, mut poison) = (self.model, &mut self.simulator, Lane::ZERO);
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
        poison.finite()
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
        let (mut done, (end, (since, until))) = (lanes, self.load(function, block, arguments));
        self.runs += 1.0;
        if function.kind == Kind::Finish {
            self.simulator.stand_at(end);
            self.lift(function, end, arguments, values);
            self.simulator.take_readings();
        } else if function.kind == Kind::Interval {
            self.lift(function, (since + until) * 0.5, arguments, values);
            let opening = block.interval.0.equals(Lane::splat(self.horizon.0));
            if opening.some() && self.is_initial.contains(&true) {
                self.simulator.stand_at(since);
                self.take_captures(function, values, true);
            }
            let (jobs, lanes) = match &mut self.requests {
                Some(requests) => requests.ask((self.model, &self.scenarios), (function, block), arguments, lanes),
                None => (Vec::new(), lanes),
            };
            let (first_step, holding) = (block.first_steps[usize::from(stepping != Stepping::Free)], &block.holding);
            let horizon = (Lane::splat(self.horizon.0 + self.lateness), end);
            let interval = StageInterval { lanes, horizon, since, until, first_step, opening, holding, jobs: &jobs };
            done = self.simulator.cross(&interval, accuracy, stepping);
            if self.is_initial.contains(&false) {
                self.take_captures(function, values, false);
            }
        }
        done & self.read_values((function, block), values)
    }
}
