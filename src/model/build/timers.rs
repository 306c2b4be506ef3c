//! Reads `[updates]` and events with `every`.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::Id;
use crate::model::timers::Timer;
use crate::model::timing::End;
use crate::model::{Role, StateKind};
use crate::problem::{Expr, Horizon, Key, limits};

/// Whether a period is a whole number of steps.
fn is_multiple(period: f64, step: f64) -> bool {
    let steps = period / step;
    steps > 0.5 && (steps - steps.round()).abs() < 1e-9 * steps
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
        let is_receding = self.model.role == Role::Controller && self.file.mpc.horizon == Horizon::Receding;
        let is_in_step = is_receding
            && !matches!(self.model.end, End::Computed { .. })
            && is_multiple(self.model.default_period(), every);
        let first = if is_in_step { self.model.clock.start } else { self.model.graph.number(self.model.start) };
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
        self.model.hybrid.timers.push(timer);
        Ok(())
    }
}
