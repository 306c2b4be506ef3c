//! The model search: trust-region SQP steps on planes fitted to nearby simulations, under its own merit function.

mod curvature;
mod differences;
mod line;
mod subproblem;
mod terms;

use super::verdict::Verdict;
use crate::mads::dense::{add_scaled, distance, dot, largest};
use crate::mads::oracle::{Budgeted, Oracle};
use crate::mads::trial::Trial;
use curvature::Curvature;
use differences::{Planes, planes};
use subproblem::{Step, Subproblem, WarmStart};
use terms::{Requirement, Terms};

/// The root mean square length of the first step, before any curvature is known.
const FIRST_STEP: f64 = 0.1;
const FIRST_RADIUS: f64 = 0.5;
/// Progress is judged over this many steps.
const WINDOW: usize = 12;

/// The last step, whose effect on the slopes the next planes will show.
struct Lesson {
    moved: Vec<f64>,
    weights: Vec<f64>,
    slope: Vec<f64>,
}

pub struct ModelSearch {
    axes: Vec<usize>,
    /// A descent that is one of many may stop a little short, and where it meets the best point so far.
    is_rough: bool,
    terms: Terms,
    current: Option<Trial>,
    curvature: Option<Curvature>,
    radius: f64,
    penalties: Vec<f64>,
    warm: WarmStart,
    lesson: Option<Lesson>,
    was_elastic: bool,
    urgency: f64,
    /// Steps in a row that found nothing.
    failures: usize,
    /// The whole steps still needed, after a failure, before the model is trusted again.
    doubt: usize,
    /// The terms at each recent point, and the number of steps since the last move by others.
    recent: Vec<Vec<f64>>,
    steps: usize,
    /// The cost's size and slope at the first point, which give it a scale when it tends to zero.
    first: Option<(f64, f64)>,
}

fn lagrangian_slope(planes: &Planes, weights: &[f64]) -> Vec<f64> {
    let mut slope = vec![0.0; planes.size];
    for (term, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
        add_scaled(&mut slope, weight, planes.slope(term));
    }
    slope
}

impl ModelSearch {
    pub fn new(axes: Vec<usize>, known: Option<(Vec<usize>, Vec<f64>)>, is_rough: bool) -> ModelSearch {
        let curvature = known.and_then(|(known_axes, matrix)| {
            let at: Vec<usize> =
                axes.iter().map(|axis| known_axes.iter().position(|known| known == axis)).collect::<Option<_>>()?;
            Some(Curvature {
                matrix: at
                    .iter()
                    .flat_map(|i| at.iter().map(|j| matrix[i * known_axes.len() + j]).collect::<Vec<_>>())
                    .collect(),
                updates: 1,
            })
        });
        let (terms, current, penalties, warm, lesson, recent, first) = Default::default();
        ModelSearch {
            axes,
            is_rough,
            terms,
            current,
            curvature,
            radius: FIRST_RADIUS,
            penalties,
            warm,
            lesson,
            was_elastic: false,
            urgency: 1.0,
            failures: 0,
            doubt: 0,
            recent,
            steps: 0,
            first,
        }
    }

    /// Minimises one row, whatever that does to the cost and the constraints.
    pub fn of_one_row(axes: Vec<usize>, row: usize) -> ModelSearch {
        ModelSearch { terms: Terms::of_one_row(row), ..ModelSearch::new(axes, None, true) }
    }

    pub fn into_curvature(self) -> Option<(Vec<usize>, Vec<f64>)> {
        self.curvature.filter(|curvature| curvature.updates > 0).map(|curvature| (self.axes, curvature.matrix))
    }

    pub fn current(&self) -> Option<Trial> {
        self.current.clone()
    }

    pub fn move_to(&mut self, trial: Trial) {
        if self.current.as_ref().is_some_and(|current| distance(&current.point, &trial.point) > 0.05) {
            (self.curvature, self.penalties) = (None, Vec::new());
        }
        (self.current, self.lesson, self.failures, self.steps, self.radius) = (Some(trial), None, 0, 0, FIRST_RADIUS);
        self.recent.clear();
        self.doubt = 0;
    }

    pub fn merit(&self, trial: &Trial) -> f64 {
        self.terms.of(&trial.result.rows).map_or(f64::INFINITY, |terms| self.terms.merit(&terms, &self.penalties))
    }

    pub fn run(&mut self, oracle: &mut Oracle, steps: usize) -> Budgeted<Verdict> {
        if self.terms.count() == 0 {
            self.terms = Terms::new(oracle.structure());
        }
        for _ in 0..steps {
            let Some(centre) = self.current.clone() else { return Ok(Verdict::Blind) };
            let Some(planes) = planes(oracle, &self.terms, &self.axes, &centre)? else { return Ok(Verdict::Blind) };
            self.learn(&planes);
            let verdict = self.step_from(oracle, &centre, &planes)?;
            if verdict != Verdict::Unfinished {
                return Ok(verdict);
            }
        }
        Ok(Verdict::Unfinished)
    }

    fn learn(&mut self, planes: &Planes) {
        if let Some((lesson, curvature)) = self.lesson.take().zip(self.curvature.as_mut()) {
            let mut change = lagrangian_slope(planes, &lesson.weights);
            add_scaled(&mut change, -1.0, &lesson.slope);
            curvature.update(&lesson.moved, change);
        }
    }

    fn step_from(&mut self, oracle: &mut Oracle, centre: &Trial, planes: &Planes) -> Budgeted<Verdict> {
        let (cost, is_feasible) = (self.terms.cost(&planes.values), self.terms.admit(&centre.result));
        let slope = self
            .terms
            .costs
            .iter()
            .flat_map(|cost| cost.terms())
            .fold(0.0f64, |most, term| most.max(planes.norms[term]));
        if self.terms.costs.is_empty() && is_feasible {
            return Ok(Verdict::Stationary);
        } else if largest(&planes.norms) == 0.0 || (slope == 0.0 && is_feasible) {
            return Ok(if self.steps == 0 { Verdict::Blind } else { Verdict::Stalled });
        }
        let (first_cost, first_slope) = *self.first.get_or_insert((cost.abs(), slope));
        let steepness = Some(slope.max(1e-6 * first_slope.min(cost.abs().max(slope) * 1e6)))
            .filter(|&slope| slope > 0.0)
            .unwrap_or(cost.abs().max(1e-6));
        let precision = oracle
            .settings
            .precision
            .max(if self.is_rough { 1e-7 } else { 0.0 })
            .max(oracle.noise.map_or(0.0, |noise| noise.max(1e-7)));
        let scale = cost.abs() + 1e-8 * first_cost.min(first_slope) + oracle.settings.least_cost;
        loop {
            let step = self.propose(oracle, centre, planes, steepness);
            oracle.check_halt()?;
            let mut promised = f64::INFINITY;
            if let Some(step) = step {
                let predicted: Vec<f64> = (0..self.terms.count())
                    .map(|term| planes.values[term] + dot(planes.slope(term), &step.direction))
                    .collect();
                promised =
                    self.terms.merit(&planes.values, &self.penalties) - self.terms.merit(&predicted, &self.penalties);
                let has_learnt = self.curvature.as_ref().is_some_and(|curvature| curvature.updates > 0);
                // A small promise proves nothing if it comes from steps that failures have shortened, as at a jump.
                let is_hemmed_in =
                    self.doubt > 0 || (self.radius < 1e-3 && largest(&step.direction) > 0.99 * self.radius);
                let at_rest =
                    if is_hemmed_in && oracle.noise.is_none() { Verdict::Stalled } else { Verdict::Stationary };
                if is_feasible && promised <= precision * scale * if has_learnt { 1.0 } else { 1e-2 } {
                    return Ok(at_rest);
                }
                if promised > 0.0
                    && let Some(landing) = self.follow(oracle, centre, planes, &step, promised)?
                {
                    self.land(centre, planes, step, &landing);
                    // A small step that did just what the model said leaves too little to pay for new planes.
                    let was_foreseen =
                        has_learnt && landing.trial.result.is_feasible() && (0.7..1.4).contains(&landing.length);
                    if was_foreseen && oracle.settings.is_real_time && promised <= 10.0 * precision * scale {
                        return Ok(Verdict::Stationary);
                    }
                    return Ok(self.judge_progress(oracle, promised / scale, precision));
                }
                // What is left to gain is within the error of the differences.
                if is_feasible
                    && (promised <= 1e-6f64.max(100.0 * precision) * scale || largest(&step.direction) < 1e-6)
                {
                    return Ok(at_rest);
                }
                self.radius = self.radius.min(largest(&step.direction));
            }
            (self.failures, self.doubt) = (self.failures + 1, 3);
            if self.failures > 2 || (oracle.noise.is_some() && is_feasible && promised < 1e-3 * scale) {
                return Ok(if oracle.noise.is_some() && is_feasible { Verdict::Stationary } else { Verdict::Stalled });
            }
            // Start again with short steps, which put feasibility first.
            self.radius = (0.1 * self.radius).max(1e-7);
            self.curvature = Some(Curvature::uniform(self.axes.len(), steepness / self.radius));
            self.warm = WarmStart::default();
        }
    }

    fn propose(&mut self, oracle: &mut Oracle, centre: &Trial, planes: &Planes, steepness: f64) -> Option<Step> {
        let n = self.axes.len();
        let curvature =
            self.curvature.get_or_insert_with(|| Curvature::uniform(n, steepness / (FIRST_STEP * (n as f64).sqrt())));
        let limits = |&i: &usize| {
            let (axis, z) = (&oracle.space.axes[i], centre.point[i]);
            let room = |gap: f64| if gap < 1e-11 { 0.0 } else { gap.min(self.radius) };
            (-room(z - axis.lower), room(axis.upper - z))
        };
        let (lower, upper) = self.axes.iter().map(limits).unzip();
        let subproblem = Subproblem {
            terms: &self.terms,
            planes,
            hessian: &curvature.matrix,
            lower,
            upper,
            steepness,
            urgency: self.urgency,
            halt: oracle.halt,
        };
        let step = subproblem.solve(&self.warm, self.was_elastic)?;
        // A step that stays infeasible with room to go further is being held back by the cost.
        self.urgency = match step.is_elastic {
            true if largest(&step.direction) < 0.9 * self.radius => (10.0 * self.urgency).min(1e6),
            true => self.urgency,
            false => 1.0,
        };
        oracle.work += 0.4 * step.operations + 2.0 * (n * n) as f64 + 5e3;
        // A penalty must exceed the multiplier. It falls back gradually, and never to nothing.
        self.penalties.resize(self.terms.requirements.len(), 0.0);
        for ((penalty, multiplier), requirement) in
            self.penalties.iter_mut().zip(&step.multipliers).zip(&self.terms.requirements)
        {
            let slope = match requirement {
                Requirement::Zero(term) => planes.norms[*term],
                Requirement::AtMostZero(sum) => sum.terms().fold(0.0f64, |most, term| most.max(planes.norms[term])),
            };
            let needed = (1.25 * multiplier).max(0.01 * steepness / slope.max(1e-3));
            let kept = if self.was_elastic && !step.is_elastic { 0.0 } else { 0.4 };
            *penalty = needed.max(kept * *penalty + (1.0 - kept) * needed);
        }
        self.was_elastic = step.is_elastic;
        Some(step)
    }

    fn land(&mut self, centre: &Trial, planes: &Planes, step: Step, landing: &line::Landing) {
        let moved: Vec<f64> = self.axes.iter().map(|&i| landing.trial.point[i] - centre.point[i]).collect();
        let reach = largest(&moved);
        self.radius = if landing.length >= 0.7 {
            self.radius.max(2.0 * reach)
        } else {
            (0.5 * self.radius).max(2.0 * reach).min(self.radius)
        };
        // The multipliers of slacks are prices, and would teach nothing about the problem.
        if !step.is_elastic {
            self.lesson = Some(Lesson { moved, slope: lagrangian_slope(planes, &step.weights), weights: step.weights });
        }
        if self.recent.len() == WINDOW {
            self.recent.remove(0);
        }
        self.recent.push(planes.values.clone());
        (self.current, self.warm) = (Some(landing.trial.clone()), step.warm);
        self.steps += 1;
        self.doubt = self.doubt.saturating_sub(usize::from(landing.length >= 0.7));
        self.failures = if landing.length >= 0.1 { 0 } else { self.failures };
    }

    /// Ends a descent that only creeps, has gone on too long, or is heading for the optimum already known.
    fn judge_progress(&self, oracle: &Oracle, promised: f64, precision: f64) -> Verdict {
        let Some(current) = &self.current else { return Verdict::Blind };
        let is_feasible = current.result.is_feasible();
        let known = oracle.barriers[0].feasible.as_ref().filter(|_| self.is_rough && !oracle.is_relaxed);
        if let Some(known) = known.filter(|known| known.result.cost < current.result.cost) {
            let gap = (current.result.cost - known.result.cost) / known.result.cost.abs();
            if distance(&known.point, &current.point) < 0.01 || (promised < 1e-4 * gap && self.steps > 3) {
                return Verdict::Stationary;
            }
        }
        let most_steps = if self.is_rough { 100 + 2 * self.axes.len() } else { 500 + 5 * self.axes.len() };
        let (merit, size) = (self.merit(current), self.terms.cost(&self.recent[self.recent.len() - 1]).abs());
        let gained = self.terms.merit(&self.recent[0], &self.penalties) - merit;
        let creeps = self.recent.len() == WINDOW
            && gained < if self.was_elastic { 1e-2 * (merit - current.result.cost) } else { 100.0 * precision * size };
        match creeps || self.steps >= most_steps {
            true if is_feasible && promised < 1e-5 && self.doubt == 0 && self.radius > 1e-3 => Verdict::Stationary,
            true => Verdict::Stalled,
            false => Verdict::Unfinished,
        }
    }
}
