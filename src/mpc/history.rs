//! What a controller remembers of the inputs that it has applied and the states that it has seen, for delays and holds.

use super::answer::planned_value;
use crate::model::{LineOrigin, Model, Plan, StateKind, Trace, TraceArc};
use crate::ocp::Prediction;
use crate::problem::{Horizon, InputKind};
use crate::sim::Recording;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;

/// When a piece of an input began, its value then, and its slope.
type Level = (f64, f64, f64);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    /// For each input. The oldest reaches back for ever.
    levels: Vec<VecDeque<Level>>,
    traces: Vec<Trace>,
    /// `Past::inputs`, at the time last asked for.
    pub past: Vec<f64>,
}

/// The last plan and its simulation, and whether the plant has followed it or held these inputs.
#[derive(Clone, Copy)]
pub struct Since<'s> {
    pub plan: &'s Plan,
    pub recording: Option<&'s Recording>,
    pub held: Option<&'s [Option<f64>]>,
}

/// The mean over a span, and the rise from its beginning to its end.
fn mean_and_rise(levels: &VecDeque<Level>, (from, to): (f64, f64)) -> (f64, f64) {
    let slack = 1e-9 * (to - from);
    let first = levels.partition_point(|level| level.0 <= from + slack).saturating_sub(1);
    let last = levels.partition_point(|level| level.0 < to - slack).saturating_sub(1).max(first);
    let at = |(since, value, slope): Level, time: f64| value + slope * (time - since);
    let share = |index: usize| {
        let begins = if index == first { from } else { levels[index].0 };
        let ends = if index == last { to } else { levels[index + 1].0 };
        at(levels[index], (begins + ends) / 2.0) * ((ends - begins) / (to - from))
    };
    ((first..=last).map(share).sum(), at(levels[last], to) - at(levels[first], from))
}

impl History {
    /// Works out `past` for a time. It may be asked again, for another time since the same plan.
    pub fn look_back(&mut self, model: &Model, time: f64, since: Option<Since>) {
        self.levels.resize(model.inputs.len(), VecDeque::new());
        self.past.clear();
        let remembered = model.hybrid.switch_times.iter().map(|own| own.0).chain(
            model
                .delays
                .inputs
                .iter()
                .filter(|delayed_input| delayed_input.lag.is_some())
                .map(|delayed_input| delayed_input.input),
        );
        remembered.for_each(|index| self.note_levels(model, index, time, since));
        for &(index, _) in &model.hybrid.switch_times {
            let long_ago = time - 2.0 * model.inputs[index].min_hold.unwrap_or(0.0);
            self.past.push(self.levels[index].back().map_or(long_ago, |level| level.0.max(long_ago)));
        }
        for delayed_input in model.delays.inputs.iter().filter(|delayed_input| delayed_input.lag.is_some()) {
            let span = |back: usize| {
                (time - back as f64 * delayed_input.spacing, time - (back - 1) as f64 * delayed_input.spacing)
            };
            for (mean, rise) in (1..=delayed_input.levels)
                .rev()
                .map(|back| mean_and_rise(&self.levels[delayed_input.input], span(back)))
            {
                if delayed_input.past.len() > delayed_input.levels {
                    self.past.extend([mean - rise / 2.0, mean + rise / 2.0])
                } else {
                    self.past.push(mean)
                }
            }
        }
    }

    fn note_levels(&mut self, model: &Model, index: usize, time: f64, since: Option<Since>) {
        let (input, levels) = (&model.inputs[index], &mut self.levels[index]);
        levels.extend(input.previous.filter(|_| levels.is_empty()).map(|previous| (f64::MIN, previous, 0.0)));
        let Some(Since { plan, held, .. }) = since else { return };
        let (start, nodes) = (plan.start(), &plan.numbers[input.times.clone()]);
        levels.truncate(levels.partition_point(|level| level.0 < start));
        let reach = model.delays.inputs.iter().filter_map(|delayed_input| delayed_input.lag).fold(0.0, f64::max);
        levels.drain(..levels.partition_point(|level| level.0 < start - 2.0 * reach).saturating_sub(1));
        let begins =
            nodes.iter().copied().filter(|&node| held.is_none() && start < node && node < time - 1e-9 * (time - start));
        let mut begins = [start].into_iter().filter(|_| time > start).chain(begins).peekable();
        while let Some(from) = begins.next() {
            let middle = (from + begins.peek().unwrap_or(&time)) / 2.0;
            let at = |time: f64| held.and_then(|held| held[index]).unwrap_or_else(|| planned_value(input, plan, time));
            let is_ramp = input.kind == InputKind::Linear && !levels.is_empty();
            let (value, slope) =
                if is_ramp { (at(from), (at(middle) - at(from)) / (middle - from)) } else { (at(middle), 0.0) };
            if levels.back().is_none_or(|last| (last.1, last.2) != (value, 0.0) || slope != 0.0) {
                levels.push_back((if levels.is_empty() { f64::MIN } else { from }, value, slope));
            }
        }
    }

    /// Adds the last plan's prediction of each delayed signal up to a time, bent to end at the measured state.
    pub fn traces(
        &mut self,
        model: &Model,
        (time, state): (f64, &[f64]),
        since: Option<Since>,
    ) -> Option<Arc<[Trace]>> {
        let Since { plan, recording, held } = since.filter(|_| !model.delays.lines.is_empty())?;
        let (start, measured) = (plan.start(), &plan.numbers[model.layout.measured_state()]);
        self.traces.resize(model.delays.lines.len(), Trace::default());
        for (index, (trace, line)) in self.traces.iter_mut().zip(&model.delays.lines).enumerate() {
            let (before, first, last) = match line.origin {
                LineOrigin::State(own) => (measured[own], measured[own], Some(state[own])),
                LineOrigin::Input(input) => {
                    let applied = held.and_then(|held| held[input]);
                    (
                        model.inputs[input].previous.unwrap_or(0.0),
                        applied.unwrap_or_else(|| planned_value(&model.inputs[input], plan, start)),
                        None,
                    )
                }
            };
            trace.before = if trace.arcs.is_empty() { before } else { trace.before };
            let predicted = recording
                .and_then(|recording| recording.traces.get(index))
                .filter(|_| last.is_some() || held.is_none());
            let (old, is_within) = (trace.arcs.len(), |at: f64| start <= at && at < time);
            trace.arcs.extend(predicted.iter().flat_map(|own| &own.arcs).filter(|arc| is_within(arc.start)));
            trace.breaks.extend(predicted.iter().flat_map(|own| &own.breaks).filter(|own| is_within(own.0)));
            trace.lag = predicted.map_or(trace.lag, |own| own.lag);
            // An arc says nothing of the time long after it, as when a measurement comes late.
            let reaches = trace.arcs[old..].last().is_some_and(|arc| arc.start + 1.001 * arc.length >= time);
            if !reaches && time > start {
                trace.arcs.truncate(old);
                trace.arcs.push(TraceArc { start, length: time - start, coefficients: [first, 0.0, 0.0, 0.0, 0.0] });
                trace.breaks.extend(trace.breaks.last().is_none_or(|last| last.0 < start).then_some((start, 0)));
            }
            let drift = last.map_or(0.0, |last| (last - trace.at(time, time).0) / (time - start));
            for arc in &mut trace.arcs[old..] {
                arc.coefficients[0] += drift * (arc.start - start);
                arc.coefficients[1] += drift * arc.length;
            }
            trace.forget(time, model.longest_span());
        }
        Some(self.traces.clone().into())
    }
}

/// Adds the states that cannot be measured: they are as last predicted, or else as at a start.
pub fn add_hidden_states(model: &Model, (time, last): (f64, Option<&Prediction>), state: &mut Vec<f64>) {
    let mut predicted = last.into_iter().flat_map(|prediction| prediction.at(0, time)).skip(state.len());
    for hidden in &model.states[state.len()..] {
        let (value, is_one_task) = (predicted.next(), model.settings.mpc.horizon == Horizon::Shrinking);
        state.push(match hidden.kind {
            StateKind::Next(own) => value.unwrap_or(state[own]),
            _ => value.filter(|_| is_one_task).unwrap_or(0.0),
        });
    }
}
