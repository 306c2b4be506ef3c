//! A nonlinear programme made of stages, each of which hands a state to the next.

mod costates;
mod dims;
mod elastic;
mod schedule;
mod tree;

pub use costates::Costates;
pub use dims::{Discretisation, Form, OcpDims, OcpNlp, Origin, Placement, QpData, StageDims};
pub use elastic::Elastic;
pub use schedule::{Control, Dwell, Expansion, Level, Schedule, ScheduleLayout, ScheduleNlp, StageLayout, StateRole};
pub use tree::{Tree, Trunk};
