//! The cost and constraints as sums of maxima of terms, each of which is smooth enough to model by a linearisation.

use crate::optim::blackbox::{Composite, Condition, Evaluation, Structure};
use crate::optim::cvar::tail_mean;
use crate::optim::evidence::Multiplier;
use std::ops::Range;

/// A smooth term, plus the largest term of each range.
#[derive(Clone, Debug)]
pub struct Sum {
    pub smooth: Option<usize>,
    pub kinks: Vec<Range<usize>>,
}

#[derive(Clone, Debug)]
pub enum Requirement {
    Zero(usize),
    AtMostZero(Sum),
}

pub fn top(values: &[f64]) -> f64 {
    values.iter().fold(f64::NEG_INFINITY, |top, &value| if value > top { value } else { top })
}

impl Sum {
    pub fn value(&self, terms: &[f64]) -> f64 {
        self.smooth.map_or(0.0, |term| terms[term])
            + self.kinks.iter().map(|kink| top(&terms[kink.clone()])).sum::<f64>()
    }

    pub fn terms(&self) -> impl Iterator<Item = usize> + '_ {
        self.smooth.into_iter().chain(self.kinks.iter().flat_map(Range::clone))
    }
}

impl Requirement {
    pub fn violation(&self, terms: &[f64]) -> f64 {
        match self {
            Requirement::Zero(term) => terms[*term].abs(),
            Requirement::AtMostZero(sum) => sum.value(terms).max(0.0),
        }
    }
}

type Remainder = (usize, Vec<(usize, f64)>, Vec<Range<usize>>);

#[derive(Default)]
pub struct Terms {
    pub costs: Vec<Sum>,
    /// As `Structure::tail`.
    pub tail: Vec<f64>,
    pub requirements: Vec<Requirement>,
    /// Each term as a weighted row.
    sources: Vec<(usize, f64)>,
    /// The smooth terms that are more than that: further rows to add, and the kinks to take out.
    remainders: Vec<Remainder>,
    /// What to subtract from terms so that their requirement's limit is zero.
    limits: Vec<(Range<usize>, f64)>,
}

impl Terms {
    pub fn new(structure: &Structure) -> Terms {
        let mut terms = Terms { tail: structure.tail.clone(), ..Terms::default() };
        terms.costs = structure.costs.iter().map(|cost| terms.sum(cost)).collect();
        for condition in &structure.conditions {
            let requirement = match condition {
                Condition::Zero(row, scale) => Requirement::Zero(terms.push([(*row, *scale)]).start),
                Condition::AtMost(composite, limit) => {
                    let sum = terms.sum(composite);
                    let shifted = sum.smooth.map_or_else(|| sum.kinks[0].clone(), |term| term..term + 1);
                    terms.limits.extend((*limit != 0.0).then_some((shifted, *limit)));
                    Requirement::AtMostZero(sum)
                }
            };
            terms.requirements.push(requirement);
        }
        terms
    }

    /// One row as the cost, and no requirement.
    pub fn of_one_row(row: usize) -> Terms {
        let mut terms = Terms::default();
        terms.costs = vec![terms.sum(&Composite { total: vec![(row, 1.0)], kinks: Vec::new() })];
        terms
    }

    /// Whether a point meets the requirements, as any does where there are none.
    pub fn admit(&self, result: &Evaluation) -> bool {
        self.requirements.is_empty() || result.is_feasible()
    }

    fn push(&mut self, sources: impl IntoIterator<Item = (usize, f64)>) -> Range<usize> {
        let first = self.sources.len();
        self.sources.extend(sources);
        first..self.sources.len()
    }

    fn sum(&mut self, composite: &Composite) -> Sum {
        let kinks: Vec<Range<usize>> =
            composite.kinks.iter().map(|kink| self.push(kink.rows.iter().map(|&row| (row, kink.weight)))).collect();
        let smooth = composite.total.split_first().map(|(first, others)| {
            let term = self.push([*first]).start;
            self.remainders.push((term, others.to_vec(), kinks.clone()));
            term
        });
        Sum { smooth, kinks }
    }

    /// The multipliers of the function's rows, given each term's weight in the Lagrangian.
    pub fn multipliers(&self, weights: &[f64]) -> Vec<Multiplier> {
        let weighted = self.sources.iter().zip(weights).filter(|(_, weight)| **weight != 0.0);
        weighted
            .map(|(&(row, scale), weight)| Multiplier { scenario: 0, row, within: None, value: weight * scale })
            .collect()
    }

    pub fn count(&self) -> usize {
        self.sources.len()
    }

    /// `None` for a point that has no rows.
    pub fn of(&self, rows: &[f64]) -> Option<Vec<f64>> {
        if rows.is_empty() {
            return None;
        }
        let mut terms: Vec<f64> = self.sources.iter().map(|&(row, weight)| weight * rows[row]).collect();
        for (term, others, kinks) in &self.remainders {
            let added: f64 = others.iter().map(|&(row, weight)| weight * rows[row]).sum();
            terms[*term] += added - kinks.iter().map(|kink| top(&terms[kink.clone()])).sum::<f64>();
        }
        for (shifted, limit) in &self.limits {
            terms[shifted.clone()].iter_mut().for_each(|term| *term -= limit);
        }
        terms.iter().all(|term| term.abs() < 1e150).then_some(terms)
    }

    pub fn cost(&self, terms: &[f64]) -> f64 {
        let of = |group: &[Sum]| match group {
            [only] => only.value(terms),
            _ => tail_mean(&group.iter().map(|cost| cost.value(terms)).collect::<Vec<f64>>(), &self.tail).0,
        };
        self.costs.chunks(self.tail.len().max(1)).map(of).reduce(f64::max).unwrap_or(0.0)
    }

    /// The cost plus each violation times its penalty.
    pub fn merit(&self, terms: &[f64], penalties: &[f64]) -> f64 {
        self.cost(terms)
            + self
                .requirements
                .iter()
                .zip(penalties)
                .map(|(requirement, penalty)| penalty * requirement.violation(terms))
                .sum::<f64>()
    }
}
