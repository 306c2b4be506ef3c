//! Takes from the logs of `[data]` the readings of each experiment, and the inputs that were logged beside them.

use super::builder::Builder;

use super::log::Log;
use crate::error::{Result, brief};
use crate::expr::{Array, Tier, array_name};
use crate::model::Signal;
use crate::model::data::{Data, Experiment};
use crate::model::timing::End;
use crate::problem;
use crate::problem::{InputColumn, InputKind, Interpolation, Key, Scale, limits};

/// Times within this share of the horizon differ only by rounding.
const ROUNDING: f64 = 1e-9;

/// Puts an input's value from before the first row in front, for a delay to look back at.
fn add_previous(x: &mut Vec<f64>, y: &mut Vec<f64>, previous: f64) {
    x.insert(0, x[0] - ROUNDING * (x[x.len() - 1] - x[0]).max(x[0].abs()).max(f64::MIN_POSITIVE));
    y.insert(0, previous);
}

impl Builder<'_> {
    /// Makes an input a table of time, if the data have its column. Returns whether they do.
    pub fn logged_input(&mut self, name: &str, written: &problem::Input) -> Result<bool> {
        let given = match &written.column {
            _ if self.logs.is_empty() || written.kind == InputKind::Feedback => return Ok(false),
            Some(InputColumn::IsLogged(false)) => return Ok(false),
            Some(InputColumn::Given(columns)) => Some(columns),
            _ => None,
        };
        let (key, mut nodes) = (Key::new("inputs").join(name), Vec::new());
        let shape = self.shape(&key, &written.size)?.unwrap_or_default();
        let previous = self.bounds(&key.join("previous"), written.previous.as_ref(), shape)?;
        for (place, element) in (0..shape.count()).map(|place| (place, shape.element(name, place))) {
            let found = self.logged_values((&key, given), (name, shape, place))?;
            let mut data: Vec<_> =
                self.logs.iter().zip(found).filter_map(|(log, values)| log.signal(&values?)).collect();
            if data.is_empty() && place == 0 && given.is_none() {
                return Ok(false);
            } else if data.len() < self.logs.len() {
                return Err(self.document.error_on_key(
                    &key,
                    format!("`{element}` must be logged in every experiment of [data], or the input in none"),
                ));
            }
            let is_hold = written.kind == InputKind::Hold;
            let first = data.iter().map(|(points, _)| points[0][0]).fold(f64::NEG_INFINITY, f64::max);
            if first > self.model.start && previous[place].is_none() {
                self.warn(format!(
                    "`{element}` is first logged after the start, {}, and is taken to have had that first value before; \
                     if it had another, give it as `previous`",
                    brief(self.model.start)
                ));
            }
            for (points, values) in &mut data {
                previous[place].into_iter().for_each(|value| add_previous(&mut points[0], &mut values[0], value));
            }
            let table = self.table_of(if is_hold { Interpolation::Previous } else { Interpolation::Linear }, data);
            nodes.push(table.lookup(&mut self.model.graph, &[self.model.clock.now]));
        }
        self.declare(&key, name)?;
        self.logged
            .extend(nodes.iter().enumerate().map(|(place, &node)| Signal { name: shape.element(name, place), node }));
        self.bind(name, Array::new(shape, nodes));
        Ok(true)
    }

    /// The inputs of an experiment are given, so it lasts as long as its log.
    pub fn end_with_the_logs(&mut self) -> Result<()> {
        let last = self.logs.iter().map(Log::last_time).fold(f64::NEG_INFINITY, f64::max);
        let early = || {
            self.document.error(&Key::new("data.file"), format!("no row comes after the start, {}", self.model.start))
        };
        self.model.end = (last > self.model.start).then_some(End::Fixed(last)).ok_or_else(early)?;
        Ok(())
    }

    /// Whether a cost or a constraint of the file is minimised or kept together with the misfit.
    fn has_more_than_a_fit(&self) -> bool {
        let (cost, constraints) = (&self.file.cost, &self.file.constraints);
        let is_bare = cost.running.is_none()
            && cost.terminal.is_none()
            && constraints.path.is_empty()
            && constraints.boundary.is_empty();
        self.has_task() && !is_bare
    }

    /// An input with no column is fitted too. That is no fit at all where a controller's cost would choose it.
    fn warn_of_unlogged_inputs(&mut self) {
        let columns = self.logs[0].sheet.header.join(", ");
        let risk = match self.has_more_than_a_fit() {
            true => {
                ", under the file's cost and constraints, which spoils the variables if it was logged under another heading"
            }
            false => "",
        };
        let is_meant = |name: &str| {
            self.file
                .inputs
                .get(array_name(name))
                .is_none_or(|own| matches!(own.column, Some(InputColumn::IsLogged(false))))
        };
        let free = self.model.planned_inputs().filter(|input| input.nodes.iter().any(|node| node.min < node.max));
        let names: Vec<String> = free.map(|input| input.name.clone()).filter(|name| !is_meant(name)).collect();
        for name in names {
            self.warn(format!(
                "the data have no column for the input `{name}`, so it is fitted too{risk}; the columns are {columns}; \
             name one with `column`, or set `column = false`"
            ));
        }
    }

    /// For each log, the column of each sensor.
    fn sensor_columns(&mut self) -> Result<Vec<Vec<Option<Vec<f64>>>>> {
        let mut columns = vec![Vec::new(); self.logs.len()];
        for ((name, written), shape) in self.file.measurements.iter().zip(self.sensor_shapes.clone()) {
            let key = Key::new("measurements").join(name);
            for place in 0..shape.count() {
                let found = self.logged_values((&key, written.column.as_ref()), (name, shape, place))?;
                for ((own, values), log) in columns.iter_mut().zip(found).zip(&self.logs) {
                    let unfit =
                        values.iter().flatten().position(|&value| written.residual == Scale::Log && value <= 0.0);
                    if let Some(row) = unfit {
                        let cause = log.sheet.error(
                            log.sheet.rows[row].0,
                            "a reading of 0 or less has no logarithm; leave its cell empty",
                        );
                        return Err(self.document.error(&key.join("residual"), cause));
                    }
                    own.push(values);
                }
            }
        }
        Ok(columns)
    }

    /// `unused` are the constants that scenarios which are no experiments would change.
    pub fn warn_of_unused_scenarios(&mut self, unused: &[String]) -> Result<()> {
        let positions =
            unused.iter().filter_map(|name| self.model.constants.elements(array_name(name))).flat_map(|own| own.1);
        let changed = self.model.constants.follower(
            self.document,
            (None, &self.scenarios[0]),
            &positions.collect::<Vec<_>>(),
            &[],
        )?;
        let (model, states) = (&self.model, &self.model.components[..self.model.states.len()]);
        let sensed = model.estimation.sensors.iter().map(|sensor| model.sensor_node(sensor));
        let values = model.states.iter().map(|state| state.initial).chain(model.resets().map(|reset| reset.1));
        let roots = states
            .iter()
            .map(|state| state.rate)
            .chain(values)
            .chain(sensed)
            .chain(model.implicit.residuals.iter().copied());
        let read = model.graph.reachable(&roots.collect::<Vec<_>>(), |_| true);
        let first = changed.positions().find(|&at| read.binary_search(&model.constants.leaves[at]).is_ok());
        if let Some(name) = first.and_then(|at| model.constants.names().nth(at)) {
            self.warn(format!(
                "scenarios that have no data of their own are left to the controller, so the fit does not use their values of `{name}`"
            ));
        }
        Ok(())
    }

    pub fn data(&mut self) -> Result<()> {
        if self.logs.is_empty() {
            return Ok(());
        } else if self.model.variables.len() > limits::FITTED {
            let message = format!("a fit has a limit of {} variables", limits::FITTED);
            return Err(self.document.error_on_key(&Key::new("variables"), message));
        }
        let read = self.sensor_columns()?;
        let (logs, key, model) = (&self.logs, Key::new("data.file"), &self.model);
        let names: Vec<&str> = model.estimation.sensors.iter().map(|sensor| sensor.name.as_str()).collect();
        let end = if matches!(model.end, End::Computed { .. }) { f64::INFINITY } else { model.end.latest() };
        let slack = ROUNDING * model.longest_span();
        let ends_vary = logs.len() > 1 && matches!(model.end, End::Fixed(_)) && !self.has_more_than_a_fit();
        let (mut experiments, mut outside) = (Vec::new(), 0);
        for (log, columns) in logs.iter().zip(&read) {
            let (experiment, left_out) = log.experiment(columns, &(model.start - slack..=end + slack));
            let own_end = Some(log.last_time()).filter(|&last| ends_vary && model.start < last && last < end);
            experiments.push(Experiment { end: own_end, ..experiment });
            outside += left_out;
        }
        let is_unread = |sensor: usize| {
            experiments
                .iter()
                .all(|own| own.readings.iter().skip(sensor).step_by(names.len()).all(|value| value.is_nan()))
        };
        let unread: Vec<&str> =
            (0..names.len()).filter(|&sensor| is_unread(sensor)).map(|sensor| names[sensor]).collect();
        let (span, columns) =
            (format!("from {} to {}", brief(model.start), brief(end)), logs[0].sheet.header.join(", "));
        if unread.len() == names.len() {
            let message = format!(
                "there is no reading of {} {span}; the columns are {columns}, and `column` picks one",
                names.join(", ")
            );
            return Err(self.document.error(&key, message));
        }
        let mut warnings: Vec<String> = unread
            .iter()
            .map(|name| format!("the data have no reading of `{name}`; the columns are {columns}"))
            .collect();
        if outside > 0 {
            warnings.push(format!("{outside} row(s) of the data lie outside the horizon {span}, and are not fitted"));
        }
        self.model.info.warnings.extend(warnings);
        self.warn_of_unlogged_inputs();
        self.logs.clear();
        self.model.estimation.data =
            Some(Data { misfit: self.model.graph.leaf(Tier::Instant), experiments, is_plain: false });
        Ok(())
    }
}
