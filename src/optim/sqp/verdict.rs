//! How a descent by the dense or the stage-wise search has ended.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unfinished,
    /// The model promises no further gain at a feasible point.
    Stationary,
    /// The model promises gains that the function does not give, or cannot reach feasibility.
    Stalled,
    /// There are no slopes to follow.
    Blind,
}
