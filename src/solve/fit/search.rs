//! Fits the variables to the data by Gauss-Newton, from several starts. MADS then polls around the result.

use super::comparison::{Comparison, Prefix, bounds};
use super::readings::{data_size, readings};
use super::statistics::FAR_ABOVE_NOISE;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Layout, Model, Plan};
use crate::optim::{
    Allowance, Budgeted, Census, Finding, LeastSquares, Progress, Random, Restarts, Settings, Squares, StoppingRule,
    is_same_optimum,
};
use crate::sim::BatchSimulator;

/// Restarts begin at the best of this many random points.
const SAMPLES: usize = 48;
/// Bounds span decades if they are further apart than this factor.
const WIDE_RATIO: f64 = 30.0;
/// The starts are tried from the best down, so each is less promising than the one before, and a rival buys few more.
const RULE: StoppingRule = StoppingRule {
    restarts: Allowance { at_first: 8.0, per_rival: 1.0, at_most: 16.0, while_infeasible: 8.0 },
    ..StoppingRule::STAGEWISE
};
/// Without a stated noise, a fit is poor if it leaves this share of the data's variance.
const POOR_SHARE: f64 = 0.1;
/// Each prefix is this many times as long as the one before. Its phase error grows as much, which a descent can undo.
const PREFIX_GROWTH: f64 = 3.0;
const MOST_PREFIXES: i32 = 6;
/// The shortest prefix has this many readings for each variable, and for one more.
const READINGS_PER_VARIABLE: usize = 3;

pub struct Fitted {
    /// `None` if no point could be simulated.
    pub plan: Option<Plan>,
    pub spent: Progress,
    /// Whether it ended before the budget did.
    pub is_finished: bool,
    pub is_stationary: bool,
}

struct Search<'c, 'a> {
    model: &'a Model,
    comparison: Comparison<'c, 'a>,
    bounds: Vec<(f64, f64)>,
    /// The norm of the weighted data.
    size: f64,
    best: Option<Squares>,
}

/// Anywhere within finite bounds, evenly over the decades if they are many, and else within a decade of `near`.
fn sample(random: &mut Random, (low, high): (f64, f64), near: f64) -> f64 {
    match (high - low).is_finite() {
        true if low > 0.0 && high > WIDE_RATIO * low => random.between(low.ln(), high.ln()).exp(),
        true => random.between(low, high),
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
    /// Descends on all the data, and keeps the result if it is the best, even if the budget ends on the way.
    fn descend(&mut self, start: &[f64]) -> Budgeted<Finding> {
        let (work_before, mut finding) =
            (self.comparison.work, Finding { optimum: None, is_from_afar: true, has_gained: false, work: 0.0 });
        let mut residuals = |points: &[Vec<f64>]| self.comparison.residuals(points, None);
        let mut fitter = LeastSquares::new(&mut residuals, self.bounds.clone(), self.size);
        if let Some(mut at) = fitter.rank(&[start.to_vec()])?.pop() {
            let outcome = fitter.descend(&mut at, self.best.as_ref());
            let old = self.best.as_ref().map_or(f64::INFINITY, |best| best.sum);
            let has_returned = self.best.as_ref().is_some_and(|best| fitter.is_near(&at, best));
            finding.has_gained = at.sum < old && !is_same_optimum(at.sum, old, fitter.noise());
            finding.optimum = Some(if has_returned { old } else { at.sum });
            if at.sum < old && !has_returned {
                self.best = Some(at);
            }
            outcome?;
        }
        Ok(Finding { work: self.comparison.work - work_before, ..finding })
    }

    fn restart(&mut self, samples: &[Vec<f64>], restarts: Restarts) -> Budgeted<()> {
        let mut residuals = |points: &[Vec<f64>]| self.comparison.residuals(points, None);
        let (mut fitter, mut census) =
            (LeastSquares::new(&mut residuals, self.bounds.clone(), self.size), Census::default());
        let (starts, least_gain) = (ranked(&mut fitter, samples)?, fitter.noise());
        self.best.iter().for_each(|best| census.enter(best.sum, least_gain));
        for (count, start) in starts.iter().enumerate() {
            let goes_on = match restarts {
                Restarts::AtMost(most) => count < most,
                _ => census.goes_on(&RULE, self.best.is_some()),
            };
            if !goes_on {
                break;
            }
            census.note(self.descend(start)?, least_gain);
        }
        Ok(())
    }

    /// Whether the best fit leaves more than noise can explain.
    fn is_poor(&self) -> bool {
        let Some(best) = &self.best else { return true };
        if readings(self.model).all(|own| own.noise.is_some()) {
            best.sum > FAR_ABOVE_NOISE.powi(2) * best.residuals.len() as f64
        } else {
            best.sum > POOR_SHARE * self.size.powi(2)
        }
    }

    /// Fits longer and longer first parts of the data, each from the last fit and from the best of the samples.
    ///
    /// Over many periods of an oscillation, or where errors grow, the right optimum is too narrow for any start to hit.
    /// On a short part it is wide.
    fn grow_horizon(&mut self, samples: &[Vec<f64>]) -> Budgeted<()> {
        let fewest = (READINGS_PER_VARIABLE * (self.bounds.len() + 1)) as f64 / readings(self.model).count() as f64;
        let shares = (1..=MOST_PREFIXES).rev().map(|power| PREFIX_GROWTH.powi(-power));
        let mut carried: Option<Vec<f64>> = None;
        for share in shares.filter(|share| *share >= fewest) {
            let prefix = Prefix::new(self.model, share);
            let mut residuals = |points: &[Vec<f64>]| self.comparison.residuals(points, Some(&prefix));
            let mut fitter = LeastSquares::new(&mut residuals, self.bounds.clone(), self.size * share.sqrt());
            let starts: Vec<Vec<f64>> = ranked(&mut fitter, samples)?.into_iter().take(1).chain(carried).collect();
            let mut best: Option<Squares> = None;
            for mut at in fitter.rank(&starts)? {
                fitter.descend(&mut at, best.as_ref())?;
                best = best.filter(|best| best.sum <= at.sum).or(Some(at));
            }
            carried = best.map(|best| best.point);
        }
        carried.map_or(Ok(()), |start| self.descend(&start).map(drop))
    }

    fn run(&mut self, guess: &[f64], settings: &Settings) -> Budgeted<()> {
        self.descend(guess)?;
        if settings.restarts == Restarts::NONE {
            return Ok(());
        }
        let (mut random, near) = (Random::new(settings.seed), self.best.as_ref().map_or(guess, |best| &best.point));
        let point =
            |_| self.bounds.iter().zip(near).map(|(&bounds, &near)| sample(&mut random, bounds, near)).collect();
        let samples: Vec<Vec<f64>> = (0..SAMPLES).map(point).collect();
        if self.is_poor() {
            self.grow_horizon(&samples)?;
        }
        self.restart(&samples, settings.restarts)
    }
}

/// The best fit that Gauss-Newton finds, from `plan` and from the restarts that `settings` allow.
pub fn fit(batch: &mut BatchSimulator, plan: &Plan, settings: &Settings, halt: &Halt) -> Fitted {
    let model = &batch.compiled.model;
    batch.obey(halt.clone());
    let comparison = Comparison::new(batch, plan, halt, settings.max_simulations);
    let mut search = Search { model, comparison, bounds: bounds(model, plan), size: data_size(model), best: None };
    // MADS finds the budget as it has been left, and says why it ended.
    let is_finished = search.run(&plan.numbers[Layout::VARIABLES..][..model.variables.len()], settings).is_ok();
    let Search { comparison, best, .. } = search;
    Fitted {
        plan: best.as_ref().map(|best| comparison.plan(&best.point)),
        spent: comparison.budget.spent,
        is_finished,
        is_stationary: best.is_some_and(|best| best.is_stationary),
    }
}
