//! Which experiments a fit has. They become its scenarios, so this comes before all else that is built.

use crate::error::Result;
use crate::model::Role;
use crate::problem::{
    Column, Data, Document, Expr, Files, InputColumn, Key, Named, OneOrMany, ProblemFile, Sheet, Values, is_blank,
};

/// The rows of each experiment of `data.by`, and what there was to say of them.
#[derive(Default)]
pub struct Experiments {
    pub sheets: Vec<Sheet>,
    pub warnings: Vec<String>,
    /// The constants that the scenarios which were left out would have changed.
    pub unused: Vec<String>,
}

pub fn column_at<'c>(document: &Document, key: &Key, given: &'c Expr) -> Result<Column<'c>> {
    match given {
        Expr::Text(name) => Ok(Column::Named(name)),
        Expr::Number(number) if number.fract() == 0.0 && *number >= 1.0 => Ok(Column::Numbered(*number as usize)),
        _ => Err(document.error(key, "a column is a heading in quotes, or a whole number from 1")),
    }
}

/// `None` with `data.step`.
pub fn time_column<'d>(document: &Document, data: &'d Data) -> Result<Option<Column<'d>>> {
    match (&data.time, &data.step) {
        (Some(_), Some(_)) => Err(document.error_on_key(&Key::new("data.step"), "give either `time` or `step`")),
        (Some(time), None) => column_at(document, &Key::new("data.time"), time).map(Some),
        (None, step) => Ok(step.is_none().then_some(Column::Named("t"))),
    }
}

/// The names that stand for a column of the same name, since they have no `column`.
pub fn signal_names(file: &ProblemFile) -> Vec<&str> {
    let sensors = file.measurements.iter().filter(|(_, sensor)| sensor.column.is_none()).map(|own| own.0);
    let inputs =
        file.inputs.iter().filter(|(_, input)| matches!(input.column, None | Some(InputColumn::IsLogged(true))));
    sensors.chain(inputs.map(|own| own.0)).map(String::as_str).collect()
}

/// Each `column` of a sensor or an input.
pub fn given_columns(file: &ProblemFile) -> impl Iterator<Item = &Expr> {
    let inputs = file
        .inputs
        .values()
        .filter_map(|input| if let Some(InputColumn::Given(own)) = &input.column { Some(own) } else { None });
    file.measurements.values().filter_map(|sensor| sensor.column.as_ref()).chain(inputs).flat_map(OneOrMany::items)
}

pub fn read_sheet(
    document: &Document,
    (file, data): (&ProblemFile, &Data),
    name: &str,
    warnings: &mut Vec<String>,
) -> Result<Sheet> {
    let heading = |column: Column<'_>| if let Column::Named(name) = column { Some(name.to_string()) } else { None };
    let by = data.by.as_ref().map(|by| column_at(document, &Key::new("data.by"), by)).transpose()?;
    let wanted: Vec<String> = time_column(document, data)?.into_iter().chain(by).filter_map(heading).collect();
    let mut likely = signal_names(file);
    likely.extend(
        given_columns(file).filter_map(|own| if let Expr::Text(name) = own { Some(name.as_str()) } else { None }),
    );
    let (path, wanted) = (document.folder().join(name), wanted.iter().map(String::as_str).collect::<Vec<&str>>());
    let read = match wanted[..] {
        [] => {
            // Only the reading that succeeds may warn, or else each warning would come twice.
            let mut own = Vec::new();
            let headed = Sheet::read(&path, &[], &likely, &mut own).inspect(|_| warnings.append(&mut own));
            headed.or_else(|_| Sheet::read_bare(&path, warnings))
        }
        _ => Sheet::read(&path, &wanted, &[], warnings),
    };
    read.map_err(|error| document.error(&Key::new("data.file"), error))
}

/// A name this short must match its heading exactly, since `V` and `v` are seldom the same thing.
const SHORT_NAME: usize = 2;

/// The constants that have a column, unless an override has set them.
pub fn constant_columns<'f>(
    document: &Document,
    (file, data): (&'f ProblemFile, &Data),
    sheet: &Sheet,
) -> Result<Vec<(&'f str, usize)>> {
    let given = given_columns(file).filter_map(|own| column_at(document, &Key::default(), own).ok());
    let taken: Vec<usize> =
        given.chain(time_column(document, data)?).filter_map(|column| sheet.find(column).ok()).collect();
    let (mut known, mut found) = (signal_names(file), Vec::new());
    let names: Vec<&str> = file.constants.keys().map(String::as_str).filter(|name| !known.contains(name)).collect();
    known.extend(&names);
    for name in names.into_iter().filter(|name| !document.is_overridden(&Key::new("constants").join(name))) {
        let is_sure = |&column: &usize| name.chars().count() > SHORT_NAME || sheet.header[column].starts_with(name);
        let column = sheet.column_among(name, &known)?.filter(|column| !taken.contains(column));
        found.extend(column.filter(is_sure).map(|column| (name, column)));
    }
    Ok(found)
}

/// The constants that an experiment's columns give it, besides those that are `declared` for it.
fn constants_of(sheet: &Sheet, columns: &[(&str, usize)], declared: Named<Values>) -> Result<Named<Values>> {
    let mut constants = declared;
    for &(name, column) in columns {
        let mut values = sheet.readings(column)?.into_iter().zip(&sheet.rows).filter(|(value, _)| !value.is_nan());
        let Some((value, first)) = values.next() else {
            if constants.contains_key(name) {
                continue;
            }
            return Err(sheet
                .error(sheet.rows[0].0, format!("the constant `{name}` has no value in any row of this experiment")));
        };
        if let Some((_, other)) = values.find(|own| own.0 != value) {
            let cause = format!("`{name}` is a constant, but has another value on line {} of this experiment", first.0);
            return Err(sheet.error(other.0, cause + "; make it an input, or rename it"));
        }
        constants.insert(name.into(), Values::One(Expr::Number(value)));
    }
    Ok(constants)
}

/// A warning, if two experiments' names differ only as typing makes them differ.
fn near_twins<'n>(names: impl Iterator<Item = &'n String>) -> Option<String> {
    let mut seen = std::collections::HashMap::new();
    let mut twins = names.filter_map(|name| {
        let plain: String = name.trim_end_matches('.').to_lowercase().split_whitespace().collect();
        Some((seen.insert(plain, name)?, name))
    });
    twins.next().map(|(first, second)| format!("`{first}` and `{second}` in `data.by` are taken as two experiments"))
}

/// Leaves each table that has a file for each scenario with one of those alone.
fn keep_one_file(file: &mut ProblemFile, scenario: Option<&String>) -> bool {
    let mut has_any = false;
    for files in file.tables.values_mut().filter_map(|table| table.file.as_mut()) {
        let Files::PerScenario(all) = &*files else { continue };
        if let Some(own) = scenario.map_or(all.values().next(), |scenario| all.get(scenario)) {
            (*files, has_any) = (Files::One(own.clone()), true);
        }
    }
    has_any
}

/// With one file, `[scenarios]` is the controller's, and the fit has one experiment or those of `data.by`.
pub fn arrange(document: &Document, file: &mut ProblemFile, role: Role) -> Result<Experiments> {
    let (mut experiments, Some(data)) = (Experiments::default(), file.data.clone()) else {
        return Ok(Experiments::default());
    };
    match (&data.file, &data.by) {
        (Files::PerScenario(_), Some(_)) => {
            return Err(document
                .error_on_key(&Key::new("data.by"), "give either one file with `by`, or a file for each scenario"));
        }
        (Files::One(_), Some(_)) if role != Role::OpenLoop => _ = keep_one_file(file, None),
        (Files::One(name), Some(by)) => {
            let (sheet, key) =
                (read_sheet(document, (file, &data), name, &mut experiments.warnings)?, Key::new("data.by"));
            let by = sheet.find(column_at(document, &key, by)?).map_err(|error| document.error(&key, error))?;
            let (mut scenarios, mut columns) = (Named::new(), constant_columns(document, (file, &data), &sheet)?);
            columns.retain(|own| sheet.cells(own.1).any(|(_, cell)| !is_blank(cell)));
            for (name, sheet) in sheet.split_by(by)? {
                let constants = constants_of(&sheet, &columns, file.scenarios.get(&name).cloned().unwrap_or_default())?;
                scenarios.insert(name, constants);
                experiments.sheets.push(sheet);
            }
            experiments.warnings.extend(near_twins(scenarios.keys()));
            let declared = std::mem::replace(&mut file.scenarios, scenarios);
            let others = declared.iter().filter(|(name, _)| !file.scenarios.contains_key(*name));
            experiments.unused = others.flat_map(|(_, own)| own.keys().cloned()).collect();
            file.cost.weights.retain(|name, _| file.scenarios.contains_key(name));
        }
        (Files::One(_), None) if role == Role::OpenLoop && file.scenarios.len() > 1 => {
            experiments.unused = file.scenarios.values().flat_map(|own| own.keys().cloned()).collect();
            let first = file.scenarios.keys().next().cloned();
            let has_own_files = keep_one_file(file, first.as_ref());
            file.scenarios.truncate(usize::from(has_own_files));
            (file.cost.weights, file.cost.scenarios) = Default::default();
        }
        _ => {}
    }
    Ok(experiments)
}
