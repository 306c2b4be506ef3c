//! A primal-dual interior-point method for the quadratic programme of a chain.
//!
//! Every constraint is elastic: `value + below - above = 0`, where `above` has a price, and for an equality `below`
//! too. So there is always a solution. The method stops on the central path, at a given barrier weight, and the next
//! programme starts from there.

use super::kernels::dot;
use super::links::Links;
use super::riccati::{Riccati, Stiffness};
use crate::halt::Halt;

/// The share of the way to a bound that one step may go.
const TO_THE_BOUND: f64 = 0.995;
/// Bounds a constraint's stiffness, so that the recursion keeps enough digits for the rest of the curvature.
const LEAST_GIVE: f64 = 1e-10;
/// Each step aims at this share of the present complementarity, or at the target.
const CENTRING: f64 = 0.1;
/// A short step is corrected to keep each product within this factor of its aim over a step that is this much longer.
const SPREAD: f64 = 10.0;
const AMBITION: f64 = 0.4;
const MOST_CORRECTIONS: usize = 2;
/// A solution is blocked if after this many iterations this share of the way remains.
const BLOCKED: (usize, f64) = (8, 0.5);
/// Without convexity the damping grows by this factor, from at least this much.
const STIFFENING: (f64, f64) = (4.0, 1e-5);

/// A final time that collapses takes all control with it, so its relative change weighs this much more than a state's.
const FIRMNESS: f64 = 10.0;

/// The chain about the present variables.
pub struct Quadratic {
    pub variables: Vec<f64>,
    pub outputs: Vec<f64>,
    pub slopes: Vec<f64>,
    pub bends: Vec<f64>,
    /// What the cost is multiplied by.
    pub cost_weight: f64,
}

struct Bound {
    variable: usize,
    /// 1 for an upper bound and -1 for a lower one.
    side: f64,
    limit: f64,
}

struct Constraint {
    output: usize,
    is_equality: bool,
    /// How much it changes over a unit of the variables, which its price is for.
    size: f64,
}

/// A direction for the step, and for the slack and the multiplier of each complementary pair.
#[derive(Clone)]
struct Direction {
    step: Vec<f64>,
    changes: Vec<f64>,
    slacks: Vec<f64>,
    duals: Vec<f64>,
    lengths: (f64, f64),
}

pub struct Interior {
    bounds: Vec<Bound>,
    constraints: Vec<Constraint>,
    /// The pairs: each constraint's `below`, then each one's `above`, then the bounds.
    slacks: Vec<f64>,
    duals: Vec<f64>,
    aims: Vec<f64>,
    pub price: f64,
    /// The weight of the step's squared length, per unit of the horizon.
    pub damping: f64,
    /// The share of the gaps that the step is asked to close. No damping can shorten that part of it.
    pub closing: f64,
    /// The solution so far, how it changes each output, and each output's multiplier.
    pub step: Vec<f64>,
    pub changes: Vec<f64>,
    pub weights: Vec<f64>,
    /// Factorisations and solves so far.
    pub effort: (f64, f64),
    riccati: Riccati,
    direction: Direction,
    spare: Direction,
    /// What the damping weighs each variable's squared move by.
    metric: Vec<f64>,
    diagonal: Vec<f64>,
    stiffness: Vec<f64>,
    gradient: Vec<f64>,
    pulls: Vec<f64>,
    gaps: Vec<f64>,
}

fn longest(values: &[f64], changes: &[f64]) -> f64 {
    let fall = values
        .iter()
        .zip(changes)
        .fold(0.0, |most, (value, change)| if -change > most * value { -change / value } else { most });
    (TO_THE_BOUND / fall).min(1.0)
}

impl Interior {
    pub fn new(links: &Links) -> Interior {
        let sides = links.bounds.iter().enumerate().flat_map(|(variable, &(lower, upper))| {
            [Bound { variable, side: -1.0, limit: lower }, Bound { variable, side: 1.0, limit: upper }]
        });
        let bounds: Vec<Bound> = sides.filter(|bound| bound.limit.is_finite()).collect();
        let constraint = |(output, &is_equality)| Constraint { output, is_equality, size: 1.0 };
        let constraints: Vec<Constraint> = links.constraint_outputs().zip(&links.is_equality).map(constraint).collect();
        let (end, pairs) = (links.end(), 2 * constraints.len() + bounds.len());
        let ([step, diagonal, metric, gradient], [changes, weights, pulls, gaps], [slacks, duals, aims]) = (
            [(); 4].map(|()| vec![0.0; end.variable]),
            [(); 4].map(|()| vec![0.0; end.output]),
            [(); 3].map(|()| vec![0.0; pairs]),
        );
        let direction = Direction {
            step: step.clone(),
            changes: changes.clone(),
            slacks: slacks.clone(),
            duals: duals.clone(),
            lengths: (0.0, 0.0),
        };
        Interior {
            stiffness: vec![0.0; constraints.len()],
            riccati: Riccati::new(links),
            spare: direction.clone(),
            price: 1.0,
            damping: 0.0,
            closing: 1.0,
            effort: (0.0, 0.0),
            bounds,
            constraints,
            slacks,
            duals,
            aims,
            step,
            changes,
            weights,
            direction,
            metric,
            diagonal,
            gradient,
            pulls,
            gaps,
        }
    }

    /// How many barrier terms hold a solution away from the optimum, each by the barrier's weight.
    pub fn terms(&self) -> f64 {
        (self.constraints.len() + self.bounds.len()).max(1) as f64
    }

    /// What a unit of a constraint's violation costs.
    pub fn price_of(&self, constraint: usize) -> f64 {
        self.price / self.constraints[constraint].size
    }

    /// Starts on the central path, as far as the variables allow.
    pub fn begin(&mut self, links: &Links, at: &Quadratic, barrier: f64) {
        let rows = links
            .links
            .iter()
            .flat_map(|link| (0..link.constraints).map(|j| &at.slopes[link.slopes_of(link.next + 1 + j)]));
        for (constraint, row) in self.constraints.iter_mut().zip(rows) {
            let size = dot(row, row).sqrt().max(at.outputs[constraint.output].abs() / 10.0);
            constraint.size = if size > 1e-6 { size } else { 1.0 };
        }
        let count = self.constraints.len();
        for (j, constraint) in self.constraints.iter().enumerate() {
            let (price, value) = (self.price / constraint.size, at.outputs[constraint.output]);
            let room = (-value).max(barrier.sqrt() * constraint.size);
            let dual = if constraint.is_equality { price } else { (barrier / room).min(price / 2.0) };
            (self.duals[j], self.duals[count + j]) = (dual, if constraint.is_equality { price } else { price - dual });
            (self.slacks[j], self.slacks[count + j]) = (barrier / dual, barrier / self.duals[count + j]);
        }
        for (bound, dual) in self.bounds.iter().zip(&mut self.duals[2 * count..]) {
            *dual = barrier / (bound.side * (bound.limit - at.variables[bound.variable]));
        }
    }

    /// Starts the programme again, exactly on the central path, at a weight as large as its violations. That takes some
    /// iterations to come down from, but none of them is blocked, however many constraints must change sides.
    fn recentre(&mut self, at: &Quadratic, barrier: f64) {
        let count = self.constraints.len();
        let weight = barrier
            .max(self.price * self.violation(|output| at.outputs[output]) / self.terms())
            .max(self.complementarity());
        for (j, constraint) in self.constraints.iter().enumerate() {
            let price = self.price / constraint.size * if constraint.is_equality { 2.0 } else { 1.0 };
            let pull = at.outputs[constraint.output] * price / weight;
            let lesser = 2.0 * price / (2.0 + pull.abs() + pull.hypot(2.0));
            (self.duals[j], self.duals[count + j]) =
                if pull > 0.0 { (price - lesser, lesser) } else { (lesser, price - lesser) };
            (self.slacks[j], self.slacks[count + j]) = (weight / self.duals[j], weight / self.duals[count + j]);
        }
        for (t, bound) in (2 * count..).zip(&self.bounds) {
            self.slacks[t] = (bound.side * (bound.limit - at.variables[bound.variable])).max(f64::EPSILON);
            self.duals[t] = weight / self.slacks[t];
        }
        self.step.fill(0.0);
        self.changes.fill(0.0);
    }

    pub fn raise_price(&mut self, factor: f64) {
        let count = self.constraints.len();
        for (j, constraint) in self.constraints.iter().enumerate() {
            let added = (factor - 1.0) * self.price / constraint.size;
            self.duals[count + j] += added;
            self.duals[j] += if constraint.is_equality { added } else { 0.0 };
        }
        self.price *= factor;
    }

    fn multiplier(&self, j: usize) -> f64 {
        if self.constraints[j].is_equality {
            (self.duals[j] - self.duals[self.constraints.len() + j]) / 2.0
        } else {
            self.duals[j]
        }
    }

    /// The largest multiplier, as a share of its price.
    pub fn strain(&self) -> f64 {
        (0..self.constraints.len()).map(|j| self.multiplier(j).abs() / self.price_of(j)).fold(0.0, f64::max)
    }

    /// The sum of the constraints' violations, each relative to its size.
    pub fn violation(&self, value: impl Fn(usize) -> f64) -> f64 {
        let amount =
            |c: &Constraint| (if c.is_equality { value(c.output).abs() } else { value(c.output).max(0.0) }) / c.size;
        self.constraints.iter().map(amount).sum()
    }

    /// Takes up a new programme, with the multipliers of the last.
    fn resume(&mut self, links: &Links, at: &Quadratic, barrier: f64) {
        let count = self.constraints.len();
        for (j, constraint) in self.constraints.iter().enumerate().filter(|(_, constraint)| !constraint.is_equality) {
            self.slacks[j] = self.slacks[j].max(-at.outputs[constraint.output]);
        }
        for (bound, slack) in self.bounds.iter().zip(&mut self.slacks[2 * count..]) {
            *slack = (bound.side * (bound.limit - at.variables[bound.variable])).max(f64::EPSILON);
        }
        for (slack, dual) in self.slacks[2 * count..].iter().zip(&mut self.duals[2 * count..]) {
            *dual = dual.clamp(barrier / slack / 1e2, barrier / slack * 1e8);
        }
        self.step.fill(0.0);
        self.changes.fill(0.0);
        links.joints().for_each(|(output, variable)| {
            self.gaps[output] = self.closing * (at.outputs[output] - at.variables[variable])
        });
    }

    /// A state that has outgrown its unit may move in proportion, and a final time moves by shares of itself.
    fn measure(&mut self, links: &Links, variables: &[f64]) {
        let (weight, stages) = (1.0 / links.links.len() as f64, &links.links[1..]);
        self.metric.fill(weight);
        for state in 0..links.own_states {
            let size = stages.iter().fold(1.0f64, |most, link| most.max(variables[link.variable + state].abs()));
            stages.iter().for_each(|link| self.metric[link.variable + state] = weight / (size * size));
        }
        for &(variable, nothing) in &links.stretches {
            self.metric[variable] += FIRMNESS / (variables[variable] - nothing).powi(2);
        }
    }

    /// What the damping adds to the curvature along the step.
    pub fn damped(&self) -> f64 {
        self.damping * self.step.iter().zip(&self.metric).map(|(step, weight)| step * step * weight).sum::<f64>()
    }

    fn factor(&mut self, links: &Links, at: &Quadratic) -> Option<()> {
        let count = self.constraints.len();
        for (j, (stiffness, constraint)) in self.stiffness.iter_mut().zip(&self.constraints).enumerate() {
            let give = self.slacks[j] / self.duals[j] + self.slacks[count + j] / self.duals[count + j];
            *stiffness = 1.0 / (give + LEAST_GIVE * constraint.size * constraint.size);
        }
        while self.damping < 1e20 {
            self.diagonal.iter_mut().zip(&self.metric).for_each(|(entry, weight)| *entry = self.damping * weight);
            for (t, bound) in (2 * count..).zip(&self.bounds) {
                self.diagonal[bound.variable] += self.duals[t] / self.slacks[t];
            }
            self.effort.0 += 1.0;
            let stiffness = Stiffness { bends: &at.bends, diagonal: &self.diagonal, constraints: &self.stiffness };
            if self.riccati.factor(links, &at.slopes, &stiffness).is_some() {
                return Some(());
            }
            self.damping = (STIFFENING.0 * self.damping).max(STIFFENING.1);
        }
        None
    }

    /// The Newton direction towards each pair's aim, left in `spare`.
    fn aim(&mut self, links: &Links, at: &Quadratic) {
        let (count, slacks, duals, aims) = (self.constraints.len(), &self.slacks, &self.duals, &self.aims);
        let offset =
            |j: usize, output: usize| at.outputs[output] + aims[j] / duals[j] - aims[count + j] / duals[count + j];
        for (j, constraint) in self.constraints.iter().enumerate() {
            self.pulls[constraint.output] = self.multiplier(j) + self.stiffness[j] * offset(j, constraint.output);
        }
        links.links.iter().for_each(|link| self.pulls[link.cost()] = at.cost_weight);
        self.gradient.fill(0.0);
        for (t, bound) in (2 * count..).zip(&self.bounds) {
            self.gradient[bound.variable] += (bound.side * aims[t] - duals[t] * self.step[bound.variable]) / slacks[t];
        }
        let new = &mut self.spare;
        self.riccati.solve(
            links,
            &at.slopes,
            (&self.gradient, &self.pulls, &self.gaps),
            &mut new.step,
            &mut new.changes,
        );
        self.effort.1 += 1.0;
        for (j, constraint) in self.constraints.iter().enumerate() {
            let rise = self.stiffness[j] * (offset(j, constraint.output) + new.changes[constraint.output]);
            for (t, rise) in [(j, rise), (count + j, -rise)] {
                (new.duals[t], new.slacks[t]) = (rise, (aims[t] - slacks[t] * rise) / duals[t] - slacks[t]);
            }
        }
        for (t, bound) in (2 * count..).zip(&self.bounds) {
            new.slacks[t] = bound.side * (self.step[bound.variable] - new.step[bound.variable]);
            new.duals[t] = (aims[t] - duals[t] * new.slacks[t]) / slacks[t] - duals[t];
        }
        new.lengths = (longest(slacks, &new.slacks), longest(duals, &new.duals));
    }

    /// Gondzio's correction: moves the aims of the pairs that would stop a longer step.
    fn correct_aims(&mut self, target: f64) {
        let Direction { slacks, duals, lengths, .. } = &self.direction;
        let (primal, dual) = ((lengths.0 + AMBITION).min(1.0), (lengths.1 + AMBITION).min(1.0));
        for t in 0..self.aims.len() {
            let product = (self.slacks[t] + primal * slacks[t]) * (self.duals[t] + dual * duals[t]);
            self.aims[t] += (product.clamp(target / SPREAD, target * SPREAD) - product).max(-target * SPREAD);
        }
    }

    fn complementarity(&self) -> f64 {
        crate::mads::dense::dot(&self.slacks, &self.duals) / self.slacks.len().max(1) as f64
    }

    /// Solves the programme at this weight of the barrier. Returns the share of the gaps that the step closes, which is
    /// less than 1 if the iterations ran out.
    pub fn solve(
        &mut self,
        links: &Links,
        at: &Quadratic,
        barrier: f64,
        (most_iterations, halt): (usize, &Halt),
    ) -> Option<f64> {
        self.resume(links, at, barrier);
        self.measure(links, &at.variables);
        let (mut open, mut was_last_refused) = (1.0, false);
        for iteration in 0..most_iterations {
            if iteration == BLOCKED.0 && open > BLOCKED.1 {
                self.recentre(at, barrier);
                open = 1.0;
            }
            halt.reason().is_none().then(|| self.factor(links, at))??;
            let target = barrier.max(CENTRING * self.complementarity());
            self.aims.fill(target);
            for correction in 0..=MOST_CORRECTIONS {
                self.aim(links, at);
                let worth = |direction: &Direction| direction.lengths.0 + direction.lengths.1;
                was_last_refused = correction > 0 && worth(&self.spare) < 1.02 * worth(&self.direction);
                if was_last_refused {
                    break;
                }
                std::mem::swap(&mut self.direction, &mut self.spare);
                if worth(&self.direction) > 2.0 - AMBITION / 2.0 {
                    break;
                }
                self.correct_aims(target);
            }
            let Direction { step, changes, slacks, duals, lengths: (primal, dual) } = &self.direction;
            self.step
                .iter_mut()
                .zip(step)
                .chain(self.changes.iter_mut().zip(changes))
                .for_each(|(old, new)| *old += primal * (new - *old));
            crate::mads::dense::add_scaled(&mut self.slacks, *primal, slacks);
            crate::mads::dense::add_scaled(&mut self.duals, *dual, duals);
            open *= 1.0 - primal;
            if open < 1e-3 && *primal > 0.9 && *dual > 0.5 && self.complementarity() < 3.0 * barrier {
                break;
            }
        }
        self.riccati.costates(
            links,
            if was_last_refused { &self.spare.step } else { &self.direction.step },
            &mut self.weights,
        );
        (0..self.constraints.len()).for_each(|j| self.weights[self.constraints[j].output] = self.multiplier(j));
        links.links.iter().for_each(|link| self.weights[link.cost()] = at.cost_weight);
        self.step.iter().chain(&self.weights).all(|value| value.is_finite()).then_some(1.0 - open)
    }

    /// The least change, by the last factors, that takes these errors out of the outputs.
    pub fn correction(&mut self, links: &Links, slopes: &[f64], errors: &[f64]) -> &[f64] {
        self.pulls.fill(0.0);
        for (constraint, stiffness) in self.constraints.iter().zip(&self.stiffness) {
            self.pulls[constraint.output] = stiffness * errors[constraint.output];
        }
        self.gradient.fill(0.0);
        let new = &mut self.spare;
        self.riccati.solve(links, slopes, (&self.gradient, &self.pulls, errors), &mut new.step, &mut new.changes);
        self.effort.1 += 1.0;
        &new.step
    }

    /// Fills in how a stage's controls should change, given how its states have.
    pub fn feed_back(&self, links: &Links, link: usize, change: &mut [f64]) {
        self.riccati.feed_back(&links.links[link], change);
    }
}
