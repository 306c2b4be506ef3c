//! How dates and local times relate to a model's time.

mod parse;
mod repeated_hour;
mod serial;

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use parse::Written;
use repeated_hour::LocalTime;
use schemars::JsonSchema;
use serde::Deserialize;

/// In seconds.
pub const HOUR: f64 = 3600.0;
pub const DAY: f64 = 24.0 * HOUR;
/// The changes of the clocks are known this far on each side of the origin.
const CENTURY: SignedDuration = SignedDuration::from_hours(100 * 8766);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum DateOrder {
    /// 03/04/2026 is in April.
    DayFirst,
    /// 03/04/2026 is in March.
    MonthFirst,
    /// Numbers are a spreadsheet's days since 30 December 1899.
    Serial,
}

#[rustfmt::skip]
const UNITS: [(&[&str], f64); 8] = [
    (&["us", "µs", "microsecond"], 1e-6), (&["ms", "millisecond"], 1e-3), (&["s", "sec", "second"], 1.0),
    (&["min", "minute"], 60.0), (&["h", "hr", "hour"], 3600.0), (&["d", "day"], 86_400.0),
    (&["w", "wk", "week"], 604_800.0), (&["a", "y", "yr", "year"], 31_557_600.0),
];

/// `None` if this is no unit of time.
pub fn seconds_in(unit: &str) -> Option<f64> {
    let is_it = |known: &&str| *known == unit || (known.len() > 1 && Some(*known) == unit.strip_suffix('s'));
    UNITS.iter().find(|(names, _)| names.iter().any(is_it)).map(|known| known.1)
}

#[derive(Clone, Debug)]
pub struct Calendar {
    origin: Timestamp,
    /// In a unit of the model's time.
    pub seconds: f64,
    /// Of timestamps with no offset, and of those in results. Whether it was named, and whether results show an offset.
    zone: TimeZone,
    is_named: bool,
    has_offset: bool,
}

/// The times of a column of timestamps, and what was doubtful about them.
pub struct Times {
    pub values: Vec<f64>,
    pub warnings: Vec<String>,
}

/// The place of a timestamp that cannot be used, and the cause.
pub struct TimesError {
    pub at: usize,
    pub cause: String,
}

/// What the clock on the wall shows, as seconds since the Monday midnight before the origin.
pub struct WallClock {
    /// The times at which the clocks change.
    pub changes: Vec<f64>,
    /// What to add to the seconds since the origin: before the first change, and after each.
    pub shifts: Vec<f64>,
}

/// The order of day and month that some date shows, or else the place of a date that needs to be told.
fn shown_order(all: &[Written]) -> Result<DateOrder, usize> {
    let mut open = all.iter().map(|own| own.date).enumerate().filter(|(_, date)| date.order.is_none());
    match open.clone().find(|(_, date)| date.first.max(date.second) > 12) {
        Some((_, date)) => Ok(if date.first > 12 { DateOrder::DayFirst } else { DateOrder::MonthFirst }),
        None => open.find(|(_, date)| date.first != date.second).map_or(Ok(DateOrder::DayFirst), |(at, _)| Err(at)),
    }
}

fn unreadable(text: &str) -> String {
    format!("`{text}` is not a date and time that can be read")
}

impl Calendar {
    /// An error names the key of `[time]` that is at fault.
    pub fn new(origin: &str, unit: Option<&str>, zone: Option<&str>) -> Result<Calendar, (&'static str, String)> {
        let unit =
            unit.ok_or(("origin", "needs `time.unit`, such as \"s\" or \"h\", to relate t to timestamps".into()))?;
        let seconds = seconds_in(unit)
            .ok_or(("unit", "with an origin, this must be us, ms, s, min, h, d, week or year".into()))?;
        let unreadable = || ("origin", "expected a date and time, such as 2026-03-29T00:00:00+01:00".to_string());
        let parts = Written::parse(origin).filter(|parts| parts.date.order.is_some()).ok_or_else(unreadable)?;
        let unknown = |name: &str| ("zone", format!("unknown time zone `{name}`; they are named like Europe/Berlin"));
        let named = zone.map(|name| TimeZone::get(name).map_err(|_| unknown(name))).transpose()?;
        let (is_named, has_offset) = (named.is_some(), named.is_some() || parts.offset.is_some());
        let zone = named.unwrap_or(TimeZone::fixed(parts.offset.unwrap_or(Offset::UTC)));
        let calendar = Calendar { origin: Timestamp::UNIX_EPOCH, seconds, zone, is_named, has_offset };
        let civil = parts.civil(DateOrder::DayFirst).ok_or_else(unreadable)?;
        let local = calendar.local_time(civil, parts.offset, origin).map_err(|cause| ("origin", cause))?;
        Ok(Calendar { origin: local.earlier, ..calendar })
    }

    pub fn is_timestamp(text: &str) -> bool {
        Written::parse(text).is_some()
    }

    fn local_time(&self, civil: DateTime, offset: Option<Offset>, text: &str) -> Result<LocalTime, String> {
        if offset.is_some() && !self.has_offset {
            return Err(format!("`{text}` has an offset, so time.origin needs one too, or else set time.zone"));
        }
        let local = offset.map_or_else(|| self.zone.clone(), TimeZone::fixed).to_ambiguous_timestamp(civil);
        if matches!(local.offset(), AmbiguousOffset::Gap { .. }) {
            return Err(format!("`{text}` does not exist in time.zone, since the clocks skip it"));
        }
        let both = local.earlier().ok().zip(local.later().ok());
        both.map(|(earlier, later)| LocalTime { earlier, later }).ok_or_else(|| unreadable(text))
    }

    fn time_of(&self, instant: Timestamp) -> f64 {
        instant.duration_since(self.origin).as_secs_f64() / self.seconds
    }

    /// `remedy` tells the user how to settle an ambiguous date.
    fn local_times(
        &self,
        cells: &[&str],
        order: Option<DateOrder>,
        remedy: &str,
    ) -> Result<(Vec<Written>, Vec<LocalTime>), TimesError> {
        let unreadable = |at: usize| TimesError { at, cause: unreadable(cells[at]) };
        let parse = |at: usize| Written::parse(cells[at]).ok_or_else(|| unreadable(at));
        let all: Vec<Written> = (0..cells.len()).map(parse).collect::<Result<_, _>>()?;
        let order =
            order.filter(|order| *order != DateOrder::Serial).map_or_else(|| shown_order(&all), Ok).map_err(|at| {
                TimesError { at, cause: format!("`{}` is ambiguous, since no day is above 12; {remedy}", cells[at]) }
            })?;
        let local = |(at, parts): (usize, &Written)| {
            let civil = parts.civil(order).ok_or_else(|| unreadable(at))?;
            self.local_time(civil, parts.offset, cells[at]).map_err(|cause| TimesError { at, cause })
        };
        let locals = all.iter().enumerate().map(local).collect::<Result<_, _>>()?;
        Ok((all, locals))
    }

    fn resolved(&self, locals: Vec<LocalTime>, label: impl Fn(usize) -> String) -> Times {
        let (instants, doubtful) = repeated_hour::resolve(locals);
        let warning = |at: usize| {
            format!(
                "`{}` comes twice as the clocks go back, and is taken as the first; give it an offset to be sure",
                label(at)
            )
        };
        let values = instants.into_iter().map(|instant| self.time_of(instant)).collect();
        Times { values, warnings: doubtful.map(warning).into_iter().collect() }
    }

    /// The time of each cell of a column. `remedy` tells the user how to settle an ambiguous date.
    pub fn times(&self, cells: &[&str], order: Option<DateOrder>, remedy: &str) -> Result<Times, TimesError> {
        let (all, locals) = self.local_times(cells, order, remedy)?;
        let mut times = self.resolved(locals, |at| cells[at].into());
        times.warnings.extend(self.skipped_hour(&all, &times.values).map(|at| {
            format!("an hour is missing before `{}`; if the clocks went forward there, set time.zone", cells[at])
        }));
        Ok(times)
    }

    /// The earlier and the later time that one timestamp may stand for. They differ only in a repeated hour.
    pub fn possible_times(&self, text: &str, remedy: &str) -> Result<[f64; 2], String> {
        let (_, locals) = self.local_times(&[text], None, remedy).map_err(|error| error.cause)?;
        Ok([locals[0].earlier, locals[0].later].map(|instant| self.time_of(instant)))
    }

    /// Where evenly spaced local times skip one hour in the small hours.
    fn skipped_hour(&self, all: &[Written], times: &[f64]) -> Option<usize> {
        let gap = |at: usize| ((times[at] - times[at - 1]) * self.seconds).round();
        let is_suspect = |&at: &usize| {
            let usual = gap(if at > 1 { at - 1 } else { at + 1 });
            all[at].offset.is_none()
                && (1..=4).contains(&all[at].time.hour())
                && usual <= HOUR
                && gap(at) == usual + HOUR
        };
        (1..times.len()).filter(|_| !self.is_named && times.len() > 2).find(is_suspect)
    }

    pub fn wall_clock(&self) -> WallClock {
        let (civil, offset) = (self.zone.to_datetime(self.origin), self.zone.to_offset(self.origin));
        let in_week = DAY * f64::from(civil.weekday().to_monday_zero_offset())
            + civil.duration_since(civil.start_of_day()).as_secs_f64();
        let shift = |other: Offset| in_week + f64::from(other.seconds() - offset.seconds());
        let first = self.origin.checked_sub(CENTURY).unwrap_or(Timestamp::MIN);
        let mut clock = WallClock { changes: Vec::new(), shifts: vec![shift(self.zone.to_offset(first))] };
        for change in self.zone.following(first).take_while(|own| own.timestamp().duration_since(self.origin) < CENTURY)
        {
            clock.changes.push(self.time_of(change.timestamp()));
            clock.shifts.push(shift(change.offset()));
        }
        clock
    }

    /// In ISO 8601, to the microsecond. Empty for a time past all calendars.
    pub fn timestamp(&self, time: f64) -> String {
        let since = SignedDuration::try_from_secs_f64(time * self.seconds).ok();
        let instant = since.and_then(|since| self.origin.checked_add(since).ok()?.round(jiff::Unit::Microsecond).ok());
        instant.map_or_else(String::new, |instant| match self.has_offset {
            true => instant.display_with_offset(self.zone.to_offset(instant)).to_string(),
            false => self.zone.to_datetime(instant).to_string(),
        })
    }
}
