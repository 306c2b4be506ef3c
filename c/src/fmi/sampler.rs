//! Which communication points are the controller's sampling instants.

/// The instants are a period apart, from the first communication point. Each is taken at the point nearest to it, so that
/// neither rounding nor a jittering clock drops one.
#[derive(Default)]
pub struct Sampler {
    /// The instant that was taken last, which may lie a little beside its point.
    last: Option<f64>,
}

impl Sampler {
    /// For the communication step of this length that begins at `time`.
    pub fn is_due(&self, time: f64, length: f64, period: f64) -> bool {
        self.last.is_none_or(|last| last + period < time + length / 2.0)
    }

    pub fn note(&mut self, time: f64, period: f64) {
        self.last = Some(self.last.map_or(time, |last| last + period * ((time - last) / period).round()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers of the points at which a period of 0.1 is sampled.
    fn sampled(points: impl Iterator<Item = f64>) -> Vec<usize> {
        let (points, mut sampler) = (points.collect::<Vec<_>>(), Sampler::default());
        let mut takes =
            |time: f64, next: f64| sampler.is_due(time, next - time, 0.1).then(|| sampler.note(time, 0.1)).is_some();
        (0..points.len() - 1).filter(|&k| takes(points[k], points[k + 1])).collect()
    }

    #[test]
    fn each_instant_is_taken_once_at_the_nearest_point() {
        assert_eq!(sampled((0..13).map(|k| 7.0 + 0.025 * f64::from(k))), [0, 4, 8]);
        assert_eq!(sampled((0..13).map(|k| 0.03 * f64::from(k))), [0, 3, 7, 10]);
        assert_eq!(sampled((0..5).map(|k| 0.25 * f64::from(k))), [0, 1, 2, 3]);
        assert_eq!(sampled((0..100_001).map(|k| 0.1 * f64::from(k) + 0.01 * f64::from(k).sin())).len(), 100_000);
    }
}
