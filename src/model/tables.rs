//! Reads a table's data, from the problem file or from CSV.

use super::builder::Builder;
use super::table::{Axis, Table, monotone_slopes, patches, pieces, transpose};
use crate::error::Result;
use crate::expr::Stair;
use crate::problem::{self, Expr, Interpolation, Key, OneOrMany, Sheet, limits};

/// Puts descending points, and the data that go with them, in ascending order. An error is a point out of order.
fn ascend<T>(points: &mut [f64], data: &mut [T]) -> std::result::Result<(), usize> {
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

const DISORDER: &str = "the points must be strictly ascending or strictly descending, and this one is not";

/// The points of each axis, and the values: one row per x for a grid, else a single row.
type Data = (Vec<Vec<f64>>, Vec<Vec<f64>>);

impl Builder<'_> {
    pub fn table(&mut self, name: &str, written: &problem::Table) -> Result<()> {
        let key = Key::new("tables").join(name);
        self.declare(&key, name)?;
        if Self::is_function(name) {
            return Err(self
                .document
                .error_on_key(&key, format!("`{name}` is a built-in function; choose another name")));
        }
        let (points, values) = match &written.file {
            Some(file) => self.data_from_file(&key, file, written)?,
            None => self.inline_data(&key, written)?,
        };
        let (kind, graph) = (written.interpolation, &mut self.model.graph);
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
            range: (knots[0], knots[knots.len() - 1]),
            knots: graph.add_array(knots),
        };
        let axes: Vec<Axis> = points.into_iter().map(axis).collect();
        if kind != Interpolation::Previous {
            self.continuous_tables.extend(axes.iter().map(|axis| Stair::Cell(axis.knots)));
        }
        self.tables.insert(name.into(), Table { axes, coefficients });
        Ok(())
    }

    fn inline_data(&mut self, key: &Key, table: &problem::Table) -> Result<Data> {
        let document = self.document;
        let no_array = |name: &str| {
            document.error(&key.join(name), "expected an array with at least one entry; a column's name needs `file`")
        };
        let mut array = |name: &str, given: &OneOrMany<Expr>| match given {
            OneOrMany::Many(values) if !values.is_empty() => self.numbers(&key.join(name), values),
            _ => Err(no_array(name)),
        };
        let (mut x, mut y) = (array("x", &table.x)?, array("y", &table.y)?);
        let disorder = |name: &'static str| move |at: usize| document.error(&key.join(name).join(at), DISORDER);
        let mismatch = |key: Key, found: usize, axis: &str, wanted: usize| {
            document.error(&key, format!("has {found} entries, but `{axis}` has {wanted}"))
        };
        let rows = match &table.z {
            None if x.len() != y.len() => return Err(mismatch(key.join("y"), y.len(), "x", x.len())),
            None => return ascend(&mut x, &mut y).map(|()| (vec![x], vec![y])).map_err(disorder("x")),
            Some(OneOrMany::One(_)) => return Err(no_array("z")),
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

    fn data_from_file(&mut self, key: &Key, file: &str, table: &problem::Table) -> Result<Data> {
        fn column<T>(given: &OneOrMany<T>) -> Option<&str> {
            if let OneOrMany::One(Expr::Text(name)) = given { Some(name) } else { None }
        }
        let names: Option<Vec<&str>> =
            [column(&table.x), column(&table.y)].into_iter().chain(table.z.as_ref().map(column)).collect();
        let names = names.ok_or_else(|| {
            self.document.error_on_key(key, "with `file`, each of `x`, `y` and `z` is a column's name")
        })?;
        let path = self.document.folder().join(file);
        let sheet = Sheet::read(&path, &names, &[], &mut self.model.warnings)
            .map_err(|error| self.document.error(&key.join("file"), error))?;
        self.model.files.push(path);
        let mut columns = names.iter().map(|name| sheet.numbers(sheet.column(name)?)).collect::<Result<Vec<_>>>()?;
        if sheet.rows.is_empty() {
            return Err(self.document.error(&key.join("file"), "the file has no rows under its header"));
        }
        if let [x, y] = &mut columns[..] {
            ascend(x, y).map_err(|at| sheet.error(sheet.rows[at].0, format!("column `{}`: {DISORDER}", names[0])))?;
            return Ok((vec![x.clone()], vec![y.clone()]));
        }
        let distinct = |values: &[f64]| {
            let mut points = values.to_vec();
            points.sort_by(f64::total_cmp);
            points.dedup();
            points
        };
        let (x, y) = (distinct(&columns[0]), distinct(&columns[1]));
        if x.len() * y.len() > sheet.rows.len().min(limits::TABLE_ROWS) {
            let message = format!(
                "a grid needs a row for each of its {} by {} points, but has {}",
                x.len(),
                y.len(),
                sheet.rows.len()
            );
            return Err(self.document.error(&key.join("file"), message));
        }
        let mut z = vec![vec![f64::NAN; y.len()]; x.len()];
        for (row, (line, _)) in sheet.rows.iter().enumerate() {
            let (i, j) = (x.partition_point(|&p| p < columns[0][row]), y.partition_point(|&p| p < columns[1][row]));
            if !std::mem::replace(&mut z[i][j], columns[2][row]).is_nan() {
                return Err(sheet.error(*line, "this point of the grid is given twice"));
            }
        }
        Ok((vec![x, y], z))
    }
}
