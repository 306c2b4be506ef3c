"""The loops of problems/loops beside FATROP, and with `mpc.iterations = 1` beside acados: race_loops.py BINARY."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from pathlib import Path

LOOPS = sorted((Path(__file__).parents[1] / "problems/loops").glob("*.toml"))
RACES = {"fatrop": [], "acados-rti": ["--set", "mpc.iterations=1"]}
TIMES = ("median_ms", "p99_ms", "first_ms")


def loop(*arguments: object) -> dict[str, float]:
    command = [sys.executable, Path(__file__).with_name("loop.py"), *arguments]
    output = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main() -> None:
    for peer, flags in RACES.items():
        print(f"\n| Ours / {peer} | Median, ms | 99th percentile | First step | Our cost | Worst violation |")
        print("|---|--:|--:|--:|--:|--:|")
        ratios = []
        for path in LOOPS:
            ours, theirs = loop(path, "nmpc-mads", "--binary", sys.argv[1], *flags), loop(path, peer)
            times = " | ".join(f"{ours[key]:.3g} / {theirs[key]:.3g}" for key in TIMES)
            gap = (ours["cost"] - theirs["cost"]) / abs(theirs["cost"])
            violations = f"{ours['violation']:.0e} / {theirs['violation']:.0e}".replace("0e+00", "0")
            print(f"| `{path.stem}` | {times} | {gap:+.2%} | {violations} |", flush=True)
            ratios.append([theirs[key] / ours[key] for key in TIMES])
        means = " | ".join(f"{statistics.geometric_mean(column):.2g}" for column in zip(*ratios))
        print(f"| Times as fast, in geometric mean | {means} | | |")


if __name__ == "__main__":
    main()
