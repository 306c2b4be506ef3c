//! What the Python package and the C library need beyond the public API. Each function does what the command of its name does.

use crate::batch::Campaign;
use crate::error::{Error, Result};
use crate::model::Role;
use crate::mpc::{Controller, Line, closed_loop};
use crate::optim::Progress;
use crate::output::{self, Annotations, column_heading};
use crate::problem::{Document, Function, Key, Override};
use crate::solution::{ClosedLoop, Solution, Trajectories};
use crate::solve::{Options, Problem};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use crate::batch::{Draw, Recipe, Sweep};
pub use crate::export::{Causality, Manifest, Variable, variables};
pub use crate::mpc::{InOrder, Port, Ports};
pub use crate::output::BatchFiles;
pub use crate::problem::{Arrays, Simulate};
pub use toml;

pub enum Origin {
    File(PathBuf),
    /// Values shaped like a file's, and a path that names them and that their own paths are relative to.
    Table(toml::Table, PathBuf),
    /// The text of a file, and such a path.
    Text(String, PathBuf),
}

/// A function, and whether it takes several points in one call.
pub type Simulator = (Simulate, bool);

/// Text is read as the value of `--set` is.
fn overrides(changes: Vec<(String, toml::Value)>) -> Vec<Override> {
    let change = |(key, value): (String, toml::Value)| match value {
        toml::Value::String(text) => Override::new(&key, &text),
        value => Override { key, value },
    };
    changes.into_iter().map(change).collect()
}

/// A problem that only a controller can use is kept for that.
pub fn open(origin: Origin, changes: Vec<(String, toml::Value)>, simulator: Option<Simulator>) -> Result<Problem> {
    let mut document = match origin {
        Origin::File(path) => Document::load(&path)?,
        Origin::Table(table, path) => Document::of_table(table, &path),
        Origin::Text(text, path) => Document::parse(&text, &path)?,
    };
    overrides(changes).iter().try_for_each(|change| document.apply(change))?;
    if simulator.is_some() && !document.table.contains_key("external") {
        return Err(
            document.error(&Key::default(), "a simulator needs an [external] table, for its inputs and outputs")
        );
    }
    document.simulator =
        simulator.map(|(call, is_batched)| Function { call, is_batched, made: std::time::SystemTime::now() });
    let document = Arc::new(document);
    Problem::build(document.clone(), Role::OpenLoop)
        .or_else(|error| Problem::build(document, Role::Controller).map_err(|_| error))
}

pub fn changed(problem: &Problem, changes: Vec<(String, toml::Value)>) -> Result<Problem> {
    problem.with(&overrides(changes))
}

/// `host` is the `nmpc-mads` command, for an FMU.
pub fn with_host(options: Options, host: Option<PathBuf>) -> Options {
    Options { host, ..options }
}

/// How far some work has come, for another thread to show.
#[derive(Default)]
pub struct ProgressCallback {
    done: AtomicU64,
    total: AtomicU64,
    /// The bits of the best feasible cost, inverted so that 0 stands for none.
    cost: AtomicU64,
}

impl ProgressCallback {
    /// The work done, all of it or else 0, and the best feasible cost.
    pub fn read(&self) -> (u64, u64, Option<f64>) {
        let [done, total, cost] = [&self.done, &self.total, &self.cost].map(|own| own.load(Ordering::Relaxed));
        (done, total, (cost != 0).then(|| f64::from_bits(!cost)))
    }

    fn note(&self, done: u64, total: u64) {
        self.done.store(done, Ordering::Relaxed);
        self.total.store(total, Ordering::Relaxed);
    }
}

/// The signals of some scenarios: their names, and each scenario's rows of them, end to end.
pub type Signals = (Vec<String>, Vec<(String, Vec<f64>)>);

/// A result that can be shown and written.
pub enum RunOutcome {
    Solution(Box<Solution>),
    Loop(Box<ClosedLoop>),
}

fn signals(trajectories: &Trajectories) -> Signals {
    let names: Vec<String> = ["t".into()].into_iter().chain(trajectories.columns.iter().map(column_heading)).collect();
    let flat = |rows: &[Vec<f64>]| rows.iter().flat_map(|row| &row[..names.len()]).copied().collect();
    let scenarios = trajectories.rows.iter().map(|(name, rows)| (name.clone(), flat(rows))).collect();
    (names, scenarios)
}

impl RunOutcome {
    pub fn json(&self) -> String {
        match self {
            RunOutcome::Solution(solution) => solution.to_json(),
            RunOutcome::Loop(run) => output::json(run),
        }
    }

    pub fn summary(&self) -> String {
        match self {
            RunOutcome::Solution(solution) => output::summary(solution),
            RunOutcome::Loop(run) => output::closed_loop_summary(run),
        }
    }

    pub fn report(&self) -> String {
        match self {
            RunOutcome::Solution(solution) => output::solution_report(solution),
            RunOutcome::Loop(run) => output::closed_loop_report(run),
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        match self {
            RunOutcome::Solution(solution) => solution.write(folder),
            RunOutcome::Loop(run) => output::write_closed_loop(run, folder),
        }
    }

    pub fn signals(&self) -> Signals {
        match self {
            RunOutcome::Solution(solution) => signals(&solution.details.trajectories),
            RunOutcome::Loop(run) => signals(&output::with_estimates(run)),
        }
    }

    /// The units and limits of the signals, as JSON.
    pub fn annotations(&self) -> String {
        match self {
            RunOutcome::Solution(solution) => Annotations::of(&solution.details.trajectories).to_json(),
            RunOutcome::Loop(run) => Annotations::of(&run.trajectories).to_json(),
        }
    }

    /// A solution's history, or a loop's steps or its predictions.
    pub fn csv(&self, name: &str) -> Vec<u8> {
        match self {
            RunOutcome::Solution(solution) => output::history_csv(solution),
            RunOutcome::Loop(run) if name == "steps" => output::steps_csv(run),
            RunOutcome::Loop(run) => output::predictions_csv(&run.predictions),
        }
    }
}

pub fn solve(problem: &Problem, options: &Options, on_progress: &ProgressCallback) -> Result<RunOutcome> {
    solution(problem, options, on_progress).map(|solution| RunOutcome::Solution(solution.into()))
}

pub fn solution(problem: &Problem, options: &Options, on_progress: &ProgressCallback) -> Result<Solution> {
    let (model, problem) = (problem.model(), problem.in_role(Role::OpenLoop)?);
    let observer = &mut |progress: &Progress| {
        on_progress.note(progress.simulations, model.settings.solver.max_simulations.map_or(0, |most| most.0));
        let cost = progress.best.filter(|best| best.1).map(|best| model.cost.sign * best.0);
        on_progress.cost.store(cost.map_or(0, |cost| !cost.to_bits()), Ordering::Relaxed);
    };
    problem.solve_observed(options, observer)
}

pub fn simulate(problem: &Problem, plan: Option<&Solution>, options: &Options) -> Result<RunOutcome> {
    problem.in_role(Role::OpenLoop)?.simulate(plan, options).map(|solution| RunOutcome::Solution(solution.into()))
}

pub fn mpc(problem: &Problem, options: &Options, cold: bool, on_progress: &ProgressCallback) -> Result<RunOutcome> {
    let observer = &mut |done: usize, most: usize, _: Option<&Progress>| on_progress.note(done as u64, most as u64);
    closed_loop(problem, options, cold, observer).map(|run| RunOutcome::Loop(run.into()))
}

/// One line of `control`, and its answer.
pub fn step(controller: &mut Controller, line: Value) -> Result<crate::ControlStep> {
    controller.answer_line(Line::of(line)?, &mut |_| {}).cloned()
}

/// The names of the states and of the sensors, in the file's order.
pub fn reading_names(controller: &Controller) -> [Vec<String>; 2] {
    let model = controller.problem.model();
    let states = model.written_states().iter().map(|state| state.name.clone());
    [states.collect(), model.estimation.sensors.iter().map(|sensor| sensor.name.clone()).collect()]
}

pub fn warnings(problem: &Problem) -> Vec<String> {
    problem.warnings()
}

pub fn sweep(key: String, values: Vec<toml::Value>) -> Result<Sweep> {
    let text = |value: toml::Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    match values.is_empty() {
        true => Err(Error::invalid(format!("the sweep of `{key}` has no values"))),
        false => Ok(Sweep { key, values: values.into_iter().map(text).collect() }),
    }
}

/// What was written to the folder, and the warnings. `None` if it was interrupted.
pub fn batch(
    problem: &Problem,
    recipe: &Recipe,
    folder: &Path,
    plan: Option<&Solution>,
    options: &Options,
    on_progress: &ProgressCallback,
) -> Result<Option<(BatchFiles, Vec<String>)>> {
    let (problems, mut warnings) = (vec![(problem.document.path.clone(), problem.in_role(Role::OpenLoop))], Vec::new());
    let cases = recipe.cases(&problems, problem.model().settings.solver.seed(), &mut warnings)?;
    let mut campaign =
        Campaign::new(problems, cases, plan.map(|plan| (plan.plan(), "the plan".into())), options, folder)?;
    let missing = campaign.missing(None);
    on_progress.note(0, missing.len() as u64);
    campaign.run(&missing, &|| _ = on_progress.done.fetch_add(1, Ordering::Relaxed))?;
    if !campaign.missing(None).is_empty() {
        return Ok(None);
    }
    let summary = campaign.summary(None);

    warnings.extend_from_slice(summary.warnings);
    Ok(Some((output::write_batch(&summary, folder)?, warnings)))
}
