//! Reads `[updates]` and events with `every`.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::{Graph, Id, Tier};
use crate::model::timers::Timer;
use crate::model::timing::End;
use crate::model::{Component, Role, StateKind};
use crate::problem::{Expr, Horizon, Key, limits};

/// Whether a period is a whole number of steps.
fn is_multiple(period: f64, step: f64) -> bool {
    let steps = period / step;
    steps > 0.5 && (steps - steps.round()).abs() < 1e-9 * steps
}

/// The new pending values of the sampled states, when `resets` make some of those states jump between two ticks.
///
/// Each changes by as much as the jump changes its update, so the result is that of a jump at the last tick.
pub fn pending_after_jump(
    graph: &mut Graph,
    components: &[Component],
    updates: &Timer,
    resets: &[(usize, Id)],
) -> Vec<(usize, Id)> {
    let is_sampled = |state: usize| updates.on_arrival.iter().any(|&(sampled, _)| sampled == state);
    let jumps: Vec<(Id, Id)> = resets
        .iter()
        .filter(|&&(state, _)| is_sampled(state))
        .map(|&(state, value)| (components[state].leaf, value))
        .collect();
    let before: Vec<Id> = updates.on_leaving.iter().map(|&(_, update)| update).collect();
    let after = if jumps.is_empty() { Vec::new() } else { graph.substitute(&before, &jumps) };
    let changed = updates.on_leaving.iter().zip(after).filter(|&(&(_, before), after)| before != after);
    changed
        .map(|(&(pending, before), after)| {
            // What the inputs and the other states have changed since the tick, which is mostly an exact 0.
            let offset = graph.sub(components[pending].leaf, before);
            (pending, graph.add(offset, after))
        })
        .collect()
}

impl Builder<'_> {
    fn period(&mut self, key: &Key, every: &Expr) -> Result<f64> {
        let least = self.model.longest_span() / limits::TICKS as f64;
        let wanted =
            format!("a finite time above 0, with no more ticks in the horizon than the limit of {}", limits::TICKS);
        self.checked(key, every, &wanted, |every| every >= least && every > 0.0 && every.is_finite())
    }

    pub fn timed_event(
        &mut self,
        key: Key,
        every: &Expr,
        first: Option<&Expr>,
        resets: Vec<(usize, Id)>,
    ) -> Result<()> {
        let every = self.period(&key.join("every"), every)?;
        let first = first.map_or(Ok(self.model.start + every), |first| self.number(&key.join("first"), first))?;
        let first = self.model.graph.number(first);
        self.model.hybrid.timers.push(Timer { key, first, every, on_arrival: Vec::new(), on_leaving: resets });
        Ok(())
    }

    /// Each sampled state gets a hidden one, which takes its next value at the start of a period and hands it over at the end.
    pub fn updates(&mut self) -> Result<()> {
        let (key, step) = (Key::new("updates"), self.file.time.step.as_ref());
        let every = match (step, self.file.updates.is_empty()) {
            (None, true) => return Ok(()),
            (None, false) => return Err(self.document.error_on_key(&key, "sampled states need their period: set `time.step`")),
            (Some(_), true) => return Err(self.document.error(&Key::new("time.step"), "this is the period of [updates], and there are none; the integrator's longest step is `integrator.max_step`")),
            (Some(step), false) => self.period(&Key::new("time.step"), step)?,
        };
        // A controller that steps with the samples counts them from each measurement, whatever its clock's jitter.
        let is_in_step = self.file.mpc.horizon == Horizon::Receding
            && !matches!(self.model.end, End::Computed { .. })
            && is_multiple(self.model.default_period(), every);
        let first = match self.model.role {
            Role::Controller if is_in_step => self.model.clock.start,
            Role::Observer if is_in_step => self.model.graph.leaf(Tier::Run),
            _ => self.model.graph.number(self.model.start),
        };
        let (mut timer, zero) = (
            Timer { key: key.clone(), first, every, on_arrival: Vec::new(), on_leaving: Vec::new() },
            self.model.graph.number(0.0),
        );
        for (state, key, next) in self.per_state(&key, &self.file.updates)? {
            let (name, initial) =
                (format!("next({})", self.model.states[state].name), self.model.states[state].initial);
            timer.on_leaving.push((self.model.states.len(), next));
            timer.on_arrival.push((state, self.hidden_state((name, StateKind::Next(state)), key, initial, zero)));
        }
        // A disturbance gathers in the pending value, since the state itself is constant between samples.
        for state in 0..self.model.written_states().len() {
            if let Some(pending) = self.model.pending(state) {
                self.model.components[pending].rate = std::mem::replace(&mut self.model.components[state].rate, zero);
            }
        }
        self.carry_jumps_to_updates(&timer);
        self.model.hybrid.timers.push(timer);
        self.check_size(&key)
    }

    /// Makes each event that sets a sampled state also set the pending values, which would otherwise overwrite it.
    fn carry_jumps_to_updates(&mut self, updates: &Timer) {
        let model = &mut self.model;
        let timed = model.hybrid.timers.iter_mut().map(|timer| &mut timer.on_leaving);
        for resets in model.hybrid.events.iter_mut().map(|event| &mut event.resets).chain(timed) {
            let pending = pending_after_jump(&mut model.graph, &model.components, updates, resets);
            resets.extend(pending);
        }
    }
}
