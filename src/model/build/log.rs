//! One file of `[data]`.

use super::tables::{self, merged};
use crate::error::Result;
use crate::model::data::Experiment;
use crate::problem::{Duplicates, Sheet};
use std::ops::RangeInclusive;

/// A file as it was read, with the time of each row.
pub struct Log {
    pub sheet: Sheet,
    pub time_column: usize,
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

    /// The line on which the time goes back to the first row's, as it does where runs follow each other in one file.
    pub fn restart(&self) -> Option<u64> {
        let is_restart = |&row: &usize| self.times[row] == self.times[0] && self.times[row - 1] > self.times[0];
        (1..self.times.len()).find(is_restart).map(|row| self.sheet.rows[row].0)
    }

    /// The readings of one of the `known` names, if it has a column.
    pub fn column(&self, name: &str, known: &[&str]) -> Result<Option<Vec<f64>>> {
        let mut known = [known, &[self.sheet.header[self.time_column].as_str()]].concat();
        known.sort_unstable();
        known.dedup();
        let column = self.sheet.column_among(name, &known)?.filter(|&column| column != self.time_column);
        column.map(|column| self.sheet.readings(column)).transpose()
    }

    /// The same as a table of time, if it has any value.
    pub fn signal(&self, name: &str, known: &[&str]) -> Result<Option<tables::Data>> {
        let values = self.column(name, known)?.unwrap_or_default();
        let (x, y) = self.times.iter().zip(values).filter(|row| !row.1.is_nan()).unzip();
        let mut columns = merged(&[x, y], Some(Duplicates::Last)).unwrap_or_default();
        Ok(columns.pop().filter(|values| !values.is_empty()).map(|values| (columns, vec![values])))
    }

    /// The readings of these sensors within a horizon, and the number of rows with readings outside it.
    pub fn experiment(
        &self,
        sensors: &[&str],
        known: &[&str],
        horizon: &RangeInclusive<f64>,
    ) -> Result<(Experiment, usize)> {
        let columns = sensors.iter().map(|name| self.column(name, known)).collect::<Result<Vec<_>>>()?;
        let readings =
            |row: usize| columns.iter().map(move |column| column.as_ref().map_or(f64::NAN, |values| values[row]));
        let filled = (0..self.times.len()).filter(|&row| readings(row).any(|value| !value.is_nan()));
        let (mut rows, outside): (Vec<usize>, Vec<usize>) = filled.partition(|&row| horizon.contains(&self.times[row]));
        rows.sort_by(|&a, &b| self.times[a].total_cmp(&self.times[b]));
        let times = rows.iter().map(|&row| self.times[row]).collect();
        let readings = rows.iter().flat_map(|&row| readings(row)).collect();
        Ok((Experiment { times, readings, offset: self.offset, end: None }, outside.len()))
    }
}
