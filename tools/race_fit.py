"""Default fits beside SciPy's `least_squares` over `solve_ivp`: race_fit.py BINARY.

SciPy has the same bounds, start and tolerance, its scales are given, and it starts its integrator again at each change
of a logged input. The faster of RK45 and LSODA counts.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

PLANT = Path(__file__).parents[1] / "problems/plant"
BUILDING = """time.end = 24
variables.inner = { min = 0.01, max = 10, guess = 0.15 }
variables.outer = { min = 0.01, max = 10, guess = 0.4 }
variables.air = { min = 1, max = 1000, guess = 120 }
variables.walls = { min = 1, max = 10000, guess = 600 }
states = { room = 18, wall = 16 }
inputs = { heat = { kind = "hold", intervals = 24 }, outside = { kind = "hold", intervals = 24 } }
dynamics.room = "((wall - room) / inner + heat) / air"
dynamics.wall = "((room - wall) / inner + (outside - wall) / outer) / walls"
measurements.room = {}
data.file = "building.csv"
"""


class Fit(NamedTuple):
    problem: Path
    times: np.ndarray
    # Each has a row for each time.
    inputs: np.ndarray
    readings: np.ndarray
    # Of the time, the states, the unknowns and the inputs.
    rates: Callable[..., list[float]]
    initial: Callable[[np.ndarray], list[float]]
    # Of the states in rows, the unknowns and the inputs.
    sensed: Callable[..., np.ndarray]
    guess: list[float]
    bounds: tuple[list[float], list[float]]
    noise: float = 1


def simulated(fit: Fit, method: str, unknowns: np.ndarray) -> np.ndarray:
    changes = np.flatnonzero(np.diff(fit.inputs, axis=0).any(axis=1)) + 1
    rows = [fit.initial(unknowns)]
    for first, last in pairwise(sorted({0, *changes, len(fit.times) - 1})):
        times, given = fit.times[first : last + 1], (unknowns, fit.inputs[first])
        course = solve_ivp(fit.rates, times[[0, -1]], rows[-1], method, times[1:], args=given, rtol=1e-7, atol=1e-7)
        rows.extend(course.y.T)
    return fit.sensed(np.array(rows), unknowns, fit.inputs)


def theirs(fit: Fit, method: str) -> float:
    def residuals(unknowns: np.ndarray) -> np.ndarray:
        return (simulated(fit, method, unknowns) - fit.readings).ravel() / fit.noise

    return 2 * least_squares(residuals, fit.guess, bounds=fit.bounds, x_scale=np.abs(fit.guess)).cost


def ours(fit: Fit, program: str, folder: Path) -> float:
    command = [program, "fit", str(fit.problem), "--json", "--threads", "1", "--out", str(folder)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["cost"]


def pinene() -> Fit:
    def rates(_: float, y: np.ndarray, k: np.ndarray, __: np.ndarray) -> list[float]:
        onward = k[3] * y[2] - k[4] * y[4]
        return [-(k[0] + k[1]) * y[0], k[0] * y[0], k[1] * y[0] - k[2] * y[2] - onward, k[2] * y[2], onward]

    start = [100.0, 0, 0, 0, 0]
    data = np.vstack([[0, *start], np.loadtxt(PLANT / "pinene.csv", delimiter=",", skiprows=1)])
    log = PLANT / "pinene.toml", data[:, 0], data[:, :0], data[:, 1:]
    return Fit(*log, rates, lambda _: start, lambda y, *_: y, [1e-4] * 5, ([0] * 5, [np.inf] * 5))


def heater() -> Fit:
    def rates(_: float, x: np.ndarray, p: np.ndarray, u: np.ndarray) -> list[float]:
        return [(21 + p[0] * u[0] - x[0]) / p[1], (x[0] - x[1]) / p[2]]

    data = np.genfromtxt(PLANT / "heater.csv", delimiter=",", skip_header=1)
    log, bounds = (PLANT / "heater.toml", data[:, 0], data[:, 1:2], data[:, 2]), ([0.1, 60, 1], [2.0, 1000, 60])
    return Fit(*log, rates, lambda _: [21, 21], lambda x, *_: x[:, 1], [1.05, 530, 30.5], bounds, 0.05)


def building(folder: Path) -> Fit:
    """A month of hourly readings, which are simulated."""

    def rates(_: float, x: np.ndarray, p: np.ndarray, u: np.ndarray) -> list[float]:
        through = (x[1] - x[0]) / p[0]
        return [(through + u[0]) / p[2], ((u[1] - x[1]) / p[1] - through) / p[3]]

    random, hours = np.random.default_rng(0), np.arange(720.0)
    inputs = np.c_[random.uniform(0, 50, 720), 5 + 4 * np.sin(hours * np.pi / 12)]
    log, bounds = (folder / "building.toml", hours, inputs, hours), ([0.01, 0.01, 1, 1], [10, 10, 1e3, 1e4])
    fit = Fit(*log, rates, lambda _: [18, 16], lambda x, *_: x[:, 0], [0.15, 0.4, 120, 600], bounds)
    readings = simulated(fit, "RK45", np.array([0.1, 0.5, 180, 440])) + 0.1 * random.normal(size=720)
    table = np.c_[hours, inputs, readings]
    np.savetxt(folder / "building.csv", table, delimiter=",", header="t,heat,outside,room", comments="")
    fit.problem.write_text(BUILDING)
    return fit._replace(readings=readings)


def timed(work: Callable[[], float], repeats: int) -> tuple[float, float]:
    """The least seconds, and the cost."""
    runs = []
    for _ in range(repeats):
        began, cost = time.perf_counter(), work()
        runs.append((time.perf_counter() - began, cost))
    return min(runs)


def race(fits: list[Fit], program: str, folder: Path) -> None:
    print("| Log | Rows | Our whole command, ms | SciPy's fit, ms | Times as fast | Costs |\n|---|--:|--:|--:|--:|--:|")
    for fit in fits:
        own, cost = timed(partial(ours, fit, program, folder), 3)
        other, peers = min(timed(partial(theirs, fit, method), 1) for method in ("RK45", "LSODA"))
        times = f"{1e3 * own:.0f} | {1e3 * other:.0f} | {other / own:.1f}"
        print(f"| `{fit.problem.stem}` | {len(fit.times)} | {times} | {cost:.6g}, {peers:.6g} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        race([pinene(), heater(), building(Path(name))], sys.argv[1], Path(name))
