//! `export`: the controller as an FMU.

use super::arguments::Export;
use super::{Exit, terminal};
use crate::error::{Error, Result, brief};
use crate::export::{Exported, LIBRARY_FILE_NAME, Request};
use crate::model::Role;
use crate::output::json;
use std::path::{Path, PathBuf};

/// So many names of each kind are shown.
const MOST_NAMES: usize = 12;

/// Beside the program, in the `lib` next to its `bin`, or in the Python package that it came with.
fn installed_library() -> Result<PathBuf> {
    let program = super::program().unwrap_or_default();
    let folder = program.parent().unwrap_or(Path::new(""));
    let folders = super::PACKAGE.get().cloned().into_iter().chain([folder.into(), folder.with_file_name("lib")]);
    folders.map(|folder: PathBuf| folder.join(LIBRARY_FILE_NAME)).find(|path| path.is_file()).ok_or_else(|| {
        Error::invalid(format!(
            "an FMU holds the C library, and there is no {LIBRARY_FILE_NAME} in {}; name one with --library. \
             `cargo build --release` builds it, and `pip install` brings it along",
            folder.display()
        ))
    })
}

fn listed(label: &str, names: &[String]) -> String {
    let more =
        if names.len() > MOST_NAMES { format!(", and {} more", names.len() - MOST_NAMES) } else { String::new() };
    let shown = names[..names.len().min(MOST_NAMES)].join(", ");
    if names.is_empty() { String::new() } else { format!("  {label:12}{shown}{more}\n") }
}

fn summary(own: &Exported) -> String {
    let (platforms, period) = (own.platforms.join(", "), brief(own.period));
    let headline = format!("Wrote {}: FMI {} for {platforms}, with a period of {period}.\n", own.fmu, own.fmi);
    let lists =
        [("inputs", &own.inputs), ("outputs", &own.outputs), ("parameters", &own.parameters), ("files", &own.files)];
    headline + &lists.map(|(label, names)| listed(label, names)).concat()
}

pub fn export(Export { problem, out, fmi, library, search, common }: &Export) -> Result<Exit> {
    let named = PathBuf::from(problem.file_name().unwrap_or_default()).with_extension("fmu");
    let exported = crate::export::export(&Request {
        problem,
        overrides: &common.overrides(search, Role::Controller),
        options: &common.options(search, &Default::default())?,
        is_version_3: *fmi == 3,
        libraries: &|| if library.is_empty() { installed_library().map(|own| vec![own]) } else { Ok(library.clone()) },
        out: out.as_ref().unwrap_or(&named),
    })?;
    terminal::warn(&exported.warnings);
    common.present(|| json(&exported), &summary(&exported), false).map(|()| Exit::Success)
}
