//! `check`: solves each problem and compares it with its baseline.

use super::arguments::Check;
use super::{Exit, terminal};
use crate::batch::{Tolerance, check_problem};
use crate::error::{Error, Result};
use crate::model::Role;
use crate::output::{json, junit, prepare_folder, replace_all, safe_file_name};
use crate::solution::{Comparison, Verdict};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

fn exit(comparisons: &[Comparison]) -> Exit {
    let any = |verdict: Verdict| comparisons.iter().any(|comparison| comparison.verdict == verdict);
    match comparisons.iter().all(|comparison| comparison.verdict.passes()) {
        true => Exit::Success,
        false if any(Verdict::Invalid) => Exit::Invalid,
        false if any(Verdict::Unsolved) => Exit::Infeasible,
        false => Exit::Failure,
    }
}

pub fn check(arguments: &Check, interrupt: &Arc<AtomicBool>) -> Result<Exit> {
    let Check { problems, baseline, search, common, .. } = arguments;
    let names: Vec<_> = problems.iter().map(|path| path.file_stem().unwrap_or_default().to_string_lossy()).collect();
    if let Some(twice) = (0..names.len()).find(|&i| names[..i].contains(&names[i])) {
        return Err(Error::in_file(
            &problems[twice],
            "another file has the same name, so they would share a baseline; give each its own --baseline folder",
        ));
    }
    let xml = arguments.junit.as_deref().map(|path| {
        (
            path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")),
            path.file_name().unwrap_or_default(),
        )
    });
    xml.map(|(folder, _)| folder)
        .into_iter()
        .chain(arguments.update.then_some(baseline.as_path()))
        .try_for_each(prepare_folder)?;
    let tolerance = (!arguments.update)
        .then_some(Tolerance { relative: arguments.tolerance, absolute: arguments.absolute_tolerance });
    let (options, mut comparisons) = (common.options(search, interrupt)?, Vec::new());
    for (path, name) in problems.iter().zip(&names) {
        let out = arguments.out.as_ref().map(|folder| folder.join(safe_file_name(name)));
        let problem = common.load(path, search, Role::OpenLoop).inspect(|problem| terminal::warn(&problem.warnings()));
        let Some(comparison) = check_problem(
            name,
            problem,
            (&baseline.join(format!("{name}.json")), out.as_deref()),
            tolerance,
            &options,
        )?
        else {
            return Ok(Exit::Interrupted);
        };
        let passes = comparison.verdict.passes();
        common.present(
            String::new,
            &format!("{} {name}: {}\n", if passes { "ok  " } else { "FAIL" }, comparison.message),
            !passes,
        )?;
        comparisons.push(comparison);
    }
    if let Some((folder, name)) = xml {
        replace_all(folder, &[(&name.to_string_lossy(), junit(&comparisons).into())])?;
    }
    let passed = comparisons.iter().filter(|comparison| comparison.verdict.passes()).count();
    common.present(|| json(&comparisons), &format!("{passed} of {} problems pass\n", comparisons.len()), false)?;
    Ok(exit(&comparisons))
}
