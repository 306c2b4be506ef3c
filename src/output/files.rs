//! Writing files so that a failure or a kill never leaves a damaged result.

use crate::error::{Error, Result};
use std::io::Write;
use std::path::Path;
use tempfile::NamedTempFile;

fn temporary(folder: &Path, contents: &[u8]) -> std::io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    // A temporary file is private by default, and a result should have the user's usual permissions.
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    let mut file = builder.prefix(".partial-").tempfile_in(folder)?;
    file.as_file_mut().write_all(contents)?;
    Ok(file)
}

/// Makes sure that results can be written, before any time is spent on them.
pub fn prepare_folder(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| temporary(folder, b"\n"))
        .map(drop)
        .map_err(|cause| Error::write(folder, cause))
}

/// Writes every file in full before any of them takes its place.
pub fn replace_all(folder: &Path, files: &[(&str, Vec<u8>)]) -> Result<()> {
    std::fs::create_dir_all(folder).map_err(|cause| Error::write(folder, cause))?;
    let mut written = Vec::new();
    for (name, contents) in files {
        let path = folder.join(name);
        if path.is_dir() {
            return Err(Error::write(&path, "a folder has that name"));
        }
        written.push((temporary(folder, contents).map_err(|cause| Error::write(&path, cause))?, path));
    }
    written
        .into_iter()
        .try_for_each(|(file, path)| file.persist(&path).map(drop).map_err(|cause| Error::write(&path, cause.error)))
}

/// Replaces one file whole, and so that it outlasts a loss of power.
pub fn replace_durably(path: &Path, contents: &[u8]) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let file = temporary(folder, contents)
        .and_then(|file| file.as_file().sync_data().map(|()| file))
        .map_err(|cause| Error::write(path, cause))?;
    file.persist(path).map_err(|cause| Error::write(path, cause.error))?;
    sync_folder(folder).map_err(|cause| Error::write(path, cause))
}

/// A new name is on the disk only once its folder is. Some systems cannot open a folder, or cannot sync one.
fn sync_folder(folder: &Path) -> std::io::Result<()> {
    use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match std::fs::File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), InvalidInput | PermissionDenied | Unsupported) => Ok(()),
        other => other,
    }
}

/// A single path component that stands for `name`.
pub fn safe_file_name(name: &str) -> String {
    let kept = |c: char| if c.is_alphanumeric() || "-_.+ ".contains(c) { c } else { '_' };
    let safe: String = name.chars().map(kept).take(60).collect();
    Some(safe.trim_matches(['.', ' ']).to_string()).filter(|safe| !safe.is_empty()).unwrap_or("problem".into())
}
