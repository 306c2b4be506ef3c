"""Seeded piecewise-affine schedules, each as a problem file and as the same mixed-integer programme for HiGHS."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import lil_matrix


class Milp:
    """A linear expression is a dict from a variable's number to its factor."""

    def __init__(self):
        self.costs, self.bounds, self.integers, self.rows = [], [], [], []

    def add(self, low=-np.inf, high=np.inf, cost=0.0, integer=False):
        self.costs.append(cost)
        self.bounds.append((low, high))
        self.integers.append(integer)
        return len(self.costs) - 1

    def require(self, terms, low=-np.inf, high=np.inf):
        self.rows.append((terms, low, high))

    def above(self, terms, constant, cost):
        """A variable that is at least 0 and at least the expression."""
        own = self.add(0, cost=cost)
        self.require({**terms, own: -1}, high=-constant)
        return own

    def moves(self, levels, cost):
        pairs = [(levels[k], levels[k - 1]) for k in range(1, len(levels))]
        return [self.above({a: side, b: -side}, 0, cost) for a, b in pairs for side in (1, -1)]

    def dwell(self, levels, least):
        """Of a signal of 0 and 1. Its first and last runs may be shorter."""
        for k in range(1, len(levels)):
            for later in levels[k + 1 : k + least]:
                self.require({levels[k]: 1, levels[k - 1]: -1, later: -1}, -1, 0)

    def solve(self, seconds, gap=1e-4):
        """The best cost found, and the bound."""
        matrix = lil_matrix((len(self.rows), len(self.costs)))
        for row, (terms, _, _) in enumerate(self.rows):
            for column, factor in terms.items():
                matrix[row, column] = factor
        rows = LinearConstraint(matrix.tocsr(), [row[1] for row in self.rows], [row[2] for row in self.rows])
        bounds, options = Bounds(*np.array(self.bounds).T), {"time_limit": seconds, "mip_rel_gap": gap}
        found = milp(self.costs, constraints=rows, bounds=bounds, integrality=self.integers, options=options)
        return found.fun, found.mip_dual_bound


def numbers(values):
    return str(np.asarray(values, dtype=float).tolist())


def table(name, values, step=1.0):
    times, values = numbers(step * np.arange(len(values) + 1)), numbers([*values, values[-1]])
    return f"tables.{name} = {{ x = {times}, y = {values}, interpolation = 'previous' }}"


class Schedule:
    """One to six states, one to four discrete inputs, and often a continuous one. Each interval lasts 1."""

    def __init__(self, seed, intervals=(8, 15)):
        self.random = random = np.random.default_rng(seed)
        self.states, self.inputs, self.count = random.integers(1, 7), random.integers(1, 5), random.integers(*intervals)
        self.is_sampled, self.has_flow = random.random() < 0.5, random.random() < 0.4
        self.milp, self.lines, self.running, self.terminal = Milp(), [f"time.end = {self.count}"], [], []
        known = self.add_inputs()
        self.add_states(known)
        self.add_energy()
        self.lines += [
            f"cost.running = '{' + '.join(self.running)}'",
            f"cost.terminal = '{' + '.join(self.terminal) or 0}'",
        ]
        self.text = "\n".join(self.lines)

    def add_inputs(self):
        """Returns one schedule that all the limits allow."""
        random, count, milp = self.random, self.count, self.milp
        is_one_hot = self.inputs > 2 and random.random() < 0.3
        known = np.repeat(random.integers(0, 2, (count, self.inputs)), 3, axis=0)[:count]
        if is_one_hot:
            known = np.eye(self.inputs, dtype=int)[np.repeat(random.integers(0, self.inputs, count), 3)[:count]]
        self.names, self.levels = [f"u{j}" for j in range(self.inputs)], []
        for name, own in zip(self.names, known.T, strict=True):
            feature = random.choice(["none", "three", "dwell", "starts", "limit", "quota"])
            top = 2 if feature == "three" and not is_one_hot else 1
            levels, keys = [milp.add(0, top, integer=True) for _ in range(count)], f"values = {list(range(top + 1))}"
            if feature == "dwell":
                keys += ", min_hold = 3"
                milp.dwell(levels, 3)
            elif feature == "starts":
                self.terminal.append(f"0.3 * variation({name})")
                milp.moves(levels, 0.3)
            elif feature == "limit":
                most = np.abs(np.diff(own)).sum()
                self.lines.append(f"constraints.boundary.calm_{name} = 'variation({name}) <= {most}'")
                milp.require(dict.fromkeys(milp.moves(levels, 0), 1), high=most)
            elif feature == "quota":
                self.lines.append(f"constraints.boundary.quota_{name} = 'integral({name}) >= {own.sum()}'")
                milp.require(dict.fromkeys(levels, 1), low=own.sum())
            self.lines.append(f"inputs.{name} = {{ kind = 'hold', intervals = {count}, {keys} }}")
            self.levels.append(levels)
        if is_one_hot:
            self.lines.append(f"constraints.path.one = '{' + '.join(self.names)} == 1'")
            for stage in zip(*self.levels, strict=True):
                milp.require(dict.fromkeys(stage, 1), 1, 1)
        if self.has_flow:
            self.names.append("p")
            self.lines.append(f"inputs.p = {{ kind = 'hold', intervals = {count}, min = -1, max = 1 }}")
            self.levels.append([milp.add(-1, 1) for _ in range(count)])
        return np.hstack([known, np.zeros((count, int(self.has_flow)))])

    def add_dynamics(self, known):
        """Returns the matrices and the drift of one interval. A state in continuous time is monotone within each."""
        random, size = self.random, self.states
        gain = np.round(
            random.uniform(-0.3, 1, (size, len(self.names))) * (random.random((size, len(self.names))) < 0.7), 2
        )
        drift, decay = np.round(-gain @ known.mean(axis=0), 2), random.choice([0, 0.05, 0.2, -0.03], size)
        coupling = np.round(random.normal(0, 0.12, (size, size)) * (1 - np.eye(size)), 2)
        own = np.eye(size) - np.diag(decay) + coupling if self.is_sampled else -np.diag(decay)
        self.lines += ["time.step = 1"] * self.is_sampled
        for i in range(size):
            terms = zip([*own[i], *gain[i]], [f"x{k}" for k in range(size)] + self.names, strict=True)
            right = " + ".join([f"{factor} * {name}" for factor, name in terms if factor] + [str(drift[i])])
            self.lines += [f"states.x{i} = 0", f"{'updates' if self.is_sampled else 'dynamics'}.x{i} = '{right}'"]
        if self.is_sampled:
            return own, gain, drift
        share = np.array([-np.expm1(-rate) / rate if rate else 1 for rate in decay])
        return np.diag(np.exp(-decay)), share[:, None] * gain, share * drift

    def add_states(self, known):
        random, milp, size = self.random, self.milp, self.states
        own, gain, drift = self.add_dynamics(known)
        course = [np.zeros(size)]
        for inputs in known:
            course.append(own @ course[-1] + gain @ inputs + drift)
        lows = np.round(np.min(course, axis=0) - random.uniform(0.1, 1, size), 2)
        highs = np.round(np.max(course, axis=0) + random.uniform(0.1, 1, size), 2)
        states = [[milp.add(0, 0) for _ in range(size)]]
        for inputs in zip(*self.levels, strict=True):
            states.append([milp.add(low, high) for low, high in zip(lows, highs, strict=True)])
            for i in range(size):
                terms = dict(zip([*states[-2], *inputs], [*own[i], *gain[i]], strict=True))
                milp.require({**terms, states[-1][i]: -1}, -drift[i], -drift[i])
        for i in range(size):
            self.lines.append(f"constraints.path.band{i} = '{lows[i]} <= x{i} <= {highs[i]}'")
            if random.random() < 0.5:
                least = round(course[-1][i] - random.uniform(0.1, 0.5), 2)
                self.lines.append(f"constraints.boundary.end{i} = 'x{i} >= {least}'")
                milp.require({states[-1][i]: 1}, low=least)
            if self.is_sampled and random.random() < 0.5:
                self.running.append(f"0.5 * abs(x{i} - 0.3)")
                for state, side in ((stage[i], side) for stage in states[:-1] for side in (1, -1)):
                    milp.above({state: side}, -0.3 * side, 0.5)

    def add_energy(self):
        """What the inputs draw is paid for at a price that varies, and more dearly above a threshold."""
        random, hours = self.random, np.arange(self.count)
        price = np.round(1 + 0.5 * np.sin(hours / random.uniform(1, 4)) + random.uniform(-0.3, 0.3, self.count), 2)
        powers = np.round(random.uniform(0.5, 1.5, len(self.names)), 2)
        drawn = " + ".join(f"{power} * {name}" for power, name in zip(powers, self.names, strict=True))
        self.lines.append(table("price", price))
        self.running.append(f"price(t) * max({drawn} + 0.2, 0) + 0.5 * max({drawn} - 1, 0)")
        for own, inputs in zip(price, zip(*self.levels, strict=True), strict=True):
            self.milp.above(dict(zip(inputs, powers, strict=True)), 0.2, own)
            self.milp.above(dict(zip(inputs, powers, strict=True)), -1, 0.5)


def home(days, seed=0):
    """A heat pump, a water heater and a battery at 15 minutes. Returns the file and the programme."""
    random, count, step, milp = np.random.default_rng(seed), 96 * days, 0.25, Milp()
    hour, each_day = np.arange(count) * step % 24, lambda low, high: np.repeat(random.uniform(low, high, days), 96)
    bump = lambda centre, width: np.exp(-(((hour - centre) / width) ** 2))  # noqa: E731
    price = np.round(
        0.2
        + each_day(0.05, 0.2) * (bump(8, 2) + 1.5 * bump(19, 2.5))
        + np.repeat(random.uniform(0, 0.04, count // 4), 4),
        3,
    )
    load = np.round(0.4 + bump(7.5, 1) + 1.5 * bump(19, 2) - each_day(1, 5) * bump(13, 2.5), 2)
    outside, tap = np.round(each_day(0, 6) + 5 * bump(15, 5), 1), np.round(0.3 + 7 * bump(7, 0.7) + 5 * bump(21, 1), 2)
    lines = [
        table(name, values, step)
        for name, values in [("price", price), ("load", load), ("outside", outside), ("tap", tap)]
    ]
    lines.append(f"""time.end = {24 * days}
        states = {{ room = 21, water = 55, stored = 5 }}
        inputs.pump = {{ kind = "hold", intervals = {count}, values = [0, 1], min_hold = 0.5 }}
        inputs.heater = {{ kind = "hold", intervals = {count}, values = [0, 1] }}
        inputs.p = {{ kind = "hold", intervals = {count}, min = -3, max = 3 }}
        definitions.grid = "load(t) + 2.5 * pump + 2 * heater + p"
        dynamics.room = "1.1 * pump - 0.025 * (room - outside(t))"
        dynamics.water = "8 * heater - tap(t) - 0.01 * (water - 20)"
        dynamics.stored = "0.95 * max(p, 0) + min(p, 0) / 0.95"
        cost.running = "0.06 * grid + (price(t) - 0.06) * max(grid, 0)"
        constraints.path = {{ comfort = "20 <= room <= 23", hot = "45 <= water <= 65", range = "0 <= stored <= 10" }}
        constraints.boundary = {{ warm = "room >= 21", full = "water >= 55", charged = "stored >= 5" }}""")
    room, water, stored, pumps = milp.add(21, 21), milp.add(55, 55), milp.add(5, 5), []
    for k in range(count):
        pump, heater = milp.add(0, 1, integer=True), milp.add(0, 1, integer=True)
        charge, discharge, is_last = milp.add(0, 3), milp.add(0, 3), k == count - 1
        grid = {
            pump: 2.5,
            heater: 2,
            charge: 1,
            discharge: -1,
            milp.add(0, cost=step * price[k]): -1,
            milp.add(0, cost=-step * 0.06): 1,
        }
        milp.require(grid, -load[k], -load[k])
        after = milp.add(20 + is_last, 23), milp.add(45 + 10 * is_last, 65), milp.add(5 * is_last, 10)
        for now, later, rate, heating, rest in [
            (room, after[0], 0.025, {pump: 1.1}, 0.025 * outside[k]),
            (water, after[1], 0.01, {heater: 8}, 0.2 - tap[k]),
        ]:
            share = -np.expm1(-rate * step) / rate
            terms = {later: 1, now: -np.exp(-rate * step)} | {own: -share * gain for own, gain in heating.items()}
            milp.require(terms, share * rest, share * rest)
        milp.require({after[2]: 1, stored: -1, charge: -0.95 * step, discharge: step / 0.95}, 0, 0)
        (room, water, stored), pumps = after, [*pumps, pump]
    milp.dwell(pumps, 2)
    return "\n".join(lines), milp
