//! How well a plan fits the data, and how well the data determine its variables.

use super::comparison::{Comparison, bounds};
use super::readings::{Reading, data_size, readings};
use crate::error::{brief, quoted};
use crate::model::{Layout, Model, Plan};
use crate::optim::{LeastSquares, Resolution};
use crate::sim::BatchSimulator;
use crate::solution::{Fit, FittedReading, ResidualSize, Solution};
use nalgebra::DMatrix;

/// Residuals are not explained by a sensor's noise if their root mean square is this many times that.
pub const FAR_ABOVE_NOISE: f64 = 3.0;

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

fn warn_of_large_residuals(model: &Model, fit: &Fit, warnings: &mut Vec<String>) {
    let ratios =
        model.estimation.sensors.iter().filter_map(|own| Some((own, fit.residuals.get(&own.name)?.rms / own.noise?)));
    let worst = ratios.filter(|(_, ratio)| *ratio > FAR_ABOVE_NOISE).max_by(|a, b| a.1.total_cmp(&b.1));
    warnings.extend(worst.map(|(sensor, ratio)| {
        format!(
            "the residuals of `{}` are {} times its noise, so the standard errors are too small; the model may lack \
             something, the noise may be larger, or another guess may fit better",
            sensor.name,
            brief(ratio.round())
        )
    }));
}

/// Does nothing where there are no data.
pub fn describe_fit(batch: &mut BatchSimulator, plan: &Plan, solution: &mut Solution) -> Option<()> {
    let (model, halt) = (&batch.compiled.model, batch.halt().clone());
    let data = model.estimation.data.as_ref()?;
    restore_clocks(model, solution);
    let (bounds, mut comparison) = (bounds(model, plan), Comparison::new(batch, plan, &halt, u64::MAX));
    let mut residuals = |points: &[Vec<f64>]| comparison.residuals(points, None);
    let mut fitter = LeastSquares::new(&mut residuals, bounds.clone(), data_size(model));
    let at = fitter.rank(&[plan.numbers[Layout::VARIABLES..][..bounds.len()].to_vec()]).ok()?.pop()?;
    let series =
        model.estimation.sensors.iter().map(|sensor| (sensor.name.clone(), sensor.column, Vec::new())).collect();
    let mut fit = Fit { series, ..Fit::default() };
    for (Reading { sensor, scenario, time, value, noise }, weighted) in readings(model).zip(&at.residuals) {
        let (time, residual) = (time + data.experiment(scenario).offset, -weighted * noise.unwrap_or(1.0));
        fit.series[sensor].2.push(FittedReading { scenario, time, reading: value, residual });
    }
    for (name, _, own) in fit.series.iter().filter(|own| !own.2.is_empty()) {
        let (squares, largest) = own
            .iter()
            .fold((0.0, 0.0f64), |(sum, most), own| (sum + own.residual.powi(2), most.max(own.residual.abs())));
        fit.residuals
            .insert(name.clone(), ResidualSize { count: own.len(), rms: (squares / own.len() as f64).sqrt(), largest });
    }
    warn_of_large_residuals(model, &fit, &mut solution.warnings);
    let free: Vec<usize> = (0..bounds.len()).filter(|&i| bounds[i].0 < bounds[i].1).collect();
    if let Ok(jacobian) = fitter.jacobian(&at).map(|jacobian| jacobian.select_columns(&free)) {
        let unweighted: Vec<usize> =
            readings(model).enumerate().filter(|(_, own)| own.noise.is_none()).map(|own| own.0).collect();
        let names: Vec<&str> = free.iter().map(|&i| model.variables[i].name.as_str()).collect();
        add_errors(&mut fit, &names, (&jacobian, &at.residuals, &unweighted), &mut solution.warnings);
    }
    solution.fit = Some(fit);
    Some(())
}

/// The rows in `unweighted` have no known noise, so their variance is taken from their residuals.
fn add_errors(
    fit: &mut Fit,
    names: &[&str],
    (jacobian, residuals, unweighted): (&DMatrix<f64>, &[f64], &[usize]),
    warnings: &mut Vec<String>,
) {
    let resolution = Resolution::of(jacobian);
    let (inverse, confounded) = (&resolution.inverse, resolution.confounded());
    let mut covariance = inverse.clone();
    if !unweighted.is_empty() {
        let rows = jacobian.select_rows(unweighted);
        let share = inverse * rows.tr_mul(&rows);
        let freedom = unweighted.len() as f64 - share.trace();
        let variance = if freedom > 0.5 {
            unweighted.iter().map(|&row| residuals[row].powi(2)).sum::<f64>() / freedom
        } else {
            f64::NAN
        };
        covariance =
            (inverse - &share * inverse) * f64::from(unweighted.len() < residuals.len()) + share * inverse * variance;
    }
    let error = |i: usize| {
        Some(covariance[(i, i)].sqrt())
            .filter(|error| error.is_finite() && !confounded.contains(&i) && !resolution.idle.contains(&i))
    };
    for (i, name) in names.iter().enumerate() {
        let correlation = |j: usize| {
            Some((covariance[(i, j)] / (error(i)? * error(j)?)).clamp(-1.0, 1.0)).filter(|value| value.is_finite())
        };
        fit.standard_errors.insert(name.to_string(), error(i));
        fit.correlations.insert(
            name.to_string(),
            names.iter().enumerate().map(|(j, other)| (other.to_string(), correlation(j))).collect(),
        );
    }
    let list = |unknowns: &[usize]| (!unknowns.is_empty()).then(|| quoted(unknowns.iter().map(|&i| names[i])));
    warnings.extend(list(&confounded).map(|names| {
        format!(
            "{names} cannot be told apart by these data, so other values fit as well; fix one of them, or measure more"
        )
    }));
    warnings.extend(
        list(&resolution.idle)
            .map(|names| format!("the data say nothing about {names}, whose values cannot be told apart")),
    );
}
