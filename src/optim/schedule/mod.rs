//! The `Schedule` search: relaxes the modes of each stage, and rounds that with a beam search along the stages.

mod beam;
mod guide;
mod modes;
mod rounding;
mod selection;

use super::budget::Budgeted;
use super::effort::Effort;
use super::mads::round_by_sums;
use super::multistart::{is_same_optimum, is_same_rough_optimum};
use super::nlp::Origin;
use super::oracle::Oracle;
use super::sqp::{self, OcpSqpStart, Relaxation};
use rounding::{Breadth, Rounding, round};

const QUICK: Breadth = Breadth { most_width: 128, most_work: 1e8, enough: 1e-3 };
const NORMAL: Breadth = Breadth { most_width: 8192, most_work: 2e8, enough: 1e-3 };
const THOROUGH: Breadth = Breadth { most_width: 65536, most_work: 5e9, enough: 0.0 };

fn breadth(oracle: &Oracle) -> Breadth {
    match oracle.settings.effort {
        Effort::Quick => QUICK,
        Effort::Normal => NORMAL,
        Effort::Thorough => THOROUGH,
    }
}

fn all_axes(oracle: &Oracle) -> Vec<usize> {
    (0..oracle.space.axes.len()).filter(|&axis| oracle.space.axes[axis].is_free()).collect()
}

/// From the start of a run. Returns whether the stages could be searched.
pub fn search(oracle: &mut Oracle, point: &[f64]) -> Budgeted<bool> {
    let outcome = search_within_budget(oracle, point);
    oracle.unless_short_of_simulations(outcome, true)
}

fn search_within_budget(oracle: &mut Oracle, point: &[f64]) -> Budgeted<bool> {
    let (axes, is_warm) = (all_axes(oracle), oracle.settings.is_warm);
    let from = OcpSqpStart {
        is_warm,
        ..OcpSqpStart::cold(&axes, point, if is_warm { Origin::Simulation } else { Origin::Guess })
    };
    let Some(mut relaxation) = sqp::relax(oracle, from)? else { return Ok(false) };
    let began = *oracle.usual_work.get_or_insert(oracle.work);
    let Some(mut rounding) = note_and_round(oracle, &axes, &relaxation)? else { return Ok(false) };
    // Schedules that stray too far cannot come back for a terminal or periodic condition.
    if oracle.barrier().feasible.is_none() && relaxation.is_feasible {
        std::mem::swap(&mut relaxation.curvature, &mut relaxation.first_curvature);
        rounding = round(oracle, &axes, &relaxation, breadth(oracle))?.unwrap_or(rounding);
    }
    let Some(best) = oracle.barrier().feasible.clone() else {
        return round_by_sums(oracle, &relaxation.point).map(|()| true);
    };
    // A schedule that beats its relaxation has shown that to be a poor local optimum.
    if best.result.cost < relaxation.cost && !oracle.is_within(relaxation.cost, 0.0) {
        let from = OcpSqpStart { is_warm: true, ..OcpSqpStart::cold(&axes, &best.point, Origin::Simulation) };
        if let Some(better) = sqp::relax(oracle, from)?.filter(|own| own.is_feasible && own.cost < relaxation.cost) {
            rounding = note_and_round(oracle, &axes, &better)?.unwrap_or(rounding);
            relaxation = better;
        }
    }
    if !rounding.is_exhaustive && oracle.settings.effort != Effort::Quick {
        // As much work as the signals took together, but no more than one pass may take.
        let until = oracle.work + (oracle.work - began).min(breadth(oracle).most_work);
        sweep(oracle, &rounding, relaxation.cost, until)?;
    }
    Ok(true)
}

fn note_and_round(oracle: &mut Oracle, axes: &[usize], relaxation: &Relaxation) -> Budgeted<Option<Rounding>> {
    if relaxation.is_solved {
        oracle.note_relaxed_cost(relaxation.cost);
    }
    round(oracle, axes, relaxation, breadth(oracle))
}

/// A beam of several signals spends its width on their combinations. So each is scheduled again, with the others as they are.
fn sweep(oracle: &mut Oracle, whole: &Rounding, relaxed_cost: f64, until: f64) -> Budgeted<()> {
    let mut signals = oracle.structure().sequences.clone();
    signals.retain(|signal| whole.independent.range(signal.clone()).next().is_some());
    let (breadth, mut fruitless) = (Breadth { most_width: breadth(oracle).most_width / 8, ..breadth(oracle) }, 0);
    for signal in signals.iter().cycle().take_while(|_| signals.len() > 1) {
        let is_over =
            fruitless >= signals.len() || oracle.work >= until || oracle.is_within(relaxed_cost, breadth.enough);
        let Some(best) = oracle.best().filter(|_| !is_over) else { break };
        let movable = oracle.movable_axes(&best.point);
        let mut axes = all_axes(oracle);
        axes.retain(|axis| signal.contains(axis) || movable.binary_search(axis).is_ok());
        let relaxation = sqp::relax(oracle, OcpSqpStart::cold(&axes, &best.point, Origin::Simulation))?;
        if let Some(relaxation) = relaxation
            .filter(|own| own.is_feasible && own.cost < best.result.cost && !oracle.is_within(own.cost, breadth.enough))
        {
            round(oracle, &axes, &relaxation, breadth)?;
        }
        let has_gained = oracle
            .best()
            .is_some_and(|new| !is_same_rough_optimum(new.result.cost, best.result.cost, oracle.settings.least_gain));
        fruitless = if has_gained { 1 } else { fruitless + 1 };
    }
    Ok(())
}

/// A restart, which looks for a better optimum of the relaxation. Returns the cost that it has reached or was heading for.
pub fn restart(oracle: &mut Oracle, point: &[f64]) -> Budgeted<Option<f64>> {
    let (axes, perturbation) = (all_axes(oracle), sqp::random_perturbation(&mut oracle.random));
    let from = OcpSqpStart { perturbation, is_rough: true, ..OcpSqpStart::cold(&axes, point, Origin::Line) };
    let Some(relaxation) = sqp::relax(oracle, from)?.filter(|own| own.is_solved) else { return Ok(None) };
    if let Some((known, best)) = oracle.relaxed_cost.zip(oracle.barriers[0].feasible.as_ref()) {
        if (relaxation.cost - known).abs() <= breadth(oracle).enough * known.abs()
            || is_same_rough_optimum(relaxation.cost, known, oracle.settings.least_gain)
        {
            return Ok(Some(best.result.cost));
        } else if relaxation.cost > best.result.cost || is_same_optimum(relaxation.cost, best.result.cost, 0.0) {
            return Ok(Some(relaxation.cost));
        }
    }
    note_and_round(oracle, &axes, &relaxation)?;
    Ok(oracle.best().filter(|end| end.result.is_feasible()).map(|end| end.result.cost))
}
