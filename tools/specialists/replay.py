"""Simulates a plan on the exact model, from event to event, with SciPy's DOP853."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.integrate import DOP853, OdeSolution
from scipy.optimize import brentq

from .model import Array, Plan
from .modes import STRUCK, Equations, Mode, Modes

CROSSED = 1e-10  # How far a guard goes below 0, so that the choice of the next mode is clear.
LARGEST_IMPULSE, MOST_PHASES = 1e3, 2000


@dataclass
class Phase:
    """A stretch in one mode, within one interval of the inputs."""

    interval: int
    mode: Mode
    released: list[int]
    exit: int | None  # The guard that ends it, or None if the interval does.
    curve: OdeSolution  # The states and then the cost, from 0 to the phase's duration.


@dataclass
class Run:
    plan: Plan
    phases: list[Phase]
    cost: float
    violation: float


def with_inputs(function: ca.Function, inputs: Array) -> Callable[[Array], Array]:
    """A function of the states and the cost. A buffer saves most of the time of a call."""
    buffer, call = function.buffer()
    arrays = np.zeros(function.numel_in(0)), inputs.copy(), np.zeros(function.numel_out(0))
    buffer.set_arg(0, arrays[0].data)
    buffer.set_arg(1, arrays[1].data)
    buffer.set_res(0, arrays[2].data)

    def value(y: Array, _kept: object = buffer) -> Array:
        arrays[0][:] = y[:-1]
        call()
        return arrays[2].copy()

    return value


def follow(equations: Equations, y: Array, inputs: Array, span: float) -> tuple[OdeSolution, int | None]:
    """Integrates until a guard is crossed, or else over the span."""
    flow, guards = with_inputs(equations.flow, inputs), with_inputs(equations.guards, inputs)
    floor = np.minimum(guards(y), 0) - CROSSED
    stepper = DOP853(lambda _, y: flow(y), 0, y, span, rtol=1e-11, atol=1e-12, first_step=span / 2)
    times, pieces = [0.0], []
    while stepper.status == "running":
        if failure := stepper.step():
            raise ArithmeticError(failure)
        pieces.append(stepper.dense_output())
        # A guard may dip below 0 and come back within one step.
        samples = np.linspace(times[-1], stepper.t, 25)
        crossed = np.array([guards(point) for point in pieces[-1](samples[1:]).T]) < floor
        if crossed.any():
            k = crossed.any(axis=1).argmax()
            time, guard = min(
                (brentq(lambda t, i: (guards(pieces[-1](t)) - floor)[i], *samples[k : k + 2], (i,), 1e-16), int(i))
                for i in np.flatnonzero(crossed[k])
            )
            return OdeSolution([*times, time], pieces), guard
        times.append(stepper.t)
    return OdeSolution(times, pieces), None


def replay(modes: Modes, plan: Plan, steadied: bool = False) -> Run:
    """`steadied` resets the unstable states at each node. That gives the modes of a rough plan, but not its cost."""
    model, y = modes.model, np.array([*modes.model.initial, 0.0])
    phases: list[Phase] = []
    for k, inputs in enumerate(np.array(list(plan.inputs.values())).T):
        while True:
            mode, released = modes.select(y[:-1], inputs)
            left = max((k + 1) * plan.end / model.intervals - y[-2], 1e-15)
            curve, guard = follow(modes[mode], y, inputs, LARGEST_IMPULSE if STRUCK in mode else left)
            phases.append(Phase(k, mode, released, guard, curve))
            y = curve(curve.t_max)
            if len(phases) > MOST_PHASES:
                raise ArithmeticError(f"the switches accumulate at t = {y[-2]}")
            if guard is None:
                break
        if steadied and plan.states is not None:
            y[model.unstable] = plan.states[k, model.unstable]
    violation = np.abs(model.misses(y[:-1]).full()).max(initial=0)
    if model.path:
        states = np.hstack([phase.curve(np.linspace(0, phase.curve.t_max, 100))[:-1] for phase in phases])
        values = model.limited.map(states.shape[1])(states).full().T
        violation = max(violation, (model.lows - values).max(), (values - model.highs).max())
    return Run(plan, phases, y[-1] + float(model.final_cost(y[:-1])), violation)
