//! Small problems whose first lines state the right answer: the command, its exit code, results and messages.

use crate::support::{Scratch, assert_near, toml_files};

fn run_folder(folder: &str) {
    for path in toml_files(&format!("tests/cases/{folder}")) {
        let text = std::fs::read_to_string(&path).unwrap();
        println!("{}", path.display());
        let header = |key: &'static str| {
            text.lines().filter_map(move |line| line.strip_prefix("# ")?.strip_prefix(key)?.strip_prefix(": "))
        };
        let scratch = Scratch::with(&text);
        for table in std::fs::read_dir(path.parent().unwrap()).unwrap().map(|entry| entry.unwrap().path()) {
            if table.extension().is_some_and(|extension| extension == "csv") {
                scratch.write(table.file_name().unwrap().to_str().unwrap(), std::fs::read(&table).unwrap());
            }
        }
        let run = scratch.run(&format!("{} p.toml --json", header("run").next().unwrap()));
        assert!(
            header("exit").next().unwrap_or("0").split(" or ").any(|code| code == run.code.to_string()),
            "exit {}: {}",
            run.code,
            run.err
        );
        for words in header("says") {
            assert!(run.err.to_lowercase().contains(&words.to_lowercase()), "{words:?} is not in: {}", run.err);
        }
        for (field, wanted) in header("expect").map(|line| line.split_once(" = ").unwrap()) {
            match wanted.split_once(" +- ") {
                Some((value, tolerance)) => {
                    assert_near(run.number(field), value.parse().unwrap(), tolerance.parse().unwrap())
                }
                None => assert_eq!(run.field(field).to_string().replace(".0", ""), wanted.replace(' ', "")),
            }
        }
    }
}

#[test]
fn core_cases_are_right() {
    run_folder("core");
}

#[test]
fn dynamics_cases_are_right() {
    run_folder("dynamics");
}

#[test]
fn contact_cases_are_right() {
    run_folder("contact");
}

#[test]
fn status_cases_are_right() {
    run_folder("status");
}

#[test]
fn search_cases_are_right() {
    run_folder("search");
}

#[test]
fn mpc_cases_are_right() {
    run_folder("mpc");
}

#[test]
fn trust_cases_are_right() {
    run_folder("trust");
}

#[test]
fn large_cases_are_right() {
    run_folder("large");
}

#[test]
fn language_cases_are_right() {
    run_folder("language");
}

#[test]
fn plant_cases_are_right() {
    run_folder("plant");
}

#[test]
fn uncertain_cases_are_right() {
    run_folder("uncertain");
}
