"""Runs Gymnasium's HalfCheetah, with MuJoCo as a batched black box. Needs `gymnasium[mujoco]`."""

from __future__ import annotations

from typing import Any

import gymnasium
import mujoco.rollout
import nmpc_mads
import numpy as np

# One unit of time is one step of the environment.
HORIZON, INTERVALS, ROLLOUTS = 10, 5, 32
# The most that the torso may pitch, in radians.
PITCH = 0.3


def controller_for(env: Any) -> nmpc_mads.Controller:
    states = [f"x{k}" for k in range(1, env.model.nq + env.model.nv + 1)]
    inputs = [f"u{k}" for k in range(1, env.model.nu + 1)]
    scratch = mujoco.MjData(env.model)

    def simulator(request: dict[str, Any]) -> dict[str, Any]:
        start = np.stack([request["state"][name] for name in states], axis=1)
        # Each input is held from its time to the next, so the last is not applied.
        held = np.stack([request["inputs"][name][:, :-1] for name in inputs], axis=2)
        # MuJoCo's state begins with the time, and it takes several steps for one of the environment.
        timed, skip = np.insert(start, 0, 0, axis=1), env.frame_skip
        course, _ = mujoco.rollout.rollout(env.model, scratch, timed, held.repeat(skip, axis=1))
        course = np.concatenate([start[:, None], course[:, skip - 1 :: skip, 1:]], axis=1)
        return {"outputs": {name: course[:, :, k] for k, name in enumerate(states)}}

    spec = {
        "time": {"end": HORIZON},
        "inputs": {name: {"kind": "hold", "intervals": INTERVALS, "min": -1, "max": 1} for name in inputs},
        "external": {
            "inputs": {name: name for name in inputs},
            "states": dict(zip(states, env.state_vector())),
            "step": 1,
        },
        "definitions": {"pitch": "x3", "speed": "x10"},
        "cost": {"running": "(speed - 8)^2"},
        "constraints": {"path": {"level": f"abs(pitch) <= {PITCH}"}},
        "mpc": {"period": 1, "max_simulations": ROLLOUTS},
    }
    return nmpc_mads.Problem(spec, simulator=simulator, batched=True).controller()


def episode(steps: int = 100, seed: int = 0) -> tuple[float, float]:
    """The environment's own return, and the largest pitch."""
    env: Any = gymnasium.make("HalfCheetah-v5").unwrapped
    env.reset(seed=seed)
    controller, total, pitch = controller_for(env), 0.0, 0.0
    for k in range(steps):
        step = controller.step(k, state=env.state_vector())
        total += env.step(np.array(list(step.inputs.values())))[1]
        pitch = max(pitch, abs(env.state_vector()[2]))
    return total, pitch


if __name__ == "__main__":
    print("The return is {:.0f}, and the torso pitched by {:.2f} at most.".format(*episode()))
