//! First contact, and results that stay whole and harmless.

use crate::support::{Run, Scratch};
use std::process::Stdio;

#[test]
fn a_new_file_solves_as_it_stands_and_is_never_overwritten() {
    let scratch = Scratch::new();
    scratch.run("new cart").exits(0);
    scratch.run("solve cart.toml").exits(0).says("cart: feasible");
    scratch.write("cart.toml", "mine");
    scratch.run("new cart.toml").exits(2).says("already exists");
    assert_eq!(scratch.read("cart.toml"), "mine");
}

#[test]
fn every_command_has_an_example_and_completes() {
    let scratch = Scratch::new();
    let script = scratch.run("completions bash").exits(0).out;
    for command in ["solve", "simulate", "validate", "mpc", "control", "batch", "check", "new", "schema", "completions"]
    {
        scratch.run(&format!("{command} --help")).exits(0).says("Example");
        assert!(script.contains(command));
    }
    scratch.run("solve").exits(2);
    scratch.run("solve missing.toml").exits(2).says("missing.toml: cannot read");
}

#[test]
fn the_users_text_stays_text_and_cannot_steer_the_output() {
    let scratch = Scratch::with(
        "name = '../../<b>out'\ndescription = '<script>alert(1)</script>'\ntime.end = 1\nscenarios = { '=cmd()' = {}, '<i>' = {} }\n\
         states.x = { initial = 0, unit = '\"><img>' }\ndynamics.x = 1\nconstraints.path.'@sum' = 'x < 5'",
    );
    scratch.run("simulate p.toml").exits(0);
    let report = scratch.read("results/_..__b_out/report.html");
    assert!(
        ["<script>alert", "<b>", "<i>&", "<img", "http:", "https:"].iter().all(|text| !report.contains(text))
            && report.contains("&lt;script&gt;")
    );
    assert!(scratch.read("results/_..__b_out/violations.csv").starts_with("scenario,t,'@sum\n'=cmd(),0,0\n"));
}

#[cfg(unix)]
#[test]
fn a_full_disk_and_an_unwritable_folder_leave_earlier_results_whole() {
    let scratch = Scratch::shipped("catalyst");
    scratch.run("solve p.toml -o out").exits(0);
    let contents = || {
        let mut files: Vec<_> = std::fs::read_dir(scratch.path("out"))
            .unwrap()
            .map(|entry| std::fs::read(entry.unwrap().path()).unwrap())
            .collect();
        files.sort();
        files
    };
    let before = contents();
    // A limit on file size fails a write partway, as a full disk does.
    let limited = std::process::Command::new("sh")
        .args(["-c", "ulimit -f 8; exec \"$0\" solve p.toml -o out --set time.end=2", crate::support::PROGRAM])
        .current_dir(scratch.path(""))
        .output();
    Run::from(limited.unwrap()).exits(1).says("cannot write").says("feasible");
    assert!(contents() == before);
    scratch.run("solve p.toml -o p.toml/out").exits(1).says("cannot write");
}

#[test]
fn a_closed_pipe_ends_quietly_with_the_results_written() {
    let scratch = Scratch::shipped("catalyst");
    for line in ["solve p.toml --json -q", "schema", "validate p.toml"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = Run::from(scratch.command(line).stdout(writer).stderr(Stdio::piped()).output().unwrap()).exits(0);
        assert_eq!(run.err, "");
    }
    assert!(scratch.path("results/p/solution.json").exists());
}

#[test]
fn a_stored_solution_cannot_replace_the_trajectories_that_it_was_stored_with() {
    let scratch = Scratch::with("time.end = 1\nstates.x = 1\ndynamics.x = '-x'");
    scratch.run("simulate p.toml -o out").exits(0);
    let (rows, stored) =
        (scratch.read("out/trajectory.csv"), nmpc_mads::Solution::load(scratch.path("out/solution.json")));
    assert!(stored.unwrap().write(scratch.path("out")).unwrap_err().to_string().contains("nothing to plot"));
    assert_eq!(scratch.read("out/trajectory.csv"), rows);
}

/// What the script of a page draws.
fn charts(page: &str) -> Vec<serde_json::Value> {
    let data = page.split_once("id=\"data\"").unwrap().1.split_once('>').unwrap().1.split_once("</script>").unwrap().0;
    serde_json::from_str::<serde_json::Value>(data).unwrap()["charts"].as_array().unwrap().clone()
}

#[test]
fn a_comparison_shows_units_limits_and_lines_that_coincide() {
    let scratch = crate::support::file(
        "constants.top = 2; time = { end = 1, unit = 's' }; states = { x = { initial = 0, unit = 'm' }, y = 0 }; \
         dynamics = { x = '1', y = 'top' }; constraints.path = { fixed = 'x <= top', moving = 'y <= 5 + t' }",
    );
    scratch.run("simulate p.toml -o a").exits(0);
    scratch.run("simulate p.toml -o b --set top=1.5").exits(0);
    scratch.run("compare a b -o both").exits(0);
    let page = scratch.read("both/comparison.html");
    let ([x, y], none) = ([0, 1].map(|at| charts(&page).remove(at)), serde_json::Value::Null);
    assert!(page.contains("x (m)") && x["xLabel"] == "t (s)" && x["limits"] == serde_json::json!([1.5, 2.0]));
    assert!(
        x["series"][0]["stripes"] == none && x["series"][1]["stripes"] != none && y["series"][1]["stripes"] == none
    );
    assert!(y["series"][2]["style"] == "limit" && y["series"][3] == none);
    // Earlier releases wrote no units or limits.
    std::fs::remove_file(scratch.path("a/trajectory.json")).unwrap();
    scratch.run("compare a b -o both").exits(0);
}
