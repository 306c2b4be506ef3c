//! Reads each input as a learned model, and calls it.
#![no_main]

use nmpc_mads::Problem;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join(format!("nmpc-mads-fuzz-{}.onnx", std::process::id()));
    std::fs::write(&path, bytes).expect("the temporary folder takes a file");
    let around = format!("time.end = 1\nstates.x = [1, 2, 3]\nlearned.net.file = '{}'\n", path.display());
    for call in ["net(x)", "net(x, x)", "net(x, x, x)"] {
        let _ = Problem::parse(&format!("{around}dynamics.x = '{call}[1] * x'")).map_err(|error| error.to_string());
    }
});
