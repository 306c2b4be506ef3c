//! A problem that is rescaled, shifted or reordered has the same optimum.

use nmpc_mads::{Options, Problem};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// In plain units. `X`, `V`, `U` and `T` stand for two states, the input and time, and `[X:1]` for 1 in the units of X.
struct Task {
    end: f64,
    starts: [f64; 2],
    input: (usize, f64, f64),
    rates: [&'static str; 2],
    running: &'static str,
    terminal: &'static str,
    path: &'static [&'static str],
    boundary: &'static [&'static str],
    optimum: f64,
}

const TASKS: [Task; 3] = [
    // Rest to rest on N held levels: 12 N^2 / (N^2 - 1).
    Task {
        end: 1.0,
        starts: [0.0, 0.0],
        input: (5, -20.0, 20.0),
        rates: ["V", "U"],
        running: "U^2",
        terminal: "0",
        path: &[],
        boundary: &["x == [X:1]", "v == [V:0]"],
        optimum: 12.5,
    },
    // Full thrust up to the speed limit at t = 1, then cruise: 0.5 + 3.
    Task {
        end: 4.0,
        starts: [0.0, 0.0],
        input: (4, -1.0, 1.0),
        rates: ["V", "U"],
        running: "0",
        terminal: "-X",
        path: &["v <= [V:1]"],
        boundary: &[],
        optimum: -3.5,
    },
    // The integral of the input must be ln 4, which is cheapest when it is constant: (ln 4)^2 / 2.
    Task {
        end: 2.0,
        starts: [4.0, 0.0],
        input: (3, 0.0, 3.0),
        rates: ["-U * X", "cos(T) - V"],
        running: "U^2",
        terminal: "0",
        path: &[],
        boundary: &["x <= [X:1]"],
        optimum: 0.960_906_027_836_402_8,
    },
];

/// A quantity is written as `offset + scale * plain`.
#[derive(Clone, Copy, Debug)]
struct Unit {
    scale: f64,
    offset: f64,
}

impl Unit {
    fn draw(random: &mut ChaCha8Rng) -> Unit {
        let scale = 10f64.powi([0, 0, -9, -6, -3, 3, 6, 9][random.next_u32() as usize % 8]);
        Unit { scale, offset: scale * [0.0, 0.0, 0.0, 300.0, -1e4, 1e6][random.next_u32() as usize % 6] }
    }

    fn of(self, plain: f64) -> String {
        format!("{:e}", self.offset + self.scale * plain)
    }
}

fn written(task: &Task, [x, v, u, t, cost]: [Unit; 5], is_reversed: bool, is_bounded: bool) -> String {
    let plain = |name: &str, unit: Unit| {
        format!("definitions.{} = '({name} - {:e}) / {:e}'", name.to_uppercase(), unit.offset, unit.scale)
    };
    let mut lines = vec![plain("x", x), plain("v", v), plain("u", u), plain("t", t)];
    for (i, (name, unit)) in [("x", x), ("v", v)].into_iter().enumerate() {
        lines.push(format!("states.{name} = {}", unit.of(task.starts[i])));
        lines.push(format!("dynamics.{name} = '({}) * {:e}'", task.rates[i], unit.scale / t.scale));
    }
    let range = if is_bounded {
        format!("min = {}, max = {}", u.of(task.input.1), u.of(task.input.2))
    } else {
        format!("guess = {}", u.of(0.0))
    };
    lines.push(format!("inputs.u = {{ kind = 'hold', intervals = {}, {range} }}", task.input.0));
    lines.push(format!("time = {{ start = {}, end = {} }}", t.of(0.0), t.of(task.end)));
    lines.push(format!("cost.running = '({}) * {:e}'", task.running, cost.scale / t.scale));
    lines.push(format!("cost.terminal = '({}) * {:e} + {:e}'", task.terminal, cost.scale, cost.offset));
    for (table, constraints) in [("path", task.path), ("boundary", task.boundary)] {
        for (i, text) in constraints.iter().enumerate() {
            let (comparison, value) = text.trim_end_matches(']').split_once('[').unwrap();
            let limit = if value.starts_with('X') { x } else { v }.of(value[2..].parse().unwrap());
            lines.push(format!("constraints.{table}.{table}{i} = '{comparison}{limit}'"));
        }
    }
    if is_reversed {
        lines.reverse();
    }
    lines.join("\n")
}

#[test]
fn the_optimum_does_not_depend_on_units_offsets_or_order() {
    let rounds = std::env::var("NMPC_MADS_RESCALINGS").map_or(90, |rounds| rounds.parse().unwrap());
    let (mut random, mut faults) = (ChaCha8Rng::seed_from_u64(1), Vec::new());
    for round in 0..rounds {
        let (task, units) = (&TASKS[round % 3], [(); 5].map(|()| Unit::draw(&mut random)));
        // Only the second task needs its bounds.
        let text = written(task, units, random.next_u32() % 2 == 0, round % 3 == 1 || random.next_u32() % 2 == 0);
        match Problem::parse(&text).unwrap().solve(&Options::default()) {
            Ok(found)
                if found.feasible
                    && ((found.cost - units[4].offset) / units[4].scale / task.optimum - 1.0).abs() < 1e-3 => {}
            Ok(found) => {
                let cost = (found.cost - units[4].offset) / units[4].scale;
                faults.push(format!("{text}\n# {cost}, not {}; feasible: {}", task.optimum, found.feasible));
            }
            Err(error) => faults.push(format!("{text}\n# {error}")),
        }
    }
    assert!(faults.is_empty(), "{} of {rounds} differ:\n{}", faults.len(), faults.join("\n\n"));
}
