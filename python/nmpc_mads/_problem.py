"""A problem, and all that can be done with it."""

from __future__ import annotations

import copy
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from . import _native
from ._controller import Controller
from ._errors import InvalidError
from ._results import Batch, ClosedLoop, Solution
from ._running import Run, Show, command_path, shown, warn
from ._simulator import Bridge, Simulator, watching
from ._tables import as_file

Path = str | os.PathLike[str]
Plan = Solution | Path | None
Result = TypeVar("Result", Solution, ClosedLoop)


def _outcome(plan: Plan) -> _native.Outcome | None:
    if plan is None:
        return None
    if isinstance(plan, str | os.PathLike):
        return _native.Outcome.load(plan)
    if not isinstance(plan, Solution):
        raise InvalidError(
            "a plan is a `Solution` or the path of one; to simulate inputs of your own, set their `guess`"
        )
    return plan._outcome


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


class Problem:
    """A checked and compiled problem, from a dict shaped like the file. `load` reads a file.

    Lists may be NumPy arrays, and paths are relative to the current folder. `set` holds what `--set` would: constants
    and dotted keys, with their values. `data`, a DataFrame, a dict of columns or a path, replaces `data.file`.

    `simulator` replaces `external.command`. It is called with each request as a dict, one at a time but on a thread of
    the solver's, and returns the answer as a dict. An exception costs that one point. If it is `batched`, a request
    holds NumPy arrays for B points at T times: `times` is (T,), each input and output (B, T), and each state and
    parameter (B,). A row with a NaN then costs that point alone, and an exception all B.

    `allow_external` lets the problem run the program or the FMU that it names.
    """

    def __init__(
        self,
        spec: Mapping[str, Any],
        *,
        set: Mapping[str, Any] | None = None,
        data: Any = None,
        simulator: Simulator | None = None,
        batched: bool = False,
        allow_external: bool = False,
    ) -> None:
        self._open("problem", spec, set, data, simulator, batched, allow_external)

    def _open(
        self,
        path: Path,
        spec: Mapping[str, Any] | None,
        changes: Mapping[str, Any] | None,
        data: Any,
        simulator: Simulator | None,
        batched: bool,
        allow_external: bool,
    ) -> None:
        if batched and simulator is None:
            raise InvalidError("`batched` needs a `simulator`")
        self._bridge = None if simulator is None else Bridge(simulator, batched)
        self._allow_external = allow_external
        self._inner = _native.Problem(path, spec, dict(changes or {}) | self._data_file(data), self._bridge)

    def _data_file(self, data: Any) -> dict[str, Any]:
        if data is None:
            return {}
        # The file is read again whenever the problem is compiled again, so it lasts as long as the problem.
        self._folder = tempfile.TemporaryDirectory()
        return {"data.file": as_file(data, os.path.join(self._folder.name, "data.csv"))}

    @property
    def name(self) -> str:
        """The `name` in the file, or else the file's stem."""
        return self._inner.name

    def __repr__(self) -> str:
        return f"<nmpc_mads.Problem {self.name!r}>"

    def replace(self, set: Mapping[str, Any] | None = None, *, data: Any = None) -> Problem:
        """A copy with further changes. It is compiled again only if they reach beyond the values of constants."""
        other = copy.copy(self)
        changes = dict(set or {}) | other._data_file(data)
        other._inner = self._inner.changed(changes) if changes else self._inner
        return other

    def _run(self, threads: int | None, warm_start: Plan = None, plan: Plan = None) -> Run:
        host = command_path() if self._allow_external else None
        return Run(threads, self._allow_external, host, _outcome(warm_start), _outcome(plan), None)

    def _budgeted(self, table: str, seed: int | None, simulations: int | None, seconds: float | None) -> Problem:
        budgets = {f"{table}.max_simulations": simulations, f"{table}.max_time": seconds, "solver.seed": seed}
        return self.replace(_given(budgets))

    def _result(self, kind: type[Result], work: Callable[[], _native.Outcome]) -> Result:
        try:
            with watching(self._bridge):
                result = kind(work())
        except BaseException as error:
            if isinstance(reached := getattr(error, "result", None), _native.Outcome):
                vars(error)["result"] = kind(reached)
            raise
        warn(result.warnings, 2)
        return result

    def solve(
        self,
        *,
        seed: int | None = None,
        max_simulations: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        effort: str | None = None,
        warm_start: Plan = None,
        threads: int | None = None,
        progress: bool | Show | None = None,
    ) -> Solution:
        """Search for the best plan. An infeasible result is not an error: see `Solution.feasible`.

        Other threads run meanwhile. Ctrl-C raises `KeyboardInterrupt`, whose `result` is the best solution so far.
        `progress` is shown on a terminal and in a notebook unless it is False. It may be a function, which is called
        with the work done, all of it or else 0, and the best feasible cost or else None.
        """
        problem = self._budgeted("solver", seed, max_simulations, max_time)
        problem = problem.replace(_given({"solver.target": target, "solver.effort": effort}))
        with shown(progress, "simulations") as show:
            run = self._run(threads, warm_start)._replace(show=show)
            return self._result(Solution, lambda: problem._inner.solve(run))

    def fit(self, data: Any = None, **options: Any) -> Solution:
        """Fit the variables to `data`, or else to the file's `[data]`. It takes the options of `solve`.

        The standard errors, the correlations and the residuals are in the solution's `fit`.
        """
        solution = self.replace(data=data).solve(**options)
        if solution.fit is None and solution.stop == "converged":
            raise InvalidError(f"{self.name}: there are no data to fit")
        return solution

    def simulate(self, plan: Plan = None, *, threads: int | None = None) -> Solution:
        """Simulate a solution's plan, or that in a `solution.json`, or else the guess."""
        return self._result(Solution, lambda: self._inner.simulate(self._run(threads, plan=plan)))

    def mpc(
        self,
        *,
        steps: int | None = None,
        seed: int | None = None,
        max_simulations: int | None = None,
        max_time: float | None = None,
        warm_start: Plan = None,
        cold: bool = False,
        threads: int | None = None,
        progress: bool | Show | None = None,
    ) -> ClosedLoop:
        """Run the closed loop against a simulated plant. The budgets apply to each step."""
        problem = self._budgeted("mpc", seed, max_simulations, max_time).replace(_given({"mpc.steps": steps}))
        with shown(progress, "steps") as show:
            run = self._run(threads, warm_start)._replace(show=show)
            return self._result(ClosedLoop, lambda: problem._inner.mpc(run, cold))

    def controller(
        self,
        *,
        seed: int | None = None,
        max_simulations: int | None = None,
        max_time: float | None = None,
        warm_start: Plan = None,
        threads: int | None = None,
    ) -> Controller:
        """A controller for your own plant. With data, the variables are fitted first, or taken from `warm_start`."""
        problem = self._budgeted("mpc", seed, max_simulations, max_time)
        with watching(self._bridge):
            inner = problem._inner.controller(self._run(threads, warm_start))
        warn(problem._inner.warnings, 1)
        return Controller(inner, self._bridge, keeps=problem)

    def batch(
        self,
        *,
        sweep: Mapping[str, Iterable[Any]] | None = None,
        cases: Any = None,
        sample: int | None = None,
        draw: Mapping[str, tuple[str, float, float]] | None = None,
        seeds: int | None = None,
        seed: int | None = None,
        plan: Plan = None,
        warm_start: Plan = None,
        out: Path | None = None,
        threads: int | None = None,
        progress: bool | Show | None = None,
    ) -> Batch:
        """Solve every combination of the `cases`, the `sweep`, the `sample` and the `seeds`, or replay `plan` in each.

        `cases` is a DataFrame, a dict of columns or a CSV file. `draw` gives each key `("uniform", low, high)` or
        `("normal", mean, deviation)`, and defaults to `[uncertain]`. With `out`, the command's files are written there,
        and a second call does only the cases that are missing.
        """
        if (draw and not sample) or 0 in (sample, seeds):
            raise InvalidError("`draw` needs a `sample`, and that and `seeds` must be 1 or more")
        problem = self._budgeted("solver", seed, None, None)
        # A function need not expect to be called for two cases at once.
        run = self._run(threads or (1 if self._bridge else None), warm_start, plan)
        with tempfile.TemporaryDirectory() as folder, shown(progress, "cases") as show, watching(self._bridge):
            recipe = {
                "rows": None if cases is None else as_file(cases, os.path.join(folder, "cases.csv")),
                "sweeps": [(key, list(values)) for key, values in (sweep or {}).items()],
                "sample": sample,
                "draws": [f"{key}={law}:{float(a)!r}:{float(b)!r}" for key, (law, a, b) in (draw or {}).items()],
                "seeds": seeds,
            }
            done = problem._inner.batch(run._replace(show=show), recipe, folder if out is None else out)
        if done is None:
            raise KeyboardInterrupt
        summary, report, warnings = done
        batch = Batch(Batch.from_csv(summary))
        batch.report = report
        if out is None:
            del batch["solution"]
        warn(warnings, 1)
        return batch


def load(
    path: Path,
    *,
    set: Mapping[str, Any] | None = None,
    data: Any = None,
    simulator: Simulator | None = None,
    batched: bool = False,
    allow_external: bool = False,
) -> Problem:
    """Read a problem file. The options are those of `Problem`."""
    problem = Problem.__new__(Problem)
    problem._open(path, None, set, data, simulator, batched, allow_external)
    return problem
