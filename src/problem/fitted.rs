//! The file as a closed loop reads it, once its variables have been fitted to its data.

use super::Document;
use crate::expr::split_element;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

/// What a closed loop takes from a fit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FittedValues {
    pub values: IndexMap<String, f64>,
    /// Of the sensors whose noise was estimated, in their own units.
    pub noises: IndexMap<String, f64>,
    pub experiments: Vec<String>,
    pub warnings: Vec<String>,
}

/// The number or the array that has this name, from its elements.
fn gathered(name: &str, values: &IndexMap<String, f64>) -> Option<Value> {
    let mut rows: Vec<Value> = Vec::new();
    for (element, &value) in values {
        let Some((_, indices)) = split_element(element).filter(|own| own.0 == name) else { continue };
        match (&indices[..], rows.last_mut()) {
            ([_, column], Some(Value::Array(row))) if *column > 1 => row.push(value.into()),
            ([_, _], _) => rows.push(vec![value].into()),
            _ => rows.push(value.into()),
        }
    }
    values.get(name).map(|&value| value.into()).or_else(|| (!rows.is_empty()).then(|| rows.into()))
}

fn entries<'t>(table: &'t mut Table, name: &str) -> impl Iterator<Item = (&'t String, &'t mut Table)> {
    let all = table.get_mut(name).and_then(Value::as_table_mut).into_iter().flat_map(|own| own.iter_mut());
    all.filter_map(|(name, entry)| Some((name, entry.as_table_mut()?)))
}

impl Document {
    /// Its variables become constants, its sensors get the noises that were estimated, and its experiments are dropped.
    pub fn with_fit(&self, FittedValues { values, noises, experiments, warnings }: &FittedValues) -> Document {
        let mut document = self.clone();
        document.warnings.clone_from(warnings);
        let (table, data) = (&mut document.table, self.table.get("data"));
        let unwrapped =
            |(name, value): (&String, &f64)| Some((name.strip_prefix("initial(")?.strip_suffix(')')?.into(), *value));
        let initial: IndexMap<String, f64> = values.iter().filter_map(unwrapped).collect();
        let fitted: Table =
            entries(table, "variables").filter_map(|(name, _)| Some((name.clone(), gathered(name, values)?))).collect();
        table
            .entry("constants")
            .or_insert(Table::new().into())
            .as_table_mut()
            .into_iter()
            .for_each(|own| own.extend(fitted.clone()));
        for (name, state) in entries(table, "states") {
            state.extend(gathered(name, &initial).map(|value| ("initial".into(), value)));
        }
        for (name, sensor) in entries(table, "measurements") {
            sensor.remove("residual");
            sensor.extend(gathered(name, noises).map(|value| ("noise".into(), value)));
        }
        if data.is_some_and(|data| data.get("by").is_some() || data.get("file").is_some_and(Value::is_table)) {
            let first = experiments.first().map_or("", String::as_str);
            let scenarios = table.get_mut("scenarios").and_then(Value::as_table_mut);
            scenarios.into_iter().for_each(|all| all.retain(|name, _| !experiments.iter().any(|own| own == name)));
            for file in entries(table, "tables").filter_map(|(_, own)| own.get_mut("file")) {
                *file = file.get(first).unwrap_or(file).clone();
            }
        }
        table.retain(|key, _| key != "data" && key != "variables");
        document.elements.retain(|element| element.array.0[0] != "variables");
        document
    }
}
