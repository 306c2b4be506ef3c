//! The warm step of a closed loop with friction or a contact, beside that of its smooth twin.

use serde_json::Value;
use std::process::Command;

const MASS: &str = "time.end = 2; states = { x = 0, v = 0 }; dynamics.x = 'v'; \
    inputs.u = { kind = 'hold', intervals = 20, min = -5, max = 5 }; \
    cost.running = '10 * (x - 1.3 * sin(1.5 * t))^2 + 0.1 * u^2'; dynamics.v = 'u - 0.2 * v - F'";
const CART_POLE: &str = "time.end = 1.5; states = { x = 0.5, q = 0.2, v = 0, w = 0 }; \
    inputs.u = { kind = 'hold', intervals = 30, min = -20, max = 20 }; \
    definitions.a = '(u - 0.8 * F + 0.1 * sin(q) * (0.5 * w^2 - 9.81 * cos(q))) / (1 + 0.1 * sin(q)^2)'; \
    dynamics = { x = 'v', q = 'w', v = 'a', w = '(9.81 * sin(q) - a * cos(q)) / 0.5' }; \
    cost = { running = 'x^2 + 10 * q^2 + 0.1 * v^2 + 0.1 * w^2 + 0.01 * u^2', terminal = '10 * (x^2 + 10 * q^2 + v^2 + w^2)' }";
const TANKS: &str = "time.end = 5; states = { x = 0.5, y = 0.2 }; inputs.u = { kind = 'hold', intervals = 25, min = 0, max = 2 }; \
    dynamics = { x = 'u - 0.5 * x - F', y = 'F - 0.4 * y' }; \
    cost.running = '(x - 1.1 - 0.3 * sin(t / 2))^2 + 3 * (y - 0.2)^2 + 0.05 * u^2'";

/// The force `F` as it is, and a smooth one like it.
const FRICTION: [&str; 2] = ["definitions.F = 'sign(v)'", "definitions.F = 'tanh(v / 0.3)'"];
const STOP: [&str; 2] =
    ["contacts.stop = { gap = '1 - x', force = 'F' }", "definitions.F = 'ln(1 + exp(10 * (x - 1)))'"];

fn median_step(plant: &str, force: &str) -> f64 {
    let folder = tempfile::tempdir().expect("a folder");
    let text = format!("{plant}; {force}; mpc.steps = 100").replace("; ", "\n");
    std::fs::write(folder.path().join("p.toml"), text).expect("a file");
    let mut command = Command::new(env!("CARGO_BIN_EXE_nmpc-mads"));
    let output = command.args(["mpc", "p.toml", "--json", "--threads=1"]).current_dir(&folder).output().expect("a run");
    let result: Value = serde_json::from_slice(&output.stdout).expect("a result");
    result["step_seconds"]["median"].as_f64().expect("a time")
}

pub fn steps() {
    println!("| Closed loop | Median step, ms | Times that of its smooth twin |\n|---|--:|--:|");
    for (name, plant, forces) in [
        ("A block with friction", MASS, FRICTION),
        ("A block and an end stop", MASS, STOP),
        ("A cart-pole with friction", CART_POLE, FRICTION),
        ("A tank that overflows", TANKS, STOP),
    ] {
        let [own, twin] = forces.map(|force| median_step(plant, force));
        println!("| {name} | {:.2} | {:.1} |", 1e3 * own, own / twin);
    }
}
