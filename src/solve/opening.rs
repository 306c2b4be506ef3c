//! Runs the search that the strategy puts before MADS, and says where MADS takes up.

use super::fit::{Outcome, fit};
use super::strategy::{Opening, Strategy};
use super::surrogate::{self, NoiseEstimate, Surrogate};
use crate::halt::Halt;
use crate::model::Plan;
use crate::ocp::leave_plateaus;
use crate::optim::{FitEnding, Progress, Record, Sampling, Settings};
use crate::sim::BatchSimulator;

/// What MADS starts from.
pub struct Handover {
    pub plan: Plan,
    pub settings: Settings,
    pub record: Record,
    pub noise: Option<NoiseEstimate>,
    /// How the fit that found the plan has ended, and whether its effort's limit ended its restarts.
    pub fit: Option<(Outcome, bool)>,
}

impl Handover {
    pub fn new(plan: Plan, settings: Settings) -> Handover {
        Handover { plan, settings, record: Record::default(), noise: None, fit: None }
    }
}

pub fn open(
    batch: &mut BatchSimulator,
    (plan, strategy): (Plan, &Strategy),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
) -> Handover {
    let (model, mut start) = (&batch.compiled.model, Handover::new(plan, strategy.settings.clone()));
    if !(strategy.settings.is_warm || strategy.settings.is_plain()) && model.layout.segments == 1 {
        batch.obey(halt.clone());
        leave_plateaus(batch, &mut start.plan);
    }
    match strategy.opening {
        None => {}
        Some(Opening::Fit { restarts }) => {
            let fitted = fit(batch, &start.plan, &Settings { restarts, ..strategy.settings.clone() }, halt);
            start.record.progress = fitted.spent;
            if let Some(plan) = fitted.plan {
                let has_stalled = fitted.outcome == Outcome::Finished(FitEnding::Stalled);
                (start.plan, start.settings) = (plan, strategy.after_fit(model, has_stalled));
                start.fit = Some((fitted.outcome, fitted.is_out_of_work));
            }
        }
        Some(Opening::Surrogate) => {
            let (mut evaluator, point) = Surrogate::new(batch, (&start.plan, None), &strategy.settings, halt, observer);
            if let Some(surrogate::Ending { plan, noise_estimate, is_settled, is_flat }) =
                surrogate::descend(&mut evaluator, point)
            {
                let sampling = if is_flat { Sampling::First } else { strategy.settings.sampling };
                let level = noise_estimate.as_ref().filter(|_| is_settled).map(|noise| noise.level);
                (start.plan, start.settings, start.noise) =
                    (plan, Settings { sampling, ..strategy.after_surrogate(model, level) }, noise_estimate);
            }
            start.record = evaluator.into_record();
        }
    }
    start
}
