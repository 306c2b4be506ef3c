//! A point that has been evaluated.

use crate::optim::blackbox::Evaluation;
use std::cmp::Ordering;
use std::sync::Arc;

/// A scaled point and its evaluation.
#[derive(Debug)]
pub struct Evaluated {
    pub point: Vec<f64>,
    pub result: Evaluation,
}

pub type Trial = Arc<Evaluated>;

pub fn by_rank(a: &Trial, b: &Trial) -> Ordering {
    a.result.rank().partial_cmp(&b.result.rank()).unwrap_or(Ordering::Equal)
}
