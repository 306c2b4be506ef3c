#!/usr/bin/env python3
"""The problems of problems/hard beside IPOPT and FATROP, on one thread: race.py PROGRAM [--seeds N].

Prints a table of the time to a feasible cost within 0.1% of the reference, and of a solve left to stop by itself.
Each peer gets the faster of its interpreted and its compiled functions. Compiling is not timed.
"""

from __future__ import annotations

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

GAP, SECONDS, COMPILING_SECONDS = 1e-3, 20, 90
TOOLS = Path(__file__).parent


def last_json(*command: Any) -> dict[str, Any]:
    """What a command printed last, or nothing if it took too long."""
    words = ["timeout", str(COMPILING_SECONDS), *map(str, command)]
    text = subprocess.run(words, capture_output=True, text=True).stdout
    start = text.rfind("\n{") + 1
    return json.loads(text[start:]) if text[start:].startswith("{") else {}


def ours(program: str, path: Path, seeds: int) -> tuple[float, float]:
    """The median seconds to the target, and until it stops by itself."""
    best = json.loads(path.with_name("reference.json").read_text())[path.stem]["cost"]
    sign = -1 if tomllib.loads(path.read_text())["cost"].get("goal") == "maximize" else 1
    with tempfile.TemporaryDirectory() as out:
        command = [program, "solve", path, f"--max-time={SECONDS}", "--threads=1", "--json", "--out", out]
        target = f"--target={best + sign * GAP * abs(best)}"
        raced = [last_json(*command, target, "--seed", seed) for seed in range(seeds)]
        whole = last_json(*command)
    times = [run["seconds"] if run.get("stop") == "target" and run["feasible"] else math.inf for run in raced]
    return statistics.median(times), whole.get("seconds", math.inf)


def theirs(path: Path, peer: str) -> float:
    def seconds(*flags: str) -> float:
        run = last_json(sys.executable, TOOLS / "nlp.py", path, peer, *flags)
        return run["seconds"] if run.get("success") and abs(run["gap"]) <= GAP else math.inf

    interpreted = seconds()
    return min(interpreted, seconds("--jit")) if interpreted < math.inf else math.inf


def cell(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds < math.inf else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print("| Milliseconds | nmpc-mads | IPOPT | FATROP | nmpc-mads, until it stops |\n|---|--:|--:|--:|--:|")
    ratios = []
    for path in sorted((TOOLS.parent / "problems/hard").glob("*.toml")):
        (our, whole), peers = ours(args.program, path, args.seeds), [theirs(path, p) for p in ("ipopt", "fatrop")]
        print(f"| `{path.stem}` | " + " | ".join(map(cell, (our, *peers, whole))) + " |", flush=True)
        if min(peers) < math.inf:
            ratios.append(min(peers) / min(our, SECONDS))
    mean = statistics.geometric_mean(ratios)
    print(f"\n{mean:.2g} times the faster peer's speed on {len(ratios)} problems, and {min(ratios):.2g} at worst.")


if __name__ == "__main__":
    main()
