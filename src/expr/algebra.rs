//! Products of arrays, and the functions that take a whole array.

use super::array::{MOST_ELEMENTS, too_many};
use super::{Array, Binary, Id, Matrix, Names, Shape, Unary};

pub const ARRAY_FUNCTIONS: [&str; 10] =
    ["sum", "mean", "dot", "cross", "norm", "diag", "transpose", "concat", "diff", "solve"];
/// The most multiplications that one product or solution may look at.
const MOST_PRODUCTS: usize = 20_000_000;

type AlgebraResult = Result<Array<Id>, String>;

/// Leaves out the terms whose factor is a constant 0, as one would by hand.
fn dot(names: &mut dyn Names, pairs: impl Iterator<Item = (Id, Id)>) -> Id {
    let mut sum = None;
    for (a, b) in pairs {
        let (term, is_negative) = match [a, b].map(|factor| names.structural(factor)) {
            [Some(0.0), _] | [_, Some(0.0)] => continue,
            [Some(unit), _] => (b, unit < 0.0),
            [_, Some(unit)] => (a, unit < 0.0),
            _ => (names.graph().mul(a, b), false),
        };
        sum = Some(match sum {
            None if is_negative => names.graph().neg(term),
            None => term,
            Some(sum) => names.graph().binary(if is_negative { Binary::Sub } else { Binary::Add }, sum, term),
        });
    }
    sum.unwrap_or_else(|| names.graph().number(0.0))
}

fn dot_of(names: &mut dyn Names, a: &[Id], b: &[Id]) -> Id {
    dot(names, a.iter().copied().zip(b.iter().copied()))
}

/// A matrix of numbers times a vector that is not, in one kernel. `None` if it is better written out, or is no such product.
pub fn whole_product(names: &mut dyn Names, matrix: &Array<f64>, vector: &Array<Id>) -> Option<Array<Id>> {
    let graph = names.graph();
    let fits = matches!((matrix.shape, vector.shape), (Shape::Matrix(_, n), Shape::Vector(m)) if n == m);
    (fits && vector.items.iter().any(|&id| graph.literal(id).is_none()) && Matrix::suits(&matrix.items))
        .then(|| Array::vector(graph.product(&matrix.items, &vector.items)))
}

fn literals(names: &mut dyn Names, array: &Array<Id>) -> Option<Array<f64>> {
    let graph = names.graph();
    Some(Array { shape: array.shape, items: array.items.iter().map(|&id| graph.literal(id)).collect::<Option<_>>()? })
}

/// `a @ b`.
pub fn product(names: &mut dyn Names, a: &Array<Id>, b: &Array<Id>) -> AlgebraResult {
    let whole = literals(names, a).and_then(|matrix| whole_product(names, &matrix, b));
    if let Some(whole) =
        whole.or_else(|| literals(names, b).and_then(|matrix| whole_product(names, &matrix.transposed(), a)))
    {
        return Ok(whole);
    }
    let (shape, rows, inner, columns) = match (a.shape, b.shape) {
        (Shape::Vector(n), Shape::Vector(m)) if n == m => (Shape::Scalar, 1, n, 1),
        (Shape::Matrix(rows, n), Shape::Vector(m)) if n == m => (Shape::Vector(rows), rows, n, 1),
        (Shape::Matrix(rows, 1), Shape::Scalar) => (Shape::Vector(rows), rows, 1, 1),
        (Shape::Vector(n), Shape::Matrix(m, columns)) if n == m => (Shape::Vector(columns), 1, n, columns),
        (Shape::Vector(rows), Shape::Matrix(1, columns)) => (Shape::Matrix(rows, columns), rows, 1, columns),
        (Shape::Matrix(rows, n), Shape::Matrix(m, columns)) if n == m => {
            (Shape::Matrix(rows, columns), rows, n, columns)
        }
        (left, right) => {
            let hint = if [left, right].contains(&Shape::Scalar) { "; a number multiplies with `*`" } else { "" };
            return Err(format!("the shapes do not fit for a product: {left} with {right}{hint}"));
        }
    };
    if shape.count() > MOST_ELEMENTS || shape.count() * inner > MOST_PRODUCTS {
        return Err(too_many());
    }
    let entry = |place: usize| {
        let (row, column) = (place / columns, place % columns);
        names
            .has_room()
            .map(|()| dot(names, (0..inner).map(|k| (a.items[row * inner + k], b.items[k * columns + column]))))
    };
    Ok(Array::new(shape, (0..rows * columns).map(entry).collect::<Result<Vec<Id>, String>>()?))
}

fn transpose(a: &Array<Id>) -> Array<Id> {
    match a.shape {
        Shape::Vector(count) => Array { shape: Shape::Matrix(1, count), ..a.clone() },
        Shape::Scalar | Shape::Matrix(..) => a.transposed(),
    }
}

/// Modified Gram-Schmidt with no roots. It needs no pivots, which would be jumps, and it is smooth wherever `m` is regular.
pub fn solve(names: &mut dyn Names, m: &Array<Id>, b: &Array<Id>, n: usize) -> AlgebraResult {
    let mut columns: Vec<Vec<Id>> = transpose(m).items.chunks(n).map(<[Id]>::to_vec).collect();
    columns.extend((if b.items.len() == n { b.clone() } else { transpose(b) }).items.chunks(n).map(<[Id]>::to_vec));
    let mut shares = vec![Vec::new(); columns.len()];
    for k in 0..n {
        let (pivot, size) = (columns[k].clone(), dot_of(names, &columns[k], &columns[k]));
        for (column, shares) in columns[k + 1..].iter_mut().zip(&mut shares[k + 1..]) {
            names.has_room()?;
            let overlap = dot_of(names, &pivot, column);
            let is_apart = names.graph().literal(overlap) == Some(0.0);
            let share = if is_apart { overlap } else { names.graph().div(overlap, size) };
            for (entry, &along) in column.iter_mut().zip(&pivot).filter(|_| !is_apart) {
                let part = dot(names, [(share, along)].into_iter());
                *entry = names.graph().sub(*entry, part);
            }
            shares.push(share);
        }
    }
    let (triangle, solutions) = shares.split_at_mut(n);
    for (solution, k) in (0..solutions.len()).flat_map(|solution| (0..n).rev().map(move |k| (solution, k))) {
        let known = dot(names, (k + 1..n).map(|j| (triangle[j][k], solutions[solution][j])));
        solutions[solution][k] = names.graph().sub(solutions[solution][k], known);
    }
    Ok(Array::new(b.shape, (0..n).flat_map(|k| solutions.iter().map(move |solution| solution[k]))))
}

/// Numbers and vectors end to end, or rows under each other if any is a matrix.
fn concat(parts: &[Array<Id>]) -> AlgebraResult {
    let count = Some(parts.iter().map(|part| part.items.len()).sum())
        .filter(|&count| count <= MOST_ELEMENTS)
        .ok_or_else(too_many)?;
    let width = |part: &Array<Id>| if let Shape::Matrix(_, columns) = part.shape { columns } else { part.items.len() };
    let shape = match parts.iter().find(|part| matches!(part.shape, Shape::Matrix(..))) {
        None => Shape::Vector(count),
        Some(matrix) => match parts.iter().find(|part| width(part) != width(matrix)) {
            None => Shape::Matrix(count / width(matrix).max(1), width(matrix)),
            Some(other) => {
                return Err(format!(
                    "`concat` puts rows under each other, and the shapes differ: {} with {}",
                    matrix.shape, other.shape
                ));
            }
        },
    };
    Ok(Array::new(shape, parts.iter().flat_map(|part| part.items.iter().copied())))
}

fn cross(names: &mut dyn Names, a: &[Id], b: &[Id]) -> Array<Id> {
    let entry = |(i, j): (usize, usize)| {
        let [plus, minus] = [(a[i], b[j]), (a[j], b[i])].map(|pair| dot(names, [pair].into_iter()));
        names.graph().sub(plus, minus)
    };
    Array::vector([(1, 2), (2, 0), (0, 1)].map(entry).to_vec())
}

/// What to say of a function of arrays that is given these shapes.
fn misuse(name: &str, shapes: &[Shape]) -> Option<String> {
    let wanted = match ARRAY_FUNCTIONS.into_iter().find(|known| *known == name)? {
        "dot" => "two arrays of one shape",
        "cross" => "two vectors of 3",
        "solve" => "a square matrix and a vector with as many rows",
        _ => "one array",
    };
    let given: Vec<String> = shapes.iter().map(Shape::to_string).collect();
    Some(format!(
        "`{name}` takes {wanted}, not {}",
        if given.is_empty() { "nothing".into() } else { given.join(" with ") }
    ))
}

/// `None` if this is no function of a whole array.
pub fn call(names: &mut dyn Names, name: &str, arguments: &[Array<Id>]) -> Option<AlgebraResult> {
    let (graph, shapes) = (names.graph(), arguments.iter().map(|argument| argument.shape).collect::<Vec<Shape>>());
    let items = |argument: usize| &arguments[argument].items[..];
    Some(Ok(match (name, &shapes[..]) {
        ("sum", [_]) => Array::scalar(graph.fold(Binary::Add, items(0), 0.0)),
        ("min" | "max" | "mean", [shape]) if shape.count() == 0 => {
            return Some(Err(format!("`{name}` needs at least one element")));
        }
        ("min" | "max", [_]) => Array::scalar(graph.call(name, items(0))?),
        ("mean", [shape]) => {
            let sum = graph.fold(Binary::Add, items(0), 0.0);
            Array::scalar(graph.with(Binary::Div, sum, shape.count() as f64))
        }
        ("dot", [a, b]) if a == b => Array::scalar(dot_of(names, items(0), items(1))),
        ("norm", [shape]) if shape.count() == 1 => Array::scalar(graph.abs(items(0)[0])),
        ("norm", [_]) => {
            let squares = dot_of(names, items(0), items(0));
            let root = names.graph().unary(Unary::Sqrt, squares);
            Array::scalar(names.finish(root))
        }
        ("cross", [Shape::Vector(3), Shape::Vector(3)]) => cross(names, items(0), items(1)),
        ("diag", &[Shape::Vector(n)]) if n * n > MOST_ELEMENTS => return Some(Err(too_many())),
        ("diag", &[Shape::Vector(n)]) => {
            let zero = graph.number(0.0);
            Array::new(Shape::Matrix(n, n), (0..n * n).map(|at| if at / n == at % n { items(0)[at / n] } else { zero }))
        }
        ("diag", &[Shape::Matrix(rows, columns)]) => {
            Array::vector((0..rows.min(columns)).map(|i| items(0)[i * (columns + 1)]).collect())
        }
        ("transpose", [_]) => transpose(&arguments[0]),
        ("concat", [_, ..]) => return Some(concat(arguments)),
        ("diff", &[shape @ (Shape::Vector(rows @ 1..) | Shape::Matrix(rows @ 1.., _))]) => {
            let width = shape.count() / rows;
            let steps = items(0)[width..].iter().zip(items(0)).map(|(&later, &earlier)| graph.sub(later, earlier));
            Array::new(
                if shape == Shape::Vector(rows) { Shape::Vector(rows - 1) } else { Shape::Matrix(rows - 1, width) },
                steps,
            )
        }
        ("solve", &[Shape::Matrix(n @ 1.., columns), Shape::Vector(rows) | Shape::Matrix(rows, 1..)])
            if n == columns && n == rows =>
        {
            let is_small = n * n * (n + shapes[1].count() / n) <= MOST_PRODUCTS;
            return Some(if is_small { solve(names, &arguments[0], &arguments[1], n) } else { Err(too_many()) });
        }
        _ => return misuse(name, &shapes).map(Err),
    }))
}
