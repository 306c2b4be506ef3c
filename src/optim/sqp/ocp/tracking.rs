//! A descent that follows an optimum as its problem moves on, as a controller's does from step to step.

use super::drift::Drift;
use super::initialisation::Outset;
use super::iterate::{Descent, Terrain};
use crate::optim::linalg::{dot, largest};
use crate::optim::nlp::{Chain, Links};
use crate::optim::oracle::{Budgeted, Meter};
use crate::optim::qp::Inequality;
use crate::optim::sqp::verdict::Verdict;

/// A constraint with more room than this share of its size sleeps.
const REACH: f64 = 0.003;
/// The price is this many times the largest multiplier at the outset, and may rise by this factor within a step.
const PRICE: (f64, f64) = (10.0, 16.0);
/// How much dearer a constraint is that the plan would keep as it is.
const FIRMNESS: f64 = 100.0;
/// A constraint that a new state moves by less than this share of its size is not broken by that state.
const PUSH: f64 = 1e-5;
/// The least price, once it has arrived. It must outweigh any gain from staying outside a limit.
const LEAST_PRICE: f64 = 300.0;
/// A Newton step leaves about the square of its error. It is taken to leave at least this share of its promise.
const LEAST_LEFT: f64 = 1e-3;
/// Gaps are closed to this before a whole simulation is tried, and violations to this.
const CLOSED: (f64, f64) = (2e-8, 2e-7);
/// The slopes are trusted to tell the effect of gaps only while no state strays further than this, in its unit.
const MOST_STRAY: f64 = 1e-2;
const HASTY_ITERATIONS: usize = 3;
/// A violation below this is within the tolerance.
const MET: f64 = 5e-7;

pub struct Pursuit<C> {
    descent: Descent<C>,
    drift: Drift,
    /// The relative gain that is no longer pursued.
    precision: f64,
    price: f64,
    /// Whether it has reached an optimum yet. Until then, its barrier is still falling.
    has_arrived: bool,
}

impl<C: Chain> Pursuit<C> {
    /// `None` if the start cannot be evaluated.
    pub fn new(
        meter: &mut dyn Meter,
        chain: C,
        terrain: Terrain,
        (precision, is_warm): (f64, bool),
    ) -> Budgeted<Option<Self>> {
        let outset = if is_warm { Outset::nearby(&chain) } else { Outset::cold(&chain) };
        Ok(Descent::new(meter, Box::new(chain), outset, terrain)?.map(|descent| Pursuit {
            drift: Drift::new(&descent.links),
            descent,
            precision,
            price: LEAST_PRICE,
            has_arrived: false,
        }))
    }

    pub fn has_arrived(&self) -> bool {
        self.has_arrived
    }

    pub fn chain(&self) -> &C {
        &self.descent.chain
    }

    pub fn variables(&self) -> &[f64] {
        &self.descent.at.variables
    }

    pub fn cost(&self) -> f64 {
        self.descent.cost()
    }

    /// The chain, its variables and their outputs. Whoever changes one keeps the others true, or calls `evaluate`.
    pub fn parts(&mut self) -> (&mut C, &mut [f64], &mut [f64]) {
        (&mut self.descent.chain, &mut self.descent.at.variables, &mut self.descent.at.outputs)
    }

    /// Gives each link the controls, multipliers and curvature of its `source`, a later one.
    pub fn shift(&mut self, source: impl Fn(&C, usize) -> usize) {
        let Descent { chain, links, at, programme, weights, merit, .. } = &mut self.descent;
        for (index, to) in links.links.iter().enumerate() {
            let from = &links.links[source(chain, index)];
            if from.variable > to.variable && from.has_shape_of(to) {
                at.variables.copy_within(from.variable + from.states..from.variables().end, to.variable + to.states);
                at.bends.copy_within(from.bends(), to.bend);
                weights.copy_within(from.outputs(), to.output);
                merit.copy_link(from, to);
                programme.limits.copy_link(from, to);
            }
        }
    }

    /// Before a shift by a whole step, and after it.
    pub fn learn_drift(&mut self) {
        self.drift.learn(&self.descent.links, &self.descent.at.variables);
    }

    pub fn add_drift(&mut self) {
        self.drift.add(&self.descent.links, &mut self.descent.at.variables);
    }

    /// The share of its promise that the last step kept, if it was taken whole.
    pub fn kept(&self) -> Option<f64> {
        self.descent.kept
    }

    /// Whether the last step could not be taken at all.
    pub fn is_stuck(&self) -> bool {
        self.descent.streaks.failures > 0
    }

    /// From now on, a programme whose step is there leaves the rest of its multipliers to the next.
    pub fn hasten(&mut self) {
        self.descent.programme.patience = HASTY_ITERATIONS;
    }

    /// With `differences`, the slopes are taken too. Returns whether the stages could be simulated.
    pub fn evaluate(&mut self, meter: &mut dyn Meter, differences: bool) -> Budgeted<bool> {
        let descent = &mut self.descent;
        meter.spend(1)?;
        descent.is_linearised &= !differences;
        let is_defined = descent.chain.evaluate(&descent.at.variables, &mut descent.at.outputs).is_some();
        Ok(is_defined && (!differences || descent.linearise(meter)?))
    }

    /// Takes up the next problem. One that `must_violate` its constraints gets no higher price for that.
    pub fn begin(&mut self, least_cost: f64, must_violate: bool) {
        let descent = &mut self.descent;
        descent.terrain.least_cost = least_cost;
        descent.indifference = self.precision * descent.size();
        let floor = 0.5 * descent.indifference / descent.programme.terms();
        if self.has_arrived {
            descent.programme.limits.set_price(self.price);
            (descent.barrier, descent.programme.closing) = (floor, 1.0);
            (descent.streaks.failures, descent.streaks.idle, descent.streaks.short) = (0, 0, 0);
        }
        descent.highest_price = if must_violate && self.has_arrived { self.price } else { PRICE.1 * self.price };
        if self.has_arrived || must_violate {
            self.rank_constraints();
        }
    }

    /// One Newton step. `Stationary` says that another would not pay.
    pub fn step(&mut self, meter: &mut dyn Meter) -> Budgeted<Verdict> {
        let descent = &mut self.descent;
        let verdict = descent.step(meter, self.precision)?;
        let enough = self.precision * descent.size();
        let left = descent.kept.map_or(1.0, |kept| (1.0 - kept).powi(2).max(LEAST_LEFT)) * descent.promise;
        let is_calm = descent.barrier * descent.programme.terms() <= 2.0 * enough && descent.blur == 0.0;
        let is_priced =
            descent.programme.limits.strain() < 0.9 || descent.programme.limits.price >= descent.highest_price;
        let has_settled =
            is_calm && is_priced && left <= enough && (descent.is_undamped() || descent.promise <= enough);
        let verdict = if has_settled { Verdict::Stationary } else { verdict };
        if verdict == Verdict::Stationary && !self.has_arrived {
            let limits = &mut descent.programme.limits;
            self.price = (PRICE.0 * limits.strain() * limits.price).min(descent.highest_price).max(LEAST_PRICE);
            (limits.reach, self.has_arrived) = (REACH, true);
        }
        Ok(verdict)
    }

    /// The links in which a constraint is broken.
    pub fn broken_links(&self) -> impl Iterator<Item = usize> {
        let (Links { links, is_equality, .. }, outputs) = (&self.descent.links, &self.descent.at.outputs);
        (0..links.len()).filter(move |&index| {
            let mut own = outputs[links[index].cost() + 1..links[index].outputs().end]
                .iter()
                .zip(&is_equality[links[index].constraint..]);
            own.any(|(&value, &is_equality)| value > MET || (is_equality && value < -MET))
        })
    }

    /// Whether the last programme could not meet its constraints at any price that it was allowed.
    pub fn is_strained(&self) -> bool {
        self.descent.programme.limits.strain() > 0.9 && self.broken_links().next().is_some()
    }

    /// Closes the gaps, so that one whole simulation does what the stages say. Each `attempt` closes them further.
    pub fn close_gaps(&mut self, meter: &mut dyn Meter, attempt: i32) -> Budgeted<()> {
        let descent = &mut self.descent;
        descent.close_gaps(meter, (CLOSED.0 * 0.1f64.powi(attempt), CLOSED.1))?;
        std::mem::swap(&mut descent.at.variables, &mut descent.trial.variables);
        std::mem::swap(&mut descent.at.outputs, &mut descent.trial.outputs);
        Ok(())
    }

    /// Hands each constraint to `visit`, with what the gaps before it add to its value, where that could break it. Returns
    /// the furthest that they take any state.
    fn follow_gaps(&mut self, mut visit: impl FnMut(&mut Inequality, f64, f64)) -> f64 {
        let Descent { links, at, spare, programme, .. } = &mut self.descent;
        let (strays, mut furthest) = (&mut spare.variables, 0.0f64);
        strays.fill(0.0);
        for link in links.links.iter().filter(|_| !links.is_equality.is_empty()) {
            let (own, later) = strays[link.variable..].split_at_mut(link.width);
            let (effect, stray) = (|output: usize| dot(&at.slopes[link.slopes_of(output)], own), largest(own));
            for (k, next) in later[..link.next].iter_mut().enumerate() {
                *next = at.outputs[link.output + k] - at.variables[link.variables().end + k] + effect(k);
            }
            for constraint in &mut programme.limits.constraints[link.constraint..][..link.constraints] {
                let value = at.outputs[constraint.output];
                let is_far = !constraint.is_equality && value + 20.0 * constraint.size * stray < 0.0;
                visit(constraint, value, if is_far { 0.0 } else { effect(constraint.output - link.output) });
            }
            furthest = furthest.max(stray);
        }
        furthest
    }

    /// Whether every constraint holds with room for twice what the gaps between the stages could do to it.
    pub fn is_clear(&mut self) -> bool {
        let mut holds = true;
        let stray = self.follow_gaps(|constraint, value, effect| {
            holds &= (if constraint.is_equality { value.abs() - MET } else { value }) + 2.0 * effect.abs() <= 0.0;
        });
        holds && stray < MOST_STRAY
    }

    /// A limit that the plan would keep as it is must not be given up to relieve one that the new state breaks.
    fn rank_constraints(&mut self) {
        let price = self.descent.programme.limits.price;
        self.follow_gaps(|constraint, value, effect| {
            let old = constraint.price(price);
            let is_excused = constraint.firmness == 1.0 || effect > value.max(PUSH * constraint.size);
            constraint.firmness =
                if constraint.is_equality || (is_excused && value + effect > MET) { 1.0 } else { FIRMNESS };
            if constraint.is_awake {
                constraint.reprice(old, constraint.price(price));
            }
        });
    }
}
