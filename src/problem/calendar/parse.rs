//! The parts of a timestamp, in the forms that people and their programs write.

use super::DateOrder;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

#[rustfmt::skip]
const MONTHS: [&str; 12] = [
    "JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY", "AUGUST", "SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER",
];
const WEEKDAYS: [&str; 7] = ["MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY", "SUNDAY"];
/// A name may be cut short to this many letters.
const SHORTEST_NAME: usize = 3;
/// A year of two digits from this one on is in the last century, as POSIX has it.
const FIRST_OLD_YEAR: i16 = 69;
const SEPARATORS: [char; 5] = [' ', '-', '/', '.', ','];

/// A date, before it is known which of its two small numbers is the day.
#[derive(Clone, Copy)]
pub struct WrittenDate {
    year: i16,
    pub first: i8,
    pub second: i8,
    /// Known where the year comes first, the month has a name, or the parts are joined by points.
    pub order: Option<DateOrder>,
}

#[derive(Clone, Copy)]
pub struct Written {
    pub date: WrittenDate,
    pub time: Time,
    /// 24:00 is the end of its day.
    is_next_day: bool,
    pub offset: Option<Offset>,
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

/// The place of a word among names, which it may abbreviate.
fn place_among(names: &[&str], word: &str) -> Option<usize> {
    names.iter().position(|name| word.len() >= SHORTEST_NAME && name.starts_with(word))
}

/// The first word, and what follows its separators.
fn split_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(SEPARATORS).unwrap_or((text, ""));
    (word, rest.trim_start_matches(SEPARATORS))
}

fn year(text: &str) -> Option<i16> {
    match (text.len(), text.parse().ok()?) {
        (4, year) => Some(year),
        (2, year @ FIRST_OLD_YEAR..) => Some(1900 + year),
        (2, year) => Some(2000 + year),
        _ => None,
    }
}

/// Such as `10 MAR 2026`, `MARCH 10TH, 2026` and `2026-MAR-10`. It returns the rest of the text too.
fn date_with_name(text: &str) -> Option<(WrittenDate, &str)> {
    let (a, rest) = split_word(text);
    let (b, rest) = split_word(rest);
    let (c, rest) = split_word(rest);
    let (day, month, written_year) = match (place_among(&MONTHS, a), place_among(&MONTHS, b)) {
        (Some(month), None) => (b, month, c),
        (None, Some(month)) if a.len() == 4 && a.parse::<i16>().is_ok() => (c, month, a),
        (None, Some(month)) => (a, month, c),
        _ => return None,
    };
    let day = ["ST", "ND", "RD", "TH"].iter().find_map(|ending| day.strip_suffix(ending)).unwrap_or(day);
    let (first, second, order) = (day.parse().ok()?, month as i8 + 1, Some(DateOrder::DayFirst));
    Some((WrittenDate { year: year(written_year)?, first, second, order }, rest.strip_prefix("AT ").unwrap_or(rest)))
}

/// Such as `2026-03-10`, `10.03.26` and `3/10/2026`. It returns the rest of the text too.
fn date_in_digits(text: &str) -> Option<(WrittenDate, &str)> {
    let (date, rest) = text.split_once([' ', 'T']).unwrap_or((text, ""));
    let parts: Vec<&str> = date.trim_end_matches(',').split(['-', '/', '.']).collect();
    let (written_year, first, second, order) = match parts[..] {
        [year, month, day] if year.len() == 4 => (year, day, month, Some(DateOrder::DayFirst)),
        [first, second, year] => (year, first, second, date.contains('.').then_some(DateOrder::DayFirst)),
        _ => return None,
    };
    Some((
        WrittenDate { year: year(written_year)?, first: first.parse().ok()?, second: second.parse().ok()?, order },
        rest,
    ))
}

impl Written {
    pub fn parse(text: &str) -> Option<Written> {
        let text = text.trim().to_uppercase();
        let text = text.split('[').next()?;
        let (first_word, rest) = split_word(text);
        let text = if place_among(&WEEKDAYS, first_word).is_some() { rest } else { text };
        let (date, rest) = date_in_digits(text).or_else(|| date_with_name(text))?;
        let rest =
            if rest.is_empty() { "0:00".into() } else { rest.replace(char::is_whitespace, "").replace(',', ".") };
        let (clock, offset) = split_offset(&rest)?;
        let (clock, half) = [("AM", 0), ("PM", 12)]
            .into_iter()
            .find_map(|(mark, hours)| Some((clock.strip_suffix(mark)?, Some(hours))))
            .unwrap_or((clock, None));
        let mut fields = clock.splitn(3, ':');
        let hour = fields.next()?.parse::<i8>().ok()?;
        let minute = fields.next().or(half.map(|_| "0"))?.parse().ok()?;
        let second = fields.next().unwrap_or("0").parse::<f64>().ok()?;
        let hour = half.map_or(hour, |half| hour % 12 + half);
        let is_next_day = (hour, minute, second) == (24, 0, 0.0);
        let time =
            Time::new(if is_next_day { 0 } else { hour }, minute, second as i8, (second.fract() * 1e9) as i32).ok()?;
        Some(Written { date, time, is_next_day, offset })
    }

    /// `order` applies unless the date shows its own.
    pub fn civil(self, order: DateOrder) -> Option<DateTime> {
        let WrittenDate { year, first, second, order: own } = self.date;
        let (day, month) =
            if own.unwrap_or(order) == DateOrder::MonthFirst { (second, first) } else { (first, second) };
        let date = Date::new(year, month, day).ok()?;
        Some(if self.is_next_day { date.tomorrow().ok()? } else { date }.to_datetime(self.time))
    }
}
