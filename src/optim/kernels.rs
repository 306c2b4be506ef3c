//! Products of small matrices whose rows are padded to whole vectors. Inlined, they take their caller's instruction set.

const VECTOR: usize = 4;

#[inline(always)]
pub fn padded(length: usize) -> usize {
    length.next_multiple_of(VECTOR)
}

#[inline(always)]
fn panel<const WIDTH: usize>(
    out: &mut [f64],
    rows: &[f64],
    stride: usize,
    count: usize,
    factor: &impl Fn(usize) -> f64,
) {
    let out = &mut out.as_chunks_mut::<WIDTH>().0[0];
    let mut sum = *out;
    for i in 0..count {
        let (factor, row) = (factor(i), &rows[i * stride..][..WIDTH]);
        for j in 0..WIDTH {
            sum[j] += factor * row[j];
        }
    }
    *out = sum;
}

/// Adds `count` rows, each times its factor, to `out`, whose length must be padded.
#[inline(always)]
pub fn add_rows(out: &mut [f64], (rows, stride): (&[f64], usize), count: usize, factor: impl Fn(usize) -> f64) {
    let mut at = 0;
    while out.len() - at >= 4 * VECTOR && count > 0 {
        panel::<16>(&mut out[at..], &rows[at..], stride, count, &factor);
        at += 4 * VECTOR;
    }
    match (out.len() - at) / VECTOR {
        _ if count == 0 => {}
        3 => panel::<12>(&mut out[at..], &rows[at..], stride, count, &factor),
        2 => panel::<8>(&mut out[at..], &rows[at..], stride, count, &factor),
        1 => panel::<4>(&mut out[at..], &rows[at..], stride, count, &factor),
        _ => {}
    }
}

/// Of two padded rows.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sums = [0.0; VECTOR];
    for (a, b) in a.as_chunks::<VECTOR>().0.iter().zip(b.as_chunks::<VECTOR>().0) {
        for j in 0..VECTOR {
            sums[j] += a[j] * b[j];
        }
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}
