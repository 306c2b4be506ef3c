//! When the clocks go back, an hour is written twice. The order of the rows tells which of the two each is in.

use indexmap::IndexMap;
use jiff::{SignedDuration, Timestamp};
use std::collections::HashMap;

/// The rows on each side of the repeated hour that show whether the spacing is even.
const NEIGHBOURS: usize = 2;

/// The two instants that a local time may stand for. They are the same except in a repeated hour.
#[derive(Clone, Copy)]
pub struct LocalTime {
    pub earlier: Timestamp,
    pub later: Timestamp,
}

/// Whether all gaps are the same if the `repeated` rows from the place `split` on are in the second hour.
fn is_even(rows: &[LocalTime], repeated: &[usize], split: usize) -> bool {
    let around = repeated[0].saturating_sub(NEIGHBOURS)..rows.len().min(repeated[repeated.len() - 1] + NEIGHBOURS + 1);
    let is_later = |row: usize| repeated.get(split).is_some_and(|&first| row >= first);
    let instants: Vec<Timestamp> =
        around.map(|row| if is_later(row) { rows[row].later } else { rows[row].earlier }).collect();
    let gaps: Vec<SignedDuration> = instants.windows(2).map(|pair| pair[1].duration_since(pair[0])).collect();
    gaps.len() > 1 && gaps.iter().all(|gap| *gap == gaps[0])
}

/// Where the rows are sorted by their text, or not at all: the second half of those that have the same local time.
fn second_occurrences(rows: &[LocalTime], repeated: &[usize]) -> Vec<usize> {
    let mut alike: HashMap<Timestamp, Vec<usize>> = HashMap::new();
    repeated.iter().for_each(|&row| alike.entry(rows[row].earlier).or_default().push(row));
    alike.into_values().flat_map(|mut own| own.split_off(own.len().div_ceil(2))).collect()
}

/// Those of the `repeated` rows that are in the second hour, unless nothing shows that.
fn in_second_hour(rows: &[LocalTime], repeated: &[usize]) -> Option<Vec<usize>> {
    let step = |at: usize| rows[repeated[at]].earlier.cmp(&rows[repeated[at - 1]].earlier);
    let back: Vec<usize> = (1..repeated.len()).filter(|&at| step(at).is_lt()).collect();
    let level: Vec<usize> = (1..repeated.len()).filter(|&at| step(at).is_eq()).collect();
    let split = match (&back[..], &level[..]) {
        (&[at], _) | (&[], &[at]) => at,
        ([], []) => [repeated.len(), 0, repeated.len() / 2].into_iter().find(|&at| is_even(rows, repeated, at))?,
        _ => return Some(second_occurrences(rows, repeated)),
    };
    Some(repeated[split..].to_vec())
}

/// The instant of each row, and a row that was put in the first hour although it could be in either.
pub fn resolve(mut rows: Vec<LocalTime>) -> (Vec<Timestamp>, Option<usize>) {
    let trend: i64 = rows.windows(2).map(|pair| pair[1].earlier.cmp(&pair[0].earlier) as i64).sum();
    let is_newest_first = trend < 0;
    if is_newest_first {
        rows.reverse();
    }
    // Rows within a day of each other belong to the same change of the clocks.
    let mut changes: IndexMap<Timestamp, Vec<usize>> = IndexMap::new();
    for (row, own) in rows.iter().enumerate().filter(|(_, own)| own.earlier != own.later) {
        let known = changes.keys().find(|first| first.duration_since(own.earlier).as_hours().abs() < 24);
        changes.entry(*known.unwrap_or(&own.earlier)).or_default().push(row);
    }
    let (mut instants, mut doubtful): (Vec<Timestamp>, _) = (rows.iter().map(|own| own.earlier).collect(), None);
    for repeated in changes.values() {
        match in_second_hour(&rows, repeated) {
            Some(later) => later.into_iter().for_each(|row| instants[row] = rows[row].later),
            None => doubtful = doubtful.or(Some(repeated[0])),
        }
    }
    if is_newest_first {
        instants.reverse();
    }
    (instants, doubtful.map(|row| if is_newest_first { rows.len() - 1 - row } else { row }))
}
