//! The problem file as written: its types, its text and places in it, overrides and the schema.

mod calendar;
mod decode;
mod document;
mod estimation;
mod file;
mod fitted;
mod function;
pub mod limits;
mod misreadings;
mod overrides;
mod settings;
mod sheet;
mod uncertainty;
mod values;

pub use calendar::{Calendar, DAY, DateOrder, HOUR, Times, TimesError, seconds_in};
pub use decode::{decode, read_text};
pub use document::{Document, Key};
pub use estimation::{Data, Estimated, EstimatorKind, Files, Sensor};
pub use file::*;
pub use fitted::FittedValues;
pub use function::{Arrays, Function, Simulate};
pub use overrides::{Element, Override};
pub use settings::*;
pub use sheet::{Column, Row, Sheet, is_blank};
pub use uncertainty::{Combination, Uncertain};
pub use values::{Count, Expr, OneOrMany, ShortOrLong, Values, ValuesOr};

/// The JSON Schema of problem files.
pub fn schema() -> String {
    let settings = schemars::generate::SchemaSettings::draft07();
    let mut schema = settings.into_generator().into_root_schema_for::<ProblemFile>().to_value();
    forbid_null(&mut schema);
    format!("{schema:#}\n")
}

/// TOML has no null, so editors should not offer it for optional keys.
fn forbid_null(schema: &mut serde_json::Value) {
    use serde_json::Value;
    match schema {
        Value::Array(items) => {
            items.retain(|item| item != "null" && item["type"] != "null");
            items.iter_mut().for_each(forbid_null);
        }
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(forbid_null);
        }
        _ => {}
    }
}
