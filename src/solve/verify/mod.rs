//! Checks a plan on the model as written, and describes it.

mod check;
mod describe;
mod explain;
mod overlays;
mod prices;

pub use check::{Checked, DEFECTS, check, check_with, explain, judge, unchecked};
pub use describe::{columns, trajectory_rows};
pub use explain::Scene;
pub use overlays::Overlays;
pub use prices::add_prices;
