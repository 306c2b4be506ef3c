//! A simulator in the caller's own process, in place of a command.

use std::fmt;
use std::sync::Arc;

/// The requests of some points that have the same times.
pub struct Arrays<'a> {
    /// Of the inputs, the parameters, the states and the outputs.
    pub names: [Vec<&'a str>; 4],
    /// How many there are.
    pub points: usize,
    /// How many there are.
    pub times: usize,
    /// The times; each input at each point and time; each parameter at each point; and each state at each point.
    pub numbers: Vec<f64>,
}

/// Gives each output at each point and time, or else why there are none.
pub type Simulate = Arc<dyn Fn(&Arrays) -> Result<Vec<f64>, String> + Send + Sync>;

#[derive(Clone)]
pub struct Function {
    pub call: Simulate,
    /// Whether one call may have several points.
    pub is_batched: bool,
    /// Nothing shows whether two functions are the same, so no answer of one is reused for another.
    pub made: std::time::SystemTime,
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Function({:?})", self.made)
    }
}
