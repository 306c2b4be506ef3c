use super::*;
use crate::optim::Random;

/// The graph of an expression in `x` and `y`, with its root and those two leaves.
fn build(text: &str) -> (Graph, Id, [Id; 2]) {
    let (mut graph, mut ids) = (Graph::default(), Vec::<Id>::new());
    let leaves = [graph.leaf(Tier::Instant), graph.leaf(Tier::Interval)];
    for (item, _) in Syntax::parse(text).unwrap_or_else(|error| panic!("{text}: {error:?}")).items {
        ids.push(match item {
            Item::Number(value) => graph.number(value),
            Item::Name(name) => leaves[usize::from(name == "y")],
            Item::Unary(op, a) => graph.unary(op, ids[a]),
            Item::Binary(op, a, b) => graph.binary(op, ids[a], ids[b]),
            Item::Call(name, arguments) => {
                graph.call(&name, &arguments.iter().map(|&i| ids[i]).collect::<Vec<_>>()).unwrap()
            }
            Item::EachProduct(a, b) => graph.mul(ids[a], ids[b]),
            other => panic!("{other:?} is no scalar arithmetic"),
        });
    }
    (graph, *ids.last().unwrap(), leaves)
}

fn scalar(graph: &Graph, root: Id, leaves: [Id; 2], point: [f64; 2]) -> f64 {
    let mut values = vec![0.0; graph.size()];
    (values[leaves[0].index()], values[leaves[1].index()]) = point.into();
    ScalarProgram::new(graph, &[root]).run(graph, &mut values);
    values[root.index()]
}

fn value(text: &str, x: f64, y: f64) -> f64 {
    let (graph, root, leaves) = build(text);
    scalar(&graph, root, leaves, [x, y])
}

fn lanes(text: &str, isa: Isa, x: Lane, y: Lane) -> Lane {
    let (graph, root, leaves) = build(text);
    let mut registers = Registers::new(&graph);
    (registers[leaves[0]], registers[leaves[1]]) = (x, y);
    Program::compile(&graph, &[root], Tier::Constant..=Tier::Instant, isa).run(&mut registers);
    registers[root]
}

fn close(a: f64, b: f64, tolerance: f64) -> bool {
    a == b || (a - b).abs() <= tolerance * a.abs().max(b.abs()) || (a.is_nan() && b.is_nan())
}

/// Random arithmetic with few brackets, so that precedence decides its meaning.
fn arithmetic(random: &mut Random, depth: usize, functions: &[&str]) -> String {
    let inner = |random: &mut Random| arithmetic(random, depth - 1, functions);
    match if depth == 0 { 0 } else { random.below(10) } {
        0 => ["x", "y", "2", "3", "0.5", "1.7", "2.", "1e-1", "12E+0"][random.below(9)].into(),
        1 => format!("{}{}", ["-", "+"][random.below(2)], inner(random)),
        2 => format!("({})", inner(random)),
        3 | 4 => format!("{}({})", functions[random.below(functions.len())], inner(random)),
        5 => format!("{}({}, {})", ["atan2", "min", "max"][random.below(3)], inner(random), inner(random)),
        _ => {
            format!("{} {} {}", inner(random), ["+", "-", "*", "/", "^", "%", "*", "-"][random.below(8)], inner(random))
        }
    }
}

#[test]
fn whatever_meval_accepts_has_the_same_value() {
    let functions = [
        "sqrt", "exp", "ln", "abs", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh",
        "acosh", "atanh", "floor", "ceil", "round",
    ];
    let (mut random, mut compared) = (Random::new(1), 0);
    for _ in 0..4000 {
        let (text, x, y) =
            (arithmetic(&mut random, 3, &functions), random.between(-2.0, 2.0), random.between(0.1, 3.0));
        let Ok(theirs) = text.parse::<meval::Expr>().and_then(|parsed| parsed.bind2("x", "y")) else { continue };
        let (ours, expected) = (value(&text, x, y), theirs(x, y));
        // Our min, max and powers pass a NaN on, where meval's may drop it.
        let may_hide_nan = ours.is_nan() && ["min", "max", "^"].iter().any(|word| text.contains(word));
        let is_ill_conditioned = !close(theirs(x * (1.0 + 1e-14), y * (1.0 - 1e-14)), expected, 1e-10)
            || (text.contains('^') && text.contains('%'));
        if !may_hide_nan && !is_ill_conditioned {
            assert!(close(ours, expected, 1e-9), "{text} at {x}, {y}: {ours} and not {expected}");
            compared += usize::from(expected.is_finite());
        }
    }
    assert!(compared > 2000, "only {compared} were compared");
}

#[test]
fn precedence_and_spellings_are_as_documented() {
    let cases = [
        ("-2^2", -4.0),
        ("2^3^2", 512.0),
        ("2**-1", 0.5),
        (".5 + 2.", 2.5),
        ("-7 % 3", -1.0),
        ("1 < 2 < 3", 1.0),
        ("3 > 2 > 2", 0.0),
        ("not 1 > 2 and 0 or 1", 1.0),
        ("not 0 == 1", 1.0),
        ("1 && 0 || 1", 1.0),
        ("3 − 2 × 4", -5.0),
        ("-3²", -9.0),
        ("sign(0)", 0.0),
        ("min(3, 1, 2) + max(4)", 5.0),
        ("clamp(7, 0, 5)", 5.0),
        ("if(-2, 1, 0)", 1.0),
        ("round(-2.5)", -3.0),
        ("hypot(3, 4)", 5.0),
    ];
    for (text, expected) in cases {
        assert_eq!(value(text, 0.0, 0.0), expected, "{text}");
    }
}

#[test]
fn nan_passes_through_everything_but_the_branch_not_taken() {
    let passing = [
        "min(x, 1)",
        "max(1, x)",
        "x < 1",
        "x != 1",
        "not x",
        "0 and x",
        "1 or x",
        "x * 0",
        "x^0",
        "1^x",
        "sign(x)",
        "if(x, 1, 1)",
        "floor(x)",
    ];
    for isa in Isa::available() {
        for text in passing {
            assert!(
                value(text, f64::NAN, 0.0).is_nan() && lanes(text, isa, Lane::NAN, Lane::ZERO)[3].is_nan(),
                "{text}"
            );
        }
        assert_eq!(lanes("if(y > 0, x, 7)", isa, Lane::NAN, Lane::ZERO)[0], 7.0);
    }
}

#[test]
fn lane_functions_match_the_standard_library_to_a_few_last_digits() {
    let mut random = Random::new(2);
    let special = [
        0.0,
        -0.0,
        1.0,
        -1.0,
        5e-324,
        1e-310,
        709.7,
        710.0,
        -745.0,
        -800.0,
        1e6,
        1e300,
        f64::INFINITY,
        f64::NEG_INFINITY,
        f64::NAN,
        1e-20,
    ];
    for text in ["exp", "ln", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"]
        .map(|name| format!("{name}(x)"))
        .iter()
        .map(String::as_str)
        .chain(["x^y", "sin(x) / cos(x)", "atan2(x, y)", "atan2(y, x)"])
    {
        for round in 0..300 {
            let x = if round == 0 {
                Lane(special)
            } else {
                Lane::from_fn(|_| random.sign() * 10f64.powf(random.between(-6.0, 5.5)))
            };
            let y = Lane::from_fn(|_| (random.between(-6.0, 6.0) * 4.0).round() / 4.0);
            let found = lanes(text, Isa::best(), x, y);
            for i in 0..LANES {
                let expected = value(text, x[i], y[i]);
                assert!(
                    close(found[i], expected, if text == "x^y" { 2e-14 } else { 1e-15 }) || expected.abs() < 1e-307,
                    "{text} at {}: {} and not {expected}",
                    x[i],
                    found[i]
                );
            }
        }
    }
}

#[test]
fn every_instruction_set_gives_the_same_bits_and_agrees_with_scalar_evaluation() {
    let mut random = Random::new(3);
    for _ in 0..500 {
        let exact = arithmetic(&mut random, 4, &["sqrt", "abs", "floor", "sign", "asinh"]);
        let exact = exact.replace('^', "<=").replace("atan2", "hypot");
        let rounded = arithmetic(&mut random, 3, &["exp", "ln", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"]);
        let (x, y) = (Lane::from_fn(|_| random.normal()), Lane::from_fn(|_| random.normal()));
        for isa in Isa::available() {
            let (found, portable) = (lanes(&exact, isa, x, y), lanes(&rounded, Isa::available()[0], x, y));
            assert!((0..LANES).all(|i| close(found[i], value(&exact, x[i], y[i]), 0.0)), "{exact} on {}", isa.name());
            assert!(
                (0..LANES).all(|i| close(lanes(&rounded, isa, x, y)[i], portable[i], 0.0)),
                "{rounded} on {}",
                isa.name()
            );
        }
    }
}

#[test]
fn hoisting_keeps_values_and_saves_work() {
    let (mut graph, root, leaves) = build("-(3 * y * x * y / 7 * exp(-x / y)) / (y * x) + floor(x / 49)");
    let hoisted = graph.hoist_factors(&[root])[0];
    assert!(close(scalar(&graph, hoisted, leaves, [49.0, 30.0]), scalar(&graph, root, leaves, [49.0, 30.0]), 1e-14));
    let varying =
        |root: Id| graph.reachable(&[root], |_| true).into_iter().filter(|&id| graph.tier(id) == Tier::Instant).count();
    assert!(varying(hoisted) < varying(root));
}

#[test]
fn derivatives_match_central_differences() {
    let smooth = FUNCTIONS
        .iter()
        .filter(|(_, arguments)| *arguments == Some(1))
        .map(|(name, _)| format!("{name}(x * {})", if *name == "acosh" { 4.1 } else { 1.1 }));
    let others = [
        "x^y",
        "y^x",
        "y / x",
        "x % 0.3",
        "2 % x",
        "hypot(x, x * x)",
        "atan2(x, 1 - x)",
        "min(x, y)",
        "max(x, y)",
        "if(x > 0, x^3, x)",
    ];
    for text in smooth.chain(others.map(String::from)) {
        let (mut graph, root, leaves) = build(&text);
        let one = graph.number(1.0);
        let derivative = graph.derivatives(&[root], &[(leaves[0], one)])[0];
        let expected = (value(&text, 0.430001, 1.3) - value(&text, 0.429999, 1.3)) / 2e-6;
        assert!(close(scalar(&graph, derivative, leaves, [0.43, 1.3]), expected, 1e-7), "{text}");
    }
}

#[test]
fn habits_from_other_languages_get_the_fix() {
    let cases = [
        ("np.sin(x)", "write `sin`"),
        ("2x", "`2 * x`"),
        ("x = 1", "`==`"),
        ("x => 1", "`>=`"),
        ("a & b", "`and`"),
        ("x ? 1 : 2", "if(test"),
        ("1 if x else 2", "if(test"),
        ("{1, 2}", "`[a, b]`"),
        ("[1, 2; 3, 4]", "list of rows"),
        ("[i for i = 1:3]", "`==`"),
        ("[i for i in 3]", "`for i in 1:n`"),
        ("0,5", "with a point"),
        ("(x", "`)`"),
        ("x +", "ends"),
        (" ", "blank"),
        ("1e999", "too large"),
    ];
    for (text, hint) in cases {
        let message = Syntax::parse(text).unwrap_err().message;
        assert!(message.contains(hint), "{text}: {message}");
    }
    assert!(Syntax::parse(&"(".repeat(100_000)).unwrap_err().message.contains("nested"));
    assert_eq!(value(&["x"; 50_000].join(" + "), 1.0, 0.0), 50_000.0);
}

#[test]
fn a_matrix_kernel_gives_the_plain_sums_and_their_derivatives() {
    let mut random = Random::new(5);
    for (rows, columns) in [(1, 300), (17, 31), (48, 16)] {
        let entries: std::sync::Arc<[f64]> = (0..rows * columns).map(|_| random.normal()).collect();
        let mut graph = Graph::default();
        let vector: Vec<Id> = (0..columns).map(|_| graph.leaf(Tier::Instant)).collect();
        let (product, one) = (graph.product(&entries, &vector), graph.number(1.0));
        let slopes = graph.derivatives(&product, &[(vector[2], one)]);
        // Some rows are left out, as they are where a program needs only a few.
        let kept: Vec<usize> = (0..rows).filter(|row| row % 3 != 1).collect();
        let roots: Vec<Id> = kept.iter().flat_map(|&row| [product[row], slopes[row]]).collect();
        for (isa, is_uniform) in Isa::available().into_iter().flat_map(|isa| [(isa, false), (isa, true)]) {
            let mut registers = Registers::new(&graph);
            for &element in &vector {
                let drawn = Lane::from_fn(|_| random.normal());
                registers[element] = if is_uniform { Lane::splat(drawn[0]) } else { drawn };
            }
            Program::compile(&graph, &roots, Tier::Constant..=Tier::Instant, isa).run(&mut registers);
            for (&row, lane) in kept.iter().zip((0..LANES).cycle()) {
                let weights = &entries[row * columns..][..columns];
                let sum: f64 = weights.iter().zip(&vector).map(|(weight, &own)| weight * registers[own][lane]).sum();
                assert_eq!((registers[product[row]][lane], registers[slopes[row]][lane]), (sum, weights[2]));
            }
        }
    }
}

#[test]
fn halves_round_away_from_zero_and_their_neighbours_to_the_nearest() {
    let round = |a: f64| super::Stair::Round.apply(a, &super::cells::NO_CELLS);
    for below in [0.0, 1.0, 2.0, 1023.0, 2f64.powi(50)] {
        let half: f64 = below + 0.5;
        for (a, expected) in [(half.next_down(), below), (half, below + 1.0), (half.next_up(), below + 1.0)] {
            assert_eq!([round(a), -round(-a)], [expected; 2], "{a}");
        }
    }
    assert_eq!(round(2f64.powi(52) + 1.0), 2f64.powi(52) + 1.0);
}
