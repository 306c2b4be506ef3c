//! A function that is a chain of stages, each of which hands a state to the next, and the linear algebra for it.

mod interior;
mod kernels;
mod limits;
mod links;
mod riccati;
#[cfg(test)]
mod tests;
mod tree;

pub use interior::Interior;
pub use limits::Constraint;
pub use links::{Chain, Cut, Link, Links, Origin, Placement, Quadratic};
pub use tree::{Tree, Trunk};
