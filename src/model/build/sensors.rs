//! Reads `[measurements]` and `[estimate]`.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::{Result, suggestion};
use crate::expr::{Shape, array_name, is_name, split_element};
use crate::model::sensors::{Estimated, Place, Sensor};
use crate::model::{Role, Signal};
use crate::problem::{InputKind, Key, limits};
use std::ops::Range;

impl Builder<'_> {
    /// The shape of the constant or the element that an entry names, and its positions.
    fn constants_named(&self, key: &Key, written: &str) -> Result<Option<(Shape, Range<usize>)>> {
        let Some((shape, all)) = self.model.constants.elements(array_name(written)) else { return Ok(None) };
        let Some((_, indices)) = split_element(written) else { return Ok(Some((shape, all))) };
        let at = all.start + shape.place(&indices).map_err(|cause| self.document.error_on_key(key, cause))?;
        Ok(Some((Shape::Scalar, at..at + 1)))
    }

    /// Before anything is built on the value of a constant that an estimator will change, or that has a range.
    pub fn mark_moving_constants(&mut self) -> Result<()> {
        let mut estimated: Vec<usize> = self.model.constants.ranged_positions().collect();
        for written in self.file.estimate.keys().filter(|_| self.model.role != Role::OpenLoop) {
            estimated
                .extend(self.constants_named(&Key::new("estimate").join(written), written)?.map_or(0..0, |own| own.1));
        }
        for (number, scenario) in
            self.scenarios.iter().enumerate().take(self.model.constants.base_count()).filter(|_| !estimated.is_empty())
        {
            self.moving.extend(
                self.model.constants.follower(self.document, (Some(number), scenario), &estimated, &[])?.positions(),
            );
        }
        Ok(())
    }

    pub fn sensors(&mut self) -> Result<()> {
        for (name, written) in &self.file.measurements {
            let key = Key::new("measurements").join(name);
            if !is_name(array_name(name)) {
                return Err(self
                    .document
                    .error_on_key(&key, format!("`{name}` cannot be a name: use letters, digits and _")));
            } else if written.of.is_none() && !self.arrays.contains_key(array_name(name)) {
                let hint = suggestion(name, self.declared.keys().map(String::as_str));
                return Err(self.document.error_on_key(
                    &key,
                    format!("nothing is named `{name}`, so say what it measures with `of`{hint}"),
                ));
            }
            let own = crate::problem::Values::One(crate::problem::Expr::Text(name.clone()));
            let source = self.source(key.join("of"), written.of.as_ref().unwrap_or(&own))?;
            let nodes = self.array(&source, Scope::Running)?;
            let is_a_size = |size: f64| size > 0.0 && size.is_finite();
            let noises = self.checked_bounds(
                &key.join("noise"),
                (&written.noise, nodes.shape),
                "a finite number above 0",
                is_a_size,
            )?;
            for (place, (&node, noise)) in nodes.items.iter().zip(noises).enumerate() {
                let (name, model) = (nodes.shape.element(name, place).replace(' ', ""), &mut self.model);
                if model.estimation.sensors.iter().any(|sensor| sensor.name == name) {
                    return Err(self.document.error_on_key(
                        &key,
                        format!("`{name}` is measured twice; give the second sensor another name, and `of`"),
                    ));
                }
                let states = model.components[..model.written_states().len()].iter().map(|state| state.leaf);
                let column = states
                    .chain(model.outputs.signals.iter().map(|signal| signal.node))
                    .position(|shown| shown == node);
                let column = column.unwrap_or_else(|| {
                    let name =
                        if self.names.contains_key(&name) { format!("measurements.{name}") } else { name.clone() };
                    model.outputs.signals.push(Signal { name, node });
                    model.written_states().len() + model.outputs.signals.len() - 1
                });
                model.estimation.sensors.push(Sensor { name, noise, column, reading: 0 });
            }
        }
        Ok(())
    }

    /// After the cost and the constraints, whose readings come first.
    pub fn read_sensors(&mut self) {
        for index in
            (0..self.model.estimation.sensors.len()).filter(|_| self.model.role.is_driven()).collect::<Vec<_>>()
        {
            let (sensor, model) = (&self.model.estimation.sensors[index], &self.model);
            let (key, node) = (Key::new("measurements").join(&sensor.name), model.sensor_node(sensor));
            self.model.estimation.sensors[index].reading = self.reading(&key, node);
        }
    }

    pub fn estimated(&mut self) -> Result<()> {
        let (file, is_a_size) = (self.file, |size: f64| size >= 0.0 && size.is_finite());
        for (written, entry) in file.estimate.iter().filter(|(written, _)| !file.is_fitted(array_name(written))) {
            let key = Key::new("estimate").join(written);
            let (shape, places): (_, Vec<Place>) = match self.constants_named(&key, written)? {
                Some((shape, all)) => (shape, all.map(Place::Constant).collect()),
                None if file.has_state(array_name(written)) => {
                    self.states_named(&key, written).map(|(shape, all)| (shape, all.map(Place::State).collect()))?
                }
                None => {
                    let hint = suggestion(written, file.states.keys().chain(file.constants.keys()).map(String::as_str));
                    return Err(self
                        .document
                        .error_on_key(&key, format!("`{written}` is neither a state nor a constant{hint}")));
                }
            };
            if places.is_empty() {
                continue;
            }
            let spread = self.checked_bounds(
                &key.join("spread"),
                (&entry.spread, shape),
                "a finite number, 0 or more",
                is_a_size,
            )?;
            let drift = self.checked_bounds(
                &key.join("drift"),
                (&entry.drift, shape),
                "a finite number, 0 or more",
                is_a_size,
            )?;
            let (min, max) = (
                self.bounds(&key.join("min"), entry.min.as_ref(), shape)?,
                self.bounds(&key.join("max"), entry.max.as_ref(), shape)?,
            );
            for (at, place) in places.into_iter().enumerate() {
                let (name, bounds) = (
                    shape.element(written, at).replace(' ', ""),
                    (min[at].unwrap_or(f64::NEG_INFINITY), max[at].unwrap_or(f64::INFINITY)),
                );
                if bounds.0 >= bounds.1 {
                    return Err(self.document.error_on_key(&key, "`min` must be below `max`"));
                }
                self.model.estimation.estimated.retain(|earlier| earlier.place != place);
                self.model.estimation.estimated.push(Estimated {
                    name,
                    place,
                    spread: spread[at].unwrap_or(0.0),
                    drift: drift[at].unwrap_or(0.0),
                    bounds,
                });
            }
        }
        self.check_estimator()
    }

    fn check_estimator(&self) -> Result<()> {
        let (file, model) = (self.file, &self.model);
        let (count, drifting) = (
            model.states.len() + model.estimation.estimated.len(),
            model.estimation.estimated.iter().filter(|own| own.drift > 0.0).count(),
        );
        let (key, message) = if file.measurements.is_empty() && (!file.estimate.is_empty() || model.window().is_some())
        {
            (
                if file.estimate.is_empty() { "mpc.estimator" } else { "estimate" },
                "an estimator needs [measurements]".into(),
            )
        } else if file.measurements.is_empty() || model.role != Role::Observer {
            return Ok(());
        } else if !file.mpc.noise.is_empty() {
            ("mpc.noise", "the controller sees only [measurements], so give the `noise` there".into())
        } else if model.inputs.iter().any(|input| input.kind == InputKind::Feedback) {
            (
                "measurements",
                "a feedback law reads the true state, which an estimator does not have; use another kind of input"
                    .into(),
            )
        } else if count > 2 * limits::ESTIMATES
            || model.states.len().max(model.estimation.estimated.len()) > limits::ESTIMATES
        {
            ("estimate", format!("an estimator has a limit of {} states, and as many entries", limits::ESTIMATES))
        } else if model.window().is_some_and(|steps| steps.saturating_mul(drifting.max(1)) > limits::WINDOW_UNKNOWNS) {
            (
                "mpc.window",
                format!("the window times the entries with a `drift` is past the limit of {}", limits::WINDOW_UNKNOWNS),
            )
        } else {
            return Ok(());
        };
        Err(self.document.error_on_key(&Key::new(key), message))
    }
}
