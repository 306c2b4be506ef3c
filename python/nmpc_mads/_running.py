"""What surrounds a run: its options, its progress and its warnings."""

from __future__ import annotations

import functools
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from ._errors import SolverWarning

if TYPE_CHECKING:
    from ._native import Outcome

Show = Callable[[int, int, float | None], None]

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
