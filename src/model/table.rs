//! Lookup tables, as one polynomial per cell. The cells beyond each end are constant.

use crate::expr::{Graph, Id, Node, Stair};
use crate::problem::Interpolation;
use serde::{Deserialize, Serialize};

/// An argument passed to a table, and the array of the points that it is looked up among.
#[derive(Clone, Debug)]
pub struct TableUse {
    pub table: String,
    pub argument: Id,
    pub knots: usize,
    /// Whether the call is evaluated at the final time only.
    pub is_final: bool,
}

/// In a fit, a table that is read at the time plus a shift. The simulator stops at each of its knots, which it need not look for,
/// and counts the cells.
#[derive(Clone, Debug)]
pub struct TimeTable {
    pub knots: usize,
    pub shift: Id,
    /// A leaf.
    pub cell: Id,
    /// The only one that reads it, if each has a table of its own.
    pub scenario: Option<usize>,
}

/// Arrays are those of the graph.
#[derive(Clone, Debug)]
pub struct Axis {
    pub knots: usize,
    /// Where each cell's polynomial is centred.
    pub origins: usize,
    pub cells: usize,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub interpolation: Interpolation,
    pub axes: Vec<Axis>,
    /// For each power of x, then of y, the array of every cell's coefficient.
    pub coefficients: Vec<Vec<usize>>,
    /// If each scenario has a file of its own: the leaf for its number, and the tables of all but the first.
    pub others: Option<(Id, Vec<Table>)>,
}

/// The contents of a table of one argument. It has a cell before its first knot, and one from each knot on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spline {
    pub knots: Vec<f64>,
    origins: Vec<f64>,
    /// For each power, every cell's coefficient.
    coefficients: Vec<Vec<f64>>,
}

impl Spline {
    /// The points must ascend.
    pub fn through(kind: Interpolation, x: &[f64], y: &[f64]) -> Spline {
        let coefficients = pieces(kind, x, y, &monotone_slopes(x, y));
        Spline { knots: x.to_vec(), origins: [&x[..1], x].concat(), coefficients }
    }

    fn by_cell(&mut self) -> impl Iterator<Item = &mut Vec<f64>> {
        [&mut self.origins].into_iter().chain(&mut self.coefficients)
    }

    /// Becomes `later` from the first knot of that on. Every earlier value stays, so there may be a jump.
    pub fn splice(&mut self, mut later: Spline) {
        let kept = self.knots.partition_point(|&knot| knot < later.knots[0]);
        self.knots.splice(kept.., later.knots.iter().copied());
        for (own, new) in self.by_cell().zip(later.by_cell()) {
            own.splice(kept + 1.., new[1..].iter().copied());
        }
    }

    /// Drops this many of the first knots, and holds the value at the next before that.
    pub fn drop_first(&mut self, count: usize) {
        self.knots.drain(..count);
        self.by_cell().for_each(|own| _ = own.drain(..count));
        self.origins[0] = self.origins[1];
        for (power, own) in self.coefficients.iter_mut().enumerate() {
            own[0] = if power == 0 { own[1] } else { 0.0 };
        }
    }

    /// Whether it can be the contents of this table.
    pub fn suits(&self, table: &Table) -> bool {
        let cells = self.knots.len() + 1;
        self.coefficients.len() == table.coefficients.len()
            && cells > 1
            && self.coefficients.iter().chain([&self.origins]).all(|own| own.len() == cells)
    }
}

impl Table {
    pub fn dimensions(&self) -> usize {
        self.axes.len()
    }

    pub fn uses(&self, name: &str, arguments: &[Id], is_final: bool) -> Vec<TableUse> {
        let pairs = self.axes.iter().zip(arguments).filter(|_| self.others.is_none());
        pairs.map(|(axis, &argument)| TableUse { table: name.into(), argument, knots: axis.knots, is_final }).collect()
    }

    /// All that a table of one argument is made of.
    pub fn arrays(&self) -> impl Iterator<Item = usize> {
        [self.axes[0].knots, self.axes[0].origins].into_iter().chain(self.coefficients.iter().map(|row| row[0]))
    }

    /// Of a table of one argument.
    pub fn spline(&self, graph: &Graph) -> Spline {
        let values = |array: usize| graph.array(array).values();
        let coefficients = self.coefficients.iter().map(|row| values(row[0])).collect();
        Spline { knots: values(self.axes[0].knots), origins: values(self.axes[0].origins), coefficients }
    }

    /// Its arrays must have room for all the cells.
    pub fn rewrite(&self, graph: &Graph, spline: &Spline) {
        let contents = [&spline.knots, &spline.origins].into_iter().chain(&spline.coefficients);
        self.arrays().zip(contents).for_each(|(array, values)| graph.array(array).rewrite(values));
    }

    pub fn lookup(&self, graph: &mut Graph, arguments: &[Id]) -> Id {
        let first = self.own_lookup(graph, arguments);
        let Some((scenario, others)) = &self.others else { return first };
        others.iter().enumerate().fold(first, |earlier, (index, table)| {
            let (is_own, own) = (
                graph.with(crate::expr::Binary::Equal, *scenario, (index + 1) as f64),
                table.own_lookup(graph, arguments),
            );
            graph.select(is_own, own, earlier)
        })
    }

    fn own_lookup(&self, graph: &mut Graph, arguments: &[Id]) -> Id {
        let (mut index, mut offsets) = (graph.number(0.0), Vec::new());
        for (axis, &argument) in self.axes.iter().zip(arguments) {
            let cell = graph.insert(Node::Stair(Stair::Cell(axis.knots), argument));
            let origin = graph.insert(Node::Gather(axis.origins, cell));
            offsets.push(graph.sub(argument, origin));
            let row = graph.with(crate::expr::Binary::Mul, index, axis.cells as f64);
            index = graph.add(row, cell);
        }
        let horner = |graph: &mut Graph, terms: Vec<Id>, x: Id| {
            terms.into_iter().rev().reduce(|sum, term| {
                let scaled = graph.mul(sum, x);
                graph.add(scaled, term)
            })
        };
        let mut in_x = Vec::new();
        for arrays in &self.coefficients {
            let in_y = arrays.iter().map(|&array| graph.insert(Node::Gather(array, index))).collect();
            in_x.extend(horner(graph, in_y, offsets[offsets.len() - 1]));
        }
        horner(graph, in_x, offsets[0]).unwrap_or(index)
    }
}

/// Slopes at the knots that keep a cubic monotone wherever the data are (Fritsch and Butland).
pub fn monotone_slopes(x: &[f64], y: &[f64]) -> Vec<f64> {
    let n = x.len();
    let (width, secant) = (|i: usize| x[i + 1] - x[i], |i: usize| (y[i + 1] - y[i]) / (x[i + 1] - x[i]));
    let at_end = |near: usize, far: usize| {
        let slope = secant(near) + width(near) * (secant(near) - secant(far)) / (width(near) + width(far));
        let limit = 3.0 * secant(near);
        if slope * limit <= 0.0 {
            0.0
        } else if slope.abs() > limit.abs() {
            limit
        } else {
            slope
        }
    };
    let slope = |i: usize| match i {
        _ if n == 1 => 0.0,
        _ if n == 2 => secant(0),
        0 => at_end(0, 1),
        _ if i == n - 1 => at_end(n - 2, n - 3),
        _ if secant(i - 1) * secant(i) <= 0.0 => 0.0,
        _ => {
            let (before, after) = (2.0 * width(i) + width(i - 1), width(i) + 2.0 * width(i - 1));
            (before + after) / (before / secant(i - 1) + after / secant(i))
        }
    };
    (0..n).map(slope).collect()
}

/// For each power, every cell's coefficient. Only a cubic reads `slopes`.
pub fn pieces(kind: Interpolation, x: &[f64], y: &[f64], slopes: &[f64]) -> Vec<Vec<f64>> {
    let terms = match kind {
        Interpolation::Previous => 1,
        Interpolation::Linear => 2,
        Interpolation::Cubic => 4,
    };
    let cell = |cell: usize| {
        if cell == 0 || cell == x.len() {
            return [y[cell.saturating_sub(1)], 0.0, 0.0, 0.0];
        }
        let (i, width) = (cell - 1, x[cell] - x[cell - 1]);
        let secant = (y[cell] - y[i]) / width;
        if kind != Interpolation::Cubic {
            return [y[i], secant, 0.0, 0.0];
        }
        let (a, b) = (slopes[i], slopes[cell]);
        [y[i], a, (3.0 * secant - 2.0 * a - b) / width, (a + b - 2.0 * secant) / (width * width)]
    };
    (0..terms).map(|power| (0..=x.len()).map(|i| cell(i)[power]).collect()).collect()
}

pub fn transpose(rows: &[Vec<f64>]) -> Vec<Vec<f64>> {
    (0..rows[0].len()).map(|j| rows.iter().map(|row| row[j]).collect()).collect()
}

/// The tensor product of `pieces`, with no twist at the knots. `z` has a row for each x.
pub fn patches(kind: Interpolation, x: &[f64], y: &[f64], z: &[Vec<f64>]) -> Vec<Vec<Vec<f64>>> {
    let along_x = transpose(&transpose(z).iter().map(|column| monotone_slopes(x, column)).collect::<Vec<_>>());
    let values: Vec<_> = z.iter().map(|row| pieces(kind, y, row, &monotone_slopes(y, row))).collect();
    let slopes: Vec<_> = along_x.iter().map(|row| pieces(kind, y, row, &vec![0.0; y.len()])).collect();
    let (terms, y_cells) = (values[0].len(), y.len() + 1);
    let mut out = vec![vec![vec![0.0; (x.len() + 1) * y_cells]; terms]; terms];
    for (y_power, y_cell) in (0..terms).flat_map(|power| (0..y_cells).map(move |cell| (power, cell))) {
        let column = |of: &[Vec<Vec<f64>>]| of.iter().map(|row| row[y_power][y_cell]).collect::<Vec<f64>>();
        for (x_power, cells) in pieces(kind, x, &column(&values), &column(&slopes)).iter().enumerate() {
            for (x_cell, coefficient) in cells.iter().enumerate() {
                out[x_power][y_power][x_cell * y_cells + y_cell] = *coefficient;
            }
        }
    }
    out
}

impl super::Model {
    /// The points that a controller's tables have room for. A longer forecast gets twice its own, so that room is seldom
    /// made again.
    pub const FORECAST_ROOM: usize = 256;

    /// Gives each table of one argument arrays that no other model shares, with room for so many points.
    pub fn detach_tables(&mut self, room: usize) {
        let tables = self.tables.by_name.values().filter(|table| table.dimensions() == 1);
        tables.flat_map(|table| table.arrays()).for_each(|array| self.graph.detach_array(array, room));
    }
}
