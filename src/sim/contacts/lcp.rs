//! A small linear complementarity problem, w = q + W z with w ≥ 0, z ≥ 0 and w z = 0, by principal pivoting.

/// A pivot below this share of its diagonal entry shows a row that depends on the others. It is raised to that.
const LEAST_PIVOT: f64 = 1e-10;
/// A sum that is below this share of its terms is rounding.
const ROUNDING: f64 = 1e-13;
/// Dependent rows that differ by more than this share of their terms contradict each other.
const CONTRADICTION: f64 = 1e-7;
/// This many rounds exchange every wrong row at once, which is quick. Later ones follow Murty's rule, which ends.
const BLOCK_ROUNDS: usize = 8;
const MOST_ROUNDS_PER_ROW: usize = 50;

/// Why there is no answer, with a row to blame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Its own z does not raise its w.
    WrongSign(usize),
    /// It depends on the other active rows.
    Dependent(usize),
}

#[derive(Default)]
pub struct Lcp {
    /// W, row by row, and q.
    pub matrix: Vec<f64>,
    pub offsets: Vec<f64>,
    /// The rows in which w is 0: a guess before solving, and the answer after.
    pub active: Vec<bool>,
    pub solution: Vec<f64>,
    rows: Vec<usize>,
    /// The active rows, each with its right side.
    work: Vec<f64>,
}

impl Lcp {
    pub fn with_capacity(size: usize) -> Lcp {
        let [matrix, work] = [(); 2].map(|()| Vec::with_capacity(size * (size + 1)));
        let [offsets, solution] = [(); 2].map(|()| Vec::with_capacity(size));
        Lcp { matrix, offsets, active: Vec::with_capacity(size), solution, rows: Vec::with_capacity(size), work }
    }

    pub fn clear(&mut self) {
        self.matrix.clear();
        self.offsets.clear();
        self.active.clear();
    }

    /// A row's w, and the size of the terms that it is the sum of.
    pub fn slack(&self, row: usize) -> (f64, f64) {
        let (offset, count) = (self.offsets[row], self.offsets.len());
        let terms = self.matrix[row * count..][..count].iter().zip(&self.solution).map(|(entry, z)| entry * z);
        terms.fold((offset, offset.abs()), |(sum, size), term| (sum + term, size + term.abs()))
    }

    /// Makes w 0 in the active rows and z 0 in the others. Returns the first active row that depends on earlier ones.
    pub fn solve_active(&mut self) -> Result<Option<usize>, Defect> {
        let count = self.offsets.len();
        self.rows.clear();
        self.rows.extend((0..count).filter(|&row| self.active[row]));
        self.work.clear();
        for &row in &self.rows {
            self.work
                .extend(self.rows.iter().map(|&column| self.matrix[row * count + column]).chain([-self.offsets[row]]));
        }
        let (size, width, work, mut dependent) = (self.rows.len(), self.rows.len() + 1, &mut self.work, None);
        // The pivots of such a matrix are positive in any order, and without exchanges no unit of measure matters.
        for (k, &row) in self.rows.iter().enumerate() {
            let least = Some(LEAST_PIVOT * self.matrix[row * count + row])
                .filter(|least| *least > 0.0)
                .ok_or(Defect::WrongSign(row))?;
            if work[k * width + k] < least {
                (work[k * width + k], dependent) = (least, dependent.or(Some(row)));
            }
            for below in k + 1..size {
                let multiple = work[below * width + k] / work[k * width + k];
                (k..width)
                    .filter(|_| multiple != 0.0)
                    .for_each(|at| work[below * width + at] -= multiple * work[k * width + at]);
            }
        }
        self.solution.clear();
        self.solution.resize(count, 0.0);
        for (k, &row) in self.rows.iter().enumerate().rev() {
            let known: f64 = (k + 1..size).map(|at| work[k * width + at] * self.solution[self.rows[at]]).sum();
            self.solution[row] = (work[k * width + size] - known) / work[k * width + k];
        }
        Ok(dependent)
    }

    fn is_wrong(&self, row: usize) -> bool {
        let (slack, size) = self.slack(row);
        if self.active[row] { self.solution[row] < 0.0 } else { slack < -ROUNDING * size }
    }

    /// Where rows depend on each other and agree, this is one of many solutions, which all have the same w.
    pub fn solve(&mut self) -> Result<(), Defect> {
        let (count, mut blamed) = (self.offsets.len(), 0);
        for round in 0..BLOCK_ROUNDS + MOST_ROUNDS_PER_ROW * count {
            let dependent = self.solve_active()?;
            let Some(first) = (0..count).find(|&row| self.is_wrong(row)) else {
                let contradicts = |&row: &usize| self.slack(row).0.abs() > CONTRADICTION * self.offsets[row].abs();
                return dependent.filter(contradicts).map_or(Ok(()), |row| Err(Defect::Dependent(row)));
            };
            for row in first..if round < BLOCK_ROUNDS { count } else { first + 1 } {
                self.active[row] ^= self.is_wrong(row);
            }
            blamed = first;
        }
        Err(Defect::Dependent(blamed))
    }

    /// Refuses a solution whose load a row with w near 0, to within its `allowance`, could share.
    pub fn check_uniqueness(&mut self, allowance: impl Fn(usize) -> f64) -> Result<(), Defect> {
        for row in 0..self.offsets.len() {
            let ((slack, size), allowance) = (self.slack(row), allowance(row));
            self.active[row] |= size > 2.0 * allowance && slack.abs() <= allowance + CONTRADICTION * size;
        }
        match self.solve_active() {
            Ok(Some(row)) => Err(Defect::Dependent(row)),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::optim::Random;

    fn problem(matrix: &[f64], offsets: &[f64]) -> Lcp {
        Lcp { matrix: matrix.into(), offsets: offsets.into(), active: vec![false; offsets.len()], ..Lcp::default() }
    }

    #[test]
    fn random_definite_problems_are_solved() {
        let (mut random, n) = (Random::new(3), 9);
        for _ in 0..200 {
            let root: Vec<f64> = (0..n * n).map(|_| random.between(-1.0, 1.0)).collect();
            let entry = |at: usize| (0..n).map(|k| root[at / n * n + k] * root[at % n * n + k]).sum();
            let offsets: Vec<f64> = (0..n).map(|_| random.between(-1.0, 1.0)).collect();
            let mut lcp = problem(&(0..n * n).map(entry).collect::<Vec<f64>>(), &offsets);
            lcp.solve().unwrap();
            for (row, &z) in lcp.solution.iter().enumerate() {
                let (w, size) = lcp.slack(row);
                assert!(z >= 0.0 && w > -1e-10 * size && (z == 0.0 || w < 1e-10 * size));
            }
        }
    }

    #[test]
    fn dependent_rows_are_refused_only_where_they_matter() {
        let mut unequal = problem(&[1.0; 4], &[-1.0, -2.0]);
        assert_eq!((unequal.solve(), unequal.solution.clone()), (Ok(()), vec![0.0, 2.0]));
        assert_eq!(unequal.check_uniqueness(|_| 0.0), Ok(()));
        let mut equal = problem(&[1.0; 4], &[-1.0, -1.0]);
        assert_eq!((equal.solve(), equal.check_uniqueness(|_| 0.0)), (Ok(()), Err(Defect::Dependent(1))));
        assert_eq!(problem(&[1.0, -1.0, -1.0, 1.0], &[-1.0, 0.5]).solve(), Err(Defect::Dependent(1)));
        assert_eq!(problem(&[-1.0], &[-1.0]).solve(), Err(Defect::WrongSign(0)));
    }
}
