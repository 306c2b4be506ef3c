//! All that a model remembers at one time. A simulation that starts from a snapshot goes on as if it had never stopped.
//!
//! Further memory needs a field here, a place in `Past`, and a line in each of `read`, `write` and `take_up`.

use super::clock::Clock;
use super::observers::recorder::Recording;
use super::trace_edits::{self, Correction};
use crate::model::{Layout, LineOrigin, Model, Plan, StateKind, Trace};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// NaN stands for nothing to remember.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub time: f64,
    /// The states of the file, the pending values of the sampled ones, and the integrals. NaN is the file's initial value.
    pub states: Vec<f64>,
    /// Whether an earlier simulation has dealt with what time does at this instant.
    pub is_continued: bool,
    /// Where the samples of `[updates]` are counted from, if they follow the measurements.
    sample_origin: f64,
    /// 1 for each event whose condition held just before, and 0 for each whose condition did not.
    pub conditions: Vec<f64>,
    /// The value of each `initial`, and each `peak` so far.
    captures: Vec<f64>,
    peaks: Vec<f64>,
    /// What a controller knows of its earlier inputs, as `Past::inputs` holds it.
    pub input_past: Vec<f64>,
    /// What each delayed signal has done. With none, each has always had its first value.
    pub traces: Option<Arc<[Trace]>>,
}

fn copy<'v>(to: impl IntoIterator<Item = &'v mut f64>, from: &[f64]) {
    to.into_iter().zip(from).for_each(|(to, from)| *to = *from);
}

impl Snapshot {
    /// At the file's start, with nothing remembered.
    pub fn initial(model: &Model) -> Snapshot {
        Snapshot::of(model, &model.guess())
    }

    /// The one that a plan starts from.
    pub fn of(model: &Model, plan: &Plan) -> Snapshot {
        let mut snapshot = Snapshot::default();
        snapshot.read(model, plan);
        snapshot
    }

    /// As `of`, in the memory that this one has.
    pub fn read(&mut self, model: &Model, plan: &Plan) {
        let (past, numbers) = (&model.layout.past, &plan.numbers);
        self.time = plan.start();
        self.is_continued = numbers[past.is_continued] == 1.0;
        self.sample_origin = past.sample_origin.map_or(model.start, |at| numbers[at]);
        numbers[model.layout.measured_state()].clone_into(&mut self.states);
        numbers[past.conditions.clone()].clone_into(&mut self.conditions);
        numbers[past.captures.clone()].clone_into(&mut self.captures);
        numbers[past.peaks.clone()].clone_into(&mut self.peaks);
        numbers[past.inputs.clone()].clone_into(&mut self.input_past);
        self.traces.clone_from(&plan.traces);
    }

    /// Makes a plan start from here.
    pub fn write(&self, model: &Model, plan: &mut Plan) {
        let (past, numbers) = (&model.layout.past, &mut plan.numbers);
        numbers[Layout::START] = self.time;
        numbers[past.is_continued] = f64::from(self.is_continued);
        past.sample_origin.into_iter().for_each(|at| numbers[at] = self.sample_origin);
        copy(&mut numbers[model.layout.measured_state()], &self.states);
        copy(&mut numbers[past.conditions.clone()], &self.conditions);
        copy(&mut numbers[past.captures.clone()], &self.captures);
        copy(&mut numbers[past.peaks.clone()], &self.peaks);
        copy(&mut numbers[past.inputs.clone()], &self.input_past);
        plan.traces.clone_from(&self.traces);
    }

    /// Moves to the end of a simulation that started here. Without its recording, only the states follow.
    pub(super) fn take_up(&mut self, model: &Model, results: &[f64], recording: Option<&Recording>) {
        (self.time, self.is_continued) = (results[Model::FINAL_TIME], true);
        copy(&mut self.states, &results[Model::FINAL_STATE..]);
        let Some(recording) = recording else { return };
        self.conditions = recording.conditions.iter().map(|&holds| f64::from(holds)).collect();
        let captures = model.outputs.captures.iter().zip(&recording.captures);
        self.captures = captures.map(|(own, &value)| if own.time.is_none() { value } else { f64::NAN }).collect();
        let watches = model.outputs.watches.iter().zip(&recording.peaks);
        self.peaks = watches.map(|(own, &(peak, _))| if own.is_residual { f64::NAN } else { peak }).collect();
        let mut traces = recording.traces.clone();
        traces.iter_mut().for_each(|trace| trace.forget(self.time, model.longest_span()));
        self.traces = (!traces.is_empty()).then(|| traces.into());
    }

    /// Whether a model without a cost remembers more than its states, so that `advance` must keep all.
    pub fn needs_recording(model: &Model) -> bool {
        !(model.hybrid.events.is_empty() && model.delays.lines.is_empty())
    }

    /// Starts from the states of the file, with no update under way and nothing integrated.
    pub fn take_first_state(&mut self, model: &Model, written: &[f64]) {
        for (index, (value, state)) in self.states.iter_mut().zip(&model.states).enumerate() {
            *value = match state.kind {
                StateKind::Written => written[index],
                StateKind::Next(own) => written[own],
                StateKind::Integral => 0.0,
            };
        }
    }

    /// Forgets the integrals, the initial values and the peaks, as each step of a receding horizon does.
    pub fn begin_horizon(&mut self, model: &Model) {
        let states = self.states.iter_mut().zip(&model.states);
        states.filter(|(_, state)| state.kind == StateKind::Integral).for_each(|(value, _)| *value = 0.0);
        self.captures.fill(f64::NAN);
        self.peaks.fill(f64::NAN);
    }

    /// For a model that has been compiled again. What no longer has its size is forgotten.
    pub fn refit(&mut self, model: &Model) {
        let new = Snapshot::initial(model);
        for (own, new) in [
            (&mut self.states, new.states),
            (&mut self.conditions, new.conditions),
            (&mut self.captures, new.captures),
            (&mut self.peaks, new.peaks),
            (&mut self.input_past, new.input_past),
        ] {
            if own.len() != new.len() {
                *own = new;
            }
        }
        self.traces.take_if(|traces| traces.len() != model.delays.lines.len());
    }

    fn edit_traces(&mut self, mut edit: impl FnMut(usize, &mut Trace)) {
        for (line, trace) in self.traces.iter_mut().flat_map(|traces| Arc::make_mut(traces).iter_mut().enumerate()) {
            edit(line, trace);
        }
    }

    /// Lets time pass without a simulation. Every signal stays as it is.
    pub fn hold_until(&mut self, time: f64) {
        let from = std::mem::replace(&mut self.time, time);
        self.edit_traces(|_, trace| trace_edits::hold(trace, from, time));
        self.is_continued = true;
    }

    /// Adds to the delayed past of a state. The corrections are in the order of time, and the last is for the present.
    pub fn correct_past(&mut self, model: &Model, state: usize, corrections: &[Correction]) {
        let (clock, now, is_held) = (Clock::of(model), self.time, model.is_sampled(state));
        self.edit_traces(|line, trace| {
            if matches!(model.delays.lines[line].origin, LineOrigin::State(own) if own == state) {
                trace_edits::correct(trace, corrections, is_held, (&clock, now));
            }
        });
    }

    /// The time of the latest sample of `[updates]`, whose period is `step`.
    pub fn last_sample(&self, clock: &Clock, step: f64) -> f64 {
        self.sample_origin + ((clock.just_after(self.time) - self.sample_origin) / step).floor() * step
    }

    /// Where samples follow the measurements: the later sample at which one at `time` counts as taken, if there is one.
    /// Advance to that sample, and then call `set_clock`.
    pub fn next_sample_near(&mut self, model: &Model, time: f64) -> Option<f64> {
        model.sample_timer().filter(|timer| model.graph.literal(timer.first).is_none())?;
        let clock = Clock::of(model);
        let counted_from = |origin: f64| Some((origin, clock.sample_near(model, origin, time)?));
        let mut found = [self.time, self.sample_origin].into_iter().filter_map(counted_from);
        let (origin, tick) = found.find(|&(_, tick)| clock.is_before(self.time, tick))?;
        self.sample_origin = origin;
        Some(tick)
    }

    /// Calls this instant `time`, and the past moves with it. Samples that follow the measurements count from here.
    pub fn set_clock(&mut self, model: &Model, time: f64) {
        let shift = time - std::mem::replace(&mut self.time, time);
        self.edit_traces(|_, trace| trace_edits::shift(trace, shift));
        if model.sample_timer().is_some_and(|timer| model.graph.literal(timer.first).is_none()) {
            self.sample_origin = time;
        }
    }
}
