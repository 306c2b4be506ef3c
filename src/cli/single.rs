//! `solve`, `simulate` and `mpc`: one problem in, one folder of results out.

use super::arguments::{Common, Mpc, Search, Simulate, Solve};
use super::{Exit, terminal};
use crate::error::{Error, ErrorKind, Result, brief};
use crate::halt::Stop;
use crate::model::Role;
use crate::optim::Progress;
use crate::output::{closed_loop_summary, json, prepare_folder, replace_all, summary, write_closed_loop};
use crate::problem::FORMAT;
use crate::solution::{ClosedLoop, Solution, read_json};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

fn exit(was_interrupted: bool, is_good: bool) -> Exit {
    match (was_interrupted, is_good) {
        (true, _) => Exit::Interrupted,
        (_, true) => Exit::Success,
        _ => Exit::Infeasible,
    }
}

/// A script that asked for JSON gets some even when there is no result.
fn or_json_error<T>(outcome: Result<T>, name: &str, common: &Common) -> Result<T> {
    if let Some(error) = outcome.as_ref().err().filter(|error| common.json && error.kind() == ErrorKind::Simulation) {
        terminal::print(&json(
            &serde_json::json!({ "format": FORMAT, "problem": name, "feasible": false, "error": error.to_string() }),
        ))?;
    }
    outcome
}

/// A feasible plan that a search paid for is not overwritten by a mere simulation, or by a search that fell short.
fn keep_earlier_plan(new: &Solution, folder: &Path) -> Result<()> {
    let path = folder.join("solution.json");
    let is_whole =
        |solution: &Solution| solution.feasible && !matches!(solution.stop, Stop::Simulated | Stop::Interrupted);
    if !is_whole(new)
        && Solution::load(&path)
            .is_ok_and(|old| is_whole(&old) && (&old.inputs, &old.variables) != (&new.inputs, &new.variables))
    {
        replace_all(
            folder,
            &[("solution.previous.json", std::fs::read(&path).map_err(|cause| Error::write(&path, cause))?)],
        )?;
        terminal::note(&format!(
            "note: the earlier solution is kept as {}\n",
            folder.join("solution.previous.json").display()
        ));
    }
    Ok(())
}

/// Nor is a whole closed loop lost to one that was interrupted.
fn keep_earlier_loop(new: &ClosedLoop, folder: &Path) -> Result<()> {
    let read = |name: &str| std::fs::read(folder.join(name)).ok();
    let is_whole =
        |text: Vec<u8>| serde_json::from_slice(&text).is_ok_and(|old: serde_json::Value| old["interrupted"] == false);
    if new.interrupted && read("mpc.json").is_some_and(is_whole) {
        let files = ["mpc.json", "closed_loop.csv", "steps.csv", "predictions.csv"]
            .into_iter()
            .filter_map(|name| Some((name, read(name)?)));
        replace_all(&folder.join("previous"), &files.collect::<Vec<_>>())?;
        terminal::note(&format!("note: the earlier run is kept in {}\n", folder.join("previous").display()));
    }
    Ok(())
}

/// The result is printed even if it cannot be written.
fn deliver(solution: &Solution, folder: &Path, common: &Common) -> Result<()> {
    let written = keep_earlier_plan(solution, folder).and_then(|()| solution.write(folder));
    terminal::warn(&solution.warnings);
    let place = if written.is_ok() { format!("Results are in {}\n", folder.display()) } else { String::new() };
    common
        .present(
            || solution.to_json(),
            &(summary(solution) + &place),
            !solution.feasible && solution.stop != Stop::Simulated,
        )
        .and(written)
}

pub fn solve(
    Solve { problem, resume, output, search, common }: &Solve,
    is_fit: bool,
    interrupt: &Arc<AtomicBool>,
) -> Result<Exit> {
    let (problem, mut options) = (common.load(problem, search, Role::OpenLoop)?, common.options(search, interrupt)?);
    if is_fit && problem.model().estimation.data.is_none() {
        return Err(Error::in_file(
            &problem.document.path,
            "there is nothing to fit: name a log in [data], or use `solve`",
        ));
    } else if *resume && problem.model().external.is_none() {
        return Err(Error::invalid(
            "--resume reuses an external model's answers, and this problem has none; to go on from a result, use --warm-start",
        ));
    }
    let folder = output.folder(problem.name());
    prepare_folder(&folder)?;
    options.journal = Some((folder.join("journal.jsonl"), *resume));
    let (bar, sign) = (
        common.progress(problem.model().settings.solver.max_simulations.map(|most| most.0), "simulations"),
        problem.model().cost.sign,
    );
    let (is_shown, mut shown) = (!bar.is_hidden(), None);
    let solved = problem.solve_observed(&options, &mut |progress: &Progress| {
        if is_shown {
            bar.set_position(progress.simulations);
            if let Some((cost, is_feasible)) = progress.best.filter(|&best| shown.replace(best) != Some(best)) {
                bar.set_message(format!(
                    "{} cost {}",
                    if is_feasible { "feasible," } else { "not yet feasible," },
                    brief(sign * cost)
                ));
            }
        }
    });
    drop(bar);
    let solution = or_json_error(solved, problem.name(), common)?;
    deliver(&solution, &folder, common).map(|()| exit(solution.stop == Stop::Interrupted, solution.feasible))
}

pub fn simulate(Simulate { problem, plan, output, common }: &Simulate, interrupt: &Arc<AtomicBool>) -> Result<Exit> {
    let (problem, options) =
        (common.load(problem, &Search::default(), Role::OpenLoop)?, common.options(&Search::default(), interrupt)?);
    let stored = plan.as_deref().map(read_json).transpose()?;
    let folder = output.folder(problem.name());
    prepare_folder(&folder)?;
    let solution =
        or_json_error(problem.replay(stored.as_ref().zip(plan.as_deref()), &options), problem.name(), common)?;
    deliver(&solution, &folder, common).map(|()| Exit::Success)
}

pub fn mpc(Mpc { problem, cold, output, search, common }: &Mpc, interrupt: &Arc<AtomicBool>) -> Result<Exit> {
    let (problem, options) = (common.load(problem, search, Role::Controller)?, common.options(search, interrupt)?);
    let folder = output.folder(problem.name());
    prepare_folder(&folder)?;
    let bar = common.progress(Some(1), "steps");
    let ran = crate::mpc::closed_loop(&problem, &options, *cold, &mut |done, most, first| {
        if !bar.is_hidden() && done <= 1 {
            bar.set_message(
                first.map(|first| format!("first step: {} simulations", first.simulations)).unwrap_or_default(),
            );
        }
        bar.update(|state| {
            state.set_len(most as u64);
            state.set_pos(done as u64);
        })
    });
    drop(bar);
    let run = or_json_error(ran, problem.name(), common)?;
    let written = keep_earlier_loop(&run, &folder).and_then(|()| write_closed_loop(&run, &folder));
    terminal::warn(&run.warnings);
    let place = if written.is_ok() { format!("Results are in {}\n", folder.display()) } else { String::new() };
    common.present(|| json(&run), &(closed_loop_summary(&run) + &place), !run.feasible).and(written)?;
    Ok(exit(run.interrupted, run.feasible))
}
