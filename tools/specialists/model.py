"""How a specialist states a switched problem, and what it hands back."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

Array = np.ndarray
TOLERANCE = 1e-6  # The default of a problem file's constraints.
IPOPT = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
# MUMPS's own scaling takes these systems for singular, and IPOPT then crawls.
IPOPT |= {"ipopt.mumps_permuting_scaling": 0, "ipopt.mumps_scaling": 0}


@dataclass
class Relay:
    """`force` is `limit` times the sign of `level`, and anything in between while that is 0."""

    level: ca.SX
    force: ca.SX
    limit: ca.SX | float = 1.0
    contact: int | None = None  # For friction at a contact, its place among the switches.


@dataclass
class Contact:
    """`level` is a gap. The force acts on its acceleration, with inelastic impacts, or else on its rate."""

    level: ca.SX
    force: ca.SX
    mechanical: bool = True


@dataclass
class Model:
    """The last state is the time. The rates are linear in the switches' forces."""

    states: ca.SX
    initial: list[float]
    inputs: dict[str, ca.SX]
    bounds: tuple[float, float]  # Of every input.
    rates: ca.SX
    switches: list[Relay | Contact]
    intervals: int
    end: tuple[float, float]
    running: ca.SX
    terminal: ca.SX | float = 0.0
    path: list[tuple[float, ca.SX, float]] = field(default_factory=list)
    boundary: list[ca.SX] = field(default_factory=list)  # Each is 0 at the end.
    steps: int = 2  # Time steps in an interval.
    relaxation: float = 1.0  # Where the homotopy begins.
    degree: int = 4  # Of the collocation in a phase.
    guess: ca.SX | None = None  # The states, as functions of the time.
    unstable: list[int] = field(default_factory=list)  # The states that run away when a rough plan is replayed.
    sketch: Array | None = None  # Values of the only input, which start 0 takes in place of time stepping.
    start: int = 0  # The first guess that has led to the best plan.

    def __post_init__(self) -> None:
        self.u = ca.vertcat(*self.inputs.values())
        self.forces = ca.vertcat(*(switch.force for switch in self.switches))
        self.limited = self.of_states(*(value for _, value, _ in self.path))
        self.lows, self.highs = (np.array([limit[side] for limit in self.path]) for side in (0, 2))
        self.final_cost, self.misses = self.of_states(self.terminal), self.of_states(*self.boundary)

    def of_states(self, *values: Any) -> ca.Function:
        return ca.Function("f", [self.states], [ca.vertcat(ca.SX(0, 1), *values)])

    def rate_of(self, value: ca.SX, rates: ca.SX | None = None) -> ca.SX:
        return ca.jtimes(value, self.states, self.rates if rates is None else rates)


@dataclass
class Plan:
    inputs: dict[str, Array]
    end: float
    states: Array | None = None  # What its solver expects at the end of each interval.


@dataclass
class Answer:
    """A plan, what its replay gives, and the seconds that the solvers have taken so far."""

    plan: Plan
    cost: float
    violation: float
    seconds: float

    @property
    def feasible(self) -> bool:
        return self.violation <= TOLERANCE


@dataclass
class Clock:
    """Counts the time in a solver, and not that of building its problem or replaying its plan."""

    seconds: float = 0.0

    def run(self, solver: Any, **arguments: Any) -> Any:
        began = time.perf_counter()
        result = solver(**arguments)
        self.seconds += time.perf_counter() - began
        return result
