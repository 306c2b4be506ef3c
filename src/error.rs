//! The one error type of the library.

use std::fmt;
use std::ops::Range;
use std::path::Path;

/// What went wrong, in the terms that decide a program's next move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, a setting or an argument is invalid.
    Invalid,
    /// The model cannot be simulated.
    Simulation,
    /// A result could not be written.
    Write,
}

/// A cause in plain words, with the file and the place in it where there is one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}{message}", .place.as_ref().map(ToString::to_string).unwrap_or_default())]
pub struct Error {
    kind: ErrorKind,
    pub(crate) message: String,
    pub(crate) place: Option<Box<Place>>,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A stretch of one line of a file.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub file: String,
    pub line: usize,
    pub text: String,
    pub span: Range<usize>,
}

impl Place {
    pub fn new(file: &str, source: &str, span: Range<usize>) -> Place {
        let boundary = |at: usize| (0..=at.min(source.len())).rev().find(|&i| source.is_char_boundary(i)).unwrap_or(0);
        let from = boundary(span.start);
        let start = source[..from].rfind('\n').map_or(0, |i| i + 1);
        let end = source[from..].find('\n').map_or(source.len(), |i| from + i);
        let to = boundary(span.end.clamp(from, end));
        let line = source[..from].matches('\n').count() + 1;
        Place { file: file.into(), line, text: source[start..end].into(), span: from - start..to - start }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}:{}: ", self.file, self.line, self.text[..self.span.start].chars().count() + 1)
    }
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Error {
        Error { kind: ErrorKind::Invalid, message: message.into(), place: None }
    }

    pub(crate) fn in_file(path: &Path, message: impl fmt::Display) -> Error {
        Error::invalid(format!("{}: {message}", path.display()))
    }

    pub(crate) fn at(place: Place, message: impl Into<String>) -> Error {
        Error { place: Some(Box::new(place)), ..Error::invalid(message) }
    }

    pub(crate) fn simulation(message: impl Into<String>) -> Error {
        Error { kind: ErrorKind::Simulation, ..Error::invalid(message) }
    }

    pub(crate) fn write(path: &Path, cause: impl fmt::Display) -> Error {
        Error { kind: ErrorKind::Write, ..Error::invalid(format!("cannot write {}: {cause}", path.display())) }
    }
}

/// "; did you mean `x`?" for the candidate nearest to `name`, or nothing if none is near.
pub(crate) fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let wanted = name.to_lowercase();
    let length = wanted.chars().count();
    candidates
        .into_iter()
        .filter(|candidate| length <= 100 && candidate.len() <= 400 && *candidate != name)
        .filter_map(|candidate| {
            let distance = strsim::osa_distance(&wanted, &candidate.to_lowercase());
            let extends =
                length.min(candidate.len()) >= 3 && (wanted.starts_with(candidate) || candidate.starts_with(&wanted));
            (extends || (distance < length && distance <= length.div_ceil(3)))
                .then_some(((distance, !extends), candidate))
        })
        .min_by_key(|&(nearness, _)| nearness)
        .map_or_else(String::new, |(_, candidate)| format!("; did you mean `{candidate}`?"))
}

/// A number with seven significant digits at most, for people to read.
pub(crate) fn brief(value: f64) -> String {
    rounded(value, 6)
}

fn rounded(value: f64, decimals: usize) -> String {
    let rounded: f64 = format!("{value:.decimals$e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..10f64.powi(decimals as i32 + 3)).contains(&rounded.abs()) {
        format!("{}", rounded + 0.0)
    } else {
        format!("{rounded:e}")
    }
}

/// Two numbers, with as many digits as it takes to show how they differ.
pub(crate) fn distinguished(a: f64, b: f64) -> (String, String) {
    let shared = (a.abs().max(b.abs()) / (a - b).abs()).log10();
    let digits = if shared.is_finite() { (shared as usize + 3).clamp(6, 16) } else { 6 };
    (rounded(a, digits), rounded(b, digits))
}

/// Names as a message lists them.
pub fn quoted<'n>(names: impl Iterator<Item = &'n str>) -> String {
    names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}
