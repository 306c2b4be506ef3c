//! A dense, strictly convex quadratic programme, by the dual active-set method of Goldfarb and Idnani (1983).
//!
//! Minimises ½ xᵀHx + cᵀx subject to bounds and to rows aᵀx ≤ b or aᵀx = b. Rows should have a norm near 1.

use crate::halt::Halt;
use crate::optim::linalg::{add_scaled, cholesky_until, dot};

const TOLERANCE: f64 = 1e-11;
/// A smaller QP is solved in less time than it takes to notice a halt.
const LARGE: usize = 100;

#[derive(Default)]
pub struct Qp {
    /// H is block diagonal: this dense block first, then `extra_curvature`.
    pub hessian: Vec<f64>,
    pub extra_curvature: Vec<f64>,
    pub linear: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Row by row. The first `equalities` are equalities.
    pub rows: Vec<f64>,
    pub limits: Vec<f64>,
    pub equalities: usize,
    pub halt: Halt,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Constraint {
    Row(usize),
    Lower(usize),
    Upper(usize),
}

#[derive(Clone, Copy)]
struct Active {
    constraint: Constraint,
    /// -1 for an equality that was approached from below.
    sign: f64,
    multiplier: f64,
}

pub struct QpSolution {
    pub x: Vec<f64>,
    active: Vec<Active>,
    /// Vectors that are orthonormal under H. The first ones span the active normals, by way of `triangle`.
    basis: Vec<f64>,
    /// Column k has k + 1 entries.
    triangle: Vec<Vec<f64>>,
    pub operations: f64,
}

impl Qp {
    fn size(&self) -> usize {
        self.linear.len()
    }

    fn goes_on(&self) -> Option<()> {
        (self.size() < LARGE || self.halt.reason().is_none()).then_some(())
    }

    fn row(&self, row: usize) -> &[f64] {
        &self.rows[row * self.size()..][..self.size()]
    }

    fn normal_times(&self, constraint: Constraint, vector: &[f64]) -> f64 {
        match constraint {
            Constraint::Row(row) => dot(self.row(row), vector),
            Constraint::Lower(i) => -vector[i],
            Constraint::Upper(i) => vector[i],
        }
    }

    fn excess(&self, constraint: Constraint, x: &[f64]) -> f64 {
        self.normal_times(constraint, x)
            - match constraint {
                Constraint::Row(row) => self.limits[row],
                Constraint::Lower(i) => -self.lower[i],
                Constraint::Upper(i) => self.upper[i],
            }
    }

    fn is_equality(&self, constraint: Constraint) -> bool {
        matches!(constraint, Constraint::Row(row) if row < self.equalities)
    }

    /// `likely` constraints are tried first, which saves adding others only to drop them. `None` if infeasible or halted.
    pub fn solve(&self, likely: &[Constraint]) -> Option<QpSolution> {
        let n = self.size();
        let mut solution = self.unconstrained()?;
        for row in 0..self.equalities {
            solution.add(self, Constraint::Row(row))?;
        }
        for &constraint in likely {
            if !self.is_equality(constraint) && self.excess(constraint, &solution.x) > TOLERANCE {
                solution.add(self, constraint)?;
            }
        }
        let rows = (self.equalities..self.limits.len()).map(Constraint::Row);
        let all: Vec<Constraint> =
            rows.chain((0..n).flat_map(|i| [Constraint::Lower(i), Constraint::Upper(i)])).collect();
        let mut violated: Vec<Constraint> = Vec::new();
        for round in 0..10 * (n + self.limits.len()) + 20 {
            // Most rounds look only at what the last full scan found violated.
            if round % 8 == 0 || violated.is_empty() {
                violated.clone_from(&all);
                solution.operations += self.rows.len() as f64;
            }
            let (scanned_all, mut worst) = (violated.len() == all.len(), (TOLERANCE, None));
            violated.retain(|&constraint| {
                let excess = self.excess(constraint, &solution.x);
                if excess > worst.0 && !solution.active.iter().any(|active| active.constraint == constraint) {
                    worst = (excess, Some(constraint));
                }
                excess > TOLERANCE
            });
            match worst.1 {
                Some(constraint) => solution.add(self, constraint)?,
                None if scanned_all => {
                    // The path from the unconstrained minimum may be long, and leaves rounding errors behind.
                    let correction = solution.correction(|constraint| self.excess(constraint, &solution.x));
                    add_scaled(&mut solution.x, 1.0, &correction);
                    return solution.x.iter().all(|x| x.is_finite()).then_some(solution);
                }
                None => violated.clear(),
            }
        }
        None
    }

    fn unconstrained(&self) -> Option<QpSolution> {
        let (n, dense) = (self.size(), self.size() - self.extra_curvature.len());
        let mut factor = self.hessian.clone();
        cholesky_until(&mut factor, dense, || self.goes_on())?;
        // The rows of the factor's inverse are orthonormal under H.
        let (mut basis, mut x) = (vec![0.0; n * n], vec![0.0; n]);
        for i in 0..n {
            self.goes_on()?;
            let (done, rest) = basis.split_at_mut(i * n);
            let vector = &mut rest[..=i];
            if i < dense {
                vector[i] = 1.0 / factor[i * dense + i];
                for k in 0..i {
                    add_scaled(vector, -factor[i * dense + k] / factor[i * dense + i], &done[k * n..=k * n + k]);
                }
            } else {
                vector[i] = 1.0 / self.extra_curvature[i - dense].sqrt();
            }
            add_scaled(&mut x, -dot(vector, &self.linear), vector);
        }
        Some(QpSolution {
            x,
            active: Vec::new(),
            basis,
            triangle: Vec::new(),
            operations: (dense * dense * dense / 3 + n * n) as f64,
        })
    }
}

impl QpSolution {
    /// The active constraints, with multipliers for their normals as given.
    pub fn multipliers(&self) -> impl Iterator<Item = (Constraint, f64)> + '_ {
        self.active.iter().map(|active| (active.constraint, active.sign * active.multiplier))
    }

    /// The shortest move, measured by H, that removes the given excess of each active constraint.
    pub fn correction(&self, excess: impl Fn(Constraint) -> f64) -> Vec<f64> {
        let n = self.x.len();
        let (mut weights, mut step) = (Vec::with_capacity(self.active.len()), vec![0.0; n]);
        for (k, (active, column)) in self.active.iter().zip(&self.triangle).enumerate() {
            weights.push((active.sign * excess(active.constraint) - dot(&column[..k], &weights)) / column[k]);
            add_scaled(&mut step, -weights[k], &self.basis[k * n..][..n]);
        }
        step
    }

    /// Makes a violated constraint active, dropping those whose multipliers reach zero on the way.
    fn add(&mut self, qp: &Qp, constraint: Constraint) -> Option<()> {
        let n = self.x.len();
        let sign = if qp.excess(constraint, &self.x) < 0.0 { -1.0 } else { 1.0 };
        let mut multiplier = 0.0;
        loop {
            qp.goes_on()?;
            let count = self.active.len();
            self.operations += (3 * n * n) as f64;
            let mut normal: Vec<f64> =
                self.basis.chunks_exact(n).map(|vector| sign * qp.normal_times(constraint, vector)).collect();
            let free_part = dot(&normal[count..], &normal[count..]);
            let is_independent = free_part > 1e-22 * dot(&normal, &normal);
            let excess = sign * qp.excess(constraint, &self.x);
            if !is_independent && multiplier == 0.0 && excess <= 100.0 * TOLERANCE && qp.is_equality(constraint) {
                return Some(());
            }
            // How fast the active multipliers fall as the new one rises.
            let mut falls = normal[..count].to_vec();
            for k in (0..count).rev() {
                falls[k] /= self.triangle[k][k];
                let fall = falls[k];
                add_scaled(&mut falls[..k], -fall, &self.triangle[k]);
            }
            let droppable = (0..count).filter(|&k| falls[k] > 1e-14 && !qp.is_equality(self.active[k].constraint));
            let blocker = droppable
                .map(|k| (self.active[k].multiplier.max(0.0) / falls[k], k))
                .min_by(|a, b| a.0.total_cmp(&b.0));
            let full = if is_independent { excess / free_part } else { f64::INFINITY };
            let length =
                Some(blocker.map_or(full, |(length, _)| length.min(full))).filter(|length| length.is_finite())?;
            let mut direction = vec![0.0; n];
            for k in (count..n).filter(|&k| is_independent && normal[k] != 0.0) {
                add_scaled(&mut direction, normal[k], &self.basis[k * n..][..n]);
            }
            add_scaled(&mut self.x, -length, &direction);
            self.active.iter_mut().zip(&falls).for_each(|(active, fall)| active.multiplier -= length * fall);
            multiplier += length;
            match blocker {
                Some((_, k)) if length < full => self.drop(k),
                _ => {
                    self.reflect(&mut normal, direction, free_part.sqrt());
                    self.triangle.push(normal);
                    self.active.push(Active { constraint, sign, multiplier });
                    return Some(());
                }
            }
        }
    }

    /// Turns the free basis vectors so that only the first has a part along the new normal.
    fn reflect(&mut self, normal: &mut Vec<f64>, mut direction: Vec<f64>, length: f64) {
        let (n, count) = (self.x.len(), self.active.len());
        let pivot = -length.copysign(normal[count]);
        add_scaled(&mut direction, -pivot, &self.basis[count * n..][..n]);
        normal[count] -= pivot;
        let factor = 1.0 / (pivot * normal[count]);
        for k in (count..n).filter(|&k| normal[k] != 0.0) {
            add_scaled(&mut self.basis[k * n..][..n], factor * normal[k], &direction);
        }
        normal[count] = pivot;
        normal.truncate(count + 1);
    }

    fn drop(&mut self, position: usize) {
        let n = self.x.len();
        self.active.remove(position);
        self.triangle.remove(position);
        for k in position..self.active.len() {
            let (a, b) = (self.triangle[k][k], self.triangle[k][k + 1]);
            let length = (a * a + b * b).sqrt();
            let rotate = |x: f64, y: f64| ((a / length) * x + (b / length) * y, (a / length) * y - (b / length) * x);
            for column in &mut self.triangle[k..] {
                (column[k], column[k + 1]) = rotate(column[k], column[k + 1]);
            }
            self.triangle[k].pop();
            let (first, second) = self.basis[k * n..(k + 2) * n].split_at_mut(n);
            first.iter_mut().zip(second).for_each(|(x, y)| (*x, *y) = rotate(*x, *y));
        }
    }
}
