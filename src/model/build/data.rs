//! Reads `[data]`: the readings of each experiment, and the inputs that were logged beside them.

use super::builder::Builder;
use super::calendar::DateRule;
use super::log::Log;
use crate::error::{Result, brief};
use crate::expr::{Array, Node, Tier};
use crate::model::data::{Data, Experiment};
use crate::model::timing::End;
use crate::model::{Input, Role, Signal};
use crate::problem;
use crate::problem::{Column, Expr, InputKind, Interpolation, Key, Sheet, limits};

/// Times within this share of the horizon differ only by rounding.
const ROUNDING: f64 = 1e-9;

/// Puts an input's value from before the first row in front, for a delay to look back at.
fn add_previous(x: &mut Vec<f64>, y: &mut Vec<f64>, previous: f64) {
    x.insert(0, x[0] - ROUNDING * (x[x.len() - 1] - x[0]).max(x[0].abs()).max(f64::MIN_POSITIVE));
    y.insert(0, previous);
}

/// A row that changes nothing would only stop the integrator.
fn drop_idle_rows(x: &mut Vec<f64>, y: &mut Vec<f64>, is_hold: bool) {
    let matters =
        |&at: &usize| at == 0 || y[at] != y[at - 1] || (!is_hold && y.get(at + 1).is_some_and(|next| *next != y[at]));
    (*x, *y) = (0..x.len()).filter(matters).map(|at| (x[at], y[at])).unzip();
}

impl Builder<'_> {
    pub fn read_logs(&mut self) -> Result<()> {
        let (key, Some(data)) =
            (Key::new("data"), self.file.data.as_ref().filter(|_| self.model.role == Role::OpenLoop))
        else {
            return Ok(());
        };
        if self.file.measurements.is_empty() {
            return Err(self.document.error_on_key(&key, "name the columns to fit in [measurements]"));
        }
        let time = match &data.time {
            None => Column::Named("t"),
            Some(Expr::Text(name)) => Column::Named(name),
            Some(Expr::Number(number)) => Column::Numbered(*number as usize),
        };
        for file in self.files(&key, &data.file)? {
            let path = self.document.folder().join(file);
            let read = match time {
                Column::Named(name) => Sheet::read(&path, &[name], &[], &mut self.model.info.warnings),
                Column::Numbered(_) => Sheet::read(&path, &[], &self.column_names(), &mut Vec::new()),
            };
            let mut sheet = read.map_err(|error| self.document.error(&key.join("file"), error))?;
            let time_column = match time {
                Column::Named(name) => sheet.column(name)?,
                Column::Numbered(number) if (1..=sheet.header.len()).contains(&number) => number - 1,
                Column::Numbered(number) => {
                    return Err(self.document.error(&key.join("time"), format!("{file} has no column {number}")));
                }
            };
            self.model.info.files.push(path);
            sheet.skip_blanks(&[time_column], &mut self.model.info.warnings);
            let times = self.points(&sheet, time_column, DateRule { key: &key, dates: data.dates, is_time: true })?;
            let log = Log { sheet, time_column, times, offset: 0.0 };
            if let Some(line) = log.restart() {
                self.warn(format!(
                    "{file}:{line}: the time starts again, but all rows are fitted as one run; give each run a scenario and a file"
                ));
            }
            self.logs.push(log);
        }
        if self.file.time.start.is_none() && self.has_logged_inputs()? {
            self.start_with_the_logs();
        }
        Ok(())
    }

    /// It is asked before the inputs' sizes are known, so it looks for the first element of any shape.
    fn has_logged_inputs(&self) -> Result<bool> {
        let planned = self.file.inputs.iter().filter(|(_, input)| input.kind != InputKind::Feedback);
        for element in planned.flat_map(|(name, _)| ["", "[1]", "[1,1]"].map(|index| format!("{name}{index}"))) {
            if self.logs[0].signal(&element, &[&self.column_names()[..], &[element.as_str()]].concat())?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Nothing is known of the inputs before a log's first row, so its experiment starts there. Scenarios start together,
    /// so the later logs are moved back, and the file's `t` is moved on to match.
    fn start_with_the_logs(&mut self) {
        let starts: Vec<f64> = self.logs.iter().map(|log| log.first_time().max(self.model.start)).collect();
        if starts.iter().any(|start| !start.is_finite()) {
            return;
        }
        self.model.start = starts.iter().copied().fold(f64::INFINITY, f64::min);
        for (log, start) in self.logs.iter_mut().zip(starts).filter(|(_, start)| *start > self.model.start) {
            log.offset = start - self.model.start;
            log.times.iter_mut().for_each(|time| *time = (*time - start) + self.model.start);
        }
        let offsets: Vec<f64> = self.logs.iter().map(|log| log.offset).collect();
        if let Some(scenario) = self.model.constants.scenario_number().filter(|_| offsets.iter().any(|own| *own > 0.0))
        {
            let graph = &mut self.model.graph;
            let offsets = graph.add_array(offsets);
            let offset = graph.insert(Node::Gather(offsets, scenario));
            let time = graph.add(self.model.clock.now, offset);
            self.bind("t", Array::scalar(time));
        }
    }

    fn column_names(&self) -> Vec<&str> {
        self.file.measurements.keys().chain(self.file.inputs.keys()).map(String::as_str).collect()
    }

    /// Makes an input a table of time, if the data have its column. Returns whether they do.
    pub fn logged_input(&mut self, name: &str, written: &problem::Input) -> Result<bool> {
        if self.logs.is_empty() || written.kind == InputKind::Feedback {
            return Ok(false);
        }
        let (key, mut nodes) = (Key::new("inputs").join(name), Vec::new());
        let shape = self.shape(&key, &written.size)?.unwrap_or_default();
        let previous = self.bounds(&key.join("previous"), written.previous.as_ref(), shape)?;
        for (place, element) in (0..shape.count()).map(|place| (place, shape.element(name, place))) {
            let (known, mut data) = ([&self.column_names()[..], &[element.as_str()]].concat(), Vec::new());
            for log in &self.logs {
                data.extend(log.signal(&element, &known)?);
            }
            if data.is_empty() && place == 0 {
                return Ok(false);
            } else if data.len() < self.logs.len() {
                return Err(self.document.error_on_key(
                    &key,
                    format!("`{element}` must be logged in every file of [data], or the input in none"),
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
                drop_idle_rows(&mut points[0], &mut values[0], is_hold);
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

    fn warn_of_unlogged_inputs(&mut self, columns: &str) {
        let task = if self.has_more_than_a_fit() { ", under the file's cost and constraints" } else { "" };
        let free = self.model.planned_inputs().filter(|input| input.nodes.iter().any(|node| node.min < node.max));
        let warning = |input: &Input| {
            let name = &input.name;
            format!(
                "the data have no column for the input `{name}`, so it is fitted too{task}; the columns are {columns}"
            )
        };
        free.map(warning).collect::<Vec<_>>().into_iter().for_each(|warning| self.warn(warning));
    }

    pub fn data(&mut self) -> Result<()> {
        let (logs, key, model) = (std::mem::take(&mut self.logs), Key::new("data.file"), &self.model);
        if logs.is_empty() {
            return Ok(());
        } else if model.variables.len() > limits::FITTED {
            let message = format!("a fit has a limit of {} variables", limits::FITTED);
            return Err(self.document.error_on_key(&Key::new("variables"), message));
        }
        let names: Vec<&str> = model.estimation.sensors.iter().map(|sensor| sensor.name.as_str()).collect();
        let end = if matches!(model.end, End::Computed { .. }) { f64::INFINITY } else { model.end.latest() };
        let (known, slack) = ([&names[..], &self.column_names()].concat(), ROUNDING * model.longest_span());
        let ends_vary = logs.len() > 1 && matches!(model.end, End::Fixed(_)) && !self.has_more_than_a_fit();
        let (mut experiments, mut outside) = (Vec::new(), 0);
        for log in &logs {
            let (experiment, left_out) = log.experiment(&names, &known, &(model.start - slack..=end + slack))?;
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
            let message = format!("there is no reading of {} {span}; the columns are {columns}", names.join(", "));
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
        self.warn_of_unlogged_inputs(&columns);
        self.model.estimation.data =
            Some(Data { misfit: self.model.graph.leaf(Tier::Instant), experiments, is_plain: false });
        Ok(())
    }
}
