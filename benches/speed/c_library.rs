//! What a call of the C library adds to a step.

use nmpc_mads_c::*;
use std::ffi::{CStr, CString};
use std::time::Instant;

const STEPS: u32 = 2000;

/// The microseconds of a warm step, and those that its call spends outside it, each at the median.
fn medians(name: &str, state: &[f64]) -> [f64; 2] {
    let path = CString::new(format!("{}/problems/loops/{name}.toml", env!("CARGO_MANIFEST_DIR"))).expect("a path");
    // SAFETY: each text ends with a zero byte, and each array has the length beside it.
    let mut times: Vec<[f64; 2]> = unsafe {
        let mut problem = nmpc_problem_open(path.as_ptr());
        nmpc_problem_set(problem.as_deref_mut(), c"mpc.iterations".as_ptr(), c"1".as_ptr());
        let mut own = nmpc_controller_new(problem.as_deref()).expect("a controller");
        let (period, mut inputs) =
            (nmpc_controller_period(Some(&own)), vec![0.0; nmpc_controller_count(Some(&own), NMPC_INPUTS) as usize]);
        let step = |k: u32| {
            let (time, began) = (f64::from(k) * period, Instant::now());
            let status = nmpc_controller_step(
                Some(&mut own),
                time,
                state.as_ptr(),
                state.len(),
                inputs.as_mut_ptr(),
                inputs.len(),
            );
            let whole = began.elapsed().as_secs_f64();
            assert!(status >= 0);
            let answer: serde_json::Value =
                serde_json::from_slice(CStr::from_ptr(nmpc_controller_json(Some(&mut own))).to_bytes())
                    .expect("an answer");
            let latency = answer["latency"].as_f64().expect("a time");
            [1e6 * latency, 1e6 * (whole - latency)]
        };
        (0..STEPS).map(step).collect()
    };
    [0, 1].map(|column| {
        times.select_nth_unstable_by(STEPS as usize / 2, |a, b| a[column].total_cmp(&b[column])).1[column]
    })
}

pub fn overhead() {
    println!("| Closed loop | Real-time iteration, µs | Added by the call, µs | As a share |\n|---|--:|--:|--:|");
    for (name, state) in [
        ("cstr", [0.8, 0.5, 134.14, 130.0]),
        ("cstr_robust", [0.8, 0.5, 134.14, 130.0]),
        ("pendulum", [0.0, 0.1, 0.0, 0.0]),
    ] {
        let [step, added] = medians(name, &state);
        println!("| `{name}` | {step:.0} | {added:.2} | {:.2}% |", 100.0 * added / step);
    }
}
