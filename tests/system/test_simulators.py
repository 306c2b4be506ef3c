"""Python functions as rough simulators: in batches, under small budgets, and on Gymnasium."""

import runpy

import nmpc_mads
import numpy as np
import pytest
from conftest import ROOT

LAG = {
    "time": {"end": 2},
    "inputs": {"u": {"kind": "hold", "intervals": 10, "min": -5, "max": 5}},
    "cost": {"running": "x^2 + u^2"},
}
EXACT = LAG | {"states": {"x": 1}, "dynamics": {"x": "x + u"}}
BOX = LAG | {"external": {"inputs": {"u": "u"}, "parameters": {"a": 1}, "states": {"x": 1}, "step": 0.01}}


def lag(request):
    """For one point or for many."""
    x, rate, held = [request["state"]["x"]], request["parameters"]["a"], np.transpose(request["inputs"]["u"])
    for length, u in zip(np.diff(request["times"]), held):
        x.append((x[-1] + u / rate) * np.exp(rate * length) - u / rate)
    return {"outputs": {"x": np.transpose(x)}}


def test_a_batched_simulator_gets_arrays_and_gives_the_same_answer():
    sizes = []

    def batched(request):
        points, times = request["inputs"]["u"].shape
        assert request["times"].shape == (times,)
        assert request["state"]["x"].shape == request["parameters"]["a"].shape == (points,)
        sizes.append(points)
        return lag(request)

    solution = nmpc_mads.Problem(BOX, simulator=batched, batched=True).solve()
    assert solution.cost == pytest.approx(nmpc_mads.Problem(EXACT).solve().cost, rel=1e-3)
    assert solution.failed_simulations == 0 and max(sizes) >= 10


@pytest.mark.parametrize("hidden", [np.nan, np.ma.masked])
def test_a_row_with_a_nan_costs_that_point_alone(hidden):
    lost = []

    def flaky(request):
        x = np.ma.array(lag(request)["outputs"]["x"])
        if len(x) > 3 and len(lost) < 2:
            x[2, -1] = hidden
            lost.append(1)
        return {"outputs": {"x": x}}

    solution = nmpc_mads.Problem(BOX, simulator=flaky, batched=True).solve()
    assert solution.cost == pytest.approx(nmpc_mads.Problem(EXACT).solve().cost, rel=1e-3)
    assert solution.failed_simulations == len(lost) == 2


def test_a_guess_among_failures_is_no_optimum():
    def first_only(request):
        return {"outputs": {"x": lag(request)["outputs"]["x"][:1]}}

    with pytest.warns(nmpc_mads.SolverWarning) as said:
        solution = nmpc_mads.Problem(BOX, simulator=first_only, batched=True).solve()
    assert solution.optimality == "unconfirmed" and any("has the shape (1, 201)" in str(own.message) for own in said)


def test_a_batch_of_the_wrong_shape_is_named():
    problem = nmpc_mads.Problem(BOX, simulator=lambda own: {"outputs": {"x": own["times"]}}, batched=True)
    with pytest.raises(nmpc_mads.SimulationError, match=r"`x` has the shape \(201,\)"):
        problem.simulate()
    with pytest.raises(nmpc_mads.InvalidError, match="needs a `simulator`"):
        nmpc_mads.Problem(EXACT, batched=True)


@pytest.mark.filterwarnings("ignore:nothing in")
def test_a_step_takes_an_array_in_the_files_order():
    spec = LAG | {"states": {"x": 1, "a": [0, 0]}, "dynamics": {"x": "a[1] - 2 * a[2] + u", "a": "-a"}}
    for argument, more in (("state", {}), ("measured", {"measurements": {"x": {"noise": 0.1}, "a": {"noise": 0.1}}})):
        named, listed = (nmpc_mads.Problem(spec | more).controller() for _ in range(2))
        expected = named.step(0, **{argument: {"a": [0.2, -0.3], "x": 0.9}}).inputs
        assert listed.step(0, **{argument: np.array([0.9, 0.2, -0.3])}).inputs == expected
        with pytest.raises(nmpc_mads.InvalidError, match="a value for each"):
            listed.step(1, **{argument: [1, 2]})


def gravel(request):
    """A cart whose drag changes every millimetre, so that differences say nothing of the trend."""
    x, v = [request["state"]["x"]], [request["state"]["v"]]
    for length, u in zip(np.diff(request["times"]), request["inputs"]["u"].T):
        drag = 0.5 * np.sin(np.floor(1000 * x[-1]) ** 2)
        v.append(v[-1] + length * (u + drag * np.tanh(5 * v[-1])))
        x.append(x[-1] + length * v[-1])
    return {"outputs": {"x": np.transpose(x), "v": np.transpose(v)}}


CART = {
    "time": {"end": 1},
    "inputs": {"u": {"kind": "hold", "intervals": 10, "min": -4, "max": 4}},
    "external": {"inputs": {"u": "u"}, "states": {"x": 0, "v": 0}, "step": 0.05},
    "cost": {"running": "(x - 3)^2"},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rollouts", "share"), [(4, 1 / 3), (8, 2 / 3), (32, 0.8)])
def test_a_rough_loop_gets_on_with_any_budget_and_keeps_its_limit(rollouts, share):
    spec = CART | {"constraints": {"path": {"speed": "v <= 1"}}, "mpc": {"max_simulations": rollouts}}
    loop = nmpc_mads.Problem(spec, simulator=gravel, batched=True).mpc(steps=30)
    # At the limit all the way, the cart would just reach 3.
    assert loop.trajectory["v"].max() <= 1 + 1e-3 and loop.trajectory["x"][-1] > 3 * share


def test_a_rough_solve_comes_near_the_smooth_optimum():
    smooth = {key: CART[key] for key in ("time", "inputs", "cost")} | {"states": {"x": 0, "v": 0}}
    best = nmpc_mads.Problem(smooth | {"dynamics": {"x": "v", "v": "u"}}).solve().cost
    assert nmpc_mads.Problem(CART, simulator=gravel, batched=True).solve(max_simulations=300).cost < 1.03 * best


def test_the_gymnasium_example_runs_and_keeps_its_torso_level():
    example = runpy.run_path(ROOT / "examples/gymnasium_cheetah.py")
    total, pitch = example["episode"](60)
    # A cheetah that stands still gets 0, and each metre a second is worth 1 a step.
    assert total > 60 and pitch < 1.05 * example["PITCH"]
