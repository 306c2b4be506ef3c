"""What Python adds to a controller's step beyond its `latency`, and what a point of a batched simulator costs."""

from __future__ import annotations

import statistics
import time
import tomllib
from pathlib import Path
from typing import Any
from unittest.mock import patch

import nmpc_mads
import numpy as np
from nmpc_mads._simulator import Bridge

LOOPS = Path(__file__).parents[1] / "problems/loops"
STEPS = 300


def measure(path: Path) -> tuple[int, float, float]:
    """The states, and the median step and overhead in microseconds. The plant is the controller's own prediction."""
    problem = nmpc_mads.load(path, set={"mpc.iterations": 1})
    guess, controller = problem.simulate(), problem.controller(threads=1)
    first, period = guess.trajectory, next(iter(guess.inputs.values()))["times"][1]
    state = {name: float(first[name][0]) for name in tomllib.loads(path.read_text())["states"]}
    steps, overheads = [], []
    for k in range(STEPS):
        began = time.perf_counter()
        step = controller.step(k * period, state)
        elapsed = time.perf_counter() - began
        steps.append(1e6 * step.latency)
        overheads.append(1e6 * (elapsed - step.latency))
        state = {name: float(controller.predicted(name)[name][1]) for name in state}
    return len(state), statistics.median(steps), statistics.median(overheads)


class TimedBridge(Bridge):
    seconds = 0.0

    def __call__(self, *request: Any) -> bytes | str:
        began = time.perf_counter()
        answer = super().__call__(*request)
        TimedBridge.seconds += time.perf_counter() - began
        return answer


def batched_point(rollouts: int) -> list[float]:
    """Microseconds for each point outside a simulator of 18 states over 10 samples: in Python, and in all."""
    states, inputs, inside = [f"x{k}" for k in range(18)], [f"u{k}" for k in range(6)], []

    def simulator(request: dict[str, Any]) -> dict[str, Any]:
        began = time.perf_counter()
        start, held = (np.array(list(request[key].values())) for key in ("state", "inputs"))
        push = np.tile(np.sin(5 * held), (3, 1, 1))
        answer = {"outputs": dict(zip(states, start[:, :, None] + 0.1 * (push.cumsum(axis=2) - push)))}
        inside.append(time.perf_counter() - began)
        return answer

    spec = {
        "time": {"end": 10},
        "inputs": dict.fromkeys(inputs, {"kind": "hold", "intervals": 5, "min": -1, "max": 1}),
        "external": {"inputs": dict(zip(inputs, inputs)), "states": dict.fromkeys(states, 0), "step": 1},
        "cost": {"running": "(x9 - 8)^2 + x2^2"},
        "mpc": {"period": 1, "max_simulations": rollouts},
        "solver": {"searches": ["sampling"]},
    }
    with patch("nmpc_mads._problem.Bridge", TimedBridge):
        controller, costs = nmpc_mads.Problem(spec, simulator=simulator, batched=True).controller(threads=1), []
    for k in range(STEPS // 5):
        inside.clear()
        TimedBridge.seconds = 0
        began, step = time.perf_counter(), controller.step(k, np.zeros(len(states)))
        costs.append((np.array([TimedBridge.seconds, time.perf_counter() - began]) - sum(inside)) / step.simulations)
    return list(1e6 * np.median(costs, axis=0))


if __name__ == "__main__":
    print("| Closed loop | States | Step, µs | Python adds, µs | As a share |\n|---|--:|--:|--:|--:|")
    for path in sorted(LOOPS.glob("*.toml")):
        states, step, overhead = measure(path)
        print(f"| `{path.stem}` | {states} | {step:.0f} | {overhead:.1f} | {overhead / step:.1%} |", flush=True)
    print("\n| Rollouts in a step | µs for each, to pass its arrays | With the search and the cost |\n|--:|--:|--:|")
    for rollouts in (32, 256, 2048):
        print("| {} | {:.1f} | {:.1f} |".format(rollouts, *batched_point(rollouts)), flush=True)
