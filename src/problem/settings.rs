//! The settings tables of a problem file. The comments here become the schema's descriptions.

use super::{Count, Expr, Named, Values};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum PollName {
    /// OrthoMADS, with 2n directions.
    #[serde(rename = "ortho-2n")]
    Ortho2n,
    /// OrthoMADS, with n + 1 directions.
    #[serde(rename = "ortho-n+1")]
    OrthoNPlus1,
    /// Random lower-triangular directions.
    #[serde(rename = "ltmads")]
    Ltmads,
    /// Along the axes: generalised pattern search.
    #[serde(rename = "coordinate")]
    Coordinate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SearchName {
    /// Quadratic models built from nearby points, with kinks kept exact.
    Model,
    /// Samples from an adapted covariance, for kinks, plateaus and jumps.
    Covariance,
    /// Rounding, flips, swaps and shifts of discrete unknowns.
    Discrete,
    /// Moves a wasted interval to where it can split another.
    Intervals,
    /// Solves with each jump and plateau smoothed, and then ever less so.
    Continuation,
    /// Chooses the levels of discrete inputs, and when inputs are off, by a beam search along the horizon.
    Schedule,
    /// Smooth random moves from the best plan, for rough models and small budgets.
    Sampling,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum EffortName {
    /// One descent, with its continuation.
    Quick,
    /// Also looks for other optima. On a model that is not smooth, it spends about as much again on that.
    #[default]
    Normal,
    /// Looks for other optima for as long as that pays.
    Thorough,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Solver {
    /// Seeds every random choice. Default: 0.
    pub seed: Option<Count>,
    /// Stop after this many simulations.
    pub max_simulations: Option<Count>,
    /// Stop after this many seconds.
    pub max_time: Option<f64>,
    /// Stop at a feasible cost this good.
    pub target: Option<f64>,
    /// The first frame size, as a share of each unknown's range. Default: 0.1.
    pub initial_frame: Option<f64>,
    /// The search has converged when the frame is smaller than this. Default: 1e-7.
    pub min_frame: Option<f64>,
    /// The factor by which the frame shrinks, between 0 and 1. Default: 0.5.
    pub tau: Option<f64>,
    /// The poll directions. Default: ortho-2n.
    pub poll: Option<PollName>,
    /// End a poll at its first success. Default: true.
    pub opportunistic: Option<bool>,
    /// The search steps. Default: all of them. An empty list is plain MADS.
    pub searches: Option<Vec<SearchName>>,
    /// How hard to look beyond the first optimum. Default: normal.
    pub effort: Option<EffortName>,
    /// The most restarts to make, whatever the effort. Default: as many as the effort allows.
    pub restarts: Option<Count>,
    /// Segments of multiple shooting, where 1 is single shooting. Default: as many as the growth of errors needs.
    pub shooting: Option<Count>,
}

impl Solver {
    /// Whether `searches` has this one, as it does if it is not given.
    pub fn allows(&self, search: SearchName) -> bool {
        self.searches.as_ref().is_none_or(|names| names.contains(&search))
    }

    pub fn seed(&self) -> u64 {
        self.seed.map_or(0, |seed| seed.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// Explicit, and implicit for a simulation that proves stiff.
    #[default]
    Auto,
    /// Dormand-Prince 5(4).
    Explicit,
    /// Radau IIA of order 5.
    Implicit,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Integrator {
    /// The stepper. Default: auto.
    #[serde(default)]
    pub method: Method,
    /// The relative tolerance during the search. Default: 1e-7.
    pub rtol: Option<f64>,
    /// The absolute tolerance. Default: scaled to each state's magnitude.
    pub atol: Option<f64>,
    /// The longest step. Set it if a state may reach a narrow feature and turn back within one step.
    pub max_step: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Horizon {
    /// The horizon keeps its length.
    #[default]
    Receding,
    /// The horizon keeps its end.
    Shrinking,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mpc {
    /// How many steps the closed loop runs. Default: enough for one horizon.
    pub steps: Option<Count>,
    /// The time between steps. Default: one input interval.
    pub period: Option<Expr>,
    /// Default: receding.
    #[serde(default)]
    pub horizon: Horizon,
    /// The most simulations in one step.
    pub max_simulations: Option<Count>,
    /// The most seconds in one step.
    pub max_time: Option<f64>,
    /// The most model steps in each step after the first. 1 is a real-time iteration.
    pub iterations: Option<Count>,
    /// The first step's own budget. Default: that of the others.
    pub first: Option<Budget>,
    /// What turns measurements into a state. Default: ukf.
    #[serde(default)]
    pub estimator: super::EstimatorKind,
    /// The steps that moving-horizon estimation looks back over. Default: 10.
    pub window: Option<Count>,
    /// Constants and initial states of the plant alone.
    #[serde(default)]
    pub plant: Named<Values>,
    /// Expressions added to the rates of the plant's states.
    #[serde(default)]
    pub disturbance: Named<Values>,
    /// The standard deviation of each state's measurement.
    #[serde(default)]
    pub noise: Named<Values>,
    /// An FMU as the plant. Its `outputs` are the states that it replaces.
    pub external: Option<External>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    /// The most simulations. Default: no limit.
    pub max_simulations: Option<Count>,
    /// The most seconds. Default: no limit.
    pub max_time: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Interface {
    /// The FMU integrates itself.
    CoSimulation,
    /// The FMU gives its derivatives, which nmpc-mads integrates.
    ModelExchange,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct External {
    /// An FMU of FMI 2.0 or 3.0, relative to the problem file.
    pub fmu: Option<String>,
    /// Which of the FMU's interfaces to use. Default: co-simulation, if it has that.
    pub interface: Option<Interface>,
    /// A program and its arguments, which answers JSON lines. No shell is involved.
    pub command: Option<Vec<String>>,
    /// The model's inputs, each with the expression that drives it.
    #[serde(default)]
    pub inputs: Named<Values>,
    /// The model's parameters, each with an expression of constants and variables.
    #[serde(default)]
    pub parameters: Named<Values>,
    /// The model's states, each with its initial value. It can then be started from any, and each is also an output.
    #[serde(default)]
    pub states: Named<Values>,
    /// The model's outputs, which expressions can then use by name.
    #[serde(default)]
    pub outputs: Outputs,
    /// The sample period. Default: a hundredth of the longest horizon.
    pub step: Option<Expr>,
    /// Seconds after which a simulation counts as hung. Default: 60.
    pub timeout: Option<f64>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected an array of names, or a table from your name to the model's")]
pub enum Outputs {
    /// Names that are the same here and in the model.
    Same(Vec<String>),
    /// From the name used here to the model's, for names such as "tank.level".
    Renamed(Named<String>),
}

impl Default for Outputs {
    fn default() -> Outputs {
        Outputs::Same(Vec::new())
    }
}

impl Outputs {
    /// Each output's name in the problem file and in the external model.
    pub fn pairs(&self) -> Vec<(&str, &str)> {
        match self {
            Outputs::Same(names) => names.iter().map(|name| (name.as_str(), name.as_str())).collect(),
            Outputs::Renamed(names) => names.iter().map(|(ours, theirs)| (ours.as_str(), theirs.as_str())).collect(),
        }
    }
}
