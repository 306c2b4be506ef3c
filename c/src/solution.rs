//! One solve, and what it found.

use crate::boundary::{self, c_text, copy_signal, given, handle, status, value};
use crate::problem::nmpc_problem;
use crate::status::{Failure, NMPC_INFEASIBLE, NMPC_OK, Result};
use nmpc_mads::Solution;
use nmpc_mads::embed;
use std::ffi::{CString, c_char, c_int};

/// The result of a solve.
#[allow(non_camel_case_types)]
pub struct nmpc_solution {
    solution: Solution,
    json: CString,
}

fn unknown(name: &str, kind: &str) -> Failure {
    Failure::invalid(format!("`{name}` is not {kind}"))
}

fn solution_of(handle: Option<&nmpc_solution>) -> Result<&Solution> {
    Ok(&given(handle, "solution")?.solution)
}

/// Solves a problem once, as the command `solve` does. A plan that is infeasible is a solution too.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_problem_solve(problem: Option<&nmpc_problem>) -> Option<Box<nmpc_solution>> {
    handle(|| {
        let nmpc_problem { problem, options } = given(problem, "problem")?;
        let solution = embed::solution(problem, options, &Default::default())?;
        Ok(nmpc_solution { json: c_text(&solution.to_json()), solution })
    })
}

/// NMPC_OK if it is feasible, and else NMPC_INFEASIBLE.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_solution_status(solution: Option<&nmpc_solution>) -> c_int {
    status(|| Ok(if solution_of(solution)?.feasible { NMPC_OK } else { NMPC_INFEASIBLE }))
}

/// Its cost, with the file's sign.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_solution_cost(solution: Option<&nmpc_solution>) -> f64 {
    value(f64::NAN, || Ok(solution_of(solution)?.cost))
}

/// The value of an entry of `[variables]`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_solution_variable(solution: Option<&nmpc_solution>, name: *const c_char) -> f64 {
    value(f64::NAN, || {
        // SAFETY: the header's contract.
        let name = unsafe { boundary::text(name, "name") }?;
        solution_of(solution)?.variables.get(name).copied().ok_or_else(|| unknown(name, "a variable"))
    })
}

/// Copies the nodes of an input, and returns their number. With a `capacity` of 0, it only returns that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_solution_input(
    solution: Option<&nmpc_solution>,
    name: *const c_char,
    times: *mut f64,
    values: *mut f64,
    capacity: usize,
) -> c_int {
    // SAFETY: the header's contract.
    status(|| unsafe {
        let name = boundary::text(name, "name")?;
        let input = solution_of(solution)?.inputs.get(name).ok_or_else(|| unknown(name, "an input"))?;
        let nodes: Vec<_> = input.times.iter().copied().zip(input.values.iter().copied()).collect();
        copy_signal(&nodes, times, values, capacity)
    })
}

/// The same for a column of `trajectory.csv`, in a scenario, or in the first if that is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_solution_signal(
    solution: Option<&nmpc_solution>,
    scenario: *const c_char,
    name: *const c_char,
    times: *mut f64,
    values: *mut f64,
    capacity: usize,
) -> c_int {
    // SAFETY: the header's contract.
    status(|| unsafe {
        let (solution, name) = (solution_of(solution)?, boundary::text(name, "name")?);
        let first = solution.scenarios.keys().next().map_or("", String::as_str);
        let scenario = if scenario.is_null() { first } else { boundary::text(scenario, "scenario")? };
        let points = solution.signal(scenario, name);
        copy_signal(
            &points.ok_or_else(|| unknown(name, &format!("a signal of the scenario `{scenario}`")))?,
            times,
            values,
            capacity,
        )
    })
}

/// The text of `solution.json`, with its warnings and all other fields. It lasts as long as the solution.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_solution_json(solution: Option<&nmpc_solution>) -> *const c_char {
    value(std::ptr::null(), || Ok(given(solution, "solution")?.json.as_ptr()))
}

/// Writes the result files and the report to a folder.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_solution_write(solution: Option<&nmpc_solution>, folder: *const c_char) -> c_int {
    status(|| {
        // SAFETY: the header's contract.
        solution_of(solution)?.write(unsafe { boundary::path(folder, "folder") }?)?;
        Ok(NMPC_OK)
    })
}

/// Frees it. NULL is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_solution_close(solution: Option<Box<nmpc_solution>>) {
    boundary::close(solution);
}
