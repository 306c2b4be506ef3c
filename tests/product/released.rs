//! Files written by each release must open in every later one. They are kept as they were: never edit them.
//!
//! Every stored number is that release's own output, so these are regression baselines and not independent values.

use crate::closed_loop::converse_with;
use crate::support::{Scratch, assert_near, repository, toml_files};
use nmpc_mads::{Options, Problem, Solution};
use serde_json::Value;
use std::path::Path;

fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap()
}

/// Later releases may add fields, but may not lose or change any.
fn assert_keeps(found: &Value, stored: &Value, place: &str) {
    match stored.as_object() {
        Some(fields) => {
            for (name, field) in fields {
                assert_keeps(&found[name.as_str()], field, &format!("{place}.{name}"));
            }
        }
        None => assert_eq!(found, stored, "{place}"),
    }
}

fn replay_and_check(folder: &str) {
    for path in toml_files(folder) {
        let stored = Solution::load(path.with_extension("solution.json")).unwrap();
        let replayed = Problem::load(&path).unwrap().simulate(Some(&stored), &Options::default()).unwrap();
        assert_near(replayed.cost, stored.cost, 1e-6 * stored.cost.abs());
        assert!(replayed.feasible && replayed.inputs.len() == stored.inputs.len());
        let checked = Scratch::new().command("check -q --baseline").arg(repository(folder)).arg(&path).status();
        assert!(checked.unwrap().success(), "{}", path.display());
    }
}

#[test]
fn problems_solutions_and_baselines_of_format_1_still_open() {
    replay_and_check("tests/released/format-1");
}

#[test]
fn problems_solutions_and_baselines_of_8a36fb9_still_open() {
    replay_and_check("tests/released/8a36fb9/solutions");
}

#[test]
fn solutions_of_8a36fb9_are_read_whole() {
    let solved = toml_files("tests/released/8a36fb9/solutions").into_iter();
    let of_a_black_box = repository("tests/released/8a36fb9/journal/solution.json");
    for path in solved.map(|path| path.with_extension("solution.json")).chain([of_a_black_box.into()]) {
        let loaded = serde_json::to_value(Solution::load(&path).unwrap()).unwrap();
        assert_keeps(&loaded, &read_json(&path), &path.display().to_string());
    }
}

/// Inputs depend on where a search stops, and estimates depend on the inputs. A controller that has lost its memory misses
/// these tolerances on every sample.
fn assert_same_step(found: &Value, stored: &Value, sample: &str) {
    let context = format!("{sample}: {found} is not {stored}");
    let is_near = |found: &Value, stored: &Value, tolerance: f64| {
        found.as_f64().zip(stored.as_f64()).is_some_and(|(found, stored)| (found - stored).abs() <= tolerance)
    };
    for (table, tolerance) in [("inputs", 3e-3), ("estimate", 1e-3), ("spread", 1e-4)] {
        for (name, value) in stored[table].as_object().into_iter().flatten() {
            assert!(is_near(&found[table][name.as_str()], value, tolerance), "{context}");
        }
    }
    assert!(is_near(&found["cost"], &stored["cost"], 5e-3 * stored["cost"].as_f64().unwrap().abs()), "{context}");
    assert!(found["feasible"] == stored["feasible"] && found["rejected"] == stored["rejected"], "{context}");
}

#[test]
fn controllers_resume_from_the_state_files_of_8a36fb9() {
    for path in toml_files("tests/released/8a36fb9/controllers") {
        let (sample, record) = (path.display().to_string(), read_json(path.with_extension("json")));
        let last = record["before"].as_array().unwrap().last().unwrap();
        let after = record["after"].as_array().unwrap();
        let lines: Vec<&str> =
            std::iter::once(last).chain(after).map(|exchange| exchange["line"].as_str().unwrap()).collect();

        let scratch = Scratch::with(&std::fs::read_to_string(&path).unwrap());
        scratch.write("saved", std::fs::read(path.with_extension("state")).unwrap());
        let answers = converse_with(&scratch, "--state saved", &lines);

        // Only a controller that has resumed can repeat its last answer, down to the seconds that it took.
        assert_keeps(&answers[0], &last["answer"], &sample);
        // That release took the past of a delayed state as known, which was wrong. The first step does not yet read a past
        // that has been estimated, so it alone must agree.
        let compared = if sample.ends_with("delayed_state.toml") { 1 } else { after.len() };
        for (answer, exchange) in answers[1..].iter().zip(after).take(compared) {
            assert_same_step(answer, &exchange["answer"], &sample);
        }
    }
}

#[cfg(unix)]
#[test]
fn a_solve_resumes_from_the_journal_of_8a36fb9_and_asks_nothing_twice() {
    let stored =
        |name: &str| std::fs::read_to_string(repository(&format!("tests/released/8a36fb9/journal/{name}"))).unwrap();
    let scratch = Scratch::with(&stored("p.toml"));
    std::fs::create_dir(scratch.path("out")).unwrap();
    scratch.write("out/journal.jsonl", stored("journal.jsonl"));
    scratch.write("model.sh", stored("model.sh"));
    scratch.write("asked.txt", "");

    let resumed = scratch.run("solve p.toml --allow-external --resume --json -o out").exits(0);
    assert_near(resumed.number("variables.a"), 2.0, 1e-3);
    assert!(!resumed.err.contains("nothing to resume"), "{}", resumed.err);
    assert!(scratch.read("out/journal.jsonl").starts_with(&stored("journal.jsonl")));
    // A later search may ask new questions, but none that the journal answers.
    let answered = stored("asked.txt");
    for asked in scratch.read("asked.txt").lines() {
        assert!(!answered.lines().any(|line| line == asked), "a = {asked} was asked again");
    }
}
