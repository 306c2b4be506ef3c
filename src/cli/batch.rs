//! `batch`: builds the cases, runs them here or through Slurm, and writes the summary.

use super::arguments::Batch;
use super::{Exit, terminal};

use crate::batch::slurm::{SHARD_VARIABLE, Submission};
use crate::batch::{Campaign, Shard};
use crate::error::{Error, Result};
use crate::model::Role;
use crate::output::{batch_csv, batch_headline, json, prepare_folder, replace_all, write_batch};
use crate::solution::{BatchSummary, Status, read_json};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const DEFAULT_SHARDS: usize = 16;
/// Of the cases that are not feasible, this many are named on the terminal.
const MOST_NAMED: usize = 5;
/// Reading the tasks' records is slow, so the progress bar does it only once in this many polls of Slurm.
const POLLS_PER_RELOAD: u32 = 50;

fn submit(
    (arguments, words): (&Batch, &[OsString]),
    campaign: &mut Campaign,
    folder: &Path,
    interrupt: &AtomicBool,
) -> Result<()> {
    let program =
        super::program().map_err(|cause| Error::invalid(format!("cannot find this program's path: {cause}")))?;
    let shards = arguments.shards.map_or(DEFAULT_SHARDS, |shards| shards as usize).min(campaign.count());
    let submission = Submission {
        command: [program.into()].into_iter().chain(words.iter().cloned()).collect(),
        shards,
        options: &arguments.sbatch,
        folder,
    };
    let bar = arguments.common.progress(Some(campaign.count() as u64), "cases");
    let announce = |job: &str| {
        bar.suspend(|| {
            terminal::note(&if arguments.common.quiet {
                String::new()
            } else {
                format!("Submitted Slurm job {job}, with {shards} tasks\n")
            })
        })
    };
    let mut polls = 0;
    submission.run(interrupt, announce, || {
        polls += 1;
        if polls % POLLS_PER_RELOAD == 0 && !bar.is_hidden() {
            campaign.reload();
            bar.set_position((campaign.count() - campaign.missing(None).len()) as u64);
        }
    })
}

fn exit(summary: &BatchSummary) -> Exit {
    match (summary.count(Status::Invalid), summary.rows.len() - summary.count(Status::Feasible)) {
        (1.., _) => Exit::Invalid,
        (_, 1..) => Exit::Infeasible,
        _ => Exit::Success,
    }
}

fn as_json(summary: &BatchSummary, reused: usize) -> String {
    let count = |status| summary.count(status);
    json(&serde_json::json!({
        "format": crate::problem::FORMAT, "cases": summary.rows.len(), "reused": reused, "feasible": count(Status::Feasible),
        "infeasible": count(Status::Infeasible), "failed": count(Status::Failed), "invalid": count(Status::Invalid), "warnings": summary.warnings,
    }))
}

/// `waiting` counts the cases of other shards that are not done.
fn as_text(summary: &BatchSummary, run: usize, waiting: usize, folder: &Path) -> String {
    let mut text = format!("{} {run} were run, and {} reused.\n", batch_headline(summary), summary.rows.len() - run);
    let troubled = summary.rows.iter().filter(|row| row.result.status != Status::Feasible).take(MOST_NAMED);
    text.extend(troubled.map(|row| {
        format!("  case {} ({}) is {}: {}\n", row.case, row.problem, row.result.status.name(), row.result.message)
    }));
    text + &match waiting {
        0 => format!("Results are in {}\n", folder.display()),
        _ => format!("The summary waits for {waiting} cases of other shards\n"),
    }
}

/// The cases, and the folder for their results.
fn prepare(arguments: &Batch, interrupt: &Arc<AtomicBool>) -> Result<(Campaign, PathBuf)> {
    let Batch { search, common, .. } = arguments;
    let problems: Vec<_> =
        arguments.problems.iter().map(|path| (path.clone(), common.load(path, search, Role::OpenLoop))).collect();
    let folder = arguments.output.folder(&if let [(_, Ok(only))] = &problems[..] {
        format!("{}-batch", only.name())
    } else {
        "batch".into()
    });
    let plan = arguments.plan.as_ref().map(|path| read_json(path).map(|plan| (plan, path.clone()))).transpose()?;
    let mut warnings = Vec::new();
    let cases = arguments.recipe().cases(&problems, common.seed.unwrap_or(0) as u64, &mut warnings)?;
    terminal::warn(&warnings);
    if let Some(both) = common.set.iter().find(|change| cases.keys().any(|key| key == change.key)) {
        return Err(Error::invalid(format!("`{}` is both set and varied", both.key)));
    }
    let campaign = Campaign::new(problems, cases, plan, &common.options(search, interrupt)?, &folder)?;
    prepare_folder(&folder)?;
    terminal::warn(&campaign.warnings);
    Ok((campaign, folder))
}

/// `words` are the command line, which each task of Slurm is given too.
pub fn batch(arguments: &Batch, words: &[OsString], interrupt: &Arc<AtomicBool>) -> Result<Exit> {
    let ((mut campaign, folder), common) = (prepare(arguments, interrupt)?, &arguments.common);

    let task = std::env::var(SHARD_VARIABLE).ok().filter(|_| arguments.slurm);
    let task = task
        .map(|text| text.parse::<Shard>().map_err(|cause| Error::invalid(format!("{SHARD_VARIABLE}: {cause}"))))
        .transpose()?;
    let (shard, missing) = (arguments.shard.or(task), campaign.missing(arguments.shard.or(task)));
    if arguments.slurm && task.is_none() && !missing.is_empty() {
        submit((arguments, words), &mut campaign, &folder, interrupt)?;
    } else {
        let bar = common.progress(Some(missing.len() as u64), "cases");
        campaign.run(&missing, &|| bar.inc(1))?;
    }
    if shard.is_some() || arguments.slurm {
        campaign.reload();
    }

    let (undone, summary) = (campaign.missing(shard).len(), campaign.summary(shard));
    if undone > 0 {
        let was_interrupted = interrupt.load(Ordering::Relaxed);
        let cause = if was_interrupted {
            "interrupted".into()
        } else {
            format!("error: some tasks did not finish (see {})", folder.join("slurm").display())
        };
        terminal::note(&format!("{cause}: {undone} cases are missing; run the same command again to do only those\n"));
        return Ok(if was_interrupted { Exit::Interrupted } else { Exit::Failure });
    }
    if let Some(Shard { index, count }) = arguments.shard {
        replace_all(&folder, &[(&format!("shard-{index}-of-{count}.csv"), batch_csv(&summary))])?;
    }
    let elsewhere = campaign.missing(None).len();
    if elsewhere == 0 && task.is_none() {
        write_batch(&campaign.summary(None), &folder)?;
    }
    let (reused, text) = (summary.rows.len() - missing.len(), as_text(&summary, missing.len(), elsewhere, &folder));
    common.present(|| as_json(&summary, reused), &text, exit(&summary) != Exit::Success).map(|()| exit(&summary))
}
