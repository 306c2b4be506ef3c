"""A Python function as the simulator: its requests and its answers, to and from arrays of doubles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ._errors import SimulationError
from ._running import warn

Simulator = Callable[[dict[str, Any]], Mapping[str, Any]]
# Of the inputs, the parameters, the states and the outputs.
Names = tuple[list[str], list[str], list[str], list[str]]

# The most characters of a simulator's own error that are kept.
LONGEST_ERROR = 1000
# NumPy's kinds of Booleans, integers and floats.
NUMERIC = "biuf"


def _request(names: Names, points: int | None, times: int, numbers: bytearray) -> dict[str, Any]:
    """With a leading axis for the points, or else of lists and floats."""
    import numpy as np

    inputs, parameters, states, _ = names
    values, count = np.frombuffer(numbers), points or 1
    end = times * (1 + len(inputs) * count)
    parts: list[Any] = [values[:times], values[times:end].reshape(-1, count, times), values[end:].reshape(-1, count)]
    if points is None:
        parts = [parts[0].tolist(), parts[1][:, 0].tolist(), parts[2][:, 0].tolist()]
    request = {"times": parts[0], "inputs": dict(zip(inputs, parts[1])), "parameters": dict(zip(parameters, parts[2]))}
    if states:
        request["state"] = dict(zip(states, parts[2][len(parameters) :]))
    return request


def _unmasked(values: Any) -> Any:
    """With NaN for whatever a masked array hides, which `asarray` would show."""
    if isinstance(values, list | tuple) and values and not isinstance(values[0], float):
        return [_unmasked(own) for own in values]
    return values.astype(float).filled(float("nan")) if hasattr(values, "filled") else values


def _stacked(values: Any) -> Any:
    """An array of numbers, or else None."""
    import numpy as np

    try:
        array = np.asarray(_unmasked(values))
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in NUMERIC else None


def _fault(outputs: Mapping[str, Any], wanted: list[str], shape: tuple[int, ...]) -> str:
    for name in wanted:
        if name not in outputs:
            return f"its reply has no output `{name}`, only {sorted(map(str, outputs))}"
        values = _stacked(outputs[name])
        if values is None:
            return f"its output `{name}` is not an array of numbers"
        if values.shape != shape:
            axes = "the times" if len(shape) == 1 else "the points and the times"
            return f"its output `{name}` has the shape {values.shape}, where {axes} make {shape}"
    return "its outputs are not arrays of numbers"


def _answer(reply: Any, wanted: list[str], shape: tuple[int, ...]) -> bytes | str:
    """The outputs end to end, or else what is wrong."""
    if not isinstance(reply, Mapping):
        return f"its reply is of type `{type(reply).__name__}`, and not a dict"
    if reply.get("error") is not None:
        return str(reply["error"])[:LONGEST_ERROR]
    outputs = reply.get("outputs")
    if not isinstance(outputs, Mapping):
        return "its reply has neither a dict of `outputs` nor an `error`"
    values = _stacked([outputs.get(name) for name in wanted])
    if values is None or (wanted and values.shape[1:] != shape):
        return _fault(outputs, wanted, shape)
    return bytes(values.astype(float, copy=False).tobytes())


class Bridge:
    """Lets a Python function answer the solver's requests, and remembers why it could not."""

    def __init__(self, function: Simulator, batched: bool) -> None:
        self.function, self.batched = function, bool(batched)
        self.first: Exception | None = None
        self.fatal: BaseException | None = None
        # The points that were asked for, and those that were lost, with the first cause.
        self.points, self.lost, self.cause = 0, 0, ""

    def __call__(self, names: Names, points: int, times: int, numbers: bytearray) -> bytes | str:
        answer = self._call(names, points, times, numbers)
        self.points += points
        if isinstance(answer, str):
            self.lost, self.cause = self.lost + points, self.cause or answer
        return answer

    def _call(self, names: Names, points: int, times: int, numbers: bytearray) -> bytes | str:
        if self.fatal is not None:
            return "the simulator has ended the run"
        try:
            reply = self.function(_request(names, points if self.batched else None, times, numbers))
            return _answer(reply, names[3], (points, times) if self.batched else (times,))
        except Exception as error:
            self.first = self.first or error
            return f"{type(error).__name__}: {error}"[:LONGEST_ERROR]
        except BaseException as error:
            self.fatal = error
            return type(error).__name__


@contextmanager
def watching(bridge: Bridge | None) -> Iterator[None]:
    """Give a failed run the simulator's first exception, warn if most points failed, and pass on an exit."""
    if bridge is None:
        yield
        return
    bridge.first = bridge.fatal = None
    bridge.points, bridge.lost, bridge.cause = 0, 0, ""
    try:
        yield
    except SimulationError as error:
        raise error from bridge.first
    finally:
        if bridge.fatal is not None:
            raise bridge.fatal
    if 2 * bridge.lost > bridge.points:
        warn([f"the simulator failed on most points, first with: {bridge.cause}"], 3)
