//! The commands that the manual and `--help` show, run as a reader would, and the examples that are built in.

use crate::support::{Run, Scratch, assert_near, installed, repository};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// Stands in for Slurm, and runs the tasks of an array in turn. `tests/system` has the real one.
const SBATCH: &str = "#!/bin/sh\necho 1\nwhile [ \"${1#-}\" != \"$1\" ]; do shift; done\n\
                      for i in $(seq \"$2\"); do SLURM_ARRAY_JOB_ID=1 SLURM_ARRAY_TASK_ID=$i sh \"$@\"; done";

fn shell(scratch: &Scratch, line: &str) -> Run {
    let program = installed();
    let path =
        format!("{}:{}:{}", program.path().display(), scratch.path("").display(), std::env::var("PATH").unwrap());
    Command::new("bash")
        .args(["-e", "-o", "pipefail", "-c", line])
        .env("PATH", path)
        .current_dir(scratch.path(""))
        .output()
        .unwrap()
        .into()
}

#[test]
fn every_example_in_the_help_runs() {
    let top = Scratch::new().run("--help").out;
    let listed = top.split("Commands:\n").nth(1).unwrap().lines().map_while(|line| line.split_whitespace().next());
    let commands: Vec<&str> = listed.filter(|command| *command != "help").chain([""]).collect();
    assert!(commands.len() > 12, "{commands:?}");
    for command in commands {
        let scratch = Scratch::new();
        scratch.write("sbatch", SBATCH);
        std::fs::set_permissions(scratch.path("sbatch"), PermissionsExt::from_mode(0o755)).unwrap();
        let help = scratch.run(&format!("{command} --help")).out;
        let lines: Vec<&str> =
            help.split("\nExample").nth(1).unwrap().lines().skip(1).take_while(|line| line.starts_with("  ")).collect();
        assert!(lines.iter().any(|line| line.contains(&format!("nmpc-mads {command}"))), "{help}");
        for line in lines {
            let run = shell(&scratch, line);
            assert!(run.code == 0 && !run.out.contains("\"error\""), "{line}\n{}{}", run.out, run.err);
        }
    }
}

/// A `toml` block is added to the file that its first line names. Each line of an `sh` block must succeed, or else end as
/// its comment says. A `text` block quotes what they printed, where `...` stands for anything.
fn follow(page: &str) -> (usize, Scratch) {
    let (text, scratch) = (std::fs::read_to_string(repository(page)).unwrap(), Scratch::new());
    let (mut printed, mut commands) = (String::new(), 0);
    for (kind, block) in text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        match kind {
            "toml" => {
                let name = block.lines().next().unwrap().rsplit(' ').next().unwrap();
                scratch.write(name, std::fs::read_to_string(scratch.path(name)).unwrap_or_default() + block);
            }
            "sh" => {
                printed.clear();
                for line in block.lines() {
                    let (run, code) = (
                        shell(&scratch, line),
                        line.split_once("# exits with ").map_or(0, |own| own.1.parse().unwrap()),
                    );
                    assert_eq!(run.code, code, "{line}\n{}{}", run.out, run.err);
                    (printed, commands) = (printed + &run.err + &run.out, commands + 1);
                }
            }
            "text" => block
                .lines()
                .flat_map(|line| line.split("..."))
                .for_each(|piece| assert!(printed.contains(piece), "{piece:?} is not in:\n{printed}")),
            _ => {}
        }
    }
    (commands, scratch)
}

#[test]
fn the_tutorial_does_what_it_says() {
    let (commands, scratch) = follow("docs/tutorial.md");
    let run: serde_json::Value = serde_json::from_str(&scratch.read("loop/mpc.json")).unwrap();
    assert!(commands >= 8 && run["infeasible_steps"] == 0 && run["warnings"] == serde_json::json!([]), "{run}");
    assert!(run["constraints"]["margin"]["residual"].as_f64().unwrap() < 1e-3);
    assert_near(run["final_estimate"]["rope"].as_f64().unwrap(), 1.2, 0.01);
}

#[test]
fn the_remedies_do_what_they_say() {
    assert!(follow("docs/troubleshooting.md").0 >= 8);
}

#[test]
fn every_built_in_example_can_be_copied_with_its_data() {
    let examples = Scratch::new().run("examples --json").exits(0).json();
    let names: Vec<&str> =
        examples.as_array().unwrap().iter().map(|example| example["name"].as_str().unwrap()).collect();
    assert!(names.len() > 50 && examples.as_array().unwrap().iter().all(|example| example["description"] != ""));
    for name in names {
        let scratch = Scratch::new();
        scratch.run(&format!("new deep/mine --from {name}")).exits(0);
        scratch.run("validate deep/mine.toml").exits(0);
        assert_eq!(scratch.path("deep/van_der_pol.py").exists(), name.starts_with("external"));
    }
    let scratch = Scratch::new();
    scratch.run("new a --from rockt").exits(2).says("did you mean `rocket`");
    scratch.run("new a --from quadrotor").exits(2).says("`hard/quadrotor`, `loops/quadrotor`");
    for name in ["a", "b"] {
        scratch.run(&format!("new {name} --from heater")).exits(0);
    }
    scratch.write("heater.csv", "mine");
    scratch.run("new c --from heater").exits(2).says("heater.csv: already exists");
    assert!(scratch.read("heater.csv") == "mine" && !scratch.path("c.toml").exists());
}

#[test]
fn a_comparison_reads_any_kind_of_run_and_refuses_what_is_none() {
    let scratch = Scratch::shipped("van_der_pol");
    for line in [
        "solve p.toml -o plan",
        "mpc p.toml -o loop --set time.origin=2026-01-01T00:00:00 --set time.unit=s",
        "simulate p.toml -o guess",
    ] {
        scratch.run(line).exits(0);
    }
    let (run, before) = (
        scratch.run("compare plan loop guess/solution.json --json -o plan").exits(0),
        scratch.read("plan/report.html"),
    );
    assert!(
        run.field("1.run") == "loop" && run.number("0.cost") < run.number("2.cost") && !before.contains("Comparison")
    );
    assert_eq!(scratch.read("plan/comparison.html").matches("<figure").count(), 4);
    scratch.run("compare plan").exits(2);
    scratch.run("compare plan plan").exits(2).says("named twice");
    scratch.run("compare plan p.toml").exits(2).says("p.toml: expected the folder");
    scratch.write("guess/trajectory.csv", "scenario,t,x\nnominal,0,1\nnominal,1,oops\n");
    scratch.run("compare plan guess").exits(2).says("trajectory.csv: line 3: `oops` is not a number");
}
