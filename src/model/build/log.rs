//! One file of `[data]`.

use crate::error::Result;
use crate::problem::Sheet;

/// A file as it was read, with the time of each row.
pub struct Log {
    pub sheet: Sheet,
    pub times: Vec<f64>,
    pub time_column: usize,
}

impl Log {
    /// The readings of one of the `known` names, if it has a column.
    pub fn column(&self, name: &str, known: &[&str]) -> Result<Option<Vec<f64>>> {
        let mut known = [known, &[self.sheet.header[self.time_column].as_str()]].concat();
        known.sort_unstable();
        known.dedup();
        let column = self.sheet.column_among(name, &known)?.filter(|&column| column != self.time_column);
        column.map(|column| self.sheet.readings(column)).transpose()
    }
}
