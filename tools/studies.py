"""The tables on search steps, input kinds and whole commands: studies.py BINARY [searches|inputs|commands]..."""

from __future__ import annotations

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
BINARY = str(Path(sys.argv[1]).resolve())
SEARCHES = ["model", "covariance", "discrete", "intervals", "continuation", "schedule", "sampling"]


def run(folder: str, *words: object) -> dict[str, Any]:
    return json.loads(subprocess.run([BINARY, *map(str, words), "--json"], cwd=folder, capture_output=True).stdout)


def searches(folder: str) -> None:
    references = json.loads((ROOT / "problems/reference.json").read_text())
    del references["rocket_ranges"]  # It is rocket_event again, with more work for the same searches.
    variants = {"the defaults": "solver.tau=0.5", "no restarts": "solver.restarts=0"}
    variants |= {f"no `{left}`": f"solver.searches={[s for s in SEARCHES if s != left]}" for left in SEARCHES}
    variants["plain MADS"] = "solver.searches=[]"
    print("| With | Runs solved, of 51 | Median simulations | Missed on some seed |\n|---|--:|--:|---|")
    for label, change in variants.items():
        solved, missed = [], []
        for name, reference in references.items():
            path = ROOT / f"problems/{name}.toml"
            target = reference["cost"] * (1 - 1e-4 if "maximize" in path.read_text() else 1 + 1e-4)
            for seed in range(3):
                flags = "--set", change, "--seed", seed, "--target", target, "--max-simulations", 100_000
                result = run(folder, "solve", path, *flags)
                solved += [result["simulations"]] * (result["stop"] == "target")
                missed += [name] * (result["stop"] != "target" and name not in missed)
        names = ", ".join(missed) if len(missed) < 7 else f"{len(missed)} problems"
        print(f"| {label} | {len(solved)} | {statistics.median(solved):,.0f} | {names} |", flush=True)
    print("\n| Worst cost over 5 seeds | The defaults | No `covariance` |\n|---|--:|--:|")
    for name in ("buried_kink", "stepped_valve"):
        solve = "solve", ROOT / f"problems/worked/{name}.toml", "--set"
        changes = variants["the defaults"], variants["no `covariance`"]
        worst = (max(run(folder, *solve, change, "--seed", seed)["cost"] for seed in range(5)) for change in changes)
        print(f"| {name} | {' | '.join(f'{cost:.6g}' for cost in worst)} |")


def inputs(folder: str) -> None:
    """Each problem gets about twelve unknowns of every kind, and a law that is linear in its states and time."""
    problems = {
        "van_der_pol": ("u", -0.3, 1, ["x1", "x2"]),
        "stirred_tank": ("coolant", -1, 6, ["temp", "conc"]),
        "catalyst": ("mix", 0, 1, ["a", "b"]),
        "fishing": ("fishing", 0, 1, ["prey", "predators"]),
        "least_fuel": ("u", -1, 1, ["x", "v"]),
    }
    kinds = {
        "hold, 12": "kind='hold',intervals=12",
        "hold, 6 free": "kind='hold',intervals=6,switching='free'",
        "linear, 11": "kind='linear',intervals=11",
        "polynomial, 11": "kind='polynomial',degree=11",
        "feedback, 4 gains": "kind='feedback',law='k0+k1*t+k2*{}+k3*{}'",
    }
    gains = "variables={" + ",".join(f"k{i}={{min=-50,max=50}}" for i in range(4)) + "}"
    print(f"| Problem | {' | '.join(kinds)} |\n|---{'|--:' * len(kinds)}|")
    for name, (key, low, high, states) in problems.items():
        cells = []
        for keys in kinds.values():
            changes = ["--set", f"inputs.{key}={{{keys.format(*states)},min={low},max={high}}}"]
            result = run(folder, "solve", ROOT / f"problems/{name}.toml", *changes, *["--set", gains] * ("law" in keys))
            cost = f"{result['cost']:.5g}" if result["feasible"] else "infeasible"
            cells.append(f"{cost} ({result['simulations'] / 1000:.0f}k)")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def measure(folder: str, *words: object, feed: str = "") -> tuple[float, float]:
    """The seconds and the peak megabytes of one command. GNU time keeps this process's own memory out of it."""
    began = time.perf_counter()
    command = ["/usr/bin/time", "-f", "%M", BINARY, *map(str, words), "-q"]
    done = subprocess.run(command, cwd=folder, input=feed, text=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    return time.perf_counter() - began, int(done.stderr.split()[-1]) / 1024


def commands(folder: str) -> None:
    problems, rows = ROOT / "problems", {}
    suite = sorted(measure(folder, "solve", path)[0] for path in problems.glob("*.toml"))
    rows["Suite, to convergence"] = f"median {statistics.median(suite):.2f} s, slowest {suite[-1]:.2f} s"
    rows["`rocket`"] = "{:.2f} s, {:.0f} MB".format(*measure(folder, "solve", problems / "rocket.toml"))
    long = measure(folder, "solve", problems / "fishing.toml", "--set", "inputs.fishing.intervals=600")
    rows["`fishing`, 600 intervals"] = "{:.1f} s, {:.0f} MB".format(*long)
    on_off = "solve", problems / "fishing_binary.toml", "--threads", 1, "--set"
    short, long = (measure(folder, *on_off, f"inputs.fishing.intervals={count}") for count in (1000, 10_000))
    rows["`fishing_binary`, 1,000 and 10,000 intervals"] = (
        f"{short[0]:.2f} s and {long[0]:.2f} s, {short[1]:.0f} MB and {long[1]:.0f} MB"
    )
    endless = [
        measure(folder, "solve", problems / "fishing.toml", "--set", "solver.restarts=1e9", "--max-time", s)[1]
        for s in (1, 10)
    ]
    rows["`fishing`, restarting for 1 s and for 10 s"] = "{:.0f} MB and {:.0f} MB".format(*endless)
    draws = "--sample", 10_000, "--draw", "cd=uniform:0.45:0.55", "--draw", "isp=uniform:1450:1550"
    replay = measure(
        folder, "batch", problems / "rocket_event.toml", "--plan", "results/rocket_event/solution.json", *draws
    )
    rows["10,000 replays of `rocket_event`"] = f"{replay[0]:.2f} s"
    sweep = "batch", problems / "bounce.toml", "--sweep", "states.y=0.5:1.5:1000", "--set", "solver.restarts=3"
    one, two = (measure(folder, *sweep, "--threads", n, "-o", f"sweep{n}")[0] for n in (1, 2))
    rows["1,000 solves of `bounce`, with 3 restarts"] = f"{one:.1f} s on one core, {one / two:.2f} times faster on two"
    lines = [json.dumps({"t": k / 5, "state": {"x": math.sin(k / 50)}}) + "\n" for k in range(100_000)]
    regulator = ROOT / "tests/cases/mpc/matches_riccati.toml"
    memory = [measure(folder, "control", regulator, feed="".join(lines[:count]))[1] for count in (1000, 100_000)]
    rows["1,000 and 100,000 `control` steps"] = "{:.1f} MB and {:.1f} MB".format(*memory)
    subprocess.run(["rustc", "--edition=2024", "-O", ROOT / "tests/fixtures/worker.rs"], cwd=folder, check=True)
    slow = "--allow-external", "--set", f"external.command=['{folder}/worker','17','20 ms']"
    Path(folder, "slow.toml").write_text((problems / "external/van_der_pol.toml").read_text())
    one = measure(folder, "solve", "slow.toml", *slow, "--threads", 1)[0]
    share = 1 - sum(map(float, Path(folder, "busy.log").read_text().split())) / one
    two = measure(folder, "solve", "slow.toml", *slow, "--threads", 2)[0]
    rows["A simulator of 20 ms"] = f"{share:.1%} of the time is ours; two workers are {one / two:.2f} times faster"
    print("| Run | Result |\n|---|---|", *(f"| {label} | {result} |" for label, result in rows.items()), sep="\n")


if __name__ == "__main__":
    for study in (searches, inputs, commands):
        if study.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory() as scratch:
                study(scratch)
            print()
