//! A descent on an easier form of the function, whose optimum is where the exact descent starts.

use super::approach::{Termination, descend};
use super::initialisation::Initialisation;
use super::{OcpSqpStart, allowance};
use crate::optim::budget::Budgeted;
use crate::optim::nlp::{Discretisation, Form};
use crate::optim::oracle::Oracle;

/// The exact descent has the last digits to find anyway.
const UNTIL: Termination = Termination { precision: 1e-5, most_steps: 100 };

/// `None` if the function has no such form, or if that cannot be evaluated.
pub fn solve(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Option<Vec<f64>>> {
    let built = start.nlp(oracle, Discretisation::of(Form::Preliminary, start.origin));
    let (Some((nlp, place)), most_work) = (built, allowance(oracle, start.is_rough)) else { return Ok(None) };
    let initialisation = Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random);
    Ok(descend(oracle, (nlp, initialisation), &UNTIL, most_work)?.map(|end| place(&end.at.variables)))
}
