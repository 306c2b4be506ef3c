"""The smooth equations of each mode of a model, and which mode a state is in.

An impact is a mode too. Time stands still in it, and its clock is the impulse (Routh's method).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .model import Array, Contact, Model, Relay

# What a switch is doing. An open contact is ABOVE, and its friction is IDLE.
BELOW, HELD, ABOVE, IDLE, STRUCK = -1, 0, 1, 2, 3
TOUCHING = 1e-8

Mode = tuple[int, ...]


@dataclass
class Equations:
    """Functions of the states and the inputs."""

    flow: ca.Function  # The rates, and then the running cost.
    guards: ca.Function  # The mode lasts while these are positive.
    owners: list[int]  # The switch of each guard.
    departures: ca.Function  # For each switch, how fast it moves off its surface to its side.


class Modes:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.known: dict[Mode, Equations] = {}
        # What each force acts on at once.
        self.driven = [
            model.rate_of(switch.level) if isinstance(switch, Contact) and switch.mechanical else switch.level
            for switch in model.switches
        ]
        self.position = model.of_states(*(switch.level for switch in model.switches), *self.driven)

    def __getitem__(self, mode: Mode) -> Equations:
        if mode not in self.known:
            self.known[mode] = self.derive(mode)
        return self.known[mode]

    def derive(self, mode: Mode) -> Equations:
        model, impact = self.model, STRUCK in mode
        rates = ca.jtimes(model.rates, model.forces, model.forces) if impact else model.rates
        drifts = [model.rate_of(value, rates) for value in self.driven]
        laws, guards = [], []
        for i, (switch, side) in enumerate(zip(model.switches, mode)):
            if side == HELD:
                law, own = drifts[i], [switch.force]
                if isinstance(switch, Relay):
                    own = [switch.limit - switch.force, switch.limit + switch.force]
            elif side == STRUCK:
                law, own = switch.force - 1, [-self.driven[i]]
            elif side == IDLE:
                law, own = switch.force, []
            elif isinstance(switch, Relay):
                law, own = switch.force - side * switch.limit, [side * switch.level]
            else:
                law, own = switch.force, [] if impact else [switch.level]
            laws.append(law)
            guards += [(i, guard) for guard in own]
        system = ca.vertcat(*laws)
        offset = ca.substitute(system, model.forces, ca.SX.zeros(len(laws)))
        forces = -ca.solve(ca.jacobian(system, model.forces), offset)

        def function(*values: ca.SX) -> ca.Function:
            result = ca.densify(ca.substitute(ca.vertcat(*values), model.forces, forces))
            return ca.Function("f", [model.states, model.u], [result], {"cse": True})

        return Equations(
            function(rates, 0 if impact else model.running),
            function(*(guard for _, guard in guards)),
            [i for i, _ in guards],
            function(*(side * drift for side, drift in zip(mode, drifts))),
        )

    def choices(self, state: Array) -> list[list[int]]:
        levels, driven = self.position(state).full().reshape(2, -1)
        choices: list[list[int]] = []
        for switch, level, speed in zip(self.model.switches, levels, driven):
            if isinstance(switch, Relay):
                choices.append([HELD, ABOVE, BELOW] if abs(level) < TOUCHING else [int(np.sign(level))])
            elif max(level, speed) > TOUCHING:
                choices.append([ABOVE])
            else:
                choices.append([STRUCK] if switch.mechanical and speed < -TOUCHING else [HELD, ABOVE])
        return choices

    def select(self, state: Array, inputs: Array) -> tuple[Mode, list[int]]:
        """The mode whose conditions hold best, and the switches that it takes off their surfaces."""
        choices = self.choices(state)

        def released(mode: Mode) -> list[int]:
            return [i for i, side in enumerate(mode) if len(choices[i]) > 1 and side in (ABOVE, BELOW)]

        def margin(mode: Mode) -> float:
            own = self[mode]
            held = own.guards(state, inputs).full().ravel()[[mode[i] == HELD for i in own.owners]]
            return min([np.inf, *held, *own.departures(state, inputs).full().ravel()[released(mode)]])

        def with_idle(sides: Mode) -> Mode:
            contacts = [switch.contact if isinstance(switch, Relay) else None for switch in self.model.switches]
            return tuple(IDLE if i is not None and sides[i] == ABOVE else side for i, side in zip(contacts, sides))

        best = max(dict.fromkeys(map(with_idle, itertools.product(*choices))), key=margin)
        return best, released(best)
