//! Carries the controller's snapshot from step to step: advanced under the inputs that were applied, and then made to agree
//! with the measurement. So a step predicts what one long simulation would.

use super::Controller;
use crate::expr::{Id, Node, ScalarProgram, Tier};
use crate::model::{Model, StateKind};
use crate::problem::Horizon;
use crate::sim::{Accuracy, Clock, Correction, Leg, Propagator, Sampler, Simulator, Snapshot};

/// As tight as the check of a step.
const TIGHTENING: f64 = 30.0;
/// A state that stands still counts as varying by this share of its value.
const LEAST_VARIATION: f64 = 1e-6;

/// Whether the model remembers anything that a measurement of its states does not tell.
fn has_hidden_memory(model: &Model) -> bool {
    let has_summaries = || {
        model.states.iter().any(|state| state.kind == StateKind::Integral)
            || model.outputs.captures.iter().any(|capture| capture.time.is_none())
            || model.outputs.watches.iter().any(|watch| !watch.is_residual)
    };
    !model.delays.lines.is_empty()
        || model.sample_timer().is_some_and(|timer| timer.first != model.clock.start)
        || (model.settings.mpc.horizon == Horizon::Shrinking && has_summaries())
}

impl Controller {
    /// How far each state was expected to vary over the last horizon.
    fn predicted_sizes(&self) -> Vec<f64> {
        let size = |(state, now): (usize, &f64)| {
            let moves = self.planner.prediction.rows(0).filter_map(|row| Some((row.get(1 + state)? - now).abs()));
            moves.fold(LEAST_VARIATION * now.abs(), f64::max)
        };
        self.snapshot.states.iter().enumerate().map(size).collect()
    }

    /// The snapshot at a later time by the model of the first scenario, if that must and can be simulated.
    pub(super) fn advanced_snapshot(&mut self, time: f64) -> Option<Snapshot> {
        let is_needed = self.period.is_some() && self.snapshot.time < time && has_hidden_memory(self.problem.model());
        is_needed.then(|| self.note_applied(time))?;
        let (compiled, model, mut start) = (&self.problem.compiled, self.problem.model(), self.snapshot.clone());
        let until = start.next_sample_near(model, time).unwrap_or(time);
        let leg = Leg::new(model, &start, self.drive(), until, &self.problem.scenarios[0].constants);
        let accuracy = &Accuracy::for_leg(model, &self.predicted_sizes(), TIGHTENING);
        let mut pool = self.options.pool.as_ref().map(|pool| pool.serve(compiled));
        let sampler = pool.as_deref_mut().map(|pool| pool as &mut dyn Sampler);
        let mut snapshot =
            Propagator { simulator: &mut Simulator::new(compiled), accuracy }.follow(&leg, sampler).snapshot;
        snapshot.hold_until(until);
        snapshot.set_clock(model, time);
        Some(snapshot)
    }

    /// Moves the snapshot to the time of the measurement in hand. `advanced` is what `advanced_snapshot` gave for it.
    pub(super) fn update_snapshot(&mut self, time: f64, advanced: Option<Snapshot>) {
        let (model, from, was_advanced) = (self.problem.model(), self.snapshot.time, advanced.is_some());
        let (snapshot, has_moved) = (&mut self.snapshot, self.period.is_some() && from < time);
        let measured = self.estimator.as_ref().map_or(&self.given.state[..], |estimator| estimator.states());
        if let Some(advanced) = advanced {
            *snapshot = advanced;
            snapshot.refit(model);
        }
        (snapshot.time, snapshot.is_continued) = (time, snapshot.is_continued || has_moved);
        if !has_hidden_memory(model) || snapshot.states.iter().any(|value| value.is_nan()) {
            snapshot.take_first_state(model, measured);
        }
        for (state, &value) in measured.iter().enumerate() {
            let amount = value - std::mem::replace(&mut snapshot.states[state], value);
            if was_advanced {
                snapshot.correct_past(
                    model,
                    state,
                    &[Correction { time: from, amount: 0.0 }, Correction { time, amount }],
                );
            }
        }
        // A receding horizon begins anew at each step, but a shrinking one is the rest of a single task.
        if model.settings.mpc.horizon == Horizon::Receding {
            snapshot.begin_horizon(model);
        }
        if has_moved && !model.hybrid.events.is_empty() {
            self.snapshot.conditions = self.conditions_just_before();
        }
    }

    /// Each event's condition at the measured state, while the last inputs were still in force. NaN for one that no new
    /// input can change: whether that has fired is in the measurement.
    fn conditions_just_before(&self) -> Vec<f64> {
        let (model, snapshot, last) = (self.problem.model(), &self.snapshot, &self.planner.plan);
        let (graph, clock) = (&model.graph, Clock::of(model));
        let mut values = model.scalar_values(&self.problem.scenarios[0]);
        model.load_plan(last, 0, &mut values);
        model.load_delayed(
            last,
            snapshot.traces.as_deref().unwrap_or(&[]),
            clock.just_after(snapshot.time),
            &mut values,
        );
        values[model.clock.now.index()] = clock.just_after(snapshot.time);
        let states = model.components.iter().map(|state| state.leaf).zip(snapshot.states.iter().copied());
        let inputs = model.inputs.iter().zip(&self.applied).map(|(input, own)| (input.level, own.unwrap_or(f64::NAN)));
        let unknowns = model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, f64::NAN));
        states.chain(inputs).chain(unknowns).for_each(|(leaf, value)| values[leaf.index()] = value);
        let conditions: Vec<Id> = model.hybrid.events.iter().map(|event| event.condition).collect();
        ScalarProgram::new(graph, &conditions).run(graph, &mut values);
        let is_planned = |id: Id| graph.node(id) == Node::Leaf && matches!(graph.tier(id), Tier::Run | Tier::Interval);
        conditions
            .iter()
            .map(|&id| if graph.depends(&[id], is_planned) { values[id.index()] } else { f64::NAN })
            .collect()
    }
}
