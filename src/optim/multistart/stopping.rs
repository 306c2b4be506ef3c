//! When restarts stop: a census of the optima that they have found, and one rule that reads it.

/// An SQP that has converged knows its cost to this share, so nearer costs are those of one optimum.
const SAME_OPTIMUM: f64 = 1e-5;
/// A restart's descent stops this many times sooner, and is compared that much more loosely.
const ROUGHNESS: f64 = 10.0;
/// A rival within this share of the best says that little is left to gain, and buys only a part of the work of another.
const CLOSE_RIVAL: f64 = 0.01;
const WORTH_OF_A_CLOSE_RIVAL: f64 = 0.25;
/// With this many rivals, confirmations are not enough while the chance that the next optimum is new is above this.
const MANY_RIVALS: usize = 6;
const CHANCE_OF_NEW: f64 = 0.08;

fn is_within(share: f64, cost: f64, other: f64) -> bool {
    (cost - other).abs() <= share * cost.abs().min(other.abs())
}

/// Whether two costs are those of one optimum. A difference of `least_gain` never counts, however near to 0 they are.
pub fn is_same_optimum(cost: f64, other: f64, least_gain: f64) -> bool {
    cost == other || is_within(SAME_OPTIMUM, cost, other) || (cost - other).abs() <= least_gain
}

/// The same, where either comes from a restart.
pub fn is_same_rough_optimum(cost: f64, other: f64, least_gain: f64) -> bool {
    is_same_optimum(cost, other, least_gain) || is_within(ROUGHNESS * SAME_OPTIMUM, cost, other)
}

/// An allowance that grows with each rival, which is an optimum other than the best.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    pub at_first: f64,
    pub per_rival: f64,
    pub at_most: f64,
    pub while_infeasible: f64,
}

impl Allowance {
    fn after(&self, rivals: f64) -> f64 {
        (self.at_first + self.per_rival * rivals).min(self.at_most)
    }
}

/// Restarts go on until they have used up an allowance since their last gain, or have confirmed the best optimum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoppingRule {
    pub restarts: Allowance,
    /// As `Oracle::work` counts it, in about nanoseconds.
    pub work: Allowance,
    /// How many restarts from afar must find the best optimum again. Every two rivals add one.
    pub confirmations: Option<usize>,
}

impl StoppingRule {
    /// A dense descent is cheap and mostly ends at the nearest optimum, so finding one again proves little.
    pub const DENSE: StoppingRule = StoppingRule {
        restarts: Allowance { at_first: 12.0, per_rival: 16.0, at_most: 64.0, while_infeasible: 60.0 },
        work: Allowance { at_first: 8e8, per_rival: 0.0, at_most: 8e8, while_infeasible: 2.4e9 },
        confirmations: None,
    };

    /// Integers make many more optima.
    pub const DISCRETE: StoppingRule = StoppingRule {
        restarts: Allowance { at_first: 24.0, per_rival: 8.0, at_most: 120.0, while_infeasible: 60.0 },
        ..StoppingRule::DENSE
    };

    /// A stage-wise descent is longer, and starts from states of its own, so it reaches further.
    pub const STAGEWISE: StoppingRule = StoppingRule {
        restarts: Allowance { at_first: 6.0, per_rival: 16.0, at_most: f64::INFINITY, while_infeasible: 40.0 },
        work: Allowance { at_first: 2e9, per_rival: 5e8, at_most: 8e9, while_infeasible: 4e9 },
        confirmations: Some(2),
    };

    /// A fit's descents are as cheap, and most of a rate model's end where some part of it is switched off.
    pub const FIT: StoppingRule = StoppingRule {
        restarts: Allowance { at_first: 12.0, per_rival: 16.0, at_most: 400.0, while_infeasible: 60.0 },
        work: Allowance { at_first: 4e9, per_rival: 2e9, at_most: 6e10, while_infeasible: 4e9 },
        confirmations: Some(5),
    };

    /// Locating jumps takes about twice as long again as the steps that are counted as work.
    pub const STAGEWISE_ACROSS_JUMPS: StoppingRule = StoppingRule {
        work: Allowance { at_first: 7e8, per_rival: 2e8, at_most: 2.7e9, while_infeasible: 4e9 },
        ..StoppingRule::STAGEWISE
    };
}

#[derive(Clone, Copy, Debug)]
struct Optimum {
    /// Infinite for all ends that are infeasible.
    cost: f64,
    confirmations: usize,
}

/// What one restart came to.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    /// The cost at its optimum, if it reached one.
    pub optimum: Option<f64>,
    /// Whether it started far from the best point.
    pub is_from_afar: bool,
    /// Whether it improved on the best point by enough to count.
    pub has_gained: bool,
    pub work: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Census {
    optima: Vec<Optimum>,
    /// The restarts since the last gain, and the work that they took.
    fruitless: usize,
    work: f64,
}

impl Census {
    /// Enters an optimum that no restart has found, such as that of the first descent.
    pub fn enter(&mut self, cost: f64, least_gain: f64) {
        self.count(cost, false, least_gain);
    }

    fn count(&mut self, cost: f64, confirms: bool, least_gain: f64) {
        match self.optima.iter_mut().find(|seen| is_same_rough_optimum(cost, seen.cost, least_gain)) {
            Some(seen) => seen.confirmations += usize::from(confirms),
            None => self.optima.push(Optimum { cost, confirmations: 0 }),
        }
    }

    pub fn note(&mut self, finding: Finding, least_gain: f64) {
        finding.optimum.into_iter().for_each(|cost| self.count(cost, finding.is_from_afar, least_gain));
        (self.fruitless, self.work) =
            if finding.has_gained { (0, self.work / 2.0) } else { (self.fruitless + 1, self.work + finding.work) };
    }

    /// Whether another restart is worth making. `is_feasible` says whether any point is, so far.
    pub fn goes_on(&self, rule: &StoppingRule, is_feasible: bool) -> bool {
        let fruitless = self.fruitless as f64;
        if !is_feasible {
            return fruitless < rule.restarts.while_infeasible && self.work < rule.work.while_infeasible;
        }
        let Some(best) = self.optima.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)) else { return true };
        let (rivals, others) = (self.optima.len() - 1, self.optima.iter().filter(|seen| seen.cost > best.cost));
        let worth =
            |seen: &Optimum| if is_within(CLOSE_RIVAL, seen.cost, best.cost) { WORTH_OF_A_CLOSE_RIVAL } else { 1.0 };
        let is_confirmed = rule.confirmations.is_some_and(|least| best.confirmations >= least + rivals.div_ceil(2));
        (!is_confirmed || (rivals >= MANY_RIVALS && self.chance_of_new() > CHANCE_OF_NEW))
            && fruitless < rule.restarts.after(rivals as f64)
            && self.work < rule.work.after(others.map(worth).sum())
    }

    /// Whether a restart from afar has found the best optimum again.
    pub fn has_repeated_the_best(&self) -> bool {
        self.optima.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).is_some_and(|best| best.confirmations > 0)
    }

    /// By Good and Turing, this is the share of the restarts whose optimum was seen only once.
    fn chance_of_new(&self) -> f64 {
        let singles = self.optima.iter().filter(|seen| seen.confirmations == 0).count();
        singles as f64 / self.optima.iter().map(|seen| seen.confirmations + 1).sum::<usize>() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many restarts a rule makes after a first optimum at 1, if they end at these costs in turn.
    fn restarts(rule: &StoppingRule, costs: impl IntoIterator<Item = Option<f64>>, work: f64) -> usize {
        let (mut census, mut best) = (Census::default(), 1.0);
        census.enter(best, 0.0);
        let goes_on = |optimum: &Option<f64>| {
            let is_made = census.goes_on(rule, true);
            let has_gained = optimum.is_some_and(|cost| cost < best && !is_same_optimum(cost, best, 0.0));
            best = optimum.map_or(best, |cost| cost.min(best));
            census.note(Finding { optimum: *optimum, is_from_afar: true, has_gained, work }, 0.0);
            is_made
        };
        costs.into_iter().take(1000).take_while(goes_on).count()
    }

    fn cycle(costs: &[f64]) -> impl Iterator<Item = Option<f64>> {
        costs.iter().copied().map(Some).cycle()
    }

    #[test]
    fn one_optimum_is_confirmed_by_two_stagewise_restarts_or_twelve_dense_ones() {
        assert_eq!(restarts(&StoppingRule::STAGEWISE, cycle(&[1.00002, 1.0]), 1.0), 2);
        assert_eq!(restarts(&StoppingRule::DENSE, cycle(&[1.0]), 1.0), 12);
    }

    #[test]
    fn each_rival_buys_more_restarts_up_to_a_limit() {
        assert_eq!(restarts(&StoppingRule::DENSE, cycle(&[2.0]), 1.0), 12 + 16);
        assert_eq!(restarts(&StoppingRule::DENSE, (2..).map(|cost| Some(f64::from(cost))), 1.0), 64);
        // One rival calls for a third confirmation.
        assert_eq!(restarts(&StoppingRule::STAGEWISE, cycle(&[2.0, 1.0]), 1.0), 6);
    }

    #[test]
    fn a_gain_starts_the_count_again() {
        let costs = cycle(&[1.0]).take(10).chain(cycle(&[0.5]));
        assert_eq!(restarts(&StoppingRule::DENSE, costs, 1.0), 10 + 1 + 12 + 16);
    }

    #[test]
    fn work_and_failures_end_restarts_too() {
        assert_eq!(restarts(&StoppingRule::DENSE, cycle(&[1.0]), 3e8), 3);
        assert_eq!(restarts(&StoppingRule::STAGEWISE, std::iter::repeat(None), 1.0), 6);
    }

    #[test]
    fn without_a_feasible_point_they_go_on_for_longer() {
        let mut census = Census::default();
        let failure = Finding { optimum: None, is_from_afar: true, has_gained: false, work: 1.0 };
        (0..59).for_each(|_| census.note(failure, 0.0));
        assert!(census.goes_on(&StoppingRule::DENSE, false));
        census.note(failure, 0.0);
        assert!(!census.goes_on(&StoppingRule::DENSE, false));
    }

    #[test]
    fn costs_near_zero_are_compared_by_the_least_gain() {
        assert!(is_same_optimum(1e-12, -1e-11, 1e-9) && !is_same_optimum(1e-12, -1e-11, 0.0));
        assert!(is_same_optimum(f64::INFINITY, f64::INFINITY, 0.0) && !is_same_optimum(f64::INFINITY, 1.0, 0.0));
    }
}
