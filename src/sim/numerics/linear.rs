//! Small linear systems, one per lane, each with its own pivots.

use super::band::around;
use crate::expr::{Isa, Lane, Mask, simd};

#[derive(Clone, Default)]
pub struct LaneLu {
    size: usize,
    /// How far entries lie from the diagonal. Pivoting carries them twice as far to its right.
    reach: usize,
    /// Row by row: the matrix, and after `factor` its factors.
    pub entries: Vec<Lane>,
    /// For each pivot: the rows below it that are not zero, with the lanes in which each was exchanged with it.
    below: Vec<Vec<(usize, Mask)>>,
    /// For each pivot: the columns to its right that are not zero.
    right: Vec<Vec<usize>>,
}

#[inline(always)]
fn exchange(values: &mut [Lane], a: usize, b: usize, lanes: Mask) {
    (values[a], values[b]) = (lanes.select(values[b], values[a]), lanes.select(values[a], values[b]));
}

impl LaneLu {
    /// Makes room for a full matrix.
    pub fn resize(&mut self, size: usize) {
        self.resize_banded(size, size);
    }

    /// Makes room for a matrix whose entries lie within `reach` of the diagonal.
    pub fn resize_banded(&mut self, size: usize, reach: usize) {
        (self.size, self.reach) = (size, reach);
        self.entries.resize(size * size.min(self.stride() + 1), Lane::ZERO);
        self.below.resize(size, Vec::new());
        self.right.resize(size, Vec::new());
    }

    /// How far apart rows start. In a band they overlap, but only where neither has entries.
    #[inline(always)]
    fn stride(&self) -> usize {
        self.size.min(3 * self.reach)
    }

    #[inline(always)]
    pub fn set(&mut self, row: usize, column: usize, lanes: Mask, value: Lane) {
        let at = row * self.stride() + column;
        self.entries[at].set(lanes, value);
    }

    /// Returns the lanes that are singular, to within rounding.
    ///
    /// With `finite`, only those lanes are factored, and entries that are zero in all of them are skipped. Beside an
    /// infinite entry a zero still matters, and skipping it would make one lane's result depend on the others.
    pub fn factor(&mut self, isa: Isa, finite: Option<Mask>) -> Mask {
        let (lanes, is_dense) = (finite.unwrap_or(Mask::ALL), finite.is_none());
        let (n, stride, a) = (self.size, self.stride(), &mut self.entries[..]);
        let mut singular = Mask::NONE;
        simd!(
            isa,
            for (k, (below, right)) in self.below.iter_mut().zip(&mut self.right).enumerate() {
                let (rows, columns) = (around(k, self.reach, n).end, around(k, 2 * self.reach, n).end);
                below.clear();
                for row in k + 1..rows {
                    if !is_dense && (lanes & !a[row * stride + k].equals(Lane::ZERO)).none() {
                        continue;
                    }
                    let larger = lanes & a[k * stride + k].abs().below(a[row * stride + k].abs());
                    below.push((row, larger));
                    if larger.some() {
                        for column in k..columns {
                            exchange(a, k * stride + column, row * stride + column, larger);
                        }
                    }
                }
                right.clear();
                for column in k + 1..columns {
                    if is_dense || (lanes & !a[k * stride + column].equals(Lane::ZERO)).some() {
                        right.push(column);
                    }
                }
                let inverse = Lane::ONE / a[k * stride + k];
                singular |= !inverse.finite();
                a[k * stride + k] = inverse;
                for &(row, _) in below.iter() {
                    let multiple = a[row * stride + k] * inverse;
                    a[row * stride + k] = multiple;
                    for &column in right.iter() {
                        // What is left after cancelling to the last digits is noise, and must not become a pivot.
                        let (before, removed) = (a[row * stride + column], multiple * a[k * stride + column]);
                        let after = before - removed;
                        a[row * stride + column] = after.abs().if_below(removed.abs() * 4e-16, Lane::ZERO, after);
                    }
                }
            }
        );
        singular
    }

    pub fn solve(&self, isa: Isa, b: &mut [Lane]) {
        let (stride, a) = (self.stride(), &self.entries[..]);
        simd!(isa, {
            for (k, below) in self.below.iter().enumerate() {
                for &(row, exchanged) in below {
                    if exchanged.some() {
                        exchange(b, k, row, exchanged);
                    }
                }
                for &(row, _) in below {
                    let removed = a[row * stride + k] * b[k];
                    b[row] -= removed;
                }
            }
            for (k, right) in self.right.iter().enumerate().rev() {
                let mut sum = b[k];
                for &column in right {
                    sum -= a[k * stride + column] * b[column];
                }
                b[k] = sum * a[k * stride + k];
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::LANES;
    use crate::optim::Random;

    #[test]
    fn skipping_zeros_solves_systems_whose_patterns_and_pivots_differ_by_lane() {
        let (mut random, mut lu, n) = (Random::new(1), LaneLu::default(), 12);
        lu.resize(n);
        for lanes in [Mask::ALL, Mask::only(3), Mask::from_fn(|lane| lane % 5 == 0)] {
            lu.entries.fill(Lane::ZERO);
            // A large entry in each row, off the diagonal in most lanes, and a small one anywhere.
            for (lane, row) in (0..LANES).flat_map(|lane| (0..n).map(move |row| (lane, row))) {
                lu.entries[row * n + (row + lane % 4) % n][lane] += 4.0;
                lu.entries[row * n + (random.uniform() * n as f64) as usize][lane] += random.between(-1.0, 1.0);
            }
            let times_solution = |row: &[Lane]| (0..n).fold(Lane::ZERO, |sum, j| sum + row[j] * j as f64);
            let mut side: Vec<Lane> = lu.entries.chunks(n).map(times_solution).collect();
            assert!((lu.factor(Isa::best(), Some(lanes)) & lanes).none());
            lu.solve(Isa::best(), &mut side);
            assert!(lanes.into_iter().all(|lane| (0..n).all(|j| (side[j][lane] - j as f64).abs() < 1e-12)));
        }
    }

    #[test]
    fn a_band_is_solved_when_pivoting_widens_it() {
        let (mut random, mut lu, n) = (Random::new(2), LaneLu::default(), 20);
        for reach in [0, 1, 2, 6, 7, 19, 3] {
            lu.resize_banded(n, reach);
            lu.entries.fill(Lane::ZERO);
            let mut side = vec![Lane::ZERO; n];
            for (row, column) in (0..n).flat_map(|row| around(row, reach, n).map(move |column| (row, column))) {
                let mut entry = Lane::ZERO;
                (0..LANES).for_each(|lane| entry[lane] = random.between(-1.0, 1.0));
                lu.set(row, column, Mask::ALL, entry);
                side[row] += entry * column as f64;
            }
            assert!(lu.factor(Isa::best(), Some(Mask::ALL)).none());
            lu.solve(Isa::best(), &mut side);
            assert!((0..LANES).all(|lane| (0..n).all(|j| (side[j][lane] - j as f64).abs() < 1e-6)), "{reach}");
        }
    }
}
