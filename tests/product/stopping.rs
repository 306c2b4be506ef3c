//! A time limit or an interrupt acts inside one long simulation. Each of these would otherwise run for minutes.

use crate::support::Scratch;

/// One simulation takes ten million steps of a model that is slow to evaluate.
fn endless() -> String {
    let terms: Vec<String> = (1..200).map(|k| format!("atan({k} * x)")).collect();
    format!(
        "time.end = 1\nintegrator.max_step = 1e-7\nstates.x = 1\ndynamics.x = 'u - ({}) / 100'\ncost.running = 'x^2 + u^2'\n\
         inputs.u = {{ kind = 'hold', intervals = 2, min = -1, max = 1 }}",
        terms.join(" + ")
    )
}

#[test]
fn max_time_ends_the_very_first_simulation() {
    Scratch::with(&endless()).run("solve p.toml --max-time 0.1").exits(3).says("stopped before any point");
}

#[cfg(unix)]
#[test]
fn an_interrupt_in_the_first_step_of_a_loop_keeps_the_earlier_result() {
    let scratch = Scratch::with(&endless());
    scratch.run("mpc p.toml --out o --set dynamics.x=u --set integrator.max_step=1").exits(0);
    let (earlier, changed) = (scratch.read("o/mpc.json"), || scratch.path("o").metadata().unwrap().modified().unwrap());
    std::thread::sleep(std::time::Duration::from_millis(20));
    let before = changed();
    scratch.signal("mpc p.toml --out o", "INT", || changed() != before).exits(130);
    assert_eq!(scratch.read("o/mpc.json"), earlier);
}
