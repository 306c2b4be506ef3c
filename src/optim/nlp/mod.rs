//! A nonlinear programme made of stages, each of which hands a state to the next.

mod dims;
mod schedule;
mod tree;

pub use dims::{Discretisation, OcpDims, OcpNlp, Origin, Placement, QpData, StageDims};
pub use schedule::{Control, Dwell, Expansion, Level, Schedule, ScheduleLayout, ScheduleNlp, StageLayout, StateRole};
pub use tree::{Tree, Trunk};
