//! Reads `[data]`: the readings of each experiment, and the inputs that were logged beside them.

use super::builder::Builder;
use super::calendar::DateRule;
use super::log::Log;
use super::tables::merged;
use crate::error::{Result, brief};
use crate::expr::{Array, Tier};
use crate::model::data::{Data, Experiment};
use crate::model::timing::End;
use crate::model::{Role, Signal};
use crate::problem;
use crate::problem::{Column, Duplicates, Expr, InputKind, Interpolation, Key, Sheet, limits};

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
            self.logs.push(Log { sheet, times, time_column });
        }
        Ok(())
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
                let values = log.column(&element, &known)?.unwrap_or_default();
                let (x, y) = log.times.iter().zip(values).filter(|row| !row.1.is_nan()).unzip();
                let mut columns = merged(&[x, y], Some(Duplicates::Last)).unwrap_or_default();
                data.extend(columns.pop().filter(|values| !values.is_empty()).map(|values| (columns, vec![values])));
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
            for (points, values) in &mut data {
                let (x, y) = (&mut points[0], &mut values[0]);
                // A delay looks back before the first row.
                if let Some(previous) = previous[place] {
                    let before = x[0] - 1e-9 * (x[x.len() - 1] - x[0]).max(x[0].abs()).max(f64::MIN_POSITIVE);
                    (*x, *y) = ([&[before], &x[..]].concat(), [&[previous], &y[..]].concat());
                }
                // A row that changes nothing would only stop the integrator.
                let matters = |&at: &usize| {
                    at == 0 || y[at] != y[at - 1] || (!is_hold && y.get(at + 1).is_some_and(|next| *next != y[at]))
                };
                (*x, *y) = (0..x.len()).filter(matters).map(|at| (x[at], y[at])).unzip();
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
        let last = self.logs.iter().flat_map(|log| &log.times).fold(f64::NEG_INFINITY, |last, time| time.max(last));
        let early = || {
            self.document.error(&Key::new("data.file"), format!("no row comes after the start, {}", self.model.start))
        };
        self.model.end = (last > self.model.start).then_some(End::Fixed(last)).ok_or_else(early)?;
        Ok(())
    }

    pub fn data(&mut self) -> Result<()> {
        let (logs, key, model) = (std::mem::take(&mut self.logs), Key::new("data.file"), &self.model);
        if logs.is_empty() {
            return Ok(());
        } else if model.variables.len() > limits::FITTED {
            return Err(self
                .document
                .error_on_key(&Key::new("variables"), format!("a fit has a limit of {} variables", limits::FITTED)));
        }
        let names: Vec<&str> = model.estimation.sensors.iter().map(|sensor| sensor.name.as_str()).collect();
        let (start, end) =
            (model.start, if matches!(model.end, End::Computed { .. }) { f64::INFINITY } else { model.end.latest() });
        let (mut experiments, mut counts, mut outside) = (Vec::new(), vec![0; names.len()], 0);
        for log in &logs {
            let known = [&names[..], &self.column_names()].concat();
            let columns = names.iter().map(|name| log.column(name, &known)).collect::<Result<Vec<_>>>()?;
            let readings =
                |row: usize| columns.iter().map(move |column| column.as_ref().map_or(f64::NAN, |values| values[row]));
            let mut rows: Vec<usize> =
                (0..log.times.len()).filter(|&row| readings(row).any(|value| !value.is_nan())).collect();
            let (all, slack) = (rows.len(), 1e-9 * model.longest_span());
            rows.retain(|&row| (start - slack..=end + slack).contains(&log.times[row]));
            rows.sort_by(|&a, &b| log.times[a].total_cmp(&log.times[b]));
            outside += all - rows.len();
            let readings: Vec<f64> = rows.iter().flat_map(|&row| readings(row)).collect();
            readings
                .iter()
                .enumerate()
                .for_each(|(at, value)| counts[at % names.len()] += usize::from(!value.is_nan()));
            experiments.push(Experiment { times: rows.iter().map(|&row| log.times[row]).collect(), readings });
        }
        let (span, columns) = (format!("from {} to {}", brief(start), brief(end)), logs[0].sheet.header.join(", "));
        if counts.iter().all(|&count| count == 0) {
            return Err(self.document.error(
                &key,
                format!("there is no reading of {} {span}; the columns are {columns}", names.join(", ")),
            ));
        }
        let unread = names.iter().zip(counts).filter(|own| own.1 == 0);
        let mut warnings: Vec<String> = unread
            .map(|(name, _)| format!("the data have no reading of `{name}`; the columns are {columns}"))
            .collect();
        warnings.extend(
            (outside > 0)
                .then(|| format!("{outside} row(s) of the data lie outside the horizon {span}, and are not fitted")),
        );
        let unlogged = model.planned_inputs().filter(|_| !self.logged.is_empty());
        warnings.extend(
            unlogged
                .map(|input| format!("the data have no column for the input `{}`, so it is fitted too", input.name)),
        );
        self.model.info.warnings.extend(warnings);
        self.model.estimation.data =
            Some(Data { misfit: self.model.graph.leaf(Tier::Instant), experiments, is_plain: false });
        Ok(())
    }
}
