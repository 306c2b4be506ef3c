//! What the graph shows about a model: its switches, its kinks, its narrow features and its convexity.

mod convexity;
mod cusps;
mod kinks;
mod lifts;
mod narrow_features;
mod obstacles;
mod on_off;
mod properties;
mod quadratic;

mod switches;

pub use convexity::AsWritten;
pub use kinks::{Kink, Piece, RunningKink};
pub use lifts::{Lift, is_corner_in_disguise};
pub use narrow_features::NarrowFeatures;
pub use obstacles::Obstacle;
pub use on_off::OnOff;

pub use switches::Switch;
