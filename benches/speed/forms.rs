//! How the time of one descent grows with the intervals, for each non-smooth form that the stages take.

use nmpc_mads::{Options, Problem};

const MASS: &str = "states = { x = 0, v = 0 }; dynamics.x = 'v'; ";
const ARRIVAL: &str = "constraints.boundary = { there = 'x == 1', still = 'v == 0' }; ";

/// Each with its name, the rest of its file, and what its input has besides a grid.
const FORMS: [(&str, &[&str], &str); 9] = [
    ("friction", &[MASS, ARRIVAL, "time.end = 3; dynamics.v = 'u - 0.5 * sign(v)'; cost.running = 'u^2'"], ""),
    (
        "an impact",
        &["time.end = 4; states = { x = 0, v = 0, q = 1, w = 0 }; contacts.touch = { gap = 'q - x', force = 'N' }; \
           dynamics = { x = 'v', v = 'u - N', q = 'w', w = 'N' }; cost = { running = 'u^2', terminal = '100 * (w - 1)^2' }"],
        "",
    ),
    (
        "`variation`",
        &[MASS, ARRIVAL, "time.end = 3; dynamics.v = 'u'; cost.terminal = 'variation(u)'"],
        ", previous = 0",
    ),
    (
        "free switching",
        &[MASS, ARRIVAL, "time.end = { min = 0.5, max = 5 }; dynamics.v = 'u'; cost.terminal = 't'"],
        ", switching = 'free'",
    ),
    (
        "an end event",
        &["time.end = { when = 'x > 1', max = 2.9 }; states.x = 0; dynamics.x = 'u'; cost.running = '1 + u^2'"],
        "",
    ),
    (
        "a limit by position",
        &[
            MASS,
            "time.end = 10; dynamics.v = 'u'; cost.terminal = '-x'; constraints.path.slow = 'v <= if(x < 10, 2, 1)'",
        ],
        "",
    ),
    (
        "a timed event with a free end",
        &[
            "time.end = { min = 1, max = 9 }; states = { v = 0, k = 1 }; dynamics = { v = 'k * u', k = 0 }; cost.terminal = 't'; \
           events.staging = { first = 1, every = 20, set.k = 2 }; constraints.boundary.fast = 'v == 9'",
        ],
        "",
    ),
    (
        "a free end in two scenarios",
        &[
            "time.end = { min = 0.2, max = 5 }; constants.k = 1; scenarios = { slow.k = 0.5, fast.k = 1 }; states.x = 0; \
           dynamics.x = 'k * u'; cost = { running = '1 + u^2', scenarios = 'mean' }; constraints.boundary.there = 'x == 1'",
        ],
        "",
    ),
    (
        "an on/off input",
        &[
            "time.end = 24; states.x = 0; dynamics.x = 'w + 0.1 * u - 0.4 - 0.1 * x'; constraints.path.band = '-1 <= x <= 1'; \
           cost.running = '(2 + sin(t)) * w + u^2'; inputs.w = { kind = 'hold', intervals = COUNT, values = [0, 1] }",
        ],
        "",
    ),
];

pub fn intervals() {
    println!("| One descent with | ms at 300 intervals | Times as long at 3,000 | Costs |\n|---|--:|--:|---|");
    for (name, parts, more) in FORMS {
        let [short, long] = [300, 3000].map(|count| {
            let input = format!("inputs.u = {{ kind = 'hold', intervals = {count}, min = -1, max = 2{more} }}");
            let text = format!("{}; {input}; solver = {{ restarts = 0, max_time = 20 }}", parts.concat());
            let text = text.replace("COUNT", &count.to_string());
            let problem = Problem::parse(&text.replace("; ", "\n")).expect("a valid problem");
            problem.solve(&Options::default().threads(1)).expect("a solution")
        });
        let (ms, ratio) = (1e3 * short.seconds, long.seconds / short.seconds);
        println!("| {name} | {ms:.0} | {ratio:.1} | {:.5}, {:.5} |", short.cost, long.cost);
    }
}
