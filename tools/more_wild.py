"""Counts the simulations that black boxes take on the 53 problems of Moré and Wild (2009), as optimagic has them."""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import nmpc_mads
import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

# optimagic adds one of 100 unknowns to the published set.
PROBLEMS = {name: problem for name, problem in MORE_WILD_PROBLEMS.items() if len(problem["start_x"]) <= 12}
# Whether the file sees the residuals, their relative noise, and the budget in multiples of n + 1.
SETTINGS = [(True, 0.0, 10), (True, 1e-3, 25), (False, 0.0, 100), (False, 1e-3, 100)]
# The share of the gap between the start and the best that may remain.
GAP = 1e-3


def is_solved(problem: dict[str, Any], shows_residuals: bool, noise: float, budget: int, seed: int) -> bool:
    """Whether any point that was simulated within the budget is good enough, judged without its noise."""
    start, random, values = np.array(problem["start_x"], float), np.random.default_rng(seed), []
    residuals = problem["fun"](start)
    unknowns = [f"x{i}" for i in range(len(start))]
    outputs = [f"r{i}" for i in range(len(residuals))] if shows_residuals else ["f"]

    def simulator(request: dict[str, Any]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            found = problem["fun"](np.array([request["parameters"][name] for name in unknowns], float))
            values.append(found @ found)
            shown = (found if shows_residuals else values[-1]) * random.normal(1, noise, len(outputs))
        return {"outputs": {name: np.full(len(request["times"]), value) for name, value in zip(outputs, shown)}}

    spec = {
        "time": {"end": 1},
        "variables": {name: {"guess": guess} for name, guess in zip(unknowns, start)},
        "external": {"parameters": dict(zip(unknowns, unknowns)), "outputs": outputs, "step": 1},
        "cost": {"terminal": " + ".join(f"{name}^2" for name in outputs) if shows_residuals else "f"},
    }
    most, best = budget * (len(start) + 1), problem["solution_criterion"]
    nmpc_mads.Problem(spec, simulator=simulator).solve(seed=seed, max_simulations=most, threads=1, progress=False)
    return bool(np.nanmin(values[:most]) <= best + GAP * (residuals @ residuals - best))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", nmpc_mads.SolverWarning)
    print("| The file sees | Noise | Within | Solved | Missed on some seed |\n|---|--:|--:|--:|---|")
    for shows_residuals, noise, budget in SETTINGS:
        runs = [(name, seed) for name in PROBLEMS for seed in seeds]
        missed = [name for name, seed in runs if not is_solved(PROBLEMS[name], shows_residuals, noise, budget, seed)]
        seen, share = "residuals" if shows_residuals else "their sum of squares", 1 - len(missed) / len(runs)
        print(
            f"| {seen} | {noise:g} | {budget} (n + 1) | {share:.0%} | {', '.join(dict.fromkeys(missed))} |", flush=True
        )


if __name__ == "__main__":
    main()
