//! How much work a run may spend once its first descent has ended at a feasible point.

/// At normal effort, that is this many times the descent's own work. A smooth descent's rivals run on a coarse grid.
const MULTIPLE: f64 = 1.0;
const MULTIPLE_WHERE_SMOOTH: f64 = 0.5;
/// A dense descent is cheap and ends at the nearest optimum, so many of them are allowed. So they are after one that failed.
const LEAST_AFTER_DENSE: f64 = 1e9;
/// A stage-wise one reaches further, most of all where nothing is in its way.
const LEAST_AMONG_CORNERS: f64 = 2e7;
const LEAST_WHERE_SMOOTH: f64 = 2e6;
/// Fits of rates have many optima, and few of their descents find the best.
const LEAST_AFTER_A_FIT: f64 = 2e9;
/// Enough to polish some of a short schedule's neighbours.
const LEAST_AFTER_A_SCHEDULE: f64 = 1e8;

#[derive(Clone, Copy)]
pub enum Descent {
    Dense,
    /// A stage-wise one on a smooth function, which has reached an optimum or has not.
    Smooth,
    Failed,
    /// A stage-wise one on any other.
    AmongCorners,
    Schedule,
    Fit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// None.
    Quick,
    /// In proportion to that descent, and as much again after each restart that gains.
    Normal,
    /// As much as each search's own rule allows.
    Thorough,
}

/// In the units of `Oracle::work`. There is no limit before it has begun.
#[derive(Clone, Copy, Debug, Default)]
pub struct WorkLimit {
    allowance: f64,
    until: Option<f64>,
}

impl WorkLimit {
    /// For a restart, which counts its own work from 0.
    pub fn of(allowance: f64) -> WorkLimit {
        WorkLimit { allowance, until: Some(allowance) }
    }

    /// Only the first call counts. It is given the work of the first descent, and all that has been done so far.
    pub fn begin(&mut self, effort: Effort, descent: Descent, (first, work): (f64, f64)) {
        if self.until.is_none() {
            let (multiple, least) = match descent {
                Descent::Dense | Descent::Failed => (MULTIPLE, LEAST_AFTER_DENSE),
                Descent::Smooth => (MULTIPLE_WHERE_SMOOTH, LEAST_WHERE_SMOOTH),
                Descent::AmongCorners => (MULTIPLE, LEAST_AMONG_CORNERS),
                Descent::Schedule => (MULTIPLE, LEAST_AFTER_A_SCHEDULE),
                Descent::Fit => (MULTIPLE, LEAST_AFTER_A_FIT),
            };
            self.allowance = match effort {
                Effort::Quick => 0.0,
                Effort::Normal => (multiple * first).max(least),
                Effort::Thorough => f64::INFINITY,
            };
            self.until = Some(work + self.allowance);
        }
    }

    pub fn renew(&mut self, work: f64) {
        self.until = self.until.map(|_| work + self.allowance);
    }

    pub fn left(&self, work: f64) -> f64 {
        self.until.map_or(f64::INFINITY, |until| until - work)
    }
}
