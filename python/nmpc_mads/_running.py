"""What surrounds a run: its options, its progress, its warnings, and a simulator in Python."""

from __future__ import annotations

import functools
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from ._errors import SimulationError, SolverWarning

if TYPE_CHECKING:
    from ._native import Outcome

Show = Callable[[int, int, float | None], None]
Simulator = Callable[[dict[str, Any]], Mapping[str, Any]]

# Seconds before the first line of progress, and between two.
PROGRESS_PERIOD = 0.25


class Run(NamedTuple):
    """How to run, as the native part reads it."""

    threads: int | None
    allow_external: bool
    host: str | None
    warm_start: Outcome | None
    plan: Outcome | None
    show: Show | None


@functools.cache
def command_path() -> str | None:
    """The installed `nmpc-mads` command, which hosts FMUs. It need not be on the path."""
    if os.path.basename(sys.argv[0]) == "nmpc-mads" and os.path.isfile(sys.argv[0]):
        return os.path.abspath(sys.argv[0])
    import shutil
    import sysconfig

    return shutil.which("nmpc-mads", path=sysconfig.get_path("scripts")) or shutil.which("nmpc-mads")


def warn(messages: Iterable[str], depth: int) -> None:
    """Warn of each, in the name of the caller that is `depth` frames up."""
    for message in messages:
        warnings.warn(message, SolverWarning, stacklevel=depth + 2)


@contextmanager
def shown(progress: bool | Show | None, unit: str) -> Iterator[Show | None]:
    """The user's callback, or one that keeps a line of standard error up to date."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if isinstance(progress, bool) and not progress:
        yield None
        return
    if not isinstance(progress, bool):
        yield progress
        return
    last, width = time.monotonic(), 0

    def show(done: int, total: int, cost: float | None) -> None:
        nonlocal last, width
        if time.monotonic() - last >= PROGRESS_PERIOD:
            line = f"{done:,}" + (f" of {total:,}" if total else "") + f" {unit}"
            line += "" if cost is None else f", feasible at {cost:.7g}"
            last, width = time.monotonic(), max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)


def _listed(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"an answer cannot hold a value of type {type(value).__name__}")
    return value.tolist()


class Bridge:
    """Lets a Python function answer the lines that a command would, and remembers why it could not."""

    def __init__(self, function: Simulator) -> None:
        self.function = function
        self.first: Exception | None = None
        self.fatal: BaseException | None = None

    def __call__(self, line: str) -> str:
        if self.fatal is not None:
            return json.dumps({"error": "the simulator has ended the run"})
        try:
            return json.dumps(self.function(json.loads(line)), default=_listed)
        except Exception as error:
            self.first = self.first or error
            return json.dumps({"error": f"{type(error).__name__}: {error}"})
        except BaseException as error:
            self.fatal = error
            return json.dumps({"error": type(error).__name__})


@contextmanager
def watching(bridge: Bridge | None) -> Iterator[None]:
    """Give a failed run the simulator's first exception as its cause, and pass on a request to exit."""
    if bridge is None:
        yield
        return
    bridge.first = bridge.fatal = None
    try:
        yield
    except SimulationError as error:
        raise error from bridge.first
    finally:
        if bridge.fatal is not None:
            raise bridge.fatal
