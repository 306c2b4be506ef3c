//! Newton steps on a chain, along the central path of a barrier whose weight falls as the steps' promise does.

use super::merit::Merit;
use crate::mads::chain::{Chain, Interior, Link, Links, Quadratic};
use crate::mads::dense::{add_scaled, dot, largest};
use crate::mads::oracle::{Budgeted, Oracle};
use crate::mads::search::verdict::Verdict;

/// With the cost scaled to vary by about 1: how far the barrier first holds it from its optimum, how far inside their
/// bounds the controls start, and the first damping. The second of each is for a start that is near an optimum.
const FIRST_GAP: (f64, f64) = (0.3, 1e-5);
const FIRST_ROOM: (f64, f64) = (1e-2, 1e-6);
const FIRST_DAMPING: (f64, f64) = (1.0, 1.0);
const FIRST_PRICE: f64 = 10.0;
/// A constraint that this price cannot enforce is taken to be out of reach.
const HIGHEST_PRICE: f64 = 1e7;
/// The barrier's gap follows this share of what the last step promised.
const GAP_PER_PROMISE: f64 = 0.1;
const INTERIOR_ITERATIONS: usize = 20;
/// The share of its promise that a step must keep to be taken, and to be called good.
const FAIR: f64 = 0.02;
const GOOD: f64 = 0.6;
const MOST_CORRECTIONS: usize = 4;
const MOST_HALVINGS: usize = 8;
const MOST_FAILURES: usize = 5;
/// A cost that tends to zero is measured against this share of its scale.
const LEAST_COST: f64 = 1e-7;

pub fn tune(name: &str, default: f64) -> f64 {
    static V: std::sync::LazyLock<std::collections::HashMap<String, f64>> = std::sync::LazyLock::new(|| {
        std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("T_")?.to_string(), v.parse().ok()?))).collect()
    });
    V.get(name).copied().unwrap_or(default)
}

/// Variables and their outputs.
#[derive(Clone)]
pub struct Place {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
}

pub struct Descent<'c> {
    pub chain: &'c mut dyn Chain,
    pub links: Links,
    pub at: Quadratic,
    pub programme: Interior,
    merit: Merit,
    barrier: f64,
    /// The multipliers that the curvature is taken with.
    weights: Vec<f64>,
    trial: Place,
    wanted: Vec<f64>,
    errors: Vec<f64>,
    /// What the last step promised, in units of the scaled cost.
    promise: f64,
    failures: usize,
    pub steps: usize,
    is_linearised: bool,
    keeps_curvature: bool,
}

/// Moves controls by `step`, but each by no more than most of the way to its bound.
pub fn move_inside(links: &Links, variables: &mut [f64], step: &[f64]) {
    for ((variable, change), (lower, upper)) in variables.iter_mut().zip(step).zip(&links.bounds) {
        *variable += change.max(0.9 * (lower - *variable)).min(0.9 * (upper - *variable));
    }
}

fn half_curvature(link: &Link, bends: &[f64], step: &[f64]) -> f64 {
    let step = &step[link.variables()];
    let term = |i: usize| {
        let row = &bends[link.bend + i * link.width..][..=i];
        step[i] * (row[..i].iter().zip(step).map(|(a, b)| a * b).sum::<f64>() + 0.5 * row[i] * step[i])
    };
    (0..link.size).map(term).sum()
}

impl<'c> Descent<'c> {
    /// `None` if the start cannot be evaluated.
    pub fn new(oracle: &mut Oracle, chain: &'c mut dyn Chain, is_warm: bool) -> Budgeted<Option<Descent<'c>>> {
        let (links, pick) = (chain.links().clone(), |pair: (f64, f64)| if is_warm { pair.1 } else { pair.0 });
        let inside = |(value, (lower, upper)): (&f64, &(f64, f64))| {
            let room = pick(FIRST_ROOM) * (upper - lower).min(1.0);
            value.clamp(lower + room, upper - room)
        };
        let (variables, end) = (chain.start().iter().zip(&links.bounds).map(inside).collect::<Vec<f64>>(), links.end());
        let outputs = vec![0.0; end.output];
        let mut descent = Descent {
            programme: Interior::new(&links),
            trial: Place { variables: variables.clone(), outputs: outputs.clone() },
            weights: outputs.clone(),
            wanted: outputs.clone(),
            errors: outputs.clone(),
            at: Quadratic {
                variables,
                outputs,
                slopes: vec![0.0; end.slope],
                bends: vec![0.0; end.bend],
                cost_weight: 1.0,
            },
            merit: Merit::default(),
            barrier: 0.0,
            promise: f64::INFINITY,
            failures: 0,
            steps: 0,
            is_linearised: false,
            keeps_curvature: false,
            chain,
            links,
        };
        descent.links.links.iter().for_each(|link| descent.weights[link.cost()] = 1.0);
        oracle.spend(1)?;
        if descent.chain.evaluate(&descent.at.variables, &mut descent.at.outputs).is_none()
            || !descent.linearise(oracle)?
        {
            return Ok(None);
        }
        descent.scale_cost();
        descent.barrier = pick(FIRST_GAP) * tune("gap", 1.0) / descent.programme.terms();
        (descent.programme.price, descent.programme.damping) =
            (FIRST_PRICE * tune("price", 1.0), pick(FIRST_DAMPING) * tune("damp", 1.0));
        descent.programme.begin(&descent.links, &descent.at, descent.barrier);
        Ok(Some(descent))
    }

    /// By how much it changes over a good part of the variables' ranges.
    fn scale_cost(&mut self) {
        const PART: f64 = 0.3;
        let change = |link: &Link| {
            let slope: f64 = self.at.slopes[link.slopes_of(link.next)].iter().map(|slope| slope.abs()).sum();
            let bend: f64 = (0..link.size).map(|i| self.at.bends[link.bend + i * (link.width + 1)].abs()).sum();
            PART * slope + 0.5 * PART * PART * bend
        };
        let scale: f64 = self.links.links.iter().map(change).sum();
        self.at.cost_weight = if scale > 0.0 { 1.0 / scale } else { 1.0 };
        self.at.bends.iter_mut().chain(&mut self.weights).for_each(|entry| *entry *= self.at.cost_weight);
    }

    fn linearise(&mut self, oracle: &mut Oracle) -> Budgeted<bool> {
        if !self.is_linearised {
            oracle.spend(self.chain.passes(!self.keeps_curvature))?;
            let curvature = (!self.keeps_curvature).then_some((&self.weights[..], &mut self.at.bends[..]));
            self.is_linearised = self.chain.differentiate(&self.at.variables, &mut self.at.slopes, curvature).is_some();
        }
        Ok(self.is_linearised)
    }

    pub fn cost(&self) -> f64 {
        self.links.cost(&self.at.outputs)
    }

    fn size(&self, oracle: &Oracle) -> f64 {
        self.at.cost_weight * (self.cost().abs() + oracle.settings.least_cost) + LEAST_COST
    }

    /// How far the cost may still be from its optimum, relative to its size.
    pub fn doubt(&self, oracle: &Oracle) -> f64 {
        (self.promise + self.barrier * self.programme.terms()) / self.size(oracle)
    }

    /// The largest gap between stages, and the largest violation of a constraint.
    pub fn shortfall(&self, variables: &[f64], outputs: &[f64]) -> (f64, f64) {
        let gap = self
            .links
            .joints()
            .fold(0.0f64, |most, (output, variable)| most.max((outputs[output] - variables[variable]).abs()));
        let constraints = self.links.constraint_outputs().zip(&self.links.is_equality);
        (
            gap,
            constraints.fold(0.0f64, |most, (at, &is_equality)| {
                most.max(if is_equality { outputs[at].abs() } else { outputs[at] })
            }),
        )
    }

    /// Adds the work done since the last call to the oracle's.
    pub fn account(&mut self, oracle: &mut Oracle) {
        let ((factors, solves), end) = (std::mem::take(&mut self.programme.effort), self.links.end());
        let width = (end.variable / self.links.links.len()) as f64;
        let solve = (end.slope / 2 + 8 * end.output + 40 * self.links.links.len()) as f64;
        oracle.work +=
            self.chain.take_work() + (solves * solve + factors * (solve + width * end.slope as f64 / 8.0)).round();
    }

    /// One step. `precision` is the relative gain that is no longer pursued.
    pub fn step(&mut self, oracle: &mut Oracle, precision: f64) -> Budgeted<Verdict> {
        if !self.linearise(oracle)? {
            return Ok(Verdict::Stalled);
        }
        let solved = self.programme.solve(
            &self.links,
            &self.at,
            self.barrier,
            (tune("inner", INTERIOR_ITERATIONS as f64) as usize, oracle.halt),
        );
        oracle.check_halt()?;
        let Some(closed) = solved else { return Ok(Verdict::Stalled) };
        self.merit.update(&self.links, &self.programme, self.at.cost_weight, self.barrier);
        let before = self.programme.violation(|output| self.at.outputs[output]);
        let left = self.programme.violation(|output| self.at.outputs[output] + self.programme.changes[output]);
        let (landing, promise) = self.follow(oracle)?;
        if tune("log", 0.0) > 0.0 {
            let (g, v) = self.shortfall(&self.at.variables, &self.at.outputs);
            eprintln!(
                "{:3} cost {:.7} gap {g:.1e} viol {v:.1e} left {left:.1e} mu {:.1e} damp {:.1e} price {:.0e} strain {:.2} step {:.1e} promise {promise:.1e} closed {closed:.2} {:?} {:?} keep {}",
                self.steps,
                self.cost(),
                self.barrier * self.programme.terms(),
                self.programme.damping,
                self.programme.price,
                self.programme.strain(),
                largest(&self.programme.step),
                self.programme.effort,
                landing.map(|l| (l.0, (l.1 * 100.0).round())),
                self.keeps_curvature
            );
        }
        self.account(oracle);
        self.steps += 1;
        let (enough, is_strained) = (precision * self.size(oracle), self.programme.strain() > 0.9 && left > 1e-7);
        let is_undamped = self.programme.damping * dot(&self.programme.step, &self.programme.step)
            / self.links.links.len() as f64
            <= 0.5 * promise.abs()
            || promise.abs() < 1e-3 * enough;
        self.promise = promise.abs();
        match landing {
            Some((length, kept)) => self.land(length, kept),
            None if self.promise <= enough => {}
            None if self.failures == MOST_FAILURES => return Ok(Verdict::Stalled),
            None => {
                self.programme.damping = (30.0 * self.programme.damping).max(1e-2);
                (self.failures, self.is_linearised, self.keeps_curvature) =
                    (self.failures + 1, !self.keeps_curvature && self.steps > 1, false);
                if self.steps == 1 {
                    self.weights.clone_from(&self.programme.weights);
                }
                return Ok(Verdict::Unfinished);
            }
        }
        let is_whole = landing.is_none_or(|landing| landing.0 == 1.0);
        if is_strained && is_whole && left > tune("steer", 0.5) * before {
            if self.programme.price >= HIGHEST_PRICE {
                return Ok(if self.promise < 1e-3 * self.programme.price * left {
                    Verdict::Stalled
                } else {
                    Verdict::Unfinished
                });
            }
            self.programme.raise_price(tune("raise", 4.0));
        }
        let gap = self.barrier * self.programme.terms();
        if closed > 0.9 {
            let wanted =
                (GAP_PER_PROMISE * tune("gpp", 1.0) * self.promise).max(gap * tune("fall", 0.02)).max(0.5 * enough);
            self.barrier = gap.min(wanted) / self.programme.terms();
        }
        let is_over = gap <= enough && self.promise <= enough && !is_strained && (is_undamped || landing.is_none());
        Ok(if is_over { Verdict::Stationary } else { Verdict::Unfinished })
    }

    /// What the quadratic predicts for a share of the step: the variables go to `trial` and the outputs to `wanted`.
    fn predict(&mut self, length: f64) {
        self.trial.variables.copy_from_slice(&self.at.variables);
        add_scaled(&mut self.trial.variables, length, &self.programme.step);
        self.wanted.copy_from_slice(&self.at.outputs);
        add_scaled(&mut self.wanted, length, &self.programme.changes);
    }

    /// The share of the step that is taken and the share of its promise that it kept, and the whole step's promise.
    fn follow(&mut self, oracle: &mut Oracle) -> Budgeted<(Option<(f64, f64)>, f64)> {
        let (cost, penalty) = self.merit.of(&self.links, &self.at.variables, &self.at.outputs);
        let bend: f64 =
            self.links.links.iter().map(|link| half_curvature(link, &self.at.bends, &self.programme.step)).sum();
        let (mut length, mut first_promise, mut emphasis) = (1.0, f64::NAN, 1.0f64);
        for _ in 0..MOST_HALVINGS {
            self.predict(length);
            let predicted = self.merit.of(&self.links, &self.trial.variables, &self.wanted);
            let (gain, relief) = (cost - predicted.0 - length * length * bend, penalty - predicted.1);
            if length == 1.0 && relief > 0.0 {
                // Meeting the constraints may cost more than their multipliers say, but must never look like a loss.
                emphasis = (-1.2 * gain.min(cost - predicted.0) / relief).clamp(1.0, 100.0);
            }
            let promise = gain + emphasis * relief;
            first_promise = if length == 1.0 { promise } else { first_promise };
            if promise > 0.0 {
                let kept = |merit: (f64, f64)| (cost - merit.0 + emphasis * (penalty - merit.1)) / promise;
                let kept = self.try_trial(oracle, kept)?;
                if kept > FAIR {
                    return Ok((Some((length, kept)), first_promise));
                }
            }
            length *= 0.4;
        }
        Ok((None, first_promise))
    }

    /// Evaluates the trial, and bends it back to the outputs that were wanted for as long as that pays.
    fn try_trial(&mut self, oracle: &mut Oracle, kept: impl Fn((f64, f64)) -> f64) -> Budgeted<f64> {
        self.links.joints().for_each(|(output, variable)| self.wanted[output] -= self.trial.variables[variable]);
        let mut best: Option<(f64, Place)> = None;
        for correction in 0..=tune("soc", MOST_CORRECTIONS as f64) as usize {
            oracle.spend(1)?;
            if self.chain.evaluate(&self.trial.variables, &mut self.trial.outputs).is_none() {
                break;
            }
            let now = kept(self.merit.of(&self.links, &self.trial.variables, &self.trial.outputs));
            let last = best.as_ref().map_or(f64::NEG_INFINITY, |best| best.0);
            if now > GOOD {
                return Ok(now);
            } else if now <= last || now.is_nan() {
                break;
            }
            best = Some((now, self.trial.clone()));
            if correction > 0 && 1.0 - now > 0.7 * (1.0 - last) {
                break;
            }
            self.errors
                .iter_mut()
                .zip(self.trial.outputs.iter().zip(&self.wanted))
                .for_each(|(error, (is, wanted))| *error = is - wanted);
            self.links.joints().for_each(|(output, variable)| self.errors[output] -= self.trial.variables[variable]);
            move_inside(
                &self.links,
                &mut self.trial.variables,
                self.programme.correction(&self.links, &self.at.slopes, &self.errors),
            );
        }
        let Some((kept, place)) = best else { return Ok(f64::NEG_INFINITY) };
        self.trial = place;
        Ok(kept)
    }

    fn land(&mut self, length: f64, kept: f64) {
        std::mem::swap(&mut self.at.variables, &mut self.trial.variables);
        std::mem::swap(&mut self.at.outputs, &mut self.trial.outputs);
        self.weights.iter_mut().zip(&self.programme.weights).for_each(|(old, new)| *old += length * (new - *old));
        let damping = &mut self.programme.damping;
        *damping = match (length == 1.0, kept > GOOD) {
            (true, true) => *damping / tune("down", 5.0),
            (true, false) => *damping,
            _ => damping.max(1e-4) / length.powf(tune("up", 1.0)),
        }
        .max(1e-10);
        self.keeps_curvature = length == 1.0
            && kept > GOOD
            && !self.keeps_curvature
            && largest(&self.programme.step) < tune("keep", 0.0)
            && self.steps > 1;
        (self.failures, self.is_linearised) = (if length > 0.05 { 0 } else { self.failures }, false);
    }
}
