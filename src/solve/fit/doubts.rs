//! Warns where a fit, or its standard errors, should not be trusted.

use super::search::Outcome;
use crate::error::{brief, quoted};
use crate::model::{Layout, Model, Plan};
use crate::optim::{FitEnding, Resolution};

/// Residuals are not explained by a sensor's noise if their root mean square is this many times that.
pub const FAR_ABOVE_NOISE: f64 = 3.0;
/// Without a stated noise, a fit is poor if it leaves this share of the data's variance.
pub const POOR_SHARE: f64 = 0.1;
/// One that leaves less than this is exact, and its residuals are the integrator's.
pub const EXACT_SHARE: f64 = 1e-12;
/// Correlation is reported if it makes the errors this many times too small, and is this many of its own standard errors from 0.
const NOTABLE_INFLATION: f64 = 1.5;
const SIGNIFICANT: f64 = 3.0;
/// A value is on a bound within this share of its size or its range.
const ON_A_BOUND: f64 = 1e-9;
/// A longer list of names would hide the advice after it.
const MOST_NAMES: usize = 12;

/// One sensor's residuals, each over its noise.
pub struct Scatter<'s> {
    pub name: &'s str,
    pub count: usize,
    /// Their root mean square, if it has a noise.
    pub size: Option<f64>,
    pub autocorrelation: f64,
}

fn listed(names: &[&str]) -> String {
    let more = if names.len() > MOST_NAMES { format!(" and {} more", names.len() - MOST_NAMES) } else { String::new() };
    quoted(names.iter().copied().take(MOST_NAMES)) + &more
}

pub fn large_residuals(sensors: &[Scatter]) -> Option<String> {
    let sizes = sensors.iter().filter_map(|own| Some((own.name, own.size.filter(|size| *size > FAR_ABOVE_NOISE)?)));
    let (name, size) = sizes.max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some(format!(
        "the residuals of `{name}` are {} times its noise, so the standard errors are too small; the model may lack \
         something, the noise may be larger, or another guess may fit better",
        brief(size.round())
    ))
}

/// The mean of n readings with a correlation ρ from each to the next varies as that of n (1 - ρ) / (1 + ρ) independent ones.
pub fn correlated_residuals(sensors: &[Scatter]) -> Option<String> {
    let significant = sensors.iter().filter(|own| own.autocorrelation * (own.count as f64).sqrt() > SIGNIFICANT);
    let Scatter { name, count, autocorrelation, .. } =
        significant.max_by(|a, b| a.autocorrelation.total_cmp(&b.autocorrelation))?;
    let inflation = ((1.0 + autocorrelation) / (1.0 - autocorrelation)).min(*count as f64).sqrt();
    (inflation > NOTABLE_INFLATION).then(|| {
        format!(
            "the residuals of `{name}` are correlated from one reading to the next ({autocorrelation:.2}), so the standard errors \
             may be {inflation:.0} times too small; the model may lack something, or a disturbance may have acted"
        )
    })
}

pub fn on_bounds(model: &Model, plan: &Plan) -> Option<String> {
    let planned = model.variables.iter().zip(&plan.numbers[Layout::VARIABLES..]);
    let free = planned.filter(|(own, _)| !own.domain.is_discrete() && own.domain.min < own.domain.max);
    let held = free.filter(|&(own, &value)| {
        let slack = ON_A_BOUND * value.abs().min(own.domain.max - own.domain.min);
        value <= own.domain.min + slack || value >= own.domain.max - slack
    });
    let names: Vec<&str> = held.map(|(own, _)| own.name.as_str()).collect();
    (!names.is_empty()).then(|| {
        format!(
            "the fit has ended on a bound of {}, so the data would take it further and the standard errors do not hold; widen \
             the bound, or make the value a constant",
            listed(&names)
        )
    })
}

pub fn unfinished(outcome: Outcome) -> Option<String> {
    let warning = "the fit reached its limit of steps while it was still improving, so this may not be its optimum; \
                   --warm-start goes on from here";
    (outcome == Outcome::Finished(FitEnding::OutOfSteps)).then(|| warning.into())
}

/// Only a good fit at its optimum says anything about the data. Any other may have switched a part of the model off.
pub fn undetermined(resolution: &Resolution, names: &[&str], is_sound: bool) -> Vec<String> {
    let list = |unknowns: &[usize]| {
        (!unknowns.is_empty()).then(|| listed(&unknowns.iter().map(|&i| names[i]).collect::<Vec<_>>()))
    };
    if !is_sound {
        let all = list(&resolution.undetermined());
        let advice =
            "but the fit is poor or unfinished, so the data may not be to blame; try another guess, or narrower bounds";
        return all
            .map(|names| format!("at the values found, {names} have no effect or cannot be told apart, {advice}"))
            .into_iter()
            .collect();
    }
    let confounded = list(&resolution.confounded()).map(|names| {
        format!(
            "{names} cannot be told apart by these data, so other values fit as well; fix one of them, or measure more"
        )
    });
    let idle = list(&resolution.idle)
        .map(|names| format!("the data say nothing about {names}, so any other value fits as well"));
    confounded.into_iter().chain(idle).collect()
}
