"""The switched problems of problems/nonsmooth, written again from their equations."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from .model import Contact, Model, Relay

G = 9.81


def symbols(**sizes: int) -> list[ca.SX]:
    return [ca.SX.sym(name, size) for name, size in sizes.items()]


def hopper() -> Model:
    q, v, t, torque, push, normal, friction = symbols(q=4, v=4, t=1, torque=1, push=1, normal=1, friction=1)
    x, z, angle, leg = ca.vertsplit(q)
    foot = ca.vertcat(x + leg * ca.sin(angle), z - leg * ca.cos(angle))
    jacobian = ca.jacobian(foot, q)
    applied = ca.vertcat(-push * ca.sin(angle), push * ca.cos(angle) - 1.1 * G, torque, push)
    acceleration = (applied + jacobian.T @ ca.vertcat(-friction, normal)) / ca.DM([1.1, 1.1, 0.275, 0.1])
    arc = 4 * t * (1 - t)
    path = ca.vertcat(0.1 + 0.6 * t, 0.5 + 0.3 * arc, 0, 0.5 - 0.4 * arc)
    return Model(
        states=ca.vertcat(q, v, t),
        initial=[0.1, 0.5, 0, 0.5, 0, 0, 0, 0, 0],
        inputs={"torque": torque, "push": push},
        bounds=(-50, 50),
        rates=ca.vertcat(v, acceleration, 1),
        switches=[Contact(foot[1], normal), Relay(jacobian[0, :] @ v, friction, 0.45 * normal, contact=0)],
        intervals=20,
        end=(1, 1),
        running=ca.dot(ca.DM([50, 50, 20, 50]), (q - path) ** 2) + 0.1 * ca.sumsqr(v) + 0.01 * (torque**2 + push**2),
        terminal=300 * ca.sumsqr(q - ca.DM([0.7, 0.5, 0, 0.5])) + 0.1 * ca.sumsqr(v),
        path=[(0.1, leg, 0.5)],
        steps=4,
        start=20,
    )


def three_carts() -> Model:
    q, v, t, force, left, right = symbols(q=3, v=3, t=1, force=1, left=1, right=1)
    error = ca.dot(ca.DM([10, 1, 10]), (q - ca.DM([-5, 0, 5])) ** 2) + 0.1 * ca.sumsqr(v)
    return Model(
        states=ca.vertcat(q, v, t),
        initial=[-3, 0, 3, 0, 0, 0, 0],
        inputs={"force": force},
        bounds=(-20, 20),
        rates=ca.vertcat(v, ca.vertcat(-left, force + left - right, right) - 2 * v, 1),
        switches=[Contact(q[1] - q[0] - 2, left), Contact(q[2] - q[1] - 2, right)],
        intervals=20,
        end=(5, 5),
        running=error + 0.1 * force**2,
        terminal=100 * error,
        path=[(-5, speed, 5) for speed in ca.vertsplit(v)],
        steps=3,
        relaxation=10,
        # Knock the first cart, cross over, and push the other. Time stepping lets go of that one too late.
        sketch=np.repeat([-20.0, 15, -3], [2, 5, 13]),
    )


def schumacher() -> Model:
    q, v, heading, t, throttle, steer, side = symbols(q=2, v=2, heading=1, t=1, throttle=1, steer=1, side=1)
    ahead, across = ca.vertcat(ca.cos(heading), ca.sin(heading)), ca.vertcat(-ca.sin(heading), ca.cos(heading))
    x = 1.7 * t
    return Model(
        states=ca.vertcat(q, v, heading, t),
        initial=[0] * 6,
        inputs={"throttle": throttle, "steer": steer},
        bounds=(-2, 2),
        rates=ca.vertcat(v, throttle * ahead - side * across, steer * ca.dot(ahead, v), 1),
        switches=[Relay(ca.dot(across, v), side, 4)],
        intervals=50,
        end=(2, 5 * np.pi),
        running=0.01 * (throttle**2 + steer**2),
        terminal=t,
        path=[(-0.5, q[1] - ca.sin(q[0]), 0.5)],
        boundary=[q[0] - 3 * np.pi, q[1]],
        guess=ca.vertcat(x, ca.sin(x), 1.7, 1.7 * ca.cos(x), ca.atan(ca.cos(x))),
    )


def friction_blocks() -> Model:
    q, v, t, force, friction = symbols(q=3, v=3, t=1, force=1, friction=3)
    stretch = ca.diff(ca.vertcat(0, q))
    return Model(
        states=ca.vertcat(q, v, t),
        initial=[-1, 1, -1, -1, 1, 1, 0],
        inputs={"force": force},
        bounds=(-10, 10),
        rates=ca.vertcat(v, ca.diff(ca.vertcat(stretch, force)) - v - friction, 1),
        switches=[Relay(v[i], friction[i], 0.3) for i in range(3)],
        intervals=40,
        end=(10, 10),
        running=ca.sumsqr(q) + 0.05 * force**2,
        terminal=50 * (ca.sumsqr(q) + ca.sumsqr(v)),
        relaxation=0.1,
    )


def gas_liquid_tank() -> Model:
    gas, liquid, t, valve, side = symbols(gas=1, liquid=1, t=1, valve=1, side=1)
    pressure = gas * 0.0821 * 300 / (10 - liquid / 50)
    outflow = valve * (pressure - 1)
    return Model(
        states=ca.vertcat(gas, liquid, t),
        initial=[6.83, 260, 0],
        inputs={"valve": valve},
        bounds=(0, 0.15),
        rates=ca.vertcat(0.1 - (outflow - side) / 2, 2.5 - (outflow + side) / 2, 1),
        switches=[Relay(liquid - 250, side, outflow)],
        intervals=50,
        end=(25, 25),
        running=(pressure - 31 - 4 * ca.cos(2 * np.pi * t / 25)) ** 2 + 100 * (valve - 0.1) ** 2,
    )


def overflow_tanks() -> Model:
    upper, lower, t, voltage, spill = symbols(upper=1, lower=1, t=1, voltage=1, spill=1)
    between, out = 0.05 * ca.sqrt(upper), 0.05 * ca.sqrt(lower)
    return Model(
        states=ca.vertcat(upper, lower, t),
        initial=[3, 3, 0],
        inputs={"voltage": voltage},
        bounds=(0, 10),
        rates=ca.vertcat(0.05 * voltage - between - spill, between - out + 0.5 * spill, 1),
        switches=[Contact(10 - upper, spill, mechanical=False)],
        intervals=60,
        end=(600, 600),
        running=(lower - 6 + 3 * ca.cos(2 * np.pi * t / 200)) ** 2 + 0.01 * voltage**2,
        path=[(1, upper, np.inf)],
    )


def cart_pole_friction() -> Model:
    q, v, t, force, friction = symbols(q=2, v=2, t=1, force=1, friction=1)
    sin, cos = ca.sin(q[1]), ca.cos(q[1])
    mass = ca.blockcat([[1.1, 0.1 * cos], [0.1 * cos, 0.1]])
    applied = ca.vertcat(force - friction + 0.1 * sin * v[1] ** 2, -0.1 * G * sin)
    return Model(
        states=ca.vertcat(q, v, t),
        initial=[1, 0, 0, 0, 0],
        inputs={"force": force},
        bounds=(-30, 30),
        rates=ca.vertcat(v, ca.solve(mass, applied), 1),
        switches=[Relay(v[0], friction, 2)],
        intervals=30,
        end=(4, 4),
        running=q[0] ** 2 + 100 * (q[1] - np.pi) ** 2 + ca.sumsqr(v) + force**2,
        terminal=100 * (q[0] ** 2 + (q[1] - np.pi) ** 2) + 10 * ca.sumsqr(v),
        path=[(0, q[0], 5), (-4 * np.pi / 3, q[1], 4 * np.pi / 3)],
        steps=3,
        degree=5,
        unstable=[1, 3],
    )


def voice_coil() -> Model:
    q, v, current, t, voltage, friction = symbols(q=2, v=2, current=1, t=1, voltage=1, friction=1)
    spring = 2400 * (q[0] - q[1])
    acceleration = ca.vertcat((12 * current - spring - friction) / 1.03, spring / 0.56)
    return Model(
        states=ca.vertcat(q, v, current, t),
        initial=[0] * 6,
        inputs={"voltage": voltage},
        bounds=(-5, 5),
        rates=ca.vertcat(v, acceleration, (voltage - 2 * current - 12 * v[0]) / 2e-3, 1),
        switches=[Relay(v[0], friction, 2.1)],
        intervals=30,
        end=(0.08, 0.08),
        running=voltage**2,
        boundary=[q - 0.01, v, current],
        steps=3,
        relaxation=0.1,
        degree=5,
        start=2,
    )


MODELS: dict[str, Callable[[], Model]] = {
    build.__name__: build
    for build in (
        hopper,
        three_carts,
        schumacher,
        friction_blocks,
        gas_liquid_tank,
        overflow_tanks,
        cart_pole_friction,
        voice_coil,
    )
}
