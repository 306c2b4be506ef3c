//! Black-box models. The program and the FMUs are built from `tests/fixtures` by `rustc`.

use crate::support::{Run, Scratch, assert_near, repository};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

const OPTIMUM: f64 = 2.972_277;

/// Under emulation there is no compiler, and `.ci/platforms` has built them beforehand.
pub fn compile(name: &str, kind: &str) -> PathBuf {
    use std::env::consts::{DLL_PREFIX, DLL_SUFFIX, EXE_SUFFIX};
    let (prefix, suffix) = if kind == "bin" { ("", EXE_SUFFIX) } else { (DLL_PREFIX, DLL_SUFFIX) };
    if let Some(folder) = std::env::var_os("NMPC_MADS_FIXTURES") {
        return Path::new(&folder).join(format!("{prefix}{name}{suffix}"));
    }
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}{suffix}", std::process::id()));
    let source = repository(&format!("tests/fixtures/{name}.rs"));
    assert!(
        Command::new("rustc")
            .args(["--edition=2024", "-O", "-Cstrip=symbols", "--crate-type", kind, &source, "-o"])
            .arg(&built)
            .status()
            .unwrap()
            .success()
    );
    built
}

pub static WORKER: LazyLock<PathBuf> = LazyLock::new(|| compile("worker", "bin"));
static LIBRARY: LazyLock<Vec<u8>> = LazyLock::new(|| std::fs::read(compile("oscillator", "cdylib")).unwrap());

fn problem(model: &str) -> Scratch {
    let text = std::fs::read_to_string(repository("problems/external/van_der_pol.toml")).unwrap();
    Scratch::with(&text.replace(r#"command = ["python3", "van_der_pol.py"]"#, model))
}

/// The worker's arguments are the digits that it keeps, and the fault that it has where the last input exceeds 0.3.
pub fn command(digits: u32, fault: &str) -> Scratch {
    problem(&format!(
        "command = ['{}', '{digits}', '{fault}']\ntimeout = {}",
        WORKER.display(),
        if fault == "hang" { 0.5 } else { 60.0 }
    ))
}

/// `edit` changes the description, and `mode` is read by the FMU from its resources.
pub fn fmu(version: u32, mode: &str, edit: (&str, &str)) -> Scratch {
    packed((&format!("oscillator{version}"), &LIBRARY), version, mode, edit)
}

pub fn packed((name, library): (&str, &[u8]), version: u32, mode: &str, edit: (&str, &str)) -> Scratch {
    use std::env::consts::{ARCH, DLL_EXTENSION, OS};
    let scratch = problem("fmu = 'm.fmu'");
    let xml =
        std::fs::read_to_string(repository(&format!("tests/fixtures/{name}.xml"))).unwrap().replace(edit.0, edit.1);
    let system = OS.replace("macos", "darwin");
    let binary = format!(
        "binaries/{}/oscillator.{DLL_EXTENSION}",
        if version == 2 { format!("{}64", system.replace("windows", "win")) } else { format!("{ARCH}-{system}") }
    );
    let resource = if mode == "escape" { "../escaped" } else { "resources/mode.txt" };
    let mut archive = zip::ZipWriter::new(std::fs::File::create(scratch.path("m.fmu")).unwrap());
    for (name, contents) in [("modelDescription.xml", xml.as_bytes()), (&binary, library), (resource, mode.as_bytes())]
    {
        archive
            .start_file(
                name,
                zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored),
            )
            .unwrap();
        archive.write_all(contents).unwrap();
    }
    archive.finish().unwrap();
    scratch
}

pub fn solve(scratch: &Scratch, flags: &str) -> Run {
    scratch.run(&format!("solve p.toml --json --allow-external {flags}"))
}

/// The process of each request that the workers have had, and a digest of the request.
fn requests(scratch: &Scratch) -> Vec<(String, String)> {
    let log = std::fs::read_to_string(scratch.path("requests.log")).unwrap_or_default();
    log.lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(process, request)| (process.into(), request.into()))
        .collect()
}

/// A worker keeps its log open, and Windows then refuses to open that for one program alone.
#[cfg(windows)]
fn assert_no_worker_is_left(scratch: &Scratch) {
    use std::os::windows::fs::OpenOptionsExt;
    std::fs::File::options().read(true).share_mode(0).open(scratch.path("requests.log")).unwrap();
}

#[cfg(unix)]
fn assert_no_worker_is_left(scratch: &Scratch) {
    let is_running = |process: &str| {
        std::fs::read_to_string(format!("/proc/{process}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
    };
    assert!(!requests(scratch).iter().any(|(process, _)| is_running(process)));
}

#[test]
fn van_der_pol_is_solved_in_few_simulations_through_every_interface() {
    for (scratch, gap) in
        [(command(17, ""), 1e-3), (fmu(2, "", ("", "")), 1e-3), (fmu(3, "", ("", "")), 1e-3), (command(6, ""), 1e-2)]
    {
        let run = solve(&scratch, "").exits(0);
        assert_near(run.number("cost"), OPTIMUM, gap * OPTIMUM);
        assert!(
            run.number("simulations") < 1000.0
                && run.field("stop") == "converged"
                && run.number("failed_simulations") == 0.0,
            "{}",
            run.out
        );
        assert!(requests(&scratch).len() as f64 <= run.number("simulations"), "no simulation may go uncounted");
        assert!(scratch.read("results/p/trajectory.csv").starts_with("scenario,t,x1,x2,u,running_cost"));
    }
}

#[test]
fn nothing_external_runs_without_permission() {
    let scratch = command(17, "");
    for line in ["solve p.toml", "simulate p.toml", "batch p.toml", "check p.toml --baseline b --update"] {
        scratch.run(line).exits(2).says("--allow-external");
    }
    scratch.run("validate p.toml --allow-external").exits(0).says("was not run");
    scratch.run("mpc p.toml --allow-external").exits(2).says("[mpc.external]");
    scratch.run("solve p.toml --allow-external --set external.inputs.u=-x1").exits(2).says("in advance");
    scratch.run("solve p.toml --allow-external --set solver.shooting=2").exits(2).says("cannot be combined");
    assert!(requests(&scratch).is_empty());
    problem("command = ['./absent']").run("solve p.toml --allow-external").exits(2).says("cannot start");
}

#[test]
fn a_fault_costs_one_point_and_keeps_the_last_words() {
    let faults = [
        ("crash", "ended without answering"),
        ("garbage", "not a JSON object"),
        ("nan", "NaN"),
        ("short", "values for"),
        ("hang", "timeout"),
        ("error", "too hot"),
    ];
    for (fault, cause) in faults {
        let scratch = command(17, fault);
        let failed = scratch.run("simulate p.toml --allow-external").exits(3).says(cause);
        assert!(fault == "error" || failed.err.contains("about to fail"), "{}", failed.err);
        let run =
            solve(&scratch, "--set inputs.u.intervals=3 --set constraints.path.floor=x1>=-5 --max-simulations 40")
                .exits(0);
        assert!(run.number("failed_simulations") >= 1.0 && run.number("cost") < 6.0, "{fault}");
        assert_no_worker_is_left(&scratch);
    }
}

#[test]
fn a_journal_whose_last_line_was_cut_short_is_resumed() {
    let (whole, scratch) = (solve(&command(17, ""), "").exits(0), command(17, ""));
    // With one worker, since two can lose a line of their log on Windows.
    solve(&scratch, "--threads 1").exits(0);
    let (journal, asked) = (scratch.read("results/p/journal.jsonl"), requests(&scratch).len());
    let kept = &journal[..journal.match_indices('\n').nth(50).unwrap().0 + 20];
    scratch.write("results/p/journal.jsonl", kept);
    assert_eq!(solve(&scratch, "--resume --threads 1").exits(0).field("inputs"), whole.field("inputs"));
    assert_eq!(requests(&scratch).len(), 2 * asked - 50);
    let resumed = scratch.read("results/p/journal.jsonl");
    assert!(resumed.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    assert_eq!(resumed.lines().count(), journal.lines().count());
}

#[cfg(unix)]
#[test]
fn a_killed_run_resumes_to_the_same_answer_without_repeating_itself() {
    let (whole, scratch) = (solve(&command(17, ""), "--threads 1").exits(0), command(17, "slow"));
    let line = "solve p.toml --json --allow-external --threads 2";
    scratch.signal(line, "INT", || requests(&scratch).len() > 40).exits(130);
    assert_no_worker_is_left(&scratch);
    scratch.signal(&format!("{line} --resume"), "KILL", || requests(&scratch).len() > 110).exits(-1);
    let resumed = solve(&scratch, "--resume --threads 3").exits(0);
    for field in ["cost", "inputs", "simulations"] {
        assert_eq!(resumed.field(field), whole.field(field));
    }
    // Only what the two workers had in hand at each of the two stops is asked again.
    let asked: Vec<String> = requests(&scratch).into_iter().map(|request| request.1).collect();
    assert!(asked.len() - asked.iter().collect::<std::collections::HashSet<_>>().len() <= 4);
    assert_no_worker_is_left(&scratch);
    solve(&scratch, "--resume --set external.parameters.mu=2").exits(2).says("has changed");
}

#[test]
fn an_fmu_is_described_without_running_and_its_faults_are_named() {
    fmu(3, "crash", ("", "")).run("validate p.toml").exits(0).says("mu: parameter, fixed Float64, start 1");
    let validate = |edit: (&str, &str), flags: &str| fmu(2, "", edit).run(&format!("validate p.toml {flags}")).exits(2);
    validate(("", ""), "--set external.outputs=['x1','x2','x33']").says("no variable `x33`");
    validate(("", ""), "--set external.inputs.mu=t").says("fixed parameter");
    validate(("CoSimulation", "ScheduledExecution"), "").says("neither co-simulation nor model exchange");
    validate(("modelIdentifier=\"oscillator", "modelIdentifier=\"other"), "").says("no binary for this platform");
    validate(("fmiVersion=\"2.0", "fmiVersion=\"1.0"), "").says("version is 1.0");
    solve(&fmu(2, "escape", ("", "")), "").exits(2).says("outside its own folder");
    let rigid = fmu(2, "", ("StepSize=\"true", "StepSize=\"false"));
    rigid.run("simulate p.toml --allow-external").exits(0);
    rigid.run("simulate p.toml --allow-external --set inputs.u.intervals=7").exits(2).says("cannot vary its step size");
}

#[test]
fn an_fmu_that_crashes_errs_or_cannot_be_reset_does_not_stop_the_solver() {
    let few = "--set inputs.u.intervals=3 --set constraints.path.floor=x1>=-5 --max-simulations 40";
    for (version, mode, cause) in
        [(2, "crash", if cfg!(unix) { "signal" } else { "exit code" }), (3, "error", "input too high")]
    {
        let scratch = fmu(version, mode, ("", ""));
        scratch.run("simulate p.toml --allow-external").exits(3).says(cause);
        assert!(solve(&scratch, few).exits(0).number("failed_simulations") >= 1.0);
    }
    let once = fmu(2, "no reset", ("<CoSimulation", "<CoSimulation canBeInstantiatedOnlyOncePerProcess=\"true\""));
    assert_eq!(solve(&once, few).exits(0).field("inputs"), solve(&fmu(2, "", ("", "")), few).field("inputs"));
}

#[test]
fn feedback_through_an_fmu_is_sampled_every_step() {
    let shared = "time.end = 3\nstates.sum = 0\ndynamics.sum = 'x2'\ncost.running = 'x2^2 + u^2'\n";
    let scratch = fmu(3, "", ("", ""));
    let law = "inputs.u = { kind = 'feedback', law = '-2 * x1 - sum' }\nexternal = { fmu = 'm.fmu', inputs.u = 'u', outputs = ['x1', 'x2'], step = 0.01 }";
    scratch.write("p.toml", format!("{shared}{law}"));
    // The same loop with the oscillator in the file, and the sampling done by an event.
    let own = "states.x1 = 0\nstates.x2 = 1\nstates.u = 0\ndynamics.x1 = '(1 - x2^2) * x1 - x2 + u'\ndynamics.x2 = 'x1'\ndynamics.u = 0\n\
               events.sample = { when = 't % 0.01 < 0.005', set.u = '-2 * x1 - sum' }";
    scratch.write("own.toml", format!("{shared}{own}"));
    assert_near(
        scratch.run("simulate p.toml --json --allow-external").exits(0).number("cost"),
        scratch.run("simulate own.toml --json").exits(0).number("cost"),
        2e-4,
    );
}

#[test]
fn an_fmu_can_be_the_plant() {
    let scratch = fmu(2, "", ("", ""));
    let text = std::fs::read_to_string(repository("problems/van_der_pol.toml"))
        .unwrap()
        .replace("(1 - x2^2)", "mu * (1 - x2^2)");
    let text = text.replace("x1 >= -0.4", "x1 >= -2") + "[constants]\nmu = 1\n[mpc]\nsteps = 12\nplant.mu = 1.3\n";
    scratch.write("own.toml", &text);
    scratch.write("p.toml", text + "external = { fmu = 'm.fmu', inputs.u = 'u', parameters.mu = 'mu', outputs = ['x1', 'x2'], step = 0.005 }");
    scratch.run("mpc p.toml").exits(2).says("--allow-external");
    let (outside, own) =
        (scratch.run("mpc p.toml --json --allow-external").exits(0), scratch.run("mpc own.toml --json").exits(0));
    assert_near(outside.number("cost"), own.number("cost"), 1e-3);
    assert_near(outside.number("final_state.x2"), own.number("final_state.x2"), 1e-3);
}

#[test]
fn model_exchange_can_be_chosen_and_follows_discards_and_nominals() {
    let library = std::fs::read(compile("tank", "cdylib")).unwrap();
    let simulate = |edit: (&str, &str), end: f64, keys: &str| {
        let (scratch, model) = (packed(("tank", &library), 2, "", edit), "fmu = 'm.fmu', outputs = ['level']");
        scratch.write(
            "p.toml",
            format!("time.end = {end}\ncost.terminal = '1e12 * level'\nexternal = {{ {model}{keys} }}"),
        );
        scratch.run("simulate p.toml --json --allow-external")
    };
    let (whole, exchange) = (("", ""), ", interface = 'model-exchange', step = 1");
    assert_near(simulate(whole, 0.5, "").exits(0).number("cost"), 1.0, 1e-12);
    assert_near(simulate(whole, 0.5, exchange).exits(0).number("cost") / (-10f64).exp(), 1.0, 1e-6);
    // The fixed step of its co-simulation does not apply.
    let uneven = simulate(whole, 0.3, ", interface = 'model-exchange'").exits(0);
    assert_near(uneven.number("cost") / (-6f64).exp(), 1.0, 1e-6);
    simulate(whole, 4.0, exchange).exits(3).says("past t = 3").says("fmi2GetDerivatives returned Discard");
    simulate(("<ModelExchange", "<Other"), 1.0, exchange).exits(2).says("it has only co-simulation");
    simulate(("<CoSimulation", "<Other"), 1.0, ", interface = 'co-simulation'").exits(2).says("only model exchange");
    problem("command = ['model']\ninterface = 'model-exchange'").run("validate p.toml").exits(2).says("only an `fmu`");
}
