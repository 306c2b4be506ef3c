//! Reads an FMU's description without running its code, and unpacks it safely.

use super::description::{Description, Use};
use crate::error::{Error, Result};
use crate::model::{External, Outline};
use crate::problem::{Document, Interface, decode, limits};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use zip::ZipArchive;

const MOST_ENTRIES: usize = 100_000;

fn open(path: &Path) -> std::result::Result<ZipArchive<File>, String> {
    let file = File::open(path).map_err(|cause| format!("cannot read it: {cause}"))?;
    let archive = ZipArchive::new(file).map_err(|cause| format!("it is not an FMU, which is a zip file: {cause}"))?;
    if archive.len() > MOST_ENTRIES {
        Err(format!("it holds more than the limit of {MOST_ENTRIES} files"))
    } else {
        Ok(archive)
    }
}

fn names(archive: &mut ZipArchive<File>) -> Vec<String> {
    let count = archive.len();
    let name = |index| Some(archive.by_index_raw(index).ok()?.enclosed_name()?.to_string_lossy().replace('\\', "/"));
    (0..count).filter_map(name).collect()
}

fn read_description(path: &Path, interface: Option<Interface>) -> std::result::Result<Description, String> {
    let (mut archive, mut xml) = (open(path)?, Vec::new());
    let entry = archive.by_name("modelDescription.xml").map_err(|_| "it has no modelDescription.xml")?;
    entry
        .take(limits::DATA_BYTES)
        .read_to_end(&mut xml)
        .map_err(|cause| format!("cannot read its modelDescription.xml: {cause}"))?;
    let (mut description, names) = (Description::parse(&decode(&xml)?.0, interface)?, names(&mut archive));
    if description.choose_platform(|binary| names.iter().any(|name| name == binary)) {
        return Ok(description);
    }
    let mut platforms: Vec<&str> =
        names.iter().filter_map(|name| Some(name.strip_prefix("binaries/")?.split_once('/')?.0)).collect();
    platforms.dedup();
    let has = if platforms.is_empty() { "none at all".into() } else { format!("only: {}", platforms.join(", ")) };
    Err(format!("it has no binary for this platform ({}); it has {has}", description.binary()))
}

/// Blank for an FMU that cannot be read, which `describe` reports.
pub fn outline(path: &Path) -> Outline {
    read_description(path, None).map(|description| description.outline()).unwrap_or_default()
}

pub fn describe(document: &Document, external: &External, path: &Path) -> Result<Description> {
    read_description(path, external.interface)
        .map_err(|cause| document.error(&external.key.join("fmu"), format!("{}: {cause}", path.display())))
}

impl Description {
    /// Checks every name that the problem uses.
    pub fn check(&self, document: &Document, external: &External) -> Result<()> {
        for (table, purpose, entries) in
            [("inputs", Use::Input, &external.inputs), ("parameters", Use::Parameter, &external.parameters)]
        {
            for (name, _) in entries {
                self.find(name, purpose)
                    .map_err(|cause| document.error_on_key(&external.key.join(table).join(name), cause))?;
            }
        }
        for (index, output) in external.outputs.iter().enumerate() {
            let (table, purpose) = if external.states.iter().any(|own| own.1 == index) {
                ("states", Use::State)
            } else {
                ("outputs", Use::Output)
            };
            self.find(&output.name, purpose).map_err(|cause| document.error(&external.key.join(table), cause))?;
        }
        Ok(())
    }
}

/// Only plain files are created, all inside the new folder, and sizes are counted as written and not as declared.
pub fn unpack(path: &Path) -> Result<tempfile::TempDir> {
    let folder = tempfile::Builder::new()
        .prefix("nmpc-mads-fmu-")
        .tempdir()
        .map_err(|cause| Error::write(&std::env::temp_dir(), cause))?;
    let mut archive = open(path).map_err(|cause| Error::in_file(path, cause))?;
    let mut room = limits::UNPACKED_FMU_BYTES;
    let too_large = || {
        Error::in_file(path, format!("it unpacks to more than the limit of {} GiB", limits::UNPACKED_FMU_BYTES >> 30))
    };
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(|cause| Error::in_file(path, cause))?;
        let name = entry
            .enclosed_name()
            .ok_or_else(|| Error::in_file(path, "it holds a path that leads outside its own folder"))?;
        let target = folder.path().join(name.to_string_lossy().replace('\\', "/"));
        if target.components().any(|part| part == std::path::Component::ParentDir) || !target.starts_with(folder.path())
        {
            return Err(Error::in_file(path, "it holds a path that leads outside its own folder"));
        } else if entry.size() > room {
            return Err(too_large());
        }
        let directory = if entry.is_dir() { &target } else { target.parent().unwrap_or(folder.path()) };
        std::fs::create_dir_all(directory).map_err(|cause| Error::write(directory, cause))?;
        if !entry.is_dir() {
            let mut options = File::options();
            // Some FMUs start programs of their own from their resources.
            #[cfg(unix)]
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o700);
            let mut file = options
                .write(true)
                .create(true)
                .truncate(true)
                .open(&target)
                .map_err(|cause| Error::write(&target, cause))?;
            let written = std::io::copy(&mut entry.by_ref().take(room + 1), &mut file)
                .map_err(|cause| Error::in_file(path, format!("cannot unpack it: {cause}")))?;
            room = room.checked_sub(written).ok_or_else(too_large)?;
        }
    }
    Ok(folder)
}
