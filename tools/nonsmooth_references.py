#!/usr/bin/env python3
"""Finds the references of problems/nonsmooth again: nonsmooth_references.py PROGRAM [--only NAME] [--starts N].

Prints the best feasible plan's cost from each start of a specialist, as SciPy replays it. Beside it is what
`simulate` gives for the same plan, which shows that the file and the specialist state the same problem.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import specialists
from race import last_json
from race_nonsmooth import FOLDER
from specialists.model import Plan


def simulate(program: str, name: str, plan: Plan) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        command = [program, "simulate", FOLDER / f"{name}.toml", "--json", "--out", out]
        # The result for the guess is a plan of the right form, to fill in.
        stored = last_json(*command)
        stored["scenarios"]["nominal"]["final_time"] = plan.end
        for key, values in plan.inputs.items():
            times = np.linspace(0, plan.end, len(values), endpoint=False)
            stored["inputs"][key] |= {"times": times.tolist(), "values": values.tolist()}
        path = Path(out, "plan.json")
        path.write_text(json.dumps(stored))
        return last_json(*command, "--plan", path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--only", nargs="+", choices=specialists.NAMES, default=specialists.NAMES, metavar="NAME")
    parser.add_argument("--starts", type=int, default=0, help="so many first guesses, in place of the best known")
    args = parser.parse_args()
    print("| Problem | Start | SciPy | `simulate` |\n|---|--:|--:|--:|")
    for name in args.only:
        for start in range(args.starts) if args.starts else [None]:
            cells = "infeasible | "
            if feasible := [answer for answer in specialists.answers(name, start) if answer.feasible]:
                best = min(feasible, key=lambda answer: answer.cost)
                ours = simulate(args.program, name, best.plan)
                cells = (
                    f"{best.cost:.8g} | {ours.get('cost', np.nan):.8g}{'' if ours.get('feasible') else ', infeasible'}"
                )
            print(f"| `{name}` | {'best known' if start is None else start} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
