//! What is known before an NLP is built.

use crate::model::Scenario;
use crate::ocp::encoding::Encoding;
use crate::ocp::objective::Objective;
use crate::ocp::prediction::Prediction;
use crate::sim::{Compiled, StageSampler};

/// How large a state gets in the range estimates, or 0 if that is not known.
#[derive(Clone, Copy, Debug)]
pub struct StateSize {
    pub usual: f64,
    pub early: f64,
}

/// What an NLP is built on.
#[derive(Clone, Copy)]
pub struct ShootingContext<'a> {
    pub encoding: &'a Encoding<'a>,
    pub scenarios: &'a [Scenario],
    pub objective: Objective<'a>,
    /// Where an earlier plan was expected to go. If given, the states start there.
    pub prediction: Option<&'a Prediction>,
    pub sizes: &'a [StateSize],
    /// With an end event: when that comes in each scenario, at the point that the NLP starts from.
    pub event_times: &'a [f64],
}

/// The model or one of its forms, what it is built on, and the way to an external model.
pub type Basis<'a, 'c> = (&'a Compiled, ShootingContext<'c>, Option<StageSampler<'a>>);
