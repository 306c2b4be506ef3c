//! A nonlinear programme made of stages, each of which hands a state to the next.

mod dims;
mod tree;

pub use dims::{Chain, Cut, Link, Links, Origin, Placement, Quadratic};
pub use tree::{Tree, Trunk};
