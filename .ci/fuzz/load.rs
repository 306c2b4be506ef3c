//! Reads each input as a whole problem file, and as one expression in a valid file.

#![no_main]

use nmpc_mads::Problem;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let around = "time.end = 1\nstates.x = 0\ntables.f = { x = [0, 1], y = [0, 1] }\ndynamics.x = 1\n";
    let arrays = "constants.A = [[1, 2], [3, 4]]\nstates.v = [1, 2]\ndefinitions.'g(a)' = 'a * a'\n\
        inputs.u = { kind = 'hold', size = 2, intervals = 2, previous = 0 }\n";
    for file in [
        text.to_string(),
        format!("{around}cost.running = '''{text}'''"),
        format!("{around}constraints.boundary.c = '''{text}'''"),
        format!("{around}{arrays}dynamics.v = '''{text}'''"),
        format!("{around}{arrays}dynamics.v = 0\nconstraints.path.c = '''{text}'''"),
        format!("{around}constants.c = '''{text}'''"),
    ] {
        let _ = Problem::parse(&file).map_err(|error| error.to_string());
    }
});
