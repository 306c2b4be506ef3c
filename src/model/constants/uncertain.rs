//! `[uncertain]`: constants whose `values` multiply the scenarios, and constants that lie in a range.

use super::{Change, Constants, Scenario};
use crate::error::{Result, brief};
use crate::expr::{Shape, array_name, split_element};
use crate::model::source::Source;
use crate::problem::{Document, Expr, Key, ProblemFile, Uncertain, Values, limits};
use indexmap::IndexMap;

/// A point of more ranges than this is named by its number.
const MOST_NAMED: usize = 3;

/// A point of the ranges: its label, and the position and the value of each constant.
type Point = (String, Vec<(usize, f64)>);

/// A scenario before any range is applied to it.
#[derive(Clone, Debug)]
pub(super) struct Base {
    pub name: String,
    /// That of the listed scenario which it comes from.
    pub number: usize,
    pub changes: Vec<Change>,
}

/// An entry with a range: its ends, its shape, and the place and the position of each element that no override has set.
#[derive(Clone, Debug)]
pub(super) struct Ranged {
    key: Key,
    ends: [Source; 2],
    shape: Shape,
    elements: Vec<(usize, usize)>,
}

#[derive(Clone, Debug)]
pub struct Range {
    pub name: String,
    pub position: usize,
    pub min: f64,
    pub max: f64,
}

impl Base {
    pub fn listed(name: &str, number: usize, changes: Vec<Change>) -> Base {
        Base { name: name.into(), number, changes }
    }

    pub fn name_with(&self, label: &str) -> String {
        match (self.name.as_str(), label) {
            (name, "") => name.into(),
            ("nominal", label) => label.into(),
            (name, label) => format!("{name} {label}"),
        }
    }
}

fn value_label(name: &str, index: usize, value: &Values) -> String {
    match value {
        Values::One(Expr::Number(number)) => format!("{name}={number}"),
        Values::One(Expr::Text(text)) if text.len() <= 20 => format!("{name}={text}"),
        _ => format!("{name}#{}", index + 1),
    }
}

impl Constants {
    /// A fit is to the data as they were logged, so there the table waits for the closed loop.
    pub(super) fn read_uncertain(&mut self, document: &Document, file: &ProblemFile) -> Result<()> {
        let mut taken: Vec<usize> = Vec::new();
        for (written, entry) in file.uncertain.iter().filter(|_| file.data.is_none()) {
            let key = Key::new("uncertain").join(written);
            let declared = self.find(document, &key, array_name(written))?;
            let ((whole, first), indices) = (self.shapes[declared], split_element(written).map(|own| own.1));
            let place = indices.as_ref().map(|indices| whole.place(indices)).transpose();
            let (shape, positions) = match place.map_err(|cause| document.error_on_key(&key, cause))? {
                Some(place) => (Shape::Scalar, first + place..first + place + 1),
                None => (whole, first..first + whole.count()),
            };
            let overlaps = |other: &String| {
                array_name(other) == array_name(written)
                    && (other == written || indices.is_none() || split_element(other).is_none())
            };
            let clash = if positions.clone().any(|at| taken.contains(&at)) {
                Some("another entry of [uncertain]")
            } else if file.scenarios.values().any(|own| own.keys().any(overlaps)) {
                Some("a scenario")
            } else {
                file.estimate.keys().any(overlaps).then_some("[estimate]")
            };
            if let Some(other) = clash {
                return Err(
                    document.error_on_key(&key, format!("{other} also gives `{written}` its values; keep one of them"))
                );
            }
            taken.extend(positions.clone());
            match entry {
                Uncertain { min: Some(min), max: Some(max), values: None, weights: None } => {
                    let ends =
                        [Source::of(document, key.join("min"), min)?, Source::of(document, key.join("max"), max)?];
                    let patches = self.elements.iter().filter(|change| change.declared == declared);
                    let set: Vec<usize> =
                        patches.filter_map(|own| Some(first + whole.place(own.indices.as_ref()?).ok()?)).collect();
                    let elements = positions.enumerate().filter(|own| !set.contains(&own.1)).collect();
                    self.ranged.push(Ranged { key: key.clone(), ends, shape, elements });
                }
                Uncertain { min: None, max: None, values: Some(values), .. } if !values.is_empty() => {
                    self.varied.extend(positions);
                    self.multiply(document, (&key, written), (declared, indices), values)?;
                }
                _ => {
                    return Err(document.error_on_key(
                        &key,
                        "give either `min` and `max`, or a list of `values` with optional `weights`",
                    ));
                }
            }
            if self.ranged_positions().count() > limits::RANGES {
                return Err(
                    document.error_on_key(&key, format!("there are more ranges than the limit of {}", limits::RANGES))
                );
            }
        }
        Ok(())
    }

    /// Replaces each scenario by one for each value.
    fn multiply(
        &mut self,
        document: &Document,
        (key, written): (&Key, &str),
        (declared, indices): (usize, Option<Vec<usize>>),
        values: &[Values],
    ) -> Result<()> {
        if self.bases.len().saturating_mul(values.len()) > limits::SCENARIOS {
            let message = format!(
                "the combinations are more than the limit of {} scenarios; give some constants a range",
                limits::SCENARIOS
            );
            return Err(document.error_on_key(key, message));
        }
        let mut choices = IndexMap::new();
        for (index, value) in values.iter().enumerate() {
            let key = key.join("values").join(index);
            let change =
                Change { declared, indices: indices.clone(), source: Source::of(document, key.clone(), value)? };
            if choices.insert(value_label(written, index, value), change).is_some() {
                return Err(document.error(&key, "this value is listed twice; give it a larger weight instead"));
            }
        }
        let combined = |base: &Base, (label, change): (&String, &Change)| Base {
            name: base.name_with(label),
            number: base.number,
            changes: base.changes.iter().chain([change]).cloned().collect(),
        };
        self.bases =
            self.bases.iter().flat_map(|base| choices.iter().map(move |choice| combined(base, choice))).collect();
        Ok(())
    }

    /// The scenarios at each point of the ranges.
    pub fn base_count(&self) -> usize {
        self.bases.len()
    }

    pub fn ranged_positions(&self) -> impl Iterator<Item = usize> {
        self.ranged.iter().flat_map(|own| own.elements.iter().map(|element| element.1))
    }

    pub fn has_ranges(&self) -> bool {
        self.ranged_positions().next().is_some()
    }

    pub fn is_uncertain(&self, position: usize) -> bool {
        self.varied.contains(&position) || self.ranged_positions().any(|at| at == position)
    }

    /// What `[uncertain]` has made of its constants in a scenario.
    pub fn uncertain_values(&self, scenario: &Scenario) -> IndexMap<String, f64> {
        let positions = self.varied.iter().copied().chain(self.ranged_positions());
        positions.map(|at| (self.names[at].clone(), scenario.constants[at])).collect()
    }

    /// Their ends may use the constants as the file declares them, the ranged ones too.
    pub fn ranges(&self, document: &Document, fixed: &[(usize, f64)]) -> Result<Vec<Range>> {
        let mut ranges = Vec::new();
        let Some(nominal) = self.has_ranges().then(|| self.nominal(document, fixed)).transpose()? else {
            return Ok(ranges);
        };
        for Ranged { key, ends, shape, elements } in &self.ranged {
            let [min, max] = ends.each_ref().map(|end| {
                self.evaluate(document, end, &nominal.constants)?
                    .spread(*shape)
                    .map_err(|cause| document.error(&end.key, cause))
            });
            let (min, max) = (min?, max?);
            for &(place, position) in elements {
                let (min, max) = (min[place], max[place]);
                if !(min <= max && (max - min).is_finite()) {
                    return Err(
                        document.error_on_key(key, format!("a range needs finite ends in order, not {min} and {max}"))
                    );
                }
                ranges.push(Range { name: self.names[position].clone(), position, min, max });
            }
        }
        Ok(ranges)
    }

    /// The nominal point, moved into the ranges, and then the document's.
    pub(super) fn points(&self, document: &Document, fixed: &[(usize, f64)]) -> Result<Vec<Point>> {
        let ranges = self.ranges(document, fixed)?;
        if ranges.is_empty() {
            return Ok(vec![Default::default()]);
        }
        let within = |point: &[f64]| -> Vec<_> {
            ranges.iter().zip(point).map(|(range, value)| (range.position, value.clamp(range.min, range.max))).collect()
        };
        let nominal = self.nominal(document, fixed)?.constants;
        let mut points =
            vec![(String::new(), within(&ranges.iter().map(|range| nominal[range.position]).collect::<Vec<f64>>()))];
        for point in document.points.iter().filter(|point| point.len() == ranges.len()).map(|point| within(point)) {
            let named: Vec<String> =
                ranges.iter().zip(&point).map(|(range, own)| format!("{}={}", range.name, brief(own.1))).collect();
            let is_usable = |label: &String| ranges.len() <= MOST_NAMED && points.iter().all(|other| other.0 != *label);
            points.push((
                Some(named.join(" ")).filter(is_usable).unwrap_or_else(|| format!("case {}", points.len())),
                point,
            ));
        }
        Ok(points)
    }
}
