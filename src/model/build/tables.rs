//! Reads a table's data, from the problem file or from CSV.

use super::builder::Builder;
use super::calendar::DateRule;
use crate::error::{Result, suggestion};
use crate::expr::{Shape, Stair};
use crate::model::Role;
use crate::model::table::{Axis, Table, monotone_slopes, patches, pieces, transpose};
use crate::problem::{
    self, Calendar, Column, Duplicates, Expr, Interpolation, Key, OneOrMany, Sheet, TimesError, Values,
};

/// Puts descending points, and the data that go with them, in ascending order. An error is a point out of order.
pub fn ascend<T>(points: &mut [f64], data: &mut [T]) -> std::result::Result<(), usize> {
    let descending = points[0] > points[points.len() - 1];
    if let Some(at) = points.windows(2).position(|pair| pair[0] == pair[1] || (pair[0] > pair[1]) != descending) {
        return Err(at + 1);
    }
    if descending {
        points.reverse();
        data.reverse();
    }
    Ok(())
}

const NO_ARRAY: &str = "expected an array with at least one entry; a column's name needs `file`";
const DISORDER: &str = "the points must be strictly ascending or strictly descending, and this one is not";

/// The points of each axis, and the values: one row per x for a grid, else a single row.
pub type Data = (Vec<Vec<f64>>, Vec<Vec<f64>>);

pub fn column<T>(given: &OneOrMany<T>) -> Option<Column<'_>> {
    match given {
        OneOrMany::One(Expr::Text(name)) => Some(Column::Named(name)),
        OneOrMany::One(Expr::Number(number)) if number.fract() == 0.0 => Some(Column::Numbered(*number as usize)),
        _ => None,
    }
}

/// The rows in the order of their points, each point once. The last column holds the values. An error is two rows that
/// disagree.
pub fn merged(columns: &[Vec<f64>], rule: Option<Duplicates>) -> std::result::Result<Vec<Vec<f64>>, [usize; 2]> {
    let (points, values) = (&columns[..columns.len() - 1], &columns[columns.len() - 1]);
    let compare = |a: &usize, b: &usize| {
        points
            .iter()
            .map(|column| (column[*a] + 0.0).total_cmp(&(column[*b] + 0.0)))
            .fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
    };
    let (mut order, mut out): (Vec<usize>, _) = ((0..values.len()).collect(), vec![Vec::new(); columns.len()]);
    order.sort_by(compare);
    for rows in order.chunk_by(|a, b| compare(a, b).is_eq()) {
        let value = match (rows.iter().find(|&&row| values[row] != values[rows[0]]), rule) {
            (None, _) | (_, Some(Duplicates::First)) => values[rows[0]],
            (_, Some(Duplicates::Last)) => values[rows[rows.len() - 1]],
            (_, Some(Duplicates::Mean)) => rows.iter().map(|&row| values[row]).sum::<f64>() / rows.len() as f64,
            (Some(&other), None) => return Err([rows[0], other]),
        };
        out.iter_mut()
            .zip(points.iter().map(|column| column[rows[0]] + 0.0).chain([value]))
            .for_each(|(column, entry)| column.push(entry));
    }
    Ok(out)
}

/// A row of a log that changes nothing would only stop the integrator. The last stays, to show where the table ends.
fn drop_idle_rows(x: &mut Vec<f64>, y: &mut Vec<f64>, is_hold: bool) {
    let matters =
        |&at: &usize| at == 0 || y[at] != y[at - 1] || y.get(at + 1).is_none_or(|next| !is_hold && *next != y[at]);
    (*x, *y) = (0..x.len()).filter(matters).map(|at| (x[at], y[at])).unzip();
}

/// Whether any text within a value calls this table on `t`, or on a sum that begins with it.
fn is_called_on_time(value: &toml::Value, name: &str) -> bool {
    let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
    match value {
        toml::Value::String(text) => text.match_indices(name).any(|(at, _)| {
            let argument = text[at + name.len()..].trim_start().strip_prefix('(').map(str::trim_start);
            let after_time = argument.and_then(|argument| argument.strip_prefix('t'));
            !text[..at].ends_with(is_in_name) && after_time.is_some_and(|rest| !rest.starts_with(is_in_name))
        }),
        toml::Value::Array(items) => items.iter().any(|item| is_called_on_time(item, name)),
        toml::Value::Table(entries) => entries.values().any(|item| is_called_on_time(item, name)),
        _ => false,
    }
}

/// A table of two arguments, from rows of x, y and z that are in order. An error tells what is missing.
fn grid(columns: &[Vec<f64>]) -> std::result::Result<Data, String> {
    let [x, y] = [&columns[0], &columns[1]].map(|values| {
        let mut points = values.clone();
        points.sort_by(f64::total_cmp);
        points.dedup();
        points
    });
    let rows = columns[2].len();
    if x.len() * y.len() > rows {
        return Err(format!("a grid needs a row for each of its {} by {} points, but has {rows}", x.len(), y.len()));
    }
    let z = columns[2].chunks(y.len()).map(<[f64]>::to_vec).collect();
    Ok((vec![x, y], z))
}

impl Builder<'_> {
    pub fn table(&mut self, name: &str, written: &problem::Table) -> Result<()> {
        let key = Key::new("tables").join(name);
        self.declare(&key, name)?;
        if Self::is_function(name) {
            return Err(self
                .document
                .error_on_key(&key, format!("`{name}` is a built-in function; choose another name")));
        }
        let is_time = self.model.info.calendar.is_some()
            && self.document.table.values().any(|value| is_called_on_time(value, name));
        let rule = DateRule { key: &key, dates: written.dates, is_time };
        let data = match &written.file {
            Some(files) => self
                .files(&key, files)?
                .into_iter()
                .map(|file| self.data_from_file(rule, file, written))
                .collect::<Result<_>>()?,
            None => vec![self.inline_data(rule, written)?],
        };
        let table = self.table_of(written.interpolation, data);
        self.model.tables.by_name.insert(name.into(), table);
        Ok(())
    }

    /// One file for all scenarios, or that of each.
    pub fn files<'f>(&self, key: &Key, files: &'f problem::Files) -> Result<Vec<&'f str>> {
        let (key, names) = (key.join("file"), || self.model.constants.listed());
        let files = match files {
            problem::Files::One(file) => return Ok(vec![file]),
            problem::Files::PerScenario(files) => files,
        };
        if let Some(name) = files.keys().find(|name| names().all(|known| known != *name)) {
            return Err(self.document.error_on_key(
                &key.join(name),
                format!("`{name}` is not declared in [scenarios]{}", suggestion(name, names())),
            ));
        }
        let missing = |name: &str| self.document.error_on_key(&key, format!("there is none for the scenario `{name}`"));
        names().map(|name| files.get(name).map(String::as_str).ok_or_else(|| missing(name))).collect()
    }

    /// From the data of all scenarios, or those of each.
    pub fn table_of(&mut self, kind: Interpolation, mut data: Vec<Data>) -> Table {
        if self.file.data.is_some() && self.model.role == Role::OpenLoop && kind != Interpolation::Cubic {
            for (points, values) in data.iter_mut().filter(|(points, _)| points.len() == 1) {
                drop_idle_rows(&mut points[0], &mut values[0], kind == Interpolation::Previous);
            }
        }
        let others: Vec<Table> = data.split_off(1).into_iter().map(|own| self.table_of(kind, vec![own])).collect();
        let ((points, values), graph) = (data.remove(0), &mut self.model.graph);
        let coefficients = match &points[..] {
            [x, y] => patches(kind, x, y, &values),
            _ => pieces(kind, &points[0], &values[0], &monotone_slopes(&points[0], &values[0]))
                .into_iter()
                .map(|c| vec![c])
                .collect(),
        };
        let coefficients =
            coefficients.into_iter().map(|row| row.into_iter().map(|c| graph.add_array(c)).collect()).collect();
        let axis = |knots: Vec<f64>| Axis {
            origins: graph.add_array([&knots[..1], &knots[..]].concat()),
            cells: knots.len() + 1,
            knots: graph.add_array(knots),
        };
        let axes: Vec<Axis> = points.into_iter().map(axis).collect();
        if kind != Interpolation::Previous {
            self.continuous_tables.extend(axes.iter().map(|axis| Stair::Cell(axis.knots)));
        }
        let all = [&axes].into_iter().chain(others.iter().map(|other| &other.axes)).filter(|_| !others.is_empty());
        self.own_tables
            .extend(all.enumerate().flat_map(|(scenario, axes)| axes.iter().map(move |axis| (axis.knots, scenario))));
        let others = self.model.constants.scenario_number().filter(|_| !others.is_empty()).map(|leaf| (leaf, others));
        Table { interpolation: kind, axes, coefficients, others }
    }

    fn inline_array(&mut self, key: &Key, given: &OneOrMany<Expr>) -> Result<Vec<f64>> {
        let array = match given {
            OneOrMany::Many(values) if !values.is_empty() => return self.numbers(key, values),
            OneOrMany::One(text @ Expr::Text(_)) => self.fixed(key, &Values::One(text.clone())).ok(),
            _ => None,
        };
        array
            .filter(|array| matches!(array.shape, Shape::Vector(1..)) && array.items.iter().all(|own| own.is_finite()))
            .map(|array| array.items.to_vec())
            .ok_or_else(|| self.document.error(key, NO_ARRAY))
    }

    /// A table's `x`, which may be dates.
    fn inline_points(&mut self, rule: DateRule, given: &OneOrMany<Expr>) -> Result<Vec<f64>> {
        let (key, listed) = (rule.key.join("x"), if let OneOrMany::Many(points) = given { &points[..] } else { &[] });
        let cells: Vec<&str> =
            listed.iter().map(|point| if let Expr::Text(text) = point { text } else { "" }).collect();
        // As a formula, 10-12-14 is as good as any.
        let is_stamp = |cell: &&str| {
            Calendar::is_timestamp(cell)
                && (cell.contains(':') || cell.split(['-', '/', '.', ' ']).any(|part| part.len() == 4))
        };
        let points = if cells.iter().any(is_stamp) {
            self.timestamps(&cells, rule)
        } else {
            let numbers = self.inline_array(&key, given)?;
            self.numbered_points(numbers, rule)
        };
        points.map_err(|TimesError { at, cause }| self.document.error(&key.join(at), cause))
    }

    fn inline_data(&mut self, rule: DateRule, table: &problem::Table) -> Result<Data> {
        let (document, key) = (self.document, rule.key);
        let (mut x, mut y) = (self.inline_points(rule, &table.x)?, self.inline_array(&key.join("y"), &table.y)?);
        let disorder = |name: &'static str| move |at: usize| document.error(&key.join(name).join(at), DISORDER);
        let mismatch = |key: Key, found: usize, axis: &str, wanted: usize| {
            document.error(&key, format!("has {found} entries, but `{axis}` has {wanted}"))
        };
        let rows = match &table.z {
            None if x.len() != y.len() => return Err(mismatch(key.join("y"), y.len(), "x", x.len())),
            None => return ascend(&mut x, &mut y).map(|()| (vec![x], vec![y])).map_err(disorder("x")),
            Some(OneOrMany::One(_)) => return Err(document.error(&key.join("z"), NO_ARRAY)),
            Some(OneOrMany::Many(rows)) if rows.len() != x.len() => {
                return Err(mismatch(key.join("z"), rows.len(), "x", x.len()));
            }
            Some(OneOrMany::Many(rows)) => rows,
        };
        if let Some(at) = rows.iter().position(|row| row.len() != y.len()) {
            return Err(mismatch(key.join("z").join(at), rows[at].len(), "y", y.len()));
        }
        let mut z = rows
            .iter()
            .enumerate()
            .map(|(i, row)| self.numbers(&key.join("z").join(i), row))
            .collect::<Result<Vec<_>>>()?;
        ascend(&mut x, &mut z).map_err(disorder("x"))?;
        let mut columns = transpose(&z);
        ascend(&mut y, &mut columns).map_err(disorder("y"))?;
        Ok((vec![x, y], transpose(&columns)))
    }

    fn data_from_file(&mut self, rule: DateRule, file: &str, table: &problem::Table) -> Result<Data> {
        let key = rule.key;
        let named: Option<Vec<Column>> =
            [column(&table.x), column(&table.y)].into_iter().chain(table.z.as_ref().map(column)).collect();
        let named = named.ok_or_else(|| {
            self.document.error_on_key(key, "with `file`, each of `x`, `y` and `z` is a column's name or number")
        })?;
        let path = self.document.folder().join(file);
        let read = Sheet::with_columns(&path, &named, &mut self.model.info.warnings);
        let (mut sheet, places) = read.map_err(|error| self.document.error(&key.join("file"), error))?;
        self.model.info.files.push(path);
        sheet.skip_blanks(&places, &mut self.model.info.warnings);
        let mut columns = vec![self.points(&sheet, places[0], rule)?];
        columns.extend(places[1..].iter().map(|&place| sheet.numbers(place)).collect::<Result<Vec<_>>>()?);
        if self.file.data.is_some() && self.model.role == Role::OpenLoop {
            super::log::placeholder(&sheet, places[places.len() - 1], &columns[columns.len() - 1])
                .into_iter()
                .for_each(|own| self.warn(own));
        }
        if sheet.rows.is_empty() {
            return Err(self.document.error(&key.join("file"), "the file has no rows under its header"));
        }
        let zone = if self.model.info.calendar.is_some() { ", or `time.zone` if the clocks went back" } else { "" };
        let columns = merged(&columns, table.duplicates).map_err(|[earlier, later]| {
            let remedy = format!("set {key}.duplicates = \"first\", \"last\" or \"mean\"{zone}");
            let (line, other) = (sheet.rows[later].0, sheet.rows[earlier].0);
            sheet.error(line, format!("this point is given twice, with another value on line {other}; {remedy}"))
        })?;
        match &columns[..] {
            [x, y] => Ok((vec![x.clone()], vec![y.clone()])),
            _ => grid(&columns).map_err(|cause| self.document.error(&key.join("file"), cause)),
        }
    }
}
