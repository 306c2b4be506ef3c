//! What is asked of `sbatch` and `scancel`, with stand-ins for both. `tests/system` uses a real Slurm.

use crate::support::{Run, Scratch};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

/// `sbatch` notes its arguments, prints a banner and an id, and then does as `rest` says.
fn cluster(rest: &str, line: &str) -> (Scratch, Command) {
    let scratch = Scratch::with("time.end = 1\nconstants.k = 1\nstates.x = 1\ndynamics.x = '-k * x'");
    let sbatch = format!("printf '%s\\n' \"$@\" > asked\necho 'Welcome; 12 nodes are down'\necho '4711;north'\n{rest}");
    for (name, script) in [("sbatch", &sbatch[..]), ("scancel", "echo \"$@\" > cancelled")] {
        scratch.write(name, format!("#!/bin/sh\n{script}\n"));
        std::fs::set_permissions(scratch.path(name), PermissionsExt::from_mode(0o755)).unwrap();
    }
    let mut command = scratch.command(&format!("batch p.toml --sweep k=1,2 --slurm --shards 2 {line}"));
    command.env("PATH", format!("{}:{}", scratch.path("").display(), std::env::var("PATH").unwrap()));
    (scratch, command)
}

#[test]
fn a_banner_a_throttle_and_a_backslash_do_not_confuse_a_submission() {
    let tasks = "while [ \"${1#-}\" != \"$1\" ]; do shift; done\n\
                 for i in 1 2; do SLURM_ARRAY_JOB_ID=4711 SLURM_ARRAY_TASK_ID=$i sh \"$@\"; done";
    let (scratch, mut command) = cluster(tasks, "--sbatch=--array=1-99%3 --sbatch=--quiet --out a\\b");
    Run::from(command.output().unwrap()).exits(0).says("Slurm job 4711,");
    let asked = scratch.read("asked");
    let options: Vec<&str> = asked.lines().take_while(|word| word.starts_with('-')).collect();
    assert!(options.contains(&"--array=1-2%3") && !options.contains(&"--quiet") && !options.concat().contains('\\'));
    assert!(scratch.path("a\\b/slurm/4711_2.log").exists());
}

#[test]
fn an_interrupt_cancels_the_job_on_its_own_cluster() {
    let (scratch, mut command) = cluster("kill -INT $PPID\nexec sleep 30", "");
    assert_eq!(command.stderr(Stdio::null()).stdout(Stdio::null()).status().unwrap().code(), Some(130));
    assert_eq!(scratch.read("cancelled").trim(), "--clusters=north 4711");
}
