//! Learned models in ONNX files. A model is run once on nodes of the expression graph in place of numbers, which leaves its
//! arithmetic in that graph.

mod attributes;
mod elementwise;
mod file;
mod linear;
mod messages;
mod network;
mod operators;
mod recurrent;
mod reductions;
mod shapes;
mod tensor;
#[cfg(test)]
mod tests;
mod trees;

pub use network::Network;

/// The cause of a failure, to which the callers add the operator, the file and the place in the problem.
type Result<T> = std::result::Result<T, String>;
