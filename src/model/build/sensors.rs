//! Reads `[measurements]` and `[estimate]`.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::{Result, suggestion};
use crate::expr::{Array, Binary, Id, Node, Shape, Stair, Tier, Unary, array_name, is_name, split_element};
use crate::model::sensors::{Estimated, Place, Sensor};
use crate::model::{Role, Signal};
use crate::problem::{self, InputKind, Key, Scale, limits};
use std::collections::HashMap;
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
        self.file.measurements.iter().try_for_each(|(name, written)| self.sensor_array(name, written))
    }

    /// What an entry of `[measurements]` measures.
    fn measured(&mut self, key: &Key, name: &str, written: &problem::Sensor) -> Result<Array<Id>> {
        if !is_name(array_name(name)) {
            let message = format!("`{name}` cannot be a name: use letters, digits and _");
            return Err(self.document.error_on_key(key, message));
        } else if written.of.is_none() && !self.arrays.contains_key(array_name(name)) {
            let hint = suggestion(name, self.declared.keys().map(String::as_str));
            let message = format!("nothing is named `{name}`, so say what it measures with `of`{hint}");
            return Err(self.document.error_on_key(key, message));
        }
        let own = problem::Values::One(problem::Expr::Text(name.into()));
        let source = self.source(key.join("of"), written.of.as_ref().unwrap_or(&own))?;
        let nodes = self.array(&source, Scope::Running)?;
        let count = self.model.estimation.sensors.len() + nodes.items.len();
        if count > limits::SENSORS && self.model.role != Role::OpenLoop {
            let message = format!("{count} sensors are more than an estimator's limit of {}", limits::SENSORS);
            return Err(self.document.error_on_key(key, message));
        }
        Ok(nodes)
    }

    fn sizes(&mut self, key: &Key, values: &Option<problem::Values>, shape: Shape) -> Result<Vec<Option<f64>>> {
        self.checked_bounds(key, (values, shape), "a finite number above 0", |size| size > 0.0 && size.is_finite())
    }

    /// For each element, a number or else a node. Only a fit can take the second.
    fn noises(
        &mut self,
        key: &Key,
        values: &Option<problem::Values>,
        shape: Shape,
    ) -> Result<Vec<(Option<f64>, Option<Id>)>> {
        let values = match (self.sizes(key, values, shape), values) {
            (Err(_), Some(values)) if self.file.data.is_some() => values,
            (fixed, _) => return Ok(fixed?.into_iter().map(|noise| (noise, None)).collect()),
        };
        let source = self.source(key.clone(), values)?;
        let nodes = self.shaped(&source, Scope::Running, (key, Some(shape)))?;
        let noise = |&node: &Id| match self.known(node) {
            Some(noise) if noise > 0.0 && noise.is_finite() => Ok((Some(noise), None)),
            Some(noise) => Err(self.document.error(key, format!("must be a finite number above 0, not {noise}"))),
            None => Ok((None, Some(node))),
        };
        nodes.items.iter().map(noise).collect()
    }

    fn sensor_array(&mut self, name: &str, written: &problem::Sensor) -> Result<()> {
        let key = Key::new("measurements").join(name);
        let nodes = self.measured(&key, name, written)?;
        self.sensor_shapes.push(nodes.shape);
        let periods = self.sizes(&key.join("wraps"), &written.wraps, nodes.shape)?;
        let (noises, is_logarithmic) =
            (self.noises(&key.join("noise"), &written.noise, nodes.shape)?, written.residual == Scale::Log);
        if is_logarithmic && (self.file.data.is_none() || written.wraps.is_some()) {
            return Err(self.document.error(
                &key.join("residual"),
                "logarithms are compared only in a fit to [data], and not with `wraps`",
            ));
        }
        for (place, &node) in nodes.items.iter().enumerate() {
            let name = nodes.shape.element(name, place).replace(' ', "");
            if self.model.estimation.sensors.iter().any(|sensor| sensor.name == name) {
                let message = format!("`{name}` is measured twice; give the second sensor another name, and `of`");
                return Err(self.document.error_on_key(&key, message));
            }
            let (column, period) = (self.column_of(&name, node), periods[place].or(self.implied_period(node)));
            let (noise, varying_noise) = noises[place];
            let sensor =
                Sensor { name, noise, varying_noise, is_logarithmic, column, reading: 0, resolution: None, period };
            self.model.estimation.sensors.push(sensor);
        }
        Ok(())
    }

    /// That of an `atan2`, which may be in other units or from another zero, or that of a remainder.
    fn implied_period(&self, node: Id) -> Option<f64> {
        let (graph, is_fixed) = (&self.model.graph, |id: Id| self.model.graph.tier(id) == Tier::Constant);
        let scaled = |angle: Id, factor: Id| Some(self.implied_period(angle)? * graph.literal(factor)?.abs());
        let period = match graph.node(node) {
            Node::Binary(Binary::Atan2, ..) => Some(std::f64::consts::TAU),
            Node::Binary(Binary::Rem, _, divisor) => graph.literal(divisor).map(f64::abs),
            Node::Binary(Binary::Mul, a, b) if is_fixed(a) => scaled(b, a),
            Node::Binary(Binary::Mul, a, b) if is_fixed(b) => scaled(a, b),
            Node::Binary(Binary::Div, a, b) => graph.literal(b).and_then(|b| Some(self.implied_period(a)? / b.abs())),
            Node::Binary(Binary::Add | Binary::Sub, a, b) if is_fixed(a) != is_fixed(b) => {
                self.implied_period(if is_fixed(a) { b } else { a })
            }
            Node::Unary(Unary::Neg, a) => self.implied_period(a),
            _ => None,
        };
        period.filter(|period| *period > 0.0 && period.is_finite())
    }

    /// The place of a node among the states and the signals. It becomes a signal if it is neither.
    fn column_of(&mut self, name: &str, node: Id) -> usize {
        let (model, count) = (&self.model, self.model.written_states().len());
        let states = model.components[..count].iter().map(|state| state.leaf);
        let known = states.chain(model.outputs.signals.iter().map(|signal| signal.node)).position(|own| own == node);
        known.unwrap_or_else(|| {
            let name = if self.names.contains_key(name) { format!("measurements.{name}") } else { name.into() };
            self.model.outputs.signals.push(Signal { name, node });
            count + self.model.outputs.signals.len() - 1
        })
    }

    /// For a sensor that sees the plant only through one `round`, `floor` or `ceil`: its mean reading, which is smooth, and
    /// the step between two of its readings.
    fn without_rounding(&mut self, root: Id) -> Option<(Id, Id)> {
        let graph = &mut self.model.graph;
        let is_rounding = |node: Node| matches!(node, Node::Stair(Stair::Round | Stair::Floor | Stair::Ceil, _));
        let mut nodes = graph.reachable(&[root], |id| graph.tier(id) > Tier::Run && !is_rounding(graph.node(id)));
        nodes.retain(|&id| graph.tier(id) > Tier::Run);
        let mut sources = nodes.iter().filter(|&&id| is_rounding(graph.node(id)) || graph.node(id) == Node::Leaf);
        let (&rounded, None) = (sources.next()?, sources.next()) else { return None };
        let (argument, bias) = match graph.node(rounded) {
            Node::Stair(Stair::Round, argument) => (argument, 0.0),
            Node::Stair(Stair::Floor, argument) => (argument, -0.5),
            Node::Stair(Stair::Ceil, argument) => (argument, 0.5),
            _ => return None,
        };
        let [mean, below, above] = [0.0, -0.5, 0.5].map(|offset| {
            let mut copies = HashMap::from([(rounded, graph.with(Binary::Add, argument, bias + offset))]);
            for &id in nodes.iter().filter(|&&id| id != rounded) {
                let copy = graph.insert(graph.node(id).map(|child| *copies.get(&child).unwrap_or(&child)));
                copies.insert(id, copy);
            }
            copies[&root]
        });
        Some((mean, graph.sub(above, below)))
    }

    /// After the cost and the constraints, whose readings come first.
    pub fn read_sensors(&mut self) {
        for index in 0..if self.model.role.is_driven() { self.model.estimation.sensors.len() } else { 0 } {
            let sensor = &self.model.estimation.sensors[index];
            let (key, node) = (Key::new("measurements").join(&sensor.name), self.model.sensor_node(sensor));
            let smooth = (self.model.role == Role::Observer).then(|| self.without_rounding(node)).flatten();
            let reading = self.reading(&key, smooth.map_or(node, |(mean, _)| mean));
            let resolution = smooth.map(|(_, step)| self.reading(&key, step));
            let sensor = &mut self.model.estimation.sensors[index];
            (sensor.reading, sensor.resolution) = (reading, resolution);
        }
    }

    pub fn estimated(&mut self) -> Result<()> {
        let file = self.file;
        for (written, entry) in file.estimate.iter().filter(|(written, _)| !file.is_fitted(array_name(written))) {
            self.estimated_array(written, entry)?;
        }
        self.check_estimator()
    }

    /// The shape of what an entry of `[estimate]` names, and its elements.
    fn places_named(&mut self, key: &Key, written: &str) -> Result<(Shape, Vec<Place>)> {
        let file = self.file;
        match self.constants_named(key, written)? {
            Some((shape, all)) => Ok((shape, all.map(Place::Constant).collect())),
            None if file.has_state(array_name(written)) => {
                self.states_named(key, written).map(|(shape, all)| (shape, all.map(Place::State).collect()))
            }
            None => {
                let hint = suggestion(written, file.states.keys().chain(file.constants.keys()).map(String::as_str));
                Err(self.document.error_on_key(key, format!("`{written}` is neither a state nor a constant{hint}")))
            }
        }
    }

    fn estimated_array(&mut self, written: &str, entry: &problem::Estimated) -> Result<()> {
        let key = Key::new("estimate").join(written);
        let (shape, places) = self.places_named(&key, written)?;
        if places.is_empty() {
            return Ok(());
        }
        let mut sizes = |field: &str, values: &Option<problem::Values>| {
            let is_a_size = |size: f64| size >= 0.0 && size.is_finite();
            self.checked_bounds(&key.join(field), (values, shape), "a finite number, 0 or more", is_a_size)
        };
        let (spreads, drifts) = (sizes("spread", &entry.spread)?, sizes("drift", &entry.drift)?);
        let min = self.bounds(&key.join("min"), entry.min.as_ref(), shape)?;
        let max = self.bounds(&key.join("max"), entry.max.as_ref(), shape)?;
        for (at, place) in places.into_iter().enumerate() {
            let bounds = (min[at].unwrap_or(f64::NEG_INFINITY), max[at].unwrap_or(f64::INFINITY));
            if bounds.0 >= bounds.1 {
                return Err(self.document.error_on_key(&key, "`min` must be below `max`"));
            }
            let name = shape.element(written, at).replace(' ', "");
            let (spread, drift) = (spreads[at].unwrap_or(0.0), drifts[at].unwrap_or(0.0));
            self.model.estimation.estimated.retain(|earlier| earlier.place != place);
            self.model.estimation.estimated.push(Estimated { name, place, spread, drift, bounds });
        }
        Ok(())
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
