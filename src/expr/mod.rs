//! Expressions: text to a syntax tree, trees to one shared graph, the graph to closures over SIMD lanes.

mod bounds;
mod calculus;
mod graph;
mod hoist;
mod isa;
mod lane;
mod lexer;
mod math;
mod ops;
mod parser;
mod program;
mod scalar;
#[cfg(test)]
mod tests;

pub use bounds::Bounds;
pub use graph::{Graph, Id, Node, Tier};
pub use isa::Isa;
pub(crate) use isa::simd;
pub use lane::{LANES, Lane, Mask, block_by_block};
pub use lexer::is_name;
pub use ops::{Binary, Edge, FUNCTIONS, Stair, Unary};
pub use parser::{Item, Syntax};
pub use program::{Program, Registers};
pub use scalar::ScalarProgram;
