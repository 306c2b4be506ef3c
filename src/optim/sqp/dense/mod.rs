//! The dense SQP: trust-region SQP steps on linearisations fitted to nearby simulations, under its own merit function.

mod bfgs;
mod central;
mod differences;
mod line_search;
mod penalty;
mod progress;
mod subproblem;
mod terms;
mod trust_region;

use super::verdict::Verdict;
use crate::optim::budget::Budgeted;
use crate::optim::evidence::StationaryPoint;
use crate::optim::linalg::{add_scaled, distance, dot, largest};
use crate::optim::oracle::{Oracle, Trial};
use crate::timings::Phase;
use bfgs::Bfgs;
use central::Central;
use differences::{Linearisation, linearise};
use line_search::AcceptedStep;
use penalty::Penalties;
use progress::WINDOW;
use subproblem::{Step, Subproblem, WarmStart};
use terms::Terms;
use trust_region::{TrustRegion, WHOLE};

/// The root mean square length of the first step, before any curvature is known.
const FIRST_STEP: f64 = 0.1;
/// A move by others that is longer than this makes the curvature and the penalties stale.
const FAR_MOVE: f64 = 0.05;
/// A gradient, and a cost, that tend to zero are measured against these shares of their first values.
const LEAST_STEEPNESS: f64 = 1e-6;
const LEAST_COST: f64 = 1e-8;
/// The precision of one descent of many, and of any on a noisy model.
const ROUGH_PRECISION: f64 = 1e-7;
/// Before any curvature is known, a predicted reduction must be this much smaller to prove anything.
const UNLEARNT: f64 = 1e-2;
/// A step of these lengths did what the model said. In real time it is the last, within this many times the precision.
const FORESEEN_LENGTHS: std::ops::Range<f64> = WHOLE..1.4;
const LAST_STEP_PRECISIONS: f64 = 10.0;
/// What differences cannot resolve: a relative gain or a move of this size, or a gain of so many times the precision.
const UNRESOLVED_SIZE: f64 = 1e-6;
const UNRESOLVED_PRECISIONS: f64 = 100.0;
/// On a noisy model, a failure with less predicted reduction than this is put down to the noise.
const WITHIN_NOISE: f64 = 1e-3;

/// The curvature of a problem that has only moved on by a step does not grow by more than this factor.
const MOST_HESSIAN_GROWTH: f64 = 10.0;

/// The last step, whose effect on the derivatives the next linearisations will show.
struct SecantPair {
    moved: Vec<f64>,
    weights: Vec<f64>,
    gradient: Vec<f64>,
}

pub struct DenseSqp {
    axes: Vec<usize>,
    /// A descent that is one of many may stop a little short, and where it meets the best point so far.
    is_rough: bool,
    terms: Terms,
    current: Option<Trial>,
    bfgs: Option<Bfgs>,
    /// The Hessian that an earlier run handed on.
    inherited: Option<Vec<f64>>,
    central: Option<Central>,
    trust_region: TrustRegion,
    penalty: Penalties,
    warm: WarmStart,
    secant: Option<SecantPair>,
    /// Each term's weight in the Lagrangian, if the last QP met its constraints.
    weights: Option<Vec<f64>>,
    /// The terms at each recent point, and the number of steps since the last move by others.
    recent: Vec<Vec<f64>>,
    steps: usize,
    /// The cost's size and gradient at the first point, which give it a scale when it tends to zero.
    first: Option<(f64, f64)>,
}

fn lagrangian_gradient(linear: &Linearisation, weights: &[f64]) -> Vec<f64> {
    let mut gradient = vec![0.0; linear.size];
    for (term, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
        add_scaled(&mut gradient, weight, linear.gradient(term));
    }
    gradient
}

/// What a step is measured by.
struct Sizes {
    /// The cost's largest gradient, which sets the first Hessian.
    steepness: f64,
    /// A gain below this share of `scale` is not pursued.
    precision: f64,
    scale: f64,
}

impl DenseSqp {
    pub fn new(axes: Vec<usize>, known: Option<(Vec<usize>, Vec<f64>)>, is_rough: bool) -> DenseSqp {
        let bfgs = known.and_then(|(known_axes, matrix)| {
            let at: Vec<usize> =
                axes.iter().map(|axis| known_axes.iter().position(|known| known == axis)).collect::<Option<_>>()?;
            Some(Bfgs {
                matrix: at
                    .iter()
                    .flat_map(|i| at.iter().map(|j| matrix[i * known_axes.len() + j]).collect::<Vec<_>>())
                    .collect(),
                updates: 1,
            })
        });
        let inherited = bfgs.as_ref().map(|bfgs| bfgs.matrix.clone());
        let (terms, current, trust_region, penalty, warm, secant, recent, first) = Default::default();
        DenseSqp {
            axes,
            is_rough,
            terms,
            current,
            bfgs,
            inherited,
            central: None,
            weights: None,
            trust_region,
            penalty,
            warm,
            secant,
            recent,
            steps: 0,
            first,
        }
    }

    /// Minimises one row, whatever that does to the cost and the constraints.
    pub fn of_one_row(axes: Vec<usize>, row: usize) -> DenseSqp {
        DenseSqp { terms: Terms::of_one_row(row), ..DenseSqp::new(axes, None, true) }
    }

    /// Failures, and short steps across a corner, leave a Hessian so steep that the next run would look stationary at its
    /// start. The one from before serves that run better.
    pub fn into_hessian(self) -> Option<(Vec<usize>, Vec<f64>)> {
        let own = self.bfgs.filter(|bfgs| bfgs.updates > 0)?.matrix;
        let before = self.inherited.filter(|before| largest(&own) > MOST_HESSIAN_GROWTH * largest(before));
        Some((self.axes, before.unwrap_or(own)))
    }

    pub fn current(&self) -> Option<Trial> {
        self.current.clone()
    }

    /// For a descent that has just ended as stationary.
    pub fn stationary_point(&self) -> Option<StationaryPoint> {
        let trial = self.current.clone().filter(|current| current.result.is_feasible())?;
        Some(StationaryPoint {
            trial,
            multipliers: self.weights.as_ref().map(|weights| self.terms.multipliers(weights)),
        })
    }

    pub fn move_to(&mut self, trial: Trial) {
        if self.current.as_ref().is_some_and(|current| distance(&current.point, &trial.point) > FAR_MOVE) {
            (self.bfgs, self.penalty.penalties) = (None, Vec::new());
        }
        (self.current, self.secant, self.steps, self.trust_region) = (Some(trial), None, 0, TrustRegion::default());
        self.recent.clear();
    }

    pub fn merit(&self, trial: &Trial) -> f64 {
        self.terms
            .of(&trial.result.rows)
            .map_or(f64::INFINITY, |terms| self.terms.merit(&terms, &self.penalty.penalties))
    }

    pub fn run(&mut self, oracle: &mut Oracle, steps: usize) -> Budgeted<Verdict> {
        if self.terms.count() == 0 {
            self.terms = Terms::new(oracle.structure());
        }
        for _ in 0..steps {
            let Some(centre) = self.current.clone() else { return Ok(Verdict::Blind) };
            oracle.allow_step()?;
            let found = match &mut self.central {
                Some(central) => central.linearise(oracle, &self.terms, &self.axes, &centre)?,
                None => linearise(oracle, &self.terms, &self.axes, &centre)?,
            };
            let Some(linear) = found else { return Ok(Verdict::Blind) };
            if let Some(central) = self.central.as_ref().filter(|_| self.bfgs.is_none()) {
                self.bfgs = Bfgs::from_diagonal(&central.hessian_diagonal);
            }
            self.learn(&linear);
            let verdict = self.step_from(oracle, &centre, &linear)?;
            oracle.budget.spent.steps += 1;
            if verdict != Verdict::Unfinished && !self.resume_centrally(oracle) {
                return Ok(verdict);
            }
        }
        Ok(Verdict::Unfinished)
    }

    /// On a noisy function, a descent may have ended for no more than the error of its differences.
    fn resume_centrally(&mut self, oracle: &Oracle) -> bool {
        let Some(current) =
            self.current.clone().filter(|_| oracle.cost_noise > ROUGH_PRECISION && !oracle.settings.is_real_time)
        else {
            return false;
        };
        let central = self.central.get_or_insert_with(|| Central::new(self.axes.len(), oracle.cost_noise));
        let resumes = central.is_worth_resuming(current.result.cost);
        if resumes {
            self.move_to(current);
            self.bfgs = None;
        }
        resumes
    }

    fn learn(&mut self, linear: &Linearisation) {
        if let Some((secant, bfgs)) = self.secant.take().zip(self.bfgs.as_mut()) {
            let mut change = lagrangian_gradient(linear, &secant.weights);
            add_scaled(&mut change, -1.0, &secant.gradient);
            bfgs.update(&secant.moved, change);
        }
    }

    fn sizes(&mut self, oracle: &Oracle, cost: f64, gradient: f64) -> Sizes {
        let (first_cost, first_gradient) = *self.first.get_or_insert((cost.abs(), gradient));
        let least = LEAST_STEEPNESS * first_gradient.min(cost.abs().max(gradient) * (1.0 / LEAST_STEEPNESS));
        let rough = if self.is_rough { ROUGH_PRECISION } else { 0.0 };
        Sizes {
            steepness: Some(gradient.max(least)).filter(|&own| own > 0.0).unwrap_or(cost.abs().max(LEAST_STEEPNESS)),
            precision: oracle
                .settings
                .precision
                .max(rough)
                .max(oracle.noise.map_or(0.0, |noise| noise.max(ROUGH_PRECISION))),
            scale: cost.abs() + LEAST_COST * first_cost.min(first_gradient) + oracle.settings.least_cost,
        }
    }

    fn step_from(&mut self, oracle: &mut Oracle, centre: &Trial, linear: &Linearisation) -> Budgeted<Verdict> {
        let (cost, is_feasible) = (self.terms.cost(&linear.values), self.terms.admit(&centre.result));
        let gradient = self
            .terms
            .costs
            .iter()
            .flat_map(|cost| cost.terms())
            .fold(0.0f64, |most, term| most.max(linear.norms[term]));
        if self.terms.costs.is_empty() && is_feasible {
            return Ok(Verdict::Stationary);
        } else if largest(&linear.norms) == 0.0 || (gradient == 0.0 && is_feasible) {
            return Ok(if self.steps == 0 { Verdict::Blind } else { Verdict::Stalled });
        }
        let sizes = self.sizes(oracle, cost, gradient);
        self.try_steps(oracle, centre, linear, sizes)
    }

    /// Until one is accepted, or the trust region has failed too often.
    fn try_steps(
        &mut self,
        oracle: &mut Oracle,
        centre: &Trial,
        linear: &Linearisation,
        Sizes { steepness, precision, scale }: Sizes,
    ) -> Budgeted<Verdict> {
        let is_feasible = self.terms.admit(&centre.result);
        loop {
            let step = self.propose(oracle, centre, linear, steepness);
            oracle.check_halt()?;
            let mut predicted_reduction = f64::INFINITY;
            if let Some(step) = step {
                let predicted: Vec<f64> = (0..self.terms.count())
                    .map(|term| linear.values[term] + dot(linear.gradient(term), &step.direction))
                    .collect();
                predicted_reduction = self.terms.merit(&linear.values, &self.penalty.penalties)
                    - self.terms.merit(&predicted, &self.penalty.penalties);
                let has_learnt = self.bfgs.as_ref().is_some_and(|bfgs| bfgs.updates > 0);
                // A small predicted reduction proves nothing if it comes from steps that failures have shortened, as at a jump.
                let is_hemmed_in = self.trust_region.hems_in(largest(&step.direction));
                let at_rest =
                    if is_hemmed_in && oracle.noise.is_none() { Verdict::Stalled } else { Verdict::Stationary };
                if is_feasible && predicted_reduction <= precision * scale * if has_learnt { 1.0 } else { UNLEARNT } {
                    return Ok(at_rest);
                }
                if predicted_reduction > 0.0
                    && let Some(accepted) = self.line_search(oracle, centre, linear, &step, predicted_reduction)?
                {
                    self.accept(centre, linear, step, &accepted);
                    // A small step that did just what the model said leaves too little to pay for new linearisations.
                    let was_foreseen = has_learnt
                        && accepted.trial.result.is_feasible()
                        && FORESEEN_LENGTHS.contains(&accepted.length);
                    if was_foreseen
                        && oracle.settings.is_real_time
                        && predicted_reduction <= LAST_STEP_PRECISIONS * precision * scale
                    {
                        return Ok(Verdict::Stationary);
                    }
                    return Ok(self.judge_progress(oracle, predicted_reduction / scale, precision));
                }
                // What is left to gain is within the error of the differences.
                if is_feasible
                    && (predicted_reduction <= UNRESOLVED_SIZE.max(UNRESOLVED_PRECISIONS * precision) * scale
                        || largest(&step.direction) < UNRESOLVED_SIZE)
                {
                    return Ok(at_rest);
                }
                self.trust_region.radius = self.trust_region.radius.min(largest(&step.direction));
            }
            if self.trust_region.fail()
                || (oracle.noise.is_some() && is_feasible && predicted_reduction < WITHIN_NOISE * scale)
            {
                return Ok(if oracle.noise.is_some() && is_feasible { Verdict::Stationary } else { Verdict::Stalled });
            }
            // Start again with short steps, which put feasibility first.
            self.trust_region.shrink();
            self.bfgs = Some(Bfgs::uniform(self.axes.len(), steepness / self.trust_region.radius));
            self.warm = WarmStart::default();
        }
    }

    fn propose(&mut self, oracle: &mut Oracle, centre: &Trial, linear: &Linearisation, steepness: f64) -> Option<Step> {
        let n = self.axes.len();
        let bfgs = self.bfgs.get_or_insert_with(|| Bfgs::uniform(n, steepness / (FIRST_STEP * (n as f64).sqrt())));
        let limits = |&i: &usize| {
            let (axis, z) = (&oracle.space.axes[i], centre.point[i]);
            let room = |gap: f64| if gap < 1e-11 { 0.0 } else { gap.min(self.trust_region.radius) };
            (-room(z - axis.lower), room(axis.upper - z))
        };
        let (lower, upper) = self.axes.iter().map(limits).unzip();
        let subproblem = Subproblem {
            terms: &self.terms,
            linear,
            hessian: &bfgs.matrix,
            lower,
            upper,
            steepness,
            urgency: self.penalty.urgency,
            halt: oracle.halt,
        };
        let timed = Phase::Subproblems.begin();
        let step = subproblem.solve(&self.warm, self.penalty.was_elastic)?;
        drop(timed);
        self.weights = (!step.is_elastic && !self.is_rough).then(|| step.weights.clone());
        oracle.work += 0.4 * step.operations + 2.0 * (n * n) as f64 + 5e3;
        self.penalty.update(&self.terms, linear, &step, (self.trust_region.radius, steepness));
        Some(step)
    }

    fn accept(&mut self, centre: &Trial, linear: &Linearisation, step: Step, accepted: &AcceptedStep) {
        let moved: Vec<f64> = self.axes.iter().map(|&i| accepted.trial.point[i] - centre.point[i]).collect();
        self.trust_region.accept(accepted.length, largest(&moved));
        // The multipliers of slacks are penalties, and would teach nothing about the problem.
        if !step.is_elastic {
            self.secant =
                Some(SecantPair { moved, gradient: lagrangian_gradient(linear, &step.weights), weights: step.weights });
        }
        if self.recent.len() == WINDOW {
            self.recent.remove(0);
        }
        self.recent.push(linear.values.clone());
        (self.current, self.warm) = (Some(accepted.trial.clone()), step.warm);
        self.steps += 1;
    }
}
