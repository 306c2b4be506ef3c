//! With an external model, only its samples are dear. What the file makes of them is cheap, so it can be asked freely.

mod bench;
mod descent;
mod noise;
mod plane;

pub use bench::Bench;
pub use descent::{Ending, descend, suits};
pub use noise::{Doubt, assess};
