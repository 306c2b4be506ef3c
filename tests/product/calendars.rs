//! Local times across changes of the clocks, dates as people write them, and forecasts. All values are worked out by hand.

use crate::closed_loop::{converse, converse_with};
use crate::support::{Run, Scratch, assert_near, file};
use serde_json::{Value, json};

const AUTUMN: &str = "origin = 2026-10-25T00:00:00, zone = 'Europe/Berlin'";
const SPRING: &str = "origin = 2026-03-28T00:00:00, zone = 'Europe/Berlin'";
const MARCH: &str = "origin = 2026-03-10T00:00:00";

/// Each stamp is given its right time in hours as its value, so the table is the identity only if all are read right.
fn misreading(time: &str, keys: &str, delimiter: &str, rows: &[(&str, f64)]) -> Run {
    let hours = || rows.iter().map(|row| row.1);
    let (start, end) = (hours().fold(f64::MAX, f64::min), hours().fold(0.0, f64::max));
    let scratch = file(&format!(
        "time = {{ start = {start}, end = {end}, unit = 'h', {time} }}; states.a = 0; dynamics.a = '(p(t) - t)^2'; \
         cost.terminal = 'a'; tables.p = {{ file = 'p.csv', x = 'time', y = 'p' {keys} }}"
    ));
    let lines: String = rows.iter().map(|(stamp, hours)| format!("{stamp}{delimiter}{hours}\n")).collect();
    scratch.write("p.csv", format!("time{delimiter}p\n{lines}"));
    scratch.run("simulate p.toml --json")
}

#[track_caller]
fn assert_read(run: Run) {
    assert!(
        run.code == 0 && run.number("cost") < 1e-20 && run.field("warnings") == json!([]),
        "{}{}",
        run.err,
        run.out
    );
}

#[test]
fn the_order_of_the_rows_tells_the_two_hours_apart() {
    let in_order: [&[(&str, f64)]; 6] = [
        &[("01:30", 1.5), ("02:06", 2.1), ("02:48", 2.8), ("02:12", 3.2), ("02:54", 3.9), ("03:30", 4.5)],
        &[("01:30", 1.5), ("02:15", 2.25), ("02:30", 2.5), ("02:30", 3.5), ("02:45", 3.75), ("03:00", 4.0)],
        &[("02:30", 2.5), ("02:45", 2.75), ("02:00", 3.0), ("02:15", 3.25)],
        &[("02:15", 3.25), ("02:30", 3.5), ("02:45", 3.75), ("03:00", 4.0)],
        &[("00:30", 0.5), ("02:00", 2.0), ("02:30", 3.5), ("04:00", 5.0)],
        &[("01:30", 1.5), ("02:00", 2.0), ("02:00", 3.0), ("02:30", 2.5), ("02:30", 3.5), ("03:00", 4.0)],
    ];
    let run = |rows: &[(&str, f64)]| {
        let stamps: Vec<String> = rows.iter().map(|row| format!("2026-10-25 {}", row.0)).collect();
        let rows: Vec<(&str, f64)> = stamps.iter().zip(rows).map(|(stamp, row)| (stamp.as_str(), row.1)).collect();
        misreading(AUTUMN, "", ",", &rows)
    };
    for rows in in_order {
        assert_read(run(rows));
        assert_read(run(&rows.iter().rev().copied().collect::<Vec<_>>()));
    }
    run(&[("01:00", 1.0), ("02:10", 2.0), ("05:00", 6.0)]).exits(0).says("`2026-10-25 02:10` comes twice");
}

#[test]
fn months_may_have_names() {
    for [first, second] in [
        ["10 Mar 2026", "10 Mar 2026 14:00"],
        ["10-Mar-26", "10-MAR-2026 14:00:00"],
        ["March 10, 2026", "Mar 10, 2026 2:00 PM"],
        ["Tue, 10 Mar 2026 00:00", "Tuesday 10th March 2026 2 pm"],
        ["2026-Mar-10", "2026/Mar/10 14:00"],
    ] {
        [";", " "].into_iter().for_each(|gap| assert_read(misreading(MARCH, "", gap, &[(first, 0.0), (second, 14.0)])));
    }
    misreading(MARCH, "", ",", &[("10 Mar 2026", 0.0), ("31 Apr 2026", 9.0)]).exits(2).says("p.csv:3");
}

#[test]
fn serial_dates_are_dates_only_where_they_cannot_be_times() {
    // 10 March 2026 is day 46,091, and 25 October is day 46,320.
    assert_read(misreading(MARCH, "", ",", &[("46091", 0.0), ("46091.04167", 1.0), ("46091.58333", 14.0)]));
    let twice = [("46320.0416667", 1.0), ("46320.0833333", 2.0), ("46320.0833333", 3.0), ("46320.125", 4.0)];
    assert_read(misreading(AUTUMN, "", ",", &twice));
    assert_read(misreading(MARCH, ", dates = 'serial'", ",", &[("46191", 2400.0), ("46192", 2424.0)]));
    let cost = |unit: &str, rate: &str| {
        let scratch = file(&format!(
            "time = {{ {MARCH}, unit = '{unit}', end = 1 }}; states.a = 0; dynamics.a = '{rate}'; cost.terminal = 'a'; \
             tables.p = {{ x = [46090, 46092], y = [0, 2] }}"
        ));
        scratch.run("simulate p.toml --json").exits(0)
    };
    assert_near(cost("d", "p(t)").number("cost"), 1.5, 1e-9);
    assert_near(cost("d", "p(46090 + t)").number("cost"), 0.5, 1e-9);
    assert_near(cost("s", "p(t)").says("tables.p.dates = \"serial\"").number("cost"), 0.0, 1e-9);
}

fn integral(time: &str, rate: &str) -> Run {
    file(&format!("time = {{ {time} }}; states.a = 0; dynamics.a = '{rate}'; cost.terminal = 'a'"))
        .run("simulate p.toml --json")
}

#[test]
fn hour_and_weekday_follow_the_local_clock() {
    let (spring, autumn) = (format!("{SPRING}, unit = 'h', end = 47"), format!("{AUTUMN}, unit = 'min', end = 1500"));
    // In Santiago, Saturday's last hour comes twice.
    let santiago = "origin = 2026-04-04T12:00:00, zone = 'America/Santiago', unit = 's', end = 86400";
    let plain = "origin = 2026-03-10T06:20:00, unit = 'd', start = -14, end = 0";
    for (time, rate, expected) in [
        (&spring[..], "hour(t)", 2.0 * 288.0 - 2.5),
        (&spring, "weekday(t)", 6.0 * 24.0 + 7.0 * 23.0),
        (&spring, "2 <= hour(t) < 3", 1.0),
        (&spring, "t * (8 <= hour(t) < 9)", 8.5 + 31.5),
        (&spring, "hour(t + 24) * (t < 3)", 2.0 + 3.5),
        (&autumn, "2 <= hour(t) < 3", 120.0),
        (&autumn, "hour(t) >= 3", 21.0 * 60.0),
        (santiago, "weekday(t) == 6", 13.0 * 3600.0),
        (plain, "weekday(t) <= 5", 10.0),
        (plain, "hour(t)", 14.0 * 12.0),
    ] {
        println!("{time}: {rate}");
        assert_near(integral(time, rate).exits(0).number("cost"), expected, 1e-7 * expected);
    }
    integral("end = 1", "hour(t)").exits(2).says("`hour` needs `time.origin`");
    integral(plain, "weekday(t, 1)").exits(2).says("`weekday`");
    integral("origin = 2026-03-29T02:30:00, zone = 'Europe/Berlin', unit = 'h', end = 1", "1")
        .exits(2)
        .says("time.origin")
        .says("the clocks skip it");
    let own =
        "time.end = 1; definitions.'hour(s)' = '2 * s'; states.a = 0; dynamics.a = 'hour(t)'; cost.terminal = 'a'";
    assert_near(file(own).run("simulate p.toml --json").exits(0).number("cost"), 1.0, 1e-9);
}

#[test]
fn a_constraint_keeps_local_hours_after_the_clocks_change() {
    let scratch = file(&format!(
        "time = {{ {SPRING}, unit = 'h', start = 24, end = 36 }}; states.a = 0; dynamics.a = 'u'; cost.running = 'u'; \
         inputs.u = {{ kind = 'hold', intervals = 12, min = 0, max = 1 }}; \
         constraints.path.on = {{ require = 'u >= 1', when = '8 <= hour(t) < 10 && weekday(t) == 7' }}"
    ));
    let run = scratch.run("solve p.toml --json").exits(0);
    (0..12).for_each(|k| assert_near(run.number(&format!("inputs.u.values.{k}")), f64::from(k == 7 || k == 8), 1e-4));
}

fn ask(scratch: &Scratch, flags: &str, lines: &[Value]) -> Vec<Value> {
    let lines: Vec<String> = lines.iter().map(Value::to_string).collect();
    converse_with(scratch, flags, &lines.iter().map(String::as_str).collect::<Vec<_>>())
}

#[test]
fn a_line_that_would_go_back_in_time_is_in_the_second_hour() {
    let scratch = file(&format!(
        "time = {{ {AUTUMN}, unit = 'h', end = 4 }}; states.e = 0; dynamics.e = 'p'; cost.running = 'p'; \
         inputs.p = {{ kind = 'hold', intervals = 4, min = 0, max = 1 }}"
    ));
    let runs: [&[(&str, f64)]; 3] = [
        &[("01:30", 1.5), ("02:00", 2.0), ("02:30", 2.5), ("02:00", 3.0), ("02:30", 3.5), ("03:00", 4.0)],
        &[("01:00", 1.0), ("02:00", 2.0), ("02:00", 3.0), ("03:00", 4.0)],
        &[("02:00", 2.0), ("02:15", 2.25), ("02:15", 2.25), ("02:30", 2.5)],
    ];
    for run in runs {
        let line = |row: &(&str, f64)| json!({ "t": format!("2026-10-25 {}", row.0), "state": { "e": 0 } });
        let answers = ask(&scratch, "", &run.iter().map(line).collect::<Vec<_>>());
        answers.iter().zip(run).for_each(|(answer, row)| assert_eq!(answer["t"], row.1, "{run:?}"));
    }
    let answers = converse(&scratch, &[r#"{"t": "03/04/2026 10:00", "state": {"e": 0}}"#]);
    assert!(answers[0]["error"].as_str().unwrap().contains("write the year first"));
}

/// The best input is the mean of `signal` over the next two units of time.
fn follower(interpolation: &str, signal: &str, extra: &str) -> Scratch {
    file(&format!(
        "constants = {{ gain = 1, top = 500 }}; time.end = 2; states.x = 0; dynamics.x = 'gain * u'; \
         tables.goal = {{ x = [0, 4], y = [0, 4], interpolation = '{interpolation}' }}; \
         inputs.u = {{ kind = 'hold', intervals = 1, min = -50, max = 'top' }}; cost.running = '(u - {signal})^2'; {extra}"
    ))
}

fn forecast(time: f64, x: &[f64], y: &[f64]) -> Value {
    json!({ "t": time, "state": { "x": 0 }, "tables": { "goal": { "x": x, "y": y } } })
}

#[track_caller]
fn assert_input(answer: &Value, expected: f64) {
    assert_near(answer["inputs"]["u"].as_f64().unwrap_or_else(|| panic!("{answer}")), expected, 1e-3);
}

#[test]
fn a_forecast_keeps_every_earlier_value_and_so_does_the_state_file() {
    for (interpolation, before) in [("previous", 0.0), ("linear", 1.0), ("cubic", 1.0)] {
        let scratch = follower(interpolation, "goal(t)", "");
        let answers =
            ask(&scratch, "--state s", &[forecast(0.0, &[1.0, 9.0], &[7.0, 7.0]), forecast(0.0, &[1.5], &[3.0])]);
        assert_input(&answers[0], (0.5 * before + 7.0) / 2.0);
        assert_input(&answers[1], (0.5 * before + 3.5 + 1.5) / 2.0);
        let resumed = ask(&scratch, "--state s", &[json!({ "t": 0.5, "state": { "x": 0 } })]);
        assert_input(&resumed[0], (0.375 * before + 3.5 + 3.0) / 2.0);
    }
}

#[test]
fn a_rolling_forecast_forgets_only_what_no_delay_can_reach() {
    for (signal, lag) in [("goal(t)", 0.0), ("delay(goal(t), 100)", 100.0)] {
        let line = |k: u32| forecast(k.into(), &[k.into(), f64::from(k) + 9.0], &[k.into(), f64::from(k) + 9.0]);
        let answers = ask(&follower("linear", signal, ""), "", &(0..300).map(line).collect::<Vec<_>>());
        assert_input(&answers[299], 300.0 - lag);
    }
}

#[test]
fn a_longer_forecast_fits_whatever_was_compiled_again_before_it() {
    let ranged = "uncertain.gain = { min = 0.5, max = 1.5 }; cost.terminal = '1e-6 * x'";
    for (extra, set) in [("", json!({ "top": 6 })), (ranged, json!({}))] {
        let first = json!({ "t": 0, "state": { "x": 0 }, "set": set });
        let answers =
            ask(&follower("linear", "goal(t)", extra), "", &[first, forecast(0.5, &[0.0, 5.0, 9.0], &[2.0; 3])]);
        assert_input(&answers[0], 1.0);
        assert_input(&answers[1], 2.0);
    }
}

#[test]
fn a_forecast_leaves_the_estimators_past_alone() {
    for estimator in ["ukf", "mhe"] {
        let scratch = file(&format!(
            "time.end = 2; states.x = 0; tables.inflow = {{ x = [0, 100], y = [1, 1] }}; dynamics.x = 'inflow(t) + u'; \
             inputs.u = {{ kind = 'hold', intervals = 2, min = 0, max = 1 }}; cost.running = 'u'; \
             measurements.x.noise = 1; estimate.x.spread = 1; mpc.estimator = '{estimator}'"
        ));
        let truth = [0.0, 1.0, 2.0, 3.0, 6.0, 9.0];
        let mut lines: Vec<Value> = (0..).zip(truth).map(|(t, x)| json!({ "t": t, "measured": { "x": x } })).collect();
        lines[2]["tables"] = json!({ "inflow": { "x": [3, 20], "y": [3, 3] } });
        for (answer, x) in ask(&scratch, "", &lines).iter().zip(truth) {
            assert_near(answer["estimate"]["x"].as_f64().unwrap(), x, 1e-3);
        }
    }
}
