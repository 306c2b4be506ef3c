//! `compare`: the results of earlier runs in one report.

use super::arguments::Compare;
use super::{Exit, terminal};
use crate::error::{Error, Result, brief};
use crate::output::{Annotations, comparison_report, json, replace_all};
use crate::solution::StoredRun;
use std::path::Path;

fn read(path: &Path) -> Result<StoredRun> {
    let mut run = StoredRun::read(path)?;
    Annotations::beside(&run.csv)?.into_iter().for_each(|own| own.apply(&mut run.trajectories));
    Ok(run)
}

pub fn compare(Compare { runs, output, json: wants_json, quiet }: &Compare) -> Result<Exit> {
    if let Some(twice) = (0..runs.len()).find(|&i| runs[..i].contains(&runs[i])) {
        return Err(Error::in_file(&runs[twice], "it is named twice"));
    }
    let (runs, folder) = (runs.iter().map(|path| read(path)).collect::<Result<Vec<_>>>()?, output.folder("comparison"));
    // Under a name of its own, since the folder may be that of a run.
    replace_all(&folder, &[("comparison.html", comparison_report(&runs).into())])?;
    let line = |run: &StoredRun| {
        format!("{}: {}, cost {}\n", run.run, if run.feasible { "feasible" } else { "INFEASIBLE" }, brief(run.cost))
    };
    let text = format!(
        "{}The plots are in {}\n",
        runs.iter().map(line).collect::<String>(),
        folder.join("comparison.html").display()
    );
    match (wants_json, quiet) {
        (true, _) => terminal::print(&json(&runs)),
        (_, false) => terminal::say(&text),
        _ => Ok(()),
    }
    .map(|()| Exit::Success)
}
