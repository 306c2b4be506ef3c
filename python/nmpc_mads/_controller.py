"""The controller, for a plant of your own."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import InvalidError
from ._results import wrapped
from ._running import warn
from ._simulator import Bridge, watching
from ._tables import Named, Table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# A step after one that took longer than this, in seconds, can be interrupted. Starting a thread for that takes time.
LONG_STEP = 0.05
# What an answer leaves out where it is usual.
USUAL: dict[str, Any] = {"checked": True, "message": None, "outside": (), "rejected": (), "warnings": ()}
USUAL |= {name: {} for name in ("variables", "plan", "estimate", "spread")}


class Step:
    """The answer to one measurement. Its attributes are the fields of an answer of `control`."""

    __slots__ = ("_answer", "_fields", "_warns", "feasible", "inputs", "latency")
    t: float
    inputs: Named
    feasible: bool
    checked: bool
    cost: float | None
    stop: str
    simulations: int
    seconds: float
    latency: float
    variables: Named
    plan: Named
    estimate: Named
    spread: Named
    rejected: list[str]
    outside: list[str]
    message: str | None
    warnings: list[str]

    def __init__(self, answer: _native.Answer) -> None:
        self._answer, self.inputs = answer, Named()
        self._fields: dict[str, Any] | None = None
        self.feasible, self.latency, self._warns = answer.gist(self.inputs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name not in self._converted() and name not in USUAL):
            raise AttributeError(f"a step has no {name!r}")
        value = self._converted().get(name, USUAL.get(name))
        return list(value) if isinstance(value, tuple) else wrapped(name, value)

    def _converted(self) -> dict[str, Any]:
        if self._fields is None:
            self._fields = self._answer.to_dict()
        return self._fields

    def to_dict(self) -> dict[str, Any]:
        """The answer as `control` prints it."""
        return dict(self._converted())

    def __reduce__(self) -> tuple[Any, ...]:
        known = {"inputs": self.inputs, "feasible": self.feasible, "latency": self.latency, "_fields": self.to_dict()}
        return object.__new__, (Step,), (None, known)

    def __repr__(self) -> str:
        return f"Step({self.to_dict()})"


def _by_name(argument: str, names: list[str], values: Any) -> Any:
    """An array's values under these names. What has names of its own stays as it is."""
    import numpy as np

    if hasattr(values, "keys"):
        return dict(values)
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise InvalidError(f"`{argument}` must be a dict or an array of numbers: {error}") from None
    if names and numbers.shape != (len(names),):
        raise InvalidError(f"`{argument}` needs a value for each of {names}, and has the shape {numbers.shape}")
    return dict(zip(names, numbers.tolist()))


class Controller:
    """A model predictive controller, with the problem's estimator if it has one. `Problem.controller` makes it."""

    def __init__(self, inner: _native.Controller, bridge: Bridge | None, keeps: object) -> None:
        # The problem may own a file of data.
        self._problem = keeps
        self._inner, self._bridge, self._may_be_long = inner, bridge, True
        self._names = inner.reading_names()

    def step(
        self,
        t: Any,
        state: Mapping[str, Any] | ArrayLike | None = None,
        *,
        measured: Mapping[str, Any] | ArrayLike | None = None,
        applied: Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> Step:
        """Plan from what is known at the time `t`, and return the inputs to apply now.

        Give every `state`, or else what the sensors have `measured`, as a dict or as an array in the file's order.
        `applied` is what the plant really got, `set` changes constants from now on, and `tables` holds new forecasts,
        each as `{"x": ..., "y": ...}`. A step that raises `InvalidError` has changed nothing. One that finds no
        feasible plan still answers, with a `message`.
        """
        if not (state is None or isinstance(state, dict)):
            state = _by_name("state", self._names[0], state)
        if not (measured is None or isinstance(measured, dict)):
            measured = _by_name("measured", self._names[1], measured)
        answer = None
        if not self._may_be_long and applied is set is tables is None and (state is None or measured is None):
            answer = self._inner.step_plainly(t, measured if state is None else state, state is not None)
        if answer is None:
            line = {"t": t, "state": state, "measured": measured, "applied": applied, "set": set, "tables": tables}
            with watching(self._bridge):
                answer = self._inner.step({key: own for key, own in line.items() if own is not None}, self._may_be_long)
            if set:
                self._names = self._inner.reading_names()
        step = Step(answer)
        self._may_be_long = step.latency > LONG_STEP or self._bridge is not None
        if step._warns:
            warn(step.warnings, 1)
        return step

    def prepare(self) -> None:
        """Do all of the next step that needs no measurement, so that it answers sooner."""
        self._inner.prepare()

    def predicted(self, state: str) -> Table:
        """Where the last step expects a state, or one element of it, to go in the first scenario."""
        import numpy as np

        points = self._inner.predicted(state)
        if points is None:
            raise InvalidError(f"`{state}` is not a state")
        return Table(zip(("t", state), np.array(points).reshape(-1, 2).T))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate, the plan and the delayed past to a file, which is replaced whole or not at all."""
        self._inner.save(path)

    def resume(self, path: str | os.PathLike[str]) -> None:
        """Go on from a file that `save`, or `control --state`, wrote for a problem of the same shape."""
        self._inner.resume(path)
        self._names = self._inner.reading_names()
