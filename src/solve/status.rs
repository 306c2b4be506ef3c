//! How sure an answer is: its optimality, and the warnings that go with that.

use super::scales::Scales;
use super::search::least_gain;
use super::strategy::{MOST_GROWTH, Opening, Strategy, segments_for};
use super::verify::{Checked, add_prices};
use crate::error::brief;
use crate::halt::Stop;
use crate::model::{Model, Plan};
use crate::ocp::{Encoding, Scaling, Window, error_growth};
use crate::optim::{CostResolution, Evidence, MOST_CMA_UNKNOWNS, RESOLVED_SHARE, Random, Space, is_same_optimum};
use crate::sim::{Accuracy, BatchSimulator, Ending, NOISE_LEVEL};
use crate::solution::{Optimality, Solution, Unconfirmed};
use crate::timings::Phase;

/// An unknown this many times its scale from the guess has probably not stopped at an optimum.
const RUNAWAY: f64 = 1e9;
/// A plan is on a plateau if moves of this share of each range leave the states as they were.
const PROBE: f64 = 1e-3;
/// If more than this share of the simulations have failed, finding nothing better shows nothing.
const MOST_FAILED: f64 = 0.9;

/// What is known of an answer.
#[derive(Clone, Debug, Default)]
pub struct Assessment {
    evidence: Evidence,
    is_feasible: bool,
    /// Whether every feasible plan costs the same, as it does with no cost or no unknown.
    is_trivial: bool,
    is_convex: bool,
    has_integers: bool,
    bound: Option<Bound>,
    /// Whether the search ended by itself, and whether it began near an optimum.
    has_converged: bool,
    is_warm: bool,
    /// Whether a stall may be at an optimum, as it may at a corner that the poll and CMA-ES have looked around.
    may_rest_on_a_corner: bool,
    is_on_plateau: bool,
    has_run_away: bool,
    /// How much errors grow over the horizon, if that is too much for single shooting.
    pub growth: Option<f64>,
}

/// Whether the states ignore small moves of the unknowns, as they do when friction holds a body or a dead band an input.
fn is_on_plateau(batch: &mut BatchSimulator, (encoding, space): (&Encoding, &Space), checked: &Checked) -> bool {
    let (model, width) = (encoding.model, batch.compiled.shape.width);
    let (centre, axes, mut random) =
        (space.to_scaled(&encoding.encode(&checked.plan)), space.free(false), Random::new(0));
    let moved = |size: f64| {
        let mut point = centre.clone();
        axes.iter().for_each(|&i| point[i] += size * random.between(0.5, 1.0));
        encoding.decode(&space.to_values(&point))
    };
    let plans = [0.0, PROBE, -PROBE].map(moved);
    let accuracy = Accuracy::for_search(model, &checked.estimates, 1.0);
    let (results, endings) = batch.run(&plans, &accuracy, &batch.halt().clone());
    let (own, others) = results.split_at(batch.width());
    let is_same = |(a, b): (&[f64], &[f64])| {
        let mut states = Model::FINAL_STATE..Model::FINAL_STATE + model.written_states().len();
        states.all(|row| (a[row] - b[row]).abs() <= NOISE_LEVEL * a[row].abs())
    };
    !axes.is_empty()
        && endings.iter().all(|ending| matches!(ending, Ending::Completed))
        && own.chunks(width).cycle().zip(others.chunks(width)).all(is_same)
}

/// The optimum of a convex relaxation.
#[derive(Clone, Copy, Debug)]
struct Bound {
    cost: f64,
    is_met: bool,
}

impl Bound {
    /// `None` if the cost is too badly scaled for a descent to resolve, or if the answer has disproved it.
    fn of(relaxed: f64, answer: &Checked, scaling: &Scaling) -> Option<Bound> {
        let [cost, bound] = [answer.cost, relaxed].map(|own| own - scaling.cost_origin);
        let is_met = answer.feasible && is_same_optimum(cost, bound, least_gain(scaling));
        let is_beaten = answer.feasible && cost < bound;
        (cost.abs().min(bound.abs()) >= RESOLVED_SHARE * scaling.cost_spread && (is_met || !is_beaten))
            .then_some(Bound { cost: if is_beaten { answer.cost } else { relaxed }, is_met })
    }
}

impl Assessment {
    pub fn new(
        batch: &mut BatchSimulator,
        strategy: &Strategy,
        (start, checked, scales): (&Plan, &Checked, &Scales),
        evidence: Evidence,
        stop: Stop,
    ) -> Assessment {
        let (model, _timed) = (&batch.compiled.model, Phase::Check.begin());
        let mut encoding = Encoding::new(model, &batch.scenarios[0], start.clone(), Window::default());
        encoding.scales.clone_from(&scales.unknowns);
        let (unknowns, space) =
            (model.unknowns(), encoding.space(&encoding.encode(start), &vec![1.0; model.states.len()]));
        let point = space.to_scaled(&encoding.encode(&checked.plan));
        let is_fitted = matches!(strategy.opening, Some(Opening::Fit { .. })) && evidence.is_stationary;
        let may_simulate = model.external.is_none() && unknowns > 0 && !checked.estimates.is_empty();
        let is_whole = may_simulate && model.layout.segments == 1 && model.delays.lines.is_empty();
        let growth = is_whole.then(|| error_growth(batch, &checked.plan, &checked.estimates));
        let may_be_flat = may_simulate && !(model.is_smooth() || strategy.is_convex || model.states.is_empty());

        let bound = evidence.relaxed_cost.filter(|_| strategy.settings.is_relaxation_convex);
        let bound = bound.and_then(|relaxed| Bound::of(relaxed, checked, &scales.scaling));
        // An interval that has shrunk to nothing is a corner too.
        let has_free_times = model.has_free_switching();
        Assessment {
            is_feasible: checked.feasible,
            is_trivial: !model.cost.is_given || !space.axes.iter().any(|axis| axis.is_free()),
            is_convex: strategy.is_convex,
            has_integers: model.has_discrete_unknowns() || strategy.settings.has_schedule,
            bound,
            has_converged: stop == Stop::Converged,
            is_warm: strategy.settings.is_warm || strategy.opening.is_some(),
            may_rest_on_a_corner: evidence.is_poll_complete
                && unknowns <= MOST_CMA_UNKNOWNS
                && (has_free_times || !(model.is_smooth() && model.has_stages())),
            is_on_plateau: may_be_flat && !evidence.has_descended && is_on_plateau(batch, (&encoding, &space), checked),
            has_run_away: !is_fitted && point[..encoding.node_states.start].iter().any(|z| z.abs() > RUNAWAY),
            growth: growth.filter(|growth| *growth > MOST_GROWTH && growth.is_finite()),
            evidence,
        }
    }

    fn optimality(&self) -> Result<Optimality, Unconfirmed> {
        let evidence = &self.evidence;
        if !self.is_feasible {
            Err(Unconfirmed::Infeasible)
        } else if self.is_trivial {
            Ok(Optimality::Global)
        } else if self.has_run_away || self.growth.is_some() {
            Err(Unconfirmed::IllPosed)
        } else if self.bound.is_some_and(|bound| bound.is_met) {
            Ok(Optimality::Global)
        } else if self.is_on_plateau {
            Err(Unconfirmed::Plateau)
        } else if self.is_convex && evidence.resolution == CostResolution::Disputed {
            Err(Unconfirmed::BadlyScaled)
        } else if evidence.is_stationary && (self.has_converged || !self.has_integers) {
            Ok(if self.is_convex && evidence.resolution == CostResolution::Resolved {
                Optimality::Global
            } else {
                Optimality::Local
            })
        } else if !self.has_converged {
            Err(Unconfirmed::CutShort)
        } else if evidence.has_stalled && !self.may_rest_on_a_corner {
            Err(Unconfirmed::Stalled)
        } else if !(evidence.has_descended || self.is_warm) {
            Err(Unconfirmed::Plateau)
        } else {
            Ok(Optimality::Local)
        }
    }

    pub fn report(&self, batch: &BatchSimulator, checked: &Checked, solution: &mut Solution) {
        let (failed, all) = (solution.failed_simulations, solution.simulations);
        let is_hemmed_in = self.optimality() == Ok(Optimality::Local) && failed as f64 > MOST_FAILED * all as f64;
        let optimality = if is_hemmed_in { Err(Unconfirmed::Stalled) } else { self.optimality() };
        (solution.optimality, solution.details.unconfirmed) =
            (Some(optimality.unwrap_or(Optimality::Unconfirmed)), optimality.err());
        if let Some(relaxed) = self.bound.map(|bound| bound.cost).or(self.evidence.relaxed_cost) {
            let size = checked.cost.abs().max(relaxed.abs());
            solution.relaxed_cost = Some(batch.compiled.model.cost.sign * relaxed + 0.0);
            solution.relaxation_gap =
                self.is_feasible.then(|| if size > 0.0 { (checked.cost - relaxed) / size } else { 0.0 });
        }
        solution.details.is_bounded = self.bound.is_some();
        solution.details.wants_effort = self.evidence.is_out_of_work && optimality != Ok(Optimality::Global);
        if let Some(multipliers) = self.evidence.multipliers.as_ref().filter(|_| optimality.is_ok()) {
            add_prices(batch, checked, multipliers, &mut solution.constraints);
        }
        let mut warn = |text: &str| solution.warnings.push(text.into());
        if self.has_run_away {
            warn("an unknown has run far away from its guess, so the cost may have no optimum; give it bounds");
        }
        if is_hemmed_in {
            warn(&format!("{failed} of {all} simulations failed, so the search could hardly look around this plan"));
        } else if optimality == Err(Unconfirmed::Stalled) {
            warn(
                "the search stalled while its model still predicted a gain, so this may not be an optimum; try another \
                  guess, or guesses for the states",
            );
        }
        if let Some(growth) = self.growth {
            warn(&format!(
                "single shooting is too sensitive here: a small error grows {} times over the horizon, so this may be far \
                 from the optimum; split the horizon with solver.shooting, for example --set solver.shooting={}",
                order_of_magnitude(growth),
                segments_for(growth)
            ));
        }
    }
}

pub fn order_of_magnitude(value: f64) -> String {
    brief(10f64.powf(value.log10().round()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descended(is_stationary: bool, has_stalled: bool) -> Assessment {
        let evidence = Evidence { is_stationary, has_stalled, has_descended: true, ..Evidence::default() };
        Assessment { evidence, is_feasible: true, has_converged: true, ..Assessment::default() }
    }

    #[test]
    fn global_needs_both_convexity_and_the_first_order_conditions() {
        let convex = |own: Assessment| Assessment { is_convex: true, ..own }.optimality();
        assert_eq!(convex(descended(true, false)), Ok(Optimality::Global));
        assert_eq!(descended(true, false).optimality(), Ok(Optimality::Local));
        assert_eq!(convex(descended(false, false)), Ok(Optimality::Local));
        assert_eq!(convex(descended(false, true)), Err(Unconfirmed::Stalled));
        assert_eq!(convex(Assessment { growth: Some(1e9), ..descended(true, false) }), Err(Unconfirmed::IllPosed));
        assert_eq!(convex(Assessment { is_feasible: false, ..descended(true, false) }), Err(Unconfirmed::Infeasible));
    }

    #[test]
    fn a_closed_poll_confirms_only_a_point_that_was_reached_by_descending() {
        let cornered = Assessment { may_rest_on_a_corner: true, ..descended(false, true) };
        assert_eq!(cornered.optimality(), Ok(Optimality::Local));
        assert_eq!(Assessment { has_converged: false, ..cornered.clone() }.optimality(), Err(Unconfirmed::CutShort));
        assert_eq!(Assessment { evidence: Evidence::default(), ..cornered }.optimality(), Err(Unconfirmed::Plateau));
        assert_eq!(
            Assessment { is_on_plateau: true, ..descended(true, false) }.optimality(),
            Err(Unconfirmed::Plateau)
        );
    }
}
