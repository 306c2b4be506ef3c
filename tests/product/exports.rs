//! Data files as other programs export them.

use crate::support::{Run, Scratch, assert_near};

/// The area under a table that holds each value, over four hours.
fn area(time: &str, keys: &str, csv: &str) -> (Scratch, Run) {
    let scratch = Scratch::with(&format!(
        "time = {{ end = 4, unit = 'h', {time} }}\nstates.a = 0\ndynamics.a = 'p(t)'\ncost.terminal = 'a'\n\
        tables.p = {{ file = 'p.csv', interpolation = 'previous', {keys} }}"
    ));
    scratch.write("p.csv", csv);
    let run = scratch.run("simulate p.toml --json -o out");
    (scratch, run)
}

const NAMED: &str = "x = 'time', y = 'price'";
const NUMBERED: &str = "x = 1, y = 2";

#[test]
fn ordinary_exports_give_the_same_table() {
    let (plain, utc) = ("origin = 2026-04-13T00:00:00", "origin = 2026-04-13T02:00:00+02:00");
    for (time, keys, csv) in [
        (plain, NAMED, "time,price\n2026-04-13 00:00,10\n2026-04-13 01:00:00.000,30\n2026-04-13T04:00,0\n"),
        (utc, NAMED, "time,price\n2026-04-13T00:00:00Z,10\n2026-04-12 20:00:00-0500,30\n2026-04-13 04:00 UTC,0\n"),
        (plain, NAMED, "time;price\n13.04.2026;10\n13.04.26 01:00;30,0\n13.04.2026 24:00;0\n"),
        (plain, NAMED, "time,price\n13/04/2026 00:00,10\n13/04/2026 01:00,30\n01/05/2026 00:00,0\n"),
        (plain, NAMED, "time,price\n4/13/2026 12:00 AM,10\n4/13/2026 1:00 AM,30\n4/13/2026 1:00 PM,0\n"),
        (plain, NAMED, "time   price\n2026-04-13 00:00   10\n2026-04-13 01:00   30\n2026-04-13 04:00   0\n"),
        (plain, NAMED, "time,price\n[h],[EUR]\n4,0\n0,10\n1,30\n1,30\n"),
        (plain, NUMBERED, "0 10\n  1.0e0   3.0e1\n4 0\n"),
        (plain, NUMBERED, "0,10\n1,30\n4,0\n"),
        (plain, NUMBERED, "t, p\n0, 10\n1, 30\n4, 0\n"),
        (plain, NUMBERED, "0,0\t10,0\n1,0\t30,0\n4,0\t0,0\n"),
        (plain, "x = 1, y = 2, duplicates = 'mean'", "0,10\n1,20\n1,40\n4,0\n"),
        (
            "origin = 2026-03-29T01:00:00, zone = 'Europe/Berlin'",
            NAMED,
            "time,price\n2026-03-29 01:00,10\n2026-03-29 03:00,30\n2026-03-29 06:00,0\n",
        ),
        (
            "origin = 2026-10-25T02:00:00, zone = 'Europe/Berlin'",
            NAMED,
            "time,price\n2026-10-25 02:00,10\n2026-10-25 02:00,30\n2026-10-25 05:00,0\n",
        ),
        (
            "origin = 2026-04-03",
            "x = 'time', y = 'price', dates = 'day-first'",
            "time,price\n03/04/2026 00:00,10\n03/04/2026 01:00,30\n04/04/2026 00:00,0\n",
        ),
    ] {
        let run = area(time, keys, csv).1;
        assert!(
            run.code == 0
                && (run.number("cost") - 100.0).abs() < 1e-9
                && run.field("warnings") == serde_json::json!([]),
            "{csv}: {}",
            run.err
        );
    }
}

#[test]
fn gaps_are_skipped_with_a_warning_and_doubts_name_the_key_that_settles_them() {
    let plain = "origin = 2026-04-03T00:00:00";
    let run = area(plain, NAMED, "time,price\n0,10\n0.5,NaN\n1,30\n2,\n4,0\n").1.exits(0).says("skipped 2 row(s)");
    assert_near(run.number("cost"), 100.0, 1e-9);
    area(plain, NAMED, "time,price\n03/04/2026 00:00,10\n04/04/2026 00:00,0\n")
        .1
        .exits(2)
        .says("p.csv:2")
        .says("tables.p.dates");
    area(plain, NAMED, "time,price\n0,10\n1,20\n1,30\n").1.exits(2).says("p.csv:4").says("tables.p.duplicates");
    area(plain, NAMED, "time,price\n2026-04-03T00:00Z,10\n").1.exits(2).says("time.zone");
    area("start = 0", NAMED, "time,price\n2026-04-03,10\n").1.exits(2).says("time.origin");
    area(plain, NAMED, "time,price\n2026-04-03 00:00,1\n2026-04-03 01:00,1\n2026-04-03 03:00,1\n2026-04-03 04:00,1\n")
        .1
        .exits(0)
        .says("set time.zone");
}

#[test]
fn results_have_timestamps_and_plots_the_unit() {
    let (scratch, _) = area("origin = 2026-03-29T00:00:00, zone = 'Europe/Berlin'", NUMBERED, "0,1\n9,1\n");
    let rows = scratch.table("out/trajectory.csv");
    assert_eq!(
        [&rows[0]["timestamp"], &rows[rows.len() - 1]["timestamp"]],
        ["2026-03-29T00:00:00+01:00", "2026-03-29T05:00:00+02:00"]
    );
    assert!(scratch.read("out/report.html").contains("t (h)"));
}
