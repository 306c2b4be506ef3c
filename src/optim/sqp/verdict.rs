//! How a descent by the dense or the stage-wise SQP has ended.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unfinished,
    /// The model predicts no further gain at a feasible point.
    Stationary,
    /// The model predicts gains that the function does not give, or cannot reach feasibility.
    Stalled,
    /// There are no derivatives to follow.
    Blind,
}
