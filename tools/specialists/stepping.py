"""Finds a rough plan by time stepping with complementarity constraints, and Scholtes's relaxation homotopy."""

from __future__ import annotations

import casadi as ca
import numpy as np

from .model import Array, Clock, Contact, Model, Plan
from .program import Program

RELAXATIONS = 10.0 ** -np.arange(5)


def one_step(model: Model) -> ca.Function:
    """The midpoint rule with constant forces: its defect, cost, what must be positive, and what must vanish."""
    after, before, h = model.states, ca.SX.sym("before", model.states.numel()), ca.SX.sym("h")
    positive, products = [], []
    for switch in model.switches:
        if isinstance(switch, Contact):
            # Without the look-ahead of half a step, the midpoint rule would make impacts elastic.
            gap = switch.level + (h / 2 * model.rate_of(switch.level) if switch.mechanical else 0)
            positive += [gap, switch.force]
            products += [gap * switch.force]
        else:
            positive += [switch.limit - switch.force, switch.limit + switch.force]
            products += [switch.level * positive[-2], -switch.level * positive[-1]]
    rates, running = ca.substitute([model.rates, ca.SX(model.running)], [after], [(before + after) / 2])
    results = [after - before - h * rates, h * running, ca.vertcat(*positive), ca.vertcat(*products)]
    return ca.Function("step", [before, after, model.u, model.forces, h], results)


def first_inputs(model: Model, start: int) -> Array:
    """The middle of the bounds for start 0, and otherwise a random curve about it."""
    low, high = model.bounds
    knots = np.random.default_rng(start).uniform(-0.3, 0.3, (len(model.inputs), 8)) * (start > 0)
    curves = [np.interp(np.linspace(0, 7, model.intervals), range(8), own) for own in knots]
    return low + (high - low) * (0.5 + np.array(curves).T)


def solve(model: Model, clock: Clock, start: int) -> Plan:
    end, count = float(np.sqrt(np.prod(model.end))), model.intervals * model.steps
    program, step = Program(model, first_inputs(model, start), end), one_step(model)
    guess = model.of_states(ca.vertcat(*model.initial[:-1]) if model.guess is None else model.guess, model.states[-1])
    state, cost = ca.SX(model.initial), 0
    for k in range(count):
        after = program.unknown(guess([*model.initial[:-1], end * (k + 1) / count]).full())
        forces = program.unknown(np.zeros(len(model.switches)))
        defect, running, positive, products = step(
            state, after, program.inputs[k // model.steps], forces, program.end / count
        )
        program.require(defect)
        program.require(positive, 0, np.inf)
        program.require(-products, 0, np.inf, give=model.relaxation)
        program.require(model.limited(after), model.lows, model.highs)
        state, cost = after, cost + running
        program.nodes[k // model.steps] = after
    program.finish(cost, state, tol=1e-5, max_iter=300, mu_strategy="adaptive", warm_start_init_point="yes")
    # Odd starts skip the loosest relaxation, which tends to forget the guess.
    return [program.solve(clock, relaxation) for relaxation in RELAXATIONS[start % 2 :]][-1]
