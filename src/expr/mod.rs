//! Expressions: text to a syntax tree, trees to one shared graph, the graph to closures over SIMD lanes.

mod algebra;
mod array;
mod bounds;
mod calculus;
mod cells;
mod curvature;
mod expand;
mod graph;
mod hoist;
mod isa;
mod lane;
mod layers;
mod lexer;
mod math;
mod matrix;
mod ops;
mod parser;
mod program;
mod scalar;
#[cfg(test)]
mod tests;

pub use algebra::{ARRAY_FUNCTIONS, solve};
pub use array::{Array, MOST_ELEMENTS, Shape, array_name, split_element, too_many};
pub use bounds::Bounds;
pub use cells::{Cells, NO_CELLS};
pub use curvature::{Convexity, Curvature};
pub use expand::{Fault, Function, Names, arity_error, expand};
pub use graph::{Graph, Id, Node, Tier};
pub use isa::Isa;
pub(crate) use isa::simd;
pub use lane::{LANES, Lane, Mask, block_by_block};
pub use lexer::is_name;
pub use matrix::{FEWEST_ENTRIES, Matrix};
pub use ops::{Binary, Edge, FUNCTIONS, Stair, Unary};
pub use parser::{Item, Syntax, bind};
pub use program::{Program, Registers};
pub use scalar::ScalarProgram;
