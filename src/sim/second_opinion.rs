//! Repeats a recorded simulation with `ode_solvers` and scalar arithmetic, from one breakpoint to the next.
//!
//! It shares only the expression graph and the breakpoints with the main run: not the stepper, the step control, the
//! lane kernels or their elementary functions.

use super::accuracy::Accuracy;
use super::compiled::Compiled;
use super::job::Job;
use super::observers::recorder::{Action, Checkpoint, Recording};
use super::ode_state::SIMULTANEOUS;
use crate::expr::{Edge, Id, ScalarProgram};
use crate::halt::Halt;
use crate::model::{Model, Scenario};
use ode_solvers::{DVector, Dopri5, OutputType, SVector, System};
use std::cell::RefCell;
use std::ops::IndexMut;

const STEPS_BETWEEN_LOOKS: u64 = 64;

/// One smooth piece, with time scaled to run from 0 to 1 and each component divided by its tolerance's scale.
struct Piece<'a> {
    model: &'a Model,
    rates: &'a ScalarProgram,
    values: &'a RefCell<Vec<f64>>,
    scales: &'a [f64],
    /// What is taken off each component first, so that an offset does not loosen the control of its error.
    origins: &'a [f64],
    start: f64,
    length: f64,
    halt: &'a Halt,
    steps: u64,
}

fn load(model: &Model, values: &mut [f64], time: f64, state: impl Iterator<Item = f64>) {
    values[model.clock.now.index()] = time;
    model.components.iter().zip(state).for_each(|(component, value)| values[component.leaf.index()] = value);
}

impl<V: IndexMut<usize, Output = f64>> System<f64, V> for Piece<'_> {
    fn system(&self, at: f64, y: &V, rates: &mut V) {
        let values = &mut self.values.borrow_mut();
        load(
            self.model,
            values,
            self.start + at * self.length,
            self.scales.iter().enumerate().map(|(i, scale)| self.origins[i] + y[i] * scale),
        );
        self.rates.run(&self.model.graph, values);
        for (i, component) in self.model.components.iter().enumerate() {
            rates[i] = values[component.rate.index()] * self.length / self.scales[i];
        }
    }

    fn solout(&mut self, _: f64, _: &V, _: &V) -> bool {
        self.steps += 1;
        self.steps.is_multiple_of(STEPS_BETWEEN_LOOKS) && self.halt.reason().is_some()
    }
}

impl Piece<'_> {
    /// The scaled time and the state after each step, end to end. Output is sparse, since the dense mode's last point
    /// is wrong.
    fn solve(self, state: &[f64], rtol: f64, longest: f64) -> Option<Vec<f64>> {
        let (scales, origins) = (self.scales, self.origins);
        let scaled = |i: usize, _: usize| state.get(i).map_or(0.0, |x| (x - origins[i]) / scales[i]);
        macro_rules! steps {
            ($start:expr) => {{
                let (most, sparse) = (10_000_000, OutputType::Sparse);
                let mut solver = Dopri5::from_param(
                    self,
                    0.0,
                    1.0,
                    1.0,
                    $start,
                    rtol,
                    rtol,
                    0.9,
                    0.04,
                    0.2,
                    10.0,
                    longest,
                    longest,
                    most,
                    u32::MAX,
                    sparse,
                );
                solver.integrate().ok()?;
                let mut rows = Vec::with_capacity(solver.x_out().len() * (1 + scales.len()));
                for (at, y) in solver.x_out().iter().zip(solver.y_out()) {
                    rows.push(*at);
                    rows.extend(y.iter().zip(scales).zip(origins).map(|((y, scale), origin)| origin + y * scale));
                }
                Some(rows)
            }};
        }
        // With a vector of fixed size, the solver does not allocate at every stage.
        if state.len() <= 8 {
            steps!(SVector::<f64, 8>::from_fn(scaled))
        } else {
            steps!(DVector::from_fn(state.len(), scaled))
        }
    }
}

struct Replay<'a> {
    model: &'a Model,
    rates: ScalarProgram,
    others: ScalarProgram,
    /// The parts of those two that change at checkpoints only.
    held: [ScalarProgram; 2],
    values: RefCell<Vec<f64>>,
    scales: Vec<f64>,
    origins: Vec<f64>,
    rtol: f64,
    max_step: f64,
    time: f64,
    state: Vec<f64>,
    peaks: Vec<f64>,
    halt: &'a Halt,
}

impl<'a> Replay<'a> {
    fn new(compiled: &'a Compiled, job: &Job, (accuracy, halt): (&Accuracy, &'a Halt), horizon: f64) -> Replay<'a> {
        let model = &compiled.model;
        let scenario = Scenario { name: String::new(), constants: job.constants.to_vec() };
        let mut values = model.scalar_values(&scenario);
        model.load_plan(job.plan, job.scenario, &mut values);
        // The main run has shown that the solution stays inside the domains, so whatever is outside here is error.
        for &(_, slack, edge) in &compiled.snaps.arguments {
            values[slack.index()] = if edge == Edge::Length { f64::MIN_POSITIVE } else { f64::INFINITY };
        }
        let mut others: Vec<Id> = model
            .outputs
            .watches
            .iter()
            .map(|watch| watch.node)
            .chain(model.outputs.captures.iter().map(|capture| capture.node))
            .collect();
        others.extend(model.resets().map(|reset| reset.1));
        others.extend(model.hybrid.instant_watches.iter().map(|instant| instant.node));
        let mut state = model.initial_state(job.plan, job.scenario, &scenario);
        state.resize(model.components.len(), 0.0);
        let rates: Vec<Id> = model.components.iter().map(|component| component.rate).collect();
        let [(held_rates, rates), (held_others, others)] =
            [rates, others].map(|roots| ScalarProgram::new(&model.graph, &roots).split(&model.graph));
        Replay {
            held: [held_rates, held_others],
            model,
            rates,
            others,
            values: RefCell::new(values),
            scales: accuracy.atol.iter().map(|atol| atol / accuracy.rtol).collect(),
            origins: state.iter().zip(&accuracy.cap).map(|(x, cap)| if cap.is_finite() { *x } else { 0.0 }).collect(),
            rtol: accuracy.rtol,
            max_step: accuracy.max_step.min(horizon / 64.0),
            time: job.plan.start(),
            state,
            halt,
            peaks: vec![f64::NEG_INFINITY; model.outputs.watches.len()],
        }
    }

    /// Takes over the modes and inputs of a checkpoint, and repeats what happened there.
    fn pass(&mut self, compiled: &Compiled, job: &Job, (checkpoint, sliver): (&Checkpoint, f64), results: &mut [f64]) {
        let model = self.model;
        for (leaf, value) in compiled.held_leaves.iter().zip(&checkpoint.held) {
            self.values.get_mut()[leaf.index()] = *value;
        }
        self.held.iter().for_each(|held| held.run(&model.graph, self.values.get_mut()));
        match checkpoint.action {
            Action::Restart => {}
            Action::Instant => self.read_instants(),
            Action::Capture(index) => {
                let (capture, values) = (&model.outputs.captures[index], self.evaluate());
                values[capture.leaf.index()] = values[capture.node.index()];
            }
            Action::Event(index) => self.reset(&model.hybrid.events[index].resets, 0.0),
            Action::Arrival(index) => self.reset(&model.hybrid.timers[index].on_arrival, 0.0),
            Action::Leaving(index) => self.reset(&model.hybrid.timers[index].on_leaving, 4.0 * sliver),
            Action::Segment(segment) => {
                let next = &job.plan.numbers[model.layout.segment_state(job.scenario, segment)];
                for (state, row) in compiled.shape.defects(segment - 1).enumerate() {
                    results[row] = std::mem::replace(&mut self.state[state], next[state]) - next[state];
                }
            }
        }
    }

    fn evaluate(&mut self) -> &mut Vec<f64> {
        let values = self.values.get_mut();
        load(self.model, values, self.time, self.state.iter().copied());
        self.others.run(&self.model.graph, values);
        values
    }

    /// Sets states from their values now, with the clock a little ahead.
    fn reset(&mut self, resets: &[(usize, Id)], ahead: f64) {
        let time = self.time;
        self.time += ahead;
        self.evaluate();
        resets.iter().for_each(|&(state, value)| self.state[state] = self.values.get_mut()[value.index()]);
        self.time = time;
    }

    fn read_instants(&mut self) {
        self.evaluate();
        for instant in &self.model.hybrid.instant_watches {
            self.peaks[instant.watch] = self.peaks[instant.watch].max(self.values.get_mut()[instant.node.index()]);
        }
    }

    fn integrate(&mut self, end: f64) -> Option<()> {
        let (start, length) = (self.time, end - self.time);
        let piece = Piece {
            model: self.model,
            rates: &self.rates,
            values: &self.values,
            scales: &self.scales,
            origins: &self.origins,
            start,
            length,
            halt: self.halt,
            steps: 0,
        };
        let rows = piece
            .solve(&self.state, self.rtol, (self.max_step / length).min(1.0))
            .filter(|_| self.halt.reason().is_none())?;
        let steps = rows.chunks_exact(1 + self.state.len());
        steps.clone().next_back().filter(|last| last.iter().all(|y| y.is_finite()))?;
        for step in steps {
            self.time = start + step[0] * length;
            self.state.copy_from_slice(&step[1..]);
            let model = self.model;
            self.evaluate();
            for (peak, watch) in self.peaks.iter_mut().zip(&model.outputs.watches) {
                *peak = peak.max(self.values.get_mut()[watch.node.index()]);
            }
        }
        self.time = end;
        Some(())
    }

    /// Integrates with the modes held, or following their guards if a held branch is undefined.
    fn advance(&mut self, end: f64, sliver: f64) -> Option<()> {
        if end - self.time <= sliver {
            self.time = self.time.max(end);
            return Some(());
        }
        self.integrate(end).or_else(|| {
            self.model.hybrid.switches.iter().for_each(|switch| self.values.get_mut()[switch.mode.index()] = f64::NAN);
            self.integrate(end)
        })
    }
}

/// Overwrites the readings and defects in `results` with the second integrator's. `None` if that fails.
pub fn second_opinion(
    compiled: &Compiled,
    job: &Job,
    recording: &Recording,
    (accuracy, halt): (&Accuracy, &Halt),
    results: &mut [f64],
) -> Option<()> {
    let model = &compiled.model;
    let horizon = recording.checkpoints.last()?.time - job.plan.start();
    let mut replay = Replay::new(compiled, job, (accuracy, halt), horizon);
    // Stopping where the main run peaked lets step ends alone find the same peaks.
    let mut peak_times: Vec<f64> = recording.peaks.iter().map(|peak| peak.1).collect();
    peak_times.sort_by(f64::total_cmp);
    let sliver = (horizon * SIMULTANEOUS).max(job.plan.start().abs() * f64::EPSILON);
    for checkpoint in &recording.checkpoints {
        for &time in peak_times.iter().filter(|&&time| time < checkpoint.time - sliver).chain([&checkpoint.time]) {
            replay.advance(time, sliver)?;
        }
        replay.pass(compiled, job, (checkpoint, sliver), results);
    }
    let peaks = std::mem::take(&mut replay.peaks);
    let values = replay.evaluate();
    for ((watch, own), main) in model.outputs.watches.iter().zip(peaks).zip(&recording.peaks) {
        // A peak at the very last instant, after a reset, is no step's end.
        values[watch.peak.index()] = if main.1 >= horizon + job.plan.start() - sliver {
            own.max(values[watch.node.index()].min(main.0))
        } else {
            own
        };
    }
    values[model.clock.ended.index()] = f64::from(recording.ended);
    let readings: Vec<Id> = model.outputs.readings.iter().map(|reading| reading.1).collect();
    ScalarProgram::new(&model.graph, &readings).run(&model.graph, values);
    readings.iter().zip(results.iter_mut()).for_each(|(node, result)| *result = values[node.index()]);
    results[..readings.len()].iter().all(|value| value.is_finite()).then_some(())
}
