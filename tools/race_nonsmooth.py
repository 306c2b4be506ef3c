#!/usr/bin/env python3
"""The problems of problems/nonsmooth beside specialists, on one thread: race_nonsmooth.py PROGRAM [--only NAME].

A default solve is timed until it stops by itself. It is right if it is feasible and at most 0.5% above the reference.
A specialist is timed until its first plan that is right, from its best known start. Only its time in IPOPT or HiGHS
counts, and not that of building its problems or replaying its plans.

In reference.json, `held_out` marks the problems whose files and references were fixed before the solver first ran on
them.
"""

from __future__ import annotations

import argparse
import json
import math
import statistics
import tempfile
from typing import Any

import specialists
from race import TOOLS, cell, last_json

GAP, SECONDS = 5e-3, 20
FOLDER = TOOLS.parent / "problems/nonsmooth"


def gap(cost: float, reference: float) -> float:
    return (cost - reference) / abs(reference)


def ours(program: str, name: str, reference: float, seed: int) -> tuple[float, float]:
    """The gap and the seconds. The gap is infinite if there is no feasible answer."""
    with tempfile.TemporaryDirectory() as out:
        flags: list[Any] = ["--threads=1", f"--max-time={SECONDS}", "--json", "--seed", seed, "--out", out]
        run = last_json(program, "solve", FOLDER / f"{name}.toml", *flags)
    return gap(run["cost"], reference) if run.get("feasible") else math.inf, run.get("seconds", math.inf)


def theirs(name: str, reference: float) -> float:
    right = (own for own in specialists.answers(name) if own.feasible and gap(own.cost, reference) <= GAP)
    return next((own.seconds for own in right), math.inf)


def main() -> None:
    references = json.loads((FOLDER / "reference.json").read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--only", nargs="+", choices=references, default=references, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print("| Problem | Right | Worst gap | nmpc-mads, median ms | Specialist, ms |\n|---|--:|--:|--:|--:|")
    ratios, rights = [], 0
    for name in args.only:
        cost = references[name]["cost"]
        runs = [ours(args.program, name, cost, seed) for seed in range(args.seeds)]
        times = [seconds if own <= GAP else math.inf for own, seconds in runs]
        our, their = statistics.median(times), theirs(name, cost)
        right, worst = sum(map(math.isfinite, times)), max(runs)[0]
        shown = f"{worst:+.2%}" if worst < math.inf else "infeasible"
        print(f"| `{name}` | {right} of {args.seeds} | {shown} | {cell(our)} | {cell(their)} |", flush=True)
        rights += right
        if their < math.inf:
            ratios.append(their / min(our, SECONDS))
    print(f"\n{rights} of {args.seeds * len(args.only)} runs are right.")
    if ratios:
        print(
            f"{statistics.geometric_mean(ratios):.2g} times the specialist's speed in the geometric mean of "
            f"{len(ratios)} problems, and {min(ratios):.2g} at worst. A miss counts as {SECONDS} s."
        )


if __name__ == "__main__":
    main()
