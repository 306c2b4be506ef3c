//! On/off decisions. Expected values are from enumeration or analysis.

use crate::closed_loop::converse_with;
use crate::support::{Run, Scratch, assert_near, file, normals, repository};
use nmpc_mads::{Optimality, Options, Problem};

/// A generated schedule has at most this many choices of 0 or 1.
const BITS: usize = 20;
const DWELL: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Free,
    Dwell,
    StartCost,
    MostSwitches(usize),
    Quota(usize),
}

/// A sampled piecewise-affine plant whose states must keep to bands. Each state loses more while it is positive.
struct Generated {
    /// For each state, the factors of the states, of the inputs, and of 1.
    rows: Vec<Vec<f64>>,
    bands: Vec<(f64, f64)>,
    rules: Vec<Rule>,
    is_one_hot: bool,
    powers: Vec<f64>,
    prices: Vec<f64>,
}

/// An input's value at a stage. Each stage's inputs are the bits of a number.
fn bit(mode: u32, input: usize) -> f64 {
    f64::from(mode >> input & 1)
}

fn switches(plan: &[u32], input: usize) -> Vec<usize> {
    (1..plan.len()).filter(|&stage| bit(plan[stage], input) != bit(plan[stage - 1], input)).collect()
}

impl Generated {
    /// The limits are drawn around one schedule, so that there is a feasible one.
    fn new(seed: u64) -> Generated {
        let (mut normal, states, inputs) = (normals(seed + 1), 1 + seed as usize % 6, 1 + seed as usize / 6 % 4);
        let mut pick = |count: usize| (normal().abs() * 1e4) as usize % count;
        let is_one_hot = inputs > 2 && pick(3) == 0;
        let modes = (0..BITS).map(|_| if is_one_hot { 1 << pick(inputs) } else { pick(1 << inputs) as u32 });
        let known: Vec<u32> = modes.flat_map(|mode| [mode; DWELL]).take(BITS / inputs).collect();
        let hours = |input: usize| known.iter().map(|&mode| bit(mode, input)).sum::<f64>();
        let rule = |input: usize| {
            let (most, quota) = (switches(&known, input).len(), hours(input) as usize);
            [Rule::Free, Rule::Dwell, Rule::StartCost, Rule::MostSwitches(most), Rule::Quota(quota)][pick(5)]
        };
        let rules = (0..inputs).map(rule).collect();
        let mut between = |low: f64, high: f64| low + (high - low) * pick(101) as f64 / 100.0;
        let row = |state: usize| {
            let own = |column: usize| match column {
                _ if column == state => between(0.85, 1.1),
                _ if column < states => between(-0.15, 0.15),
                _ => between(-0.3, 1.0),
            };
            let row: Vec<f64> = (0..states + inputs).map(own).collect();
            let mean = (0..inputs).map(|input| row[states + input] * hours(input)).sum::<f64>() / known.len() as f64;
            [row, vec![-mean]].concat()
        };
        let rows = (0..states).map(row).collect();
        let [powers, prices] = [inputs, known.len()].map(|count| (0..count).map(|_| between(0.5, 1.5)).collect());
        let mut own = Generated { rows, bands: vec![(0.0, 0.0); states], rules, is_one_hot, powers, prices };
        let mut state = vec![0.0; states];
        for &mode in &known {
            state = own.next(&state, mode);
            own.bands.iter_mut().zip(&state).for_each(|(band, &x)| *band = (band.0.min(x), band.1.max(x)));
        }
        own.bands.iter_mut().for_each(|band| *band = (band.0 - between(0.1, 1.0), band.1 + between(0.1, 1.0)));
        own
    }

    fn next(&self, state: &[f64], mode: u32) -> Vec<f64> {
        let all = || state.iter().copied().chain((0..self.rules.len()).map(|input| bit(mode, input))).chain([1.0]);
        let next = |(row, x): (&Vec<f64>, &f64)| all().zip(row).map(|(a, b)| a * b).sum::<f64>() - 0.1 * x.max(0.0);
        self.rows.iter().zip(state).map(next).collect()
    }

    /// What the rules add to the cost of a whole schedule, which is infinite if it breaks one.
    fn cost_of_rules(&self, plan: &[u32]) -> f64 {
        let cost = |(input, rule): (usize, &Rule)| {
            let times = switches(plan, input);
            let is_kept = match *rule {
                Rule::Dwell => times.windows(2).all(|pair| pair[1] - pair[0] >= DWELL),
                Rule::MostSwitches(most) => times.len() <= most,
                Rule::Quota(least) => plan.iter().map(|&mode| bit(mode, input)).sum::<f64>() >= least as f64,
                Rule::Free | Rule::StartCost => true,
            };
            let price = if *rule == Rule::StartCost { 0.3 } else { 0.0 };
            if is_kept { price * times.len() as f64 } else { f64::INFINITY }
        };
        self.rules.iter().enumerate().map(cost).sum()
    }

    /// The least cost of the stages after `plan`, over every way to go on.
    fn enumerate(&self, plan: &mut Vec<u32>, state: &[f64]) -> f64 {
        if state.iter().zip(&self.bands).any(|(x, band)| !(band.0..=band.1).contains(x)) {
            return f64::INFINITY;
        }
        let Some(price) = self.prices.get(plan.len()) else { return self.cost_of_rules(plan) };
        let cost = |mode: u32| {
            let drawn: f64 = self.powers.iter().enumerate().map(|(input, power)| power * bit(mode, input)).sum();
            plan.push(mode);
            let rest = self.enumerate(plan, &self.next(state, mode));
            plan.pop();
            price * drawn + 0.5 * (drawn - 1.0).max(0.0) + 0.5 * (state[0] - 0.3).abs() + rest
        };
        let modes = (0..1u32 << self.rules.len()).filter(|mode| !self.is_one_hot || mode.count_ones() == 1);
        modes.map(cost).fold(f64::INFINITY, f64::min)
    }

    fn text(&self) -> String {
        let (count, mut terminal) = (self.prices.len(), String::from("0"));
        let inputs: Vec<String> = (0..self.rules.len()).map(|input| format!("u{input}")).collect();
        let all: Vec<String> =
            (0..self.rows.len()).map(|x| format!("x{x}")).chain(inputs.clone()).chain(["1".into()]).collect();
        let sum = |factors: &[f64], names: &[String]| {
            factors.iter().zip(names).map(|(factor, name)| format!("{factor} * {name}")).collect::<Vec<_>>().join(" + ")
        };
        let (hours, prices) = ((0..=count).collect::<Vec<usize>>(), [&self.prices[..], &[0.0]].concat());
        let mut lines = vec![
            format!("time = {{ end = {count}, step = 1 }}\ndefinitions.drawn = '{}'", sum(&self.powers, &inputs)),
            format!("tables.price = {{ x = {hours:?}, y = {prices:?}, interpolation = 'previous' }}"),
            "cost.running = 'price(t) * drawn + 0.5 * max(drawn - 1, 0) + 0.5 * abs(x0 - 0.3)'".into(),
        ];
        for ((x, row), (low, high)) in all.iter().zip(&self.rows).zip(&self.bands) {
            lines.push(format!("states.{x} = 0\nupdates.{x} = '{} - 0.1 * max({x}, 0)'", sum(row, &all)));
            lines.push(format!("constraints.path.band_{x} = '{low} <= {x} <= {high}'"));
        }
        for (u, rule) in inputs.iter().zip(&self.rules) {
            lines.push(format!("inputs.{u}.kind = 'hold'\ninputs.{u}.intervals = {count}\ninputs.{u}.values = [0, 1]"));
            match rule {
                Rule::Free => {}
                Rule::Dwell => lines.push(format!("inputs.{u}.min_hold = {DWELL}")),
                Rule::StartCost => terminal += &format!(" + 0.3 * variation({u})"),
                Rule::MostSwitches(most) => {
                    lines.push(format!("constraints.boundary.calm_{u} = 'variation({u}) <= {most}'"))
                }
                Rule::Quota(least) => {
                    lines.push(format!("constraints.boundary.quota_{u} = 'integral({u}) >= {least}'"))
                }
            }
        }
        lines.extend(self.is_one_hot.then(|| format!("constraints.path.one = '{} == 1'", inputs.join(" + "))));
        format!("{}\ncost.terminal = '{terminal}'", lines.join("\n"))
    }
}

#[test]
fn generated_schedules_reach_the_optimum_that_enumeration_finds() {
    let is_missed = |&seed: &u64| {
        let own = Generated::new(seed);
        let optimum = own.enumerate(&mut Vec::new(), &vec![0.0; own.rows.len()]);
        let found = Problem::parse(&own.text()).unwrap().solve(&Options::default().threads(1)).unwrap();
        assert!(optimum.is_finite() && (!found.feasible || found.cost > optimum - 1e-6), "{seed}: {optimum}");
        assert!(found.optimality != Some(Optimality::Global) || found.cost < optimum * (1.0 + 1e-4), "{seed}");
        !found.feasible || found.cost > 1.005 * optimum
    };
    let missed: Vec<u64> = (0..100).filter(is_missed).collect();
    assert!(missed.len() <= 5, "{missed:?}");
}

#[track_caller]
fn solve(text: &str) -> Run {
    let run = file(text).run("solve p.toml --json").exits(0);
    assert!(run.field("strategy").to_string().contains("schedule"), "{}", run.out);
    run
}

const PRICES: &str = "time.end = 6; states.x = 0; \
    tables.price = { x = [0, 1, 2, 3, 4, 5, 6], y = [5, 1, 4, 2, 6, 3, 3], interpolation = 'previous' }; ";
const PUMP: &str = "inputs.u = { kind = 'hold', intervals = 6, values = [0, 1], previous = 0 }; dynamics.x = 'u'; \
    cost.running = 'price(t) * u'; ";

#[test]
fn an_answer_is_global_only_where_it_meets_a_convex_relaxation() {
    let closed = solve(&[PRICES, PUMP, "constraints.boundary.full = 'x >= 2'"].concat());
    assert_near(closed.number("cost"), 3.0, 1e-9);
    assert_eq!(closed.field("optimality"), "global");
    // The relaxation needs only half of the third cheapest hour.
    let open = solve(&[PRICES, PUMP, "constraints.boundary.full = 'x >= 2.5'"].concat());
    assert_near(open.number("cost"), 6.0, 1e-9);
    assert_near(open.number("relaxed_cost"), 4.5, 1e-3);
    assert_near(open.number("relaxation_gap"), 0.25, 1e-3);
    assert_ne!(open.field("optimality"), "global");
    let curved = solve(&[PRICES, PUMP, "constraints.boundary.full = 'x^3 >= 8'"].concat());
    assert_ne!(curved.field("optimality"), "global");
}

#[test]
fn a_bound_is_claimed_only_where_it_has_been_established() {
    let task = "constraints.boundary.full = 'x >= 2.5'";
    let tiny = solve(&[PRICES, &PUMP.replace("price(t)", "1e-10 * price(t)"), task].concat());
    assert_ne!(tiny.field("optimality"), "global");
    let steep = file(&[PRICES, PUMP, "cost.terminal = '1e12 * (x - 2)^2'"].concat()).run("solve p.toml").exits(0);
    assert!(!steep.out.contains("no plan can"), "{}", steep.out);
    // The mixture has no value where a mode has none, and the numbers between the levels have a local optimum at the guess.
    let pole = solve(
        "time.end = 4; states.x = 0; inputs.u = { kind = 'hold', intervals = 4, values = [0, 1, 2], guess = [2, 2, 1, 1] }; \
         dynamics.x = 'u'; cost.running = '1/u + 50000*u*(u-1)^2*(2-u) + (5-t)*u'; constraints.boundary.full = 'x == 6'",
    );
    assert_near(pole.number("cost"), 19.0, 1e-6);
}

#[test]
fn starts_are_priced_and_limited_by_an_event() {
    // After the first hour, two hours cost 3 in two runs, and 5 in one.
    let task = "constraints.path.late = { require = 'u <= 0', when = 't < 0.5' }; constraints.boundary.full = 'x >= 2'; states.n = 0; dynamics.n = 0; \
        events.start = { when = 'u > 0.5', set.n = 'n + 1' }; ";
    for (rule, cost) in
        [("cost.terminal = 'n'", 5.0), ("cost.terminal = '3 * n'", 8.0), ("constraints.boundary.calm = 'n <= 1'", 5.0)]
    {
        assert_near(solve(&[PRICES, PUMP, task, rule].concat()).number("cost"), cost, 1e-9);
    }
}

#[test]
fn a_cost_that_jumps_at_a_bound_makes_an_input_off_or_on() {
    // Running for a time s takes 2 s + 36 / s, which is least at s^2 = 18. The grid's nearest is 4.25.
    for running in ["if(u > 0, 2 + u^2, 0)", "2 * sign(u) + u^2", "2 * (u > 0.001) + u^2"] {
        let text = format!(
            "time.end = 10; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 40, min = 0, max = 5 }}; \
             dynamics.x = 'u'; cost.running = '{running}'; constraints.boundary.full = 'x >= 6'"
        );
        let optimum = 8.5 + 36.0 / 4.25;
        assert!(solve(&text).number("cost") < optimum * 1.001, "{running}");
    }
}

#[test]
fn one_hot_inputs_do_as_well_as_one_input_with_levels() {
    let task = "time.end = 6; states.x = 1; cost.running = '(x - sin(t))^2'; ";
    let grid = "kind = 'hold', intervals = 60";
    let levels = solve(&format!("{task}inputs.u = {{ {grid}, values = [-1, 0.3, 2] }}; dynamics.x = 'u - 0.2 * x^3'"));
    let inputs = ["a", "b", "c"].map(|name| format!("inputs.{name} = {{ {grid}, values = [0, 1] }}; ")).concat();
    let one_hot = solve(&format!(
        "{task}{inputs}dynamics.x = '-a + 0.3 * b + 2 * c - 0.2 * x^3'; constraints.path.one = 'a + b + c == 1'"
    ));
    assert_near(one_hot.number("cost"), levels.number("cost"), 5e-3 * levels.number("cost"));
}

fn home() -> Scratch {
    let scratch = Scratch::shipped("models/home");
    scratch.write("home.csv", std::fs::read(repository("problems/models/home.csv")).unwrap());
    scratch
}

#[test]
fn a_loop_of_schedules_keeps_its_limits_and_its_budget() {
    let scratch = home();
    scratch.run("mpc p.toml --json -o o --set mpc.steps=12 --set mpc.max_simulations=1500").exits(0);
    assert!(scratch.column("o/steps.csv", "simulations")[1..].iter().all(|&count| count <= 1500.0));
    assert!(scratch.read("o/report.html").contains("on and off"));
}

#[test]
fn the_homes_controller_follows_a_new_forecast() {
    let line = |time: f64, prices: &str| {
        let price = format!(r#"{{"x": [{time}, {}, 48], "y": {prices}}}"#, time + 1.0);
        format!(
            r#"{{"t": {time}, "state": {{"room": 21.5, "water": 55, "stored": 5}}, "tables": {{"price": {price}}}}}"#
        )
    };
    let lines = [line(0.0, "[2, 0.3, 0.3]"), line(0.25, "[2, 0.3, 0.3]"), line(0.5, "[0.07, 0.3, 0.3]")];
    let answers = converse_with(&home(), "", &lines.each_ref().map(String::as_str));
    let input = |step: usize, name: &str| answers[step]["inputs"][name].as_f64().unwrap();
    assert!(answers.iter().all(|answer| answer["feasible"] == true), "{answers:?}");
    // Nothing is bought in a dear hour, and all that can be in a cheap one.
    assert!(0.3 + 2.5 * input(1, "pump") + 2.0 * input(1, "heater") + input(1, "battery") < 1e-2);
    assert!(input(2, "heater") == 1.0 && input(2, "battery") > 2.9, "{}", answers[2]);
}

#[test]
fn an_input_that_is_off_may_still_use_the_values_short_of_its_jump() {
    let text = "time.end = 4; states.x = 0; inputs.u = { kind = 'hold', intervals = 4, min = 0, max = 10 }; dynamics.x = 'u'; \
        cost.running = 'if(u > 0.15, 5 + u, 0)'; constraints.boundary.full = 'x >= 0.5'";
    assert_near(solve(text).number("cost"), 0.0, 1e-9);
}

#[test]
fn an_unstable_relaxation_that_cannot_be_resolved_is_no_bound() {
    for (rate, count) in [(1.0, 16), (1.5, 8), (1.5, 20)] {
        let text = format!(
            "time.end = {count}; states.x = 0; inputs.u = {{ kind = 'hold', intervals = {count}, values = [-1, 0, 1] }}; \
             dynamics.x = '{rate} * x + u'; cost.running = 'x^2 + 0.1 * (u - 1)^2'"
        );
        let run = file(&text).run("solve p.toml").exits(0);
        assert!(!run.out.contains("no plan can"), "{}", run.out);
    }
}

#[test]
fn a_shrinking_loop_counts_the_moves_that_it_has_made() {
    // With two moves there is one run, and the best is from the second hour to the fourth.
    let task = "constraints.boundary.calm = 'variation(u) <= 2'; cost.terminal = '-3.5 * x'; mpc.horizon = 'shrinking'";
    let scratch = file(&[PRICES, PUMP, task].concat());
    scratch.run("mpc p.toml -o o").exits(0);
    assert_eq!(scratch.column("o/steps.csv", "u"), [0.0, 1.0, 1.0, 1.0, 0.0, 0.0]);
    scratch.run("mpc p.toml --max-simulations 30").says("too small");
}

#[test]
fn a_periodic_schedule_chooses_its_initial_state() {
    // Three hours of pumping make up for the drain. The cheapest three alternate, and so fit the narrow band.
    let task = "constraints = { path.band = '2 <= x <= 2.6', boundary.again = 'x == initial(x)' }";
    let prices = PRICES.replace("states.x = 0", "states.x.initial = { min = 0, max = 5 }");
    let run = solve(&[&prices, &PUMP.replace("'u';", "'u - 0.5';"), task].concat());
    assert_near(run.number("cost"), 6.0, 1e-9);
}
