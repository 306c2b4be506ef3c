//! The functions of the C library, called as C would call them. `tests/system` compiles C against them.

#![allow(clippy::undocumented_unsafe_blocks)]

use crate::closed_loop::converse_with;
use crate::support::{Scratch, assert_near, repository};
use nmpc_mads_c::*;
use serde_json::{Value, json};
use std::ffi::{CStr, CString, c_char};
use std::path::Path;
use std::ptr::{null, null_mut};

pub const TANK: &str = "constants = { goal = 1, leak = 0, spare = 'goal / 2' }\ntime = { end = 10, unit = 's' }\nstates.level = 0.5\n\
    inputs.pump = { kind = 'hold', intervals = 20, min = 0, max = 1, previous = 0 }\n\
    tables.demand = { x = [0, 1000], y = [0, 0] }\ndynamics.level = 'pump - 0.3 * level - leak - demand(t)'\n\
    measurements = { level.noise = 0.01, twice = { of = '2 * level', noise = 0.05 } }\n\
    estimate = { level.spread = 0.1, leak = { spread = 0.2, drift = 1e-3 } }\ncost.running = '(level - goal)^2 + 0.01 * pump^2'";

fn text(pointer: *const c_char) -> String {
    unsafe { CStr::from_ptr(pointer) }.to_str().unwrap().into()
}

fn c_path(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().to_str().unwrap()).unwrap()
}

fn open(path: impl AsRef<Path>) -> Box<nmpc_controller> {
    unsafe { nmpc_controller_open(c_path(path).as_ptr()) }.unwrap_or_else(|| panic!("{}", text(nmpc_last_error())))
}

fn step(controller: &mut nmpc_controller, t: f64, readings: &[f64], inputs: &mut [f64]) -> i32 {
    unsafe {
        nmpc_controller_step(Some(controller), t, readings.as_ptr(), readings.len(), inputs.as_mut_ptr(), inputs.len())
    }
}

fn names(controller: &nmpc_controller, list: i32) -> Vec<String> {
    let count = nmpc_controller_count(Some(controller), list) as usize;
    (0..count).map(|index| text(nmpc_controller_name(Some(controller), list, index))).collect()
}

fn without_times(mut answer: Value) -> Value {
    answer.as_object_mut().unwrap().retain(|key, _| key != "seconds" && key != "latency");
    answer
}

#[track_caller]
fn assert_refused(status: i32, cause: &str) {
    assert!(
        status == NMPC_ERROR_INVALID && text(nmpc_last_error()).contains(cause),
        "{status}: {}",
        text(nmpc_last_error())
    );
}

#[test]
fn every_kind_of_line_gives_the_bits_of_the_command() {
    for flags in ["", "--state saved"] {
        let scratch = Scratch::with(TANK);
        let (mut controller, state) = (open(scratch.path("p.toml")), c_path(scratch.path("own")));
        let (mut level, mut pump, mut lines, mut answers) = (0.6, [0.0], Vec::new(), Vec::new());
        for k in 0..12 {
            let (t, readings) = (0.5 * f64::from(k), [level, if k % 3 == 1 { f64::NAN } else { 2.0 * level }]);
            let mut line = json!({ "t": t, "measured": { "level": readings[0], "twice": readings[1] } });
            let own = Some(&mut *controller);
            let (key, value, status) = match k {
                3 => ("set", json!({ "goal": 1.2 }), unsafe { nmpc_controller_set(own, c"goal".as_ptr(), 1.2) }),
                5 => ("applied", json!({ "pump": 0.25 }), unsafe { nmpc_controller_applied(own, &0.25, 1) }),
                7 => ("tables", json!({ "demand": { "x": [5, 99], "y": [0.1, 0.3] } }), unsafe {
                    nmpc_controller_forecast(own, c"demand".as_ptr(), [5.0, 99.0].as_ptr(), [0.1, 0.3].as_ptr(), 2)
                }),
                _ => ("set", json!({}), nmpc_controller_prepare(own)),
            };
            line[key] = value;
            assert_eq!((status, step(&mut controller, t, &readings, &mut pump)), (0, 0));
            let answer: Value = serde_json::from_str(&text(nmpc_controller_json(Some(&mut controller)))).unwrap();
            let (mut means, mut spreads) = ([0.0; 2], [0.0; 2]);
            unsafe { nmpc_controller_estimate(Some(&controller), means.as_mut_ptr(), spreads.as_mut_ptr(), 2) };
            assert!(
                answer["inputs"]["pump"] == pump[0]
                    && answer["estimate"]["leak"] == means[1]
                    && answer["spread"]["level"] == spreads[0]
            );
            if !flags.is_empty() {
                assert_eq!(unsafe { nmpc_controller_save(Some(&mut controller), state.as_ptr()) }, 0);
                controller = open(scratch.path("p.toml"));
                assert_eq!(unsafe { nmpc_controller_resume(Some(&mut controller), state.as_ptr()) }, 0);
            }
            level += 0.5 * (if k == 4 { 0.25 } else { pump[0] } - 0.3 * level - 0.1);
            lines.push(line.to_string());
            answers.push(without_times(answer));
        }
        let theirs = converse_with(&scratch, flags, &lines.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(answers, theirs.into_iter().map(without_times).collect::<Vec<_>>(), "{flags}");
        assert_eq!(unsafe { nmpc_controller_constant(Some(&controller), c"spare".as_ptr()) }, 0.6);
    }
}

#[test]
fn resuming_forgets_all_that_has_been_given_since() {
    let scratch = Scratch::with(TANK);
    let (state, [mut used, mut fresh]) =
        (c_path(scratch.path("state")), [(); 2].map(|()| open(scratch.path("p.toml"))));
    let (mut ours, mut theirs) = ([0.0], [0.0]);
    unsafe {
        step(&mut used, 0.0, &[0.9, 1.8], &mut ours);
        nmpc_controller_save(Some(&mut used), state.as_ptr());
        nmpc_controller_set(Some(&mut used), c"goal".as_ptr(), 1.1);
        nmpc_controller_forecast(Some(&mut used), c"demand".as_ptr(), &0.0, &0.2, 1);
        assert_eq!(step(&mut used, 0.5, &[1.0, 2.0], &mut ours), 0);
        assert_eq!([&mut used, &mut fresh].map(|own| nmpc_controller_resume(Some(own), state.as_ptr())), [0, 0]);
    }
    assert_eq!([step(&mut used, 0.5, &[1.0, 2.0], &mut ours), step(&mut fresh, 0.5, &[1.0, 2.0], &mut theirs)], [0, 0]);
    assert_eq!(ours, theirs);
}

#[test]
fn a_call_that_is_refused_changes_nothing() {
    let problem = c"constants.n = 2\ntime.end = 1\nstates.x = '[1 for i in 1:n]'\ninputs.u = { kind = 'hold', intervals = 4, min = -9, max = 9 }\n\
        dynamics.x = 'u - x'\ncost.running = 'sum(x^2) + u^2'\nconstraints.path.low = 'x[1] <= 2'";
    let [mut used, mut misused] = [(); 2].map(|()| unsafe { nmpc_controller_parse(problem.as_ptr(), null()) }.unwrap());
    assert_eq!(
        [NMPC_READINGS, NMPC_INPUTS, NMPC_ESTIMATES].map(|list| names(&used, list).join(" ")),
        ["x[1] x[2]", "u", ""]
    );
    assert_eq!(nmpc_controller_period(Some(&used)), 0.25);
    let (mut good, mut bad) = ([0.0], [0.0]);
    for (t, x, status) in [(1.0, 1.0, NMPC_OK), (1.25, 0.8, NMPC_OK), (1.5, 2.5, NMPC_OUTSIDE)] {
        assert_eq!(
            [(&mut used, &mut good), (&mut misused, &mut bad)].map(|(own, u)| step(own, t, &[x, 0.5], u)),
            [status; 2]
        );
        assert_eq!(text(nmpc_controller_message(Some(&mut used))).contains("outside its limits (low)"), status > 0);
        let own = &mut *misused;
        assert_refused(step(own, t, &[x], &mut bad), "`n_readings` is 1, and must be 2");
        assert_refused(step(own, t, &[x, x], &mut []), "`n_inputs` is 0");
        assert_refused(step(own, t, &[x, f64::NAN], &mut bad), "`x[2]` is missing");
        assert_refused(step(own, f64::NAN, &[x, x], &mut bad), "t must be finite");
        assert_refused(step(own, 0.0, &[x, x], &mut bad), "earlier");
        assert_refused(nmpc_controller_count(Some(own), 5), "not a list");
        assert!(nmpc_controller_name(Some(own), NMPC_INPUTS, 1).is_null());
        unsafe {
            assert_refused(nmpc_controller_step(Some(own), t, null(), 2, bad.as_mut_ptr(), 1), "`readings` is NULL");
            assert_refused(nmpc_controller_step(Some(own), t, [x, x].as_ptr(), 2, null_mut(), 1), "`inputs` is NULL");
            assert_refused(nmpc_controller_step(None, t, null(), 0, null_mut(), 0), "`controller` is NULL");
            assert_refused(nmpc_controller_set(Some(own), c"m".as_ptr(), 1.0), "not a constant");
            assert_refused(nmpc_controller_set(Some(own), c"n".as_ptr(), 3.0), "size of an array");
            assert_refused(nmpc_controller_set(Some(own), c"\xff".as_ptr(), 1.0), "not UTF-8");
            assert_refused(nmpc_controller_applied(Some(own), &f64::INFINITY, 1), "must be finite");
            assert_refused(nmpc_controller_forecast(Some(own), c"price".as_ptr(), &0.0, &0.0, 1), "not declared");
            assert_refused(
                nmpc_controller_forecast(Some(own), c"price".as_ptr(), &0.0, &0.0, usize::MAX),
                "cannot have the length",
            );
            assert_refused(
                nmpc_controller_predicted(Some(own), c"x[1]".as_ptr(), &mut 0.0, &mut 0.0, 1),
                "`capacity` is 1",
            );
            assert_refused(nmpc_controller_resume(Some(own), c"absent.state".as_ptr()), "absent.state: cannot read");
        }
        assert_eq!(unsafe { nmpc_controller_save(Some(own), c"absent/folder/state".as_ptr()) }, NMPC_ERROR_WRITE);
        assert_eq!(good, bad);
    }
    assert!(
        unsafe { nmpc_controller_parse(c"time.end = 1\nstates.x = 1\ndynamics.x = 'y'".as_ptr(), null()) }.is_none()
    );
    assert!(text(nmpc_last_error()).contains("problem.toml:3:"), "{}", text(nmpc_last_error()));
}

/// Thirty steps of a published loop, in which the plant does what was predicted. Returns the inputs, and each step's allocations.
fn follow_predictions(name: &str, start: &[f64]) -> (Vec<Vec<f64>>, Vec<u64>) {
    let mut controller = open(repository(&format!("problems/loops/{name}.toml")));
    let (states, period) = (names(&controller, NMPC_STATES), nmpc_controller_period(Some(&controller)));
    let (mut state, mut inputs) = (start.to_vec(), vec![0.0; names(&controller, NMPC_INPUTS).len()]);
    let advance = |k: i32| {
        let counted = allocation_counter::measure(|| {
            assert_eq!(nmpc_controller_prepare(Some(&mut controller)), 0);
            assert_eq!(step(&mut controller, f64::from(k) * period, &state, &mut inputs), 0);
        });
        for (name, value) in states.iter().zip(&mut state) {
            let (mut times, mut values, name) = ([0.0; 2000], [0.0; 2000], c_path(name));
            unsafe {
                nmpc_controller_predicted(
                    Some(&controller),
                    name.as_ptr(),
                    times.as_mut_ptr(),
                    values.as_mut_ptr(),
                    2000,
                )
            };
            *value = values[times.iter().position(|&time| time > (f64::from(k) + 0.99) * period).unwrap()];
        }
        (inputs.clone(), counted.count_total)
    };
    (0..30).map(advance).unzip()
}

#[test]
fn a_warm_step_allocates_nothing_and_no_thread_disturbs_another() {
    let run = |warmer: f64| follow_predictions("cstr", &[0.8, 0.5, 134.14 + warmer, 130.0]);
    let alone = [0.0, 1.0, 2.0].map(run);
    assert!(
        alone.iter().all(|(_, allocations)| allocations[0] > 0 && allocations[5..].iter().all(|&count| count == 0)),
        "{alone:?}"
    );
    let together =
        [0.0, 1.0, 2.0].map(|warmer| std::thread::spawn(move || run(warmer))).map(|thread| thread.join().unwrap().0);
    assert_eq!(together, alone.map(|own| own.0));
}

#[test]
fn one_solve_finds_the_analytic_optimum() {
    // The least integral of u^2 that moves x by `far` in two seconds is that of u = far / 2.
    let scratch = Scratch::new();
    scratch.write("far.csv", "3\n5\n");
    let written =
        c"constants.far = { file = 'far.csv' }\ntime.end = 2\nstates.x = 0\ndynamics.x = 'u'\ncost.running = 'u^2'\n\
        inputs.u = { kind = 'hold', intervals = 3, min = -2, max = 2 }\nconstraints.boundary.there = 'x == far[1]'";
    unsafe {
        let mut problem = nmpc_problem_parse(written.as_ptr(), c_path(scratch.path("")).as_ptr());
        assert_eq!(nmpc_problem_set(problem.as_deref_mut(), c"inputs.u.intervals".as_ptr(), c"4".as_ptr()), 0);
        assert_refused(nmpc_problem_set_threads(problem.as_deref_mut(), 0), "1 or more");
        let (solution, mut times, mut values) = (nmpc_problem_solve(problem.as_deref()), [0.0; 999], [0.0; 999]);
        let (own, times_at, values_at) = (solution.as_deref(), times.as_mut_ptr(), values.as_mut_ptr());
        assert_eq!(nmpc_solution_status(own), NMPC_OK);
        assert_near(nmpc_solution_cost(own), 4.5, 1e-4);
        assert_eq!(nmpc_solution_input(own, c"u".as_ptr(), times_at, values_at, 999), 4);
        assert!(times_at.add(3).read() == 1.5 && (values_at.add(3).read() - 1.5).abs() < 1e-2);
        let count = nmpc_solution_signal(own, null(), c"x".as_ptr(), times_at, values_at, 999) as usize;
        assert_near(values[count - 1], 3.0, 1e-5);
        assert!(nmpc_solution_variable(own, c"u".as_ptr()).is_nan());
        assert_eq!(nmpc_solution_write(own, c_path(scratch.path("out")).as_ptr()), 0);
        assert_eq!(scratch.read("out/solution.json"), text(nmpc_solution_json(own)));
        nmpc_problem_set(problem.as_deref_mut(), c"far[1]".as_ptr(), c"5".as_ptr());
        assert_eq!(nmpc_solution_status(nmpc_problem_solve(problem.as_deref()).as_deref()), NMPC_INFEASIBLE);
    }
}
