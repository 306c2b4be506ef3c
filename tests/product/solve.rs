//! `solve` and `simulate`: results, budgets, determinism and warm starts.

use crate::support::{Scratch, assert_near, repository};

#[test]
fn the_rocket_pushes_cruises_and_coasts_and_writes_every_file() {
    let scratch = Scratch::shipped("rocket");
    let run = scratch.run("solve p.toml --json").exits(0).says("feasible").says("Converged").says("speed: active");
    assert_near(run.number("cost"), 102.8988, 1e-3);
    assert_eq!((run.number("inputs.thrust.values.0"), run.number("inputs.thrust.values.4")), (2000.0, 0.0));
    assert_eq!(scratch.read("results/p/solution.json"), run.out);
    assert!(
        scratch
            .read("results/p/trajectory.csv")
            .starts_with("scenario,t,h,v,m,thrust,density,gravity,drag,running_cost\nupper,0,0,0,33.5,2000,")
    );
    let switch = run.number("inputs.thrust.times.1");
    assert_eq!(
        scratch.column("results/p/trajectory.csv", "t").iter().filter(|&&t| t == switch).count(),
        4,
        "both sides, in both scenarios"
    );
    assert!(
        scratch.column("results/p/violations.csv", "speed").iter().all(|&violation| (0.0..1e-4).contains(&violation))
    );
    assert!(scratch.column("results/p/history.csv", "eta").is_sorted_by(|a, b| a >= b));
    assert_eq!(scratch.read("results/p/report.html").matches("<svg").count(), 10);
}

#[test]
fn a_monitored_speed_limit_shows_its_violation_growing() {
    let scratch = Scratch::shipped("rocket");
    scratch
        .run("solve p.toml --set constraints.path.speed.barrier=monitor")
        .exits(0)
        .says("speed: violated (monitored)");
    let rows = scratch.table("results/p/violations.csv");
    let upper: Vec<f64> =
        rows.iter().filter(|row| row["scenario"] == "upper").map(|row| row["speed"].parse().unwrap()).collect();
    assert!(upper.is_sorted() && upper[0] == 0.0 && upper[upper.len() - 1] > 10.0);
}

#[test]
fn one_seed_gives_the_same_bytes_on_any_threads_and_instruction_set() {
    for (name, flags) in [("rocket", "--set solver.restarts=6"), ("fishing", "--max-simulations 9001")] {
        let scratch = Scratch::shipped(name);
        let files = |threads: u32, simd: &str| {
            assert!(
                scratch
                    .command(&format!("solve p.toml -q --seed 3 --threads {threads} {flags}"))
                    .env("NMPC_MADS_SIMD", simd)
                    .status()
                    .unwrap()
                    .success()
            );
            ["trajectory", "violations", "history"].map(|file| scratch.read(&format!("results/p/{file}.csv")))
        };
        let first = files(1, "");
        assert!(first == files(2, "avx2") && first == files(8, "portable"), "{name}");
    }
}

#[test]
fn plain_mads_has_all_three_kinds_of_iteration_and_a_falling_eta() {
    let scratch = Scratch::shipped("van_der_pol");
    scratch.run("solve p.toml --set solver.searches=[] --set inputs.u.intervals=5 --set inputs.u.guess=0 --max-simulations 20000").exits(0);
    let rows = scratch.table("results/p/history.csv");
    assert!(scratch.column("results/p/history.csv", "eta").is_sorted_by(|a, b| a >= b));
    for (kind, factor) in [("dominating", 2.0), ("improving", 1.0), ("unsuccessful", 0.5)] {
        let frames = rows
            .windows(2)
            .filter(|pair| pair[0]["type"] == kind)
            .map(|pair| [0, 1].map(|i| pair[i]["frame"].parse::<f64>().unwrap()));
        let frames: Vec<[f64; 2]> = frames.filter(|frames| frames[0] < 0.5).collect();
        assert!(!frames.is_empty() && frames.iter().all(|frames| frames[1] == factor * frames[0]), "{kind}");
    }
    assert!(rows.iter().all(|row| ["poll", ""].contains(&row["step"].as_str())));
}

#[test]
fn every_budget_keeps_the_best_point() {
    let scratch = Scratch::shipped("fishing");
    let guess = scratch.run("simulate p.toml --json").number("cost");
    for (flags, stop) in [
        ("--max-simulations 100", "max_simulations"),
        ("--target 2", "target"),
        ("--max-time 0.2 --set solver.restarts=1e9", "max_time"),
    ] {
        let run = scratch.run(&format!("solve p.toml --json {flags}")).exits(0);
        assert!(run.field("stop") == stop && run.number("cost") < guess);
        assert!(stop != "max_simulations" || run.number("simulations") == 100.0);
    }
    assert_eq!(scratch.run("solve p.toml --json --max-time 1e-9").exits(0).number("cost"), guess);
}

#[cfg(unix)]
#[test]
fn ctrl_c_writes_the_best_point_first() {
    let scratch = Scratch::shipped("fishing");
    let has_begun = || {
        scratch.path("results/p").exists() && {
            std::thread::sleep(std::time::Duration::from_millis(300));
            true
        }
    };
    let run = scratch.signal("solve p.toml --json --set solver.restarts=1e9", "INT", has_begun).exits(130);
    assert!(run.field("stop") == "interrupted" && scratch.read("results/p/solution.json") == run.out);
}

#[test]
fn an_answer_that_only_a_loose_simulation_calls_feasible_is_polished_or_refused() {
    let scratch = Scratch::with(
        "time.end = 40\nvariables.a = { min = 0.1, max = 2 }\nstates = { x = 0, v = 'a' }\ndynamics = { x = 'v', v = '-x' }\n\
         constraints.boundary.there = 'x == 0.5'\nintegrator.rtol = 1e-3",
    );
    assert_near(scratch.run("solve p.toml --json").exits(0).number("variables.a"), 0.5 / 40f64.sin(), 2e-6);
    assert_eq!(scratch.run("solve p.toml --json --max-simulations 18").exits(3).field("feasible"), false);
}

#[test]
fn an_end_event_that_never_comes_is_a_violation() {
    let scratch = Scratch::with("time.end = { when = 'x > 5', max = 2 }\nstates.x = 0\ndynamics.x = 1");
    scratch.run("solve p.toml").exits(3).says("time.end: violated").says("before its end event");
}

#[test]
fn a_warm_start_crosses_grids_and_kinds_and_may_come_from_the_output_folder() {
    let scratch = Scratch::shipped("pulse");
    scratch.run("solve p.toml").exits(0);
    let guess = scratch.run("simulate p.toml --json -o guess").number("cost");
    for change in [
        "inputs.u.intervals=30",
        "inputs.u.switching=free",
        "inputs.u.kind=hold",
        "inputs.u.kind=polynomial --set inputs.u.degree=8",
    ] {
        let run = scratch
            .run(&format!(
                "solve p.toml --json --warm-start results/p/solution.json --max-simulations 1 --set {change}"
            ))
            .exits(0);
        assert!(run.number("cost") < 58.0686 + 0.05 * (guess - 58.0686), "{change}");
    }
    let rocket = Scratch::shipped("rocket");
    rocket.run("solve p.toml --target 103").exits(0);
    assert!(rocket.run("solve p.toml --json --set inputs.thrust.intervals=8 --warm-start results/p/solution.json --max-simulations 1").exits(0).number("cost") < 103.001);
    rocket
        .run(&format!("solve p.toml --warm-start {}", scratch.path("results/p/solution.json").display()))
        .exits(2)
        .says("none of this problem's inputs");
}

#[test]
fn a_plan_is_replayed_exactly_or_refused() {
    let scratch = Scratch::shipped("catalyst");
    let cost = scratch.run("solve p.toml --json -o a").number("cost");
    assert_eq!(scratch.run("simulate p.toml --json --plan a/solution.json").exits(0).number("cost"), cost);
    scratch
        .run("simulate p.toml --plan a/solution.json --set inputs.mix.max=0.5")
        .exits(2)
        .says("inputs.mix.values.0 is 1");
    scratch.run("simulate p.toml --plan a/solution.json --set inputs.mix.intervals=4").exits(2).says("4 values");
    scratch.write("newer.json", scratch.read("a/solution.json").replace("\"format\": 1", "\"format\": 2"));
    scratch.run("simulate p.toml --plan newer.json").exits(2).says("format is 2");
    scratch.run("simulate p.toml -o a").exits(0).says("solution.previous.json");
    assert_eq!(nmpc_mads::Solution::load(scratch.path("a/solution.previous.json")).unwrap().cost, cost);
}

#[test]
fn an_override_reaches_every_scenario_and_says_so() {
    let scratch = Scratch::with(
        "time.end = 1\nconstants = { k = 1, twice = '2 * k' }\nscenarios = { a.k = 2, b = {} }\nstates.x = 0\ndynamics.x = 'twice'",
    );
    let ends = |flags: &str| {
        let run = scratch.run(&format!("simulate p.toml --json {flags}")).exits(0);
        (
            ["a", "b"].map(|name| run.number(&format!("scenarios.{name}.final_state.x")).round()),
            run.err.contains("also replaces"),
        )
    };
    assert_eq!(
        [ends(""), ends("--set k=5"), ends("--set scenarios.b.k=5")],
        [([4.0, 2.0], false), ([10.0, 10.0], true), ([4.0, 10.0], false)]
    );
    scratch.run("simulate p.toml --set twise=1").exits(2).says("did you mean `twice`");
    scratch.run("simulate p.toml --set scenarios.c.k=1").exits(2).says("no scenario `c`");
    scratch.run("new cart").exits(0);
    scratch.run("simulate cart.toml --set inputs.u.intervals=5").exits(2).says("the file's own inputs are `command`");
    scratch.run("simulate p.toml --set solver.sead=1").exits(2).says("did you mean `seed`");
}

#[test]
fn the_problem_in_the_readme_reaches_its_analytic_optimum() {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    let problem = readme.split("```toml").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let solved = Scratch::with(problem).run("solve p.toml --json").exits(0);
    assert_near(solved.number("cost"), 2.0 * (5.0_f64 / 3.0).sqrt(), 1e-4);
}
