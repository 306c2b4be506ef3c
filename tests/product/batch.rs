//! `batch`: sweeps, samples, resuming and shards.

use crate::support::{Scratch, assert_near};

/// The optimum is at a = min(k, cap), and no point is feasible for a cap below -5.
const PROBLEM: &str = "time.end = 1\nconstants = { k = 1, cap = 10 }\nvariables.a = { min = -5, max = 5 }\nstates.x = 0\ndynamics.x = 'a'\n\
                       cost.terminal = '(x - k)^2 + 1'\nconstraints.boundary.c = 'x <= cap'";

#[cfg(unix)]
fn without_timings(scratch: &Scratch, folder: &str) -> Vec<std::collections::HashMap<String, String>> {
    let mut rows = scratch.table(&format!("{folder}/summary.csv"));
    rows.iter_mut().for_each(|row| drop(row.remove("seconds").unwrap()));
    rows
}

#[test]
fn sweeps_give_a_grid_in_a_stable_order_and_a_bad_case_stops_no_other() {
    let scratch = Scratch::with(PROBLEM);
    scratch
        .run("batch p.toml --sweep k=0.1:0.3:3 --sweep cap=0.2,-9 --seeds 2 -o out")
        .exits(3)
        .says("12 cases: 6 feasible, 6 infeasible");
    let rows = scratch.table("out/summary.csv");
    let keys: Vec<String> = rows.iter().map(|row| format!("{} {} {}", row["k"], row["cap"], row["seed"])).collect();
    assert_eq!(keys[..5], ["0.1 0.2 0", "0.1 0.2 1", "0.1 -9 0", "0.1 -9 1", "0.2 0.2 0"]);
    assert_near(rows[8]["cost"].parse().unwrap(), 1.01, 1e-6);
    assert_near(
        nmpc_mads::Solution::load(scratch.path("out").join(&rows[0]["solution"])).unwrap().variables["a"],
        0.1,
        1e-4,
    );
    assert!(scratch.read("out/report.html").contains("Cost against cap"));
    scratch.write("broken.toml", "time = 3");
    scratch
        .run("batch broken.toml p.toml --sweep dynamics.x=a,ln(-1),b -o out")
        .exits(2)
        .says("1 feasible, 1 failed, 4 invalid");
}

#[test]
fn mistakes_that_would_fail_every_case_are_refused_at_once() {
    let scratch = Scratch::with(PROBLEM);
    scratch.run("batch p.toml --sweep cpa=1,2").exits(2).says("did you mean `cap`");
    scratch.run("batch p.toml --sweep k=1:2").exits(2).says("first:last:count");
    scratch.run("batch p.toml --sweep k=1,2 --sweep k=3").exits(2).says("varied twice");
    scratch.run("batch p.toml --sweep k=1,2 --set k=3").exits(2).says("both set and varied");
    scratch.run("batch p.toml --sweep k=0:1:5000 --sweep cap=0:1:5000").exits(2).says("limit");
    scratch.run("batch p.toml --shard 0/2").exits(2);
    assert!(!scratch.path("results").exists());
}

#[test]
fn cases_come_from_a_spreadsheet() {
    let scratch = Scratch::with(PROBLEM);
    scratch.write("rows.csv", "Study of 3 May\r\n K ;cap\r\n1,5;\r\n\r\n;0,5\r\n2;1\r\n");
    scratch.run("batch p.toml --cases rows.csv -o out").exits(0);
    scratch
        .column("out/summary.csv", "variables.a")
        .iter()
        .zip([1.5, 0.5, 1.0])
        .for_each(|(found, expected)| assert_near(*found, expected, 1e-4));
    assert_eq!(scratch.table("out/summary.csv").len(), 3);
}

#[test]
fn a_second_run_does_only_what_is_missing_or_changed() {
    let scratch = Scratch::with(PROBLEM);
    scratch.run("batch p.toml --sweep k=1,2").exits(0).says("2 were run, and 0 reused");
    scratch.run("batch p.toml --sweep k=0,1,2").exits(0).says("1 were run, and 2 reused");
    scratch.write("p.toml", format!("# a comment changes nothing\n{PROBLEM}"));
    scratch.run("batch p.toml --sweep k=0,1,2").says("0 were run");
    scratch.write("p.toml", PROBLEM.replace("+ 1", "+ 2"));
    scratch.run("batch p.toml --sweep k=0,1,2").says("3 were run");
}

#[cfg(unix)]
#[test]
fn a_sweep_is_the_same_run_whole_killed_and_resumed_or_sharded() {
    let (scratch, sweep) = (Scratch::with(PROBLEM), "batch p.toml --sweep k=-2:2:100 --sweep cap=0:1:10");
    scratch.run(&format!("{sweep} -o whole")).exits(0);
    let is_under_way = || std::fs::read_dir(scratch.path("killed/solutions")).is_ok_and(|files| files.count() > 20);
    scratch.signal(&format!("{sweep} -o killed --threads 1"), "KILL", is_under_way).exits(-1);
    assert!(scratch.run(&format!("{sweep} -o killed --json")).exits(0).number("reused") >= 19.0);
    for shard in [2, 3, 1] {
        assert!(!scratch.path("sharded/summary.csv").exists());
        scratch.run(&format!("{sweep} -o sharded --shard {shard}/3")).exits(0);
    }
    let whole = without_timings(&scratch, "whole");
    assert!(
        whole.len() == 1000
            && whole == without_timings(&scratch, "killed")
            && whole == without_timings(&scratch, "sharded")
    );
}

#[test]
fn the_rockets_two_scenarios_bound_every_draw() {
    let scratch = Scratch::shipped("rocket_event");
    let solved = scratch.run("solve p.toml --json --target 103").exits(0);
    let tube = solved.number("scenarios.lower.final_state.h")..=solved.number("scenarios.upper.final_state.h");
    let draws = "--sample 2000 --draw cd=uniform:0.45:0.55 --draw isp=uniform:1450:1550";
    scratch.run(&format!("batch p.toml --plan results/p/solution.json {draws} -o out")).exits(0).says("also replaces");
    let apogees = scratch.column("out/summary.csv", "upper.h");
    assert!(apogees.len() == 2000 && apogees.iter().all(|apogee| tube.contains(apogee)));
    assert!(
        apogees.iter().any(|apogee| *apogee < tube.start() + 20.0)
            && apogees.iter().any(|apogee| *apogee > tube.end() - 20.0)
    );
}

#[test]
fn normal_draws_have_the_stated_mean_and_deviation() {
    let scratch = Scratch::with(PROBLEM);
    scratch.run("simulate p.toml").exits(0);
    scratch.run("batch p.toml --plan results/p/solution.json --sample 2000 --draw k=normal:3:0.5 -o out").exits(0);
    let draws = scratch.column("out/summary.csv", "k");
    assert_near(draws.iter().sum::<f64>() / 2000.0, 3.0, 0.04);
    assert_near(draws.iter().map(|k| (k - 3.0).powi(2)).sum::<f64>() / 2000.0, 0.25, 0.03);
}
