//! Why work ends, and the limits of time that every long loop looks at.

use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// Why a run ended. This says nothing about feasibility.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stop {
    /// The frame became smaller than its minimum.
    Converged,
    /// A feasible point reached the target cost.
    Target,
    /// The budget of simulations was spent.
    MaxSimulations,
    /// The budget of time was spent.
    MaxTime,
    /// A controller's step took all the model steps that it may.
    MaxIterations,
    /// The user interrupted it.
    Interrupted,
    /// A plan was simulated, with no search.
    Simulated,
}

impl Stop {
    /// The name used in result files.
    pub fn name(self) -> &'static str {
        match self {
            Stop::Converged => "converged",
            Stop::Target => "target",
            Stop::MaxSimulations => "max_simulations",
            Stop::MaxTime => "max_time",
            Stop::MaxIterations => "max_iterations",
            Stop::Interrupted => "interrupted",
            Stop::Simulated => "simulated",
        }
    }
}

/// Reasons to stop that can arise in the middle of a batch, or of one simulation.
#[derive(Clone, Debug, Default)]
pub struct Halt {
    deadline: Option<Instant>,
    interrupt: Arc<AtomicBool>,
    /// Set when work that ran ahead is no longer wanted.
    cancel: Option<Arc<AtomicBool>>,
    /// How long work may go on past the deadline, or past the time when the interrupt was first seen.
    grace: Duration,
    interrupted_at: Arc<OnceLock<Instant>>,
}

impl Halt {
    pub fn new(deadline: Option<Instant>, interrupt: Arc<AtomicBool>) -> Halt {
        Halt { deadline, interrupt, ..Halt::default() }
    }

    pub fn until(&self, deadline: Option<Instant>) -> Halt {
        Halt { deadline, ..self.clone() }
    }

    pub fn with_cancel(&self, cancel: Arc<AtomicBool>) -> Halt {
        Halt { cancel: Some(cancel), ..self.clone() }
    }

    /// For work without which there is no result.
    pub fn with_grace(&self, grace: Duration) -> Halt {
        Halt { grace, ..self.clone() }
    }

    /// Brings the deadline forward, by no more than half of the time that is left.
    pub fn leaving(&self, reserve: Duration) -> Halt {
        let earlier =
            |deadline: Instant| deadline - reserve.min(deadline.saturating_duration_since(Instant::now()) / 2);
        Halt { deadline: self.deadline.map(earlier), ..self.clone() }
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// How long ago the deadline passed.
    pub fn overrun(&self) -> Duration {
        self.deadline.map_or(Duration::ZERO, |deadline| deadline.elapsed())
    }

    pub fn reason(&self) -> Option<Stop> {
        let is_interrupted = self.interrupt.load(Ordering::Relaxed)
            && self.interrupted_at.get_or_init(Instant::now).elapsed() >= self.grace;
        if is_interrupted || self.cancel.as_ref().is_some_and(|cancel| cancel.load(Ordering::Relaxed)) {
            return Some(Stop::Interrupted);
        }
        let is_late = |deadline: &Instant| Instant::now().checked_duration_since(*deadline) >= Some(self.grace);
        self.deadline.filter(is_late).map(|_| Stop::MaxTime)
    }
}
