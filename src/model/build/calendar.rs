//! The calendar's part in a model: `hour` and `weekday`, and columns of dates.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::{Binary, Graph, Id, Node, Stair, arity_error};
use crate::problem::{Calendar, DAY, DateOrder, HOUR, Key, Sheet, Times, TimesError};

/// How to read a column of points.
#[derive(Clone, Copy)]
pub struct DateRule<'k> {
    /// The table in which `dates` may be set, and what it is set to.
    pub key: &'k Key,
    pub dates: Option<DateOrder>,
    /// Whether the points are known to be times, so that numbers may be serial dates.
    pub is_time: bool,
}

/// How many whole periods there are in a value, and the rest, which is never negative.
fn divide(graph: &mut Graph, value: Id, period: f64) -> (Id, Id) {
    let quotient = graph.with(Binary::Div, value, period);
    let whole = graph.insert(Node::Stair(Stair::Floor, quotient));
    let removed = graph.with(Binary::Mul, whole, period);
    (whole, graph.sub(value, removed))
}

impl Builder<'_> {
    /// `hour` or `weekday`. They are worked out in seconds, in which the usual origins and offsets are exact.
    pub fn calendar_function(&mut self, name: &str, arguments: &[Id]) -> std::result::Result<Id, String> {
        let &[time] = arguments else { return Err(arity_error(name, 1, arguments.len())) };
        let Some(calendar) = &self.model.info.calendar else {
            return Err(format!("`{name}` needs `time.origin` and `time.unit`, which relate t to the calendar"));
        };
        let graph = &mut self.model.graph;
        let seconds = *self.wall_seconds.entry(time).or_insert_with(|| {
            let clock = calendar.wall_clock();
            let shift = if clock.changes.is_empty() {
                graph.number(clock.shifts[0])
            } else {
                let (changes, shifts) = (graph.add_array(clock.changes), graph.add_array(clock.shifts));
                let period = graph.insert(Node::Stair(Stair::Cell(changes), time));
                graph.insert(Node::Gather(shifts, period))
            };
            let elapsed = graph.with(Binary::Mul, time, calendar.seconds);
            graph.add(elapsed, shift)
        });
        let (days, in_day) = divide(graph, seconds, DAY);
        if name == "hour" {
            return Ok(graph.with(Binary::Div, in_day, HOUR));
        }
        let since_monday = divide(graph, days, 7.0).1;
        Ok(graph.with(Binary::Add, since_monday, 1.0))
    }

    fn with_calendar(
        &mut self,
        key: &Key,
        first_cell: &str,
        read: impl FnOnce(&Calendar) -> std::result::Result<Times, TimesError>,
    ) -> std::result::Result<Vec<f64>, TimesError> {
        let cause = format!("`{first_cell}` is a date, which needs `time.origin` and `time.unit`");
        let times = read(self.model.info.calendar.as_ref().ok_or(TimesError { at: 0, cause })?)?;
        times.warnings.into_iter().for_each(|warning| self.warn(format!("{key}: {warning}")));
        Ok(times.values)
    }

    pub fn timestamps(&mut self, cells: &[&str], rule: DateRule) -> std::result::Result<Vec<f64>, TimesError> {
        let remedy = format!("set {}.dates = \"day-first\" or \"month-first\"", rule.key);
        self.with_calendar(rule.key, cells[0], |calendar| calendar.times(cells, rule.dates, &remedy))
    }

    /// Numbers as they stand, unless they are a spreadsheet's serial dates.
    pub fn numbered_points(&mut self, numbers: Vec<f64>, rule: DateRule) -> std::result::Result<Vec<f64>, TimesError> {
        let calendar = self.model.info.calendar.as_ref().filter(|_| rule.is_time);
        let is_serial = match calendar.filter(|own| own.resembles_serial_dates(&numbers, self.model.start)) {
            _ if rule.dates == Some(DateOrder::Serial) => true,
            Some(calendar) if calendar.could_be_times(&numbers) => {
                let (key, first) = (rule.key, numbers[0]);
                self.warn(format!(
                    "{key}: {first} is taken as a time; if it is a spreadsheet's date, set {key}.dates = \"serial\""
                ));
                false
            }
            resembling => resembling.is_some(),
        };
        match numbers.first().filter(|_| is_serial) {
            Some(first) => self.with_calendar(rule.key, &first.to_string(), |calendar| calendar.serial_times(&numbers)),
            None => Ok(numbers),
        }
    }

    /// A column of numbers, or of dates as times.
    pub fn points(&mut self, sheet: &Sheet, column: usize, rule: DateRule) -> Result<Vec<f64>> {
        let cells: Vec<&str> = sheet.cells(column).map(|cell| cell.1).collect();
        let points = match cells.first().is_some_and(|cell| Calendar::is_timestamp(cell)) {
            true => self.timestamps(&cells, rule),
            false => self.numbered_points(sheet.numbers(column)?, rule),
        };
        points.map_err(|TimesError { at, cause }| {
            sheet.error(sheet.rows[at].0, format!("column `{}`: {cause}", sheet.header[column]))
        })
    }
}
