"""What Python adds to a controller's step: the time of the whole call, less the `latency` that the step reports."""

from __future__ import annotations

import statistics
import time
import tomllib
from pathlib import Path

import nmpc_mads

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


if __name__ == "__main__":
    print("| Closed loop | States | Step, µs | Python adds, µs | As a share |\n|---|--:|--:|--:|--:|")
    for path in sorted(LOOPS.glob("*.toml")):
        states, step, overhead = measure(path)
        print(f"| `{path.stem}` | {states} | {step:.0f} | {overhead:.1f} | {overhead / step:.1%} |", flush=True)
