//! The cases of a batch: every combination of a row, the swept values, a sample and a seed, in a fixed order.

use crate::error::{Error, Result, suggestion};
use crate::optim::Random;
use crate::problem::{Override, Sheet, limits};
use crate::solve::Problem;
use std::path::Path;
use std::str::FromStr;

/// Headers that label a case even where its labels are numbers.
const LABELS: [&str; 8] = ["case", "id", "label", "run", "no", "nr", "#", "comment"];

/// `KEY=a,b,c` or `KEY=first:last:count`.
#[derive(Clone, Debug)]
pub struct Sweep {
    /// A constant, or a dotted key.
    pub key: String,
    /// Each as `--set` takes it.
    pub values: Vec<String>,
}

fn finite(text: &str) -> Option<f64> {
    text.trim().replace('−', "-").parse().ok().filter(|value: &f64| value.is_finite())
}

fn number_text(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 { format!("{}", value + 0.0) } else { format!("{value:?}") }
}

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Sweep, String> {
        let (key, list) = text
            .split_once('=')
            .filter(|(key, _)| !key.trim().is_empty())
            .ok_or("expected KEY=a,b,c or KEY=first:last:count")?;
        let values: Vec<String> = match list.split(':').collect::<Vec<_>>()[..] {
            [first, last, count] if finite(first).is_some() => {
                let count = count.trim().parse().ok().filter(|count| (2..=limits::CASES).contains(count));
                let wanted = format!(
                    "a range is first:last:count, where count is a whole number from 2 to the limit of {}",
                    limits::CASES
                );
                let ((first, last), count): (_, usize) = finite(first).zip(finite(last)).zip(count).ok_or(wanted)?;
                let value = |i: usize| {
                    // Fifteen digits give 0.3, and not the 0.30000000000000004 that the arithmetic leaves.
                    let value = (first * (count - 1 - i) as f64 + last * i as f64) / (count - 1) as f64;
                    if value.abs() < 1e-15 * first.abs() {
                        0.0
                    } else {
                        format!("{value:.14e}").parse().unwrap_or(value)
                    }
                };
                (0..count).map(value).map(number_text).collect()
            }
            [first, _, ..] if finite(first).is_some() => {
                return Err("a range is first:last:count, as in cd=0.4:0.6:21".into());
            }
            _ => {
                // Commas inside brackets belong to an array or a call.
                let mut depth = 0i32;
                let is_separator = |c: char| {
                    depth += i32::from("([{".contains(c)) - i32::from(")]}".contains(c));
                    c == ',' && depth == 0
                };
                list.split(is_separator).map(|value| value.trim().to_string()).collect()
            }
        };
        if values.iter().any(String::is_empty) {
            Err("one of the values is empty".into())
        } else {
            Ok(Sweep { key: key.trim().into(), values })
        }
    }
}

/// `KEY=uniform:low:high` or `KEY=normal:mean:deviation`.
#[derive(Clone, Debug, PartialEq)]
pub struct Draw {
    key: String,
    law: Law,
}

#[derive(Clone, Debug, PartialEq)]
enum Law {
    Uniform(f64, f64),
    Normal(f64, f64),
    /// Values, each with its probability.
    Choice(Vec<(String, f64)>),
}

impl Draw {
    /// One for each entry of `[uncertain]`: even over a range, and by weight among `values`.
    pub fn of_uncertain(problem: &Problem) -> Result<Vec<Draw>> {
        let model = problem.model();
        let ranges = model.constants.ranges(&problem.document, &problem.fixed)?;
        let mut draws: Vec<Draw> =
            ranges.into_iter().map(|range| Draw { key: range.name, law: Law::Uniform(range.min, range.max) }).collect();
        for (key, weights) in &model.cost.chances {
            let values = problem.document.table["uncertain"][key]["values"].as_array().into_iter().flatten();
            draws.push(Draw {
                key: key.clone(),
                law: Law::Choice(values.map(ToString::to_string).zip(weights.iter().copied()).collect()),
            });
        }
        Ok(draws)
    }

    fn value(&self, random: &mut Random) -> String {
        match &self.law {
            Law::Uniform(low, high) => number_text(random.between(*low, *high)),
            Law::Normal(mean, deviation) => number_text(mean + deviation * random.normal()),
            Law::Choice(choices) => {
                let mut left = random.uniform();
                let is_reached = |choice: &&(String, f64)| {
                    left -= choice.1;
                    left < 0.0
                };
                choices.iter().find(is_reached).or(choices.last()).map(|choice| choice.0.clone()).unwrap_or_default()
            }
        }
    }
}

impl FromStr for Draw {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Draw, String> {
        let usage = "expected KEY=uniform:low:high with low <= high, or KEY=normal:mean:deviation with a deviation of 0 or more";
        let (key, law) = text.split_once('=').filter(|(key, _)| !key.trim().is_empty()).ok_or(usage)?;
        let (is_normal, a, b) = match law.trim().trim_end_matches(')').split([':', '(', ',']).collect::<Vec<_>>()[..] {
            ["uniform", a, b] | [a, b] => (false, a, b),
            ["normal", a, b] => (true, a, b),
            _ => return Err(usage.into()),
        };
        let (a, b) = finite(a).zip(finite(b)).filter(|&(a, b)| b >= if is_normal { 0.0 } else { a }).ok_or(usage)?;
        Ok(Draw { key: key.trim().into(), law: if is_normal { Law::Normal(a, b) } else { Law::Uniform(a, b) } })
    }
}

/// Keys that vary together, and their values in each alternative. An empty value leaves the file's.
struct Factor {
    keys: Vec<String>,
    rows: Vec<Vec<String>>,
}

#[derive(Default)]
pub struct Cases {
    factors: Vec<Factor>,
    /// The keys that only label a case.
    labels: Vec<String>,
}

impl Cases {
    pub fn count(&self) -> usize {
        self.factors.iter().fold(1, |count, factor| count.saturating_mul(factor.rows.len()))
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.factors.iter().flat_map(|factor| factor.keys.iter().map(String::as_str))
    }

    fn add(&mut self, factor: Factor) -> Result<()> {
        self.factors.push(factor);
        let keys: Vec<&str> = self.keys().map(|key| key.strip_prefix("constants.").unwrap_or(key)).collect();
        match (0..keys.len()).find(|&i| keys[..i].contains(&keys[i])) {
            Some(twice) => Err(Error::invalid(format!("`{}` is varied twice", keys[twice]))),
            None if self.count() > limits::CASES => {
                Err(Error::invalid(format!("the batch has more cases than the limit of {}", limits::CASES)))
            }
            None => Ok(()),
        }
    }

    /// Headers are matched to `constants` whatever their case and spacing.
    pub fn add_rows(&mut self, path: &Path, constants: &[&str], warnings: &mut Vec<String>) -> Result<()> {
        let sheet = Sheet::read(path, &[], constants, warnings)?;
        if sheet.rows.is_empty() || sheet.header.iter().any(String::is_empty) {
            return Err(Error::in_file(path, "expected a name for every column, and at least one row of values"));
        }
        let mut rows = vec![Vec::new(); sheet.rows.len()];
        for column in 0..sheet.header.len() {
            for ((row, (_, cell)), number) in
                rows.iter_mut().zip(sheet.cells(column)).zip(sheet.optional_numbers(column)?)
            {
                row.push(number.map_or_else(|| cell.to_string(), number_text));
            }
        }
        for (column, header) in sheet.header.iter().enumerate() {
            let is_key = constants.contains(&Sheet::respell(header, constants))
                || header.contains(['.', '['])
                || header == "name"
                || header == "description";
            // A misspelt constant still has numbers under it, and is still refused.
            let is_words = sheet.optional_numbers(column)?.iter().all(Option::is_none)
                && suggestion(header, constants.iter().copied()).is_empty();
            self.labels.extend(
                (!is_key && (is_words || LABELS.contains(&header.to_lowercase().as_str()))).then(|| header.clone()),
            );
        }
        self.add(Factor {
            keys: sheet.header.iter().map(|header| Sheet::respell(header, constants).to_string()).collect(),
            rows,
        })
    }

    pub fn add_sweep(&mut self, sweep: &Sweep) -> Result<()> {
        self.add(Factor {
            keys: vec![sweep.key.clone()],
            rows: sweep.values.iter().map(|value| vec![value.clone()]).collect(),
        })
    }

    /// A longer sample with the same seed starts with the shorter one.
    pub fn add_sample(&mut self, count: usize, draws: &[Draw], seed: u64) -> Result<()> {
        let mut random = Random::new(seed);

        let rows = (0..count.min(limits::CASES + 1))
            .map(|_| draws.iter().map(|draw| draw.value(&mut random)).collect())
            .collect();
        self.add(Factor { keys: draws.iter().map(|draw| draw.key.clone()).collect(), rows })
    }

    pub fn add_seeds(&mut self, first: u64, count: usize) -> Result<()> {
        let rows = (first..).take(count.min(limits::CASES + 1)).map(|seed| vec![seed.to_string()]).collect();
        self.add(Factor { keys: vec!["solver.seed".into()], rows })
    }

    /// One value per key. The last factor varies fastest.
    pub fn values(&self, mut case: usize) -> Vec<&str> {
        let mut values = Vec::new();
        for factor in self.factors.iter().rev() {
            values.splice(0..0, factor.rows[case % factor.rows.len()].iter().map(String::as_str));
            case /= factor.rows.len();
        }
        values
    }

    pub fn overrides(&self, case: usize) -> Vec<Override> {
        self.keys()
            .zip(self.values(case))
            .filter(|(key, value)| !value.is_empty() && !self.labels.iter().any(|label| label == key))
            .map(|(key, value)| Override::new(key, value))
            .collect()
    }
}
