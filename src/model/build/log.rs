//! The rows of one experiment of `[data]`, and what looks wrong in them.

use super::tables::{self, merged};
use crate::error::{Result, brief};
use crate::model::data::Experiment;
use crate::problem::{Duplicates, Row, Sheet, is_blank};
use std::ops::RangeInclusive;

/// What loggers write for a missing value, apart from the sign: rows of nines, and the limits of integers.
const PLACEHOLDERS: [f64; 15] = [
    99.0, 99.9, 99.99, 999.0, 999.25, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999_999.0, 32767.0, 32768.0,
    65535.0,
];
/// No reading is as large as this, which the limits of floats and an instrument's overload are.
const HUGE: f64 = 1e30;
/// Such a value is a reading unless it is this many times their range away from all the others.
const FAR_IN_RANGES: f64 = 3.0;
/// Rows in no order go back in time too, but seldom rise for this many rows at a stretch.
const SHORTEST_RUN: usize = 3;

/// A warning, if a column's values hold a placeholder.
pub fn placeholder(sheet: &Sheet, column: usize, values: &[f64]) -> Option<String> {
    let is_suspect = |value: f64| PLACEHOLDERS.contains(&value.abs()) || value.abs() >= HUGE;
    let others = || values.iter().copied().filter(|&value| !is_suspect(value));
    let (low, high) = (others().fold(f64::INFINITY, f64::min), others().fold(f64::NEG_INFINITY, f64::max));
    // An input that is only ever off or at 99 has no range to go by.
    let reach = if high > low { FAR_IN_RANGES * (high - low) } else { PLACEHOLDERS[3] - low.abs() };
    let is_placeholder =
        |value: f64| is_suspect(value) && low <= high && (value <= low - reach || value >= high + reach);
    let first = values.iter().position(|&value| is_placeholder(value))?;
    let count = values.iter().filter(|&&value| is_placeholder(value)).count();
    let message = format!(
        "column `{}` holds {} in {count} row(s), which looks like a placeholder for a missing value but is used as a number; \
         leave such cells empty",
        sheet.header[column],
        brief(values[first])
    );
    Some(sheet.error(sheet.rows[first].0, message).message)
}

/// A file as it was read, with the time of each row.
pub struct Log {
    pub sheet: Sheet,
    /// The columns of the time and of `data.by`.
    pub own_columns: Vec<usize>,
    /// On the simulation's clock, which is behind the file's by `offset`.
    pub times: Vec<f64>,
    pub offset: f64,
}

impl Log {
    pub fn first_time(&self) -> f64 {
        self.times.iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub fn last_time(&self) -> f64 {
        self.times.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    /// The rows at which the time starts again, as it does where runs follow each other in one file.
    pub fn restarts(&self) -> Vec<usize> {
        let (times, mut rows) = (&self.times, Vec::new());
        for row in 1..times.len() {
            let start = times[rows.last().copied().unwrap_or(0)];
            rows.extend((times[row - 1] > start && 2.0 * times[row] < start + times[row - 1]).then_some(row));
        }
        let has_runs = SHORTEST_RUN * (rows.len() + 1) <= times.len();
        rows.retain(|&row| has_runs || times[row] == times[0]);
        // One signal's rows may also follow another's, each with the other's cells empty.
        let goes_on = |column: usize, row: usize| {
            let is_filled = |own: &Row| own.1.get(column).is_some_and(|cell| !is_blank(cell));
            let (before, after) = self.sheet.rows.split_at(row);
            before.iter().rev().any(is_filled) && after.iter().any(is_filled)
        };
        let signals = || (0..self.sheet.header.len()).filter(|column| !self.own_columns.contains(column));
        let first = rows.iter().position(|&row| signals().any(|column| goes_on(column, row)));
        rows.drain(..first.unwrap_or(rows.len()));
        rows
    }

    /// The heading of a column that changes at these rows and no others, as the name of a run does.
    pub fn label_of(&self, restarts: &[usize], signals: &[&str]) -> Option<&str> {
        let changes = |column: usize| {
            let cells = || self.sheet.cells(column).map(|own| own.1);
            (1..)
                .zip(cells().zip(cells().skip(1)))
                .filter(|(_, (before, own))| before != own)
                .map(|own| own.0)
                .collect::<Vec<usize>>()
        };
        (0..self.sheet.header.len())
            .filter(|&column| !signals.contains(&Sheet::respell(&self.sheet.header[column], signals)))
            .find(|&column| changes(column) == restarts)
            .map(|column| self.sheet.header[column].as_str())
    }

    /// The column of one of the `known` names, if it has one.
    pub fn named(&self, name: &str, known: &[&str]) -> Result<Option<usize>> {
        let mut known: Vec<&str> = known
            .iter()
            .copied()
            .chain([name])
            .chain(self.own_columns.iter().map(|&own| &self.sheet.header[own][..]))
            .collect();
        known.sort_unstable();
        known.dedup();
        Ok(self.sheet.column_among(name, &known)?.filter(|column| !self.own_columns.contains(column)))
    }

    /// A column's values as a table of time, if it has any.
    pub fn signal(&self, values: &[f64]) -> Option<tables::Data> {
        let (x, y) = self.times.iter().zip(values).filter(|row| !row.1.is_nan()).unzip();
        let mut columns = merged(&[x, y], Some(Duplicates::Last)).unwrap_or_default();
        columns.pop().filter(|values| !values.is_empty()).map(|values| (columns, vec![values]))
    }

    /// The readings in the sensors' columns within a horizon, and the number of rows with readings outside it.
    pub fn experiment(&self, columns: &[Option<Vec<f64>>], horizon: &RangeInclusive<f64>) -> (Experiment, usize) {
        let readings =
            |row: usize| columns.iter().map(move |column| column.as_ref().map_or(f64::NAN, |values| values[row]));
        let filled = (0..self.times.len()).filter(|&row| readings(row).any(|value| !value.is_nan()));
        let (mut rows, outside): (Vec<usize>, Vec<usize>) = filled.partition(|&row| horizon.contains(&self.times[row]));
        rows.sort_by(|&a, &b| self.times[a].total_cmp(&self.times[b]));
        let times = rows.iter().map(|&row| self.times[row]).collect();
        let readings = rows.iter().flat_map(|&row| readings(row)).collect();
        (Experiment { times, readings, offset: self.offset, end: None }, outside.len())
    }
}
