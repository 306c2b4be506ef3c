"""The results of a solve, a closed loop and a batch. Their attributes are the fields of the command's JSON."""

from __future__ import annotations

import html
import json
import os
import tempfile
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import InvalidError
from ._plots import plot
from ._tables import Named, Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# The fields that the JSON leaves out where they are empty.
OPTIONAL: tuple[str, ...] = ("shooting", "fit", "noise", "uncertainty", "terminal_cost", "final_estimate", "error")
OPTIONAL += ("optimality", "strategy", "timings", "relaxed_cost", "relaxation_gap")
# The lists that hold words, and so stay lists when they are empty too.
WORDS = ("warnings", "outside", "rejected", "searches", "reasons", "obstacles")


def _framed(report: str) -> str:
    style = "width:100%;height:680px;border:1px solid #d9dee3;resize:vertical"
    return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(report)}"></iframe>'


def wrapped(key: str, value: Any) -> Any:
    """A field of the JSON, with each dict as `Named` and each list of numbers as an array."""
    if isinstance(value, dict):
        return Named({name: wrapped(name, item) for name, item in value.items()})
    if isinstance(value, list) and key not in WORDS and not any(isinstance(item, str | dict) for item in value):
        import numpy as np

        return np.array(value, dtype=float)
    return value


class _PickledLoop:
    """All that a closed loop's native outcome can tell, as plain values."""

    def __init__(self, outcome: _native.Outcome | _PickledLoop) -> None:
        self._json: str = outcome.json()
        self._annotations: str = outcome.annotations()
        self._summary: str = outcome.summary()
        self._report: str = outcome.report()
        self._tables: dict[str, bytes] = {name: outcome.csv(name) for name in ("steps", "predictions")}
        self._signals: tuple[list[str], list[tuple[str, bytearray]]] = outcome.signals()

    def json(self) -> str:
        return self._json

    def annotations(self) -> str:
        return self._annotations

    def summary(self) -> str:
        return self._summary

    def report(self) -> str:
        return self._report

    def csv(self, name: str) -> bytes:
        return self._tables[name]

    def signals(self) -> tuple[list[str], list[tuple[str, bytearray]]]:
        return self._signals

    def write(self, folder: str | os.PathLike[str]) -> None:
        raise InvalidError("a closed loop that has been pickled cannot write its files; write them before")


class _Result:
    problem: str
    seed: int
    feasible: bool
    cost: float
    simulations: int
    constraints: Named
    warnings: list[str]

    def __init__(self, outcome: _native.Outcome | _PickledLoop) -> None:
        self._outcome = outcome
        fields = dict.fromkeys(OPTIONAL) | self.to_dict()
        self.__dict__.update({name: wrapped(name, value) for name, value in fields.items()})

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return dict(json.loads(self._outcome.json()))

    @cached_property
    def trajectories(self) -> dict[str, Table]:
        """For each scenario, the time `t` and every signal. A jump has a row for each side."""
        import numpy as np

        names, scenarios = self._outcome.signals()
        columns = {scenario: np.frombuffer(rows).reshape(-1, len(names)).T.copy() for scenario, rows in scenarios}
        return {scenario: Table(zip(names, own)) for scenario, own in columns.items()}

    @property
    def trajectory(self) -> Table:
        """That of the first scenario."""
        if not self.trajectories:
            raise InvalidError("a stored solution has no trajectories; get them with `problem.simulate(solution)`")
        return next(iter(self.trajectories.values()))

    def to_pandas(self) -> pandas.DataFrame:
        """All the trajectories, with a column for the scenario. This needs pandas."""
        import pandas

        frames = {name: table.to_pandas() for name, table in self.trajectories.items()}
        return pandas.concat(frames, names=["scenario"]).reset_index(level=0).reset_index(drop=True)

    @cached_property
    def _annotations(self) -> dict[str, Any]:
        return dict(json.loads(self._outcome.annotations()))

    def plot(self, *names: str) -> Figure:
        """Draw these signals, or else all, against time, with their units and limits. This needs Matplotlib."""
        return plot(self.trajectories, names, self._annotations)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the files that the command would, the report among them."""
        self._outcome.write(folder)

    def __repr__(self) -> str:
        return self._outcome.summary().rstrip()

    def _repr_html_(self) -> str:
        return _framed(self._outcome.report())


class Solution(_Result):
    """A plan, and what the final check found it to do. In a notebook, it shows its report."""

    _outcome: _native.Outcome
    stop: str
    optimality: str | None
    relaxed_cost: float | None
    relaxation_gap: float | None
    strategy: Named | None
    timings: Named | None
    failed_simulations: int
    iterations: int
    seconds: float
    variables: Named
    inputs: Named
    scenarios: Named
    shooting: Named | None
    fit: Named | None
    noise: Named | None
    uncertainty: Named | None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Solution:
        """Read a `solution.json`, to replay it or to start from it."""
        return cls(_native.Outcome.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled copy is a stored solution that has kept its tables."""
        tables = {"trajectories": self.trajectories, "history": self.history, "_annotations": self._annotations}
        return _unpickled, (self._outcome.json(),), tables

    @cached_property
    def history(self) -> Table:
        """A row for each iteration, as in `history.csv`."""
        return Table.from_csv(self._outcome.csv("history").decode())


def _unpickled(text: str) -> Solution:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "solution.json").write_text(text, encoding="utf-8")
        return Solution.load(Path(folder, "solution.json"))


class ClosedLoop(_Result):
    """A run against a simulated plant, whose signals are the `trajectory`. In a notebook, it shows its report."""

    interrupted: bool
    terminal_cost: float | None
    final_time: float
    final_state: Named
    final_estimate: Named | None
    steps: int
    infeasible_steps: int
    outside_steps: int
    unchecked_steps: int
    step_seconds: Named
    latency_seconds: Named
    error: str | None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled copy keeps everything, but cannot `write`."""
        return ClosedLoop, (_PickledLoop(self._outcome),)

    @cached_property
    def log(self) -> Table:
        """A row for each step, as in `steps.csv`."""
        return Table.from_csv(self._outcome.csv("steps").decode())

    @cached_property
    def predictions(self) -> Table:
        """What the controller expected, as in `predictions.csv`."""
        return Table.from_csv(self._outcome.csv("predictions").decode())


class Batch(Table):
    """A row for each case, as in `summary.csv`. In a notebook, it shows its report."""

    report: str = ""

    def _repr_html_(self) -> str:
        return _framed(self.report)
