"""Derivative-free optimal control and nonlinear MPC.

>>> import nmpc_mads
>>> problem = nmpc_mads.Problem({
...     "time": {"end": 5},
...     "states": {"x": 0, "v": 0},
...     "inputs": {"u": {"kind": "hold", "intervals": 5, "min": -1, "max": 1}},
...     "dynamics": {"x": "v", "v": "u"},
...     "cost": {"running": "abs(u)"},
...     "constraints": {"boundary": {"there": "x == 4", "still": "v == 0"}},
... })
>>> solution = problem.solve()
>>> solution.feasible, round(solution.cost, 3)
(True, 2.0)
"""

from ._controller import Controller, Step
from ._errors import Error, InvalidError, SimulationError, SolverWarning, WriteError
from ._native import __version__
from ._problem import Problem, load
from ._results import Batch, ClosedLoop, Solution
from ._tables import Named, Table

__all__ = [
    "Batch",
    "ClosedLoop",
    "Controller",
    "Error",
    "InvalidError",
    "Named",
    "Problem",
    "SimulationError",
    "Solution",
    "SolverWarning",
    "Step",
    "Table",
    "WriteError",
    "__version__",
    "load",
]
