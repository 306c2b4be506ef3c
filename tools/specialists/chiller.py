"""The chiller as a linear programme for HiGHS."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from .model import Answer, Array, Clock, Plan

N, H, COP, LEAK, WEAR, PREVIOUS = 96, 0.25, 4, 0.01, 0.04, 150
EMPTY, FULL, INITIAL = 100, 1500, 400
PRICE = np.repeat([0.10, 0.18, 0.26, 0.16, 0.24, 0.38, 0.14], 4 * np.diff([0, 6, 9, 12, 14, 17, 21, 24]))
DEMAND = np.repeat([90, 160, 340, 520, 410, 230, 120], 4 * np.diff([0, 5, 8, 11, 16, 19, 22, 24]))


def replay(cooling: Array) -> tuple[float, float]:
    """The cost and the violation. The store is monotone within an interval, so its limits are tested at the nodes."""
    store = [float(INITIAL)]
    for net in cooling - DEMAND:
        store.append(solve_ivp(lambda _, x, net: net - LEAK * x, (0, H), store[-1:], args=(net,), rtol=1e-12).y[0, -1])
    cost = H * PRICE @ cooling / COP + WEAR * np.abs(np.diff(cooling, prepend=PREVIOUS)).sum()
    return cost, max(0, EMPTY - min(store), max(store) - FULL, INITIAL - store[-1])


def solve() -> Answer:
    """The unknowns are the cooling, the store after each interval, and the moves up and down."""
    decay, clock = np.exp(-LEAK * H), Clock()
    gain, same, last, first = (1 - decay) / LEAK, sparse.eye(N), sparse.eye(N, k=-1), np.eye(N)[0]
    found = clock.run(
        linprog,
        c=np.concatenate([H * PRICE / COP, np.zeros(N), np.full(2 * N, WEAR)]),
        A_eq=sparse.bmat([[-gain * same, same - decay * last, None, None], [same - last, None, -same, same]]),
        b_eq=np.concatenate([decay * INITIAL * first - gain * DEMAND, PREVIOUS * first]),
        bounds=[(0, 500)] * N + [(EMPTY, FULL)] * (N - 1) + [(INITIAL, FULL)] + [(0, None)] * (2 * N),
    )
    cooling = found.x[:N].clip(0, 500)
    return Answer(Plan({"cooling": cooling}, N * H), *replay(cooling), clock.seconds)
