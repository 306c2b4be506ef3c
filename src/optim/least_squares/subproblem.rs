//! The linear least-squares problem of one Gauss-Newton step, within bounds.
//!
//! It is solved by QR factors, since normal equations lose the weak rows where others are a million times heavier.

use super::Squares;
use nalgebra::{DMatrix, DVector};

/// The most times that the one-sided rows which count are chosen again.
const MOST_ACTIVE_SETS: usize = 10;

/// Each matrix has a column for each unknown, and a last one for the residuals.
pub struct Subproblem<'s> {
    /// The triangular factor of the ordinary rows.
    triangle: DMatrix<f64>,
    one_sided: DMatrix<f64>,
    point: &'s [f64],
    bounds: &'s [(f64, f64)],
}

fn stacked(top: &DMatrix<f64>, bottom: &DMatrix<f64>) -> DMatrix<f64> {
    let mut all = top.clone().resize_vertically(top.nrows() + bottom.nrows(), 0.0);
    all.rows_mut(top.nrows(), bottom.nrows()).copy_from(bottom);
    all
}

fn values_after(rows: &DMatrix<f64>, step: &DVector<f64>) -> DVector<f64> {
    rows.columns(0, step.len()) * step + rows.column(step.len())
}

/// The damped least-squares step of the `free` unknowns, where the others take theirs from `step`.
fn solve_free(
    rows: &DMatrix<f64>,
    free: &[usize],
    step: &DVector<f64>,
    damping: &DVector<f64>,
) -> Option<DVector<f64>> {
    let (count, height) = (free.len(), rows.nrows());
    let mut matrix = rows.select_columns(free).resize(height + count, count + 1, 0.0);
    matrix.view_mut((0, count), (height, 1)).copy_from(&-values_after(rows, step));
    free.iter().enumerate().for_each(|(place, &i)| matrix[(height + place, place)] = damping[i].sqrt());
    let triangle = matrix.qr().unpack_r();
    let solution =
        triangle.view((0, 0), (count, count)).solve_upper_triangular(&triangle.column(count).rows(0, count))?;
    solution.iter().all(|value| value.is_finite()).then_some(solution)
}

impl<'s> Subproblem<'s> {
    pub fn new<D>(at: &'s Squares<D>, jacobian: DMatrix<f64>, bounds: &'s [(f64, f64)]) -> Self {
        let (count, ordinary) = (at.point.len(), at.residuals.len() - at.one_sided);
        let mut rows = jacobian.insert_column(count, 0.0);
        rows.column_mut(count).copy_from_slice(&at.residuals);
        let one_sided = rows.rows(ordinary, at.one_sided).into_owned();
        let rows = rows.remove_rows(ordinary, at.one_sided);
        let triangle = if ordinary > 0 { rows.qr().unpack_r() } else { rows };
        Subproblem { triangle, one_sided, point: &at.point, bounds }
    }

    /// A square matrix R with RᵀR = JᵀJ, and the gradient Jᵀr, over the ordinary rows.
    pub fn factor(&self) -> (DMatrix<f64>, DVector<f64>) {
        let (count, factor) = (self.point.len(), self.triangle.columns(0, self.point.len()));
        (factor.into_owned().resize_vertically(count, 0.0), factor.tr_mul(&self.triangle.column(count)))
    }

    pub fn predicted_reduction(&self, step: &DVector<f64>) -> f64 {
        let change = self.triangle.columns(0, step.len()) * step;
        let excess = |step: &DVector<f64>| values_after(&self.one_sided, step).map(|own| own.max(0.0)).norm_squared();
        excess(&(step * 0.0)) - excess(step) - change.dot(&(self.triangle.column(step.len()) * 2.0 + &change))
    }

    /// Where a step leads.
    pub fn point_after(&self, step: &DVector<f64>) -> Vec<f64> {
        (0..step.len()).map(|i| self.inside(i, step[i])).collect()
    }

    fn inside(&self, unknown: usize, change: f64) -> f64 {
        let (low, high) = self.bounds.get(unknown).copied().unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
        (self.point[unknown] + change).clamp(low, high)
    }

    /// `damping` is added to the diagonal of JᵀJ. An unknown is held where that is infinite.
    pub fn step(&self, damping: &DVector<f64>) -> DVector<f64> {
        let (mut step, mut active) = (DVector::zeros(self.point.len()), None);
        for _ in 0..MOST_ACTIVE_SETS {
            let values = values_after(&self.one_sided, &step);
            let positive: Vec<usize> = (0..values.len()).filter(|&row| values[row] > 0.0).collect();
            if active.as_ref() == Some(&positive) {
                break;
            }
            step = self.bounded_step(&stacked(&self.triangle, &self.one_sided.select_rows(&positive)), damping);
            active = Some(positive);
        }
        step
    }

    /// An unknown that would leave its bounds stops there, and the others are solved for again.
    fn bounded_step(&self, rows: &DMatrix<f64>, damping: &DVector<f64>) -> DVector<f64> {
        let count = self.point.len();
        let can_descend = |&i: &usize| {
            let downhill =
                if rows.column(i).dot(&rows.column(count)) > 0.0 { f64::NEG_INFINITY } else { f64::INFINITY };
            damping[i].is_finite() && rows.column(i).norm_squared() > 0.0 && self.inside(i, downhill) != self.point[i]
        };
        let (mut free, mut step): (Vec<usize>, _) = ((0..count).filter(can_descend).collect(), DVector::zeros(count));
        while !free.is_empty() {
            let Some(solution) = solve_free(rows, &free, &step, damping) else { break };
            let (within, stopped): (Vec<_>, Vec<_>) = (free.iter().copied().zip(solution.iter().copied()))
                .partition(|&(i, change)| self.inside(i, change) == self.point[i] + change);
            for &(i, change) in if stopped.is_empty() { &within } else { &stopped } {
                step[i] = self.inside(i, change) - self.point[i];
            }
            free = if stopped.is_empty() { Vec::new() } else { within.into_iter().map(|own| own.0).collect() };
        }
        step
    }
}
