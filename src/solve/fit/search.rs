//! Fits the variables to the data by Gauss-Newton, from several starts. MADS then polls around the result.

use super::comparison::{Comparison, Part};
use super::doubts::{FAR_ABOVE_NOISE, POOR_SHARE};
use super::readings::{data_size, readings};
use crate::expr::LANES;
use crate::halt::{Halt, Stop};
use crate::model::{Layout, Model, Plan};
use crate::optim::{Budgeted, Census, Descent, Finding, Fit, FitEnding, LeastSquares, Parameter, Progress, Random};
use crate::optim::{Restarts, Settings, StoppingRule, WorkLimit, is_same_optimum};
use crate::sim::BatchSimulator;
use std::cell::Cell;
use std::time::Instant;

/// Restarts begin at the best few of a round of this many random points.
const SAMPLES: usize = 48;
const STARTS_PER_ROUND: usize = 8;
/// Bounds span decades if they are further apart than this factor.
const WIDE_RATIO: f64 = 30.0;
/// The standard deviation of a random start for an unknown that has no bounds and no size, as a network's weight has not.
const BLIND_SPREAD: f64 = 0.5;
/// Each prefix is this many times as long as the one before. Its phase error grows as much, which a descent can undo.
const PREFIX_GROWTH: f64 = 3.0;
const MOST_PREFIXES: i32 = 6;
/// The shortest prefix has this many readings for each variable, and for one more.
const READINGS_PER_VARIABLE: usize = 3;
/// A log with more readings than this is first fitted on this share of them, where the long way from the guess costs less.
const LONG_LOG: usize = 50_000;
const SHARE_OF_A_LONG_LOG: f64 = 0.05;
/// The check of the answer and its statistics take about as long as so many loose simulations, which a deadline leaves time for.
const SIMULATIONS_AFTERWARDS: u32 = 30;

/// How a fit has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// As the descent that found its best point did.
    Finished(FitEnding),
    Stopped(Stop),
}

pub struct Fitted {
    /// `None` if no point could be simulated.
    pub plan: Option<Plan>,
    pub spent: Progress,
    pub outcome: Outcome,
    /// Whether the effort's limit ended the restarts, and not their own rule.
    pub is_out_of_work: bool,
}

struct Search<'c, 'a> {
    model: &'a Model,
    settings: &'c Settings,
    start: &'c Plan,
    comparison: Comparison<'c, 'a>,
    whole: &'c Part,
    /// Of a long log, with the first fit to it and the sum on the whole that this led to.
    first_part: Option<&'c Part>,
    first_fit: Option<(Fit, Option<f64>)>,
    /// The norm of the weighted data.
    size: f64,
    best: Option<(Fit, FitEnding)>,
    /// As `LeastSquares` has them, for the best.
    least_gain: f64,
    unexplained: f64,
    work_limit: WorkLimit,
    random: Random,
}

/// Anywhere within finite bounds, evenly over the decades if they are many, and else within a decade of `near`.
fn sample(random: &mut Random, &Parameter { bounds: (low, high), is_logarithm, .. }: &Parameter, near: f64) -> f64 {
    match (high - low).is_finite() {
        true if low > 0.0 && high > WIDE_RATIO * low && !is_logarithm => random.between(low.ln(), high.ln()).exp(),
        true => random.between(low, high),
        false if is_logarithm => near + std::f64::consts::LN_10 * random.between(-1.0, 1.0),
        false if near == 0.0 && low < 0.0 && high > 0.0 => BLIND_SPREAD * random.normal(),
        false if near == 0.0 => BLIND_SPREAD * random.normal().copysign(high + low),
        false => near * 10f64.powf(random.between(-1.0, 1.0)),
    }
    .clamp(low, high)
}

/// Those that have a value, the best first. Only a few points' residuals are held at a time.
fn ranked(fitter: &mut LeastSquares, points: &[Vec<f64>]) -> Budgeted<Vec<Vec<f64>>> {
    let mut sums = Vec::new();
    for block in points.chunks(LANES) {
        sums.extend(fitter.rank(block)?.into_iter().map(|own| (own.sum, own.point)));
    }
    sums.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(sums.into_iter().map(|own| own.1).collect())
}

impl Search<'_, '_> {
    /// Runs some work on a part of the data. That can ask whether the effort's limit has been reached.
    fn with_fitter<R>(&mut self, part: &Part, work: impl FnOnce(&mut LeastSquares, &dyn Fn() -> bool) -> R) -> R {
        let (done, limit, comparison) = (Cell::new(self.comparison.work), self.work_limit, &mut self.comparison);
        let mut values = |points: &[Vec<f64>]| comparison.values(points, part).inspect(|_| done.set(comparison.work));
        let mut fitter =
            LeastSquares::new(&mut values, part.structure(self.model, self.start), self.size * part.share.sqrt());
        work(&mut fitter, &|| limit.left(done.get()) <= 0.0)
    }

    fn trials_together(&self) -> usize {
        LANES / self.model.layout.scenarios
    }

    fn is_out_of_work(&self) -> bool {
        self.work_limit.left(self.comparison.work) <= 0.0
    }

    /// Descends on all the data, and keeps the result if it is the best, even if the budget ends on the way.
    fn descend(&mut self, start: &[f64]) -> Budgeted<Finding> {
        let (before, best, count) = (self.comparison.work, self.best.take(), self.trials_together());
        let known = best.as_ref().map(|own| &own.0);
        let found = self.with_fitter(self.whole, |fitter, is_over| {
            let Some(mut at) = fitter.fit_at(start)? else { return Ok(None) };
            let ending = fitter.descend(&mut at, count, known, is_over);
            let has_returned = known.is_some_and(|known| fitter.is_near(&at, known));
            Ok(Some((fitter.least_gain(&at), fitter.unexplained(&at), at, ending, has_returned)))
        });
        let (old, work) = (known.map_or(f64::INFINITY, |known| known.sum), self.comparison.work - before);
        let mut finding = Finding { optimum: None, is_from_afar: true, has_gained: false, work };
        self.best = best;
        let Some((least_gain, unexplained, at, ending, has_returned)) = found? else { return Ok(finding) };
        finding.has_gained = at.sum < old && !is_same_optimum(at.sum, old, least_gain);
        finding.optimum = Some(if has_returned { old } else { at.sum });
        // A gain of less than one reading's worth means nothing to the user, and buys no more work.
        if old - at.sum > at.variance() {
            self.work_limit.renew(self.comparison.work);
        }
        if at.sum < old && !has_returned {
            (self.best, self.least_gain, self.unexplained) =
                (Some((at, ending.unwrap_or(FitEnding::GivenUp))), least_gain, unexplained);
        }
        ending.map(|_| finding)
    }

    fn samples(&mut self, near: &[f64]) -> Vec<Vec<f64>> {
        let parameters = self.whole.structure(self.model, self.start).0;
        let point = |_| parameters.iter().zip(near).map(|(own, &near)| sample(&mut self.random, own, near)).collect();
        (0..SAMPLES).map(point).collect()
    }

    fn restart(&mut self, near: &[f64], mut samples: Vec<Vec<f64>>) -> Budgeted<()> {
        let (mut census, mut starts) = (Census::default(), Vec::new());
        self.best.iter().for_each(|best| census.enter(best.0.sum, self.least_gain));

        for count in 0.. {
            let goes_on = match self.settings.restarts {
                Restarts::AtMost(most) => count < most,
                _ => census.goes_on(&StoppingRule::FIT, self.best.is_some()) && !self.is_out_of_work(),
            };
            if goes_on && starts.is_empty() {
                samples = if count == 0 { samples } else { self.samples(near) };
                starts =
                    self.with_fitter(self.first_part.unwrap_or(self.whole), |fitter, _| ranked(fitter, &samples))?;
                starts = starts.into_iter().take(STARTS_PER_ROUND).rev().collect();
            }
            let Some(start) = starts.pop().filter(|_| goes_on) else { break };
            census.note(self.approach(&start)?, self.least_gain);
        }
        Ok(())
    }

    /// Whether the best fit leaves more than noise can explain.
    fn is_poor(&self) -> bool {
        match &self.best {
            Some((best, _)) if readings(self.model).all(|own| own.noise.is_some()) => {
                best.variance() > FAR_ABOVE_NOISE.powi(2)
            }
            Some(_) => self.unexplained > POOR_SHARE,
            None => true,
        }
    }

    /// Fits longer and longer first parts of the data, each from the last fit and from the best of the samples.
    ///
    /// Over many periods of an oscillation, or where errors grow, the right optimum is too narrow for any start to hit.
    /// On a short part it is wide.
    fn grow_horizon(&mut self, samples: &[Vec<f64>]) -> Budgeted<()> {
        let fewest =
            (READINGS_PER_VARIABLE * (self.model.variables.len() + 1)) as f64 / readings(self.model).count() as f64;
        let shares = (1..=MOST_PREFIXES).rev().map(|power| PREFIX_GROWTH.powi(-power));
        let (mut carried, count): (Option<Vec<f64>>, _) = (None, self.trials_together());
        for share in shares.filter(|share| *share >= fewest) {
            carried = self.with_fitter(&Part::new(self.model, share), |fitter, _| {
                let starts: Vec<Vec<f64>> = ranked(fitter, samples)?.into_iter().take(1).chain(carried).collect();
                let mut best: Option<Fit> = None;
                for mut at in fitter.rank(&starts)? {
                    fitter.descend(&mut at, count, best.as_ref(), || false)?;
                    best = best.filter(|best| best.sum <= at.sum).or(Some(at));
                }
                Ok(best.map(|best| best.point))
            })?;
            if self.is_out_of_work() {
                return Ok(());
            }
        }
        carried.map_or(Ok(()), |start| self.descend(&start).map(drop))
    }

    /// Weights that are all 0 switch each other off, so no descent moves them. These are the unknowns that are 0 in the guess,
    /// may take either sign, and have no effect there.
    fn weights_at_zero(&mut self, guess: &[f64]) -> Budgeted<Vec<usize>> {
        self.with_fitter(self.whole, |fitter, _| {
            let is_at_zero = |&i: &usize| {
                let Parameter { bounds: (low, high), is_logarithm, .. } = fitter.parameters[i];
                guess[i] == 0.0 && low < 0.0 && high > 0.0 && !is_logarithm
            };
            let mut weights: Vec<usize> = (0..guess.len()).filter(is_at_zero).collect();
            if weights.len() > 1
                && let Some(at) = fitter.fit_at(guess)?
            {
                let jacobian = fitter.jacobian(&at)?;
                weights.retain(|&i| jacobian.column(i).norm() == 0.0);
            }
            // One alone is idle for another reason.
            Ok(if weights.len() > 1 { weights } else { Vec::new() })
        })
    }

    fn leave_zero(&mut self, guess: &[f64], weights: &[usize]) -> Budgeted<()> {
        let (parameters, mut point) = (self.whole.structure(self.model, self.start).0, guess.to_vec());
        for &i in weights {
            let (low, high) = parameters[i].bounds;
            point[i] = (BLIND_SPREAD * (high - low).min(1.0) * self.random.normal()).clamp(low, high);
        }
        if weights.is_empty() { Ok(()) } else { self.descend(&point).map(drop) }
    }

    /// Descends from a start, by way of the first part if the log is long.
    fn approach(&mut self, start: &[f64]) -> Budgeted<Finding> {
        let Some(part) = self.first_part else { return self.descend(start) };
        let (before, first, count) = (self.comparison.work, self.first_fit.take(), self.trials_together());
        let known = first.as_ref().map(|own| &own.0);
        let found = self.with_fitter(part, |fitter, _| {
            let Some(mut at) = fitter.fit_at(start)? else { return Ok(None) };
            fitter.descend(&mut at, count, known, || false)?;
            Ok(Some((known.is_some_and(|known| fitter.is_near(&at, known)), at)))
        })?;
        let mut finding = Finding { optimum: None, is_from_afar: true, has_gained: false, work: 0.0 };
        match found {
            Some((true, _)) => finding.optimum = first.as_ref().and_then(|own| own.1),
            Some((false, at)) => {
                // The first part may say too little, and so mislead.
                let starts =
                    self.with_fitter(self.whole, |fitter, _| ranked(fitter, &[at.point.clone(), start.to_vec()]))?;
                finding = self.descend(starts.first().map_or(start, Vec::as_slice))?;
                self.first_fit = Some((at, finding.optimum));
            }
            None => {}
        }
        self.first_fit = first.or(self.first_fit.take());
        Ok(Finding { work: self.comparison.work - before, ..finding })
    }

    fn run(&mut self) -> Budgeted<()> {
        let guess = &self.start.numbers[Layout::VARIABLES..][..self.model.variables.len()];
        self.approach(guess)?;
        let weights = if self.settings.is_warm { Vec::new() } else { self.weights_at_zero(guess)? };
        self.leave_zero(guess, &weights)?;
        if self.settings.restarts == Restarts::NONE {
            return Ok(());
        } else if self.best.is_some() {
            // The restarts on a long log need only its first part.
            let (work, share) = (self.comparison.work, self.first_part.map_or(1.0, |part| part.share));
            self.work_limit.begin(self.settings.effort, Descent::Fit, (share * work, work));
        }
        let mut near = self.best.as_ref().map_or(guess, |best| &best.0.point).to_vec();
        weights.into_iter().for_each(|i| near[i] = 0.0);
        let samples = self.samples(&near);
        if self.is_poor() {
            self.grow_horizon(&samples)?;
        }
        self.restart(&near, samples)
    }
}

/// The best fit that Gauss-Newton finds, from `plan` and from the restarts that `settings` allow.
pub fn fit(batch: &mut BatchSimulator, plan: &Plan, settings: &Settings, halt: &Halt) -> Fitted {
    let (model, began) = (&batch.compiled.model, Instant::now());
    let mut comparison = Comparison::new(batch, plan, halt.clone(), settings.max_simulations);
    comparison.obey(halt.leaving(began.elapsed() * SIMULATIONS_AFTERWARDS));
    let is_long = readings(model).count() > LONG_LOG && !settings.is_warm;
    let first_part = is_long.then(|| Part::new(model, SHARE_OF_A_LONG_LOG));
    let mut search = Search {
        model,
        settings,
        start: plan,
        comparison,
        whole: &Part::new(model, 1.0),
        first_part: first_part.as_ref(),
        first_fit: None,
        size: data_size(model),
        best: None,
        least_gain: 0.0,
        unexplained: 1.0,
        work_limit: WorkLimit::default(),
        random: Random::new(settings.seed),
    };
    let (ran, ending) = (search.run(), search.best.as_ref().map_or(FitEnding::Stalled, |best| best.1));
    Fitted {
        plan: search.best.as_ref().map(|best| search.comparison.plan(&best.0.point)),
        spent: search.comparison.budget.spent,
        outcome: ran.map_or_else(Outcome::Stopped, |()| Outcome::Finished(ending)),
        is_out_of_work: search.is_out_of_work(),
    }
}
