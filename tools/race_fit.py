"""The α-pinene fit beside SciPy's `least_squares` over `solve_ivp`: race_fit.py BINARY."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

PROBLEM = Path(__file__).parents[1] / "problems/plant/pinene.toml"
DATA = np.loadtxt(PROBLEM.with_suffix(".csv"), delimiter=",", skiprows=1)
REPEATS = 9


def theirs(method: str, start: float) -> float:
    def residuals(k: np.ndarray) -> np.ndarray:
        def rates(_: float, y: np.ndarray) -> list[float]:
            onward = k[3] * y[2] - k[4] * y[4]
            return [-(k[0] + k[1]) * y[0], k[0] * y[0], k[1] * y[0] - k[2] * y[2] - onward, k[2] * y[2], onward]

        course = solve_ivp(rates, (0, DATA[-1, 0]), [100, 0, 0, 0, 0], method, DATA[:, 0], rtol=1e-7, atol=1e-7)
        return (course.y.T - DATA[:, 1:]).ravel()

    return 2 * least_squares(residuals, np.full(5, start), bounds=(0, np.inf), x_scale=1e-4).cost


def timed(work: Callable[[], float]) -> tuple[float, float]:
    """The median seconds, and the cost."""
    seconds, cost = [], 0.0
    for _ in range(REPEATS):
        began, cost = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), cost


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.argv[1], "solve", str(PROBLEM), "--json", "--threads", "1", "--out", folder]
        results = []

        def ours() -> float:
            results.append(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))
            return results[-1]["cost"]

        whole, cost = timed(ours)
    search = statistics.median(result["seconds"] for result in results)
    print(f"Ours: {1e3 * search:.2f} ms for the search and {1e3 * whole:.1f} ms for the command, cost {cost:.5f}\n")
    print("| SciPy | Start | ms | Cost | Times our search | Times our command |\n|---|--:|--:|--:|--:|--:|")
    for method in ("RK45", "LSODA"):
        for start in (0.0, 1e-4):
            seconds, cost = timed(lambda method=method, start=start: theirs(method, start))  # type: ignore[misc]
            ratios = f"{seconds / search:.0f} | {seconds / whole:.0f}"
            print(f"| {method} | {start:g} | {1e3 * seconds:.0f} | {cost:.5f} | {ratios} |")


if __name__ == "__main__":
    main()
