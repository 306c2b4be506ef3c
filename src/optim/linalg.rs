//! The little dense linear algebra that the searches need. Matrices are square and stored row by row.

#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Separate sums let the compiler vectorise without reordering.
    let n = a.len().min(b.len());
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a[..n].as_chunks::<8>(), b[..n].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for i in 0..8 {
            sums[i] += a[i] * b[i];
        }
    }
    let rest: f64 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    ((sums[0] + sums[2]) + (sums[4] + sums[6])) + ((sums[1] + sums[3]) + (sums[5] + sums[7])) + rest
}

/// `target += factor * source`.
#[inline]
pub fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target += factor * source);
}

pub fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

pub fn largest(a: &[f64]) -> f64 {
    a.iter().fold(0.0, |most, value| most.max(value.abs()))
}

pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |most, (a, b)| most.max((a - b).abs()))
}

pub fn diagonal(n: usize, value: f64) -> Vec<f64> {
    let mut matrix = vec![0.0; n * n];
    matrix.iter_mut().step_by(n + 1).for_each(|entry| *entry = value);
    matrix
}

pub fn times(matrix: &[f64], vector: &[f64]) -> Vec<f64> {
    matrix.chunks_exact(vector.len().max(1)).map(|row| dot(row, vector)).collect()
}

/// Replaces a symmetric matrix by its lower Cholesky factor. `None` if it is not positive definite.
pub fn cholesky(matrix: &mut [f64], n: usize) -> Option<()> {
    cholesky_until(matrix, n, || Some(()))
}

/// Asks before each row whether to go on.
pub fn cholesky_until(matrix: &mut [f64], n: usize, goes_on: impl Fn() -> Option<()>) -> Option<()> {
    for i in 0..n {
        goes_on()?;
        let (above, row) = matrix.split_at_mut(i * n);
        for j in 0..i {
            row[j] = (row[j] - dot(&row[..j], &above[j * n..j * n + j])) / above[j * n + j];
        }
        row[i] = Some(row[i] - dot(&row[..i], &row[..i])).filter(|pivot| *pivot > 0.0 && pivot.is_finite())?.sqrt();
        row[i + 1..n].fill(0.0);
    }
    Some(())
}
