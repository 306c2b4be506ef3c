//! CSV files as spreadsheets save them: any delimiter, decimal commas, titles and blank rows.

use super::{Calendar, limits, read_text};
use crate::error::{Error, Result, suggestion};
use indexmap::IndexMap;
use std::path::{Path, PathBuf};

const OPENING_LINES: usize = 200;
/// The most words of a timestamp: a weekday, three of the date, the time, its half of the day and a zone.
const TIMESTAMP_WORDS: usize = 7;

/// A line number and the cells on that line.
pub type Row = (u64, Vec<String>);

#[derive(Clone)]
pub struct Sheet {
    path: PathBuf,
    delimiter: u8,
    /// The decimal mark of the sheet that this is a part of.
    known_mark: Option<char>,
    pub header: Vec<String>,
    /// The last line of the header and its units, or 0 if there is none.
    pub header_line: u64,
    pub rows: Vec<Row>,
}

/// Headers match whatever their case and spacing.
fn plain(name: &str) -> String {
    name.to_lowercase().split(|c: char| c.is_whitespace() || c == '_').collect()
}

/// A heading without a unit in brackets at its end, as in `Temperature (degC)` and `flow [m3/h]`. Indices, as in `x[2]`, stay.
fn without_unit(heading: &str) -> &str {
    let opening = |(open, close): (char, char)| {
        let (inside, mut depth) = (heading.strip_suffix(close)?, 1);
        let is_opening = |c: char| {
            depth += i32::from(c == close) - i32::from(c == open);
            depth == 0
        };
        let at = inside.rfind(is_opening)?;
        let is_index = open == '[' && inside[at + 1..].chars().all(|c| c.is_ascii_digit() || matches!(c, ',' | ' '));
        (at > 0 && !is_index).then_some(at)
    };
    [('(', ')'), ('[', ']')].into_iter().find_map(opening).map_or(heading, |at| heading[..at].trim_end())
}

/// Whether a heading may stand for a name.
fn fits(heading: &str, name: &str) -> bool {
    [heading, without_unit(heading)].iter().any(|own| plain(own) == plain(name))
}

/// A column by its name, or by its number from 1.
#[derive(Clone, Copy)]
pub enum Column<'c> {
    Named(&'c str),
    Numbered(usize),
}

/// Whether a cell says that there is no value.
pub fn is_blank(cell: &str) -> bool {
    ["", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "--"].iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

/// Whether a row says that its values are missing, and so is no title and no row of units. Those may hold dashes.
fn is_missing(row: &Row) -> bool {
    row.1.iter().all(|cell| is_blank(cell)) && row.1.iter().any(|cell| cell.contains(char::is_alphabetic))
}

fn is_value(cell: &str) -> bool {
    parse(cell, '.').or(parse(cell, ',')).is_some() || Calendar::is_timestamp(cell)
}

/// How many of these words make the first cell. A timestamp may take several, as `Tue 10 Mar 2026 2:00 PM` does.
fn words_in_cell(words: &[&str]) -> usize {
    let is_timestamp = |&count: &usize| {
        let (last, earlier) = (words[count - 1], &words[..count - 1]);
        // A number after a time of day is the next cell, and a year follows the name of a month.
        let is_year = earlier.iter().any(|word| word.starts_with(char::is_alphabetic))
            && !earlier.iter().any(|word| word.contains(':'));
        let is_mark = ["AM", "PM", "UTC", "GMT"].iter().any(|mark| last.eq_ignore_ascii_case(mark));
        (last.contains(':') || is_mark || is_year) && Calendar::is_timestamp(&words[..count].join(" "))
    };
    match words {
        ["#", _, ..] => 2,
        _ => (2..=words.len().min(TIMESTAMP_WORDS)).rev().find(is_timestamp).unwrap_or(1),
    }
}

/// Runs of spaces become tabs, except inside quotes and timestamps.
fn with_tabs(text: &str) -> String {
    let line = |line: &str| {
        let mut is_quoted = false;
        let is_gap = |c: char| {
            is_quoted ^= c == '"';
            c.is_whitespace() && !is_quoted
        };
        let words: Vec<&str> = line.split(is_gap).filter(|word| !word.is_empty()).collect();
        let (mut rest, mut cells) = (&words[..], Vec::new());
        while !rest.is_empty() {
            let (cell, others) = rest.split_at(words_in_cell(rest));
            cells.push(cell.join(" "));
            rest = others;
        }
        cells.join("\t") + "\n"
    };
    text.lines().map(line).collect()
}

/// The lines from which the delimiter and the header are told.
fn opening(text: &str) -> &str {
    &text[..text.match_indices('\n').nth(OPENING_LINES).map_or(text.len(), |(at, _)| at)]
}

/// The header is the first row that has every `wanted` column. With none wanted, it is the first of full width that has
/// one of the `likely` names, or else nothing but single words.
fn find_header(rows: &[Row], wanted: &[&str], likely: &[&str]) -> Option<usize> {
    let width = rows.iter().skip(1).rev().take(5).map(|row| row.1.len()).max()?;
    let has = |cells: &[String], name: &str| cells.iter().any(|cell| fits(cell, name));
    let is_word =
        |cell: &String| cell.starts_with(char::is_alphabetic) && !cell.contains([' ', ':', ',', ';', '\t', '|']);
    let first = |test: &dyn Fn(&[String]) -> bool| rows.iter().position(|row| test(&row.1) && !is_missing(row));
    match wanted {
        [] => first(&|cells| cells.len() >= width && likely.iter().any(|name| has(cells, name)))
            .or_else(|| first(&|cells| cells.len() >= width && cells.iter().all(is_word))),
        _ => first(&|cells| wanted.iter().all(|name| has(cells, name))),
    }
}

fn split(text: &str, delimiter: u8) -> Vec<Row> {
    if delimiter == b' ' {
        return split(&with_tabs(text), b'\t');
    }
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    let rows = reader.into_records().flatten().map(|record| {
        let mut cells: Vec<String> = record.iter().map(|cell| cell.trim().trim_matches('"').into()).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        // The reader's position is that of any blank lines before the record.
        let blank = |at: &csv::Position| text.bytes().skip(at.byte() as usize).take_while(|&b| b == b'\n').count();
        (record.position().map_or(0, |at| at.line() + blank(at) as u64), cells)
    });
    rows.filter(|(_, cells)| cells.first().is_some_and(|cell| cell != "#" && !cell.starts_with("# "))).collect()
}

impl Sheet {
    /// For columns that are given by name. The `likely` ones help to find the header where none is `wanted`.
    pub fn read(path: &Path, wanted: &[&str], likely: &[&str], warnings: &mut Vec<String>) -> Result<Sheet> {
        let text = read_text(path, limits::DATA_BYTES, warnings)?;
        let opening = opening(&text);
        let header = |delimiter: u8| {
            let rows = split(opening, delimiter);
            find_header(&rows, wanted, likely).map(|at| (rows[at].1.len(), at, delimiter))
        };
        // Of equally good delimiters the last wins, so one column is taken to have decimal commas.
        let Some((_, at, delimiter)) =
            b",|\t;".iter().filter_map(|&delimiter| header(delimiter)).max_by_key(|fit| fit.0).or_else(|| header(b' '))
        else {
            let cells: Vec<&str> =
                opening.split([',', ';', '\t', '|', '\n']).map(str::trim).chain(opening.split_whitespace()).collect();
            let message = match wanted.iter().find(|name| !cells.iter().any(|cell| fits(cell, name))) {
                Some(name) => format!(
                    "there is no column `{name}`{}",
                    Some(suggestion(name, cells))
                        .filter(|hint| !hint.is_empty())
                        .unwrap_or("; with no header, give the columns by number".into())
                ),
                None => "expected a row of column names, then rows of values, separated by commas, semicolons or tabs"
                    .into(),
            };
            return Err(Error::in_file(path, message));
        };
        let mut rows = split(&text, delimiter).split_off(at);
        let (header_line, header) = rows.remove(0);
        let has_no_value = |row: &Row| !row.1.iter().any(|cell| is_value(cell));
        // A row of units has words above every number, where a row of labels or expressions would not be alone in that.
        let is_units = rows.len() > 1
            && has_no_value(&rows[0])
            && !is_missing(&rows[0])
            && !has_no_value(&rows[1])
            && !rows[0]
                .1
                .iter()
                .any(|cell| likely.iter().any(|name| cell.contains(*name) && cell.contains(['*', '+'])));
        let header_line = if is_units { rows.remove(0).0 } else { header_line };
        Sheet { path: path.into(), delimiter, known_mark: None, header, header_line, rows }.checked()
    }

    /// For columns that are given by number. Whatever stands above the first row of values is left out.
    pub fn read_bare(path: &Path, warnings: &mut Vec<String>) -> Result<Sheet> {
        let text = read_text(path, limits::DATA_BYTES, warnings)?;
        let opening = opening(&text);
        let values = |&delimiter: &u8| {
            let rows = split(opening, delimiter);
            rows.iter().map(|row| row.1.iter().filter(|cell| is_value(cell)).count()).sum::<usize>()
        };
        // A semicolon, a tab or a bar between numbers is never part of one, as a comma may be.
        let is_marked = |delimiter: &u8| split(opening, *delimiter).iter().rev().take(3).all(|row| row.1.len() > 1);
        let delimiter = b";\t|".iter().copied().find(is_marked).unwrap_or_else(|| {
            if values(&b' ') > values(&b',')
                || (is_marked(&b' ')
                    && !opening.contains(", ")
                    && split(opening, b' ').iter().rev().take(3).all(|row| row.1.iter().all(|cell| is_value(cell))))
            {
                b' '
            } else {
                b','
            }
        });
        let mut rows = split(&text, delimiter);
        let width =
            rows.iter().rev().take(5).map(|row| row.1.iter().filter(|cell| is_value(cell)).count()).max().unwrap_or(0);
        let is_data = |row: &Row| {
            2 * row.1.iter().filter(|cell| is_value(cell)).count() >= width
                && row
                    .1
                    .first()
                    .is_some_and(|cell| is_value(cell) || is_blank(cell) || row.1.len() > 1 && is_value(&row.1[1]))
        };
        rows.drain(..rows.iter().position(|row| is_data(row) || is_missing(row)).unwrap_or(rows.len()));
        let header =
            (1..=rows.iter().map(|row| row.1.len()).max().unwrap_or(0)).map(|number| number.to_string()).collect();
        Sheet { path: path.into(), delimiter, known_mark: None, header, header_line: 0, rows }.checked()
    }

    /// Reads the sheet that has these columns, and finds them.
    pub fn with_columns(path: &Path, columns: &[Column], warnings: &mut Vec<String>) -> Result<(Sheet, Vec<usize>)> {
        let names: Vec<&str> = columns
            .iter()
            .filter_map(|column| if let Column::Named(name) = column { Some(*name) } else { None })
            .collect();
        let sheet = if names.is_empty() {
            Sheet::read_bare(path, warnings)?
        } else {
            Sheet::read(path, &names, &[], warnings)?
        };
        let places = columns.iter().map(|&column| sheet.find(column)).collect::<Result<_>>()?;
        Ok((sheet, places))
    }

    pub fn find(&self, column: Column) -> Result<usize> {
        match column {
            Column::Named(name) => self.column(name),
            Column::Numbered(number) if (1..=self.header.len()).contains(&number) => Ok(number - 1),
            Column::Numbered(number) => Err(Error::in_file(
                &self.path,
                format!("there is no column {number}: it has {}, and they are counted from 1", self.header.len()),
            )),
        }
    }

    /// A sheet for each value in a column, in the order in which they first appear.
    pub fn split_by(mut self, column: usize) -> Result<IndexMap<String, Sheet>> {
        if let Some((line, _)) = self.cells(column).find(|(_, cell)| cell.is_empty()) {
            return Err(self.error(
                line,
                format!("column `{}` has no value, so the row is in no experiment", self.header[column]),
            ));
        }
        self.known_mark = self.decisive_mark(column);
        let (rows, mut parts) = (std::mem::take(&mut self.rows), IndexMap::<String, Sheet>::new());
        rows.into_iter()
            .for_each(|row| parts.entry(row.1[column].clone()).or_insert_with(|| self.clone()).rows.push(row));
        Ok(parts)
    }

    /// Leaves out the rows in which any of these columns has no value, with a warning.
    pub fn skip_blanks(&mut self, columns: &[usize], warnings: &mut Vec<String>) {
        let is_whole = |row: &Row| columns.iter().all(|&column| row.1.get(column).is_some_and(|cell| !is_blank(cell)));
        let (before, first) = (self.rows.len(), self.rows.iter().find(|row| !is_whole(row)).map(|row| row.0));
        self.rows.retain(is_whole);
        warnings.extend(first.map(|line| {
            format!(
                "{}: skipped {} row(s) with an empty or NaN cell, the first on line {line}",
                self.path.display(),
                before - self.rows.len()
            )
        }));
    }

    fn checked(self) -> Result<Sheet> {
        let (sheet, path) = (&self, &self.path);
        if sheet.rows.len() > limits::TABLE_ROWS {
            return Err(Error::in_file(path, format!("more rows than the limit of {}", limits::TABLE_ROWS)));
        }
        if let Some((line, cells)) = sheet.rows.iter().find(|(_, cells)| cells.len() > sheet.header.len()) {
            let cause = "with decimal commas, separate columns by semicolons";
            return Err(sheet
                .error(*line, format!("{} values under {} column names; {cause}", cells.len(), sheet.header.len())));
        }
        Ok(self)
    }

    pub fn error(&self, line: u64, message: impl std::fmt::Display) -> Error {
        Error::invalid(format!("{}:{line}: {message}", self.path.display()))
    }

    /// A header that matches exactly is preferred, so `T` and `t` can be told apart.
    pub fn column(&self, name: &str) -> Result<usize> {
        let matching =
            |same: &dyn Fn(&str) -> bool| (0..self.header.len()).filter(|&i| same(&self.header[i])).collect();
        let rules: [&dyn Fn(&str) -> bool; 4] =
            [&|cell| cell == name, &|cell| without_unit(cell) == name, &|cell| plain(cell) == plain(name), &|cell| {
                fits(cell, name)
            }];
        let found: Option<Vec<usize>> = rules.into_iter().map(matching).find(|found: &Vec<usize>| !found.is_empty());
        match found.unwrap_or_default()[..] {
            [] => Err(Error::in_file(
                &self.path,
                format!("there is no column `{name}`; the columns are {}", self.header.join(", ")),
            )),
            [only] => Ok(only),
            _ => Err(Error::in_file(&self.path, format!("more than one column is named `{name}`"))),
        }
    }

    /// The name among `known` that a header stands for.
    pub fn respell<'a>(header: &'a str, known: &[&'a str]) -> &'a str {
        let only = |header: &'a str| {
            let mut alike = known.iter().copied().filter(|name| plain(name) == plain(header));
            known.contains(&header).then_some(header).or(alike.next().filter(|_| alike.next().is_none()))
        };
        only(header).or_else(|| only(without_unit(header))).unwrap_or(header)
    }

    pub fn cells(&self, column: usize) -> impl Iterator<Item = (u64, &str)> {
        self.rows.iter().map(move |(line, cells)| (*line, cells.get(column).map_or("", String::as_str)))
    }

    pub fn numbers(&self, column: usize) -> Result<Vec<f64>> {
        let mark = self.decimal_mark(column)?;
        let number = |(line, cell): (u64, &str)| {
            let name = &self.header[column];
            let cause =
                if cell.is_empty() { "has no value".into() } else { format!("holds `{cell}`, which is not a number") };
            parse(cell, mark).ok_or_else(|| self.error(line, format!("column `{name}` {cause}")))
        };
        self.cells(column).map(number).collect()
    }

    /// As `numbers`, with NaN where a cell says that there is no value.
    pub fn readings(&self, column: usize) -> Result<Vec<f64>> {
        let mark = self.decimal_mark(column)?;
        let number = |(line, cell): (u64, &str)| {
            let cause = || format!("column `{}` holds `{cell}`, which is not a number", self.header[column]);
            parse(cell, mark).or(is_blank(cell).then_some(f64::NAN)).ok_or_else(|| self.error(line, cause()))
        };
        self.cells(column).map(number).collect()
    }

    /// The column that stands for one of the `known` names, if any does.
    pub fn column_among(&self, name: &str, known: &[&str]) -> Result<Option<usize>> {
        let is_there = self.header.iter().any(|header| Sheet::respell(header, known) == name);
        is_there.then(|| self.column(name)).transpose()
    }

    /// Each cell as a number, where it is one.
    pub fn optional_numbers(&self, column: usize) -> Result<Vec<Option<f64>>> {
        let mark = self.decimal_mark(column)?;
        Ok(self.cells(column).map(|(_, cell)| parse(cell, mark)).collect())
    }

    /// Decided by a cell that can be read in one way only: in this column, or failing that in any.
    fn decisive_mark(&self, column: usize) -> Option<char> {
        let decisive = |(_, cell): (u64, &str)| match (parse(cell, '.'), parse(cell, ',')) {
            (Some(_), None) => Some('.'),
            (None, Some(_)) => Some(','),
            _ => None,
        };
        std::iter::once(column).chain(0..self.header.len()).find_map(|column| self.cells(column).find_map(decisive))
    }

    fn decimal_mark(&self, column: usize) -> Result<char> {
        if let Some(mark) = self.decisive_mark(column).or(self.known_mark) {
            return Ok(mark);
        }
        let usual = if self.delimiter == b';' { ',' } else { '.' };
        let doubtful = |cell: &str| parse(cell, '.') != parse(cell, ',') && !cell.contains(usual);
        match self.cells(column).find(|(_, cell)| doubtful(cell)) {
            Some((line, cell)) => Err(self.error(
                line,
                format!(
                    "`{cell}` is ambiguous: its mark could group thousands or start decimals; \
                 save it without grouping, or with another number of decimals"
                ),
            )),
            None => Ok(usual),
        }
    }
}

/// A finite number with this decimal mark, and perhaps digits grouped in threes.
fn parse(cell: &str, mark: char) -> Option<f64> {
    if let Some(value) = (mark == '.' || !cell.contains('.')).then(|| cell.parse().ok()).flatten() {
        return Some(value).filter(|value: &f64| value.is_finite());
    }
    let cell = cell.replace('−', "-");
    let (whole, fraction) = cell.split_once(mark).unwrap_or((&cell, ""));
    let groups: Vec<&str> = whole.split(['.', ',', ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
    let lead = groups[0].trim_start_matches(['-', '+']);
    let grouped = (1..=3).contains(&lead.len())
        && !lead.starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3 && group.bytes().all(|b| b.is_ascii_digit()));
    let text = if fraction.is_empty() { groups.concat() } else { format!("{}.{fraction}", groups.concat()) };
    text.parse().ok().filter(|value: &f64| value.is_finite() && (groups.len() == 1 || grouped))
}
