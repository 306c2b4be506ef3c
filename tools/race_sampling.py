"""Closed loops on Gymnasium's MuJoCo models, beside MPPI and predictive sampling: race_sampling.py [TASK...].

All three have the same cost, horizon, intervals and number of rollouts in a step, and roll out with `mujoco.rollout`.
The score is the environment's own return.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import mujoco.rollout
import nmpc_mads
import numpy as np

Policy = Callable[[int, np.ndarray], np.ndarray]
STEPS = 100
# The samplers' standard deviation as a share of an input's range, and MPPI's temperature as one of the median regret.
SPREAD, TEMPERATURE = 0.25, 0.1


class Task(NamedTuple):
    intervals: int
    # Steps of the environment in each interval.
    hold: int
    # Of the positions and then the speeds x1, x2, .., in words that Python reads too.
    cost: str


TASKS = {
    "HalfCheetah-v5": Task(5, 2, "(x10 - 8)**2 + 30 * x3**2"),
    "Walker2d-v5": Task(4, 6, "(x10 - 2)**2 + 50 * (x2 - 1.25)**2 + 20 * x3**2"),
    "Swimmer-v5": Task(5, 4, "(x6 - 2)**2"),
}


class Simulator:
    def __init__(self, env: Any) -> None:
        self.model, self.skip, self.data = env.model, env.frame_skip, mujoco.MjData(env.model)
        self.states = [f"x{k + 1}" for k in range(env.model.nq + env.model.nv)]
        self.inputs = [f"u{k + 1}" for k in range(env.model.nu)]

    def courses(self, start: np.ndarray, held: np.ndarray) -> dict[str, np.ndarray]:
        timed = np.insert(start, 0, 0, axis=1)
        course = mujoco.rollout.rollout(self.model, self.data, timed, held.repeat(self.skip, axis=1))[0]
        course = np.concatenate([timed[:, None], course[:, self.skip - 1 :: self.skip]], axis=1)
        return dict(zip(self.states, np.moveaxis(course, 2, 0)[1:]))

    def __call__(self, request: dict[str, Any]) -> dict[str, Any]:
        start, held = (np.stack(list(request[key].values()), axis=-1) for key in ("state", "inputs"))
        return {"outputs": self.courses(start, held[:, :-1])}


def ours(task: Task, simulator: Simulator, rollouts: int, seed: int) -> Policy:
    names = simulator.inputs
    spec = {
        "time": {"end": task.intervals * task.hold},
        "inputs": dict.fromkeys(names, {"kind": "hold", "intervals": task.intervals, "min": -1, "max": 1}),
        "external": {"inputs": dict(zip(names, names)), "states": dict.fromkeys(simulator.states, 0), "step": 1},
        "cost": {"running": task.cost},
        "mpc": {"period": 1, "max_simulations": rollouts},
        "solver": {"seed": seed},
    }
    controller = nmpc_mads.Problem(spec, simulator=simulator, batched=True).controller()
    return lambda k, state: np.array(list(controller.step(k, state).inputs.values()))


def sampler(task: Task, simulator: Simulator, rollouts: int, seed: int, is_mppi: bool) -> Policy:
    random, width = np.random.default_rng(seed), len(simulator.inputs)
    plan = np.zeros((task.intervals * task.hold, width))

    def policy(_: int, state: np.ndarray) -> np.ndarray:
        nonlocal plan
        moves = 2 * SPREAD * random.standard_normal((rollouts - 1, task.intervals, width)).repeat(task.hold, axis=1)
        trials = np.concatenate([plan[None], (plan + moves).clip(-1, 1)])
        costs = eval(task.cost, {}, simulator.courses(np.tile(state, (rollouts, 1)), trials))[:, 1:].sum(axis=1)
        regret = costs - costs.min()
        weights = np.exp(-regret / max(TEMPERATURE * np.median(regret), 1e-12)) if is_mppi else regret == 0
        chosen = np.tensordot(weights / weights.sum(), trials, 1)
        plan = chosen[np.minimum(np.arange(len(chosen)) + 1, len(chosen) - 1)]
        return chosen[0]

    return policy


RACERS: list[Callable[..., Policy]] = [ours, partial(sampler, is_mppi=True), partial(sampler, is_mppi=False)]


def episode(name: str, racer: Callable[..., Policy], rollouts: int, seed: int) -> tuple[float, float]:
    """The return, and the CPU milliseconds of a step."""
    env: Any = gymnasium.make(name).unwrapped
    env.reset(seed=seed)
    policy, total, began = racer(TASKS[name], Simulator(env), rollouts, seed), 0.0, time.process_time()
    for k in range(STEPS):
        _, reward, has_fallen, *_ = env.step(policy(k, env.state_vector()))
        total += reward
        if has_fallen:
            break
    return total, 1e3 * (time.process_time() - began) / (k + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Return (CPU ms a step) | Rollouts | nmpc-mads | MPPI | Predictive sampling |\n|---|--:|--:|--:|--:|")
    for name in options.tasks:
        for rollouts in (8, 32):
            runs = [[episode(name, racer, rollouts, seed) for seed in range(options.seeds)] for racer in RACERS]
            cells = " | ".join(f"{total:.0f} ({ms:.0f})" for total, ms in np.mean(runs, axis=1))
            print(f"| `{name}` | {rollouts} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
