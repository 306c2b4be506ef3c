//! Gathers the parts of the FMU, tries them away from the problem's folder, and writes the archive.

use super::description::Description;
use super::library::Library;
use super::manifest::{self, Manifest};
use super::resources::{DataFiles, PROBLEM};
use super::{Causality, Variable, variables};
use crate::error::{Error, Result};
use crate::external::{digest, fmu::platform_folders};
use crate::model::Role;
use crate::mpc::{Controller, Ports};
use crate::output::{json, replace_durably};
use crate::problem::{Document, FORMAT, Key, Override};
use crate::solve::{Options, Problem};
use indexmap::IndexMap;
use serde::Serialize;
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};

const LICENCE: &str = concat!(
    "The libraries in binaries/ are builds of nmpc-mads, under the licence below or under Apache-2.0, as you choose. They\n",
    "include the Rust crates that its Cargo.lock lists, each under its own licence. The files in resources/ are their author's.\n\n",
    include_str!("../../LICENSE-MIT")
);

pub struct Request<'r> {
    pub problem: &'r Path,
    pub overrides: &'r [Override],
    pub options: &'r Options,
    pub is_version_3: bool,
    /// Asked only once the problem has passed, since a fault of that is the first thing to mend.
    pub libraries: &'r dyn Fn() -> Result<Vec<PathBuf>>,
    pub out: &'r Path,
}

/// What `export --json` prints.
#[derive(Serialize)]
pub struct Exported {
    pub fmu: String,
    pub fmi: u8,
    pub platforms: Vec<String>,
    pub period: f64,
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    pub parameters: Vec<String>,
    pub files: Vec<String>,
    pub warnings: Vec<String>,
}

/// The contents of files, by their paths with `/`.
type Files = IndexMap<String, Vec<u8>>;

/// A name in C, from that of the FMU.
fn identifier(out: &Path) -> Result<String> {
    if out.extension().is_none_or(|extension| extension != "fmu") {
        return Err(Error::in_file(out, "the name of an FMU must end in .fmu"));
    }
    let name = out.file_stem().unwrap_or_default().to_string_lossy().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    Ok(if name.starts_with(|c: char| c.is_ascii_alphabetic()) { name } else { format!("controller_{name}") })
}

/// Also returns the platforms.
fn binaries(request: &Request, identifier: &str) -> Result<(Files, Vec<String>)> {
    let mut libraries = IndexMap::new();
    for path in &(request.libraries)()? {
        let library = Library::read(path)?;
        let platform = format!("{}-{}", library.processor, library.system);
        if libraries.insert(platform.clone(), library).is_some() {
            return Err(Error::in_file(path, format!("this is a second library for {platform}")));
        }
    }
    let mut files = Files::new();
    for library in libraries.values() {
        let place = |folder: &String| format!("binaries/{folder}/{identifier}.{}", library.extension());
        let folders = platform_folders(request.is_version_3, library.processor, library.system);
        files.insert(place(&folders[0]), library.bytes.clone());
        // On ARM, most importers of FMI 2 look in the folder of x86-64. A library for x86-64 takes that back.
        if let Some(shared) = folders.get(1).filter(|_| library.processor != "x86_64") {
            files.entry(place(shared)).or_insert_with(|| library.bytes.clone());
        }
    }
    Ok((files, libraries.into_keys().collect()))
}

/// The problem as a controller reads it, and a manifest that has yet to get its files, its variables and its token.
fn load(request: &Request) -> Result<(Problem, Manifest)> {
    let mut document = Document::load(request.problem)?;
    request.overrides.iter().try_for_each(|change| document.apply(change))?;
    if document.table.contains_key("external") {
        let reason = "a controller with an external model cannot be exported: that model runs in other processes, which an FMU \
                      cannot carry or start; write the model in [dynamics], or as a [learned] one";
        return Err(document.error_on_key(&Key::new("external"), reason));
    }
    let mut problem = Problem::build(document.into(), Role::Controller)?;
    let fit = problem.fitted_values(request.options)?;
    if let Some(fit) = &fit {
        problem = Problem::build(problem.document.with_fit(fit).into(), Role::Controller)?;
    }
    let manifest = Manifest {
        format: FORMAT,
        token: String::new(),
        overrides: request.overrides.iter().map(|own| (own.key.clone(), own.value.to_string())).collect(),
        warm_start: request.options.warm_start.as_ref().filter(|_| fit.is_none()).map(|own| own.0.clone()),
        fit,
        files: IndexMap::new(),
        variables: Vec::new(),
    };
    Ok((problem, manifest))
}

/// A GUID that changes whenever the controller does.
fn token(resources: &Files, manifest: &Manifest) -> String {
    let all = digest(resources.values().map(|own| digest(own)).chain([json(manifest)]).collect::<String>().as_bytes());
    format!("{{{}-{}-{}-{}-{}}}", &all[..8], &all[8..12], &all[12..16], &all[16..20], &all[20..])
}

/// Builds the controller as the FMU will, so that an FMU which lacks a file is never written.
fn rehearse(resources: &Files) -> Result<()> {
    let folder = tempfile::tempdir().map_err(|cause| Error::write(&std::env::temp_dir(), cause))?;
    for (place, contents) in resources {
        let path = folder.path().join(place);
        let written =
            std::fs::create_dir_all(path.parent().unwrap_or(&path)).and_then(|()| std::fs::write(&path, contents));
        written.map_err(|cause| Error::write(&path, cause))?;
    }
    Manifest::read(folder.path())?.controller(folder.path(), &[]).map(drop)
}

fn zipped(files: impl Iterator<Item = (String, Vec<u8>)>) -> zip::result::ZipResult<Vec<u8>> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, contents) in files {
        let mode = if name.starts_with("binaries/") { 0o755 } else { 0o644 };
        let options = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Deflated);
        archive.start_file(name, options.unix_permissions(mode))?;
        archive.write_all(&contents)?;
    }
    Ok(archive.finish()?.into_inner())
}

pub fn export(request: &Request) -> Result<Exported> {
    let (out, identifier) = (request.out, identifier(request.out)?);
    let (problem, mut manifest) = load(request)?;
    let (binaries, platforms) = binaries(request, &identifier)?;
    // So that a fault of the problem is shown at its place in the user's own file.
    let warm_start = request.options.warm_start.clone().filter(|_| manifest.fit.is_none());
    Controller::of(problem.clone(), &Options { warm_start, ..Options::default() })?;

    let (model, variables) = (problem.model(), variables(&Ports::of(&problem)?));
    let data = DataFiles::of(&problem.document, &model.info.files);
    let mut resources = Files::from([(PROBLEM.into(), problem.document.text().into())]);
    for (place, source) in &data.sources {
        let contents =
            std::fs::read(source).map_err(|cause| Error::in_file(source, format!("cannot read it: {cause}")))?;
        resources.insert(place.clone(), contents);
    }
    (manifest.files, manifest.variables) = (data.places, variables.iter().map(|own| own.name.clone()).collect());
    manifest.token = token(&resources, &manifest);
    resources.insert(manifest::FILE_NAME.into(), json(&manifest).into());
    rehearse(&resources)?;

    let (is_version_3, token) = (request.is_version_3, &manifest.token);
    let xml = Description { is_version_3, model, variables: &variables, identifier: &identifier, token }.to_xml();
    let own =
        [("modelDescription.xml".into(), xml.into()), ("documentation/licenses/license.txt".into(), LICENCE.into())];
    let resources = resources.into_iter().map(|(place, contents)| (format!("resources/{place}"), contents));
    let archive = zipped(own.into_iter().chain(resources).chain(binaries)).map_err(|cause| Error::write(out, cause))?;
    std::fs::create_dir_all(out.parent().unwrap_or(Path::new(""))).map_err(|cause| Error::write(out, cause))?;
    replace_durably(out, &archive)?;

    let names = |wanted: fn(Causality) -> bool| {
        variables.iter().filter(|own| wanted(own.causality)).map(|own: &Variable| own.name.clone()).collect()
    };
    Ok(Exported {
        fmu: out.display().to_string(),
        fmi: if is_version_3 { 3 } else { 2 },
        platforms,
        period: model.default_period(),
        inputs: names(|own| matches!(own, Causality::Reading(_))),
        outputs: names(Causality::is_output),
        parameters: names(|own| matches!(own, Causality::Constant(_))),
        files: data.sources.values().map(|path| path.display().to_string()).collect(),
        warnings: problem.warnings(),
    })
}
