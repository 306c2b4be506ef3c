//! The part of a report that shows a fit.

use super::{Chart, Page, Series};
use crate::error::brief;
use crate::solution::{Fit, FittedReading, Trajectories};

/// A table of more variables than this could not be read. `solution.json` has them all.
const MOST_CORRELATED: usize = 20;
const MOST_SENSORS: usize = 60;

/// `chart` draws a column of the trajectories, under a title.
pub fn add_fit(page: &mut Page, fit: &Fit, trajectories: &Trajectories, chart: impl Fn(usize, String) -> Chart) {
    let dots = |readings: &[FittedReading], value: fn(&FittedReading) -> f64| -> Vec<Series> {
        let of = |own: &[FittedReading]| {
            let (name, colour) = if trajectories.rows.len() == 1 { ("data", 1) } else { ("", own[0].scenario) };
            Series::scatter(name, colour, own.iter().map(|own| (own.time, value(own))).collect())
        };
        readings.chunk_by(|a, b| a.scenario == b.scenario).take(MOST_SENSORS).map(of).collect()
    };
    let (mut fits, mut residuals) = (Vec::new(), Vec::new());
    for (name, column, readings) in fit.series.iter().filter(|own| !own.2.is_empty()).take(MOST_SENSORS) {
        let mut own = chart(*column, name.clone());
        own.series.splice(0..0, dots(readings, |own| own.reading));
        let series = dots(readings, |own| own.residual);
        residuals.push(Chart {
            title: name.clone(),
            x_label: own.x_label.clone(),
            series,
            limits: vec![0.0],
            ..Chart::default()
        });
        fits.push(own);
    }
    page.charts("Data and fit", "Dots are readings, and lines are the model.", &fits);
    page.charts(
        "Residuals",
        "Each reading less the model's value. A pattern here shows something that the model lacks.",
        &residuals,
    );
    let sizes = fit
        .residuals
        .iter()
        .map(|(name, own)| vec![name.clone(), own.count.to_string(), brief(own.rms), brief(own.largest)]);
    page.table("Size of the residuals", &["Sensor", "Readings", "Root mean square", "Largest"], sizes);
    let header: Vec<&str> = ["Variable", "Standard error"]
        .into_iter()
        .chain(fit.correlations.keys().map(String::as_str).take(MOST_CORRELATED))
        .collect();
    let rows = fit.correlations.iter().zip(fit.standard_errors.values()).map(|((name, own), error)| {
        let correlations = own
            .values()
            .take(MOST_CORRELATED)
            .map(|value| value.map(|value| format!("{value:.3}")).unwrap_or_default());
        [name.clone(), error.map_or("not determined".into(), brief)].into_iter().chain(correlations).collect()
    });
    page.table("Standard errors and correlations", &header, rows);
}
