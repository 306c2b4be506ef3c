//! Numbers, vectors and matrices of anything, and the names of their elements.

use std::fmt;
use std::sync::Arc;

pub const MOST_ELEMENTS: usize = 250_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    #[default]
    Scalar,
    Vector(usize),
    /// Rows, then columns.
    Matrix(usize, usize),
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Shape::Scalar => f.write_str("a number"),
            Shape::Vector(count) => write!(f, "{count}"),
            Shape::Matrix(rows, columns) => write!(f, "{rows}×{columns}"),
        }
    }
}

impl Shape {
    pub fn count(self) -> usize {
        match self {
            Shape::Scalar => 1,
            Shape::Vector(count) => count,
            Shape::Matrix(rows, columns) => rows.saturating_mul(columns),
        }
    }

    /// For a message.
    pub fn described(self) -> String {
        match self {
            Shape::Scalar => self.to_string(),
            Shape::Vector(_) => format!("a vector of {self}"),
            Shape::Matrix(..) => format!("a {self} matrix"),
        }
    }

    /// The name of an element, counted from 0 and row by row.
    pub fn element(self, name: &str, at: usize) -> String {
        match self {
            Shape::Scalar => name.into(),
            Shape::Vector(_) => format!("{name}[{}]", at + 1),
            Shape::Matrix(_, columns) => format!("{name}[{},{}]", at / columns + 1, at % columns + 1),
        }
    }

    /// The place of the element with these indices.
    pub fn place(self, indices: &[usize]) -> Result<usize, String> {
        match (self, indices) {
            _ if indices.contains(&0) => Err("indices start at 1".into()),
            (Shape::Vector(count), &[i]) if i <= count => Ok(i - 1),
            (Shape::Matrix(rows, columns), &[i, j]) if i <= rows && j <= columns => Ok((i - 1) * columns + j - 1),
            _ => Err(format!("there is no such element, since this is {}", self.described())),
        }
    }
}

/// `x[1]` and `p[3, 1]` as a name and indices.
pub fn split_element(text: &str) -> Option<(&str, Vec<usize>)> {
    let (name, rest) = text.strip_suffix(']')?.split_once('[')?;
    Some((name.trim(), rest.split(',').map(|index| index.trim().parse().ok()).collect::<Option<_>>()?))
}

/// Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Array<T> {
    pub shape: Shape,
    pub items: Arc<[T]>,
}

impl<T: Copy> Array<T> {
    /// Anything but a matrix stays as it is.
    pub fn transposed(&self) -> Array<T> {
        let Shape::Matrix(rows, columns) = self.shape else { return self.clone() };
        Array::new(
            Shape::Matrix(columns, rows),
            (0..rows * columns).map(|at| self.items[at % rows * columns + at / rows]),
        )
    }

    pub fn new(shape: Shape, items: impl IntoIterator<Item = T>) -> Array<T> {
        Array { shape, items: items.into_iter().collect() }
    }

    pub fn scalar(item: T) -> Array<T> {
        Array::new(Shape::Scalar, [item])
    }

    pub fn vector(items: Vec<T>) -> Array<T> {
        Array::new(Shape::Vector(items.len()), items)
    }

    /// An array of one element counts as that element.
    pub fn only(&self) -> Result<T, String> {
        match self.items[..] {
            [only] => Ok(only),
            _ => Err(format!("this must be a number, and is {}; `sum` adds its elements up", self.shape.described())),
        }
    }

    /// An element, where a number stands for all of them.
    pub fn at(&self, place: usize) -> T {
        self.items[if self.shape == Shape::Scalar { 0 } else { place }]
    }

    /// Its elements for something of this shape, over which a number spreads.
    pub fn spread(&self, shape: Shape) -> Result<Vec<T>, String> {
        match shape {
            Shape::Scalar => self.only().map(|only| vec![only]),
            _ if self.shape == shape || self.shape == Shape::Scalar => {
                Ok((0..shape.count()).map(|place| self.at(place)).collect())
            }
            _ => Err(format!("this must be {} or a number, and is {}", shape.described(), self.shape.described())),
        }
    }

    /// The shape that some arrays have, apart from the numbers among them.
    pub fn common_shape(arrays: &[&Array<T>]) -> Result<Shape, String> {
        let mut shapes = arrays.iter().map(|array| array.shape).filter(|&shape| shape != Shape::Scalar);
        let first = shapes.next().unwrap_or_default();
        shapes
            .find(|&shape| shape != first)
            .map_or(Ok(first), |other| Err(format!("the shapes differ: {first} with {other}")))
    }

    /// A list of numbers is a vector, and one of vectors a matrix. With `spreads`, a number may stand for a row.
    pub fn stack(rows: &[Array<T>], spreads: bool) -> Result<Array<T>, String> {
        let shape = Array::common_shape(&rows.iter().collect::<Vec<_>>())
            .map_err(|cause| format!("the rows must be alike, and {cause}"))?;
        match shape {
            Shape::Scalar => Ok(Array::vector(rows.iter().map(|row| row.items[0]).collect())),
            Shape::Vector(_) if !spreads && rows.iter().any(|row| row.shape != shape) => Err(format!(
                "the rows must be alike, and the shapes differ: {shape} with a number; `concat` joins them end to end"
            )),
            Shape::Vector(columns) if rows.len() * columns <= MOST_ELEMENTS => Ok(Array::new(
                Shape::Matrix(rows.len(), columns),
                rows.iter().flat_map(|row| (0..columns).map(|place| row.at(place))),
            )),
            Shape::Vector(_) => Err(too_many()),
            Shape::Matrix(..) => {
                Err(format!("an array has one index or two, so a list cannot hold {}", shape.described()))
            }
        }
    }
}

pub fn too_many() -> String {
    format!("this has more elements than the limit of {MOST_ELEMENTS}")
}

/// The name in `x[2]`, or in `x`.
pub fn array_name(written: &str) -> &str {
    split_element(written).map_or(written, |(name, _)| name)
}
