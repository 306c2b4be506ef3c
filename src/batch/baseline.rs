//! Compares a fresh solution with a stored one, and tells a changed model from a solver that got worse.

use crate::error::{Error, ErrorKind, Result, brief};
use crate::halt::Stop;
use crate::optim::Effort;
use crate::output::{json, replace_all};
use crate::problem::{FORMAT, Override};
use crate::solution::{Comparison, Solution, StoredPlan, Verdict, read_json};
use crate::solve::{Options, Problem, Task};
use serde::{Deserialize, Serialize};
use std::path::Path;

/// A solution without the fields that change from run to run.
#[derive(Serialize, Deserialize)]
struct Baseline {
    format: u64,
    problem: String,
    feasible: bool,
    cost: f64,
    #[serde(flatten)]
    plan: StoredPlan,
}

#[derive(Clone, Copy)]
pub struct Tolerance {
    pub relative: f64,
    pub absolute: f64,
}

impl Tolerance {
    fn around(self, cost: f64) -> f64 {
        self.relative * cost.abs() + self.absolute
    }
}

fn state(feasible: bool, cost: f64) -> String {
    format!("{} at a cost of {}", if feasible { "feasible" } else { "infeasible" }, brief(cost))
}

/// Whether a stored plan breaks a constraint by more than a search now allows itself.
fn spends_a_large_tolerance(fresh: &Solution, replay: Option<&Solution>) -> bool {
    let is_spent =
        |(name, allowed): &(String, f64)| replay.is_some_and(|replay| replay.constraints[name].residual > *allowed);
    fresh.details.narrowed.iter().any(is_spent)
}

/// The stored plan on today's model, or else what it does differently there.
fn replay(
    problem: &Problem,
    baseline: &Baseline,
    path: &Path,
    tolerance: Tolerance,
    options: &Options,
) -> std::result::Result<Solution, String> {
    match problem.replay(Some((&baseline.plan, path)), options) {
        Err(error) => Err(format!("the stored plan no longer runs: {error}")),
        Ok(replay)
            if replay.feasible != baseline.feasible
                || (replay.cost - baseline.cost).abs() > tolerance.around(baseline.cost) =>
        {
            Err(format!(
                "the stored plan was {}, and is now {}",
                state(baseline.feasible, baseline.cost),
                state(replay.feasible, replay.cost)
            ))
        }
        Ok(replay) => Ok(replay),
    }
}

fn compare(
    problem: &Problem,
    solved: &Result<Solution>,
    baseline: &Baseline,
    replay: std::result::Result<&Solution, &String>,
    tolerance: Tolerance,
) -> (Verdict, String) {
    let (before, now) = (
        state(baseline.feasible, baseline.cost),
        solved.as_ref().map_or_else(ToString::to_string, |new| state(new.feasible, new.cost)),
    );
    if let Err(change) = replay {
        return (
            Verdict::ModelChanged,
            format!("the model changed: {change}; a fresh solve is {now}. If that is intended, run with --update"),
        );
    }
    let loss = match solved {
        Ok(new) if new.feasible == baseline.feasible => {
            f64::from(new.feasible) * problem.model().cost.sign * (new.cost - baseline.cost)
        }
        Ok(new) if new.feasible => f64::NEG_INFINITY,
        _ => f64::INFINITY,
    };
    if loss > tolerance.around(baseline.cost)
        && solved.as_ref().is_ok_and(|new| spends_a_large_tolerance(new, replay.ok()))
    {
        let message = format!(
            "the stored plan is {before} only by a tolerance that is large beside the quantity's range; \
                               a fresh solve is {now}. Keep that with --update"
        );
        (Verdict::Improved, message)
    } else if loss > tolerance.around(baseline.cost) {
        let stop = solved
            .as_ref()
            .map(|new| format!(" (stop: {}, after {} simulations)", new.stop.name(), new.simulations))
            .unwrap_or_default();
        (
            Verdict::SolverWorse,
            format!("the solver got worse: the stored plan is still {before}, but a fresh solve is {now}{stop}"),
        )
    } else if loss < -tolerance.around(baseline.cost) {
        (Verdict::Improved, format!("improved: it was {before}, and is now {now}; keep that with --update"))
    } else {
        (Verdict::Unchanged, format!("unchanged: {now}"))
    }
}

/// A baseline may come from a longer search than the default, so a worse result is sought again thoroughly.
fn solve(problem: &Problem, known: Option<(&Baseline, Tolerance)>, options: &Options) -> Result<Solution> {
    let (first, model) = (problem.solve(options)?, problem.model());
    let is_worse = |(baseline, tolerance): (&Baseline, Tolerance)| {
        baseline.feasible
            && (!first.feasible || model.cost.sign * (first.cost - baseline.cost) > tolerance.around(baseline.cost))
    };
    let has_more = || problem.strategy(Task::Solve { is_warm: false }).settings.effort != Effort::Thorough;
    let is_default = first.stop == Stop::Converged && model.settings.solver.effort.is_none();
    if !(is_default && known.is_some_and(is_worse) && has_more()) {
        return Ok(first);
    }
    problem.with(&[Override::new("solver.effort", "thorough")])?.solve(options)
}

fn update(solution: &Solution, path: &Path) -> Result<(Verdict, String)> {
    let now = state(solution.feasible, solution.cost);
    if !solution.feasible && read_json::<Baseline>(path).is_ok_and(|old| old.feasible) {
        return Ok((
            Verdict::Unsolved,
            format!(
                "not updated: the solve is {now}, and the baseline is feasible; delete {} to accept that",
                path.display()
            ),
        ));
    }
    let mut plan = solution.plan();
    plan.inputs.values_mut().for_each(|input| input.samples.clear());
    let baseline = Baseline {
        format: FORMAT,
        problem: solution.problem.clone(),
        feasible: solution.feasible,
        cost: solution.cost,
        plan,
    };
    replace_all(
        path.parent().unwrap_or(Path::new(".")),
        &[(&path.file_name().unwrap_or_default().to_string_lossy(), json(&baseline).into())],
    )?;
    Ok((Verdict::Updated, format!("updated: {now}")))
}

/// Checks one problem against the baseline at `path`, or with no `tolerance`, rewrites that. The fresh solution
/// goes to `out`. `None` if interrupted.
pub fn check_problem(
    name: &str,
    problem: Result<Problem>,
    (path, out): (&Path, Option<&Path>),
    tolerance: Option<Tolerance>,
    options: &Options,
) -> Result<Option<Comparison>> {
    let (began, options) = (std::time::Instant::now(), &Options { is_brief: out.is_none(), ..options.clone() });
    let (mut cost, mut baseline_cost) = (None, None);
    let judged = problem.and_then(|problem| {
        if tolerance.is_some() && !path.exists() {
            return Ok((
                Verdict::Missing,
                format!("the baseline {} is missing; create it with --update", path.display()),
            ));
        }
        let baseline: Option<Baseline> = tolerance.map(|_| read_json(path)).transpose()?;
        let solved = solve(&problem, baseline.as_ref().zip(tolerance), options);
        out.zip(solved.as_ref().ok()).map_or(Ok(()), |(folder, solution)| solution.write(folder))?;
        (cost, baseline_cost) =
            (solved.as_ref().ok().map(|solution| solution.cost), baseline.as_ref().map(|baseline| baseline.cost));
        match (baseline.zip(tolerance), solved) {
            (_, Ok(solution)) if solution.stop == Stop::Interrupted => Err(Error::simulation("interrupted")),
            (_, Err(error)) if error.kind() != ErrorKind::Simulation => Err(error),
            (Some((baseline, tolerance)), solved) => Ok(compare(
                &problem,
                &solved,
                &baseline,
                replay(&problem, &baseline, path, tolerance, options).as_ref(),
                tolerance,
            )),
            (None, solved) => update(&solved?, path),
        }
    });
    let seconds = began.elapsed().as_secs_f64();
    let (verdict, message) = match judged {
        Ok((Verdict::ModelChanged, _)) if options.halt(began, None).reason().is_some() => return Ok(None),
        Err(error) if error.kind() == ErrorKind::Write => return Err(error),
        Err(_) if options.halt(began, None).reason().is_some() => return Ok(None),
        Err(error) => {
            (if error.kind() == ErrorKind::Invalid { Verdict::Invalid } else { Verdict::Unsolved }, error.to_string())
        }
        Ok(judged) => judged,
    };
    Ok(Some(Comparison { problem: name.into(), verdict, message, cost, baseline_cost, seconds }))
}
