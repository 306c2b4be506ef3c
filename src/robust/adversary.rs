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
/// A point is the neighbour of a higher one within this many spacings of the sample, or at most this share of the ranges.
const NEIGHBOUR_SPACINGS: f64 = 2.5;
const LARGEST_NEIGHBOURHOOD: f64 = 0.3;
/// The highest point, and any other, is climbed from if it is within this many spreads of what would matter.
const REACH_OF_THE_HIGHEST: f64 = 3.0;
const REACH_OF_OTHERS: f64 = 0.25;
/// A score is flat, and is not climbed, if its spread is below this share of the least excess that counts.
const FLAT: f64 = 0.1;
/// A cost counts as worse from this share of its size on, plus this much.
const WORSE_SHARE: f64 = 2e-6;
const WORSE_AMOUNT: f64 = 1e-10;
/// A range spans decades if its ends are further apart than this factor.
const WIDE_RATIO: f64 = 30.0;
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
fn local_maxima(ranges: &[Range], points: &[Vec<f64>], values: &[f64]) -> Vec<Peak> {
    let mut order: Vec<usize> = (0..points.len()).collect();
    order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    let radius =
        (NEIGHBOUR_SPACINGS * (points.len() as f64).powf(-1.0 / ranges.len() as f64)).min(LARGEST_NEIGHBOURHOOD);
    let is_top = |&rank: &usize| {
        order[..rank].iter().all(|&higher| distance(ranges, &points[higher], &points[order[rank]]) > radius)
    };
    let tops = (0..order.len().min(CANDIDATES)).filter(is_top).take(MOST_CLIMBS);
    tops.map(|rank| Peak { point: points[order[rank]].clone(), value: values[order[rank]] }).collect()
}

fn is_new(ranges: &[Range], point: &[f64], known: &[Vec<f64>]) -> bool {
    known.iter().all(|other| distance(ranges, point, other) > SAME_POINT)
}

/// What the values of one score are measured against.
struct Thresholds {
    /// From the lowest value to the highest.
    spread: f64,
    /// The highest among the cases that the plan was made for.
    planned: f64,
    /// That, or a constraint's limit if it is higher.
    level: f64,
    /// Above this, a value is worse than the plan allows for.
    breach: f64,
}

impl Thresholds {
    /// The first `cases` values are those that the plan was made for. A constraint has a `tolerance`, and the cost none.
    fn of(values: &[f64], cases: usize, tolerance: Option<f64>) -> Thresholds {
        let finite = || values.iter().copied().filter(|value| value.abs() < f64::MAX);
        let spread = (finite().fold(f64::MIN, f64::max) - finite().fold(f64::MAX, f64::min)).clamp(0.0, f64::MAX);
        let planned = values[..cases].iter().copied().filter(|value| value.is_finite()).fold(f64::MIN, f64::max);
        let (level, breach) = match tolerance {
            None => (planned, planned + WORSE_SHARE * planned.abs() + WORSE_AMOUNT),
            Some(limit) => (planned.max(0.0), (BROKEN * limit).max(planned + (1.0 - BROKEN) * limit)),
        };
        Thresholds { spread, planned, level, breach }
    }

    /// Whether the local maximum of this rank could lead to a value that matters.
    fn is_within_reach(&self, rank: usize, value: f64) -> bool {
        let reach = self.spread * if rank == 0 { REACH_OF_THE_HIGHEST } else { REACH_OF_OTHERS };
        value.is_finite() && self.spread > FLAT * (self.breach - self.level) && value + reach > self.level
    }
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
                let is_logarithmic = min > 0.0 && max > WIDE_RATIO * min && cell % 2 == 0;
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

    /// Unless it `is_first`, only the local maxima at which no case stands are climbed from.
    fn search(&self, probe: &mut Probe, others: Vec<Vec<f64>>, is_first: bool) -> Budgeted<Findings> {
        let (cases, model, ranges) = (probe.posed(), probe.model(), probe.ranges.clone());
        let points = [&cases[..], &others].concat();
        let scores = probe.score(&points)?;
        let mut findings = Findings { matters: vec![false; cases.len() - 1], ..Findings::default() };
        let is_new = |point: &[f64], known: &[Vec<f64>]| is_new(&ranges, point, known);
        let tolerance = |own: &Constraint| {
            self.narrowed.iter().find(|other| other.0 == own.name).map_or(own.tolerance, |other| 2.0 * other.1)
        };
        for (index, constraint) in [None].into_iter().chain(enforced(model).map(Some)).enumerate() {
            let values: Vec<f64> =
                scores.iter().map(|own| own.as_ref().map_or(f64::INFINITY, |own| own[index])).collect();
            let thresholds = Thresholds::of(&values, cases.len(), constraint.map(tolerance));
            let Thresholds { spread, planned, level, breach } = thresholds;
            for (matters, value) in findings.matters.iter_mut().zip(&values[1..]) {
                *matters |= spread > breach - level && *value >= level - MATTERS * spread;
            }
            let mut peaks = Vec::new();
            for (rank, top) in local_maxima(&ranges, &points, &values).into_iter().enumerate() {
                let is_worth_it =
                    thresholds.is_within_reach(rank, top.value) && (is_first || is_new(&top.point, &cases));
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
            if highest.value > planned + (breach - level).min(spread) && is_new(&highest.point, &findings.peaks) {
                findings.peaks.push(highest.point.clone());
            }
            findings.broken.extend(constraint.filter(|_| highest.value > breach).map(|own| own.name.clone()));
            for peak in peaks.into_iter().filter(|peak| peak.value > breach) {
                if is_new(&peak.point, &findings.breaches) && !cases.contains(&peak.point) {
                    findings.breaches.push(peak.point);
                }
            }
        }
        Ok(findings)
    }
}
