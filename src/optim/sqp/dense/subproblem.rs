//! The quadratic programme for one step: kinks and the worst scenario as epigraphs, and slacks if need be.

use super::differences::Linearisation;
use super::terms::{Requirement, Sum, Terms, top};
use crate::halt::Halt;
use crate::optim::cvar::tail_mean;
use crate::optim::linalg::{add_scaled, dot, largest, norm};
use crate::optim::qp::{Constraint, Qp, QpSolution};
use std::collections::HashSet;

/// The most kinks that get an unknown of their own. Others are modelled by their largest piece.
const MOST_EPIGRAPHS: usize = 700;

/// The share of a differenced gradient that may be error, and how closely equalities must agree to count as one.
const GRADIENT_ERROR: f64 = 2e-5;
const AGREEMENT: f64 = 3e-7;
/// Comparing equalities takes the square of their number, and past this they are the defects of multiple shooting.
const MOST_COMPARED: usize = 100;

/// A sum of terms and extra unknowns.
#[derive(Clone, Default)]
struct Line {
    terms: Vec<usize>,
    extras: Vec<(usize, f64)>,
    constant: f64,
    /// -1 for the lower side of a relaxed equality.
    sign: f64,
    /// The requirement that it belongs to.
    owner: Option<usize>,
}

/// An unknown beyond the step itself: the change in a kink's value, or a slack.
struct Extra {
    /// Its unit, so that it changes about as much as the step does.
    scale: f64,
    is_slack: bool,
}

pub struct Subproblem<'a> {
    pub terms: &'a Terms,
    pub linear: &'a Linearisation,
    pub hessian: &'a [f64],
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The size of the cost's gradient, or a stand-in for it.
    pub steepness: f64,
    /// Multiplies the penalty of slacks.
    pub urgency: f64,
    pub halt: &'a Halt,
}

/// What was active in the last solution.
#[derive(Clone, Default)]
pub struct WarmStart {
    /// For each unknown: -1 or 1 if it was on its lower or upper limit.
    pub sides: Vec<i8>,
    terms: HashSet<usize>,
}

#[derive(Default)]
struct Lines {
    objective: Line,
    equalities: Vec<Line>,
    inequalities: Vec<Line>,
    extras: Vec<Extra>,
}

pub struct Step {
    pub direction: Vec<f64>,
    /// Each term's weight in the Lagrangian, and each requirement's total multiplier.
    pub weights: Vec<f64>,
    pub multipliers: Vec<f64>,
    pub is_elastic: bool,
    pub warm: WarmStart,
    pub operations: f64,
    solution: QpSolution,
    free: Vec<usize>,
    /// Each row of the QP, with the norm that it was divided by.
    rows: Vec<(Line, f64)>,
}

impl Step {
    /// A second-order correction: it cancels, in the active rows, how far the terms at the step's end are off their linearisations.
    pub fn correction(&self, errors: &[f64]) -> Vec<f64> {
        let excess = |constraint| match constraint {
            Constraint::Row(row) => {
                let (line, size) = &self.rows[row];
                line.sign * line.terms.iter().map(|&term| errors[term]).sum::<f64>() / size
            }
            _ => 0.0,
        };
        let mut correction = vec![0.0; self.direction.len()];
        self.free.iter().zip(self.solution.correction(excess)).for_each(|(&j, change)| correction[j] = change);
        correction
    }
}

impl Subproblem<'_> {
    /// Slacks are allowed only if the linearisations cannot all be met within the limits.
    pub fn solve(&self, warm: &WarmStart, was_elastic: bool) -> Option<Step> {
        let tight = if was_elastic && !self.could_be_feasible() { None } else { self.solve_as(false, warm) };
        tight.or_else(|| self.halt.reason().is_none().then(|| self.solve_as(true, warm))?)
    }

    /// The least and the most that a term can be within the limits.
    fn range(&self, term: usize) -> (f64, f64) {
        let sides = self
            .linear
            .gradient(term)
            .iter()
            .zip(self.lower.iter().zip(&self.upper))
            .map(|(g, (low, high))| (g * low, g * high));
        sides.fold((self.linear.values[term], self.linear.values[term]), |(least, most), (a, b)| {
            (least + if a < b { a } else { b }, most + if a < b { b } else { a })
        })
    }

    fn could_be_feasible(&self) -> bool {
        self.terms.requirements.iter().all(|requirement| match requirement {
            Requirement::Zero(term) => self.range(*term).0 <= 0.0 && self.range(*term).1 >= 0.0,
            Requirement::AtMostZero(_) => true,
        })
    }

    /// A sum as the largest of some lines. With `inline`, its last kink needs no unknown of its own.
    fn expand(&self, sum: &Sum, inline: bool, lines: &mut Lines) -> Vec<Line> {
        let values = &self.linear.values;
        let mut shared = Line { terms: sum.smooth.into_iter().collect(), sign: 1.0, ..Line::default() };
        let mut last = Vec::new();
        for (position, kink) in sum.kinks.iter().enumerate() {
            let value = top(&values[kink.clone()]);
            let leader = kink.clone().find(|&term| values[term] == value).unwrap_or(kink.start);
            let floor = self.range(leader).0;
            let pieces: Vec<usize> =
                kink.clone().filter(|&term| term == leader || self.range(term).1 > floor).collect();
            let scale = pieces.iter().fold(0.0f64, |most, &term| most.max(self.linear.norms[term]));
            if inline && position + 1 == sum.kinks.len() {
                last = pieces;
            } else if pieces.len() == 1 || scale == 0.0 || lines.extras.len() >= MOST_EPIGRAPHS {
                shared.terms.push(leader);
            } else {
                let extra = lines.extras.len();
                lines.extras.push(Extra { scale, is_slack: false });
                let under = |&term: &usize| Line {
                    terms: vec![term],
                    extras: vec![(extra, -1.0)],
                    constant: -value,
                    sign: 1.0,
                    owner: None,
                };
                lines.inequalities.extend(pieces.iter().map(under));
                shared.extras.push((extra, 1.0));
                shared.constant += value;
            }
        }
        if last.is_empty() {
            return vec![shared];
        }
        last.into_iter().map(|term| Line { terms: [&shared.terms[..], &[term]].concat(), ..shared.clone() }).collect()
    }

    /// Rockafellar and Uryasev's form of a tail's mean: a threshold, plus each cost's excess over it times its share.
    fn expand_tail(&self, group: &[Sum], lines: &mut Lines) -> Line {
        let costs: Vec<f64> = group.iter().map(|cost| cost.value(&self.linear.values)).collect();
        let ((mean, least), threshold) = (tail_mean(&costs, &self.terms.tail), lines.extras.len());
        let extra = || Extra { scale: self.steepness, is_slack: false };
        let mut tail = Line { extras: vec![(threshold, 1.0)], constant: mean, sign: 1.0, ..Line::default() };
        lines.extras.push(extra());
        for ((sum, cost), &share) in group.iter().zip(costs).zip(&self.terms.tail).filter(|own| *own.1 > 0.0) {
            let (pieces, excess) = (self.expand(sum, true, lines), lines.extras.len());
            lines.extras.push(extra());
            tail.extras.push((excess, share.min(1.0)));
            let under = |line: Line| Line {
                extras: [&line.extras[..], &[(threshold, -1.0), (excess, -1.0)]].concat(),
                constant: line.constant - cost.max(least),
                ..line
            };
            let floor =
                Line { extras: vec![(excess, -1.0)], constant: least - cost.max(least), sign: 1.0, ..Line::default() };
            lines.inequalities.extend(pieces.into_iter().map(under).chain([floor]));
        }
        tail
    }

    fn scale_of(&self, lines: &[Line], extras: &[Extra]) -> f64 {
        let size = |line: &Line| {
            line.terms
                .iter()
                .map(|&term| self.linear.norms[term])
                .chain(line.extras.iter().map(|e| extras[e.0].scale))
                .fold(0.0, f64::max)
        };
        lines.iter().map(size).fold(0.0, f64::max)
    }

    fn lines(&self, is_elastic: bool) -> Lines {
        let (mut lines, values) = (Lines::default(), &self.linear.values);
        match &self.terms.costs[..] {
            [] => {}
            [only] => lines.objective = self.expand(only, false, &mut lines).remove(0),
            group if group.len() == self.terms.tail.len() => lines.objective = self.expand_tail(group, &mut lines),
            several => {
                let pieces: Vec<Line> = match self.terms.tail.len() {
                    0 => several.iter().flat_map(|cost| self.expand(cost, true, &mut lines)).collect(),
                    count => several.chunks(count).map(|group| self.expand_tail(group, &mut lines)).collect(),
                };
                let (worst, cost) = (lines.extras.len(), self.terms.cost(values));
                lines.extras.push(Extra {
                    scale: self.scale_of(&pieces, &lines.extras).max(1e-3 * self.steepness),
                    is_slack: false,
                });
                lines.objective.extras.push((worst, 1.0));
                let under = |line: Line| Line {
                    extras: [&line.extras[..], &[(worst, -1.0)]].concat(),
                    constant: line.constant - cost,
                    ..line
                };
                lines.inequalities.extend(pieces.into_iter().map(under));
            }
        }
        for (index, requirement) in self.terms.requirements.iter().enumerate() {
            let side = |term: usize, sign: f64| Line { terms: vec![term], sign, ..Line::default() };
            let mut pieces = match requirement {
                Requirement::Zero(term) if is_elastic => vec![side(*term, 1.0), side(*term, -1.0)],
                Requirement::Zero(term) => vec![side(*term, 1.0)],
                Requirement::AtMostZero(sum) => self.expand(sum, true, &mut lines),
            };
            // What the step cannot influence must not hold up the rest.
            let most = self.scale_of(&pieces, &lines.extras);
            let is_equality = matches!(requirement, Requirement::Zero(_));
            pieces.retain(|line| {
                let can_bind = is_equality
                    || !line.extras.is_empty()
                    || line.constant + line.terms.iter().map(|&term| self.range(term).1).sum::<f64>() > 0.0;
                can_bind && self.scale_of(std::slice::from_ref(line), &lines.extras) > 1e-7 * most.max(1e-2)
            });
            pieces.iter_mut().for_each(|line| line.owner = Some(index));
            if is_elastic && !pieces.is_empty() && (is_equality || requirement.violation(values) > 0.0) {
                pieces.iter_mut().for_each(|line| line.extras.push((lines.extras.len(), -1.0)));
                // A requirement with hardly any gradient would otherwise be infinitely far away, and outweigh all others.
                lines.extras.push(Extra { scale: most.max(requirement.violation(values) / 5.0), is_slack: true });
            }
            if is_equality && !is_elastic { &mut lines.equalities } else { &mut lines.inequalities }.extend(pieces);
        }
        self.drop_repeated(&mut lines.equalities);
        lines
    }

    /// Leaves out each equality that the earlier ones imply, as one that all scenarios share is implied many times.
    /// Its gradient differs from theirs only by the error of the differences, which would pass for a further constraint.
    fn drop_repeated(&self, equalities: &mut Vec<Line>) {
        let mut basis: Vec<(Vec<f64>, f64)> = Vec::new();
        equalities.retain(|line| {
            let term = line.terms[0];
            if basis.len() > MOST_COMPARED {
                return true;
            }
            let (mut gradient, mut value, mut size) =
                (self.linear.gradient(term).to_vec(), self.linear.values[term], 0.0);
            for (unit, distance) in &basis {
                let share = dot(&gradient, unit);
                add_scaled(&mut gradient, -share, unit);
                (value, size) = (value - share * distance, size + (share * distance).abs());
            }
            let left = norm(&gradient);
            if left > GRADIENT_ERROR * self.linear.norms[term] {
                basis.push((gradient.iter().map(|entry| entry / left).collect(), value / left));
                return true;
            }
            value.abs() > AGREEMENT + 10.0 * GRADIENT_ERROR * size
        });
    }

    /// Unknowns that stayed on a limit are left out, and let back in if the result pulls them away from it.
    fn solve_as(&self, is_elastic: bool, warm: &WarmStart) -> Option<Step> {
        let (lines, n) = (self.lines(is_elastic), self.linear.size);
        let is_on_limit = |j: usize| {
            warm.sides
                .get(j)
                .is_some_and(|&side| (side < 0 && self.lower[j] == 0.0) || (side > 0 && self.upper[j] == 0.0))
        };
        let (mut held, mut operations): (Vec<bool>, f64) = ((0..n).map(|j| n > 12 && is_on_limit(j)).collect(), 0.0);
        loop {
            let Some(mut step) = self.solve_over((0..n).filter(|&j| !held[j]).collect(), &lines, warm) else {
                held.iter().find(|&&held| held && self.halt.reason().is_none())?;
                held.fill(false);
                continue;
            };
            operations += step.operations;
            let mut pull = vec![0.0; n];
            for (term, weight) in
                step.weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0 && held.contains(&true))
            {
                add_scaled(&mut pull, *weight, self.linear.gradient(term));
            }
            let mut is_optimal = true;
            for j in 0..n {
                if held[j] {
                    step.warm.sides[j] = warm.sides[j];
                    let outward =
                        -(pull[j] + dot(&self.hessian[j * n..][..n], &step.direction)) * f64::from(warm.sides[j]);
                    held[j] = outward > -1e-9 * self.steepness;
                    is_optimal &= held[j];
                }
            }
            if is_optimal {
                return Some(Step { is_elastic, operations, ..step });
            }
        }
    }

    /// Appends a line's coefficients, for the free unknowns and the extra ones.
    fn add_coefficients(&self, line: &Line, (free, lines): (&[usize], &Lines), out: &mut Vec<f64>) {
        let first = out.len();
        out.resize(first + free.len() + lines.extras.len(), 0.0);
        for gradient in line.terms.iter().map(|&term| self.linear.gradient(term)) {
            out[first..].iter_mut().zip(free).for_each(|(entry, &j)| *entry += line.sign * gradient[j]);
        }
        line.extras
            .iter()
            .for_each(|&(extra, sign)| out[first + free.len() + extra] += sign * lines.extras[extra].scale);
    }

    /// The QP with its objective and bounds, and no rows yet.
    fn bounded_qp(&self, free: &[usize], lines: &Lines) -> Qp {
        let n = self.linear.size;
        let mut qp = Qp { equalities: lines.equalities.len(), halt: self.halt.clone(), ..Qp::default() };
        self.add_coefficients(&lines.objective, (free, lines), &mut qp.linear);
        qp.hessian = free.iter().flat_map(|&i| free.iter().map(move |&j| self.hessian[i * n + j])).collect();
        qp.hessian
            .iter_mut()
            .step_by(free.len() + 1)
            .for_each(|entry| *entry += 1e-8 * self.steepness + 1e-13 * *entry);
        (qp.lower, qp.upper) = free.iter().map(|&j| (self.lower[j], self.upper[j])).unzip();
        let (radius, curvature) = (
            largest(&self.lower).max(largest(&self.upper)),
            (0..n).map(|j| self.hessian[j * (n + 1)]).sum::<f64>() / n as f64,
        );
        let slack_penalty = 30.0 * self.urgency * (self.steepness + curvature * radius.min(1.0));
        for (position, extra) in lines.extras.iter().enumerate() {
            // An epigraph's unknown is zero at a solution, so a little curvature in it moves no solution.
            let weight = qp.linear[free.len() + position].abs().max(1e-3 * self.steepness);
            qp.extra_curvature.push(if extra.is_slack { slack_penalty } else { 1e-2 * weight });
            qp.linear[free.len() + position] += if extra.is_slack { slack_penalty } else { 0.0 };
            qp.lower.push(if extra.is_slack { 0.0 } else { f64::NEG_INFINITY });
            qp.upper.push(f64::INFINITY);
        }
        qp
    }

    fn solve_over(&self, free: Vec<usize>, lines: &Lines, warm: &WarmStart) -> Option<Step> {
        let (n, size, mut qp) = (self.linear.size, free.len() + lines.extras.len(), self.bounded_qp(&free, lines));
        let (mut rows, mut likely) = (Vec::new(), Vec::new());
        likely.extend((free.len()..size).filter(|&i| qp.lower[i] == 0.0).map(Constraint::Lower));
        for line in lines.equalities.iter().chain(&lines.inequalities) {
            self.add_coefficients(line, (&free, lines), &mut qp.rows);
            let row = &mut qp.rows[rows.len() * size..];
            let length = norm(row).max(1e-7 * self.scale_of(std::slice::from_ref(line), &lines.extras)).max(1e-200);
            row.iter_mut().for_each(|entry| *entry /= length);
            qp.limits.push(
                -(line.constant + line.sign * line.terms.iter().map(|&term| self.linear.values[term]).sum::<f64>())
                    / length,
            );
            likely.extend(
                line.terms.last().filter(|term| warm.terms.contains(term)).map(|_| Constraint::Row(rows.len())),
            );
            rows.push((line.clone(), length));
        }
        for (position, &j) in
            free.iter().enumerate().filter(|(_, j)| warm.sides.get(**j).is_some_and(|&side| side != 0))
        {
            likely.push(if warm.sides[j] < 0 { Constraint::Lower(position) } else { Constraint::Upper(position) });
        }
        let solution = (size > 0).then(|| qp.solve(&likely))??;
        let (mut direction, mut weights) = (vec![0.0; n], vec![0.0; self.terms.count()]);
        free.iter().zip(&solution.x).for_each(|(&j, d)| direction[j] = d.clamp(self.lower[j], self.upper[j]));
        lines.objective.terms.iter().for_each(|&term| weights[term] += 1.0);
        let (mut multipliers, mut warm) =
            (vec![0.0; self.terms.requirements.len()], WarmStart { sides: vec![0; n], terms: HashSet::new() });
        for (constraint, multiplier) in solution.multipliers() {
            match constraint {
                Constraint::Row(row) => {
                    let (line, length) = &rows[row];
                    line.terms.iter().for_each(|&term| weights[term] += line.sign * multiplier / length);
                    line.owner.into_iter().for_each(|owner| multipliers[owner] += multiplier.abs() / length);
                    warm.terms.extend(line.terms.last());
                }
                Constraint::Lower(i) if i < free.len() => (warm.sides[free[i]], direction[free[i]]) = (-1, qp.lower[i]),
                Constraint::Upper(i) if i < free.len() => (warm.sides[free[i]], direction[free[i]]) = (1, qp.upper[i]),
                _ => {}
            }
        }
        let operations = solution.operations + (4 * qp.rows.len() + 200 * rows.len()) as f64;
        Some(Step { direction, weights, multipliers, is_elastic: false, warm, operations, solution, free, rows })
    }
}
