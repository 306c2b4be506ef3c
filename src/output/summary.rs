//! A result in a few lines of plain words.

use crate::error::brief;
use crate::halt::Stop;
use crate::problem::Barrier;
use crate::solution::{
    BatchSummary, ClosedLoop, ConstraintResult, Optimality, Solution, Status, StrategySummary, Unconfirmed,
};
use indexmap::IndexMap;

const CUT_SHORT: &str = "The search was cut short: give it a larger budget, or go on with --warm-start.\n";

/// What is known of a feasible answer, as a sentence to follow another.
fn optimality(solution: &Solution) -> &'static str {
    match (solution.optimality, solution.details.unconfirmed) {
        (None, _) => "",
        (Some(Optimality::Global), _) => " This is the global optimum.",
        (Some(Optimality::Local), _) => " This is a local optimum; a better one may lie elsewhere.",
        (_, Some(Unconfirmed::CutShort)) => " It is NOT CONFIRMED as an optimum, since the search was cut short.",
        (_, Some(Unconfirmed::Stalled)) => " It is NOT CONFIRMED as an optimum, since the search stalled.",
        (_, Some(Unconfirmed::Plateau)) => " It is NOT CONFIRMED as an optimum, since the search never left its start.",
        _ => " It is NOT CONFIRMED as an optimum.",
    }
}

/// What to try after a feasible answer that is unconfirmed.
fn remedy(solution: &Solution) -> &'static str {
    match solution.details.unconfirmed {
        Some(Unconfirmed::CutShort) if solution.stop != Stop::Target => CUT_SHORT,
        Some(Unconfirmed::Stalled) | None if solution.details.wants_effort => {
            "The search had not run out of things to try: --effort thorough goes on for longer.\n"
        }
        Some(Unconfirmed::Stalled) => {
            "Try another guess, guesses for the states, tighter bounds, or a coarser grid whose answer is the --warm-start.\n"
        }
        Some(Unconfirmed::Plateau) => {
            "Small changes to this plan gain nothing, as when friction or a dead band holds the system. Try a guess that \
             sets it moving, or guesses for the states.\n"
        }
        Some(Unconfirmed::BadlyScaled) => {
            "Descents from different starts disagree, because one term of the cost dwarfs the others. Lower its weight, write it as a \
             constraint, or narrow the bounds.\n"
        }
        Some(Unconfirmed::IllPosed) => "Do as the warning says, and solve again.\n",
        _ => "",
    }
}

/// A strategy in words.
pub fn strategy_lines(strategy: &StrategySummary) -> Vec<String> {
    let searches: Vec<&str> = strategy
        .searches
        .iter()
        .map(|name| match name.as_str() {
            "dense_sqp" => "the dense SQP",
            "stagewise_sqp" => "the stage-wise SQP",
            "gauss_newton" => "Gauss-Newton",
            "surrogate" => "a surrogate model",
            "schedule" => "a beam search of the modes",
            "discrete" => "discrete moves",
            "intervals" => "moves of intervals",
            "covariance" => "CMA-ES",
            "poll" => "the MADS poll",
            other => other,
        })
        .collect();
    let lines = [
        format!("strategy: {}, with {}", strategy.transcription.replace('_', " "), searches.join(", then ")),
        format!("restarts: {}", strategy.restarts),
    ];
    let obstacles = strategy
        .obstacles
        .iter()
        .map(|own| format!("what rules out the stage-wise SQP, which is faster on long horizons: {own}"));
    lines.into_iter().chain(strategy.reasons.iter().cloned()).chain(obstacles).collect()
}

pub fn headline(solution: &Solution) -> String {
    let reason = match solution.stop {
        Stop::Converged if solution.optimality == Some(Optimality::Unconfirmed) => "Ended",
        Stop::Converged => "Converged",
        Stop::Target => "Reached the target",
        Stop::MaxSimulations => "Stopped at max_simulations",
        Stop::MaxTime => "Stopped at max_time",
        Stop::MaxIterations => "Stopped at its limit of SQP steps",
        Stop::Interrupted => "Interrupted",
        Stop::Simulated => "",
    };
    let verdict =
        format!("{}, cost {}", if solution.feasible { "feasible" } else { "INFEASIBLE" }, brief(solution.cost));
    if solution.stop == Stop::Simulated {
        return format!("{verdict}. Simulated without a search.");
    }
    let failed = if solution.failed_simulations > 0 {
        format!(" ({} failed)", solution.failed_simulations)
    } else {
        String::new()
    };
    let is_broken =
        solution.constraints.values().any(|constraint| constraint.barrier.is_enforced() && !constraint.satisfied);
    let advice = if solution.feasible {
        optimality(solution)
    } else if !is_broken {
        " It could not be confirmed."
    } else {
        " No feasible point was found; this is the least violating one."
    };
    format!(
        "{verdict}. {reason} after {} simulations{failed} in {:.3} s.{advice}",
        solution.simulations, solution.seconds
    )
}

/// A price to the three digits that a multiplier is good for.
pub fn significant(price: f64) -> String {
    brief(format!("{price:.2e}").parse().unwrap_or(price))
}

pub fn status(constraint: &ConstraintResult) -> String {
    let note = match constraint.barrier {
        Barrier::Penalty => " (penalised)",
        Barrier::Monitor => " (monitored)",
        _ => "",
    };
    let state = if !constraint.satisfied {
        "violated"
    } else if constraint.active {
        "active"
    } else {
        "inactive"
    };
    format!("{state}{note}")
}

/// The violated constraints, then the active ones.
pub fn constraint_lines(constraints: &IndexMap<String, ConstraintResult>, name_scenario: bool) -> String {
    let mut notable: Vec<_> =
        constraints.iter().filter(|(_, constraint)| constraint.active || !constraint.satisfied).collect();
    notable.sort_by_key(|(_, constraint)| constraint.satisfied);
    let line = |(name, constraint): &(&String, &ConstraintResult)| {
        let size = if constraint.satisfied { String::new() } else { format!(" by {:.3e}", constraint.residual) };
        let scenario = if name_scenario { format!(" in scenario {}", constraint.scenario) } else { String::new() };
        let why = constraint.explanation.as_ref().map(|why| format!("    {why}\n")).unwrap_or_default();
        let price = constraint.price.map(|price| format!(", price {}", significant(price))).unwrap_or_default();
        format!("  {name}: {}{size} at t = {}{scenario}{price}\n{why}", status(constraint), brief(constraint.time))
    };
    let more = if notable.len() > 12 { format!("  and {} more\n", notable.len() - 12) } else { String::new() };
    notable.iter().take(12).map(line).chain([more]).collect()
}

/// What to try after a search that found no feasible point, or could not confirm its answer.
pub fn advice(solution: &Solution) -> &'static str {
    let broken =
        || solution.constraints.values().filter(|constraint| constraint.barrier.is_enforced() && !constraint.satisfied);
    match solution.stop {
        _ if broken().any(|constraint| constraint.broken_at_start) => {
            "No plan can mend the first instant: change the initial state or the limit, or let the limit apply later, \
             as in `t < 1 or x <= 2`.\n"
        }
        _ if broken().next().is_none() => remedy(solution),
        Stop::Simulated => "",
        Stop::Converged | Stop::Target => {
            "Try wider bounds on the inputs, a longer horizon or more intervals. To see how near it can come, give the \
             constraint barrier = \"penalty\". If you know a feasible plan, give it as the guess.\n"
        }
        _ => CUT_SHORT,
    }
}

/// What the relaxation shows about an answer, as a sentence.
pub fn relaxation(solution: &Solution) -> Option<String> {
    let (cost, gap) = solution.relaxed_cost.zip(solution.relaxation_gap)?;
    let meaning = match solution.details.is_bounded {
        true => "It is convex, so no plan can do better than that.",
        false if gap < 0.0 => "The plan does better, so that is no bound.",
        false => "That is an estimate, and is not proved to be a bound.",
    };
    Some(format!("The relaxation costs {}, a gap of {}%. {meaning}", brief(cost), significant(100.0 * gap)))
}

pub fn summary(solution: &Solution) -> String {
    let error = |name: &String| {
        let error = solution.fit.as_ref().and_then(|fit| *fit.standard_errors.get(name)?);
        error.map(|error| format!(" ± {error:.2e}")).unwrap_or_default()
    };
    let variables: String = solution
        .variables
        .iter()
        .take(12)
        .map(|(name, value)| format!("  {name} = {}{}\n", brief(*value), error(name)))
        .collect();
    let defect = solution
        .shooting
        .as_ref()
        .map(|shooting| format!("  {} segments, largest defect {:.1e}\n", shooting.segments, shooting.largest_defect));
    let noise = solution.noise.as_ref().filter(|noise| noise.cost > 1e-7 * solution.cost.abs());
    let noise = noise
        .map(|noise| format!("  the model's noise moves the cost by about {:.1e}\n", noise.cost))
        .unwrap_or_default();
    let notes = solution.uncertainty.as_ref().map(|own| own.note.clone()).into_iter().chain(relaxation(solution));
    let ranges: String = notes.map(|note| note + "\n").collect();
    let constraints = constraint_lines(&solution.constraints, solution.scenarios.len() > 1);
    format!(
        "{}: {}\n{variables}{constraints}{noise}{}{ranges}{}",
        solution.problem,
        headline(solution),
        defect.unwrap_or_default(),
        advice(solution)
    )
}

pub fn closed_loop_headline(run: &ClosedLoop) -> String {
    let verdict = match &run.error {
        Some(error) => error,
        None if run.feasible => "the plant kept its constraints",
        None => "INFEASIBLE: the plant broke a constraint",
    };
    let terminal = run
        .terminal_cost
        .filter(|&cost| cost != 0.0)
        .map(|cost| format!(", terminal cost {}", brief(cost)))
        .unwrap_or_default();
    let (cost, times) = (brief(run.cost), &run.step_seconds);
    format!(
        "{verdict}. Running cost {cost}{terminal}. {} steps{} and {} simulations; a step took {:.3} ms at the median, and {:.3} ms at most.",
        run.steps,
        if run.interrupted { " (interrupted)" } else { "" },
        run.simulations,
        1e3 * times.median,
        1e3 * times.max
    )
}

pub fn closed_loop_summary(run: &ClosedLoop) -> String {
    format!("{}: {}\n{}", run.problem, closed_loop_headline(run), constraint_lines(&run.constraints, false))
}

pub fn batch_headline(summary: &BatchSummary) -> String {
    let counts = [Status::Feasible, Status::Infeasible, Status::Failed, Status::Invalid]
        .map(|status| (summary.count(status), status));
    let parts: Vec<String> = counts
        .iter()
        .filter(|(count, status)| *count > 0 || *status == Status::Feasible)
        .map(|(count, status)| format!("{count} {}", status.name()))
        .collect();
    let mut costs: Vec<f64> = summary
        .rows
        .iter()
        .filter(|row| row.result.status == Status::Feasible)
        .filter_map(|row| row.result.cost)
        .collect();
    costs.sort_by(f64::total_cmp);
    let range = costs.first().zip(costs.last()).map(|(low, high)| {
        format!(
            " Feasible costs run from {} to {}, with a median of {}.",
            brief(*low),
            brief(*high),
            brief(costs[costs.len() / 2])
        )
    });
    format!("{} cases: {}.{}", summary.rows.len(), parts.join(", "), range.unwrap_or_default())
}
