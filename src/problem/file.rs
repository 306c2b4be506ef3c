//! The model tables of a problem file. The comments here become the schema's descriptions.

use super::{Count, DateOrder, Expr, External, Integrator, Mpc, OneOrMany, ShortOrLong, Solver, Values, ValuesOr};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub type Named<T> = IndexMap<String, T>;

/// The newest version of the problem format, and of every result file.
pub const FORMAT: u64 = 1;

/// An optimal control problem for nmpc-mads.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "nmpc-mads problem")]
pub struct ProblemFile {
    /// The version of the file format: 1.
    #[allow(dead_code, reason = "it is checked before the rest is read, and is here for the schema")]
    pub format: Option<Count>,
    /// Names the results and their folder. Default: the file's stem.
    pub name: Option<String>,
    /// Shown in the report.
    pub description: Option<String>,
    /// Numbers, arrays, or expressions of other constants, in any order.
    #[serde(default)]
    pub constants: Named<Values>,
    /// Unknowns that do not change with time.
    #[serde(default)]
    pub variables: Named<Variable>,
    /// The horizon.
    pub time: Time,
    /// Each state's initial value.
    #[serde(default)]
    pub states: Named<ValuesOr<State>>,
    /// The signals to optimise.
    #[serde(default)]
    pub inputs: Named<Input>,
    /// Named expressions, and functions such as "f(x)", in any order, without cycles.
    #[serde(default)]
    pub definitions: Named<Values>,
    /// The time derivative of each state.
    #[serde(default)]
    pub dynamics: Named<Values>,
    /// The next value of each sampled state, one `time.step` later.
    #[serde(default)]
    pub updates: Named<Values>,
    /// Implicit equations of index 1 at most, such as "m * der(v) == force".
    #[serde(default)]
    pub equations: Named<Expr>,
    /// Unknowns of the equations that have no derivative, each with a first guess.
    #[serde(default)]
    pub algebraic: Named<ValuesOr<Algebraic>>,
    /// Jumps in the state.
    #[serde(default)]
    pub events: Named<Event>,
    /// Floors, end stops, ropes and overflows: a gap that a force keeps from going below 0.
    #[serde(default)]
    pub contacts: Named<Contact>,
    /// Lookup tables, called as NAME(a) or NAME(a, b).
    #[serde(default)]
    pub tables: Named<Table>,
    /// Trained networks and trees in ONNX files, called as NAME([a, b]).
    #[serde(default)]
    pub learned: Named<Learned>,
    /// Sets of constants that one plan must cope with.
    #[serde(default)]
    pub scenarios: Named<Named<Values>>,
    /// Constants that lie anywhere in a range, or that have one of some values.
    #[serde(default)]
    pub uncertain: Named<super::Uncertain>,
    /// What to optimise. Without it, the task is to find a feasible point.
    #[serde(default)]
    pub cost: Cost,
    /// What a solution must satisfy.
    #[serde(default)]
    pub constraints: Constraints,
    /// The sensors, for an estimator or a fit.
    #[serde(default)]
    pub measurements: Named<super::Sensor>,
    /// The states and constants that are uncertain in a closed loop.
    #[serde(default)]
    pub estimate: Named<super::Estimated>,
    /// Logged measurements, to which the variables are fitted.
    pub data: Option<super::Data>,
    /// Settings of the search.
    #[serde(default)]
    pub solver: Solver,
    /// Settings of the simulation.
    #[serde(default)]
    pub integrator: Integrator,
    /// Settings of the `mpc` and `control` commands.
    #[serde(default)]
    pub mpc: Mpc,
    /// A black-box model, whose outputs expressions can use.
    pub external: Option<External>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Variable {
    /// The lower bound. Default: none.
    pub min: Option<Values>,
    /// The upper bound. Default: none.
    pub max: Option<Values>,
    /// Where the search starts. Default: the middle of the bounds, or 0 moved inside them.
    pub guess: Option<Values>,
    /// Allow whole numbers only.
    #[serde(default)]
    pub integer: bool,
    /// Allow only `min` (or 0, without one) plus multiples of this.
    pub step: Option<Expr>,
    /// Allow only these values. Replaces the bounds.
    pub values: Option<Vec<Expr>>,
    /// Whether it is searched in its logarithm. Default: linear.
    #[serde(default)]
    pub scale: Scale,
    /// In a fit, give each experiment a value of its own.
    #[serde(default)]
    pub each: bool,
    /// Labels the value in reports.
    pub unit: Option<String>,
    /// Makes it a vector, or with two sizes a matrix.
    pub size: Option<OneOrMany<Expr>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scale {
    /// The value as it is.
    #[default]
    Linear,
    /// Its natural logarithm.
    Log,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Time {
    /// The initial time. Default: 0.
    pub start: Option<Expr>,
    /// The final time: fixed, searched as { min, max, guess }, or an event as { when, max }.
    pub end: ShortOrLong<End>,
    /// The period of the sampled states.
    pub step: Option<Expr>,
    /// The date and time of t = 0. With it, tables may hold timestamps, and results gain them.
    pub origin: Option<Expr>,
    /// The unit of time, such as s, min, h or d. It labels plots, and relates t to timestamps.
    pub unit: Option<String>,
    /// The time zone of timestamps that have no offset, such as "Europe/Berlin". Default: the offset of the origin.
    pub zone: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct End {
    /// The earliest final time to search.
    pub min: Option<Expr>,
    /// The latest final time. Reaching it before `when` is a violation.
    pub max: Expr,
    /// Where the search starts. Default: the middle of the bounds.
    pub guess: Option<Expr>,
    /// Each scenario stops when this turns from false to true.
    pub when: Option<Expr>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct State {
    /// The value at the start: an expression of constants and variables, or searched as { min, max, guess }.
    pub initial: ValuesOr<Searched>,
    /// Roughly where the state should go, as an expression of t and constants. It only starts the search.
    pub guess: Option<Values>,
    /// Labels plots.
    pub unit: Option<String>,
    /// Makes it a vector, or with two sizes a matrix.
    pub size: Option<OneOrMany<Expr>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Searched {
    /// The lower bound. Default: none.
    pub min: Option<Values>,
    /// The upper bound. Default: none.
    pub max: Option<Values>,
    /// Where the search starts. Default: the middle of the bounds, or 0 moved inside them.
    pub guess: Option<Values>,
    /// Whether it is searched in its logarithm. Default: linear.
    #[serde(default)]
    pub scale: Scale,
    /// In a fit, give each experiment a value of its own.
    #[serde(default)]
    pub each: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Algebraic {
    /// Where the search for the root starts. Default: the middle of the bounds, or 0 moved inside them.
    #[serde(alias = "initial")]
    pub guess: Option<Values>,
    /// The root is sought above this.
    pub min: Option<Values>,
    /// The root is sought below this.
    pub max: Option<Values>,
    /// Makes it a vector, or with two sizes a matrix.
    pub size: Option<OneOrMany<Expr>>,
}

/// How an input is represented.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum InputKind {
    /// Constant on each interval.
    Hold,
    /// Straight between nodes.
    Linear,
    /// One polynomial through Chebyshev-Lobatto nodes, clipped to the bounds.
    Polynomial,
    /// A law whose variables are searched, clipped to the bounds.
    Feedback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Switching {
    /// Evenly spaced nodes.
    Fixed,
    /// The interior node times are searched too.
    Free,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Input {
    /// How the input is represented.
    pub kind: InputKind,
    /// The number of intervals of a hold or linear input.
    pub intervals: Option<Expr>,
    /// The times of the nodes, from the start, in place of `intervals`.
    pub times: Option<Values>,
    /// The least time that a level lasts, apart from the first and the last.
    pub min_hold: Option<Expr>,
    /// The degree of a polynomial input.
    pub degree: Option<Expr>,
    /// The expression of a feedback input.
    pub law: Option<Values>,
    /// The lower bound: one value, or one per node.
    pub min: Option<Values>,
    /// The upper bound: one value, or one per node.
    pub max: Option<Values>,
    /// Where the search starts: one value, an expression of t, or one value per node. Default: the middle of the bounds.
    pub guess: Option<Values>,
    /// A finite set of levels for a hold input. Replaces the bounds.
    pub values: Option<Vec<Expr>>,
    /// Allow whole levels only, for a hold input.
    #[serde(default)]
    pub integer: bool,
    /// Allow only `min` (or 0, without one) plus multiples of this, for a hold input.
    pub step: Option<Expr>,
    /// Whether node times are searched. Default: fixed.
    pub switching: Option<Switching>,
    /// Where the grid ends. Default: the earliest final time.
    pub until: Option<Expr>,
    /// The largest difference between consecutive nodes.
    pub max_change: Option<Values>,
    /// Only this many first nodes are common to all scenarios, and each has its own after that. Default: all.
    pub shared: Option<Expr>,
    /// The value before the start, from which `max_change` and `variation` count the first move.
    pub previous: Option<Values>,
    /// Its column in the data, by heading or by number from 1, or false if it was not logged and is to be fitted.
    pub column: Option<InputColumn>,
    /// Labels plots.
    pub unit: Option<String>,
    /// Makes it a vector, or with two sizes a matrix.
    pub size: Option<OneOrMany<Expr>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a heading, a number from 1, a list of those, or false")]
#[schemars(inline)]
pub enum InputColumn {
    IsLogged(bool),
    Given(OneOrMany<Expr>),
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Event {
    /// The event fires when this turns from false to true.
    pub when: Option<Expr>,
    /// Or else it fires on a clock, with this period.
    pub every: Option<Expr>,
    /// When the clock first fires. Default: one period after the start.
    pub first: Option<Expr>,
    /// New values of states. Every right side sees the state before the event.
    #[serde(default)]
    pub set: Named<Values>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Contact {
    /// An expression that is never below 0. An array gives an array of forces.
    pub gap: Values,
    /// Declares a signal that is never below 0, and is 0 while the gap is open. Write it, linearly, where it acts.
    pub force: String,
    /// After an impact, the gap opens at this share of the rate at which it closed. From 0 (the default) to 1.
    pub restitution: Option<Values>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Interpolation {
    /// Straight between points.
    #[default]
    Linear,
    /// Each value holds until the next point.
    Previous,
    /// Smooth, and monotone wherever the data are.
    Cubic,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// A CSV file, relative to the problem file. `x`, `y` and `z` then name its columns, or count them from 1.
    pub file: Option<super::Files>,
    /// The first argument's points, ascending or descending.
    pub x: OneOrMany<Expr>,
    /// The values, or the second argument's points if there is a `z`.
    pub y: OneOrMany<Expr>,
    /// A grid's values: one row per `x`, with one entry per `y`.
    pub z: Option<OneOrMany<Vec<Expr>>>,
    /// How values between points are found. Default: linear.
    #[serde(default)]
    pub interpolation: Interpolation,
    /// How to read a date such as 03/04/2026. Default: as the other dates show.
    pub dates: Option<DateOrder>,
    /// Which of a file's different values for one point counts. Default: none, and the file is refused.
    pub duplicates: Option<Duplicates>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Learned {
    /// An ONNX file, relative to the problem file.
    pub file: String,
    /// The name of the graph's output that the function gives. Default: the first.
    pub output: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Duplicates {
    First,
    Last,
    Mean,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(extend("enum" = ["minimize", "maximize", "minimise", "maximise"]))]
pub enum Goal {
    #[default]
    #[serde(alias = "minimise")]
    Minimize,
    #[serde(alias = "maximise")]
    Maximize,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cost {
    /// Integrated over the horizon.
    pub running: Option<Expr>,
    /// Evaluated at the final time. May use initial(), at(), peak(), integral(), variation() and roughness().
    pub terminal: Option<Expr>,
    /// Default: minimize.
    #[serde(default)]
    pub goal: Goal,
    /// How the scenarios' costs become one. Default: worst, or sum in a fit.
    pub scenarios: Option<super::Combination>,
    /// The weight of each listed scenario. They are normalised. Default: 1.
    #[serde(default)]
    pub weights: Named<Expr>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Constraints {
    /// Comparisons that hold at all times, such as "v <= 150" or "-2 <= x <= 2".
    #[serde(default)]
    pub path: Named<ShortOrLong<Constraint>>,
    /// Comparisons that hold at the final time. May use initial(), at(), peak(), integral(), variation() and roughness().
    #[serde(default)]
    pub boundary: Named<ShortOrLong<Constraint>>,
}

/// How a constraint is enforced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Barrier {
    /// The search may pass through violations, which it drives to zero.
    #[default]
    Progressive,
    /// A point that violates the constraint is rejected.
    Extreme,
    /// The weighted violation is added to the cost, and never makes a point infeasible.
    Penalty,
    /// The violation is only reported.
    Monitor,
}

impl Barrier {
    /// Whether a violation makes a point infeasible.
    pub fn is_enforced(self) -> bool {
        matches!(self, Barrier::Progressive | Barrier::Extreme)
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Constraint {
    /// The comparison.
    pub require: Expr,
    /// It applies only while this holds.
    pub when: Option<Expr>,
    /// Its weight in the violation H, or in the cost for a penalty. Default: 1.
    pub weight: Option<Expr>,
    /// The largest residual that counts as satisfied. Default: 1e-6.
    pub tolerance: Option<Expr>,
    /// How the constraint is enforced. Default: progressive.
    #[serde(default)]
    pub barrier: Barrier,
}

impl ProblemFile {
    /// Whether a name is that of a state, the file's own or a black box's.
    pub fn has_state(&self, name: &str) -> bool {
        self.states.contains_key(name)
            || self.external.iter().chain(&self.mpc.external).any(|own| own.states.contains_key(name))
    }

    /// Whether a name is a variable here, and will be a constant in a closed loop.
    pub fn is_fitted(&self, name: &str) -> bool {
        self.data.is_some() && self.variables.contains_key(name)
    }
}
