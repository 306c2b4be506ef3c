//! A solve or a closed loop, read back from its files.

use super::{Column, Trajectories};
use crate::error::{Error, Result};
use crate::problem::{limits, read_text};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

/// Each kind of result, and the file of its trajectories.
const FILES: [(&str, &str); 2] = [("solution.json", "trajectory.csv"), ("mpc.json", "closed_loop.csv")];

#[derive(Debug, Deserialize, Serialize)]
pub struct StoredRun {
    /// As the user named it.
    #[serde(default)]
    pub run: String,
    pub problem: String,
    pub feasible: bool,
    pub cost: f64,
    pub simulations: u64,
    #[serde(default)]
    pub variables: IndexMap<String, f64>,
    #[serde(skip)]
    pub trajectories: Trajectories,
    /// The file that they are from.
    #[serde(skip)]
    pub csv: PathBuf,
}

/// Of a folder that holds both kinds, the later.
fn locate(path: &Path) -> Result<(PathBuf, PathBuf)> {
    let written = |own: &(PathBuf, PathBuf)| own.0.metadata().and_then(|data| data.modified()).ok();
    let found = match path.is_dir() {
        true => FILES
            .map(|(result, rows)| (path.join(result), path.join(rows)))
            .into_iter()
            .filter(|own| own.0.is_file())
            .max_by_key(written),
        false => FILES
            .iter()
            .find(|own| path.file_name() == Some(own.0.as_ref()))
            .map(|own| (path.into(), path.with_file_name(own.1))),
    };
    found.ok_or_else(|| {
        Error::in_file(
            path,
            "expected the folder of a solve, a simulation or an mpc run, or the solution.json or mpc.json in one",
        )
    })
}

fn read_rows(path: &Path) -> Result<Trajectories> {
    let text = read_text(path, 16 * limits::DATA_BYTES, &mut Vec::new())?;
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let header = reader.headers().map_err(|cause| Error::in_file(path, cause))?.clone();
    let first = usize::from(header.get(0) == Some("scenario"));
    if header.get(first) != Some("t") {
        return Err(Error::in_file(path, "it has no column `t` where a result has one"));
    }
    let mut kept: Vec<usize> = (first..header.len()).collect();
    let mut trajectories = Trajectories::default();
    for (line, record) in (2..).zip(reader.records()) {
        let record = record.map_err(|cause| Error::in_file(path, cause))?;
        kept.retain(|&at| line > 2 || !header[at].ends_with("timestamp") || record[at].parse::<f64>().is_ok());
        let number = |&at: &usize| {
            record[at]
                .parse()
                .map_err(|_| Error::in_file(path, format!("line {line}: `{}` is not a number", &record[at])))
        };
        let scenario = if first == 1 { &record[0] } else { "plant" };
        trajectories.rows.entry(scenario.into()).or_default().push(kept.iter().map(number).collect::<Result<_>>()?);
    }
    trajectories.columns =
        kept[1..].iter().map(|&at| Column { name: header[at].into(), ..Column::default() }).collect();
    Ok(trajectories)
}

impl StoredRun {
    pub fn read(path: &Path) -> Result<StoredRun> {
        let (result, rows) = locate(path)?;
        let text = read_text(&result, limits::DATA_BYTES, &mut Vec::new())?;
        let run: StoredRun = serde_json::from_str(&text)
            .map_err(|cause| Error::in_file(&result, format!("not a usable result file: {cause}")))?;
        Ok(StoredRun { run: path.display().to_string(), trajectories: read_rows(&rows)?, csv: rows, ..run })
    }
}
