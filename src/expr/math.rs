//! Elementary functions without branches or calls, so that a loop over lanes vectorises.
//!
//! Each reduces its argument to a short range and sums a Taylor series there, to within a few units in the last place.

use super::Lane;
use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, LOG2_E, PI, SQRT_2};

/// Adding this rounds a number to an integer, and leaves that integer in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;
/// ln 2 and π/2 in parts, the leading ones short enough to be multiplied exactly by a small integer.
const LN_2: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];
const HALF_PI: [f64; 3] = [1.570_796_326_734_125_6, 6.077_100_506_303_966e-11, 2.022_266_248_795_950_6e-21];
/// Beyond this, three parts of π/2 are too few.
const LARGEST_ANGLE: f64 = 1e5;

/// Beyond this, e^−x is lost in the rounding of 1.
const LARGE_EXPONENT: f64 = 80.0;

/// 1 / k!
const INVERSE_FACTORIAL: [f64; 18] = {
    let (mut table, mut factorial, mut k) = ([1.0; 18], 1.0, 1);
    while k < 18 {
        factorial *= k as f64;
        table[k] = 1.0 / factorial;
        k += 1;
    }
    table
};

/// Estrin's scheme, whose chain of dependent operations is short.
#[inline(always)]
fn cubic(x: f64, x2: f64, c: [f64; 4]) -> f64 {
    (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
}

#[inline(always)]
fn power_of_two(rounded: f64) -> f64 {
    f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

/// Splits e^x as 2^k (1 + tail), and returns k and the tail.
#[inline(always)]
fn exp_parts(x: f64) -> (f64, f64) {
    let k = (x * LOG2_E + ROUNDER) - ROUNDER;
    let r = (x - k * LN_2[0]) - k * LN_2[1];
    let (r2, c) = (r * r, INVERSE_FACTORIAL);
    let r4 = r2 * r2;
    let low = cubic(r, r2, [c[2], c[3], c[4], c[5]]);
    let middle = cubic(r, r2, [c[6], c[7], c[8], c[9]]);
    let high = cubic(r, r2, [c[10], c[11], c[12], c[13]]);
    (k, r + r2 * (low + r4 * (middle + r4 * high)))
}

#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let (k, tail) = exp_parts(x.clamp(-750.0, 710.0));
    // Two factors, since 2^k alone may overflow or be subnormal.
    let half = k * 0.5 + ROUNDER;
    (1.0 + tail) * power_of_two(half) * power_of_two(k - (half - ROUNDER) + ROUNDER)
}

/// e^x − 1, for x from 0 to `LARGE_EXPONENT`.
#[inline(always)]
fn exp_less_one(x: f64) -> f64 {
    let (k, tail) = exp_parts(x.clamp(0.0, LARGE_EXPONENT));
    let scale = power_of_two(k + ROUNDER);
    scale * tail + (scale - 1.0)
}

#[inline(always)]
pub fn tanh(x: f64) -> f64 {
    let less_one = exp_less_one(2.0 * x.abs());
    (less_one / (less_one + 2.0)).copysign(x)
}

/// ln(1 + e^x).
#[inline(always)]
pub fn softplus(x: f64) -> f64 {
    let small = exp(-x.abs());
    let sum = 1.0 + small;
    // The last term puts back what the sum has rounded away.
    (if x > 0.0 { x } else { 0.0 }) + (ln(sum) - ((sum - 1.0) - small) / sum)
}

#[inline(always)]
pub fn cosh(x: f64) -> f64 {
    // Half of e^x may be finite where e^x is not.
    let root = exp(0.5 * x.abs());
    let half = (0.5 * root) * root;
    half + 0.25 / half
}

#[inline(always)]
pub fn sinh(x: f64) -> f64 {
    let less_one = exp_less_one(x.abs());
    let near = 0.5 * (less_one + less_one / (less_one + 1.0));
    (if x.abs() < LARGE_EXPONENT { near } else { cosh(x) }).copysign(x)
}

#[inline(always)]
pub fn atan(x: f64) -> f64 {
    // Turning by π/4 or π/2 leaves an angle within π/8 of 0.
    let size = x.abs();
    let (rise, run, turn) = if size > SQRT_2 - 1.0 { (size - 1.0, size + 1.0, FRAC_PI_4) } else { (size, 1.0, 0.0) };
    let (rise, run, turn) = if size > SQRT_2 + 1.0 { (-1.0, size, FRAC_PI_2) } else { (rise, run, turn) };
    let r = rise / run;
    let z = -(r * r);
    let (z2, z4) = (z * z, (z * z) * (z * z));
    let from = |n: f64| cubic(z, z2, [1.0 / n, 1.0 / (n + 2.0), 1.0 / (n + 4.0), 1.0 / (n + 6.0)]);
    let series = from(3.0) + z4 * (from(11.0) + z4 * (from(19.0) + z4 * (from(27.0) + z4 * from(35.0))));
    (turn + (r + r * z * series)).copysign(x)
}

#[inline(always)]
pub fn atan2(y: Lane, x: Lane) -> Lane {
    let slope = y / x;
    let mut angle = slope.map(atan) + y.zip(x, |y, x| (if x < 0.0 { PI } else { 0.0 }).copysign(y));
    for i in !slope.finite() {
        angle[i] = y[i].atan2(x[i]);
    }
    angle
}

#[inline(always)]
pub fn tan(angle: Lane) -> Lane {
    let (sine, cosine) = sin_cos(angle);
    sine / cosine
}

#[inline(always)]
pub fn ln(x: f64) -> f64 {
    const TWO_TO_52: f64 = 4_503_599_627_370_496.0;
    let subnormal = x < f64::MIN_POSITIVE;
    let bits = (x * if subnormal { TWO_TO_52 } else { 1.0 }).to_bits();
    let biased = f64::from_bits(bits >> 52 | TWO_TO_52.to_bits()) - TWO_TO_52;
    let mantissa = f64::from_bits(bits & ((1 << 52) - 1) | 1f64.to_bits());
    let large = mantissa > SQRT_2;
    let m = mantissa * if large { 0.5 } else { 1.0 };
    let k = biased - if subnormal { 1075.0 } else { 1023.0 } + if large { 1.0 } else { 0.0 };
    // ln m = 2 atanh s
    let s = (m - 1.0) / (m + 1.0);
    let z = s * s;
    let (z2, z4) = (z * z, (z * z) * (z * z));
    let low = cubic(z, z2, [2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0]);
    let middle = cubic(z, z2, [2.0 / 11.0, 2.0 / 13.0, 2.0 / 15.0, 2.0 / 17.0]);
    let series = low + z4 * (middle + z4 * (2.0 / 19.0 + 2.0 / 21.0 * z));
    let value = k * LN_2[0] + (2.0 * s + (s * z * series + k * LN_2[1]));
    let value = if x < f64::INFINITY { value } else { x };
    let outside = if x == 0.0 { f64::NEG_INFINITY } else { f64::NAN };
    if x > 0.0 { value } else { outside }
}

#[inline(always)]
pub fn sin_cos(angle: Lane) -> (Lane, Lane) {
    let (mut sines, mut cosines) = (Lane::ZERO, Lane::ZERO);
    for i in 0..super::LANES {
        let rounded = angle[i] * FRAC_2_PI + ROUNDER;
        let (k, quadrant) = (rounded - ROUNDER, rounded.to_bits());
        let r = ((angle[i] - k * HALF_PI[0]) - k * HALF_PI[1]) - k * HALF_PI[2];
        let (z, c) = (-(r * r), INVERSE_FACTORIAL);
        let (z2, z4) = (z * z, (z * z) * (z * z));
        let odd = cubic(z, z2, [c[3], c[5], c[7], c[9]]) + z4 * (c[11] + c[13] * z + c[15] * z2);
        let even = cubic(z, z2, [c[2], c[4], c[6], c[8]]) + z4 * cubic(z, z2, [c[10], c[12], c[14], c[16]]);
        let (sin, cos) = (r + r * z * odd, 1.0 + z * even);
        let (sin, cos) = if quadrant & 1 == 0 { (sin, cos) } else { (cos, sin) };
        sines[i] = f64::from_bits(sin.to_bits() ^ (quadrant & 2) << 62);
        cosines[i] = f64::from_bits(cos.to_bits() ^ (quadrant.wrapping_add(1) & 2) << 62);
    }
    for i in Lane::splat(LARGEST_ANGLE).below(angle.abs()) {
        (sines[i], cosines[i]) = angle[i].sin_cos();
    }
    (sines, cosines)
}

#[inline(always)]
pub fn pow(base: Lane, exponent: Lane) -> Lane {
    let logarithm = base.map(ln) * exponent;
    let mut power = logarithm.map(exp);
    // Whole exponents must give exact results where those exist, and a large logarithm loses digits.
    for i in !logarithm.abs().below(Lane::splat(40.0)) | exponent.equals(exponent + ROUNDER - ROUNDER) {
        power[i] = super::Binary::Pow.apply(base[i], exponent[i]);
    }
    power
}
