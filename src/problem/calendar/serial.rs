//! A spreadsheet's serial dates: days since 30 December 1899, in local time.

use super::{Calendar, DAY, Times, TimesError};
use jiff::SignedDuration;
use jiff::civil::{DateTime, date};

const EPOCH: DateTime = date(1899, 12, 30).at(0, 0, 0, 0);
/// Numbers pass for dates only if one of them is then within this many days of the start.
const NEAR_DAYS: f64 = 31.0;
/// As times, they must also begin this many times their own span after the start.
const FAR_SPANS: f64 = 10.0;
/// Files keep as few as five decimals of a day, so dates that are all this near to whole minutes or seconds are rounded.
const ROUNDING_SHARE: f64 = 0.01;

/// The seconds that the dates are whole multiples of, but for rounding. It must keep different dates apart.
fn resolution(seconds: &[f64]) -> f64 {
    let gaps = seconds.windows(2).map(|pair| (pair[1] - pair[0]).abs());
    let least_gap = gaps.filter(|gap| *gap > 0.0).fold(f64::INFINITY, f64::min);
    let fits = |grid: &f64| {
        let is_near = |own: &f64| (own / grid - (own / grid).round()).abs() <= ROUNDING_SHARE;
        least_gap > grid / 2.0 && seconds.iter().all(is_near)
    };
    [60.0, 1.0].into_iter().find(fits).unwrap_or(1e-3)
}

impl Calendar {
    /// Whether a column of times lies around the time `start` as serial dates, and far from it as it stands.
    pub fn resembles_serial_dates(&self, numbers: &[f64], start: f64) -> bool {
        let origin = self.zone.to_datetime(self.origin).duration_since(EPOCH).as_secs_f64();
        let serial_start = (origin + start * self.seconds) / DAY;
        let first = numbers.iter().copied().fold(f64::INFINITY, f64::min);
        let last = numbers.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        numbers.iter().any(|number| (number - serial_start).abs() <= NEAR_DAYS)
            && first - start > FAR_SPANS * (last - first)
    }

    /// Whether such numbers could still be meant as they stand: some 46,000 whole seconds or minutes are no long time.
    pub fn could_be_times(&self, numbers: &[f64]) -> bool {
        self.seconds <= 60.0 && numbers.iter().all(|number| number.fract() == 0.0)
    }

    pub fn serial_times(&self, days: &[f64]) -> Result<Times, TimesError> {
        let seconds: Vec<f64> = days.iter().map(|days| days * DAY).collect();
        let (grid, label) = (resolution(&seconds), |at: usize| days[at].to_string());
        let local = |(at, seconds): (usize, &f64)| {
            let since = SignedDuration::from_millis(((seconds / grid).round() * (grid * 1e3)).round() as i64);
            let civil = EPOCH.checked_add(since).map_err(|_| format!("`{}` is no serial date", label(at)));
            civil.and_then(|civil| self.local_time(civil, None, &label(at))).map_err(|cause| TimesError { at, cause })
        };
        Ok(self.resolved(seconds.iter().enumerate().map(local).collect::<Result<_, _>>()?, label))
    }
}
