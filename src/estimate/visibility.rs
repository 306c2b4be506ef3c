//! Finds the entries of `[estimate]` that are not observable, by simulating a horizon with random inputs.

use super::RESOLVED;
use super::belief::clamped;
use super::image::SIGMA_REACH;
use super::observer::{Observer, Output};
use crate::error::quoted;
use crate::expr::{Binary, Id, Node};
use crate::model::{Estimated, Input, Model};
use crate::optim::{Random, Resolution};
use crate::sim::{Drive, Leg};
use nalgebra::{DMatrix, DVector, RowDVector};

/// The least steps of the trial, and the steps for each entry.
const LEAST_STEPS: usize = 20;
const STEPS_PER_ENTRY: usize = 2;
/// Each entry is moved by this share of its spread, and then by as much as that has grown to.
const NUDGE: f64 = 0.01;
/// A combination that nothing shows is harmless if less than this share of it is left at the end.
const LASTING: f64 = 0.5;
/// An entry whose whole spread moves the readings by less than this share of their noise is not seen.
const FAINT: f64 = 1e-6;
/// A sensor with no `noise` counts as having this share of its range, so that the integrator's error stays faint.
const EXACT: f64 = 1e-3;

/// A simulation with the Jacobian of its estimate along the first spreads.
struct Trial {
    estimate: DVector<f64>,
    jacobian: DMatrix<f64>,
    /// The first readings, and the Jacobian of each reading so far, over its noise.
    origins: Option<DVector<f64>>,
    rows: Vec<RowDVector<f64>>,
}

fn random_levels(model: &Model, random: &mut Random) -> Vec<Option<f64>> {
    let level = |input: &Input| {
        let (node, share) = (input.nodes.first()?, random.between(-0.25, 0.25));
        Some(node.nearest(node.guess + share * (node.max - node.min).min(4.0 * node.guess.abs().max(1.0))))
    };
    model.inputs.iter().map(level).collect()
}

impl Trial {
    fn read(&mut self, observer: &mut Observer, instant: &Leg) -> Option<()> {
        let mut image = |reach: f64| observer.image(instant, Output::Readings, (&self.estimate, &self.jacobian, reach));
        let near = image(NUDGE);
        // A threshold is flat nearby, and may still show what lies within the spread.
        let far = near.jacobian.row_iter().any(|row| row.norm() == 0.0).then(|| image(SIGMA_REACH));
        near.centre.iter().all(|value| value.is_finite()).then_some(())?;
        let origins = self.origins.get_or_insert_with(|| near.centre.clone());
        for (i, sensor) in observer.model().estimation.sensors.iter().enumerate() {
            let row = far.as_ref().filter(|_| near.jacobian.row(i).norm() == 0.0).unwrap_or(&near).jacobian.row(i);
            let range = (near.centre[i] - origins[i]).abs().max(row.norm()).max(RESOLVED * near.centre[i].abs());
            self.rows.push(row / sensor.noise.unwrap_or((EXACT * range).max(f64::MIN_POSITIVE)));
        }
        Some(())
    }

    /// `None` if it cannot be simulated.
    fn run(observer: &mut Observer, directions: &DMatrix<f64>) -> Option<Trial> {
        let (problem, mut random) = (observer.problem.clone(), Random::new(0));
        let (model, (mut snapshot, first)) = (problem.model(), observer.start());
        // Off the file's values, which are often 0 and then hide what multiplies them.
        let offset = directions * DVector::from_fn(directions.ncols(), |_, _| random.between(0.1, 0.3));
        let estimate = clamped(&(first + offset), &observer.unknowns.bounds);
        let sizes: Vec<f64> = directions.row_iter().zip(&estimate).map(|(row, at)| row.norm().max(at.abs())).collect();
        observer.scale_tolerances(&sizes);
        let mut trial = Trial { estimate, jacobian: directions.clone(), origins: None, rows: Vec::new() };
        let span = model.end.guess() - model.start + observer.unknowns.longest_delay();
        let (steps, mut plan) = (LEAST_STEPS.max(STEPS_PER_ENTRY * directions.ncols()), model.guess());
        let ticks = model.hybrid.timers.iter().map(|timer| timer.every.min(span / 4.0));
        let length = ticks.fold(span / steps as f64, f64::max);
        for step in 1..=steps {
            let drive = Drive { plan: &plan, held: &random_levels(model, &mut random) };
            trial.read(observer, &observer.instant(&snapshot, drive))?;
            let leg = observer.leg(&snapshot, drive, model.start + step as f64 * length);
            let moved = observer.image(&leg, Output::Estimate, (&trial.estimate, &trial.jacobian, NUDGE));
            moved.centre.iter().all(|value| value.is_finite()).then_some(())?;
            observer.follow(&leg, &trial.estimate, &mut snapshot);
            (trial.estimate, trial.jacobian) = (clamped(&moved.centre, &observer.unknowns.bounds), moved.jacobian);
            for input in &model.inputs {
                plan.numbers[input.times.clone()].iter_mut().for_each(|time| *time += length);
            }
        }
        Some(trial)
    }

    /// Whether a sensor that switches or saturates has been flat throughout. The real plant may well go where it is not.
    fn is_inconclusive(&self, model: &Model) -> bool {
        let (sensors, graph) = (&model.estimation.sensors, &model.graph);
        let has_flats = |id: Id| {
            use Binary::{AtMost, Less, Max, Min};
            matches!(graph.node(id), Node::Held(..) | Node::Stair(..) | Node::Binary(Less | AtMost | Min | Max, ..))
        };
        sensors.iter().enumerate().any(|(index, sensor)| {
            self.rows.iter().skip(index).step_by(sensors.len()).all(|row| row.norm() == 0.0)
                && graph.depends(&[model.outputs.readings[sensor.reading].1], has_flats)
        })
    }

    /// The rank of the readings' Jacobian, which does not depend on the size of a row. Rows are made alike in size, since
    /// the late readings of an unstable plant would drown the early ones.
    fn resolution(&self) -> Resolution {
        let mut seen = DMatrix::from_rows(&self.rows);
        seen.column_iter_mut().filter(|column| column.norm() < FAINT).for_each(|mut column| column.fill(0.0));
        seen.row_iter_mut().for_each(|mut row| row /= row.norm().max(1.0));
        Resolution::of(&seen)
    }
}

/// The warnings. `None` if the trial cannot be simulated or shows nothing, since the real plant may never be there.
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
    let directions = observer.unknowns.lasting_directions(model, size);
    let trial = Trial::run(observer, &directions).filter(|trial| !trial.is_inconclusive(model))?;
    let mut resolution = trial.resolution();
    let weights = directions.map(f64::abs).column_sum().map(|spread| if spread > 0.0 { spread.recip() } else { 0.0 });
    let lasts = |direction: &DVector<f64>| {
        (&trial.jacobian * direction).component_mul(&weights).amax() > LASTING * direction.amax()
    };
    resolution.blind.retain(|(_, direction)| lasts(direction));
    let list = |entries: &[usize]| (!entries.is_empty()).then(|| quoted(entries.iter().map(|&i| names[i])));
    let alone = list(&resolution.idle).map(|names| {
        format!("{names} in [estimate] cannot be seen from the measurements, which will not correct that")
    });
    let together = list(&resolution.confounded())
        .map(|names| format!("{names} in [estimate] cannot be seen apart from each other in the measurements"));
    Some(alone.into_iter().chain(together).collect())
}
