//! A trust-region descent on a linear model of the samples, with the file's own part exact. On a sum of squares that is
//! Gauss-Newton. Each trial corrects the derivatives by Broyden's update, so differences are taken only when those stop paying.

use super::evaluator::{Assessment, Surrogate};
use super::linear_model::Sampled;
use super::noise::{NoiseEstimate, assess};
use crate::expr::Tier;
use crate::halt::Stop;
use crate::model::{End, Model, Plan};
use crate::optim::linalg::{add_scaled, distance, dot, largest, norm};
use crate::optim::{Budgeted, Search};

/// Shares of each range: the first radius, the least, and the longest forward difference.
const FIRST_RADIUS: f64 = 0.25;
const LEAST_RADIUS: f64 = 1e-4;
const DIFFERENCE: f64 = 0.015;
/// A radius that covers a whole range.
const FAR: f64 = 1.0;
/// A central difference on a noisy model is this many times the cube root of the relative noise, within these limits.
const CENTRAL_PER_NOISE: f64 = 1.0;
const SHORTEST_CENTRAL: f64 = 0.01;
const LONGEST_CENTRAL: f64 = 0.12;
/// It is shortened until its curvature is within the first share of its rise, or the second of the samples themselves.
const CURVATURE_PER_RISE: f64 = 0.2;
const CURVATURE_PER_SIZE: f64 = 0.02;
/// Differences that had to be shortened below this share are taken again.
const REDONE: f64 = 0.3;
/// The distance at which any visible change in the samples is their noise.
const PROBE: f64 = 1e-7;
/// A worse trial that misses the linear model by this many times the expected change would only spoil the derivatives.
const WILD: f64 = 2.0;
/// After a miss the radius is between these shares of the step, and the smaller the wilder that was.
const LEAST_SHRINKING: f64 = 0.1;
const MOST_SHRINKING: f64 = 0.5;
/// A step that keeps more than the second share of its promise widens the region. Below the first, it is a miss.
const POOR_RATIO: f64 = 0.1;
const GOOD_RATIO: f64 = 0.6;
/// A round ends after so many misses in a row, or once its derivatives promise less than this share of what they have gained.
const MOST_MISSES: usize = 3;
const WORN: f64 = 0.03;
const MOST_STEPS: usize = 30;
/// A simulation may fail for no reason, so the next is nearly as bold.
const FAILED: f64 = 0.8;
/// Rounds end when one gains less than this share of the cost: with forward differences, and with central ones.
const ENOUGH_FORWARD: f64 = 3e-3;
const ENOUGH_CENTRAL: f64 = 3e-4;
const MOST_FORWARD_ROUNDS: usize = 40;
const MOST_CENTRAL_ROUNDS: usize = 5;
/// So many rounds in a row that gain less than this share show a curvature in the samples themselves.
const SLOW_GAIN: f64 = 0.2;
const SLOW_ROUNDS: usize = 3;
/// A violation of 1 costs at least this many times the cost's size.
const LEAST_PENALTY: f64 = 2.0;
/// Steps into the margin aim this many times as far, so that noise does not undo them.
const AIM: f64 = 1.3;
/// A round that gains nothing of a promise this many times as large has met a curvature, and no optimum.
const UNKEPT: f64 = 20.0;
const MOST_RETREATS: usize = 5;

/// Beyond these, a solve on the linear model takes longer than most simulators.
const MOST_UNKNOWNS: usize = 150;

/// A cost that is linear in all that the file knows would leave only steepest descent. The dense SQP learns a curvature.
fn has_curvature(model: &Model) -> bool {
    let degrees = model.graph.degrees(|leaf| {
        u8::from(
            model.graph.tier(leaf) > Tier::Constant
                && leaf != model.clock.now
                && model.external.iter().all(|own| leaf != own.since),
        )
    });
    [model.outputs.readings[Model::COST].1, model.components[model.states.len()].rate]
        .iter()
        .any(|node| degrees[node.index()] > 1)
}

/// Whether every plan has its samples at the same times, and its unknowns can be moved a little.
pub fn suits(model: &Model) -> bool {
    let mut domains =
        model.variables.iter().map(|own| &own.domain).chain(model.inputs.iter().flat_map(|input| &input.nodes));
    model.external.as_ref().is_some_and(|own| !own.is_closed_loop && own.sampled.is_empty())
        && matches!(model.end, End::Fixed(_))
        && has_curvature(model)
        && model.estimation.data.is_none()
        && !model.hybrid.may_jump
        && model.layout.segments == 1
        && model.branches() == 1
        && (1..=MOST_UNKNOWNS).contains(&model.unknowns())
        && !model.has_free_switching()
        && !model.constraints.iter().any(|own| own.barrier == crate::Barrier::Extreme)
        && domains.all(|domain| !domain.is_discrete())
}

/// The factor on the length of a central difference that keeps its curvature a small part of its rise.
fn shortening(centre: &Sampled, sides: &[Sampled]) -> f64 {
    let [ahead, behind] = sides else { return 1.0 };
    let all = ahead.values().zip(behind.values()).zip(centre.values());
    let (rise, curvature): (Vec<f64>, Vec<f64>) =
        all.map(|((up, down), middle)| ((up - down) / 2.0, up + down - 2.0 * middle)).unzip();
    let size = norm(&centre.values().collect::<Vec<f64>>());

    let curvature = norm(&curvature).max(f64::MIN_POSITIVE);
    (CURVATURE_PER_RISE * norm(&rise) / curvature)
        .max((CURVATURE_PER_SIZE * size / curvature).sqrt())
        .clamp(LEAST_SHRINKING * REDONE, 1.0)
}

pub struct Ending {
    pub plan: Plan,
    pub noise_estimate: Option<NoiseEstimate>,
    /// Whether the plan is as good as the noise allows, and inside its margins.
    pub is_settled: bool,
    /// Whether the descent was given up, since its differences were all 0.
    pub is_flat: bool,
}

struct Descent<'d, 'b, 'a> {
    surrogate: &'d mut Surrogate<'b, 'a>,
    centre: (Sampled, Assessment),
    best_feasible: Option<(Vec<f64>, f64)>,
    jacobian: Vec<Vec<f64>>,
    radius: f64,

    penalty: f64,
    /// The length of the last differences, and the standard deviation of the cost if that is known.
    length: f64,
    noise: f64,
    /// What the last differences promised when they were fresh, as a share of the cost.
    predicted_reduction: f64,
    /// What `learn` said of the last trial.
    surprise: f64,

    is_flat: bool,
    noise_estimate: Option<NoiseEstimate>,
}

impl Descent<'_, '_, '_> {
    fn merit(&self, assessment: &Assessment) -> f64 {
        assessment.cost + self.penalty * self.surrogate.excess(assessment, 0.0)
    }

    /// A side that fails, or that a bound cuts off, is replaced by the other.
    fn difference(&mut self, lengths: &[f64], is_central: bool) -> Budgeted<Vec<Vec<Sampled>>> {
        let (centre, axes) = (self.centre.0.clone(), self.surrogate.axes());
        let mut sides: Vec<Vec<Sampled>> = vec![Vec::new(); centre.point.len()];
        for (round, factor) in [1.0, -1.0, 0.8].into_iter().enumerate() {
            let moved = |&i: &usize| {
                let (axis, length, mut point) = (&self.surrogate.space.axes[i], lengths[i], centre.point.clone());
                let step =
                    factor * length * point[i].abs().max(1.0) * if point[i] + length > axis.upper { -1.0 } else { 1.0 };
                point[i] = axis.clamp(point[i] + step);
                ((point[i] - centre.point[i]).abs() > 0.1 * length
                    && (sides[i].is_empty() || (is_central && round == 1)))
                    .then_some((i, point))
            };
            let (open, points): (Vec<usize>, Vec<Vec<f64>>) = axes.iter().filter_map(moved).unzip();
            open.into_iter().zip(self.surrogate.sample(points)?).for_each(|(i, own)| sides[i].extend(own));
        }
        for (i, own) in sides.iter().enumerate().filter(|own| !own.1.is_empty()) {
            let (first, second) = (&own[0], own.get(1).unwrap_or(&centre));
            self.jacobian[i] = first
                .values()
                .zip(second.values())
                .map(|(a, b)| (a - b) / (first.point[i] - second.point[i]))
                .collect();
        }
        self.length = largest(lengths);
        Ok(sides)
    }

    /// A step much shorter than the differences knows less than they do, and changes little. Returns how far the trial
    /// missed the linear model, as a multiple of the change that was expected.
    fn learn(&mut self, trial: &Sampled, is_better: bool) -> f64 {
        let step: Vec<f64> = trial.point.iter().zip(&self.centre.0.point).map(|(to, from)| to - from).collect();
        let mut missed: Vec<f64> = trial.values().zip(self.centre.0.values()).map(|(to, from)| to - from).collect();
        let mut expected = vec![0.0; missed.len()];
        self.jacobian.iter().zip(&step).for_each(|(jacobian, step)| add_scaled(&mut expected, *step, jacobian));
        add_scaled(&mut missed, -1.0, &expected);
        let (square, surprise) = (dot(&step, &step) + self.length.powi(2), norm(&missed) / norm(&expected));
        if is_better || surprise < WILD {
            self.jacobian
                .iter_mut()
                .zip(&step)
                .for_each(|(jacobian, step)| add_scaled(jacobian, step / square, &missed));
        }
        surprise
    }

    fn propose(&self, margin: f64) -> Option<(Vec<f64>, Assessment)> {
        let linear_model = (&self.centre.0, &self.jacobian[..]);
        let judged =
            |point: Vec<f64>| self.surrogate.assessment(linear_model, &point).map(|assessment| (point, assessment));
        let near = self.surrogate.optimum(linear_model, (self.radius, margin)).and_then(judged);
        if near.as_ref().is_some_and(|own| self.surrogate.excess(&own.1, margin) == 0.0) {
            return near;
        }
        // Where the region holds no feasible point, the way to one beyond it is mostly the better.
        let far = self.surrogate.optimum(linear_model, (FAR.max(2.0 * self.radius), margin)).and_then(|far| {
            let share = (self.radius / distance(&far, &linear_model.0.point)).min(1.0);
            judged(far.iter().zip(&linear_model.0.point).map(|(to, from)| from + share * (to - from)).collect())
        });
        near.into_iter()
            .chain(far)
            .min_by(|a, b| self.surrogate.excess(&a.1, margin).total_cmp(&self.surrogate.excess(&b.1, margin)))
    }

    fn try_point(&mut self, point: Vec<f64>) -> Budgeted<Option<(Sampled, Assessment)>> {
        let trial = self.surrogate.sample(vec![point])?.remove(0);
        let Some((trial, assessment)) = trial
            .and_then(|own| self.surrogate.assessment((&own, &[]), &own.point).map(|assessment| (own, assessment)))
        else {
            return Ok(None);
        };
        self.surprise = self.learn(&trial, self.merit(&assessment) < self.merit(&self.centre.1));
        if self.surrogate.excess(&assessment, 0.0) == 0.0
            && self.best_feasible.as_ref().is_none_or(|best| assessment.cost < best.1)
        {
            (self.best_feasible, self.surrogate.budget.spent.best) =
                (Some((trial.point.clone(), assessment.cost)), Some((assessment.cost, true)));
            if self.surrogate.settings.target.is_some_and(|target| assessment.cost <= target) {
                return Err(Stop::Target);
            }
        }
        Ok(Some((trial, assessment)))
    }

    /// Steps on one set of differences. Returns the share of the cost that they gained.
    fn round(&mut self, enough: f64) -> Budgeted<f64> {
        let (start, mut misses) = (self.centre.1.clone(), 0);

        self.penalty = (0.5 * self.penalty).max(LEAST_PENALTY * self.surrogate.size(&start));
        for count in 0..MOST_STEPS {
            let Some((point, expected)) = self.propose(0.0) else { break };
            let relief = self.surrogate.excess(&self.centre.1, 0.0) - self.surrogate.excess(&expected, 0.0);
            if relief > 1e-3 * self.surrogate.excess(&self.centre.1, 0.0) {
                self.penalty =
                    self.penalty.max(2.0 * (expected.cost - self.centre.1.cost) / relief).max(f64::MIN_POSITIVE);
            }
            let (before, reach) = (self.merit(&self.centre.1), distance(&point, &self.centre.0.point));
            let (predicted_reduction, gained) = (before - self.merit(&expected), self.merit(&start) - before);
            if count == 0 {
                self.predicted_reduction = predicted_reduction / self.surrogate.size(&start).max(f64::MIN_POSITIVE);
            }
            if predicted_reduction
                <= (0.1 * enough * self.surrogate.size(&self.centre.1)).max(if reach < 0.9 * self.radius {
                    WORN * gained
                } else {
                    0.0
                })
            {
                break;
            }

            let Some(trial) = self.try_point(point)? else {
                self.radius = FAILED * reach;
                continue;
            };

            let gain = before - self.merit(&trial.1);
            // Fresh central differences know more than one noisy comparison does.
            if gain > if count == 0 { -2.0 * self.noise } else { 0.0 } {
                self.centre = trial;
            }
            self.surrogate.note(&self.centre.1, self.radius, gain > 0.0);
            misses = if gain < POOR_RATIO * predicted_reduction { misses + 1 } else { 0 };

            if gain > GOOD_RATIO * predicted_reduction {
                self.radius = self.radius.max(2.0 * reach);
            } else if misses > 0 {
                self.radius =
                    (reach * (MOST_SHRINKING / self.surprise.max(1.0).sqrt()).max(LEAST_SHRINKING)).max(LEAST_RADIUS);
            }
            let has_moved = self.merit(&start) > self.merit(&self.centre.1);
            if misses >= if has_moved { MOST_MISSES - 1 } else { 2 * MOST_MISSES } || predicted_reduction < self.noise {
                // The derivatives were to blame more than the region.
                self.radius *= if has_moved { 3.0 } else { 1.0 };
                break;
            }
        }
        Ok((self.merit(&start) - self.merit(&self.centre.1))
            / self.surrogate.size(&self.centre.1).max(f64::MIN_POSITIVE))
    }

    /// One simulation a tiny way off bounds the noise. Where most samples stay as they were, they may be rounded.
    fn forward_length(&mut self) -> Budgeted<f64> {
        let (centre, mut point) = (&self.centre.0, self.centre.0.point.clone());
        for i in self.surrogate.axes() {
            point[i] += PROBE * if point[i] + PROBE < self.surrogate.space.axes[i].upper { 1.0 } else { -1.0 };
        }
        let Some(near) = self.surrogate.sample(vec![point])?.remove(0) else { return Ok(DIFFERENCE) };
        let (values, changes): (Vec<f64>, Vec<f64>) =
            centre.values().zip(near.values()).map(|(from, to)| (from, to - from)).unzip();
        let is_rounded = 2 * changes.iter().filter(|change| **change == 0.0).count() >= changes.len();
        Ok(if is_rounded { DIFFERENCE } else { (norm(&changes) / norm(&values)).sqrt().min(DIFFERENCE) })
    }

    /// Returns whether it has settled.
    fn run(&mut self) -> Budgeted<bool> {
        let (mut slow, count) = (0, self.jacobian.len());
        let forward = self.forward_length()?;
        for _ in 0..MOST_FORWARD_ROUNDS {
            self.difference(&vec![forward.min(self.radius); count], false)?;
            self.is_flat = self.jacobian.iter().flatten().all(|slope| *slope == 0.0);
            if self.is_flat && self.surrogate.settings.uses(Search::Sampling) {
                return Ok(false);
            }
            let gain = self.round(ENOUGH_FORWARD)?;
            slow = if gain < SLOW_GAIN { slow + 1 } else { 0 };
            if gain < ENOUGH_FORWARD || slow >= SLOW_ROUNDS {
                break;
            }
        }
        self.noise_estimate = assess(self.surrogate, &self.centre.0)?;
        let Some(noise_estimate) = self.noise_estimate.clone().filter(NoiseEstimate::is_noisy) else {
            return Ok(false);
        };
        self.noise = noise_estimate.cost;
        let mut lengths =
            vec![(CENTRAL_PER_NOISE * noise_estimate.level.cbrt()).clamp(SHORTEST_CENTRAL, LONGEST_CENTRAL); count];
        for round in 1.. {
            for _ in 0..2 {
                let sides = self.difference(&lengths, true)?;
                let factors: Vec<f64> = sides.iter().map(|own| shortening(&self.centre.0, own)).collect();
                lengths.iter_mut().zip(&factors).for_each(|(length, factor)| *length *= factor);
                if factors.iter().all(|factor| *factor > REDONE) {
                    break;
                }
            }
            self.radius = self.radius.max(2.0 * self.length);
            let (gain, enough) = (self.round(ENOUGH_CENTRAL)?, ENOUGH_CENTRAL.max(noise_estimate.level));
            if gain < enough && self.predicted_reduction < UNKEPT * enough {
                break;
            } else if gain < enough || round == MOST_CENTRAL_ROUNDS {
                return Ok(false);
            }
        }
        self.radius = self.radius.max(self.length);
        for _ in 0..MOST_RETREATS {
            if self.surrogate.excess(&self.centre.1, noise_estimate.margin) == 0.0 {
                return Ok(true);
            }
            let Some((point, _)) = self.propose(AIM * noise_estimate.margin) else { break };
            self.try_point(point)?.into_iter().for_each(|trial| self.centre = trial);
            self.radius /= 2.0;
        }
        Ok(self.surrogate.excess(&self.centre.1, noise_estimate.margin) == 0.0)
    }
}

/// `None` if the start cannot be simulated.
pub fn descend(surrogate: &mut Surrogate, start: Vec<f64>) -> Option<Ending> {
    let centre = surrogate.sample(vec![start]).ok()?.remove(0)?;
    let assessment = surrogate.assessment((&centre, &[]), &centre.point)?;
    let mut descent = Descent {
        best_feasible: (surrogate.excess(&assessment, 0.0) == 0.0).then(|| (centre.point.clone(), assessment.cost)),
        jacobian: vec![Vec::new(); centre.point.len()],
        centre: (centre, assessment),
        radius: FIRST_RADIUS,
        penalty: 0.0,

        length: DIFFERENCE,
        noise: 0.0,
        predicted_reduction: 0.0,
        surprise: 0.0,

        is_flat: false,
        noise_estimate: None,
        surrogate,
    };
    // If the run is over, nothing will mend a small violation any more.
    let (outcome, feasible) = (descent.run(), descent.best_feasible.take());
    let point = feasible.filter(|_| outcome.is_err()).map_or(descent.centre.0.point, |own| own.0);
    Some(Ending {
        plan: descent.surrogate.plan(&point),
        noise_estimate: descent.noise_estimate,
        is_settled: outcome == Ok(true),
        is_flat: descent.is_flat,
    })
}
