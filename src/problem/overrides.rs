//! `KEY=VALUE` changes to a problem file's values.

use super::{Document, Expr, Key};
use crate::error::{Error, Result, suggestion};
use crate::expr::{array_name, split_element};
use serde::Deserialize;
use std::str::FromStr;
use toml::{Table, Value};

/// A constant's name or a dotted key, and its new value.
#[derive(Clone, Debug, PartialEq)]
pub struct Override {
    pub key: String,
    pub value: Value,
}

impl Override {
    /// `text` is read as a TOML value, or else as a number such as `.5`, or else as a string.
    pub fn new(key: &str, text: &str) -> Override {
        let text = text.trim();
        let number = || text.replace('−', "-").parse().ok().filter(|x: &f64| x.is_finite()).map(Value::Float);
        let value = text.parse::<Value>().ok();
        Override { key: key.trim().into(), value: value.or_else(number).unwrap_or_else(|| text.into()) }
    }

    /// The constant that this sets, if it sets one.
    pub fn constant(&self) -> Option<&str> {
        let name = self.key.strip_prefix("constants.").unwrap_or(&self.key);
        (!name.contains('.')).then(|| name.trim_matches(['"', '\'']))
    }
}

/// The first `wanted` that is not inside quotes.
fn find_unquoted(text: &str, wanted: char) -> Option<usize> {
    let (mut quote, mut is_escaped) = (None, false);
    text.find(|c: char| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open && !is_escaped => quote = None,
            _ => {}
        }
        is_escaped = c == '\\' && quote == Some('"') && !is_escaped;
        c == wanted && quote.is_none()
    })
    .or_else(|| quote.and(text.find(wanted)))
}

/// A dotted key, whose parts may be quoted as they are in TOML.
fn split_key(mut text: &str) -> Key {
    let mut parts = Vec::new();
    loop {
        let end = find_unquoted(text, '.');
        let part = text[..end.unwrap_or(text.len())].trim();
        parts.push(if let Ok(Value::String(quoted)) = part.parse() { quoted } else { part.into() });
        let Some(end) = end else { return Key(parts) };
        text = &text[end + 1..];
    }
}

impl FromStr for Override {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Override, String> {
        match find_unquoted(text, '=').map(|at| (&text[..at], &text[at + 1..])) {
            Some((key, value)) if !key.trim().is_empty() && !value.trim().is_empty() => Ok(Override::new(key, value)),
            _ => Err("expected KEY=VALUE, as in cd=0.4 or inputs.thrust.intervals=8".into()),
        }
    }
}

/// Holds the overrides of single elements among a document's values, so that they count in its fingerprint.
pub(super) const ELEMENTS: &str = "[elements]";

/// An override of one element of an array. It is applied once the array has been worked out.
#[derive(Clone, Debug)]
pub struct Element {
    /// The key of the whole array, and the key as it was typed.
    pub array: Key,
    pub key: Key,
    pub indices: Vec<usize>,
    pub value: Expr,
}

impl Document {
    /// Returns whether the key names an element. `states.x[1].initial` is `states.x[1]`.
    fn set_element(&mut self, key: &Key, value: &Value) -> std::result::Result<bool, String> {
        let named = key.0.get(1).filter(|_| !matches!(key.0[0].as_str(), "scenarios" | "mpc" | "uncertain"));
        let Some((name, indices)) = named.and_then(|part| split_element(part)) else { return Ok(false) };
        let mut array = key.clone();
        array.0[1] = name.into();
        array.0.pop_if(|last| last == "initial");
        let expression = Expr::deserialize(value.clone()).map_err(|_| "an element takes a number or an expression")?;
        self.elements.push(Element { array, key: key.clone(), indices, value: expression });
        insert(&mut self.table, &[ELEMENTS.into(), key.to_string()], value.clone()).map(|()| true)
    }

    /// The overrides of an array's elements, in order.
    pub fn elements_of<'d>(&'d self, array: &'d Key) -> impl Iterator<Item = &'d Element> {
        self.elements.iter().filter(move |element| element.array == *array)
    }

    /// A constant takes its new value in every scenario, also in those that set it themselves, and is no longer uncertain.
    pub fn apply(&mut self, change: &Override) -> Result<()> {
        let typed = format!("{}={}", change.key, change.value);
        let refuse = |path, cause: String| Error::in_file(path, format!("cannot set {typed}: {cause}"));
        let constants = self.table.get("constants").and_then(Value::as_table);
        let known: Vec<&str> = constants.iter().flat_map(|table| table.keys().map(String::as_str)).collect();
        let key = match change.constant() {
            Some(name) if split_element(name).is_some_and(|(array, _)| known.contains(&array)) => {
                Key::new("constants").join(name.replace(' ', ""))
            }
            Some(name) if known.contains(&name) => {
                self.remove_from_scenarios(name);
                let uncertain = self.table.get_mut("uncertain").and_then(Value::as_table_mut);
                uncertain.into_iter().for_each(|table| table.retain(|key, _| array_name(key) != name));
                Key::new("constants").join(name)
            }
            Some(name) if !(matches!(change.key.as_str(), "name" | "description") || change.value.is_table()) => {
                let hint = suggestion(name, known);
                return Err(refuse(
                    &self.path,
                    format!("there is no constant `{name}` (other keys are dotted, as in solver.seed){hint}"),
                ));
            }
            _ => split_key(&change.key),
        };
        self.elements.retain(|element| element.key != key && !element.array.0.starts_with(&key.0));
        if !self.set_element(&key, &change.value).map_err(|cause| refuse(&self.path, cause))? {
            insert(&mut self.table, &key.0, change.value.clone()).map_err(|cause| refuse(&self.path, cause))?;
        }
        self.overridden.retain(|(changed, _)| *changed != key);
        self.overridden.push((key, typed));
        Ok(())
    }

    pub fn is_overridden(&self, key: &Key) -> bool {
        self.overridden.iter().any(|(changed, _)| changed == key)
    }

    fn remove_from_scenarios(&mut self, name: &str) {
        let scenarios = self.table.get_mut("scenarios").and_then(Value::as_table_mut).into_iter().flatten();
        let remove = |table: &mut Table| {
            let before = table.len();
            table.retain(|key, _| split_element(key).map_or(key, |element| element.0) != name);
            table.len() < before
        };
        let removed = scenarios
            .filter_map(|(_, scenario)| scenario.as_table_mut())
            .map(remove)
            .filter(|was_there| *was_there)
            .count();
        if removed > 0 {
            self.warnings.push(format!(
                "the override of `{name}` also replaces the value that {removed} scenario(s) gave it; \
                 to change one scenario alone, set scenarios.NAME.{name}"
            ));
        }
    }
}

fn insert(root: &mut Table, key: &[String], value: Value) -> std::result::Result<(), String> {
    let Some((last, parents)) = key.split_last().filter(|_| key.len() <= 8) else {
        return Err("no key is nested this deep".into());
    };
    let mut table = root;
    for (depth, part) in parents.iter().enumerate() {
        // A misspelt scenario would otherwise become a new one, silently.
        if depth == 1 && key[0] == "scenarios" && !table.contains_key(part) {
            return Err(format!("there is no scenario `{part}`{}", suggestion(part, table.keys().map(String::as_str))));
        }
        let node = table.entry(part).or_insert_with(|| Table::new().into());
        let short_for = match (key[0].as_str(), depth) {
            ("states", 1) => Some("initial"),
            ("algebraic", 1) => Some("guess"),
            ("constraints", 2) => Some("require"),
            _ => None,
        };
        if let Some(main) = short_for.filter(|_| !node.is_table()) {
            *node = Table::from_iter([(main.to_string(), node.clone())]).into();
        }
        table = match node {
            Value::Table(inner) => inner,
            Value::Array(items) if depth + 1 == parents.len() => {
                let count = items.len();
                let item = last.parse::<usize>().ok().and_then(|i| items.get_mut(i));
                *item.ok_or(format!("`{part}` has {count} entries, counted from 0"))? = value;
                return Ok(());
            }
            _ => return Err(format!("`{part}` is not a table")),
        };
    }
    table.insert(last.clone(), value);
    Ok(())
}
