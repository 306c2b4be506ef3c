//! Values that the typed reader would accept, and take for something that they are not.

use toml::{Table, Value};

/// Where a table belongs. The reader would take an array there for the table's values in order.
const TABLES: [&[&str]; 17] = [
    &["time"],
    &["cost"],
    &["constraints"],
    &["solver"],
    &["integrator"],
    &["mpc"],
    &["external"],
    &["mpc", "external"],
    &["mpc", "first"],
    &["variables", "*"],
    &["inputs", "*"],
    &["events", "*"],
    &["contacts", "*"],
    &["tables", "*"],
    &["learned", "*"],
    &["scenarios", "*"],
    &["uncertain", "*"],
];
/// Where a date is a label or a timestamp. Anywhere else it would become text, and 2020-01-01 would be worked out as 2018.
const LABELS: [&[&str]; 7] = [
    &["name"],
    &["description"],
    &["*", "*", "unit"],
    &["tables", "*", "*"],
    &["tables", "*", "x", "*"],
    &["time", "origin"],
    &["external", "command", "*"],
];

fn is_among(key: &[String], patterns: &[&[&str]]) -> bool {
    let fits =
        |pattern: &&[&str]| pattern.len() == key.len() && pattern.iter().zip(key).all(|(a, b)| *a == "*" || a == b);
    patterns.iter().any(fits)
}

fn inspect(key: &mut Vec<String>, part: impl ToString, value: &Value) -> Option<String> {
    key.push(part.to_string());
    let fault = match value {
        Value::Datetime(date) if !is_among(key, &LABELS) => {
            Some(format!("{date} is a date or a time of day, and a number is needed here"))
        }
        Value::Array(_) if key[..] == ["time"] => Some("this is a table: write time = { start = 0, end = 1 }".into()),
        Value::Array(_) if is_among(key, &TABLES) => Some("this is a table of named keys, not an array".into()),
        Value::Array(items) => {
            items.iter().enumerate().filter(|(_, item)| !item.is_float()).find_map(|(at, item)| inspect(key, at, item))
        }
        Value::Table(table) => table.iter().find_map(|(name, item)| inspect(key, name, item)),
        _ => None,
    };
    if fault.is_none() {
        key.pop();
    }
    fault
}

/// The first such value's key, and what is wrong with it.
pub fn misreading(table: &Table) -> Option<(Vec<String>, String)> {
    let mut key = Vec::new();
    table.iter().find_map(|(name, value)| inspect(&mut key, name, value)).map(|fault| (key, fault))
}
