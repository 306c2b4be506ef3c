//! A signal over one step, as the quartic through five even samples: its peaks and its crossings of zero.

use crate::expr::{Lane, Mask};

/// Where samples are taken in a step. The last, between the others, tests whether the quartic fits.
pub const SAMPLE_AT: [f64; 6] = [0.0, 0.25, 0.5, 0.75, 1.0, 0.381_966_011_250_105];
pub type SampleSet = [Lane; 6];

/// Coefficients of 1, θ, ..., θ⁴, where θ runs from 0 to 1 over the step.
#[derive(Clone, Copy, Default)]
pub struct Quartic(pub [Lane; 5]);

/// A local maximum inside the step. Its value is minus infinity where there is none.
#[derive(Clone, Copy)]
pub struct Hump {
    pub at: Lane,
    pub value: Lane,
}

/// A root, with a bracket around it.
#[derive(Clone, Copy)]
pub struct Root {
    pub lanes: Mask,
    pub at: Lane,
    pub low: Lane,
    pub high: Lane,
}

impl Quartic {
    #[inline(always)]
    pub fn through(s: &SampleSet) -> Quartic {
        let (a, b, c, d) = (s[1] - s[0], s[2] - s[0], s[3] - s[0], s[4] - s[0]);
        Quartic([
            s[0],
            a * 16.0 - b * 12.0 + c * (16.0 / 3.0) - d,
            b * 76.0 - a * (208.0 / 3.0) - c * (112.0 / 3.0) + d * (22.0 / 3.0),
            a * 96.0 - b * 128.0 + c * (224.0 / 3.0) - d * 16.0,
            b * 64.0 - (a + c) * (128.0 / 3.0) + d * (32.0 / 3.0),
        ])
    }

    #[inline(always)]
    pub fn at(&self, x: Lane) -> Lane {
        let c = &self.0;
        c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4])))
    }

    #[inline(always)]
    pub fn slope(&self, x: Lane) -> Lane {
        let c = &self.0;
        c[1] + x * (c[2] * 2.0 + x * (c[3] * 3.0 + x * (c[4] * 4.0)))
    }

    #[inline(always)]
    fn curvature(&self, x: Lane) -> Lane {
        let c = &self.0;
        c[2] * 2.0 + x * (c[3] * 6.0 + x * (c[4] * 12.0))
    }

    /// How far the signal is from the quartic at the test sample.
    #[inline(always)]
    pub fn misfit(&self, samples: &SampleSet) -> Lane {
        (self.at(Lane::splat(SAMPLE_AT[5])) - samples[5]).abs()
    }

    /// A bound on how far the quartic strays from straight lines between the samples.
    #[inline(always)]
    pub fn sag(&self) -> Lane {
        (self.0[2].abs() * 2.0 + self.0[3].abs() * 6.0 + self.0[4].abs() * 12.0) * (1.0 / 128.0)
    }

    /// `sign * (self - level)`.
    #[inline(always)]
    pub fn beyond(&self, level: Lane, sign: f64) -> Quartic {
        let c = &self.0;
        Quartic([(c[0] - level) * sign, c[1] * sign, c[2] * sign, c[3] * sign, c[4] * sign])
    }

    /// The lanes that may have a local maximum, since the slope lies within its Bernstein coefficients.
    #[inline(always)]
    pub fn turning(&self, lanes: Mask) -> Mask {
        let c = &self.0;
        let (second, third) = (c[1] + c[2] * (2.0 / 3.0), c[1] + c[2] * (4.0 / 3.0) + c[3]);
        let (early, all) = (c[1].max(second).max(third), second.min(third).min(self.slope(Lane::ONE)));
        lanes & Lane::ZERO.below(early) & all.below(Lane::ZERO)
    }

    /// Both possible local maxima, the earlier first.
    #[inline(always)]
    pub fn humps(&self, lanes: Mask) -> [Hump; 2] {
        let (c, turning) = (&self.0, self.turning(lanes));
        let mut humps = [Hump { at: Lane::ZERO, value: Lane::LOWEST }; 2];
        if turning.none() {
            return humps;
        }
        // Between the points of inflection, the slope is monotone.
        let (a, b, k) = (c[4] * 6.0, c[3] * 3.0, c[2]);
        let root = (b * b - a * k * 4.0).map(f64::sqrt);
        let q = (b + root.zip(b, f64::copysign)) * -0.5;
        let (x, y) = (Lane::ZERO.max(q / a).min(Lane::ONE), Lane::ZERO.max(k / q).min(Lane::ONE));
        let cuts = [Lane::ZERO, x.min(y), x.max(y), Lane::ONE];
        let mut seen = Mask::NONE;
        for piece in 0..3 {
            let (mut low, mut high) = (cuts[piece], cuts[piece + 1]);
            let (rise, fall) = (self.slope(low), self.slope(high));
            let found = turning & Lane::ZERO.below(rise) & fall.at_most(Lane::ZERO);
            if found.none() {
                continue;
            }
            let mut at = low + (high - low) * (rise / (rise - fall));
            for _ in 0..5 {
                let slope = self.slope(at);
                (low, high) = (Lane::ZERO.if_below(slope, at, low), Lane::ZERO.if_below(slope, high, at));
                let next = at - slope / self.curvature(at);
                at = (low.at_most(next) & next.at_most(high)).select(next, (low + high) * 0.5);
            }
            let value = self.at(at);
            for (hump, fresh) in humps.iter_mut().zip([found & !seen, found & seen]) {
                hump.at.set(fresh, at);
                hump.value.set(fresh, value);
            }
            seen |= found;
        }
        humps
    }

    /// Where the quartic passes zero on its first rise above `noise`.
    #[inline(always)]
    pub fn first_rise(&self, lanes: Mask, humps: &[Hump; 2], noise: Lane) -> Root {
        let mut root = Root { lanes: Mask::NONE, at: Lane::ONE, low: Lane::ZERO, high: Lane::ONE };
        for hump in [humps[0], humps[1], Hump { at: Lane::ONE, value: self.at(Lane::ONE) }] {
            let (open, rises) = (lanes & !root.lanes, noise.below(hump.value));
            root.high.set(open & rises, hump.at);
            root.low.set(open & !rises & hump.value.finite(), hump.at);
            root.lanes |= open & rises;
        }
        // Newton's method, kept inside a shrinking bracket.
        let (mut low, mut high, mut open) = (root.low, root.high, root.lanes);
        root.at = (low + high) * 0.5;
        for _ in 0..64 {
            if open.none() {
                break;
            }
            let (at, value) = (root.at, self.at(root.at));
            (low, high) = (Lane::ZERO.if_below(value, low, at), Lane::ZERO.if_below(value, at, high));
            let next = at - value / self.slope(at);
            let usable = low.at_most(next) & next.at_most(high) & Lane::ZERO.below(self.slope(at));
            root.at.set(open, usable.select(next, (low + high) * 0.5));
            open.remove((root.at - at).abs().at_most(at * 1e-15 + 1e-18));
        }
        root
    }
}

/// The least and the greatest of the five even samples.
#[inline(always)]
pub fn extent(s: &SampleSet) -> (Lane, Lane) {
    (s[0].min(s[1]).min(s[2]).min(s[3]).min(s[4]), s[0].max(s[1]).max(s[2]).max(s[3]).max(s[4]))
}
