//! What happens on a clock: the updates of sampled states, and events with `every`.

use crate::expr::Id;
use crate::problem::Key;

#[derive(Clone, Debug)]
pub struct Timer {
    pub key: Key,
    /// The time of its first tick.
    pub first: Id,
    pub every: f64,
    /// The states that are set when a tick is reached, and those that are set on leaving it, with the inputs after it.
    pub on_arrival: Vec<(usize, Id)>,
    pub on_leaving: Vec<(usize, Id)>,
}
