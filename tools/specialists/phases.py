"""Makes a plan exact: collocation on its sequence of modes, with the duration of each phase as an unknown."""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from .model import Answer, Array, Clock
from .modes import HELD, STRUCK, Modes
from .program import Program
from .replay import Run, replay

LOOSENESS, LEAST_LOOSENESS, MOST_ROUNDS = 0.02, 1e-3, 12
MARGIN = 3e-6  # Inside the path constraints, for the error of the collocation.


def control_points(nodes: Array, pieces: int = 3) -> Array:
    """Maps a polynomial's values at the nodes to its Bézier points, which bound it everywhere on [0, 1]."""
    n = len(nodes) - 1
    s = np.linspace(0, 1, n + 1)
    bernstein = np.array([math.comb(n, i) * s**i * (1 - s) ** (n - i) for i in range(n + 1)]).T
    values = [np.vander((k + s) / pieces, n + 1) @ np.linalg.inv(np.vander(nodes)) for k in range(pieces)]
    return np.vstack([np.linalg.solve(bernstein, own)[1:] for own in values]).T


def guard_sizes(modes: Modes, run: Run, inputs: Array) -> Array:
    """For each switch, the largest guard off its surface and the largest on it."""
    sizes = np.zeros((len(modes.model.switches), 2))
    for phase in run.phases:
        own = modes[phase.mode]
        for i, value in zip(own.owners, own.guards(phase.curve(0)[:-1], inputs[phase.interval]).full().ravel()):
            held = int(phase.mode[i] == HELD)
            sizes[i, held] = max(sizes[i, held], value)
    return sizes


def transcribe(modes: Modes, run: Run) -> Program:
    model, inputs = modes.model, np.array(list(run.plan.inputs.values())).T
    points = ca.collocation_points(model.degree, "legendre")
    slopes, ends, weights = ca.collocation_coeff(points)
    hull, sizes = ca.DM(control_points(np.array([0, *points]))), guard_sizes(modes, run, inputs)
    program = Program(model, inputs, run.plan.end)
    state, cost, elapsed, freed = ca.SX(model.initial), 0, 0, None
    for phase in run.phases:
        own, u, impact = modes[phase.mode], program.inputs[phase.interval], STRUCK in phase.mode
        length = phase.curve.t_max
        duration = program.unknown(length, 0, give=0 if impact else 5 * run.plan.end / model.intervals)
        *inner, after = (program.unknown(phase.curve(s * length)[:-1]) for s in [*points, 1])
        nodes, flow = ca.horzcat(state, *inner), own.flow(ca.horzcat(*inner), u)
        program.require(nodes @ slopes - duration * flow[:-1, :])
        program.require(nodes @ ends - after)
        guards = own.guards(ca.horzcat(nodes, after), u)
        for row, i in enumerate(own.owners):
            # Only a force can jump, so the other guards hold at the start because they held before it.
            held, exits = int(phase.mode[i] == HELD), row == phase.exit
            tested = guards[row, 1 - held : guards.shape[1] - exits]
            if model.boundary:
                # A switch that slipped between the points would make the replay miss its target.
                tested = (guards[row, :-1] @ hull)[1 : hull.shape[1] - 2 * exits]
                tested = ca.horzcat(guards[row, 0], tested) if held else tested
            program.require(tested, 0, np.inf, give=sizes[i, held])
            if exits:
                program.require(guards[row, -1])
        for i in set(phase.released) - {freed}:
            program.require(own.departures(state, u)[i], 0, np.inf, give=sizes[i, 1])
        if not impact:
            # The initial state may lie on a limit.
            margin = MARGIN * (phase.interval > 0)
            for row, (low, _, high) in enumerate(model.path):
                program.require(model.limited(nodes)[row, :] @ hull, low + margin, high - margin)
            cost, elapsed = cost + duration * (flow[-1, :] @ weights), elapsed + duration
        if phase.exit is None:
            program.require(elapsed - program.end / model.intervals)
            elapsed = 0
        # A switch whose force has just reached its limit departs at a rate of 0, with no need to say so.
        freed = (
            own.owners[phase.exit] if phase.exit is not None and phase.mode[own.owners[phase.exit]] == HELD else None
        )
        state = program.nodes[phase.interval] = after
    near = {f"warm_start_{key}": 1e-5 for key in ("bound_push", "mult_bound_push", "slack_bound_push")}
    program.finish(cost, state, tol=1e-7, max_iter=100, mu_init=1e-4, warm_start_init_point="yes", **near)
    return program


def polish(modes: Modes, run: Run, clock: Clock) -> Iterator[Answer]:
    """Yields the best plan of one sequence after another, until they stop improving."""
    best, looseness = math.inf, LOOSENESS
    for _ in range(MOST_ROUNDS):
        program = transcribe(modes, run)
        exact = replay(modes, program.solve(clock))
        answer = Answer(exact.plan, exact.cost, exact.violation, clock.seconds)
        yield answer
        if answer.feasible and answer.cost < best * (1 - 1e-4):
            best = answer.cost
        elif (looseness := looseness / 3) < LEAST_LOOSENESS:
            return
        # Guards and durations that may go a little below 0 push the plan into the next sequence worth trying.
        run = replay(modes, program.solve(clock, looseness), steadied=True)
