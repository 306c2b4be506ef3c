//! Integrates the augmented ODE for a block of plans at once, each lane with its own time and step size.
//!
//! No lane's result depends on its neighbours: every decision is taken lane by lane, and shared work is masked.

mod accuracy;
mod advance;
mod batch;
mod clock;
mod clocks;
mod compiled;
mod contacts;
mod edges;
mod failure;
mod integrator;
mod job;
mod knots;
mod numerics;
mod observers;
mod ode_state;
mod samples;
mod schedule;
mod second_opinion;
mod simulator;
mod snapshot;
mod stage;
mod step_limiter;
mod steppers;
mod switching;
mod system;
#[cfg(test)]
mod tests;
mod trace_edits;

pub use accuracy::{Accuracy, DEEPEST, Extent, NOISE_LEVEL, RangeEstimate, range_of};
pub use advance::{Drive, Keep, Leg, Propagator, Run};
pub use batch::{BatchSimulator, Ending, Sampler, StageSampler};
pub use clock::Clock;
pub use compiled::{Compiled, Grid};
pub use failure::{Cause, Failure};
pub use job::{Job, Samples};
pub use observers::recorder::Recording;
pub use schedule::segment_start;
pub use second_opinion::second_opinion;
pub use simulator::Simulator;
pub use snapshot::Snapshot;
pub use stage::{StageInterval, StageSimulator, Stepping};
pub use steppers::explicit::{ERROR as ERROR_WEIGHTS, STAGES, Stage};
pub use trace_edits::Correction;
