//! Bad input gets an error with the place and the cause, and ordinary files just work.

use crate::support::{Scratch, repository, toml_files};
use nmpc_mads::{Options, Problem};

const BASE: &str = "[time]\nend = 1\n[states]\nx = 0\n[dynamics]\nx = \"1\"\n";

#[track_caller]
fn refused(text: &str, cause: &str) {
    let message = Problem::parse(text).expect_err(cause).to_string();
    assert!(message.contains(cause), "{cause:?} is not in: {message}");
}

#[test]
fn errors_point_inside_expression_strings() {
    let with_rate =
        |rate: &str| BASE.replace("x = 0", "x = 0\n\"θ\" = 0").replace("\"1\"", &format!("{rate}\n\"θ\" = 0"));
    refused(
        &with_rate("\"θ + sinn(x)\""),
        "problem.toml:7:10: dynamics.x: unknown function `sinn`; did you mean `sin`?",
    );
    refused(&with_rate("\"\\u03b8\\t+ y\""), "problem.toml:7:16: dynamics.x: unknown name `y`");
    refused(&with_rate("'''\n1 +\n  2x'''"), "problem.toml:9:4:");
    Scratch::with(&with_rate("\"1 + y\"")).run("validate p.toml").exits(2).says("p.toml:7:10").says("x = \"1 + y\"");
}

#[test]
fn mistakes_in_the_file_name_their_cause() {
    let cases = [
        ("[solver]\nmax_simulation = 5", "8:1: solver.max_simulation: unknown key `max_simulation`"),
        ("[solver]\npoll = 'ortho2n'", "did you mean `ortho-2n`"),
        ("[solver]\ntau = 1", "solver.tau: must be"),
        ("[constraint.path]", "did you mean `constraints`"),
        ("[constraints.path]\nc = 'x = 1'", "write `==`"),
        ("[constraints.path]\nc = 'x + 1'", "a constraint is a comparison"),
        ("[constraints.path]\nc = { require = 'x < 1', barier = 'extreme' }", "did you mean `barrier`"),
        ("[constraints.path]\nc = x <= 1", "need quotes"),
        ("[constraints.boundary]\nc = 'at(3, x) == 1'", "outside the horizon"),
        ("[cost]\nrunning = 'peak(x)'", "only in cost.terminal"),
        ("[cost]\nrunning = 'x(t)'", "`x` is not a function"),
        ("[constants]\nx = 1", "declared twice"),
        ("[constants]\nt = 1", "built in"),
        ("[constants]\na = 'b'\nb = 'a'", "a -> b -> a"),
        ("[constants]\na = 'x'", "not a constant"),
        ("[constants]\na = 0,5", "write the number as 0.5"),
        ("[constants]\na = .5", "write the number as 0.5"),
        ("[constants]\na = −1", "minus sign"),
        ("[constants]\nθ = 1", "needs quotes"),
        ("[constants]\na = nan", "nan"),
        ("[scenarios.s]\nk = 1", "not declared in [constants]"),
        ("[constants]\nk = 1\n[scenarios]\na.k = 2\nb = {}\n[variables]\nv.max = 'k'", "differs between"),
        ("[variables]\nv = { min = 2, max = 1 }", "no allowed value"),
        ("[inputs.u]\nkind = 'hold'", "missing key `intervals`"),
        ("[inputs.u]\nkind = 'hold'\nintervals = 2\nguess = [1]", "has 1 values"),
        ("[inputs.u]\nkind = 'linear'\nintervals = 2\nvalues = [1]", "takes no `values`"),
        ("[inputs.u]\nkind = 'feedback'\nlaw = 'u'", "u -> u"),
        ("[events.e]\nwhen = 'x'", "expected a condition"),
        ("[tables.f]\nx = [0, 2, 1]\ny = [1, 2, 3]", "8:12: tables.f.x.2"),
        ("[algebraic]\nz = 0", "0 equations for 1 unknowns"),
    ];
    cases.iter().for_each(|(addition, cause)| refused(&format!("{BASE}{addition}"), cause));
    refused(&format!("format = 2\nfuture = 1\n{BASE}"), "needs a newer nmpc-mads");
    refused(&BASE.replace("end = 1", "end = 0"), "after the start");
    refused("", "missing key `time`");
}

#[test]
fn sizes_past_the_limits_are_refused_and_large_ones_within_them_load() {
    let lines = |count: usize, line: &dyn Fn(usize) -> String| (0..count).map(line).collect::<String>();
    refused(&format!("{BASE}[inputs.u]\nkind = 'hold'\nintervals = 1e9"), "limit");
    let variables = |count: usize| format!("{BASE}[variables]\n{}", lines(count, &|i| format!("v{i} = {{}}\n")));
    refused(&variables(100_001), "100001 unknowns");
    Scratch::with(&variables(3001)).run("solve p.toml").exits(2).says("3001 unknowns");
    refused(&format!("{BASE}[scenarios]\n{}", lines(10_001, &|i| format!("s{i} = {{}}\n"))), "limit");
    refused(
        &format!("{BASE}[cost]\nrunning = '{}'", lines(210_000, &|i| format!("{i}+")).replace('+', "*x+") + "1"),
        "operations",
    );
    assert!(Problem::parse(&format!("a = {}", "[".repeat(100_000))).is_err());
    // Written out, this definition would have 2^5000 terms.
    let doubling = format!(
        "{BASE}[cost]\nterminal = 'd5000'\n[definitions]\nd0 = 'abs(x)'\n{}",
        lines(5000, &|i| format!("d{} = '(d{i} + d{i}) / 2'\n", i + 1))
    );
    assert!((Problem::parse(&doubling).unwrap().simulate(None, &Options::default()).unwrap().cost - 1.0).abs() < 1e-9);
    Scratch::with(&"#".repeat(9 << 20)).run("validate p.toml").exits(2).says("limit of 8 MiB");
}

#[test]
fn a_problem_file_loads_in_any_usual_encoding() {
    let text = format!("description = \"µ\"\n{BASE}").replace('\n', "\r\n");
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let legacy: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, legacy, text.replace('\n', "").into_bytes()] {
        let scratch = Scratch::new();
        scratch.write("p.toml", bytes);
        scratch.run("simulate p.toml").exits(0);
        assert!(scratch.read("results/p/report.html").contains(">µ<"));
    }
}

#[test]
fn tables_load_from_csv_as_spreadsheets_save_it() {
    let scratch = Scratch::with(&format!(
        "{}[tables.f]\nfile = 'f.csv'\nx = 'mach'\ny = 'drag_n'",
        BASE.replace("\"1\"", "'f(t)'")
    ));
    let forms = [
        "mach,drag_n\n0,1000.5\n0.5,2\n1,3\n",
        "\u{feff}Mach ; Drag N\r\n0;1000,5\r\n0,5;2\r\n1;3\r\n",
        "Wind tunnel, run 4\n\nMACH\tnote\tDRAG_N\n1\t\t3\n\t\t\n0.5\tok\t2\n0\t\t1,000.5\n",
        "sep=;\nmach;drag_n;\n0;1.000,5;\n5E-1;2;\n1;3;\n;;\n",
        "\"mach\",\"drag_n\"\n\"0\",\"1000,5\"\n\"0,5\",\"2\"\n\"1\",\"3\"",
    ];
    for form in forms {
        scratch.write("f.csv", form);
        let area = scratch.run("simulate p.toml --json").exits(0).number("scenarios.nominal.final_state.x");
        assert!((area - 251.875).abs() < 1e-9, "{form}");
    }
    let faults = [
        ("mach\tdrag_n\n0\t1,234\n1\t2\n", "f.csv:2: `1,234` is ambiguous"),
        ("mach,drag_n\n0,1\n0,5,2\n", "f.csv:3: 3 values"),
        ("mach,drag_n\n0,1\n\n1,high\n", "f.csv:4: column `drag_n` holds `high`"),
        ("mach,drag_n\n0,1\n2,1\n0,2\n", "f.csv:4"),
        ("mach,drag_m\n0,1\n", "did you mean `drag_m`"),
    ];
    for (form, cause) in faults {
        scratch.write("f.csv", form);
        scratch.run("validate p.toml").exits(2).says(cause);
    }
    scratch.write("f.csv", "mach,h,drag_n\n1,1,7\n0,0,0\n0,1,2\n1,0,1\n");
    let grid = scratch
        .run("simulate p.toml --json --set tables.f.y=h --set tables.f.z=drag_n --set dynamics.x=f(t,t)")
        .exits(0);
    assert!((grid.number("scenarios.nominal.final_state.x") - 17.0 / 6.0).abs() < 1e-9);
}

#[test]
fn mutated_problems_never_panic_or_hang() {
    let folders = [
        "problems",
        "problems/worked",
        "problems/mpc",
        "tests/cases/dynamics",
        "tests/cases/search",
        "tests/cases/language",
        "tests/cases/plant",
    ];
    let texts: Vec<String> = folders
        .iter()
        .flat_map(|folder| toml_files(folder))
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect();
    let words = [
        "0", "-1", "1e308", "1e-308", "inf", "-inf", "\"t\"", "\"\"", "[]", "{}", "t", "sign", "1e9", "é", "(", "%",
        "^", "<", "0.5", "2", "abs", "peak",
    ];
    let mut state = 0x2545_f491_4f6c_dd1du64;
    let mut below = |count: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % count
    };
    let (rounds, mut loaded) = (std::env::var("NMPC_MADS_MUTATIONS").map_or(3000, |count| count.parse().unwrap()), 0);
    for _ in 0..rounds {
        let mut parts: Vec<&str> = texts[below(texts.len())]
            .split_inclusive(|c: char| !c.is_alphanumeric() && c != '.')
            .flat_map(|part| <[&str; 2]>::from(part.split_at(part.char_indices().last().unwrap().0)))
            .collect();
        let values: Vec<usize> =
            (0..parts.len()).filter(|&i| parts[i].starts_with(|c: char| c.is_ascii_digit())).collect();
        let (at, other) =
            (if below(3) == 0 { below(parts.len()) } else { values[below(values.len())] }, parts[below(parts.len())]);
        parts[at] = if below(4) == 0 { other } else { words[below(words.len())] };
        let text = parts.concat();
        if let Ok(mut problem) = Problem::parse(&text) {
            loaded += 1;
            // Absurd but valid numbers can need millions of steps, which is slow and no hang, so few are run.
            if loaded % 20 == 0 && problem.set("solver.max_simulations", "30").is_ok() {
                let _ = problem.solve(&Options::default().threads(1)).map(|solution| solution.to_json());
            }
        }
    }
    assert!(loaded > rounds / 10 && loaded < rounds * 9 / 10, "{loaded} loaded");
}

#[test]
fn the_schema_file_is_current_and_every_shipped_problem_is_valid() {
    let scratch = Scratch::new();
    assert!(
        scratch.run("schema").out == std::fs::read_to_string(repository("schemas/problem.schema.json")).unwrap(),
        "run: nmpc-mads schema > schemas/problem.schema.json"
    );
    for folder in [
        "problems",
        "problems/literature",
        "problems/worked",
        "problems/mpc",
        "problems/external",
        "problems/models",
        "problems/plant",
    ] {
        assert!(scratch.command("validate -q").args(toml_files(folder)).status().unwrap().success());
    }
    scratch
        .run(&format!("validate {}", repository("problems/rocket.toml").replace(' ', "~")))
        .exits(0)
        .says("11 unknowns");
}
