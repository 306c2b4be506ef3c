//! Timestamps as people export them, and how they relate to a model's time.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[rustfmt::skip]
const UNITS: [(&[&str], f64); 8] = [
    (&["us", "µs", "microsecond"], 1e-6), (&["ms", "millisecond"], 1e-3), (&["s", "sec", "second"], 1.0),
    (&["min", "minute"], 60.0), (&["h", "hr", "hour"], 3600.0), (&["d", "day"], 86_400.0),
    (&["w", "wk", "week"], 604_800.0), (&["a", "y", "yr", "year"], 31_557_600.0),
];

/// A timestamp's parts, before it is known which of the first two is the day.
#[derive(Clone, Copy)]
struct Written {
    year: i16,
    pair: (i8, i8),
    /// Known where the year comes first, or the parts are joined by points.
    order: Option<DateOrder>,
    time: Time,
    /// 24:00 is the end of its day.
    is_next_day: bool,
    offset: Option<Offset>,
}

/// The offset at the end of a time of day, if there is one, and what stands before it.
fn split_offset(text: &str) -> Option<(&str, Option<Offset>)> {
    if let Some(rest) = ["UTC", "GMT", "Z"].iter().find_map(|mark| text.strip_suffix(mark)) {
        return Some((rest, Some(Offset::UTC)));
    }
    let Some(at) = text.find(['+', '-']) else { return Some((text, None)) };
    let digits = text[at + 1..].replace(':', "");
    let (hours, minutes) =
        if digits.len() <= 2 { (&digits[..], "0") } else { digits.split_at_checked(digits.len() - 2)? };
    let seconds = 3600 * i32::from(hours.parse::<u8>().ok()?) + 60 * i32::from(minutes.parse::<u8>().ok()?);
    let offset = Offset::from_seconds(if text[at..].starts_with('-') { -seconds } else { seconds }).ok()?;
    Some((text[..at].trim_end_matches("UTC").trim_end_matches("GMT"), Some(offset)))
}

fn written(text: &str) -> Option<Written> {
    let text = text.trim().to_uppercase();
    let text = text.split('[').next()?;
    let (date, rest) = text.split_once([' ', 'T']).unwrap_or((text, "0:00"));
    let parts: Vec<&str> = date.trim_end_matches(',').split(['-', '/', '.']).collect();
    let (year, a, b, order) = match parts[..] {
        [year, month, day] if year.len() == 4 => (year.parse().ok()?, day, month, Some(DateOrder::DayFirst)),
        [a, b, year] if matches!(year.len(), 2 | 4) => (
            year.parse::<i16>().ok()? + if year.len() == 2 { 2000 } else { 0 },
            a,
            b,
            date.contains('.').then_some(DateOrder::DayFirst),
        ),
        _ => return None,
    };
    let rest = rest.replace(' ', "").replace(',', ".");
    let (clock, offset) = split_offset(&rest)?;
    let (clock, half) = [("AM", 0), ("PM", 12)]
        .into_iter()
        .find_map(|(mark, hours)| Some((clock.strip_suffix(mark)?, Some(hours))))
        .unwrap_or((clock, None));
    let mut fields = clock.splitn(3, ':');
    let (hour, minute, second) = (
        fields.next()?.parse::<i8>().ok()?,
        fields.next()?.parse().ok()?,
        fields.next().unwrap_or("0").parse::<f64>().ok()?,
    );
    let hour = half.map_or(hour, |half| hour % 12 + half);
    let is_next_day = (hour, minute, second) == (24, 0, 0.0);
    let time =
        Time::new(if is_next_day { 0 } else { hour }, minute, second as i8, (second.fract() * 1e9) as i32).ok()?;
    Some(Written { year, pair: (a.parse().ok()?, b.parse().ok()?), order, time, is_next_day, offset })
}

impl Written {
    fn civil(self, order: DateOrder) -> Option<DateTime> {
        let (day, month) =
            if self.order.unwrap_or(order) == DateOrder::DayFirst { self.pair } else { (self.pair.1, self.pair.0) };
        let date = Date::new(self.year, month, day).ok()?;
        Some(if self.is_next_day { date.tomorrow().ok()? } else { date }.to_datetime(self.time))
    }
}

#[derive(Clone, Debug)]
pub struct Calendar {
    origin: Timestamp,
    /// In a unit of the model's time.
    seconds: f64,
    /// Of timestamps with no offset, and of those in results. Whether it was named, and whether results show an offset.
    zone: TimeZone,
    is_named: bool,
    has_offset: bool,
}

impl Calendar {
    /// An error names the key of `[time]` that is at fault.
    pub fn new(origin: &str, unit: Option<&str>, zone: Option<&str>) -> Result<Calendar, (&'static str, String)> {
        let unit =
            unit.ok_or(("origin", "needs `time.unit`, such as \"s\" or \"h\", to relate t to timestamps".into()))?;
        let is_it = |known: &&str| *known == unit || (known.len() > 1 && Some(*known) == unit.strip_suffix('s'));
        let seconds = UNITS.iter().find(|(names, _)| names.iter().any(is_it)).map(|known| known.1);
        let seconds =
            seconds.ok_or(("unit", "with an origin, this must be us, ms, s, min, h, d, week or year".into()))?;
        let unreadable = || ("origin", "expected a date and time, such as 2026-03-29T00:00:00+01:00".to_string());
        let parts = written(origin).filter(|parts| parts.order.is_some()).ok_or_else(unreadable)?;
        let named = zone
            .map(|name| {
                TimeZone::get(name)
                    .map_err(|_| ("zone", format!("unknown time zone `{name}`; they are named like Europe/Berlin")))
            })
            .transpose()?;
        let (is_named, fixed) = (named.is_some(), TimeZone::fixed(parts.offset.unwrap_or(Offset::UTC)));
        let zone = named.unwrap_or(fixed.clone());
        let civil = parts.civil(DateOrder::DayFirst).ok_or_else(unreadable)?;
        let origin =
            if parts.offset.is_some() { &fixed } else { &zone }.to_timestamp(civil).map_err(|_| unreadable())?;
        Ok(Calendar { origin, seconds, zone, is_named, has_offset: is_named || parts.offset.is_some() })
    }

    pub fn is_timestamp(text: &str) -> bool {
        written(text).is_some()
    }

    /// The time of each cell, in order. An error gives a cell's place, and the cause. `key` is where `dates` may be set.
    pub fn times(
        &self,
        cells: &[&str],
        (order, key): (Option<DateOrder>, &str),
        warnings: &mut Vec<String>,
    ) -> Result<Vec<f64>, (usize, String)> {
        let unreadable = |at: usize| (at, format!("`{}` is not a date and time that can be read", cells[at]));
        let all = cells
            .iter()
            .enumerate()
            .map(|(at, cell)| written(cell).ok_or_else(|| unreadable(at)))
            .collect::<Result<Vec<_>, _>>()?;
        let open = || all.iter().enumerate().filter(|(_, parts)| parts.order.is_none());
        let shown = open().find_map(|(_, Written { pair, .. })| {
            if pair.0 > 12 { Some(DateOrder::DayFirst) } else { (pair.1 > 12).then_some(DateOrder::MonthFirst) }
        });
        let order = match (order.or(shown), open().find(|(_, parts)| parts.pair.0 != parts.pair.1)) {
            (None, Some((at, _))) => {
                return Err((
                    at,
                    format!(
                        "`{}` is ambiguous, since no day is above 12; set {key}.dates = \"day-first\" or \"month-first\"",
                        cells[at]
                    ),
                ));
            }
            (order, _) => order.unwrap_or(DateOrder::DayFirst),
        };
        let (mut times, mut seen) = (Vec::with_capacity(cells.len()), std::collections::HashSet::new());
        let is_newest_first =
            all.first().zip(all.last()).is_some_and(|(first, last)| first.civil(order) > last.civil(order));
        for (at, parts) in all.iter().enumerate() {
            if parts.offset.is_some() && !self.has_offset {
                return Err((
                    at,
                    format!("`{}` has an offset, so time.origin needs one too, or else set time.zone", cells[at]),
                ));
            }
            let civil = parts.civil(order).ok_or_else(|| unreadable(at))?;
            let local = parts.offset.map_or_else(|| self.zone.clone(), TimeZone::fixed).to_ambiguous_timestamp(civil);
            if matches!(local.offset(), jiff::tz::AmbiguousOffset::Gap { .. }) {
                return Err((at, format!("`{}` does not exist in time.zone, since the clocks skip it", cells[at])));
            }
            // When the clocks go back, an hour is written twice.
            let is_later = local.is_ambiguous() && seen.insert(civil) == is_newest_first;
            let instant = if is_later { local.later() } else { local.earlier() }.map_err(|_| unreadable(at))?;
            times.push(instant.duration_since(self.origin).as_secs_f64() / self.seconds);
        }
        warnings.extend(self.skipped_hour(&all, &times).map(|at| {
            format!("{key}: an hour is missing before `{}`; if the clocks went forward there, set time.zone", cells[at])
        }));
        Ok(times)
    }

    /// Where evenly spaced local times skip one hour in the small hours.
    fn skipped_hour(&self, all: &[Written], times: &[f64]) -> Option<usize> {
        let gap = |at: usize| (times[at] - times[at - 1]) * self.seconds;
        let is_suspect = |&at: &usize| {
            let usual = gap(if at > 1 { at - 1 } else { at + 1 });
            all[at].offset.is_none()
                && (1..=4).contains(&all[at].time.hour())
                && usual <= 3601.0
                && (gap(at) - usual - 3600.0).abs() < 1.0
        };
        (1..times.len()).filter(|_| !self.is_named && times.len() > 2).find(is_suspect)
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
