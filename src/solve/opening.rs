//! The searches that come before MADS where a problem has more structure to offer, and the doubt about a black box after it.

use super::fit::fit;
use super::search::Scales;
use super::surrogate;
use super::surrogate::{Ending, NoiseEstimate, Surrogate};
use super::verify::Checked;
use crate::halt::Halt;
use crate::model::Plan;
use crate::optim::{Iteration, Poll, Progress, Search, Settings};
use crate::sim::BatchSimulator;

/// Around a point that is as good as the noise allows, one poll is made, at this frame size.
const LAST_FRAME: f64 = 0.02;
/// A success is a hundred times the precision, and so four standard deviations of the noise.
const PRECISION_PER_NOISE: f64 = 0.04;

/// What MADS starts from.
pub struct Opening {
    pub plan: Plan,
    pub settings: Settings,
    pub spent: Progress,
    pub history: Vec<Iteration>,
    pub noise_estimate: Option<NoiseEstimate>,
}

pub fn open(
    batch: &mut BatchSimulator,
    (mut plan, mut settings): (Plan, Settings),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
) -> Opening {
    let model = &batch.compiled.model;
    if !surrogate::suits(model, &settings) {
        let simulations = fit(batch, &mut plan, &mut settings, halt);
        return Opening {
            plan,
            settings,
            spent: Progress { simulations, ..Progress::default() },
            history: Vec::new(),
            noise_estimate: None,
        };
    }
    let (mut surrogate, start) = Surrogate::new(batch, (&plan, None), &settings, halt, observer);
    let (ending, spent) = (surrogate::descend(&mut surrogate, start), surrogate.progress);
    let history = surrogate.history;
    settings.max_simulations -= spent.simulations;
    let Some(Ending { plan, noise_estimate, is_settled }) = ending else {
        return Opening { plan, settings, spent, history, noise_estimate: None };
    };
    settings.is_warm = true;
    if let Some(noise_estimate) = noise_estimate.as_ref().filter(|_| {
        is_settled && settings.restarts.is_none_or(|most| most == 0) && model.settings.solver.min_frame.is_none()
    }) {
        (settings.searches, settings.initial_frame, settings.min_frame) =
            (vec![Search::Discrete], LAST_FRAME, LAST_FRAME);
        (settings.precision, settings.poll) = (
            settings.precision.max(PRECISION_PER_NOISE * noise_estimate.level),
            if model.settings.solver.poll.is_none() { Poll::OrthoNPlus1 } else { settings.poll },
        );
    }
    Opening { plan, settings, spent, history, noise_estimate }
}

/// For an answer that came with none. Also returns what finding out has cost.
pub fn estimate_noise_at(
    batch: &mut BatchSimulator,
    (checked, scales): (&Checked, &Scales),
    settings: &Settings,
    halt: &Halt,
) -> (Option<NoiseEstimate>, Progress) {
    let observer = &mut |_: &Progress| {};
    let (mut surrogate, point) = Surrogate::new(batch, (&checked.plan, Some(scales.clone())), settings, halt, observer);
    let centre = surrogate.sample(vec![point]).ok().and_then(|mut own| own.remove(0));
    (centre.and_then(|centre| surrogate::assess(&mut surrogate, &centre).ok()?), surrogate.progress)
}
