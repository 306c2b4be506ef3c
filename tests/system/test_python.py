"""The installed wheel, against the command and against known answers."""

import doctest
import json
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import tomllib

import matplotlib
import nmpc_mads
import numpy as np
import pandas
import pytest
from conftest import PROGRAM, ROOT, table

matplotlib.use("Agg")
COMMAND = os.path.join(os.path.dirname(sys.executable), "nmpc-mads")
TIMES = ("seconds", "timings", "latency", "step_seconds", "latency_seconds")
LAG = {
    "constants": {"a": 1},
    "time": {"end": 2},
    "states": {"x": 1},
    "inputs": {"u": {"kind": "hold", "intervals": 10, "min": -5, "max": 5}},
    "dynamics": {"x": "a * x + u"},
    "cost": {"running": "x^2 + u^2"},
}
BOX = {key: LAG[key] for key in ("time", "inputs", "cost")}
BOX["external"] = {"inputs": {"u": "u"}, "states": {"x": 1}, "step": 0.01}


def untimed(result):
    return {key: value for key, value in result.items() if key not in TIMES}


def lag(request):
    x = [request["state"]["x"]]
    for length, u in zip(np.diff(request["times"]), request["inputs"]["u"]):
        x.append((x[-1] + u) * np.exp(length) - u)
    return {"outputs": {"x": np.array(x)}}


@pytest.mark.parametrize("name", ["rocket_event", "rocket_ranges", "fishing_binary", "models/battery", "plant/pinene"])
def test_a_solve_equals_the_commands_to_the_bit(name, run, tmp_path):
    path = ROOT / f"problems/{name}.toml"
    solution = nmpc_mads.load(path).solve(seed=1)
    assert untimed(solution.to_dict()) == untimed(run("solve", path, "--seed", 1, "-o", "out"))
    theirs, ours = pandas.read_csv(tmp_path / "out/trajectory.csv", dtype=str), solution.to_pandas()
    assert list(ours["scenario"]) == list(theirs["scenario"])
    assert all(list(ours[column]) == list(map(float, theirs[column])) for column in ours if column != "scenario")
    replayed = nmpc_mads.load(path).simulate(tmp_path / "out/solution.json")
    assert replayed.cost == run("simulate", path, "--plan", "out/solution.json")["cost"]


def test_a_dict_with_arrays_is_the_same_problem_as_its_file(run):
    path = ROOT / "problems/van_der_pol.toml"
    spec = tomllib.loads(path.read_text()) | {"name": "van_der_pol"}
    spec["inputs"]["u"] |= {"intervals": np.int64(20), "min": np.full(20, -0.3), "unit": None}
    solution = nmpc_mads.Problem(spec, set={"time.end": np.float32(4)}).solve()
    assert untimed(solution.to_dict()) == untimed(run("solve", path, "--set", "time.end=4"))
    assert solution.inputs["u"]["values"].shape == (20,) and solution.history["simulations"][-1] == solution.simulations


def test_arrays_come_back_whole():
    start = np.arange(6.0).reshape(2, 3)
    spec = {
        "time": {"end": 1},
        "states": {"x": start},
        "dynamics": {"x": "-x + u[1] - u[2]"},
        "cost": {"running": "dot(u, u)"},
    }
    problem = nmpc_mads.Problem(
        spec | {"inputs": {"u": {"kind": "hold", "intervals": 2, "size": 2, "min": -1, "max": 1}}}
    )
    solution = problem.solve()
    assert solution.trajectory["x"][-1] == pytest.approx(start / np.e, abs=1e-5)
    assert solution.scenarios["nominal"]["final_state"]["x"].shape == (2, 3)
    assert problem.controller().step(0, {"x": start}).inputs["u"] == pytest.approx([0, 0], abs=1e-3)
    assert [len(panel.lines) for panel in solution.plot("x", "u").axes] == [6, 2]
    with pytest.raises(KeyError, match="none of"):
        solution.trajectory["y"]


def test_a_closed_loop_and_its_steps_equal_the_commands(run, tmp_path):
    path = ROOT / "problems/plant/heater.toml"
    loop = nmpc_mads.load(path).mpc(steps=12)
    assert untimed(loop.to_dict()) == untimed(run("mpc", path, "--set", "mpc.steps=12"))
    assert len(loop.log["t"]) == 12 and "estimate(probe)" in loop.trajectory and loop.predictions["step"].max() == 11
    lines = [
        {"t": 0, "measured": {"probe": 20.4}},
        {"t": 5, "measured": {"probe": float("nan")}},
        {"t": 9, "measured": {"probe": 21}},
    ]
    printed = subprocess.run(
        [PROGRAM, "control", path], input="\n".join(map(json.dumps, lines)), capture_output=True, text=True
    )
    controller = nmpc_mads.load(path).controller()
    with pytest.warns(nmpc_mads.SolverWarning, match="not a number"):
        steps = [controller.step(**line) for line in lines]
    assert [untimed(step.to_dict()) for step in steps] == [
        untimed(json.loads(line)) for line in printed.stdout.splitlines()
    ]
    assert steps[1].rejected == ["probe"] and steps[0].rejected == [] and steps[2].spread["probe"] > 0
    assert controller.predicted("probe")["t"][0] == 9
    controller.save(tmp_path / "state")
    other = nmpc_mads.load(path).controller()
    other.resume(tmp_path / "state")
    assert other.step(14, measured={"probe": 22}).inputs == controller.step(14, measured={"probe": 22}).inputs


def test_a_step_is_the_same_however_its_numbers_come_and_can_be_stored():
    plain, other = (nmpc_mads.Problem(LAG).controller() for _ in range(2))
    for k in range(4):
        step = plain.step(float(k), {"x": np.float64(k / 4)})
        assert untimed(step.to_dict()) == untimed(other.step(k, {"x": np.float32(k / 4)}).to_dict())
    stored = pickle.loads(pickle.dumps(step))
    assert (stored.inputs, stored.feasible, stored.cost, stored.outside) == (step.inputs, True, step.cost, [])
    for state, message in (({"y": 1.0}, "`y` is not a state"), ({"x": float("nan")}, "not finite"), (None, "`state`")):
        with pytest.raises(nmpc_mads.InvalidError, match=message):
            plain.step(5.0, state)


def test_a_solution_can_be_pickled_and_replayed(tmp_path):
    problem = nmpc_mads.Problem(LAG)
    solution = problem.solve()
    stored = pickle.loads(pickle.dumps(solution))
    assert stored.to_dict() == solution.to_dict() and list(stored.trajectory["x"]) == list(solution.trajectory["x"])
    assert problem.simulate(stored).cost == problem.simulate(solution).cost
    with pytest.raises(nmpc_mads.InvalidError, match="nothing to plot"):
        stored.write(tmp_path)
    with pytest.raises(nmpc_mads.InvalidError, match="a plan is a `Solution`"):
        problem.simulate({"u": [0]})


def test_a_solution_that_release_8a36fb9_pickled_still_opens():
    folder = ROOT / "tests/released/8a36fb9/pickle"
    stored = pickle.loads((folder / "solution.pickle").read_bytes())
    assert stored.feasible and stored.trajectory["x"][0] == 1 and len(stored.history["iteration"]) > 0
    assert stored.trajectory["running_cost"][-1] == pytest.approx(stored.cost)
    assert nmpc_mads.load(folder / "p.toml").simulate(stored).cost == pytest.approx(stored.cost)
    assert [panel.get_title() for panel in stored.plot("x", "u").axes] == ["x", "u"]


def test_a_closed_loop_can_be_pickled(tmp_path):
    loop = nmpc_mads.Problem(LAG).mpc(steps=3)
    stored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(loop))))
    assert (stored.to_dict(), repr(stored), stored._repr_html_()) == (loop.to_dict(), repr(loop), loop._repr_html_())
    for name in ("trajectory", "log", "predictions"):
        assert list(getattr(stored, name)["t"]) == list(getattr(loop, name)["t"])
    with pytest.raises(nmpc_mads.InvalidError, match="cannot write"):
        stored.write(tmp_path)


def test_a_plot_shows_units_limits_and_lines_that_coincide():
    spec = LAG | {"time": {"end": 2, "unit": "s"}, "states": {"x": {"initial": 1, "unit": "m"}}}
    spec |= {"scenarios": {"slow": {"a": 0.5}, "fast": {}}, "constraints": {"path": {"top": "x <= 1.2"}}}
    x, u = pickle.loads(pickle.dumps(nmpc_mads.Problem(spec).solve())).plot("x", "u").axes
    assert (x.get_title(), x.get_xlabel()) == ("x (m)", "t (s)")
    assert [segment[0][1] for segment in x.collections[0].get_segments()] == [1.2]
    assert [line.is_dashed() for line in (*x.lines, *u.lines)] == [False, False, False, True]


def test_a_fit_takes_its_data_from_a_frame():
    times = np.linspace(0, 2, 21)
    frame = pandas.DataFrame({"t": times, "x": np.where(times == 1, np.nan, np.exp(-0.7 * times))})
    spec = {
        "time": {"end": 2},
        "variables": {"k": {"min": 0, "max": 3}},
        "states": {"x": 1},
        "dynamics": {"x": "-k * x"},
    }
    solution = nmpc_mads.Problem(spec | {"measurements": {"x": {}}}).fit(frame)
    assert solution.variables["k"] == pytest.approx(0.7, abs=1e-6) and solution.fit["residuals"]["x"]["count"] == 20


def test_a_frame_may_hold_experiments_under_an_index():
    starts = {"ann": 2.0, "bob": 0.5}
    rows = [(who, t, start * np.exp(-0.7 * t)) for t in np.linspace(0, 2, 9) for who, start in starts.items()]
    frame = pandas.DataFrame(rows, columns=["Subject", "t", "Level (m)"]).convert_dtypes().set_index(["Subject", "t"])
    frame.iloc[4, 0] = pandas.NA
    spec = {
        "time": {"end": 2},
        "variables": {"k": {"min": 1e-3, "max": 1e3, "scale": "log"}, "x0": {"min": 0, "max": 9, "each": True}},
        "states": {"x": "x0"},
        "dynamics": {"x": "-k * x"},
        "measurements": {"x": {"column": "Level (m)", "residual": "log"}},
        "data": {"by": "Subject"},
    }
    solution = nmpc_mads.Problem(spec, data=frame).solve()
    assert solution.variables["k"] == pytest.approx(0.7) and solution.variables["x0"] == pytest.approx(starts)
    assert solution.fit["residuals"]["x"]["count"] == 17


def test_a_batch_equals_the_commands(run, tmp_path):
    path = ROOT / "problems/rocket_ranges.toml"
    problem = nmpc_mads.load(path)
    solution = problem.solve()
    solution.write(tmp_path / "plan")
    batch = problem.batch(plan=solution, sample=20, sweep={"target": np.array([3000, 3100])})
    run("batch", path, "--plan", "plan/solution.json", "--sample", 20, "--sweep", "target=3000,3100", "-o", "out")
    assert list(batch["cost"]) == [float(row["cost"]) for row in table(tmp_path / "out/summary.csv")]
    assert batch["feasible"].all() and len(batch.to_pandas()) == 40 and "srcdoc" in batch._repr_html_()
    drawn = nmpc_mads.Problem(LAG).batch(cases={"time.end": [1, 2]}, sample=3, draw={"a": ("uniform", -1, 0)})
    assert list(drawn["time.end"]) == [1, 1, 1, 2, 2, 2] and (drawn["a"] < 0).all()


def test_a_function_can_be_the_simulator_and_its_exception_costs_one_point():
    calls = []

    def flaky(request):
        calls.append(request)
        if len(calls) % 7 == 0:
            raise ValueError("bad luck")
        return lag(request)

    exact = nmpc_mads.Problem(LAG)
    solution = nmpc_mads.Problem(BOX, simulator=flaky).solve()
    assert solution.cost == pytest.approx(exact.solve().cost, rel=1e-3) and solution.failed_simulations > 0
    assert nmpc_mads.Problem(BOX, simulator=lag).mpc(steps=3).cost == pytest.approx(exact.mpc(steps=3).cost, rel=1e-2)
    with pytest.raises(nmpc_mads.SimulationError, match="ZeroDivisionError") as failure:
        nmpc_mads.Problem(BOX, simulator=lambda _: 1 / 0).solve()
    assert isinstance(failure.value.__cause__, ZeroDivisionError)
    with pytest.raises(nmpc_mads.SimulationError, match="no output `x`"):
        nmpc_mads.Problem(BOX, simulator=lambda _: {"outputs": {}}).simulate()
    with pytest.raises(SystemExit):
        nmpc_mads.Problem(BOX, simulator=lambda _: sys.exit(4)).solve()


def test_an_error_has_the_commands_message(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text("time.end = 1\nstates.x = 0\ndynamics.x = 'sinn(t)'")
    with pytest.raises(nmpc_mads.InvalidError) as failure:
        nmpc_mads.load("p.toml")
    assert str(failure.value) == run("validate", "p.toml", code=2)[0]["error"]
    loop = []
    loop.append(loop)
    for spec, message in [
        (LAG | {"dynamics": {"x": "y"}}, "dynamics.x: unknown name `y`"),
        (LAG | {"states": {"x": object()}}, "of type `object`"),
        (LAG | {"states": {"x": loop}}, "nested too deeply"),
        ("p.toml", "`load` reads a file"),
    ]:
        with pytest.raises(ValueError, match=re.escape(message)):
            nmpc_mads.Problem(spec)
    with pytest.raises(nmpc_mads.InvalidError, match="`y` is not a state"):
        nmpc_mads.Problem(LAG).controller().step(0, {"y": 1})
    with pytest.raises(nmpc_mads.InvalidError, match="allow.external"):
        nmpc_mads.load(ROOT / "problems/external/van_der_pol.toml").solve()
    with pytest.raises(OSError, match="cannot write"):
        nmpc_mads.Problem(LAG).simulate().write(tmp_path / "p.toml/out")


def test_a_solve_lets_other_threads_run_shows_progress_and_obeys_ctrl_c():
    problem = nmpc_mads.load(ROOT / "problems/fishing.toml", set={"solver.restarts": 10**9})
    is_feasible, seen = threading.Event(), []

    def show(done, _total, cost):
        seen.append(done)
        if cost is not None and done > seen[0]:
            is_feasible.set()

    # The solve would never end, so only a thread that runs beside it can stop it.
    threading.Thread(target=lambda: is_feasible.wait() and os.kill(os.getpid(), signal.SIGINT), daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as stopped:
        problem.solve(max_time=600, progress=show)
    assert stopped.value.result.stop == "interrupted" and stopped.value.result.feasible and seen[-1] > seen[0]


def test_the_wheels_command_is_the_program(run, tmp_path):
    path = ROOT / "problems/catalyst.toml"
    done = subprocess.run([COMMAND, "solve", path, "--json"], cwd=tmp_path, capture_output=True, check=True)
    assert untimed(json.loads(done.stdout)) == untimed(run("solve", path))
    assert subprocess.run([COMMAND, "solve", "missing.toml"], capture_output=True).returncode == 2


def test_the_manual_and_the_docstring_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert doctest.testmod(nmpc_mads) == (0, 4)
    names = {}
    for page in ("README.md", "docs/python.md"):
        for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
            exec(block, names)
    assert abs(names["x"]) < 0.02 and names["solution"].feasible
