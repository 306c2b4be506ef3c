//! What can be chosen about a search.

use super::effort::Effort;

/// The directions of the poll step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Poll {
    /// OrthoMADS: an orthogonal basis and its negative.
    #[default]
    Ortho2n,
    /// OrthoMADS: an orthogonal basis and the negative of its sum.
    OrthoNPlus1,
    /// LTMADS: a random lower-triangular basis and its negative.
    Ltmads,
    /// Along the axes, which makes the method a generalised pattern search.
    Coordinate,
}

/// A search step, tried before the poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Search {
    /// Quadratic models built from nearby points.
    Model,
    /// Samples from an adapted covariance, for kinks, plateaus and jumps.
    Covariance,
    /// Rounding, flips, swaps and shifts of discrete unknowns.
    Discrete,
    /// Moves a wasted interval of an input to where it can split another.
    Intervals,
    /// Follows the optimum of a smooth form of the function, as its jumps are made ever sharper.
    Continuation,
    /// Chooses the modes along a horizon by a beam search, which their relaxation guides.
    Schedule,
    /// Smooth random moves from the best point, for rough functions and small budgets.
    Sampling,
}

/// When the `Sampling` search is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    /// With the simulations that are too few for the other searches.
    WhenShort,
    /// Also in turn with those, as far as it gains, and when they are stuck.
    InTurn,
    /// The same, where the others have just been found to gain little.
    First,
}
/// When the `Continuation` search is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuation {
    Never,
    /// Once, from the same start, when the first descent has ended.
    AfterTheFirstDescent,
    /// The same, although the start is thought to be near an optimum.
    AfterAWarmDescent,
    /// Ahead of each stage-wise descent that does not start near an optimum.
    BeforeEachDescent,
}

/// Which of the two SQPs the `Model` search runs, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SqpPlan {
    Dense,
    /// The dense SQP learns its Hessian, and can stop short where that is badly conditioned. So the stage-wise one gives
    /// a second opinion on its first optimum.
    DenseThenStagewise,
    Stagewise(Fallback),
}

/// When the dense SQP follows the stage-wise one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    Never,
    /// If no point can be simulated, or none is feasible after all restarts.
    AsLastResort,
    /// From the best point, whenever the stage-wise SQP stalls.
    AfterStall,
    /// From the same start and for the rest of the run, if the stage-wise SQP stalls against a jump.
    TakesOver,
}

impl SqpPlan {
    pub fn is_stagewise_first(self) -> bool {
        matches!(self, SqpPlan::Stagewise(_))
    }

    pub fn has_dense(self) -> bool {
        self != SqpPlan::Stagewise(Fallback::Never)
    }
}

/// How many descents to make from other starting points.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restarts {
    AtMost(usize),
    /// For as long as the stopping rule allows.
    WhilePaying,
    /// The same, but only until one descent has met the first-order conditions and resolved the cost, as is enough for a convex
    /// problem.
    UntilStationary,
}

impl Restarts {
    pub const NONE: Restarts = Restarts::AtMost(0);
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub seed: u64,
    pub max_simulations: u64,
    pub target: Option<f64>,
    pub initial_frame: f64,
    pub min_frame: f64,
    pub tau: f64,
    pub poll: Poll,
    pub opportunistic: bool,
    pub searches: Vec<Search>,
    pub sqp: SqpPlan,
    pub continuation: Continuation,
    pub sampling: Sampling,
    /// Whether continuation begins with elastic dynamics, and not only falls back on them.
    pub starts_elastically: bool,
    /// Whether the `Schedule` search has anything to work on.
    pub has_schedule: bool,
    /// Whether the optimum of the relaxation is a bound on the cost.
    pub is_relaxation_convex: bool,
    pub restarts: Restarts,
    pub effort: Effort,
    /// Restarts that are allowed beyond those, while there is no feasible point.
    pub rescues: usize,
    /// The relative gain in cost that the SQP no longer pursues.
    pub precision: f64,
    /// A cost below this counts as this, in judging such a gain.
    pub least_cost: f64,
    /// A gain in cost that is too small to count, however near to zero the cost is.
    pub least_gain: f64,
    /// How much the cost varies over the ranges of the unknowns, or 0 if that is not known.
    pub cost_spread: f64,
    /// Whether the stage-wise SQP has a guess for every state, so that its descent can come before the start's own result.
    pub has_state_guesses: bool,
    /// Whether a quick simulation of the start has failed.
    pub is_start_wild: bool,
    /// Whether the start is thought to be near an optimum already.
    pub is_warm: bool,
    /// The run ends at once if errors are found to grow more than this, for the caller to split the horizon.
    pub most_growth: f64,
    /// Whether another search of nearly the same problem follows, so that this one need not confirm its end.
    pub is_real_time: bool,
    /// The run ends after this many steps of the SQP, or when that search rests.
    pub most_steps: u64,
    /// Whether no point can be feasible, so that the least violation comes first.
    pub is_recovering: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            seed: 0,
            // Plain MADS can creep along a curved constraint for ever, so there is always a budget.
            max_simulations: 5_000_000,
            target: None,
            initial_frame: 0.1,
            min_frame: 1e-7,
            tau: 0.5,
            poll: Poll::default(),
            opportunistic: true,
            searches: vec![
                Search::Model,
                Search::Covariance,
                Search::Discrete,
                Search::Intervals,
                Search::Continuation,
                Search::Schedule,
                Search::Sampling,
            ],
            continuation: Continuation::Never,
            sampling: Sampling::WhenShort,
            sqp: SqpPlan::Dense,
            starts_elastically: false,
            has_schedule: false,
            is_relaxation_convex: false,
            restarts: Restarts::WhilePaying,
            effort: Effort::Thorough,
            rescues: 0,
            precision: 1e-10,
            least_cost: 0.0,
            least_gain: 1e-9,
            cost_spread: 0.0,
            has_state_guesses: false,
            is_start_wild: false,
            is_warm: false,
            most_growth: f64::INFINITY,
            is_real_time: false,
            most_steps: u64::MAX,
            is_recovering: false,
        }
    }
}

impl Settings {
    pub fn uses(&self, search: Search) -> bool {
        self.searches.contains(&search)
    }

    /// Whether this is the paper's algorithm as it stands: one frame size, and every gain a success.
    pub fn is_plain(&self) -> bool {
        self.searches.is_empty()
    }
}
