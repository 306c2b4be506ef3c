//! Finds a course that the plant can follow, where a descent that must obey the dynamics from its first step has found none.
//!
//! A car at rest cannot steer, so no step from there bends its path. With elastic dynamics the states go where the cost and
//! the constraints want them, and the inputs take that over as the dynamics are made ever stiffer.

use super::approach::{Nlp, Termination, begin, descend};
use super::initialisation::Initialisation;
use crate::optim::budget::Budgeted;
use crate::optim::nlp::Elastic;
use crate::optim::oracle::Oracle;

/// As `Elastic::set_compliance`.
const COMPLIANCES: [f64; 6] = [10.0, 3.0, 1.0, 0.3, 0.1, 0.03];
const EACH: Termination = Termination { precision: 1e-3, most_steps: 30 };

/// Returns the NLP, with variables that nearly obey its dynamics. `None` if its stages are not in the order of time, or cannot
/// be evaluated.
pub fn restore<'a>(
    oracle: &mut Oracle,
    (nlp, initialisation): (Nlp<'a>, Initialisation),
    most_work: f64,
) -> Budgeted<Option<(Nlp<'a>, Vec<f64>)>> {
    if nlp.dims().own_states == 0 {
        return Ok(None);
    }
    let Some(rigid) = begin(oracle, nlp, initialisation)? else { return Ok(None) };
    let mut nlp = Box::new(Elastic::new(rigid.nlp, &rigid.at.variables, 1.0 / rigid.at.cost_weight));
    let mut initialisation = Initialisation::cold(&*nlp);
    for compliance in COMPLIANCES {
        nlp.set_compliance(compliance);
        let Some(end) = descend(oracle, (nlp, initialisation), &EACH, most_work)? else { return Ok(None) };
        (initialisation, nlp) = (Initialisation::resumed(&end.dims, &end.at.variables), end.nlp);
    }
    Ok(Some(nlp.into_inner(&initialisation.variables)))
}
