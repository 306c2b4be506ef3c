//! How well a plan fits the data, and how well the data determine its variables.

use super::comparison::{Comparison, Part};
use super::doubts::{self, EXACT_SHARE, POOR_SHARE, Scatter};
use super::readings::{data_size, readings};
use super::search::Outcome;
use crate::halt::Halt;
use crate::model::{Layout, Model, Plan};
use crate::optim::{self, FitEnding, LeastSquares, Resolution};
use crate::sim::BatchSimulator;
use crate::solution::{Fit, FittedReading, ResidualSize, Solution};
use indexmap::IndexMap;
use nalgebra::DMatrix;
use std::time::Duration;

/// After a halt, the Jacobian for the standard errors may take this long.
const GRACE: Duration = Duration::from_secs(2);
/// A combination of the variables is resolved if its effect is this many times the error of the differences. Their normal matrix
/// shows no less than `LEAST_EFFECT`.
const EFFECT_PER_ERROR: f64 = 10.0;
const LEAST_EFFECT: f64 = 1e-6;

/// Puts each experiment's results back on the clock of its own log.
fn restore_clocks(model: &Model, solution: &mut Solution) {
    let offset = |scenario: usize| model.estimation.data.as_ref().map_or(0.0, |data| data.experiment(scenario).offset);
    let trajectories = &mut solution.details.trajectories;
    for (scenario, rows) in trajectories.rows.values_mut().enumerate() {
        rows.iter_mut().for_each(|row| row[0] += offset(scenario));
    }
    trajectories.overlays.iter_mut().flat_map(|own| &mut own.points).for_each(|point| point.0 += offset(0));
    solution.scenarios.values_mut().enumerate().for_each(|(scenario, own)| own.final_time += offset(scenario));
}

/// The variables as a closed loop takes them, with the mean of those that each experiment has of its own.
pub fn shared_values(model: &Model, values: &IndexMap<String, f64>) -> IndexMap<String, f64> {
    let mut shared = IndexMap::new();
    for (variable, value) in model.variables.iter().filter_map(|own| Some((own, values.get(&own.name)?))) {
        let (name, count) =
            variable.experiment.as_ref().map_or((&variable.name, 1), |own| (&own.0, model.layout.scenarios));
        *shared.entry(name.clone()).or_default() += value / count as f64;
    }
    shared
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|own| own * own).sum::<f64>() / count).sqrt()
}

/// Of each residual with the one before it in its experiment.
fn autocorrelation(readings: &[FittedReading], weighted: &[f64]) -> f64 {
    let pairs = (1..weighted.len()).filter(|&at| readings[at].scenario == readings[at - 1].scenario);
    let products: f64 = pairs.map(|at| weighted[at] * weighted[at - 1]).sum();
    products / weighted.iter().map(|own| own * own).sum::<f64>().max(f64::MIN_POSITIVE)
}

/// Fills in all that the residuals alone say. Returns how each sensor's scatter, and the rows that have no noise.
fn add_residuals<'m>(model: &'m Model, at: &optim::Fit, fit: &mut Fit) -> (Vec<Scatter<'m>>, Vec<usize>) {
    let (sensors, mut unweighted, mut row) = (&model.estimation.sensors, Vec::new(), 0);
    let mut weighted = vec![Vec::new(); sensors.len()];
    fit.series = sensors.iter().map(|sensor| (sensor.name.clone(), sensor.column, Vec::new())).collect();
    for own in readings(model) {
        let offset = model.estimation.data.as_ref().map_or(0.0, |data| data.experiment(own.scenario).offset);
        let residual = -at.values()[row] * own.noise.unwrap_or(1.0);
        fit.series[own.sensor].2.push(FittedReading {
            scenario: own.scenario,
            time: own.time + offset,
            reading: own.value,
            residual,
        });
        weighted[own.sensor].push(at.residuals[row]);
        unweighted.extend((own.noise.is_none() && !own.has_varying_noise).then_some(row));
        row += own.rows();
    }
    let mut scatters = Vec::new();
    for ((sensor, (name, _, own)), weighted) in
        sensors.iter().zip(&fit.series).zip(weighted).filter(|all| !all.1.is_empty())
    {
        let (count, autocorrelation) = (own.len(), autocorrelation(own, &weighted));
        let (rms, largest) = (
            root_mean_square(own.iter().map(|own| own.residual)),
            own.iter().map(|own| own.residual.abs()).fold(0.0, f64::max),
        );
        fit.residuals.insert(name.clone(), ResidualSize { count, rms, largest, autocorrelation });
        let linear = |own: &FittedReading| {
            if sensor.is_logarithmic { own.reading * (-own.residual).exp_m1() } else { own.residual }
        };
        let noise =
            sensor.noise.filter(|_| !sensor.is_logarithmic).unwrap_or_else(|| root_mean_square(own.iter().map(linear)));
        fit.noises.extend((noise > 0.0).then(|| (name.clone(), noise)));
        let size =
            (sensor.noise.is_some() || sensor.varying_noise.is_some()).then(|| root_mean_square(weighted.into_iter()));
        scatters.push(Scatter { name: &sensor.name, count, size, autocorrelation });
    }
    (scatters, unweighted)
}

/// What looks undetermined may only be weakly so, if the differences are exact enough to tell.
fn resolution(fitter: &mut LeastSquares, at: &optim::Fit, (jacobian, free): (&DMatrix<f64>, &[usize])) -> Resolution {
    let coarse = Resolution::of(jacobian);
    let Some(second) = (!coarse.blind.is_empty()).then(|| fitter.second_jacobian(at).ok()).flatten() else {
        return coarse;
    };
    let error =
        |(own, &i): (usize, &usize)| (jacobian.column(own) - second.column(i)).norm() / jacobian.column(own).norm();
    let largest = free.iter().enumerate().map(error).fold(0.0, f64::max);
    Resolution::within(jacobian, (EFFECT_PER_ERROR * largest).clamp(LEAST_EFFECT, Resolution::LEAST_EFFECT))
}

/// Does nothing where there are no data. `outcome` is that of the search that found the plan, if there was one.
pub fn describe_fit(
    batch: &mut BatchSimulator,
    plan: &Plan,
    outcome: Option<Outcome>,
    solution: &mut Solution,
) -> Option<()> {
    let (model, halt) = (&batch.compiled.model, batch.halt().with_grace(GRACE));
    model.estimation.data.as_ref()?;
    restore_clocks(model, solution);
    let (whole, mut comparison) = (Part::new(model, 1.0), Comparison::new(batch, plan, Halt::default(), u64::MAX));
    // The residuals are part of the result, however late it is.
    let mut values = |points: &[Vec<f64>]| comparison.values(points, &whole).inspect(|_| comparison.obey(halt.clone()));
    let mut fitter = LeastSquares::new(&mut values, whole.structure(model, plan), data_size(model));
    let at = fitter.fit_at(&plan.numbers[Layout::VARIABLES..][..model.variables.len()]).ok()??;
    let (mut fit, warnings, unexplained) = (Fit::default(), &mut solution.warnings, fitter.unexplained(&at));
    let (scatters, unweighted) = add_residuals(model, &at, &mut fit);
    warnings.extend(doubts::large_residuals(&scatters));
    if let Some(outcome) = outcome {
        warnings.extend(doubts::correlated_residuals(&scatters).filter(|_| unexplained > EXACT_SHARE));
        warnings.extend(doubts::on_bounds(model, plan).into_iter().chain(doubts::unfinished(outcome)));
    }
    let free = fitter.free();
    if let Ok(jacobian) = fitter.jacobian(&at).map(|jacobian| jacobian.select_columns(&free)) {
        let resolution = resolution(&mut fitter, &at, (&jacobian, &free));
        let names: Vec<&str> = free.iter().map(|&i| model.variables[i].name.as_str()).collect();
        let unit = |&i: &usize| if fitter.parameters[i].is_logarithm { at.point[i].exp() } else { 1.0 };
        let covariance = covariance(&resolution, (&jacobian, &at.residuals, &unweighted));
        add_errors(&mut fit, (&names, &free.iter().map(unit).collect::<Vec<f64>>()), &resolution, &covariance);
        let is_finished = !matches!(outcome, Some(Outcome::Stopped(_) | Outcome::Finished(FitEnding::OutOfSteps)));
        let is_explained = unexplained <= POOR_SHARE
            || scatters.iter().all(|own| own.size.is_some_and(|size| size <= doubts::FAR_ABOVE_NOISE));
        warnings.extend(doubts::undetermined(&resolution, &names, is_finished && is_explained));
    }
    solution.fit = Some(fit);
    Some(())
}

/// The rows in `unweighted` have no known noise, so their variance is taken from their residuals.
fn covariance(
    resolution: &Resolution,
    (jacobian, residuals, unweighted): (&DMatrix<f64>, &[f64], &[usize]),
) -> DMatrix<f64> {
    let inverse = &resolution.inverse;
    if unweighted.is_empty() {
        return inverse.clone();
    }
    let rows = jacobian.select_rows(unweighted);
    let share = inverse * rows.tr_mul(&rows);
    let freedom = unweighted.len() as f64 - share.trace();
    let variance = if freedom > 0.5 {
        unweighted.iter().map(|&row| residuals[row].powi(2)).sum::<f64>() / freedom
    } else {
        f64::NAN
    };
    match unweighted.len() < residuals.len() {
        true => inverse + share * inverse * (variance - 1.0),
        false => inverse * variance,
    }
}

/// Each variable has a name, and the size in the user's units of one unit of what was searched.
fn add_errors(fit: &mut Fit, (names, units): (&[&str], &[f64]), resolution: &Resolution, covariance: &DMatrix<f64>) {
    let undetermined = resolution.undetermined();
    let errors: Vec<Option<f64>> = (0..names.len())
        .map(|i| Some(covariance[(i, i)].sqrt()).filter(|error| error.is_finite() && !undetermined.contains(&i)))
        .collect();
    for (i, name) in names.iter().enumerate() {
        let correlation = |j: usize| {
            Some((covariance[(i, j)] / (errors[i]? * errors[j]?)).clamp(-1.0, 1.0)).filter(|value| value.is_finite())
        };
        fit.standard_errors.insert(name.to_string(), errors[i].map(|error| error * units[i]));
        fit.correlations.insert(
            name.to_string(),
            names.iter().enumerate().map(|(j, other)| (other.to_string(), correlation(j))).collect(),
        );
    }
}
