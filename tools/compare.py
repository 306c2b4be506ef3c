"""Run every peer and nmpc-mads on the suite, and write the table and the performance profile.

compare.py BINARY FOLDER [--seeds N] [--seconds S] [--jobs J]
"""

from __future__ import annotations

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from native import Problem
from verify import SLACK, TOLERANCE, read_plan, reference_cost

HERE = Path(__file__).parent
OURS = "nmpc-mads"
FAMILIES = {
    "NOMAD": ("nomad", "nomad_lean", "nomad_pip"),
    "CMA-ES": ("cma",),
    "COBYLA": ("cobyla",),
    "SLSQP": ("slsqp",),
    "IPOPT": ("ipopt", "ipopt_tuned"),
}
SEEDED = {OURS, "cma", *FAMILIES["NOMAD"]}
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(order=True)
class Reached:
    """What it took to find a feasible point within 0.01% of the reference. Infinite if none was found."""

    seconds: float = math.inf
    simulations: int = 0
    bridge: float = 0.0


def run_ours(binary: str, path: Path, seed: int, seconds: int) -> Reached:
    problem, reference = Problem(path), reference_cost(path)
    target = reference + problem.sign * abs(reference) * 1e-4
    with tempfile.TemporaryDirectory() as out:
        flags = {"seed": seed, "target": target, "max-time": seconds, "threads": 1, "out": out}
        command = [binary, "solve", str(path), "--json", *(f"--{key}={value}" for key, value in flags.items())]
        solution = json.loads(subprocess.run(command, capture_output=True).stdout)
    flights = problem.simulate(read_plan(problem, solution), 1e-12, 4000)
    if solution["stop"] != "target" or not flights or problem.worst_violation(flights) > TOLERANCE + SLACK:
        return Reached()
    return Reached(solution["seconds"], solution["simulations"])


def run_peer(peer: str, path: Path, seed: int, seconds: int) -> Reached:
    command = [sys.executable, str(HERE / "peers.py"), str(path), peer, str(seconds), str(seed)]
    try:
        output = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD, timeout=seconds + 20)
    except subprocess.TimeoutExpired:
        return Reached()
    if output.returncode and "as written" not in output.stderr:
        print(f"{peer} failed on {path.stem}: {output.stderr[-300:]}", file=sys.stderr)
    lines = [line for line in output.stdout.splitlines() if line.startswith("{")]
    reached = json.loads(lines[-1]).get("to_0.0001") if lines else None
    return Reached(reached[1], reached[0], reached[2]) if reached else Reached()


def median_run(solver: str, path: Path, options: argparse.Namespace) -> Reached:
    """The median over the seeds. Runs stop once most are sure to have missed."""
    runs: list[Reached] = []
    for seed in range(1, options.seeds + 1):
        if solver == OURS:
            runs.append(run_ours(options.binary, path, seed, options.seconds))
        else:
            runs.append(run_peer(solver, path, seed, options.seconds))
        misses = sum(math.isinf(run.seconds) for run in runs)
        if misses > (options.seeds // 2 if solver in SEEDED else 0):
            return Reached()
    return sorted(runs)[len(runs) // 2]


def cell(reached: Reached) -> str:
    if math.isinf(reached.seconds):
        return "–"
    milliseconds = 1e3 * reached.seconds
    time = f"{milliseconds:,.0f}" if milliseconds >= 10 else f"{milliseconds:.2g}"
    return time + (f" ({reached.simulations:,})" if reached.simulations else "")


def table(results: dict[str, dict[str, Reached]]) -> str:
    columns = [OURS, *FAMILIES]
    lines = [
        f"| Problem | {' | '.join(columns)} | Fastest peer ÷ ours | Without its bridge |",
        "|---" + "|--:" * 8 + "|",
    ]
    ratios: dict[str, list[float]] = {"fastest peer": [], "fastest peer without its bridge": [], "NOMAD": []}
    for name, row in results.items():
        peers = [row[family] for family in FAMILIES]
        times = min(peers).seconds, min(peer.seconds - peer.bridge for peer in peers), row["NOMAD"].seconds
        for known, time in zip(ratios.values(), times):
            known += [time / row[OURS].seconds] * math.isfinite(time)
        shown = [f"{time / row[OURS].seconds:,.1f}" if math.isfinite(time) else "–" for time in times[:2]]
        lines.append(f"| {name} | " + " | ".join([*(cell(row[column]) for column in columns), *shown]) + " |")
    solved = [str(sum(math.isfinite(row[column].seconds) for row in results.values())) for column in columns]
    lines += [f"| **Solved, of {len(results)}** | {' | '.join(solved)} | | |", ""]
    for label, known in ratios.items():
        mean = statistics.geometric_mean(known) if known and min(known) > 0 else 0.0
        lines.append(f"- Against the {label}: {mean:,.1f} times faster, in geometric mean over {len(known)} problems.")
    return "\n".join(lines).replace("the NOMAD", "NOMAD's best setting") + "\n"


def plot_profile(results: dict[str, dict[str, Reached]], path: Path) -> None:
    plt.rcParams.update({"svg.hashsalt": "", "svg.fonttype": "none"})
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for solver in (OURS, *FAMILIES):
        ratios = sorted(row[solver].seconds / min(row.values()).seconds for row in results.values())
        ratios = [ratio for ratio in ratios if math.isfinite(ratio)]
        axes.step([1, *ratios, 1e4], [*range(len(ratios) + 1), len(ratios)], where="post", label=solver)
    axes.set(xscale="log", xlim=(1, 1e4), xlabel="time allowed, as a multiple of the fastest solver's")
    axes.set(ylabel="problems solved", yticks=range(0, len(results) + 1, 2))
    figure.legend(loc="outside right upper")
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("folder", type=Path)
    for name, default in (("--seeds", 3), ("--seconds", 10), ("--jobs", 1)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    results = {}
    # No peer takes a range.
    for path in sorted(path for path in HERE.parent.glob("problems/*.toml") if "[uncertain]" not in path.read_text()):
        solvers = [OURS, *(peer for settings in FAMILIES.values() for peer in settings)]
        with ThreadPoolExecutor(options.jobs) as pool:
            runs = {solver: pool.submit(median_run, solver, path, options) for solver in solvers}
        best = {family: min(runs[peer].result() for peer in settings) for family, settings in FAMILIES.items()}
        results[path.stem] = {OURS: runs[OURS].result()} | best
        print(path.stem, {solver: cell(run.result()) for solver, run in runs.items()}, flush=True)
    heading = (
        "# Other solvers on the suite\n\n"
        "Written by `tools/benchmark peers`; [performance.md](performance.md#other-solvers) gives the method.\n"
        "Milliseconds, and simulations in brackets, to a feasible point within 0.01% of the reference: the median of\n"
        f"{options.seeds} runs of at most {options.seconds} s, for each solver's best setting. A dash is a miss.\n\n"
    )
    (options.folder / "peers.md").write_text(f"{heading}{table(results)}\n![Performance profile](profile.svg)\n")
    plot_profile(results, options.folder / "profile.svg")


if __name__ == "__main__":
    main()
