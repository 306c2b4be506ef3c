//! A move that gains but breaks a limit may gain within it if it is shorter. Without this, a tight limit would waste most trials.

use crate::optim::blackbox::{Composite, Condition};
use crate::optim::oracle::Trial;

/// The share of the way to the limit that is taken, and the shortest share of a move that is worth a simulation.
const SHARE_OF_THE_WAY: f64 = 0.9;
const SHORTEST: f64 = 0.05;

fn value(composite: &Composite, rows: &[f64]) -> f64 {
    let total: f64 = composite.total.iter().map(|&(row, weight)| weight * rows[row]).sum();
    let top = |among: &[usize]| among.iter().map(|&row| rows[row]).fold(f64::NEG_INFINITY, f64::max);
    if composite.total.is_empty() {
        composite.kinks.iter().map(|kink| kink.weight * top(&kink.rows)).sum()
    } else {
        total
    }
}

/// How much of the way between two points' rows keeps the conditions, if those change evenly along it.
fn feasible_share(conditions: &[Condition], from: &[f64], to: &[f64]) -> f64 {
    let share = |condition: &Condition| match condition {
        Condition::Zero(..) => 0.0,
        Condition::AtMost(composite, limit) => {
            let (slack, excess) = (limit - value(composite, from), value(composite, to) - limit);
            if excess > 0.0 { slack.max(0.0) / (slack.max(0.0) + excess) } else { 1.0 }
        }
    };
    conditions.iter().map(share).fold(1.0, f64::min)
}

/// Of the infeasible trials around a feasible `centre`, the shortened move that promises the most.
pub fn shortened(conditions: &[Condition], trials: &[Trial], centre: &Trial) -> Option<Vec<f64>> {
    let from = Some(&centre.result).filter(|own| own.is_feasible() && !own.rows.is_empty())?;
    let broken = trials.iter().filter(|own| !own.result.is_feasible() && own.result.rows.len() == from.rows.len());
    let shares = broken.map(|own| (own, SHARE_OF_THE_WAY * feasible_share(conditions, &from.rows, &own.result.rows)));
    let promise = |&(own, share): &(&Trial, f64)| share * (from.cost - own.result.cost);
    let (best, share) = shares
        .filter(|own| own.1 >= SHORTEST && promise(own) > 0.0)
        .max_by(|a, b| promise(a).total_cmp(&promise(b)))?;
    Some(best.point.iter().zip(&centre.point).map(|(to, from)| share * (to - from)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::optim::blackbox::Kink;

    #[test]
    fn the_first_limit_on_the_way_decides() {
        let peak = Composite { total: Vec::new(), kinks: vec![Kink { weight: 2.0, rows: vec![0, 1] }] };
        let sum = Composite { total: vec![(2, 1.0)], kinks: Vec::new() };
        let conditions = [Condition::AtMost(peak, 2.0), Condition::AtMost(sum, 0.0)];
        assert_eq!(feasible_share(&conditions, &[0.0, -1.0, -1.0], &[0.0, 4.0, -2.0]), 0.25);
        assert_eq!(feasible_share(&conditions, &[0.0, -1.0, -1.0], &[0.0, 2.0, 9.0]), 0.1);
    }
}
