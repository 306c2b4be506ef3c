"""A nonlinear programme that is put together piece by piece."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from .model import IPOPT, Array, Clock, Model, Plan


class Program:
    """Its first unknowns are the plan. Lower bounds with a `give` can be loosened by a multiple of that."""

    def __init__(self, model: Model, inputs: Array, end: float) -> None:
        self.model = model
        self.unknowns: list[ca.SX] = []
        self.rows: list[ca.SX] = []
        self.unknown_data: list[Array] = []
        self.row_data: list[Array] = []
        self.nodes: dict[int, ca.SX] = {}  # The state at the end of each interval.
        self.end = self.unknown(end, *model.end)
        self.inputs = [self.unknown(row, *model.bounds) for row in inputs]

    def unknown(self, guess: Any, low: Any = -np.inf, high: Any = np.inf, give: float = 0) -> ca.SX:
        self.unknown_data.append(np.array(np.broadcast_arrays(low, high, give, np.ravel(guess)), float))
        self.unknowns.append(ca.SX.sym("w", np.size(guess)))
        return self.unknowns[-1]

    def require(self, value: ca.SX, low: Any = 0, high: Any = 0, give: float = 0) -> None:
        self.row_data.append(np.array([np.broadcast_to(own, value.numel()) for own in (low, high, give)], float))
        self.rows.append(ca.vec(value))

    def finish(self, cost: ca.SX, state: ca.SX, **options: Any) -> None:
        """Adds what applies to the final state, and builds the solver."""
        self.require(self.model.misses(state))
        problem = {"x": ca.vertcat(*self.unknowns), "f": cost + self.model.final_cost(state)}
        settings = IPOPT | {f"ipopt.{key}": value for key, value in options.items()}
        self.solver = ca.nlpsol("solver", "ipopt", problem | {"g": ca.vertcat(*self.rows)}, settings)
        self.states = ca.Function("states", [problem["x"]], [ca.horzcat(*self.nodes.values()).T])
        self.point = {"x0": np.hstack(self.unknown_data)[3]}

    def solve(self, clock: Clock, looseness: float = 0) -> Plan:
        """Starts from the last solution, if there is one."""
        (low, high, give, _), (floor, ceiling, slack) = np.hstack(self.unknown_data), np.hstack(self.row_data)
        bounds = {"lbx": low - looseness * give, "ubx": high, "lbg": floor - looseness * slack, "ubg": ceiling}
        found = clock.run(self.solver, **self.point, **bounds)
        self.point = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        values, names = np.clip(found["x"].full().ravel(), low, high), self.model.inputs
        inputs = values[1 : 1 + len(names) * len(self.inputs)].reshape(-1, len(names))
        return Plan(dict(zip(names, inputs.T)), values[0], self.states(values).full())
