//! How time grows with the size of a problem, and falls with threads.

use crate::{contender, load, race};
use nmpc_mads::harness::Harness;
use nmpc_mads::{Options, Problem};

/// The rocket with its scenarios spread evenly between the two extremes.
fn rocket(name: &str, scenarios: usize) -> Problem {
    let scenario = |k: usize| {
        let share = k as f64 / (scenarios - 1) as f64;
        format!("s{k} = {{ cd = {}, isp = {} }}", 0.45 + 0.1 * share, 1450.0 + 100.0 * share)
    };
    let text = std::fs::read_to_string(format!("{}/problems/{name}.toml", env!("CARGO_MANIFEST_DIR")))
        .expect("a shipped problem");
    let (before, after) =
        (&text[..text.find("[scenarios.").expect("scenarios")], &text[text.find("[time]").expect("time")..]);
    Problem::parse(&format!(
        "{before}[scenarios]\n{}\n{after}",
        (0..scenarios).map(scenario).collect::<Vec<_>>().join("\n")
    ))
    .expect("a valid problem")
}

/// A ring of coupled pendulums, all alike, so that the steps do not change with their number.
fn ring(pendulums: usize, horizon: f64) -> Problem {
    let each = |line: &dyn Fn(usize) -> String| (0..pendulums).map(line).collect::<String>();
    let states = each(&|k| format!("q{k} = 1\nw{k} = 0\n"));
    let dynamics = each(&|k| format!("q{k} = 'w{k}'\nw{k} = 'q{} - q{k} - sin(q{k})'\n", (k + 1) % pendulums));
    Problem::parse(&format!("time.end = {horizon}\n[states]\n{states}[dynamics]\n{dynamics}")).expect("a valid problem")
}

fn per_simulation(problems: [Problem; 2]) -> [f64; 2] {
    // Where a simulator's buffers fall in memory can cost it a tenth or more, so each problem is timed in several places.
    const COPIES: usize = 6;
    let widest = |problem| Harness::for_each_isa(problem).pop().expect("an instruction set").1;
    let harnesses: Vec<Harness> = problems.iter().flat_map(|problem| [problem; COPIES]).map(widest).collect();
    let times = race(harnesses.iter().map(|harness| contender(harness.simulations(Harness::LANES, 1))).collect());
    [0, 1].map(|i| times[i * COPIES..][..COPIES].iter().copied().fold(f64::INFINITY, f64::min) / Harness::LANES as f64)
}

pub fn sizes() {
    println!("| Ten times the | µs per simulation | Ratio |\n|---|--:|--:|");
    let pairs = [
        ("scenarios (rocket, 8 to 80)", rocket("rocket_event", 8), rocket("rocket_event", 80)),
        ("states (pendulums, 4 to 40)", ring(2, 20.0), ring(20, 20.0)),
        ("states (pendulums, 10 to 100)", ring(5, 20.0), ring(50, 20.0)),
        ("horizon (pendulums, 20 to 200)", ring(2, 20.0), ring(2, 200.0)),
    ];
    let cart_pole = |method| load("cart_pole", &[("integrator.method", method), ("inputs.force.guess", "5")]);
    let [auto, explicit] = per_simulation(["auto", "explicit"].map(cart_pole));
    for (what, small, large) in pairs {
        let [small, large] = per_simulation([small, large]);
        println!("| {what} | {:.1} to {:.1} | {:.1} |", 1e6 * small, 1e6 * large, large / small);
    }
    println!("\nWatching for stiffness that never comes costs a factor of {:.2}.", auto / explicit);
}

pub fn threads() {
    println!("| Whole solve | ms on 1 thread | ms on 2 | Speed-up | Of two separate solves |\n|---|--:|--:|--:|--:|");
    let large = ["rocket", "rocket_event"].map(|name| (format!("{name}, 64 scenarios"), rocket(name, 64), 7));
    let small = ["bounce", "catalyst", "least_fuel", "bryson_denham", "van_der_pol"]
        .map(|name| (name.to_string(), load(name, &[]), 41));
    for (name, problem, repeats) in large.into_iter().chain(small) {
        let solve = |threads| problem.solve(&Options::default().threads(threads)).expect("a solution").seconds;
        // Two solves at once show what the machine's cores can give.
        let both = || {
            std::thread::scope(|scope| {
                let other = scope.spawn(|| solve(1));
                solve(1).max(other.join().expect("a solution"))
            })
        };
        let [mut one, mut two, mut pair] = [f64::INFINITY; 3];
        for _ in 0..repeats {
            (one, two, pair) = (one.min(solve(1)), two.min(solve(2)), pair.min(both()));
        }
        println!("| {name} | {:.1} | {:.1} | {:.2} | {:.2} |", 1e3 * one, 1e3 * two, one / two, 2.0 * one / pair);
    }
}

pub fn intervals() {
    println!("| Solve | ms at 100 intervals | Times as long at 1,000 | At 10,000 |\n|---|--:|--:|--:|");
    for (name, input) in [("fishing", "fishing"), ("van_der_pol", "u")] {
        for (what, restarts) in [("one descent", &[("solver.restarts", "0")][..]), ("whole", &[])] {
            let key = format!("inputs.{input}.intervals");
            let [short, long, longest] = [("100", 9), ("1000", 3), ("10000", 1)].map(|(count, repeats)| {
                let problem = load(name, &[&[(key.as_str(), count)], restarts].concat());
                let solve = |_| problem.solve(&Options::default().threads(1)).expect("a solution").seconds;
                (0..repeats).map(solve).fold(f64::INFINITY, f64::min)
            });
            println!("| {name}, {what} | {:.1} | {:.1} | {:.0} |", 1e3 * short, long / short, longest / short);
        }
    }
}

/// do-mpc's robust reactor, with its kinetics spread over any number of scenarios, which share only the first move.
fn tree(count: usize, risk: &str) -> Problem {
    let scenario = |k: usize| {
        let (along, across) = (k as f64 / (count - 1) as f64, (k as f64 * 0.618_034).fract());
        format!("s{k} = {{ alpha = {}, beta = {} }}", 0.95 + 0.1 * along, 0.9 + 0.2 * across)
    };
    let scenarios = format!("{{ {} }}", (0..count).map(scenario).collect::<Vec<String>>().join(", "));
    let shared = [("inputs.flow.shared", "1"), ("inputs.heat.shared", "1"), ("solver.restarts", "0")];
    load("loops/cstr_robust", &[&shared[..], &[("scenarios", &scenarios), ("cost.scenarios", risk)]].concat())
}

/// The same for a model so cheap that the subproblem is most of the work.
fn cheap_tree(count: usize, risk: &str) -> Problem {
    let values: Vec<f64> = (0..count).map(|k| 0.5 + k as f64 / (count - 1) as f64).collect();
    let damping = [("constants", "{ k = 1 }"), ("dynamics.x1", "k * (1 - x2^2) * x1 - x2 + u")];
    let rest = [("inputs.u.shared", "2"), ("solver.restarts", "0"), ("cost.scenarios", risk)];
    load("van_der_pol", &[&damping[..], &[("uncertain.k.values", &format!("{values:?}"))], &rest].concat())
}

pub fn uncertainty() {
    let seconds = |problem: Problem, repeats: usize| {
        let solve = |_| problem.solve(&Options::default().threads(1)).expect("a solution").seconds;
        (0..repeats).map(solve).fold(f64::INFINITY, f64::min)
    };
    println!(
        "| Recourse, one descent | ms with 10 scenarios | Times as long with 100 | 1,000 against 100 |\n|---|--:|--:|--:|"
    );
    for (name, tree) in [("cstr_robust", tree as fn(usize, &str) -> Problem), ("van_der_pol", cheap_tree)] {
        for risk in ["mean", "{ cvar = 0.3 }", "worst"] {
            let [few, many, most] =
                [(10, 5), (100, 2), (1000, 1)].map(|(count, repeats)| seconds(tree(count, risk), repeats));
            println!("| `{name}`, `{risk}` | {:.0} | {:.1} | {:.1} |", 1e3 * few, many / few, most / many);
        }
    }
    let [listed, ranged] = ["rocket_event", "rocket_ranges"]
        .map(|name| (0..5).map(|seed| seconds(load(name, &[("solver.seed", &seed.to_string())]), 1)).sum::<f64>());
    println!("\nOver five seeds, `rocket_ranges` takes {:.2} times as long as `rocket_event`.", ranged / listed);
}
