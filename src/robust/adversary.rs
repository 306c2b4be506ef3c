//! Searches the ranges for a plan's worst cost, and for the worst value of each constraint.

use super::climb::{Peak, climb, scan};
use super::probe::{Probe, enforced};
use crate::model::{Constraint, Range};
use crate::optim::{Budgeted, Random};

/// The points that a search begins with, and how many of them are corners. Up to that many, all corners are among them.
const SPREAD_POINTS: usize = 96;
const CORNERS: usize = 32;
/// The points of the independent sample.
const SAMPLE: usize = 1024;
/// Of one score: the highest points that are looked at, and the most that are climbed from.
const CANDIDATES: usize = 64;
const MOST_CLIMBS: usize = 6;
/// A point is on the slope of a higher one within this many spacings of the sample, or at most this share of the ranges.
const NEIGHBOURHOOD: (f64, f64) = (2.5, 0.3);
/// The highest point, and any other, is climbed from if it is within this many spreads of what would matter.
const WITHIN_REACH: (f64, f64) = (3.0, 0.25);
/// A cost counts as worse from this share of its size on, plus this much.
const WORSE: (f64, f64) = (2e-6, 1e-10);
/// A constraint counts as broken from this share of its tolerance on, since the final check may find a little more.
const BROKEN: f64 = 0.8;
/// A case matters while it is within this share of a score's spread from the worst, or from the limit.
const MATTERS: f64 = 1e-3;
/// Points within this share of the ranges are one.
const SAME_POINT: f64 = 1e-5;

#[derive(Default)]
pub struct Findings {
    /// The points that are worse than the plan was made for, and the constraints that they break.
    pub breaches: Vec<Vec<f64>>,
    pub broken: Vec<String>,
    /// The highest peak of each score that was not among the cases.
    pub peaks: Vec<Vec<f64>>,
    /// For each case after the nominal one, whether it holds the plan back.
    pub matters: Vec<bool>,
    /// The highest cost that was found, to be minimised.
    pub cost: f64,
    /// The independent sample, if the search found nothing and so got that far.
    pub sample: Vec<Vec<f64>>,
}

pub struct Adversary {
    random: Random,
    /// The constraints that are held to less than their tolerance, with that limit.
    pub narrowed: Vec<(String, f64)>,
}

fn distance(ranges: &[Range], a: &[f64], b: &[f64]) -> f64 {
    ranges
        .iter()
        .zip(a.iter().zip(b))
        .fold(0.0, |most, (range, (a, b))| most.max((a - b).abs() / (range.max - range.min)))
}

/// The highest of some points that have no higher one nearby, from the top down.
fn hilltops(ranges: &[Range], points: &[Vec<f64>], values: &[f64]) -> Vec<Peak> {
    let mut order: Vec<usize> = (0..points.len()).collect();
    order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    let radius = (NEIGHBOURHOOD.0 * (points.len() as f64).powf(-1.0 / ranges.len() as f64)).min(NEIGHBOURHOOD.1);
    let is_top = |&rank: &usize| {
        order[..rank].iter().all(|&higher| distance(ranges, &points[higher], &points[order[rank]]) > radius)
    };
    let tops = (0..order.len().min(CANDIDATES)).filter(is_top).take(MOST_CLIMBS);
    tops.map(|rank| Peak { point: points[order[rank]].clone(), value: values[order[rank]] }).collect()
}

impl Adversary {
    pub fn new(seed: u64) -> Adversary {
        Adversary { random: Random::new(seed), narrowed: Vec::new() }
    }

    /// A Latin hypercube and some corners. Every other point of a range that spans decades is even in its logarithm.
    fn spread(&mut self, ranges: &[Range]) -> Vec<Vec<f64>> {
        let corners = if ranges.len() <= CORNERS.ilog2() as usize { 1 << ranges.len() } else { CORNERS };
        let mut points = vec![Vec::new(); SPREAD_POINTS + corners];
        for (axis, &Range { min, max, .. }) in ranges.iter().enumerate() {
            let mut cells: Vec<usize> = (0..SPREAD_POINTS).collect();
            self.random.shuffle(&mut cells);
            for (point, cell) in points.iter_mut().zip(cells) {
                let share = (cell as f64 + self.random.uniform()) / SPREAD_POINTS as f64;
                let is_logarithmic = min > 0.0 && max > 30.0 * min && cell % 2 == 0;
                point.push(
                    if is_logarithmic { min * (max / min).powf(share) } else { min + share * (max - min) }.min(max),
                );
            }
            for (number, point) in points[SPREAD_POINTS..].iter_mut().enumerate() {
                let is_high =
                    if axis < corners.ilog2() as usize { number >> axis & 1 == 1 } else { self.random.sign() > 0.0 };
                point.push(if is_high { max } else { min });
            }
        }
        points
    }

    /// Searches, and if that finds nothing worse than the cases, starts again from an independent sample.
    pub fn attack(&mut self, probe: &mut Probe) -> Budgeted<Findings> {
        let points = self.spread(&probe.ranges);
        let searched = self.search(probe, points, true)?;
        if !searched.breaches.is_empty() {
            return Ok(searched);
        }
        let mut point = |_| probe.ranges.iter().map(|range| self.random.between(range.min, range.max)).collect();
        let sample: Vec<Vec<f64>> = (0..SAMPLE).map(&mut point).collect();
        let sampled = self.search(probe, sample.clone(), false)?;
        let peaks = [searched.peaks, sampled.breaches.clone()].concat();
        Ok(Findings { peaks, cost: sampled.cost.max(searched.cost), sample, ..sampled })
    }

    /// Unless it `is_first`, only the hills on which no case stands are climbed.
    fn search(&self, probe: &mut Probe, others: Vec<Vec<f64>>, is_first: bool) -> Budgeted<Findings> {
        let (cases, model, ranges) = (probe.posed(), probe.model(), probe.ranges.clone());
        let points = [&cases[..], &others].concat();
        let scores = probe.score(&points)?;
        let mut findings = Findings { matters: vec![false; cases.len() - 1], ..Findings::default() };
        let is_new =
            |point: &[f64], known: &[Vec<f64>]| known.iter().all(|other| distance(&ranges, point, other) > SAME_POINT);
        let tolerance = |own: &Constraint| {
            self.narrowed.iter().find(|other| other.0 == own.name).map_or(own.tolerance, |other| 2.0 * other.1)
        };
        for (index, constraint) in [None].into_iter().chain(enforced(model).map(Some)).enumerate() {
            let values: Vec<f64> =
                scores.iter().map(|own| own.as_ref().map_or(f64::INFINITY, |own| own[index])).collect();
            let finite = || values.iter().copied().filter(|value| value.abs() < f64::MAX);
            let spread = (finite().fold(f64::MIN, f64::max) - finite().fold(f64::MAX, f64::min)).clamp(0.0, f64::MAX);
            let held = values[..cases.len()].iter().copied().filter(|value| value.is_finite()).fold(f64::MIN, f64::max);
            let (level, bar) = match constraint.map(tolerance) {
                None => (held, held + WORSE.0 * held.abs() + WORSE.1),
                Some(limit) => (held.max(0.0), (BROKEN * limit).max(held + (1.0 - BROKEN) * limit)),
            };
            if spread > bar - level {
                findings
                    .matters
                    .iter_mut()
                    .zip(&values[1..])
                    .for_each(|(matters, value)| *matters |= *value >= level - MATTERS * spread);
            }
            let mut peaks = Vec::new();
            for (rank, top) in hilltops(&ranges, &points, &values).into_iter().enumerate() {
                let reach = spread * if rank == 0 { WITHIN_REACH.0 } else { WITHIN_REACH.1 };
                let is_worth_it = top.value.is_finite()
                    && spread > 0.1 * (bar - level)
                    && top.value + reach > level
                    && (is_first || is_new(&top.point, &cases));
                let peak = if is_worth_it { climb(probe, (index, spread), top)? } else { top };
                peaks.push(if is_worth_it && rank == 0 && peak.value.is_finite() {
                    scan(probe, (index, spread), peak)?
                } else {
                    peak
                });
            }
            peaks.sort_by(|a, b| b.value.total_cmp(&a.value));
            let Some(highest) = peaks.first() else { continue };
            findings.cost = if constraint.is_none() { highest.value } else { findings.cost };
            if highest.value > held + (bar - level).min(spread) && is_new(&highest.point, &findings.peaks) {
                findings.peaks.push(highest.point.clone());
            }
            findings.broken.extend(constraint.filter(|_| highest.value > bar).map(|own| own.name.clone()));
            for peak in peaks.into_iter().filter(|peak| peak.value > bar) {
                if is_new(&peak.point, &findings.breaches) && !cases.contains(&peak.point) {
                    findings.breaches.push(peak.point);
                }
            }
        }
        Ok(findings)
    }
}
