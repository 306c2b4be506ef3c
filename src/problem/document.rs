//! A problem file's text and values, and the way from a key to its place in the text.

use super::Function;
use super::misreadings::misreading;
use super::{FORMAT, ProblemFile, limits, read_text};
use crate::error::{Error, Place, Result, suggestion};
use serde_path_to_error::Segment;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use toml::de::{DeTable, DeValue};

/// The path to a value: table keys and array positions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(pub Vec<String>);

impl Key {
    /// `dotted` is split at each dot; use `join` for a name that the user chose.
    pub fn new(dotted: &str) -> Key {
        Key(dotted.split('.').map(String::from).collect())
    }

    pub fn join(&self, part: impl ToString) -> Key {
        Key(self.0.iter().cloned().chain([part.to_string()]).collect())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

#[derive(Clone, Debug)]
pub struct Document {
    pub path: PathBuf,
    text: Arc<str>,
    /// The values, with overrides applied.
    pub table: toml::Table,
    /// The keys that overrides changed, each with the override as it was typed.
    pub(super) overridden: Vec<(Key, String)>,
    pub elements: Vec<super::Element>,
    /// The points of the ranges in `[uncertain]` that are made scenarios, besides the nominal one.
    pub points: Vec<Vec<f64>>,
    /// Takes the place of `external.command`.
    pub simulator: Option<Function>,
    pub warnings: Vec<String>,
}

impl Document {
    pub fn load(path: &Path) -> Result<Document> {
        let mut warnings = Vec::new();
        let with_extension = PathBuf::from(format!("{}.toml", path.display()));
        if !path.is_file() && with_extension.is_file() {
            return Err(Error::in_file(
                path,
                format!("there is no such file; did you mean {}?", with_extension.display()),
            ));
        }
        let text = read_text(path, limits::PROBLEM_BYTES, &mut warnings)?;
        Ok(Document { warnings, ..Document::parse(&text, path)? })
    }

    pub fn parse(text: &str, path: &Path) -> Result<Document> {
        let table = text.parse::<toml::Table>().map_err(|error| {
            let place = Place::new(&path.display().to_string(), text, error.span().unwrap_or(0..0));
            let message = format!("{}{}", error.message().trim_end(), syntax_hint(&place.text, error.message()));
            Error::at(place, message)
        })?;
        Ok(Document { text: text.into(), ..Document::of_table(table, path) })
    }

    /// With no text, its errors name their key alone.
    pub fn of_table(table: toml::Table, path: &Path) -> Document {
        let (text, overridden, elements, points, warnings) = Default::default();
        Document { path: path.into(), text, table, overridden, elements, points, simulator: None, warnings }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn with_points(&self, points: &[Vec<f64>]) -> Document {
        Document { points: points.to_vec(), ..self.clone() }
    }

    /// The folder that paths in the file are relative to.
    pub fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    pub fn read(&self) -> Result<ProblemFile> {
        // First, since a newer file's unknown keys are not its real fault.
        if self.table.get("format").is_some_and(|format| format.as_integer() != Some(FORMAT as i64)) {
            let message = format!("this version reads format {FORMAT} only; a newer file needs a newer nmpc-mads");
            return Err(self.error(&Key::new("format"), message));
        }
        if let Some((key, message)) = misreading(&self.table) {
            return Err(self.error(&Key(key), message));
        }
        let mut table = self.table.clone();
        table.retain(|key, _| {
            key != super::overrides::ELEMENTS || self.elements.is_empty() && self.overridden.is_empty()
        });
        serde_path_to_error::deserialize(table).map_err(|error| {
            let parts = error.path().iter().map(|segment| match segment {
                Segment::Seq { index } => index.to_string(),
                other => other.to_string(),
            });
            let (key, message) = (Key(parts.collect()), error.inner().message());
            // Serde quotes the offending word first, then those it would accept.
            let mut words = message.split('`').skip(1).step_by(2);
            let hint =
                if message.starts_with("unknown") { suggestion(words.next().unwrap_or(""), words) } else { "".into() };
            let message =
                format!("{message}{hint}").replace(" field", " key").replace("unknown variant", "unknown value");
            let message =
                message.replace("expected f64", "expected a number").replace("expected struct", "expected the table");
            let is_truth = message.contains("boolean") && message.contains("expected a number");
            let message = if is_truth { format!("{message}; for true or false, write 1 or 0") } else { message };
            if message.starts_with("unknown key") {
                self.error_on_key(&key, message)
            } else {
                self.error(&key, message)
            }
        })
    }

    /// An error that points at a value.
    pub fn error(&self, key: &Key, message: impl fmt::Display) -> Error {
        self.located(key, message, |_, value| value)
    }

    /// An error that points at a name.
    pub fn error_on_key(&self, key: &Key, message: impl fmt::Display) -> Error {
        self.located(key, message, |name, _| name)
    }

    /// An error that points at `span` of a string value's contents.
    pub fn error_inside(&self, key: &Key, span: Range<usize>, message: impl fmt::Display) -> Error {
        self.located(key, message, |_, value| match self.text.get(value.clone()) {
            Some(raw) if raw.starts_with(['"', '\'']) => {
                value.start + raw_offset(raw, span.start)..value.start + raw_offset(raw, span.end)
            }
            _ => value,
        })
    }

    fn located(
        &self,
        key: &Key,
        message: impl fmt::Display,
        pick: impl Fn(Range<usize>, Range<usize>) -> Range<usize>,
    ) -> Error {
        let message = if key.0.is_empty() { message.to_string() } else { format!("{key}: {message}") };
        let spans = self.spans(key);
        let by_override = |(changed, _): &&(Key, String)| {
            key.0.starts_with(&changed.0) || (spans.is_none() && changed.0.starts_with(&key.0))
        };
        if let Some((_, typed)) = self.overridden.iter().rev().find(by_override).filter(|_| !key.0.is_empty()) {
            return Error::in_file(
                &self.path,
                format!("with {typed}: {message}{}", self.misspelt_entry(key, &message)),
            );
        }
        // A key that is missing is reported at the table that lacks it.
        let nearest = spans.map(|(name, value)| pick(name, value)).or_else(|| {
            (1..key.0.len()).rev().find_map(|length| self.spans(&Key(key.0[..length].to_vec()))).map(|(name, _)| name)
        });
        match nearest {
            Some(span) => Error::at(Place::new(&self.path.display().to_string(), &self.text, span), message),
            None => Error::in_file(&self.path, message),
        }
    }

    /// An override that misspells an entry makes a new one, which then lacks its other keys.
    fn misspelt_entry(&self, key: &Key, message: &str) -> String {
        let ([table, name], true) = (&key.0[..], message.contains("missing key")) else { return String::new() };
        let written = self.text.parse::<toml::Table>().unwrap_or_default();
        match written.get(table).and_then(toml::Value::as_table) {
            Some(entries) if !entries.is_empty() && !entries.contains_key(name) => {
                format!("; the file's own {table} are {}", crate::error::quoted(entries.keys().map(String::as_str)))
            }
            _ => String::new(),
        }
    }

    /// Where a key and its value stand. Parsing again costs nothing until there is an error.
    fn spans(&self, key: &Key) -> Option<(Range<usize>, Range<usize>)> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut node, mut spans) = (&root, None);
        for part in &key.0 {
            let (name, value) = match node {
                DeValue::Table(table) => {
                    table.iter().find(|(name, _)| name.get_ref() == part).map(|(n, v)| (n.span(), v))?
                }
                DeValue::Array(items) => items.get(part.parse::<usize>().ok()?).map(|item| (item.span(), item))?,
                _ => return None,
            };
            (node, spans) = (value.get_ref(), Some((name, value.span())));
        }
        spans
    }
}

/// Where byte `offset` of a string's contents stands in the string as written, quotes and escapes included.
fn raw_offset(raw: &str, offset: usize) -> usize {
    let multiline = raw.starts_with("\"\"\"") || raw.starts_with("'''");
    let mut at = if multiline { 3 + usize::from(raw[3..].starts_with('\n')) } else { 1 };
    let mut decoded = 0;
    while let Some(rest) = raw.get(at..).filter(|rest| !rest.is_empty()) {
        let (written, read) = match rest.strip_prefix('\\').filter(|_| raw.starts_with('"')) {
            Some(after) if after.starts_with(char::is_whitespace) => (rest.len() - after.trim_start().len(), 0),
            Some(after) => {
                let digits =
                    [('x', 2), ('u', 4), ('U', 8)].iter().find(|(c, _)| after.starts_with(*c)).map_or(0, |e| e.1);
                let code = after.get(1..1 + digits).and_then(|hex| u32::from_str_radix(hex, 16).ok());
                (2 + digits, code.and_then(char::from_u32).map_or(1, char::len_utf8))
            }
            None => rest.chars().next().map_or((1, 1), |c| (c.len_utf8(), c.len_utf8())),
        };
        if decoded >= offset && read > 0 {
            break;
        }
        (at, decoded) = (at + written, decoded + read);
    }
    at
}

/// The likely fix for a line that is not TOML.
fn syntax_hint(line: &str, message: &str) -> String {
    let (name, value) = line.split_once('=').unwrap_or((line, ""));
    let (name, value) = (name.trim(), value.split('#').next().unwrap_or("").trim());
    let hint = if message.contains("duplicate") {
        return String::new();
    } else if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes (\"), not curly ones".into()
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{feff}']) {
        "this line holds an invisible or non-breaking space; retype its spaces".into()
    } else if name.starts_with(['%', ';']) || name.starts_with("//") {
        "comments start with #".into()
    } else if let Some(state) = name.strip_suffix("(0)") {
        format!("give an initial value under [states], as {state} = {value}")
    } else if value.contains('%')
        && !value.split('%').next().unwrap_or("").trim_end().ends_with(char::is_alphabetic)
        && value.split('%').nth(1).is_some_and(|rest| rest.trim_start().starts_with(char::is_alphabetic))
    {
        "comments start with #".into()
    } else if !name.is_ascii() && !name.contains(['"', '\'']) {
        "a name with letters beyond ASCII needs quotes where it is declared, as in \"θ\" = 0".into()
    } else if value.contains('−') && !value.contains('"') {
        "outside quotes, write the minus sign as -".into()
    } else if value.contains('\\') {
        "write paths with / or in single quotes".into()
    } else if matches!(value, "True" | "False" | "TRUE" | "FALSE") {
        format!("write {}", value.to_lowercase())
    } else if value.ends_with(';') {
        "remove the ; at the end".into()
    } else if let Ok(number) = value.replacen(',', ".", 1).parse::<f64>() {
        format!("write the number as {number:?}")
    } else if value.starts_with(['{', '[']) {
        "inside a table or an array, expressions need quotes, and numbers a digit on each side of the point".into()
    } else if !value.is_empty() && !value.contains(['"', '\'']) {
        format!("expressions and words need quotes: {name} = \"{value}\"")
    } else {
        return String::new();
    };
    format!("; {hint}")
}
