//! What the graph shows about a model: its switches, its kinks, its narrow features and its convexity.

mod cusps;
mod kinks;
mod lifts;
mod narrow_features;
mod properties;
mod switches;

pub use kinks::{Kink, Piece, RunningKink};
pub use lifts::Lift;
pub use narrow_features::NarrowFeatures;
pub use switches::Switch;
