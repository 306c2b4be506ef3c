//! Reads the files of `[data]`, gives their rows times, and finds the columns of the inputs and the sensors.

use super::builder::Builder;
use super::calendar::DateRule;
use super::experiments::{column_at, constant_columns, read_sheet, signal_names, time_column};
use super::log::{Log, placeholder};
use crate::error::{Result, brief};
use crate::expr::{Array, Node, Shape};
use crate::model::Role;
use crate::problem::{self, Expr, InputColumn, InputKind, Key, OneOrMany, Sheet};

impl Builder<'_> {
    /// `parts` are the experiments of `data.by`, which have been read already.
    pub fn read_logs(&mut self, mut parts: Vec<Sheet>) -> Result<()> {
        let (key, Some(data)) =
            (Key::new("data"), self.file.data.as_ref().filter(|_| self.model.role == Role::OpenLoop))
        else {
            return Ok(());
        };
        if self.file.measurements.is_empty() {
            return Err(self.document.error_on_key(&key, "name the columns to fit in [measurements]"));
        }
        for file in self.files(&key, &data.file)? {
            if data.by.is_none() {
                parts.push(read_sheet(self.document, (self.file, data), file, &mut self.model.info.warnings)?);
            }
            self.model.info.files.push(self.document.folder().join(file));
        }
        if parts.is_empty() {
            return Err(self.document.error(&key.join("file"), "the file has no rows under its header"));
        }
        self.logs = parts.into_iter().map(|sheet| self.log(data, sheet)).collect::<Result<_>>()?;
        let has_inputs = self.has_logged_inputs()?;
        if let Some((message, is_certain)) = self.logs.iter().find_map(|log| restart(log, &signal_names(self.file))) {
            // Runs with no name and no inputs may be replicates, which are rightly fitted as one.
            let constants = constant_columns(self.document, (self.file, data), &self.logs[0].sheet)?;
            if has_inputs || (is_certain && !constants.is_empty()) {
                return Err(self.document.error(&key.join("file"), message));
            }
            self.warn(message + ". As it is, all rows are fitted as one run");
        }
        if data.by.is_none() {
            self.warn_of_logged_constants(data);
        }
        if self.file.time.start.is_none() && has_inputs {
            self.start_with_the_logs();
        }
        Ok(())
    }

    /// Only the experiments of `data.by` take their constants from the log.
    fn warn_of_logged_constants(&mut self, data: &problem::Data) {
        let sheet = &self.logs[0].sheet;
        let is_other = |(name, column): &(&str, usize)| {
            let written = self.model.constants.position(name).map(|at| self.scenarios[0].constants[at]);
            let mut logged = sheet.readings(*column).unwrap_or_default().into_iter();
            written.is_some_and(|written| logged.any(|own| !own.is_nan() && own != written))
        };
        let columns = constant_columns(self.document, (self.file, data), sheet).unwrap_or_default();
        if let Some((name, column)) = columns.into_iter().find(is_other) {
            let (heading, line) = (&sheet.header[column], sheet.header_line);
            let message = format!(
                "column `{heading}` is not used, and the constant `{name}` has another value; with `data.by`, it would set that"
            );
            self.warn(sheet.error(line, message).message);
        }
    }

    fn log(&mut self, data: &problem::Data, mut sheet: Sheet) -> Result<Log> {
        let key = Key::new("data");
        let by = data.by.as_ref().map(|by| sheet.find(column_at(self.document, &key, by)?)).transpose()?;
        let time = time_column(self.document, data)?.map(|time| sheet.find(time)).transpose();
        let time = time.map_err(|error| self.document.error(&key.join("time"), error))?;
        let times = match (time, &data.step) {
            (Some(column), _) => {
                sheet.skip_blanks(&[column], &mut self.model.info.warnings);
                self.points(&sheet, column, DateRule { key: &key, dates: data.dates, is_time: true })?
            }
            (None, step) => {
                let step = self.positive(&key.join("step"), step.as_ref().unwrap_or(&Expr::Number(1.0)))?;
                let samples =
                    if by.is_some() { (0..sheet.rows.len() as u64).collect() } else { self.sample_numbers(&sheet) };
                samples.into_iter().map(|sample| self.model.start + sample as f64 * step).collect()
            }
        };
        Ok(Log { sheet, own_columns: time.into_iter().chain(by).collect(), times, offset: 0.0 })
    }

    /// A row in which every value is missing is an empty line, and still takes its step. Some files have one after each row.
    fn sample_numbers(&mut self, sheet: &Sheet) -> Vec<u64> {
        let gaps = || sheet.rows.windows(2).map(|pair| (pair[1].0, pair[1].0 - pair[0].0));
        let usual = gaps().map(|own| own.1).min().unwrap_or(1).max(1);
        if let Some((line, _)) = gaps().find(|own| own.1 >= 2 * usual) {
            self.warn(sheet.error(line, "each line with no values above this one counts as one `data.step`").message);
        }
        if let Some(&(line, _)) =
            sheet.rows.first().filter(|row| sheet.header_line > 0 && row.0 > sheet.header_line + usual)
        {
            let message =
                "this is taken as the first row, at `time.start`; if a reading is missing above it, write NaN there";
            self.warn(sheet.error(line, message).message);
        }
        sheet.rows.iter().map(|row| (row.0 - sheet.rows[0].0) / usual).collect()
    }

    /// The column of one element of a sensor or an input in a log. One that is `given` must be there.
    pub fn column_in(
        &self,
        log: &Log,
        (key, given): (&Key, Option<&OneOrMany<Expr>>),
        (name, shape, place): (&str, Shape, usize),
    ) -> Result<Option<usize>> {
        let (key, Some(given)) = (key.join("column"), given.map(OneOrMany::items)) else {
            return log.named(&shape.element(name, place).replace(' ', ""), &signal_names(self.file));
        };
        if given.len() != shape.count() {
            return Err(self
                .document
                .error(&key, format!("it names {} column(s) for {}", given.len(), shape.described())));
        }
        match log.sheet.find(column_at(self.document, &key, &given[place])?) {
            Ok(column) if log.own_columns.contains(&column) => Err(self
                .document
                .error(&key, format!("the column `{}` holds the times or the experiments", log.sheet.header[column]))),
            // Each of several files need only have some of the sensors.
            Err(_)
                if key.0[0] == "measurements"
                    && self.logs.iter().any(|other| {
                        column_at(self.document, &key, &given[place]).is_ok_and(|own| other.sheet.find(own).is_ok())
                    }) =>
            {
                Ok(None)
            }
            found => found.map(Some).map_err(|error| self.document.error(&key, error)),
        }
    }

    /// The values of such a column in each log that has it.
    pub fn logged_values(
        &mut self,
        given: (&Key, Option<&OneOrMany<Expr>>),
        element: (&str, Shape, usize),
    ) -> Result<Vec<Option<Vec<f64>>>> {
        let (mut all, mut warning) = (Vec::new(), None);
        for log in &self.logs {
            let column = self.column_in(log, given, element)?;
            let values = column.map(|column| log.sheet.readings(column)).transpose()?;
            warning = warning.or_else(|| placeholder(&log.sheet, column?, values.as_ref()?));

            all.push(values);
        }
        warning.into_iter().for_each(|warning| self.warn(warning));
        Ok(all)
    }

    /// It is asked before the inputs' sizes are known, so it looks for the first element of any shape.
    fn has_logged_inputs(&self) -> Result<bool> {
        let log = &self.logs[0];
        for (name, input) in self.file.inputs.iter().filter(|(_, input)| input.kind != InputKind::Feedback) {
            for index in ["", "[1]", "[1,1]"] {
                let column = match &input.column {
                    Some(InputColumn::Given(_)) => return Ok(true),
                    Some(InputColumn::IsLogged(false)) => None,
                    _ => log.named(&format!("{name}{index}"), &signal_names(self.file))?,
                };
                if column
                    .map(|column| log.sheet.readings(column))
                    .transpose()?
                    .is_some_and(|all| all.iter().any(|own| !own.is_nan()))
                {
                    return Ok(true);
                }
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
            if self.file.time.step.is_some() || self.file.events.values().any(|event| event.every.is_some()) {
                self.warn(format!(
        "the logs start at different times, but samples and events with `every` follow the clock of the one that starts at {}; \
         give `time.start` to keep one clock for all", brief(self.model.start)));
            }
            let graph = &mut self.model.graph;
            let offsets = graph.add_array(offsets);
            let offset = graph.insert(Node::Gather(offsets, scenario));
            let time = graph.add(self.model.clock.now, offset);
            self.bind("t", Array::scalar(time));
        }
    }
}

/// What to say of a log whose time starts again, and whether a column names its runs.
fn restart(log: &Log, signals: &[&str]) -> Option<(String, bool)> {
    let restarts = log.restarts();
    let (line, label) = (log.sheet.rows[*restarts.first()?].0, log.label_of(&restarts, signals));
    let remedy = label.map_or("name the runs in a column, and give that as `data.by`".into(), |label| {
        format!("to fit each run as an experiment, set data.by = {label:?}")
    });
    Some((log.sheet.error(line, format!("the time starts again; {remedy}")).message, label.is_some()))
}
