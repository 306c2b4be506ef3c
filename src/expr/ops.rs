//! What each operation means, on one number. NaN passes through all of them.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Neg,
    Not,
    Abs,
    Sqrt,
    Exp,
    Ln,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    /// Only learned models have these two.
    Erf,
    Softplus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    Pow,
    Min,
    Max,
    Hypot,
    Atan2,
    Less,
    AtMost,
    Equal,
    Unequal,
    And,
    Or,
    /// The first operand, moved onto the edge of a domain if it is no further outside than the second.
    Snap(Edge),
}

/// The edges of the domain of an operation that has a value on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Edge {
    /// From 0, for a root or a fractional power.
    Zero,
    /// From 1, for `acosh`.
    One,
    /// From -1 to 1, for `asin` and `acos`.
    Unit,
    /// From the second operand itself, for a length that divides a vector. A direction means nothing below that.
    Length,
}

impl Edge {
    #[inline(always)]
    fn snap(self, a: f64, slack: f64) -> f64 {
        let (low, high) = match self {
            Edge::Zero => (0.0, f64::INFINITY),
            Edge::One => (1.0, f64::INFINITY),
            Edge::Unit => (-1.0, 1.0),
            Edge::Length => (slack, f64::INFINITY),
        };
        let raised = if (a < low) & (a >= low - slack) { low } else { a };
        if (a > high) & (a <= high + slack) { high } else { raised }
    }
}

/// A function that is constant between edges. Its value is called a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stair {
    Sign,
    Floor,
    Ceil,
    Round,
    Truncate,
    /// How many entries of this sorted array of the graph are at or below the argument.
    Cell(usize),
}

/// The built-in functions of plain arguments, with how many each takes; `None` is one or more.
#[rustfmt::skip]
pub const FUNCTIONS: [(&str, Option<usize>); 29] = [
    ("sqrt", Some(1)), ("exp", Some(1)), ("ln", Some(1)), ("log", Some(1)), ("log10", Some(1)), ("abs", Some(1)),
    ("sign", Some(1)), ("signum", Some(1)), ("floor", Some(1)), ("ceil", Some(1)), ("round", Some(1)),
    ("min", None), ("max", None), ("clamp", Some(3)), ("hypot", Some(2)), ("if", Some(3)),
    ("sin", Some(1)), ("cos", Some(1)), ("tan", Some(1)), ("asin", Some(1)), ("acos", Some(1)), ("atan", Some(1)),
    ("atan2", Some(2)), ("sinh", Some(1)), ("cosh", Some(1)), ("tanh", Some(1)), ("asinh", Some(1)),
    ("acosh", Some(1)), ("atanh", Some(1)),
];

impl Unary {
    pub fn named(name: &str) -> Option<Unary> {
        Some(match name {
            "abs" => Unary::Abs,
            "sqrt" => Unary::Sqrt,
            "exp" => Unary::Exp,
            "ln" | "log" => Unary::Ln,
            "log10" => Unary::Log10,
            "sin" => Unary::Sin,
            "cos" => Unary::Cos,
            "tan" => Unary::Tan,
            "asin" => Unary::Asin,
            "acos" => Unary::Acos,
            "atan" => Unary::Atan,
            "sinh" => Unary::Sinh,
            "cosh" => Unary::Cosh,
            "tanh" => Unary::Tanh,
            "asinh" => Unary::Asinh,
            "acosh" => Unary::Acosh,
            "atanh" => Unary::Atanh,
            _ => return None,
        })
    }

    #[inline(always)]
    pub fn apply(self, a: f64) -> f64 {
        match self {
            Unary::Neg => -a,
            Unary::Not => Binary::Equal.apply(a, 0.0),
            Unary::Abs => a.abs(),
            Unary::Sqrt => a.sqrt(),
            Unary::Exp => a.exp(),
            Unary::Ln => a.ln(),
            Unary::Log10 => a.log10(),
            Unary::Sin => a.sin(),
            Unary::Cos => a.cos(),
            Unary::Tan => a.tan(),
            Unary::Asin => a.asin(),
            Unary::Acos => a.acos(),
            Unary::Atan => a.atan(),
            Unary::Sinh => a.sinh(),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
            Unary::Asinh => a.asinh(),
            Unary::Acosh => a.acosh(),
            Unary::Atanh => a.atanh(),
            Unary::Erf => libm::erf(a),
            Unary::Softplus => Binary::Max.apply(a, 0.0) + (-a.abs()).exp().ln_1p(),
        }
    }
}

impl Binary {
    #[inline(always)]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        let checked = |value: f64| if a.is_nan() | b.is_nan() { f64::NAN } else { value };
        let truth = |test: bool| checked(if test { 1.0 } else { 0.0 });
        match self {
            Binary::Add => a + b,
            Binary::Sub => a - b,
            Binary::Mul => a * b,
            Binary::Div => a / b,
            Binary::Rem => a % b,
            Binary::Pow => checked(a.powf(b)),
            Binary::Min => checked(if a < b { a } else { b }),
            Binary::Max => checked(if a > b { a } else { b }),
            Binary::Hypot => checked(a.hypot(b)),
            Binary::Atan2 => a.atan2(b),
            Binary::Less => truth(a < b),
            Binary::AtMost => truth(a <= b),
            Binary::Equal => truth(a == b),
            Binary::Unequal => truth(a != b),
            Binary::And => truth((a != 0.0) & (b != 0.0)),
            Binary::Or => truth((a != 0.0) | (b != 0.0)),
            Binary::Snap(edge) => edge.snap(a, b),
        }
    }

    pub fn compares(self) -> bool {
        matches!(self, Binary::Less | Binary::AtMost | Binary::Equal | Binary::Unequal)
    }
}

impl Stair {
    /// `knots` is the array of a `Cell`, and is ignored by the others.
    #[inline(always)]
    pub fn apply(self, a: f64, knots: &super::Cells) -> f64 {
        match self {
            Stair::Sign if a > 0.0 => 1.0,
            Stair::Sign if a < 0.0 => -1.0,
            Stair::Sign => a,
            Stair::Floor => a.floor(),
            Stair::Ceil => a.ceil(),
            // MinGW's `round` takes the number just below a half to 1, and that is where a side of an edge is read.
            Stair::Round => (a + 0.5f64.next_down().copysign(a)).trunc(),
            Stair::Truncate => a.trunc(),
            Stair::Cell(_) if a.is_nan() => a,
            Stair::Cell(_) => knots.count_up_to(a) as f64,
        }
    }

    /// The edges between which the function has this mode.
    pub fn edges(self, mode: f64, knots: &super::Cells) -> (f64, f64) {
        const FAR: f64 = f64::INFINITY;
        match self {
            Stair::Sign => (if mode < 0.0 { -FAR } else { 0.0 }, if mode > 0.0 { FAR } else { 0.0 }),
            Stair::Floor => (mode, mode + 1.0),
            Stair::Ceil => (mode - 1.0, mode),
            Stair::Round => (mode - 0.5, mode + 0.5),
            Stair::Truncate => (if mode > 0.0 { mode } else { mode - 1.0 }, if mode < 0.0 { mode } else { mode + 1.0 }),
            Stair::Cell(_) => {
                let cell = mode as usize;
                (knots.get(cell.wrapping_sub(1)).unwrap_or(-FAR), knots.get(cell).unwrap_or(FAR))
            }
        }
    }
}

/// `then` where the test is positive. Only the branch taken can pass on a NaN.
#[inline(always)]
pub fn select(test: f64, then: f64, otherwise: f64) -> f64 {
    let chosen = if test > 0.0 { then } else { otherwise };
    if test.is_nan() { test } else { chosen }
}

/// The held mode, or the live one where none is held or the live one is NaN.
#[inline(always)]
pub fn held(mode: f64, live: f64) -> f64 {
    if mode.is_nan() | live.is_nan() { live } else { mode }
}

#[inline(always)]
pub fn gather(array: &super::Cells, index: f64) -> f64 {
    if index.is_nan() { index } else { array.get(index as usize).unwrap_or(f64::NAN) }
}
