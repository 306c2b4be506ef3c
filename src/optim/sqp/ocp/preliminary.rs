//! A descent on an easier form of the function, whose optimum is where the exact descent starts.

use super::continuation::{Level, descend};
use super::initialisation::Initialisation;
use super::{OcpSqpStart, allowance};
use crate::optim::budget::Budgeted;
use crate::optim::nlp::Discretisation;
use crate::optim::oracle::Oracle;

/// The exact descent has the last digits to find anyway.
const LEVEL: Level = Level { precision: 1e-5, most_steps: 100 };

/// `None` if the function has no such form, or if that cannot be evaluated.
pub fn solve(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Option<Vec<f64>>> {
    let discretisation = Discretisation { is_preliminary: true, ..Discretisation::new(start.origin) };
    let built = oracle.blackbox.ocp_nlp(oracle.space, (start.axes, start.point), discretisation, oracle.halt);
    let (Some((nlp, place)), most_work) = (built, allowance(oracle, start.is_rough)) else { return Ok(None) };
    let initialisation = Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random);
    Ok(descend(oracle, (nlp, initialisation), &LEVEL, most_work)?.map(|end| place(&end.at.variables)))
}
