//! Finds the entries of `[estimate]` that the measurements cannot show, by simulating a horizon with random inputs.

use super::belief::clamped;
use super::observer::{Drive, Observer, Output};
use crate::error::quoted;
use crate::model::{Estimated, Input};
use crate::optim::{Random, Resolution};
use nalgebra::DMatrix;

/// The least steps of the trial, and the steps for each entry.
const STEPS: (usize, usize) = (20, 2);
/// Each entry is moved by this share of its spread, and then by as much as that has grown to.
const NUDGE: f64 = 0.01;
/// A combination that nothing shows is harmless if less than this share of it is left at the end.
const LASTING: f64 = 0.5;
/// An entry whose whole spread moves the readings by less than this share of their noise is not seen.
const FAINT: f64 = 1e-6;

/// `None` if the trial cannot be simulated, since the real plant may never be there.
pub fn unseen(observer: &mut Observer) -> Option<Vec<String>> {
    let problem = observer.problem.clone();
    let (model, span) = (problem.model(), problem.model().end.guess() - problem.model().start);
    let size = |own: &Estimated| own.spread.max(own.drift * span.sqrt());
    let names: Vec<&str> =
        model.estimation.estimated.iter().filter(|own| size(own) > 0.0).map(|own| own.name.as_str()).collect();
    if names.is_empty() {
        return Some(vec![
            "nothing in [estimate] has a `spread` or a `drift`, so the measurements cannot correct the model".into(),
        ]);
    }
    let (first, steps) = (observer.directions(size), STEPS.0.max(STEPS.1 * names.len()));
    // Off the file's values, which are often 0 and then hide what multiplies them.
    let mut random = Random::new(0);
    let offset = &first * DMatrix::from_fn(names.len(), 1, |_, _| random.between(0.1, 0.3));
    let (mut estimate, mut jacobian) =
        (clamped(&(observer.first_estimate() + offset.column(0)), &observer.bounds), first.clone());
    let (mut past, mut plan, mut rows) = (model.guess(), model.guess(), Vec::new());
    let length = (span / steps as f64)
        .max(model.hybrid.timers.iter().map(|timer| timer.every.min(span / 4.0)).fold(0.0, f64::max));
    for step in 0..steps {
        let level = |input: &Input| {
            let (node, share) = (&input.nodes[0], random.between(-0.25, 0.25));
            Some(node.nearest(node.guess + share * (node.max - node.min).min(4.0 * node.guess.abs().max(1.0))))
        };
        let (held, from): (Vec<Option<f64>>, _) =
            (model.inputs.iter().map(level).collect(), model.start + step as f64 * length);
        for input in &model.inputs {
            plan.numbers[input.times.clone()].iter_mut().for_each(|time| *time += if step > 0 { length } else { 0.0 });
        }
        let drive = Drive { plan: &plan, held: Some(&held) };
        let (instant, leg) =
            (observer.leg(&past, drive, (from, from)), observer.leg(&past, drive, (from, from + length)));
        let seen = observer.image(&instant, Output::Readings, (&estimate, &jacobian, NUDGE));
        let noise = |sensor: usize| {
            model.estimation.sensors[sensor].noise.unwrap_or(1e-3 * seen.centre[sensor].abs().max(1e-3))
        };
        rows.extend(seen.jacobian.row_iter().enumerate().map(|(sensor, row)| row / noise(sensor)));
        let moved = observer.image(&leg, Output::Estimate, (&estimate, &jacobian, NUDGE));
        moved.centre.iter().chain(&seen.centre).all(|value| value.is_finite()).then_some(())?;
        observer.remember(&leg, &estimate, &mut past);
        (estimate, jacobian) = (clamped(&moved.centre, &observer.bounds), moved.jacobian);
    }
    let mut seen = DMatrix::from_rows(&rows);
    seen.column_iter_mut().filter(|column| column.norm() < FAINT).for_each(|mut column| column.fill(0.0));
    let mut resolution = Resolution::of(&seen);
    let spreads = first.map(f64::abs).column_sum().map(|spread| if spread > 0.0 { spread.recip() } else { 0.0 });
    resolution
        .blind
        .retain(|(_, direction)| (&jacobian * direction).component_mul(&spreads).norm() > LASTING * direction.norm());
    let list = |entries: &[usize]| (!entries.is_empty()).then(|| quoted(entries.iter().map(|&i| names[i])));
    let alone = list(&resolution.idle).map(|names| {
        format!("{names} in [estimate] cannot be seen from the measurements, which will not correct that")
    });
    let together = list(&resolution.confounded())
        .map(|names| format!("{names} in [estimate] cannot be seen apart from each other in the measurements"));
    Some(alone.into_iter().chain(together).collect())
}
