"""examples/opc_ua.py against a real server on the loopback address, which is restarted once, as the example is."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
from asyncua import Server, ua
from conftest import PROGRAM, ROOT
from scipy.linalg import expm

ORIGIN = datetime(2026, 3, 1, tzinfo=UTC)
CONTROL = [str(ROOT / "problems/plant/heater.toml"), "--set", f"time.origin={ORIGIN.isoformat()}"]
BAD_QUALITY, SERVER_RESTART, EXAMPLE_RESTART, STEPS = range(8, 11), 15, 25, 90
# The plate, the probe, the power and 1, over ten seconds: the heater of the file's comment, in a draught.
PLANT = expm(10 * np.array([[-1 / 150, 0, 0.6 / 150, 21 / 150 - 0.04], [1 / 20, -1 / 20, 0, 0], [0] * 4, [0] * 4]))


class Plant:
    """It moves on by one period whenever its input has been written, so that no result depends on timing."""

    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
        self.state, self.lines, self.powers = np.array([21.0, 21.0, 0.0, 1.0]), [], []

    async def start(self):
        self.server, self.written = Server(), asyncio.Queue()
        await self.server.init()
        self.server.set_endpoint(self.url)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        space, add = await self.server.register_namespace("plant"), self.server.nodes.objects.add_variable
        self.probe, power = [await add(ua.NodeId(name, space), name, 0.0) for name in ("probe", "power")]
        await power.write_value(float(self.state[2]))
        await power.set_writable()
        await self.server.write_attribute_value(self.probe.nodeid, self.reading)

        def note(node, attribute, value):
            node.attributes[attribute].value = value
            self.written.put_nowait(value.Value.Value)

        self.server.set_attribute_value_setter(power.nodeid, note)
        await self.server.start()

    def measure(self, k):
        time, is_good, probe = ORIGIN + timedelta(seconds=10 * k), k not in BAD_QUALITY, float(self.state[1])
        status = ua.StatusCodes.Good if is_good else ua.StatusCodes.BadSensorFailure
        status = ua.StatusCodes.UncertainLastUsableValue if k == BAD_QUALITY[0] else status
        # The bad value is plausible, so that only its quality can keep it out.
        value = ua.Variant(probe if is_good else probe + 0.2)
        self.reading = ua.DataValue(value, ua.StatusCode(status), SourceTimestamp=time, ServerTimestamp=time)
        measured = {"probe": probe} if is_good else {}
        self.lines.append({"t": 10 * k, "measured": measured, "applied": {"power": float(self.state[2])}})

    async def advance(self):
        self.state[2] = await asyncio.wait_for(self.written.get(), 60)
        self.powers.append(self.state[2])
        self.state = PLANT @ self.state


async def close_the_loop(folder):
    plant, log = Plant(), (folder / "log").open("w")
    nodes = ["--read", "probe=ns=2;s=probe", "--write", "power=ns=2;s=power", "--period", "10", "--poll", "0.01"]
    command = [sys.executable, ROOT / "examples/opc_ua.py", plant.url, *nodes, "--", *CONTROL, "--state", "state"]
    environment = os.environ | {"PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"}

    def start_example():
        return subprocess.Popen(command, cwd=folder, env=environment, stderr=log, start_new_session=True)

    plant.measure(0)
    await plant.start()
    example = start_example()
    try:
        for k in range(1, STEPS):
            await plant.advance()
            if k == EXAMPLE_RESTART:
                os.killpg(example.pid, signal.SIGKILL)
                example.wait()
            plant.measure(k)
            if k == SERVER_RESTART:
                await plant.server.stop()
                await plant.start()
            else:
                await plant.server.write_attribute_value(plant.probe.nodeid, plant.reading)
            if k == EXAMPLE_RESTART:
                example = start_example()
        await plant.advance()
    finally:
        os.killpg(example.pid, signal.SIGKILL)
        await plant.server.stop()
    return plant


def test_the_example_controls_a_plant_through_bad_readings_and_restarts(tmp_path):
    plant = asyncio.run(close_the_loop(tmp_path))
    assert abs(plant.state[0] - 45) < 0.1
    log = (tmp_path / "log").read_text()
    assert log.count(" connected") == 3 and "no link" in log, log
    # One process that is told the same, with no link and no restart, gives the same bits.
    lines = "".join(json.dumps(line) + "\n" for line in plant.lines)
    command = [PROGRAM, "control", *CONTROL, "--state", tmp_path / "direct"]
    answers = subprocess.run(command, input=lines, capture_output=True, text=True, check=True).stdout.splitlines()
    assert plant.powers == [json.loads(answer)["inputs"]["power"] for answer in answers]
