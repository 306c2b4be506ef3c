//! What a controller is told at one time, and the checks that it must pass before anything changes.

use crate::error::{Error, Result, brief, suggestion};
use crate::model::{End, Model};
use crate::problem::Horizon;

type Values<'v> = &'v [(&'v str, f64)];

/// What is known at one time, for [`Controller::observe`](super::Controller::observe). An array is given by its
/// elements, such as `x[1]`.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Measurement<'m> {
    pub(super) time: f64,
    pub(super) state: Option<Values<'m>>,
    pub(super) measured: Option<Values<'m>>,
    pub(super) applied: Values<'m>,
    pub(super) set: Values<'m>,
    pub(super) tables: &'m [(&'m str, &'m [f64], &'m [f64])],
    /// In place of `state`, `measured` and `applied`.
    in_order: Option<InOrder<'m>>,
}

/// Values without names, in the file's order. A NaN stands for none.
#[derive(Clone, Copy, Debug)]
pub struct InOrder<'m> {
    /// Of each sensor, or else of each state.
    pub readings: &'m [f64],
    /// What each input has really been since the last step.
    pub applied: &'m [f64],
}

fn unless_nan(value: &f64) -> Option<f64> {
    Some(*value).filter(|value| !value.is_nan())
}

impl<'m> InOrder<'m> {
    /// With these values and nothing else.
    pub fn at(self, time: f64) -> Measurement<'m> {
        Measurement { in_order: Some(self), ..Measurement::at(time) }
    }

    fn read(&self, model: &Model, state: &mut Vec<f64>, readings: &mut Vec<Option<f64>>) -> Result<()> {
        let sensors = model.estimation.sensors.len();
        let wanted = if sensors > 0 { sensors } else { model.written_states().len() };
        if self.readings.len() != wanted {
            return Err(Error::invalid(format!("expected {wanted} reading(s), not {}", self.readings.len())));
        } else if sensors > 0 {
            readings.clear();
            readings.extend(self.readings.iter().map(unless_nan));
            return Ok(());
        }
        self.readings.clone_into(state);
        check_state(model, state)
    }
}

impl<'m> Measurement<'m> {
    /// With nothing known yet but the time.
    pub fn at(time: f64) -> Self {
        Measurement { time, ..Measurement::default() }
    }

    /// Every state, taken as exact.
    pub fn state(self, state: &'m [(&'m str, f64)]) -> Self {
        Measurement { state: Some(state), ..self }
    }

    /// The readings of any of the sensors in `[measurements]`. One that is wild or not finite is reported and left out.
    pub fn measured(self, readings: &'m [(&'m str, f64)]) -> Self {
        Measurement { measured: Some(readings), ..self }
    }

    /// The inputs that the plant really got since the last step, where they are not those that were asked for.
    pub fn applied(self, inputs: &'m [(&'m str, f64)]) -> Self {
        Measurement { applied: inputs, ..self }
    }

    /// New values of constants, from now on.
    pub fn set(self, constants: &'m [(&'m str, f64)]) -> Self {
        Measurement { set: constants, ..self }
    }

    /// New forecasts, from now on: each a table's name, its points and its values.
    pub fn tables(self, tables: &'m [(&'m str, &'m [f64], &'m [f64])]) -> Self {
        Measurement { tables, ..self }
    }

    /// `last` is the time of the last step.
    pub(super) fn check_time(&self, model: &Model, last: Option<f64>) -> Result<()> {
        let (time, is_shrinking) = (self.time, model.settings.mpc.horizon == Horizon::Shrinking);
        Err(Error::invalid(if !time.is_finite() {
            format!("t must be finite, not {time}")
        } else if time + model.longest_span() * 1e-6 == time {
            format!("t = {time:e} is too large to resolve the horizon; count time from a nearer origin")
        } else if let Some(last) = last.filter(|&last| time < last) {
            format!("t = {time} is earlier than the last step's {last}")
        } else if is_shrinking && time >= model.end.latest() && !matches!(model.end, End::Computed { .. }) {
            format!("the shrinking horizon ended at t = {}", brief(model.end.latest()))
        } else {
            return Ok(());
        }))
    }

    /// Puts the state, or else the readings, in the model's order.
    pub(super) fn read(&self, model: &Model, state: &mut Vec<f64>, readings: &mut Vec<Option<f64>>) -> Result<()> {
        if let Some(given) = self.in_order {
            return given.read(model, state, readings);
        }
        match (self.state, self.measured) {
            (Some(_), Some(_)) => Err(Error::invalid("give either `state` or `measured`")),
            (Some(given), None) => read_state(model, given, state),
            (None, Some(_)) if model.estimation.sensors.is_empty() => {
                Err(Error::invalid("`measured` needs [measurements] in the file; give `state`"))
            }
            (None, None) if model.estimation.sensors.is_empty() => {
                Err(Error::invalid("not a measurement: missing field `state`"))
            }
            (None, given) => in_order(
                "a sensor",
                model.estimation.sensors.iter().map(|own| own.name.as_str()),
                given.unwrap_or_default(),
                readings,
            ),
        }
    }

    pub(super) fn read_applied(&self, model: &Model, applied: &mut Vec<Option<f64>>) -> Result<()> {
        if let Some(given) = self.in_order {
            applied.clear();
            applied.extend((0..model.inputs.len()).map(|input| given.applied.get(input).and_then(unless_nan)));
            return Ok(());
        }
        if let Some((name, value)) = self.applied.iter().find(|own| !own.1.is_finite()) {
            return Err(Error::invalid(format!("the applied `{name}` must be finite, not {value}")));
        }
        in_order("an input", model.inputs.iter().map(|own| own.name.as_str()), self.applied, applied)
    }
}

fn in_order<'n>(
    kind: &str,
    names: impl ExactSizeIterator<Item = &'n str> + Clone,
    given: Values,
    out: &mut Vec<Option<f64>>,
) -> Result<()> {
    out.clear();
    out.resize(names.len(), None);
    let mut own = names.clone().enumerate();
    for &(name, value) in given {
        let unknown = || Error::invalid(format!("`{name}` is not {kind}{}", suggestion(name, names.clone())));
        // Values mostly come in the file's order, and a search for each of thousands would take long.
        let in_place = own.next().filter(|(_, known)| *known == name).map(|(place, _)| place);
        out[in_place.or_else(|| names.clone().position(|known| known == name)).ok_or_else(unknown)?] = Some(value);
    }
    Ok(())
}

/// Puts the measured states in the model's order.
fn read_state(model: &Model, measured: &[(&str, f64)], state: &mut Vec<f64>) -> Result<()> {
    let names = || model.written_states().iter().map(|state| state.name.as_str());
    state.clear();
    state.resize(model.written_states().len(), f64::NAN);
    for (index, &(name, value)) in measured.iter().enumerate().rev() {
        let in_place = model.written_states().get(index).filter(|state| state.name == name).map(|_| index);
        match in_place.or_else(|| names().position(|known| known == name)) {
            Some(place) => state[place] = value,
            None if model.outputs.signals[..model.outputs.solved_signals].iter().any(|signal| signal.name == name) => {}
            None => return Err(Error::invalid(format!("`{name}` is not a state{}", suggestion(name, names())))),
        }
    }
    check_state(model, state)
}

fn check_state(model: &Model, state: &[f64]) -> Result<()> {
    let missing = model.written_states().iter().map(|own| &own.name).zip(state).find(|(_, value)| !value.is_finite());
    missing.map_or(Ok(()), |(name, _)| Err(Error::invalid(format!("the state `{name}` is missing or not finite"))))
}
