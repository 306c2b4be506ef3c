"""Run a problem file's closed loop with nmpc-mads, acados or FATROP, all against one plant: loop.py PROBLEM SOLVER.

It covers a receding horizon, held inputs on one grid, explicit dynamics, scenarios with a mean cost, and path
constraints with constant limits. The peers use RK4 and enforce constraints at the nodes. acados also takes the cost at
the nodes, with a Gauss-Newton Hessian, as its users do; FATROP integrates it and uses the exact Hessian.
"""

from __future__ import annotations

import argparse
import ast
import contextlib
import ctypes
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from symbolic import Scope

STIFF = 10  # past this many RK4 steps per interval, acados takes one implicit step instead
PLANT_SUBSTEPS = 50
FAR = 1e6  # acados takes no infinite limit

# Given the step's number and the state: the inputs, the solver's seconds, and whether it reported success.
Controller = Callable[[int, np.ndarray], tuple[np.ndarray, float, bool]]


def limits(text: str) -> tuple[str, str, str]:
    """`a <= x <= b`, `x <= b` or `x >= a`, as (a, x, b)."""
    node: Any = ast.parse(text.replace("^", "**"), mode="eval").body
    sides = [ast.unparse(side) for side in (node.left, *node.comparators)]
    if len(sides) == 3:
        return sides[0], sides[1], sides[2]
    return (sides[1], sides[0], str(FAR)) if isinstance(node.ops[0], ast.GtE) else (str(-FAR), sides[0], sides[1])


class Model:
    """The file with one copy of the states for each scenario. The inputs `u` run from -1 to 1."""

    def __init__(self, doc: dict[str, Any], scenarios: list[dict[str, Any]], substeps: int) -> None:
        sources = doc.get("constants", {}) | doc.get("definitions", {})
        number, inputs = Scope(sources, {}).value, list(doc["inputs"].values())
        low, high = (np.array([number(spec[key]) for spec in inputs]) for key in ("min", "max"))
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.guess = ([spec.get("guess", m) for spec, m in zip(inputs, self.middle)] - self.middle) / self.half
        self.intervals, self.copies, self.substeps = inputs[0]["intervals"], len(scenarios), substeps
        self.period = number(doc["time"]["end"]) / self.intervals
        self.start = np.array([number(value) for value in doc["states"].values()] * self.copies, float)
        self.x, self.u, self.t = ca.SX.sym("x", len(self.start)), ca.SX.sym("u", len(inputs)), ca.SX.sym("t")
        shared = dict(zip(doc["inputs"], ca.vertsplit(self.middle + self.half * self.u))) | {"t": self.t}
        scopes = [
            Scope(sources | scenario, shared | dict(zip(doc["states"], ca.vertsplit(x))))
            for scenario, x in zip(scenarios, ca.vertsplit(self.x, len(doc["states"])))
        ]
        self.rates = ca.vertcat(*(s.value(doc["dynamics"][name]) for s in scopes for name in doc["states"]))
        self.running, self.terminal = (
            ca.SX(sum(s.value(doc["cost"].get(key, 0)) for s in scopes) / self.copies)
            for key in ("running", "terminal")
        )
        path = doc.get("constraints", {}).get("path", {}).values()
        rows = [[s.value(side) for side in limits(text)] for s in scopes for text in path]
        self.low, self.high = (np.array([row[i] for row in rows], float) for i in (0, 2))
        self.rows = ca.SX(ca.vertcat(*(row[1] for row in rows)))
        self.path = ca.Function("path", [self.x, self.t], [self.rows])
        self.step = self._step()

    def _step(self) -> ca.Function:
        """One interval of RK4: the next state, the cost, and the constraints after each substep."""
        both = ca.Function("both", [self.x, self.u, self.t], [ca.vertcat(self.rates, self.running)])
        z, t, h, seen = ca.vertcat(self.x, 0), self.t, self.period / self.substeps, []
        for _ in range(self.substeps):
            k = [both(z[:-1], self.u, t)]
            for share in (h / 2, h / 2, h):
                k.append(both((z + share * k[-1])[:-1], self.u, t + share))
            z, t = z + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]), t + h
            seen.append(self.path(z[:-1], t))
        return ca.Function("step", [self.x, self.u, self.t], [z[:-1], z[-1], ca.horzcat(*seen)])

    def first_plan(self) -> list[np.ndarray]:
        """x0, u0, x1, ... xN: the start and the guess, repeated."""
        return [self.start, self.guess] * self.intervals + [self.start]


def fatrop(model: Model) -> Iterator[Controller]:
    n, nx, nu = model.intervals, len(model.start), len(model.guess)
    plan, now = [ca.MX.sym("w", len(part)) for part in model.first_plan()], ca.MX.sym("now", 1 + nx)
    cost = ca.Function("terminal", [model.x, model.t], [model.terminal])(plan[-1], now[0] + n * model.period)
    rows, zeros = [], np.zeros(nx)
    for i in range(n + 1):
        x, t = plan[2 * i], now[0] + i * model.period
        if i < n:
            after, running, _ = model.step(x, plan[2 * i + 1], t)
            cost += running
            rows.append((plan[2 * i + 2] - after, zeros, zeros))
        rows.append((model.path(x, t), model.low, model.high) if i else (x - now[1:], zeros, zeros))
    low, high = (np.concatenate([row[i] for row in rows]) for i in (1, 2))
    low[low == -FAR], high[high == FAR] = -math.inf, math.inf
    reach = np.array(([math.inf] * nx + [1] * nu) * n + [math.inf] * nx)
    nlp = {"x": ca.vertcat(*plan), "p": now, "f": cost, "g": ca.vertcat(*(row[0] for row in rows))}
    options = {
        "structure_detection": "auto", "equality": (low == high).tolist(), "print_time": False, "record_time": True,
        "jit": True, "jit_options": {"flags": ["-O1", "-march=native"]},
        "fatrop": {"print_level": 0, "tol": 1e-6, "mu_init": 1e-3, "max_iter": 300},
    }  # fmt: skip
    solver, guess = ca.nlpsol("solver", "fatrop", nlp, options), np.zeros(0)

    def control(step: int, state: np.ndarray) -> tuple[np.ndarray, float, bool]:
        nonlocal guess
        guess = np.r_[guess[nx + nu :], guess[-nx - nu :]] if step else np.concatenate(model.first_plan())
        known = np.r_[step * model.period, np.tile(state, model.copies)]
        guess = solver(x0=guess, p=known, lbx=-reach, ubx=reach, lbg=low, ubg=high)["x"].full().ravel()
        return guess[nx : nx + nu], solver.stats()["t_proc_total"], solver.stats()["success"]

    while True:
        yield control


def acados(model: Model, rti: bool) -> Iterator[Controller]:
    import acados as wheel

    os.environ |= {"ACADOS_SOURCE_DIR": wheel.DIR, "TERA_PATH": wheel.TERA_PATH}
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = wheel.TEMPLATE_DIR
    for library in ("libblasfeo.so", "libhpipm.so", "libqpOASES_e.so.3.1"):
        ctypes.CDLL(f"{wheel.LIB_DIR}/{library}")
    from acados.acados_template import AcadosOcp, AcadosOcpSolver

    ocp, n, nu = AcadosOcp(), model.intervals, len(model.guess)
    m, c, o = ocp.model, ocp.constraints, ocp.solver_options
    m.name, m.x, m.u, m.p, m.f_expl_expr = "loop", model.x, model.u, model.t, model.rates
    ocp.dims.N, ocp.parameter_values = n, np.zeros(1)
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    m.cost_expr_ext_cost = model.running  # with half a period more at the end, this is the trapezoid rule
    m.cost_expr_ext_cost_e = model.terminal + model.period / 2 * ca.substitute(model.running, model.u, model.guess)
    c.x0, c.idxbu, c.lbu, c.ubu = model.start, np.arange(nu), -np.ones(nu), np.ones(nu)
    boxes = [i for i in range(len(model.low)) if model.rows[i].is_symbolic()]
    others = [i for i in range(len(model.low)) if i not in boxes]
    if boxes:
        c.idxbx = c.idxbx_e = np.array([ca.which_depends(model.rows[i], model.x).index(True) for i in boxes])
        c.lbx, c.ubx = c.lbx_e, c.ubx_e = model.low[boxes], model.high[boxes]
    if others:
        m.con_h_expr = m.con_h_expr_e = model.rows[others]
        c.lh, c.uh = c.lh_e, c.uh_e = model.low[others], model.high[others]
    o.tf, o.sim_method_num_steps, o.qp_solver_cond_N = n * model.period, model.substeps, n // 4
    if model.substeps > STIFF:
        m.xdot = ca.SX.sym("xdot", len(model.start))
        m.f_impl_expr, o.integrator_type, o.collocation_type = m.xdot - model.rates, "IRK", "GAUSS_RADAU_IIA"
        o.sim_method_num_stages, o.sim_method_num_steps = 3, 1
    o.nlp_solver_type, o.nlp_solver_max_iter, o.tol, o.qp_tol = "SQP_RTI" if rti else "SQP", 50, 1e-4, 1e-6
    solver = AcadosOcpSolver(ocp, verbose=False)
    if others:  # the measured state is not the controller's to constrain
        solver.constraints_set(0, "lh", np.full(len(others), -FAR))
        solver.constraints_set(0, "uh", np.full(len(others), FAR))

    def control(step: int, state: np.ndarray) -> tuple[np.ndarray, float, bool]:
        if step:
            plan = [solver.get(i // 2, "xu"[i % 2]) for i in [*range(2, 2 * n + 1), 2 * n - 1, 2 * n]]
        else:
            plan = model.first_plan()
            solver.reset()
        for i, part in enumerate(plan):
            solver.set(i // 2, "xu"[i % 2], part)
            solver.set(i // 2, "p", np.array([(step + i // 2) * model.period]))
        for side in ("lbx", "ubx"):
            solver.set(0, side, np.tile(state, model.copies))
        began = time.thread_time()
        statuses = [solver.solve() for _ in range(10 if rti and not step else 1)]
        seconds = time.thread_time() - began
        return solver.get(0, "u"), seconds, statuses[-1] == 0

    while True:
        yield control


def nmpc_mads(model: Model, doc: dict[str, Any], command: list[str]) -> Iterator[Controller]:
    def control(step: int, state: np.ndarray) -> tuple[np.ndarray, float, bool]:
        assert child.stdin and child.stdout
        child.stdin.write(json.dumps({"t": step * model.period, "state": dict(zip(doc["states"], state))}) + "\n")
        answer = json.loads(child.stdout.readline())
        seconds = answer["seconds"]  # with the preparation, as acados's time is
        return ([answer["inputs"][n] for n in doc["inputs"]] - model.middle) / model.half, seconds, answer["feasible"]

    while True:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as child:
            yield control


def run(plant: Model, steps: int, control: Controller) -> tuple[dict[str, float], list[float]]:
    """The violation is the worst at any substep, divided by max(1, |limit|)."""
    state, cost, violation, failures, times = plant.start, 0.0, 0.0, 0, []
    for step in range(steps):
        inputs, seconds, success = control(step, state)
        after, running, seen = (v.full() for v in plant.step(state, np.clip(inputs, -1, 1), step * plant.period))
        for excess, limit in ((plant.low - seen.T, plant.low), (seen.T - plant.high, plant.high)):
            violation = np.max(excess / np.maximum(1, abs(limit)), initial=violation)
        state, cost, failures = after.ravel(), cost + running.item(), failures + (not success)
        times.append(1e3 * seconds)
    return {"cost": cost, "violation": violation, "failed_steps": failures}, times


def main() -> None:
    parser = argparse.ArgumentParser(description="Other flags go to `nmpc-mads control`.", allow_abbrev=False)
    parser.add_argument("problem", type=lambda path: Path(path).resolve())
    parser.add_argument("solver", choices=["nmpc-mads", "acados-rti", "acados-sqp", "fatrop"])
    parser.add_argument("--repeats", type=int, default=3, help="each step's time is the least of this many runs")
    parser.add_argument("--binary", type=os.path.abspath, default="target/release/nmpc-mads")
    args, flags = parser.parse_known_args()
    doc = tomllib.loads(args.problem.read_text())
    substeps = json.loads(args.problem.with_name("reference.json").read_text())[args.problem.stem]["substeps"]
    model = Model(doc, list(doc.get("scenarios", {"nominal": {}}).values()), substeps)
    plant = Model(doc, [doc["mpc"].get("plant", {})], PLANT_SUBSTEPS)
    if args.solver == "nmpc-mads":
        controllers = nmpc_mads(model, doc, [args.binary, "control", str(args.problem), "--threads", "1", *flags])
    else:
        controllers = fatrop(model) if args.solver == "fatrop" else acados(model, "rti" in args.solver)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
        runs = [run(plant, doc["mpc"]["steps"], next(controllers)) for _ in range(args.repeats)]
    first, *later = np.min([times for _, times in runs], axis=0)
    result = sorted((result for result, _ in runs), key=lambda result: result["cost"])[len(runs) // 2]
    result |= dict(zip(("median_ms", "p99_ms", "max_ms", "first_ms"), [*np.percentile(later, [50, 99, 100]), first]))
    print(json.dumps({key: float(f"{value:.7g}") for key, value in result.items()}))


if __name__ == "__main__":
    main()
