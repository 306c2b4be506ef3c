//! From one point of the ranges up to the nearest peak of one score, by MADS.

use super::probe::Probe;
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::Range;
use crate::optim;
use crate::optim::{
    Axis, Blackbox, Budgeted, Composite, Evaluation, Memory, Purpose, Restarts, Search, Settings, Space, Structure,
};

/// The first frame and the last, as shares of each range.
const FIRST_FRAME: f64 = 0.02;
const LAST_FRAME: f64 = 1e-4;
/// The gain that is no longer pursued, as a share of the score's size and spread.
const PRECISION: f64 = 1e-9;
const SIMULATIONS_PER_RANGE: u64 = 300;
/// Where each range is tried alone, as shares of it, and how often that is repeated.
const SCAN: [f64; 5] = [0.0, 0.25, 0.5, 0.75, 1.0];
const MOST_SCANS: usize = 4;
/// A scan's gain counts from this share of the score's spread on. Less could be the integrator's error.
const LEAST_SCAN_GAIN: f64 = 1e-6;

#[derive(Clone)]
pub struct Peak {
    pub point: Vec<f64>,
    pub value: f64,
}

/// One score, as the cost of a minimisation.
struct NegatedScore<'s, 'p> {
    probe: &'s mut Probe<'p>,
    score: usize,
    structure: Structure,
    /// The first point that could not be simulated, which is worse than any peak.
    failure: Option<Vec<f64>>,
}

impl Blackbox for NegatedScore<'_, '_> {
    fn structure(&self) -> &Structure {
        &self.structure
    }

    fn evaluate(&mut self, points: &[Vec<f64>], _: Purpose, _: &Halt) -> Vec<Evaluation> {
        let Ok(all) = self.probe.score(points) else { return vec![Evaluation::failed(false); points.len()] };
        let judge = |(scores, point): (Option<Vec<f64>>, &Vec<f64>)| match scores.map(|scores| -scores[self.score]) {
            Some(cost) => Evaluation { cost, violation: 0.0, extreme: 0.0, rows: vec![cost], simulated: true },
            None => {
                self.failure.get_or_insert_with(|| point.clone());
                Evaluation::failed(true)
            }
        };
        all.into_iter().zip(points).map(judge).collect()
    }

    fn work(&self) -> f64 {
        0.0
    }
}

/// `spread` is about how much the score varies. A point that fails has an infinite value.
pub fn climb(probe: &mut Probe, (score, spread): (usize, f64), start: Peak) -> Budgeted<Peak> {
    let axis = |range: &Range| {
        Axis::scaled(range.min, range.max, range.min, (range.max - range.min).max(f64::MIN_POSITIVE), false)
    };
    let (space, halt) = (Space { axes: probe.ranges.iter().map(axis).collect() }, probe.halt.clone());
    let is_expensive = probe.model().external.is_some();
    let settings = Settings {
        max_simulations: SIMULATIONS_PER_RANGE * (space.axes.len() as u64 + 1),
        initial_frame: FIRST_FRAME,
        min_frame: LAST_FRAME,
        searches: vec![Search::Model],
        restarts: Restarts::NONE,
        precision: PRECISION,
        least_cost: spread,
        least_gain: PRECISION * spread,
        is_real_time: true,
        ..Settings::default()
    };
    let structure = Structure {
        costs: vec![Composite { total: vec![(0, 1.0)], kinks: Vec::new() }],
        batch: if is_expensive { 1 } else { (LANES / probe.bases()).max(1) },
        is_expensive,
        ..Structure::default()
    };
    let mut negated = NegatedScore { probe, score, structure, failure: None };
    let best = optim::run(&mut negated, (&space, &start.point), &settings, Memory::default(), &halt, &mut |_| {}).best;
    halt.reason().map_or(Ok(()), Err)?;
    let top = best.map(|(point, result)| Peak { point, value: -result.cost }).filter(|top| top.value > start.value);
    Ok(negated.failure.map(|point| Peak { point, value: f64::INFINITY }).or(top).unwrap_or(start))
}

/// Moves each range alone across its width, and then all whose moves paid together. That leaves a corner for a better one.
pub fn scan(probe: &mut Probe, score @ (index, spread): (usize, f64), mut peak: Peak) -> Budgeted<Peak> {
    if peak.point.len() <= 1 {
        return Ok(peak);
    }
    for _ in 0..MOST_SCANS {
        let mut points = Vec::new();
        for (axis, range) in probe.ranges.iter().enumerate() {
            points.extend(SCAN.map(|share| {
                let mut point = peak.point.clone();
                point[axis] = (1.0 - share) * range.min + share * range.max;
                point
            }));
        }
        let value = |scores: Option<Vec<f64>>| scores.map_or(f64::INFINITY, |scores| scores[index]);
        let tried: Vec<Peak> = probe
            .score(&points)?
            .into_iter()
            .zip(points)
            .map(|(scores, point)| Peak { point, value: value(scores) })
            .collect();
        let highest = |peaks: &[Peak]| {
            peaks
                .iter()
                .filter(|own| own.value > peak.value + LEAST_SCAN_GAIN * spread)
                .max_by(|a, b| a.value.total_cmp(&b.value))
                .cloned()
        };
        let Some(alone) = highest(&tried) else { break };
        let moved = |(axis, own): (usize, &[Peak])| highest(own).map_or(peak.point[axis], |best| best.point[axis]);
        let point: Vec<f64> = tried.chunks(SCAN.len()).enumerate().map(moved).collect();
        let together = Peak { value: value(probe.score(std::slice::from_ref(&point))?.remove(0)), point };
        peak = if together.value > alone.value { together } else { alone };
        if peak.value == f64::INFINITY {
            break;
        }
        peak = climb(probe, score, peak)?;
    }
    Ok(peak)
}
