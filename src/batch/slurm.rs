//! Submits the shards of a batch as one Slurm job array, and waits for it.

use crate::error::{Error, Result};
use crate::output::replace_all;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;

/// Tells a task of the array which shard it is. It takes the place of `--slurm` on the same command line.
pub const SHARD_VARIABLE: &str = "NMPC_MADS_SHARD";

/// The command reaches the script as arguments, so none of the user's text is ever read by a shell.
/// It is given a folder for its log only where Slurm cannot be told of that folder.
const SCRIPT: &str = r#"#!/bin/sh
shards=$1
logs=$2
shift 2
[ -z "$logs" ] || exec >"$logs/${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID.log" 2>&1
export NMPC_MADS_SHARD="$SLURM_ARRAY_TASK_ID/$shards"
exec "$@"
"#;

pub struct Submission<'a> {
    /// The program and its arguments, which every task runs.
    pub command: Vec<OsString>,
    pub shards: usize,
    pub options: &'a [String],
    pub folder: &'a Path,
}

/// A job as `sbatch --parsable` names it.
struct Job {
    id: String,
    cluster: Option<String>,
}

impl Job {
    /// `None` for any other line, such as a site's banner.
    fn parse(line: &str) -> Option<Job> {
        let line = line.trim().trim_start_matches("Submitted batch job ").replace(" on cluster ", ";");
        let (id, cluster) = line.split_once(';').map_or((&line[..], None), |(id, cluster)| (id, Some(cluster.into())));
        (!id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit())).then(|| Job { id: id.into(), cluster })
    }

    fn cancel(&self) {
        let cluster = self.cluster.iter().map(|cluster| format!("--clusters={cluster}"));
        let _ = Command::new("scancel").args(cluster).arg(&self.id).status();
    }
}

/// The user's options without those that we must decide, and the throttle of their `--array`, such as `%5`.
fn sift(options: &[String]) -> (Vec<&str>, String) {
    let (mut kept, mut array) = (Vec::new(), std::env::var("SBATCH_ARRAY_INX").unwrap_or_default());
    let mut words = options.iter().map(String::as_str);
    while let Some(word) = words.next() {
        match word.strip_prefix("--array").or(word.strip_prefix("-a")) {
            Some("") => array = words.next().unwrap_or_default().into(),
            Some(range) => array = range.into(),
            // It would hide the job's id, without which the job cannot be cancelled.
            None if matches!(word, "--quiet" | "-Q") => {}
            None => kept.push(word),
        }
    }
    (kept, array.find('%').map(|at| array[at..].into()).unwrap_or_default())
}

impl Submission<'_> {
    fn sbatch(&self, logs: &Path) -> Command {
        let (mut sbatch, (options, throttle), folder) =
            (Command::new("sbatch"), sift(self.options), logs.display().to_string());
        // A backslash anywhere in the pattern switches off its placeholders, and has no escape.
        let is_expressible = !folder.contains('\\');
        let pattern =
            if is_expressible { format!("{}/%A_%a.log", folder.replace('%', "%%")) } else { "/dev/null".into() };
        sbatch.args(["--job-name=nmpc-mads", &format!("--output={pattern}")]).args(options);
        sbatch.args(["--parsable", "--wait", &format!("--array=1-{}{throttle}", self.shards)]);
        sbatch.arg(logs.join("shard.sh")).arg(self.shards.to_string());
        sbatch.arg(if is_expressible { Path::new("") } else { logs }).args(&self.command);
        sbatch
    }

    /// Returns when every task has ended, however it did. An interrupt cancels the job.
    pub fn run(
        &self,
        interrupt: &AtomicBool,
        on_submitted: impl FnOnce(&str),
        mut on_waiting: impl FnMut(),
    ) -> Result<()> {
        let logs = std::path::absolute(self.folder.join("slurm")).map_err(|cause| Error::write(self.folder, cause))?;
        replace_all(&logs, &[("shard.sh", SCRIPT.into())])?;
        let started = self.sbatch(&logs).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            started.map_err(|cause| Error::invalid(format!("--slurm needs Slurm's `sbatch` on the path: {cause}")))?;
        let complaints = child.stderr.take().map(|mut stream| {
            std::thread::spawn(move || {
                let mut text = String::new();
                stream.read_to_string(&mut text).map(|_| text).unwrap_or_default()
            })
        });
        let (sender, jobs) = mpsc::channel();
        if let Some(output) = child.stdout.take() {
            let lines = BufReader::new(output).split(b'\n').map_while(std::io::Result::ok);
            let found = lines.filter_map(|line| Job::parse(&String::from_utf8_lossy(&line)));
            std::thread::spawn(move || found.for_each(|job| drop(sender.send(job))));
        }
        let (mut job, mut on_submitted) = (None, Some(on_submitted));
        loop {
            let is_over = !matches!(child.try_wait(), Ok(None)) || interrupt.load(Ordering::Relaxed);
            std::thread::sleep(Duration::from_millis(100));
            // A banner may hold a bare number too, but the job's id comes after it.
            job = jobs.try_iter().last().or(job);
            if let Some(job) = &job
                && let Some(announce) = on_submitted.take()
            {
                announce(&job.id);
            }
            if is_over {
                break;
            }
            on_waiting();
        }
        let is_interrupted = interrupt.load(Ordering::Relaxed);
        if is_interrupted {
            job.iter().for_each(Job::cancel);
            let _ = child.kill();
        }
        if !child.wait().is_ok_and(|status| status.success()) && job.is_none() && !is_interrupted {
            let complaints = complaints.and_then(|thread| thread.join().ok()).unwrap_or_default();
            return Err(Error::invalid(format!("sbatch did not accept the job: {}", complaints.trim())));
        }
        Ok(())
    }
}
