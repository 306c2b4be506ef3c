//! `examples` and `new`: the problems that are built in, and a copy of one to start from.

use super::{Exit, terminal};
use crate::error::{Error, Result, suggestion};
use crate::output::json;
use include_dir::{Dir, File, include_dir};
use std::io::Write;
use std::path::{Path, PathBuf};

static PROBLEMS: Dir = include_dir!("$CARGO_MANIFEST_DIR/problems");
const TEMPLATE: &str = include_str!("template.toml");

struct Example {
    /// Its path among the problems, without the ending.
    name: String,
    text: &'static str,
    /// The files beside it that it names.
    data: Vec<&'static File<'static>>,
}

fn all() -> Vec<Example> {
    let mut examples = Vec::new();
    for folder in [&PROBLEMS].into_iter().chain(PROBLEMS.dirs()) {
        for file in folder.files().filter(|file| file.path().extension().is_some_and(|ending| ending == "toml")) {
            let text = file.contents_utf8().unwrap_or_default();
            let is_named = |other: &&File| {
                text.contains(&format!("\"{}\"", other.path().file_name().unwrap_or_default().display()))
            };
            let name = file.path().with_extension("").to_string_lossy().replace('\\', "/");
            examples.push(Example { name, text, data: folder.files().filter(is_named).collect() });
        }
    }
    examples
}

impl Example {
    fn stem(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    fn description(&self) -> String {
        let table = self.text.parse::<toml::Table>().unwrap_or_default();
        table.get("description").and_then(toml::Value::as_str).unwrap_or_default().into()
    }

    /// The command that shows it at its best.
    fn command(&self, path: &Path) -> String {
        let is_loop = self.name.starts_with("mpc/") || self.name.starts_with("loops/");
        let flag = if self.name.starts_with("external/") { " --allow-external" } else { "" };
        format!("nmpc-mads {} {}{flag}", if is_loop { "mpc" } else { "solve" }, path.display())
    }
}

/// The folder may be left out where only one has the name.
fn find(wanted: &str) -> Result<Example> {
    let (wanted, mut examples) = (wanted.trim_end_matches(".toml"), all());
    let mut found: Vec<usize> = (0..examples.len()).filter(|&i| examples[i].name == wanted).collect();
    if found.is_empty() {
        found.extend((0..examples.len()).filter(|&i| examples[i].stem() == wanted));
    }
    Err(Error::invalid(match found[..] {
        [only] => return Ok(examples.swap_remove(only)),
        [] => format!(
            "there is no example `{wanted}` (`nmpc-mads examples` lists them){}",
            suggestion(wanted, examples.iter().map(Example::stem))
        ),
        _ => format!(
            "`{wanted}` may be any of {}",
            crate::error::quoted(found.iter().map(|&i| examples[i].name.as_str()))
        ),
    }))
}

pub fn list(wants_json: bool) -> Result<Exit> {
    let examples = all();
    let width = examples.iter().map(|example| example.name.len()).max().unwrap_or(0);
    let entry = |example: &Example| serde_json::json!({ "name": example.name, "description": example.description() });
    let lines: String =
        examples.iter().map(|example| format!("{:width$}  {}\n", example.name, example.description())).collect();
    let text = if wants_json {
        json(&examples.iter().map(entry).collect::<Vec<_>>())
    } else {
        lines + "\nCopy one with: nmpc-mads new NAME --from EXAMPLE\n"
    };
    terminal::print(&text).map(|()| Exit::Success)
}

fn create(path: &Path, contents: &[u8]) -> Result<()> {
    let write = || {
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
        let written = std::fs::File::create_new(path)?.write_all(contents);
        written.inspect_err(|_| drop(std::fs::remove_file(path)))
    };
    write().map_err(|cause| Error::write(path, cause))
}

/// No file is ever replaced. A data file that is there already, and the same, is used.
pub fn new(name: &Path, from: Option<&str>) -> Result<Exit> {
    let example = from.map_or(Ok(Example { name: String::new(), text: TEMPLATE, data: Vec::new() }), find)?;
    let mut path = name.as_os_str().to_owned();
    path.push(if name.extension().is_some_and(|extension| extension == "toml") { "" } else { ".toml" });
    let path = PathBuf::from(path);
    let data = example
        .data
        .iter()
        .map(|file| (path.with_file_name(file.path().file_name().unwrap_or_default()), file.contents()));
    let lacking = data.filter(|(path, contents)| !std::fs::read(path).is_ok_and(|old| old == *contents));
    let files: Vec<(PathBuf, &[u8])> = [(path.clone(), example.text.as_bytes())].into_iter().chain(lacking).collect();
    if let Some((taken, _)) = files.iter().find(|own| own.0.symlink_metadata().is_ok()) {
        return Err(Error::in_file(taken, "already exists, and was left as it is"));
    }
    files.iter().try_for_each(|(path, contents)| create(path, contents))?;
    let names: Vec<String> = files.iter().map(|own| own.0.display().to_string()).collect();
    terminal::say(&format!("Wrote {}. Solve it with: {}\n", names.join(" and "), example.command(&path)))
        .map(|()| Exit::Success)
}
