//! The files that a problem reads, wherever they are, gathered under the FMU's resources.

use crate::output::safe_file_name;
use crate::problem::Document;
use indexmap::IndexMap;
use std::path::{Path, PathBuf};
use toml::{Table, Value};

pub const PROBLEM: &str = "problem.toml";

/// Visits the text of every key `file`, and of each scenario's entry in one.
fn visit_paths(table: &mut Table, visit: &mut impl FnMut(&mut String)) {
    fn walk(value: &mut Value, is_path: bool, visit: &mut impl FnMut(&mut String)) {
        match value {
            Value::String(text) if is_path => visit(text),
            Value::Table(table) => table.iter_mut().for_each(|(key, own)| walk(own, is_path || key == "file", visit)),
            Value::Array(items) => items.iter_mut().for_each(|item| walk(item, false, visit)),
            _ => {}
        }
    }
    table.iter_mut().for_each(|(_, value)| walk(value, false, visit));
}

pub fn relocate(document: &mut Document, places: &IndexMap<String, String>) {
    visit_paths(&mut document.table, &mut |path| places.get(path).into_iter().for_each(|place| path.clone_from(place)));
}

#[derive(Default)]
pub struct DataFiles {
    /// The place of each path as the problem writes it.
    pub places: IndexMap<String, String>,
    /// The file that goes to each place.
    pub sources: IndexMap<String, PathBuf>,
}

impl DataFiles {
    /// `read` are the files that the model was built from. Those that the problem does not name hold the weights of a
    /// learned model, which names them from its own folder.
    pub fn of(document: &Document, read: &[PathBuf]) -> DataFiles {
        let mut files = DataFiles::default();
        visit_paths(&mut document.table.clone(), &mut |written| {
            let source = document.folder().join(&*written);
            if source.is_file() && !files.places.contains_key(written) {
                // Names beyond ASCII do not survive every importer's unpacking.
                let name =
                    source.file_name().unwrap_or_default().to_string_lossy().replace(|c: char| !c.is_ascii(), "_");
                let place = format!("files/{}/{}", files.places.len() + 1, safe_file_name(&name));
                files.places.insert(written.clone(), place.clone());
                files.sources.insert(place, source);
            }
        });
        let weights: Vec<&PathBuf> =
            read.iter().filter(|path| !files.sources.values().any(|own| own == *path)).collect();
        let learned = document.table.get("learned").and_then(Value::as_table).into_iter().flat_map(Table::values);
        for written in learned.filter_map(|model| model.get("file")?.as_str()) {
            let Some((number, ..)) = files.places.get_full(written) else { continue };
            let model = document.folder().join(written);
            for path in &weights {
                let Ok(inner) = path.strip_prefix(model.parent().unwrap_or(Path::new(""))) else { continue };
                let parts: Vec<_> = inner.iter().map(|part| part.to_string_lossy()).collect();
                files.sources.insert(format!("files/{}/{}", number + 1, parts.join("/")), path.into());
            }
        }
        files
    }
}
