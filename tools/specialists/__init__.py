"""What a specialist would write for each problem of problems/nonsmooth. Nothing here reads a problem file."""

from __future__ import annotations

from collections.abc import Iterator

from . import chiller, phases, stepping
from .model import Answer, Clock, Plan
from .modes import Modes
from .problems import MODELS
from .replay import replay

NAMES = [*MODELS, "chiller"]


def answers(name: str, start: int | None = None) -> Iterator[Answer]:
    """Successive plans, each replayed on the exact model. `start` seeds the first guess, in place of the best known."""
    if name == "chiller":
        yield chiller.solve()
        return
    model, clock = MODELS[name](), Clock()
    modes = Modes(model)
    start = model.start if start is None else start
    if start == 0 and model.sketch is not None:
        plan = Plan(dict.fromkeys(model.inputs, model.sketch), model.end[0])
    else:
        plan = stepping.solve(model, clock, start)
    run = replay(modes, plan)
    yield Answer(plan, run.cost, run.violation, clock.seconds)
    yield from phases.polish(modes, replay(modes, plan, steadied=True) if model.unstable else run, clock)
