//! What drives a black-box model, and the signals that come back.

use crate::expr::Id;
use crate::problem;
use crate::problem::Key;
use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug)]
pub enum Backend {
    Fmu(PathBuf),
    Command(Vec<String>),
    /// The caller's own, in place of a command.
    Function(problem::Function),
}

#[derive(Clone, Debug)]
pub struct Output {
    /// The name in the external model.
    pub name: String,
    /// Leaves for the value at the last sample, and the slope to the next.
    pub level: Id,
    pub slope: Id,
}

#[derive(Clone, Debug)]
pub struct External {
    pub key: Key,
    pub backend: Backend,
    pub interface: Option<problem::Interface>,
    pub folder: PathBuf,
    pub inputs: Vec<(String, Id)>,
    pub parameters: Vec<(String, Id)>,
    pub outputs: Vec<Output>,
    /// For each of its states: the place among the model's states, and among the outputs.
    pub states: Vec<(usize, usize)>,
    /// Each feedback input that is sampled: the leaf that holds it, and its law.
    pub sampled: Vec<(Id, Id)>,
    /// The leaf for the time of the last sample.
    pub since: Id,
    /// Whether what drives the model depends on what comes out of it, or on the file's states.
    pub is_closed_loop: bool,
    pub step: f64,
    pub timeout: Duration,
}

/// What an FMU's description says, which is read without running it.
#[derive(Clone, Debug, Default)]
pub struct Outline {
    /// Each array's dimensions: a length, and the structural parameter that may replace it.
    pub arrays: HashMap<String, Vec<(usize, Option<String>)>>,
    /// The step that it takes inside, and the one that it needs from outside if that cannot vary.
    pub inner_step: Option<f64>,
    pub fixed_step: Option<f64>,
}

impl External {
    /// As the external model has them.
    pub fn state_names(&self) -> impl Iterator<Item = &str> {
        self.states.iter().map(|&(_, output)| self.outputs[output].name.as_str())
    }

    /// Whether it can be started from any state.
    pub fn is_restartable(&self) -> bool {
        !self.states.is_empty()
    }
}
