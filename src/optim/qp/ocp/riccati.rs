//! Minimises a quadratic along a chain of linear stages, in time linear in their number.
//!
//! Backwards, each stage adds the cost to go to its own curvature and eliminates its controls. Forwards, each control
//! then follows from the variables before it.

use super::inequalities::Inequality;
use crate::expr::{Isa, simd};
use crate::optim::kernels::{add_rows, dot, padded};
use crate::optim::nlp::{Link, Links};

/// A pivot below this share of its diagonal entry is rounding, and proves no convexity.
const LEAST_PIVOT: f64 = 1e-15;
/// A constraint that adds less curvature than this is left out of the factors.
const NEGLIGIBLE: f64 = 1e-13;

pub struct Riccati {
    isa: Isa,
    /// Per stage: the cost to go in the rows of its states, and the eliminated row of each control, with the inverse of
    /// its pivot in `inverses`.
    factors: Vec<f64>,
    inverses: Vec<f64>,
    /// The slope of the cost to go, and of each control when it was eliminated.
    pulls: Vec<f64>,
    product: Vec<f64>,
    active: Vec<f64>,
    active_weights: Vec<f64>,
    costate: Vec<f64>,
}

/// The curvature to factor: the stages' own, a diagonal, and each constraint's slopes squared times a stiffness.
pub struct Stiffness<'a> {
    pub bends: &'a [f64],
    pub diagonal: &'a [f64],
    pub constraints: &'a [Inequality],
    pub weights: &'a [f64],
}

impl Riccati {
    pub fn new(links: &Links) -> Riccati {
        let (end, most) = (links.end(), |of: fn(&Link) -> usize| links.links.iter().map(of).max().unwrap_or(0));
        let (width, constraints) = (most(|link| link.width), most(|link| link.constraints));
        let [factors, inverses, pulls, product, active, active_weights, costate] =
            [end.bend, end.variable, end.variable, width * width, constraints * width, constraints, width]
                .map(|size| vec![0.0; size]);
        Riccati { isa: Isa::best(), factors, inverses, pulls, product, active, active_weights, costate }
    }

    /// `None` if the quadratic is not convex along the chain.
    pub fn factor(&mut self, links: &Links, slopes: &[f64], stiffness: &Stiffness) -> Option<()> {
        simd!(self.isa, {
            let (mut later, mut first) = (Link::default(), stiffness.constraints.len());
            for link in links.links.iter().rev() {
                let (size, width) = (link.size, link.width);
                let (own, to_go) = self.factors[link.bend..].split_at_mut(size * width);
                let dynamics = &slopes[link.slope..][..link.next * width];
                for i in 0..link.next {
                    let (row, to_go) =
                        (&mut self.product[i * width..][..width], &to_go[i * later.width..][..link.next]);
                    row.fill(0.0);
                    add_rows(row, (dynamics, width), link.next, |k| to_go[k]);
                }
                let mut count = 0;
                while first > 0 && stiffness.constraints[first - 1].output > link.output {
                    first -= 1;
                    let (row, weight) = (stiffness.constraints[first].row(slopes), stiffness.weights[first]);
                    if weight * dot(row, row) > NEGLIGIBLE {
                        self.active[count * width..][..width].copy_from_slice(row);
                        (self.active_weights[count], count) = (weight, count + 1);
                    }
                }
                own.copy_from_slice(&stiffness.bends[link.bend..][..size * width]);
                for i in 0..size {
                    let (row, active) = (&mut own[i * width..][..padded(i + 1)], &self.active[..]);
                    row[i] += stiffness.diagonal[link.variable + i];
                    add_rows(row, (&self.product, width), link.next, |k| dynamics[k * width + i]);
                    add_rows(row, (active, width), count, |j| self.active_weights[j] * active[j * width + i]);
                    self.inverses[link.variable + i] = row[i];
                }
                for j in (link.states..size).rev() {
                    let (above, row) = own.split_at_mut(j * width);
                    let (pivot, inverse) = (row[j], &mut self.inverses[link.variable + j]);
                    if !(pivot > LEAST_PIVOT * *inverse && pivot > 0.0 && pivot.is_finite()) {
                        return None;
                    }
                    *inverse = 1.0 / pivot;
                    row[j..width].fill(0.0);
                    for i in 0..j {
                        add_rows(&mut above[i * width..][..padded(i + 1)], (row, width), 1, |_| -row[i] * *inverse);
                    }
                }
                // Only the lower triangle is right so far.
                for i in 0..link.states {
                    (0..i).for_each(|j| own[j * width + i] = own[i * width + j]);
                    own[i * width + link.states..(i + 1) * width].fill(0.0);
                }
                later = *link;
            }
            Some(())
        })
    }

    /// The step that minimises the factored quadratic plus `gradient` plus each output times its weight, while each
    /// state handed on moves by its `gaps` more than its slopes say. The changes in the outputs go to `changes`.
    pub fn solve(
        &mut self,
        links: &Links,
        (slopes, constraints): (&[f64], &[Inequality]),
        (gradient, weights, gaps): (&[f64], &[f64], &[f64]),
        step: &mut [f64],
        changes: &mut [f64],
    ) {
        simd!(self.isa, {
            let (mut later, mut first) = (Link::default(), constraints.len());
            for link in links.links.iter().rev() {
                let (width, next) = (link.width, link.next);
                let (pull, to_go) = self.pulls[link.variable..].split_at_mut(width);
                let (costate, gaps) = (&mut self.costate[..padded(next)], &gaps[link.output..][..next]);
                costate.copy_from_slice(&to_go[..padded(next)]);
                add_rows(costate, (&self.factors[later.bend..], later.width), next, |k| gaps[k]);
                pull.copy_from_slice(&gradient[link.variables()]);
                let rows = &slopes[link.slope..];
                add_rows(pull, (rows, width), next, |k| costate[k]);
                // Where all of the link's constraints are awake, their rows follow that of its cost.
                let is_whole = link.constraints > 0
                    && first >= link.constraints
                    && constraints[first - link.constraints].output == link.cost() + 1;
                let together = if is_whole { link.constraints } else { 0 };
                add_rows(pull, (&rows[next * width..], width), 1 + together, |j| weights[link.cost() + j]);
                first -= together;
                while first > 0 && constraints[first - 1].output > link.output {
                    first -= 1;
                    add_rows(pull, (constraints[first].row(slopes), width), 1, |_| weights[constraints[first].output]);
                }
                for j in (link.states..link.size).rev() {
                    let share = -pull[j] * self.inverses[link.variable + j];
                    add_rows(pull, (&self.factors[link.bend + j * width..], width), 1, |_| share);
                }
                later = *link;
            }
            step.fill(0.0);
            for link in &links.links {
                let (own, after) = step[link.variable..].split_at_mut(link.width);
                for j in link.states..link.size {
                    let row = &self.factors[link.bend + j * link.width..][..link.width];
                    own[j] = -(self.pulls[link.variable + j] + dot(row, own)) * self.inverses[link.variable + j];
                }
                for (j, change) in changes[link.output..=link.cost()].iter_mut().enumerate() {
                    *change = dot(&slopes[link.slopes_of(j)], own);
                }
                while let Some(constraint) = constraints.get(first).filter(|next| next.output < link.outputs().end) {
                    (changes[constraint.output], first) = (dot(constraint.row(slopes), own), first + 1);
                }
                for k in 0..link.next {
                    after[k] = changes[link.output + k] + gaps[link.output + k];
                }
            }
        })
    }

    /// The multipliers of the states handed on, at the last solution.
    pub fn costates(&self, links: &Links, step: &[f64], weights: &mut [f64]) {
        for (link, later) in links.links.iter().zip(&links.links[1..]) {
            for k in 0..link.next {
                let row = &self.factors[later.bend + k * later.width..][..later.width];
                weights[link.output + k] = self.pulls[later.variable + k] + dot(row, &step[later.variables()]);
            }
        }
    }

    /// Fills in how a stage's controls should change, given how its states have.
    pub fn feed_back(&self, link: &Link, change: &mut [f64]) {
        for j in link.states..link.size {
            change[j] = -dot(&self.factors[link.bend + j * link.width..][..link.width], change)
                * self.inverses[link.variable + j];
        }
    }
}
