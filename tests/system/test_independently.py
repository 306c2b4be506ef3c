"""Answers, files and examples, judged by other people's tools."""

import json
import os
import subprocess
import sys
import tomllib

import jsonschema
import numpy as np
import pytest
from conftest import PROGRAM, ROOT
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import PchipInterpolator


def test_the_referee_confirms_every_answer_on_the_suite():
    suite = sorted(path for path in ROOT.glob("problems/*.toml") if "[uncertain]" not in path.read_text())
    subprocess.run([sys.executable, ROOT / "tools/verify.py", PROGRAM, *suite, "--seeds", "2"], check=True)


def test_an_independent_validator_accepts_every_shipped_problem_and_refuses_a_wrong_key():
    schema = json.loads((ROOT / "schemas/problem.schema.json").read_text())
    paths = [*ROOT.glob("problems/**/*.toml"), *ROOT.glob("tests/released/*/*.toml"), ROOT / "src/cli/template.toml"]
    assert len(paths) > 30
    for path in paths:
        # JSON has no dates, so editors hand those of TOML to a schema as text.
        jsonschema.validate(json.loads(json.dumps(tomllib.loads(path.read_text()), default=str)), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"time": {"end": 1}, "solver": {"sead": 1}}, schema)
    for table in (schema, *schema["definitions"].values()):
        assert all("description" in key for key in table.get("properties", {}).values())


def test_a_cubic_table_is_scipys_monotone_interpolant(run, tmp_path):
    x, y = [0, 0.5, 2, 2.2, 4, 5], [1, 3, 2.5, -1, -1, 4]
    table = f"tables.f = {{ x = {x}, y = {y}, interpolation = 'cubic' }}"
    (tmp_path / "p.toml").write_text(f"time.end = 5\ncost.running = 'f(t) * t^2'\n{table}")
    expected = quad(lambda t: PchipInterpolator(x, y)(t) * t**2, 0, 5, points=x)[0]
    assert run("simulate", "p.toml")["cost"] == pytest.approx(expected, rel=1e-8)


def test_the_stiff_reactors_answer_holds_in_scipy(run):
    solution = run("solve", ROOT / "problems/worked/stiff_reactor.toml")
    plan = solution["inputs"]["temperature"]

    def rates(t, x):
        warmth = 1 / 340 - 1 / np.interp(t, plan["times"], plan["values"])
        exchange, forming = 1e6 * (x[0] - x[1] / 2), 2 * np.exp(3000 * warmth) * x[1]
        return [-exchange, exchange - forming, forming - 0.3 * np.exp(7000 * warmth) * x[2]]

    final = solve_ivp(rates, (0, 2), [1, 0, 0], method="Radau", rtol=1e-9, atol=1e-12).y[:, -1]
    assert solution["cost"] == pytest.approx(final[2], rel=1e-6) and 1 - final.sum() <= 0.15
    assert solution["cost"] > run("simulate", ROOT / "problems/worked/stiff_reactor.toml")["cost"] + 0.01


def test_the_scipy_example_is_optimised(run):
    solution = run("solve", ROOT / "problems/external/van_der_pol.toml", "--allow-external")
    assert solution["cost"] == pytest.approx(2.972277, rel=1e-3) and solution["simulations"] < 1000


def test_the_python_example_drives_the_controller():
    env = os.environ | {"PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"}
    output = subprocess.check_output([sys.executable, ROOT / "examples/drive_control.py"], env=env, text=True)
    assert abs(float(output.split()[-2])) < 1


def test_scipy_finds_the_rocket_within_its_limits_over_its_ranges(run):
    solution = run("solve", ROOT / "problems/rocket_ranges.toml")
    thrust, random = solution["inputs"]["thrust"], np.random.default_rng(0)

    def rates(_t, state, push, cd, isp):
        h, v, m = state
        drag = 0.5 * cd * 1.225 * np.exp(-h / 8500) * np.pi * 0.16**2 / 4 * v**2
        return [v, (push - drag) / m - 9.80665 * (6.371e6 / (6.371e6 + h)) ** 2, -push / isp]

    def apogee(_t, state, *_rest):
        return state[1]

    apogee.terminal, apogee.direction = True, -1
    corners = [(cd, isp) for cd in (0.45, 0.55) for isp in (1450, 1550)]
    misses = []
    for cd, isp in [*corners, *random.uniform((0.45, 1450), (0.55, 1550), (100, 2))]:
        state, fastest = [0, 0, 33.5], 0
        for start, end, push in zip(thrust["times"], [*thrust["times"][1:], 120], thrust["values"]):
            leg = solve_ivp(rates, (start, end), state, args=(push, cd, isp), events=apogee, rtol=1e-10, atol=1e-10)
            state, fastest = leg.y[:, -1], max(fastest, leg.y[1].max())
            if leg.status == 1:
                break
        assert fastest <= 150 * (1 + 1e-6) and state[2] >= 26 * (1 - 1e-6)
        misses.append(abs(state[0] - 3048))
    assert max(misses) == pytest.approx(solution["cost"], abs=1e-3)
