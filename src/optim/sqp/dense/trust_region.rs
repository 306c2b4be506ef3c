//! How far the dense SQP trusts its linearisations.

const FIRST_RADIUS: f64 = 0.5;
/// A failure shrinks the radius by this factor, down to what differences can still resolve.
const SHRINKING: f64 = 0.1;
const LEAST_RESOLVED_RADIUS: f64 = 1e-7;
/// Below this radius a step's predicted reduction says more about the radius than about the problem.
const CRAMPED: f64 = 1e-3;
/// A step counts as whole from the first share of its length, and as a step at all from the second.
pub const WHOLE: f64 = 0.7;
const REAL: f64 = 0.1;
const MOST_FAILURES: usize = 2;
/// The whole steps that it takes to be trusted again after a failure.
const PROBATION: usize = 3;

pub struct TrustRegion {
    pub radius: f64,
    /// Steps in a row that found nothing.
    failures: usize,
    /// The whole steps still needed.
    probation: usize,
}

impl Default for TrustRegion {
    fn default() -> TrustRegion {
        TrustRegion { radius: FIRST_RADIUS, failures: 0, probation: 0 }
    }
}

impl TrustRegion {
    /// Whether failures have shortened a step of this reach, as they do at a jump.
    pub fn hems_in(&self, reach: f64) -> bool {
        self.probation > 0 || (self.radius < CRAMPED && reach > 0.99 * self.radius)
    }

    pub fn is_roomy(&self) -> bool {
        self.probation == 0 && self.radius > CRAMPED
    }

    /// Returns whether there have been too many failures to go on.
    pub fn fail(&mut self) -> bool {
        (self.failures, self.probation) = (self.failures + 1, PROBATION);
        self.failures > MOST_FAILURES
    }

    pub fn shrink(&mut self) {
        self.radius = (SHRINKING * self.radius).max(LEAST_RESOLVED_RADIUS);
    }

    /// After this share of a step was taken, which moved an unknown by `reach`.
    pub fn accept(&mut self, length: f64, reach: f64) {
        let (kept, most) = if length >= WHOLE { (1.0, f64::INFINITY) } else { (0.5, self.radius) };
        self.radius = (kept * self.radius).max(2.0 * reach).min(most);
        self.probation = self.probation.saturating_sub(usize::from(length >= WHOLE));
        self.failures = if length >= REAL { 0 } else { self.failures };
    }
}
